//! Digest authentication with MD5 (RFC 3261 section 22.4, RFC 2617).

use std::borrow::Cow;

use md5::{Digest, Md5};

use super::values::{named, split};
use super::{Method, Piece, Writer};

/// A challenge, or the credentials that answer one.
#[derive(Clone, Copy, Debug)]
pub struct Fields<'a>(&'a [u8]);

/// The user name and password that answer a challenge.
#[derive(Clone, Copy, Debug)]
pub struct Account<'a> {
    /// The digest user name.
    pub user: &'a [u8],
    /// The password, in the clear.
    pub password: &'a [u8],
}

impl<'a> Fields<'a> {
    /// Reads the value of a header such as WWW-Authenticate or Authorization. `None` for another scheme or algorithm.
    pub fn parse(value: &'a [u8]) -> Option<Self> {
        let (scheme, list) = value.split_at(value.iter().position(u8::is_ascii_whitespace)?);
        let is_md5 = named(list, b',', "algorithm").is_none_or(|algorithm| algorithm.eq_ignore_ascii_case(b"MD5"));
        if is_md5 && scheme.eq_ignore_ascii_case(b"Digest") { Some(Self(list)) } else { None }
    }

    /// The value of a parameter, without quotes and escapes. It is empty if the parameter is absent.
    pub fn get(&self, name: &str) -> Cow<'a, [u8]> {
        let value = named(self.0, b',', name).unwrap_or_default();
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

    /// Adds the credentials that answer this challenge to the header that `out` has open.
    pub fn answer(&self, account: Account<'_>, method: Method, uri: &[u8], client_nonce: u64, out: &mut Writer) {
        let realm = self.get("realm");
        let nonce = self.get("nonce");
        let mut cnonce = Vec::new();
        client_nonce.append_to(&mut cnonce);
        let has_qop = split(&self.get("qop"), b',').any(|qop| qop.eq_ignore_ascii_case(b"auth"));
        let protection =
            if has_qop { Some(Protection { nonce_count: b"00000001", cnonce: &cnonce, qop: b"auth" }) } else { None };
        let response = response(account, &realm, &nonce, protection, method, uri);
        out.add("Digest username=").quoted(account.user);
        out.add(", realm=").quoted(&realm);
        out.add(", nonce=").quoted(&nonce);
        out.add(", uri=").quoted(uri);
        out.add(", response=").quoted(&response);
        out.add(", algorithm=MD5");
        if has_qop {
            out.add(", qop=auth, nc=00000001, cnonce=").quoted(&cnonce);
        }
        if named(self.0, b',', "opaque").is_some() {
            out.add(", opaque=").quoted(&self.get("opaque"));
        }
    }

    /// Whether these credentials were made with the password. The caller checks the user, the realm and the nonce.
    pub fn prove(&self, password: &[u8], method: Method) -> bool {
        let user = self.get("username");
        let nonce_count = self.get("nc");
        let cnonce = self.get("cnonce");
        let qop = self.get("qop");
        let protection = if qop.is_empty() {
            None
        } else {
            Some(Protection { nonce_count: &nonce_count, cnonce: &cnonce, qop: &qop })
        };
        let account = Account { user: &user, password };
        let expected = response(account, &self.get("realm"), &self.get("nonce"), protection, method, &self.get("uri"));
        expected.eq_ignore_ascii_case(&self.get("response"))
    }
}

/// What a quality of protection (qop) adds to the response.
struct Protection<'a> {
    nonce_count: &'a [u8],
    cnonce: &'a [u8],
    qop: &'a [u8],
}

fn response(
    account: Account<'_>,
    realm: &[u8],
    nonce: &[u8],
    protection: Option<Protection<'_>>,
    method: Method,
    uri: &[u8],
) -> Vec<u8> {
    let ha1 = hash(&[account.user, realm, account.password]);
    let ha2 = hash(&[method.as_str().as_bytes(), uri]);
    match protection {
        Some(Protection { nonce_count, cnonce, qop }) => hash(&[&ha1, nonce, nonce_count, cnonce, qop, &ha2]),
        None => hash(&[&ha1, nonce, &ha2]),
    }
}

/// The MD5 of the fields with colons between them, in hexadecimal.
fn hash(fields: &[&[u8]]) -> Vec<u8> {
    let digest = u128::from_be_bytes(Md5::digest(fields.join(&b':')).into());
    let mut hex = Vec::with_capacity(32);
    for half in [(digest >> 64) as u64, digest as u64] {
        half.append_to(&mut hex);
    }
    hex
}
