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
        (scheme.eq_ignore_ascii_case(b"Digest") && is_md5).then_some(Self(list))
    }

    /// The value of a parameter, without quotes and escapes. It is empty if the parameter is absent.
    pub fn get(&self, name: &str) -> Cow<'a, [u8]> {
        let value = named(self.0, b',', name).unwrap_or_default();
        if !value.contains(&b'\\') {
            return value.into();
        }
        let mut bytes = value.iter().copied();
        std::iter::from_fn(|| bytes.next().and_then(|byte| if byte == b'\\' { bytes.next() } else { Some(byte) }))
            .collect()
    }

    /// Adds the credentials that answer this challenge to the header that `out` has open.
    pub fn answer(&self, account: Account<'_>, method: Method, uri: &[u8], client_nonce: u64, out: &mut Writer) {
        let (realm, nonce, mut cnonce) = (self.get("realm"), self.get("nonce"), Vec::new());
        client_nonce.append_to(&mut cnonce);
        let has_qop = split(&self.get("qop"), b',').any(|qop| qop.eq_ignore_ascii_case(b"auth"));
        let quality = has_qop.then_some([&b"00000001"[..], &cnonce, b"auth"]);
        let response = response(account, &realm, &nonce, quality, method, uri);
        out.add("Digest username=").quoted(account.user).add(", realm=").quoted(&realm).add(", nonce=").quoted(&nonce);
        out.add(", uri=").quoted(uri).add(", response=").quoted(&response).add(", algorithm=MD5");
        if has_qop {
            out.add(", qop=auth, nc=00000001, cnonce=").quoted(&cnonce);
        }
        if named(self.0, b',', "opaque").is_some() {
            out.add(", opaque=").quoted(&self.get("opaque"));
        }
    }

    /// Whether these credentials were made with the password. The caller checks the user, the realm and the nonce.
    pub fn prove(&self, password: &[u8], method: Method) -> bool {
        let [user, realm, nonce, count, cnonce, qop, uri, given] =
            ["username", "realm", "nonce", "nc", "cnonce", "qop", "uri", "response"].map(|name| self.get(name));
        let quality = (!qop.is_empty()).then_some([&*count, &cnonce, &qop]);
        response(Account { user: &user, password }, &realm, &nonce, quality, method, &uri).eq_ignore_ascii_case(&given)
    }
}

/// `quality` is the nonce count, the client's nonce and the qop.
fn response(
    account: Account<'_>,
    realm: &[u8],
    nonce: &[u8],
    quality: Option<[&[u8]; 3]>,
    method: Method,
    uri: &[u8],
) -> Vec<u8> {
    let (secret, request) = (hash(&[account.user, realm, account.password]), hash(&[method.as_str().as_bytes(), uri]));
    match quality {
        Some([count, cnonce, qop]) => hash(&[&secret, nonce, count, cnonce, qop, &request]),
        None => hash(&[&secret, nonce, &request]),
    }
}

fn hash(fields: &[&[u8]]) -> Vec<u8> {
    let (digest, mut hex) = (u128::from_be_bytes(Md5::digest(fields.join(&b':')).into()), Vec::with_capacity(32));
    [(digest >> 64) as u64, digest as u64].iter().for_each(|half| half.append_to(&mut hex));
    hex
}
