//! Digests against published examples. Where none is published, the response was computed with Python's `hashlib`.

use mcptt_codec::sip::digest::{Account, Algorithm, Covered, Fields, introduce};
use mcptt_codec::sip::{Method, Writer};

/// The INVITE of RFC 5090 section 6, whose password is `secret`.
pub const RFC_5090: &str = "Digest username=\"12345678\", realm=\"example.com\", nonce=\"3bada1a0\", \
    uri=\"sip:97226491335@example.com\", response=\"756933f735fcd93f90a4bbdd5467f263\", algorithm=MD5, qop=auth, \
    nc=00000001, cnonce=\"56593a80\"";

const ALICE: Account = Account { user: b"alice", password: b"secret" };
const INVITE: Covered = Covered { method: b"INVITE", uri: b"sip:bob@x", body: b"v=0" };

fn fields(value: &str) -> Fields<'_> {
    Fields::parse_any(value.as_bytes()).unwrap()
}

fn header_value(write: impl FnOnce(&mut Writer)) -> String {
    let mut writer = Writer::default();
    write(&mut writer);
    str::from_utf8(writer.finish()).unwrap().lines().next().unwrap().to_owned()
}

fn answer(challenge: &str, account: Account<'_>, request: Covered<'_>) -> String {
    header_value(|out| fields(challenge).answer_for(account, request, 0x0A4F_113B, out))
}

/// We choose our own cnonce. So the example's nonce count, cnonce and qop go at the end of the nonce of a challenge
/// without qop, which puts the same text under the hash.
#[test]
fn the_examples_of_rfc_2617_and_rfc_7616_give_their_responses() {
    let rfc_2617 = "realm=\"testrealm@host.com\", nonce=\"dcd98b7102dd2f0e8b11d0f600bfb0c093:00000001:0a4f113b:auth\"";
    let rfc_7616 = "realm=\"http-auth@example.org\", nonce=\"7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v:00000001:\
        f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ:auth\"";
    for (example, algorithm, password, response) in [
        (rfc_2617, "MD5", "Circle Of Life", "6629fae49393a05397450978507c4ef1"),
        (rfc_7616, "MD5", "Circle of Life", "8ca523f5e9506fed4657c9700eebdbec"),
        (rfc_7616, "SHA-256", "Circle of Life", "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"),
    ] {
        let account = Account { user: b"Mufasa", password: password.as_bytes() };
        let request = Covered { method: b"GET", uri: b"/dir/index.html", body: b"" };
        let credentials = answer(&format!("Digest {example}, algorithm={algorithm}"), account, request);
        assert!(credentials.contains(&format!("response=\"{response}\"")), "{credentials}");
    }
}

#[test]
fn the_example_of_rfc_5090_proves_its_password_until_anything_is_changed() {
    assert!(fields(RFC_5090).prove(b"secret", Method::Invite));
    assert!(!fields(RFC_5090).prove(b"Secret", Method::Invite));
    assert!(!fields(RFC_5090).prove(b"secret", Method::Bye));
    for part in ["12345678", "3bada1a0", "97226491335", "00000001", "56593a80", "qop=auth", "f263"] {
        assert!(!fields(&RFC_5090.replace(part, "")).prove(b"secret", Method::Invite), "{part}");
    }
}

#[test]
fn each_algorithm_and_qop_gives_its_response() {
    for (algorithm, offered, chosen, response) in [
        ("MD5", "", "", "96cb3cfeec0ea8397cb16dd87185a3e0"),
        ("MD5-sess", "auth", "auth", "6c374a8741209b6044e95712886e7831"),
        ("SHA-256", "", "", "a4ab6026cfbaa97868175974a0b3f2f3248cb9a59aa21a46e6477e1c0d424293"),
        ("SHA-256", "auth-int, auth", "auth", "8d8b81cb454cb3ca5323d2ffbec9184391f2cecc102b6e74b06ee55a47d64c93"),
        ("SHA2-256", "auth-int", "auth-int", "616c4d4e8dafeb85a8ed6a7bf61f2ab7b3f3ee31fc4f91560c340641fd91d8a5"),
        ("sha-512-256", "auth", "auth", "841a10363223801b46ea16536478e3dca7e4402e0a1a3f26dcbecdc2011e36e5"),
    ] {
        let mut challenge = format!("Digest realm=\"x\", nonce=\"n\", opaque=\"o\", algorithm={algorithm}");
        let mut expected = format!(
            "Digest username=\"alice\", realm=\"x\", nonce=\"n\", uri=\"sip:bob@x\", response=\"{response}\", \
            algorithm={algorithm}, opaque=\"o\""
        );
        if !offered.is_empty() {
            challenge += &format!(", qop=\"{offered}\"");
            expected += &format!(", qop={chosen}, nc=00000001, cnonce=\"000000000a4f113b\"");
        }
        assert_eq!(answer(&challenge, ALICE, INVITE), expected);
    }
}

#[test]
fn only_known_algorithms_are_read_and_the_released_parser_keeps_to_md5() {
    assert_eq!(fields("Digest realm=x").algorithm(), Algorithm::MD5);
    assert_eq!(fields("digest ALGORITHM = \"akav1-md5\"").algorithm(), Algorithm::AKA_V1_MD5);
    assert_eq!(fields("Digest algorithm=AKAv2-SHA-256").algorithm(), Algorithm::AKA_V2_SHA_256);
    assert!(Fields::parse_any(b"Digest algorithm=SHA-1").is_none());
    assert!(Fields::parse(b"Digest algorithm=SHA-256").is_none());
}

#[test]
fn a_first_register_and_a_refusal_have_an_empty_response() {
    let first = header_value(|out| introduce(b"a@ims", b"x", b"sip:x", out));
    assert_eq!(first, r#"Digest username="a@ims", realm="x", nonce="", uri="sip:x", response="""#);
    let challenge = fields("Digest realm=x, nonce=n, algorithm=AKAv1-MD5, qop=auth");
    let refusal = header_value(|out| challenge.refuse(b"a", b"sip:x", out));
    assert_eq!(refusal, r#"Digest username="a", realm="x", nonce="n", uri="sip:x", response="", algorithm=AKAv1-MD5"#);
}
