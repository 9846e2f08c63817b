//! Each format against literal bytes, in both directions.

mod agreement;
mod aka;
mod digest;
mod discovery;
mod floor;
mod invariants;
mod monp;
mod ng;
mod payloads;
mod properties;
mod rtcp;
mod sap;
mod sdp;
mod sip;
mod voice;

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> = text.bytes().filter(u8::is_ascii_hexdigit).collect();
    digits.chunks(2).map(|pair| u8::from_str_radix(str::from_utf8(pair).unwrap(), 16).unwrap()).collect()
}

fn written<T>(write: impl FnOnce(&mut Vec<u8>) -> T) -> Vec<u8> {
    let mut out = Vec::new();
    write(&mut out);
    out
}
