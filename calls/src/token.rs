//! Access tokens for MCPTT service authorisation (3GPP TS 33.180 annex B.2.2): signed JSON Web Tokens.

use std::fmt;

use jsonwebtoken::jwk::{Jwk, JwkSet};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, EncodingKey, Header, Validation};
use serde_json::{Map, Value};

/// The scope that lets a user into the MCPTT service (clause B.4.2.2).
pub const SCOPE: &str = "3gpp:mc:ptt_service";
/// The names that [`Issuer::new`] takes.
pub const ALGORITHMS: [&str; 9] = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "EdDSA"];
/// For the difference between two clocks, in seconds. Clause B.2.2.2 allows no more.
const LEEWAY: f64 = 30.0;
/// Each may be tried on every token.
const MAX_KEYS: usize = 16;

/// The claims of a token.
pub type Claims = Map<String, Value>;

/// Signs tokens, as an identity management server does.
#[derive(Clone)]
pub struct Issuer {
    key: EncodingKey,
    header: Header,
}

/// It holds a secret.
impl fmt::Debug for Issuer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "an issuer of tokens with {:?}", self.header.alg)
    }
}

impl Issuer {
    /// With a private key. Without an `algorithm`, it takes the usual one for that kind of key. An error is the cause,
    /// and repeats nothing of the key.
    pub fn new(pem: &[u8], algorithm: Option<&str>, key_id: Option<&str>) -> Result<Self, String> {
        let key = private_key(pem)?;
        let candidates = match algorithm {
            Some(name) => vec![name.parse().map_err(|_| format!("there is no algorithm {name}"))?],
            None => key.family().algorithms().to_vec(),
        };
        let mut issuer = Self { key, header: Header::default() };
        issuer.header.kid = key_id.map(str::to_owned);
        for candidate in candidates {
            issuer.header.alg = candidate;
            if issuer.sign(&Claims::new()).is_ok() {
                return Ok(issuer);
            }
        }
        Err(match algorithm {
            Some(name) => format!("this kind of key cannot sign with {name}"),
            None => "it cannot sign tokens; use an RSA, P-256, P-384 or Ed25519 key".to_owned(),
        })
    }

    /// An error is the cause.
    pub fn sign(&self, claims: &Claims) -> Result<String, String> {
        jsonwebtoken::encode(&self.header, claims, &self.key).map_err(|error| error.to_string())
    }

    /// What accepts this issuer's tokens.
    pub fn verifier(&self) -> Result<Verifier, String> {
        let public = Jwk::from_encoding_key(&self.key, self.header.alg).and_then(|jwk| DecodingKey::from_jwk(&jwk));
        Ok(Verifier::of(vec![public.map_err(|error| format!("its public key cannot be read: {error}"))?]))
    }
}

fn has_text(file: &[u8], text: &str) -> bool {
    file.windows(text.len()).any(|window| window == text.as_bytes())
}

fn private_key(pem: &[u8]) -> Result<EncodingKey, String> {
    if has_text(pem, "ENCRYPTED") {
        return Err("the key is encrypted; take its passphrase off with openssl pkey".to_owned());
    }
    if has_text(pem, "BEGIN EC PRIVATE KEY") {
        return Err("the key is in SEC 1 form; turn it into PKCS #8 with openssl pkey -in OLD -out NEW".to_owned());
    }
    if !has_text(pem, "PRIVATE KEY-----") {
        return Err("it has no private key in PEM form".to_owned());
    }
    let readers = [EncodingKey::from_rsa_pem, EncodingKey::from_ec_pem, EncodingKey::from_ed_pem];
    let key = readers.into_iter().find_map(|read| read(pem).ok());
    key.ok_or_else(|| "it does not start with an RSA, elliptic curve or Ed25519 key".to_owned())
}

/// The library takes an Ed25519 key of any length, and panics when it checks a token with a short one.
fn is_usable_public_key(key: &DecodingKey) -> bool {
    match key.family() {
        AlgorithmFamily::Hmac => false,
        AlgorithmFamily::Ed => key.try_get_as_bytes().is_ok_and(|octets| octets.len() == 32),
        _ => true,
    }
}

/// Why a token is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// It is no JSON Web Token, or the issuer has not signed it.
    Unsigned,
    /// Its time is over, or has not begun.
    Expired,
    /// It lacks a claim that is required, or the MCPTT scope.
    Incomplete,
}

/// Checks tokens, as an MCPTT server does.
#[derive(Clone)]
pub struct Verifier {
    keys: Vec<(DecodingKey, Validation)>,
}

impl fmt::Debug for Verifier {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "a verifier of tokens with {} keys", self.keys.len())
    }
}

impl Verifier {
    /// From the issuer's public key, certificate or private key in PEM form, or from its JSON Web Key Set. An error is
    /// the cause.
    pub fn new(file: &[u8]) -> Result<Self, String> {
        if let Ok(set) = serde_json::from_slice::<JwkSet>(file) {
            return Self::of_set(&set);
        }
        if has_text(file, "PRIVATE KEY-----") {
            return Issuer::new(file, None, None)?.verifier();
        }
        let readers = [DecodingKey::from_rsa_pem, DecodingKey::from_ec_pem, DecodingKey::from_ed_pem];
        match readers.into_iter().find_map(|read| read(file).ok()).filter(is_usable_public_key) {
            Some(key) => Ok(Self::of(vec![key])),
            None => Err("it is neither a key in PEM form nor a JSON Web Key Set".to_owned()),
        }
    }

    /// The MCPTT ID that a good token is for. `now` is in seconds since 1970.
    pub fn check(&self, token: &str, now: u64) -> Result<String, Fault> {
        let decode = |(key, validation): &(DecodingKey, Validation)| jsonwebtoken::decode(token, key, validation).ok();
        let claims: Claims = self.keys.iter().find_map(decode).ok_or(Fault::Unsigned)?.claims;
        let text = |name: &str| claims.get(name).and_then(Value::as_str).ok_or(Fault::Incomplete);
        let time = |name: &str| claims.get(name).and_then(Value::as_f64);

        let now = now as f64;
        let ends = time("exp").ok_or(Fault::Incomplete)?;
        if now > ends + LEEWAY || time("nbf").is_some_and(|begins| now + LEEWAY < begins) {
            return Err(Fault::Expired);
        }
        text("client_id")?;
        if !text("scope")?.split(' ').any(|scope| scope == SCOPE) {
            return Err(Fault::Incomplete);
        }
        Ok(text("mcptt_id")?.to_owned())
    }

    fn of_set(set: &JwkSet) -> Result<Self, String> {
        let mut keys = Vec::new();
        for jwk in &set.keys {
            keys.extend(DecodingKey::from_jwk(jwk).ok().filter(is_usable_public_key));
        }
        if !(1..=MAX_KEYS).contains(&keys.len()) {
            return Err(format!("the key set must have 1 to {MAX_KEYS} public keys of a kind that we know"));
        }
        Ok(Self::of(keys))
    }

    /// The library checks the signature alone, as it would read the host's clock for the rest.
    fn of(keys: Vec<DecodingKey>) -> Self {
        let mut verifier = Self { keys: Vec::new() };
        for key in keys {
            let mut validation = Validation::new(Algorithm::RS256);
            validation.algorithms = key.family().algorithms().to_vec();
            validation.required_spec_claims.clear();
            validation.validate_exp = false;
            validation.validate_aud = false;
            verifier.keys.push((key, validation));
        }
        verifier
    }
}
