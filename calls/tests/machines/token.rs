//! Access tokens. The keys in `token/` were made with OpenSSL for these tests alone, and the tokens with PyJWT.

use mcptt_calls::token::{Claims, Fault, Issuer, Verifier};

use crate::invariants;

pub const KEY_SET: &str = include_str!("token/key-set.json");
const RSA_PUBLIC: &str = include_str!("token/rsa-public.pem");
const RSA_CERTIFICATE: &str = include_str!("token/rsa-certificate.pem");
const P256_PRIVATE: &str = include_str!("token/p256-private.pem");
const TOKENS: &str = include_str!("token/tokens.txt");

/// The `exp` of the tokens.
pub const EXPIRY: u64 = 1_900_000_000;

/// A token for `sip:alice@x`, by its name in `tokens.txt`.
pub fn token(name: &str) -> &'static str {
    TOKENS.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')).unwrap()
}

fn check(key_file: &str, token: &str, now: u64) -> Result<String, Fault> {
    Verifier::new(key_file.as_bytes()).unwrap().check(token, now)
}

fn alice() -> Result<String, Fault> {
    Ok("sip:alice@x".to_owned())
}

#[test]
fn a_key_file_of_any_form_accepts_the_tokens_of_its_keys_and_no_others() {
    for (file, accepted) in [
        (RSA_PUBLIC, &["RS256", "PS256"][..]),
        (RSA_CERTIFICATE, &["RS256", "PS256"]),
        (P256_PRIVATE, &["ES256"]),
        (KEY_SET, &["RS256", "PS256", "ES256", "EdDSA"]),
    ] {
        for name in ["RS256", "PS256", "ES256", "EdDSA", "none", "HS256-with-public-key", "HS256-with-shared-key"] {
            let expected = if accepted.contains(&name) { alice() } else { Err(Fault::Unsigned) };
            assert_eq!(check(file, token(name), EXPIRY), expected, "{name} with {file}");
        }
    }
}

#[test]
fn another_key_of_the_same_kind_or_another_signature_does_not_pass() {
    let other_exponent = KEY_SET.replace("\"AQAB\"", "\"Aw\"");
    assert_eq!(check(&other_exponent, token("RS256"), EXPIRY), Err(Fault::Unsigned));
    let (signed, _) = token("ES256").rsplit_once('.').unwrap();
    let (_, signature) = token("no-exp").rsplit_once('.').unwrap();
    for text in [&format!("{signed}.{signature}"), &format!("{signed}."), signed, "opaque", ""] {
        assert_eq!(check(KEY_SET, text, EXPIRY), Err(Fault::Unsigned), "{text}");
    }
}

#[test]
fn a_token_is_good_from_nbf_to_exp_with_thirty_seconds_of_leeway() {
    const NOT_BEFORE: u64 = 1_800_000_000;
    assert_eq!(check(KEY_SET, token("not-before"), NOT_BEFORE - 31), Err(Fault::Expired));
    assert_eq!(check(KEY_SET, token("not-before"), NOT_BEFORE - 30), alice());
    assert_eq!(check(KEY_SET, token("not-before"), EXPIRY + 30), alice());
    assert_eq!(check(KEY_SET, token("not-before"), EXPIRY + 31), Err(Fault::Expired));
}

#[test]
fn a_token_needs_each_required_claim_and_the_mcptt_scope() {
    for name in ["no-mcptt_id", "no-exp", "no-scope", "no-client_id", "other-scope"] {
        assert_eq!(check(KEY_SET, token(name), EXPIRY), Err(Fault::Incomplete), "{name}");
    }
}

#[test]
fn our_own_token_names_its_key_and_passes_the_published_key_set() {
    let claims = r#"{"mcptt_id":"sip:alice@x","exp":60,"scope":"3gpp:mc:ptt_service","client_id":"app"}"#;
    let claims: Claims = serde_json::from_str(claims).unwrap();
    let issuer = Issuer::new(P256_PRIVATE.as_bytes(), None, Some("first")).unwrap();
    let token = issuer.sign(&claims).unwrap();
    assert_eq!(jsonwebtoken::decode_header(&token).unwrap().kid.unwrap(), "first");
    assert_eq!(check(KEY_SET, &token, 0), alice());
}

#[test]
fn a_key_that_cannot_sign_is_refused_with_the_cause() {
    for (file, algorithm, cause) in [
        (RSA_PUBLIC, None, "it has no private key"),
        (&P256_PRIVATE.replace("PRIVATE", "ENCRYPTED PRIVATE"), None, "the key is encrypted"),
        (&P256_PRIVATE.replace("PRIVATE", "EC PRIVATE"), None, "the key is in SEC 1 form"),
        (P256_PRIVATE, Some("ES384"), "this kind of key cannot sign with ES384"),
        (P256_PRIVATE, Some("HS256"), "this kind of key cannot sign with HS256"),
        (P256_PRIVATE, Some("none"), "there is no algorithm none"),
    ] {
        let error = Issuer::new(file.as_bytes(), algorithm, None).unwrap_err();
        assert!(error.starts_with(cause), "{error}");
    }
}

#[test]
fn a_file_without_a_usable_public_key_is_refused() {
    for file in [
        "a shared key",
        r#"{"keys": []}"#,
        r#"{"keys": [{"kty": "oct", "k": "AAAA"}]}"#,
        // Ed25519 keys of three octets.
        r#"{"keys": [{"kty": "OKP", "crv": "Ed25519", "x": "AAAA"}]}"#,
        "-----BEGIN PUBLIC KEY-----\nMA0wBQYDK2VwAwQAAAAA\n-----END PUBLIC KEY-----\n",
    ] {
        invariants::key_file(file.as_bytes());
        assert!(Verifier::new(file.as_bytes()).is_err(), "{file}");
    }
}

#[test]
fn damaged_tokens_and_key_files_break_no_invariant() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut damage = |text: &str| {
        let mut bytes = text.as_bytes().to_vec();
        bytes[random.usize(..text.len())] = random.alphanumeric() as u8;
        bytes
    };
    for _ in 0..10 {
        for name in ["RS256", "ES256", "EdDSA"] {
            invariants::token(&damage(token(name)));
        }
        for file in [KEY_SET, RSA_CERTIFICATE, P256_PRIVATE] {
            invariants::key_file(&damage(file));
        }
    }
}
