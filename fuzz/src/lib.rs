//! What each fuzz target checks. `run.sh` runs them all.

#[path = "../../calls/tests/machines/invariants.rs"]
mod calls_invariants;
#[path = "../../netio/tests/xdp/invariants.rs"]
mod frame_invariants;
#[path = "../../codec/tests/wire/invariants.rs"]
mod invariants;
#[path = "../../relay/tests/relay/json/invariants.rs"]
mod json_invariants;

use std::net::{IpAddr, SocketAddr};
use std::sync::LazyLock;

pub use calls_invariants::{key_file, subscribers, token};
pub use frame_invariants::frame;
pub use invariants::*;
pub use json_invariants::ng_json;
use mcptt_loadgen::Profile;
use mcptt_netio::tls::{Authorities, Credentials};

pub fn capture(bytes: &[u8]) {
    static PROFILE: LazyLock<Profile> =
        LazyLock::new(|| Profile::read(Profile::settings("private-calls").unwrap()).unwrap());
    mcptt_loadgen::analyze_bytes(bytes, &PROFILE);
}

/// An IP address is never taken for a name. Nothing is looked up.
pub fn host_name(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let Some((name, port)) = mcptt_settings::hosts::name_and_port(&text) else { return };
    assert!(text.starts_with(name) && name.is_ascii() && name.len() <= 254);
    assert_eq!(port.is_some(), name != text);
    assert!(name.parse::<IpAddr>().is_err() && text.parse::<SocketAddr>().is_err());
}

/// As the files of TLS. An error repeats no line of one, as that may be part of a key.
pub fn pem(bytes: &[u8]) {
    const BASE64_LINE: usize = 64;
    let errors = [Authorities::from_pem(bytes).err(), Credentials::from_pem(bytes, bytes).err()];
    let text = String::from_utf8_lossy(bytes);
    for error in errors.iter().flatten() {
        for word in text.split_whitespace() {
            assert!(word.len() < BASE64_LINE || !error.contains(word), "{error}");
        }
    }
}
