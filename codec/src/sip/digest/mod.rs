//! Digest authentication (RFC 3261 section 22.4, RFC 7616).

mod algorithm;

use std::borrow::Cow;

use algorithm::Hex;
#[doc(hidden)]
pub use algorithm::{Algorithm, Hash, Secret};

use super::values::{pairs, split};
use super::{Method, Piece, Writer};

/// The parameters that every exchange reads, which are found once.
const USUAL: [&str; 11] =
    ["realm", "nonce", "username", "uri", "response", "algorithm", "qop", "nc", "cnonce", "opaque", "stale"];
/// We answer each nonce once.
const NONCE_COUNT: &str = "00000001";

/// A challenge, or the credentials that answer one.
#[derive(Clone, Copy, Debug)]
pub struct Fields<'a> {
    list: &'a [u8],
    /// In the order of `USUAL`, and still with their escapes.
    usual: [Option<&'a [u8]>; USUAL.len()],
    algorithm: Algorithm,
}

/// The user name and password that answer a challenge.
#[derive(Clone, Copy, Debug)]
pub struct Account<'a> {
    /// The digest user name.
    pub user: &'a [u8],
    /// The password, in the clear.
    pub password: &'a [u8],
}

/// What a digest covers of its request.
#[doc(hidden)]
#[derive(Clone, Copy, Debug)]
pub struct Covered<'a> {
    /// The method as it is written.
    pub method: &'a [u8],
    /// The Request-URI.
    pub uri: &'a [u8],
    /// The body, which counts only with `qop=auth-int`.
    pub body: &'a [u8],
}

/// What a quality of protection (qop) adds to the response.
#[derive(Clone, Copy)]
struct Protection<'a> {
    nonce_count: &'a [u8],
    cnonce: &'a [u8],
    qop: &'a [u8],
}

impl<'a> Fields<'a> {
    /// Reads the value of a header such as WWW-Authenticate or Authorization. `None` for another scheme, or for another
    /// algorithm than MD5.
    pub fn parse(value: &'a [u8]) -> Option<Self> {
        Self::parse_any(value).filter(|fields| fields.algorithm == Algorithm::MD5)
    }

    /// As `parse`, with any algorithm that we know.
    #[doc(hidden)]
    pub fn parse_any(value: &'a [u8]) -> Option<Self> {
        let (scheme, list) = value.split_at(value.iter().position(u8::is_ascii_whitespace)?);
        if !scheme.eq_ignore_ascii_case(b"Digest") {
            return None;
        }
        let mut fields = Self { list, usual: [None; _], algorithm: Algorithm::MD5 };
        for (name, value) in pairs(list, b',') {
            if let Some(index) = place_of(name) {
                fields.usual[index].get_or_insert(value);
            }
        }
        if let Some(name) = fields.written("algorithm") {
            fields.algorithm = Algorithm::named(name)?;
        }
        Some(fields)
    }

    /// That of the `algorithm` parameter.
    #[doc(hidden)]
    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    /// The value of a parameter, without quotes and escapes. It is empty if the parameter is absent.
    #[inline]
    pub fn get(&self, name: &str) -> Cow<'a, [u8]> {
        unescape(self.written(name).unwrap_or_default())
    }

    /// Adds the credentials that answer this challenge to the header that `out` has open.
    pub fn answer(&self, account: Account<'_>, method: Method, uri: &[u8], client_nonce: u64, out: &mut Writer) {
        self.answer_for(account, Covered { method: method.as_str().as_bytes(), uri, body: &[] }, client_nonce, out);
    }

    /// As `answer`, for a request that may have a body.
    #[doc(hidden)]
    pub fn answer_for(&self, account: Account<'_>, request: Covered<'_>, client_nonce: u64, out: &mut Writer) {
        let mut cnonce = Vec::with_capacity(16);
        client_nonce.append_to(&mut cnonce);
        let qop = self.chosen_qop();
        let protection = qop.map(|qop| Protection { nonce_count: NONCE_COUNT.as_bytes(), cnonce: &cnonce, qop });
        let response = self.response(account, request, protection);
        self.write_credentials(account.user, request.uri, &response, out);
        if let Some(qop) = qop {
            out.add(", qop=").add(qop).add(", nc=").add(NONCE_COUNT);
            out.add(", cnonce=").quoted(&cnonce);
        }
    }

    /// Adds credentials with an empty response, by which a UE refuses a challenge (TS 24.229 clause 5.1.1.5.3).
    #[doc(hidden)]
    pub fn refuse(&self, user: &[u8], uri: &[u8], out: &mut Writer) {
        self.write_credentials(user, uri, &[], out);
    }

    /// Whether these credentials were made with the password. The caller checks the user, the realm and the nonce.
    pub fn prove(&self, password: &[u8], method: Method) -> bool {
        let user = self.get("username");
        let uri = self.get("uri");
        let nonce_count = self.get("nc");
        let cnonce = self.get("cnonce");
        let qop = self.get("qop");
        let protection = if qop.is_empty() {
            None
        } else {
            Some(Protection { nonce_count: &nonce_count, cnonce: &cnonce, qop: &qop })
        };
        let request = Covered { method: method.as_str().as_bytes(), uri: &uri, body: &[] };
        let expected = self.response(Account { user: &user, password }, request, protection);
        expected.eq_ignore_ascii_case(&self.get("response"))
    }

    #[inline]
    fn written(&self, name: &str) -> Option<&'a [u8]> {
        match USUAL.iter().position(|usual| *usual == name) {
            Some(index) => self.usual[index],
            None => super::values::named(self.list, b',', name),
        }
    }

    /// Of those that the challenge offers.
    fn chosen_qop(&self) -> Option<&'static [u8]> {
        let offered = self.get("qop");
        let known: [&[u8]; 2] = [b"auth", b"auth-int"];
        known.into_iter().find(|known| split(&offered, b',').any(|qop| qop.eq_ignore_ascii_case(known)))
    }

    /// RFC 7616 sections 3.4.1 to 3.4.3.
    fn response(&self, account: Account<'_>, request: Covered<'_>, protection: Option<Protection<'_>>) -> Hex {
        let hash = self.algorithm.hash;
        let nonce = self.get("nonce");
        let mut ha1 = hash.of(&[account.user, &self.get("realm"), account.password]);
        let mut ha2 = hash.of(&[request.method, request.uri]);
        let Some(Protection { nonce_count, cnonce, qop }) = protection else { return hash.of(&[&ha1, &nonce, &ha2]) };
        if self.algorithm.secret == Secret::SessionPassword {
            ha1 = hash.of(&[&ha1, &nonce, cnonce]);
        }
        if qop == b"auth-int" {
            ha2 = hash.of(&[request.method, request.uri, &hash.of(&[request.body])]);
        }
        hash.of(&[&ha1, &nonce, nonce_count, cnonce, qop, &ha2])
    }

    fn write_credentials(&self, user: &[u8], uri: &[u8], response: &[u8], out: &mut Writer) {
        out.add("Digest username=").quoted(user);
        out.add(", realm=").quoted(&self.get("realm"));
        out.add(", nonce=").quoted(&self.get("nonce"));
        out.add(", uri=").quoted(uri);
        out.add(", response=").quoted(response);
        // In the challenger's own spelling, which is one of those that we know.
        out.add(", algorithm=").add(self.written("algorithm").unwrap_or(b"MD5"));
        if self.written("opaque").is_some() {
            out.add(", opaque=").quoted(&self.get("opaque"));
        }
    }
}

/// Adds the credentials of an IMS REGISTER that has not been challenged yet, which only name the private identity
/// (TS 24.229 clauses 5.1.1.2.2 and 5.1.1.2.3).
#[doc(hidden)]
pub fn introduce(user: &[u8], realm: &[u8], uri: &[u8], out: &mut Writer) {
    out.add("Digest username=").quoted(user);
    out.add(", realm=").quoted(realm);
    out.add(", nonce=\"\", uri=").quoted(uri);
    out.add(", response=\"\"");
}

fn place_of(name: &[u8]) -> Option<usize> {
    USUAL.iter().position(|usual| usual.as_bytes().eq_ignore_ascii_case(name))
}

fn unescape(value: &[u8]) -> Cow<'_, [u8]> {
    if !value.contains(&b'\\') {
        return value.into();
    }
    let mut unescaped = Vec::new();
    let mut bytes = value.iter().copied();
    while let Some(byte) = bytes.next() {
        if byte != b'\\' {
            unescaped.push(byte);
        } else if let Some(escaped) = bytes.next() {
            unescaped.push(escaped);
        }
    }
    unescaped.into()
}
