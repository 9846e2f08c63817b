//! The authentication header (RFC 2974 section 8), and a type of our own for Ed25519.

use ed25519_dalek::{Signature, Signer, VerifyingKey};

use super::{Error, Packet};

const VERSION_1: u8 = 0x20;
const PADDING_BIT: u8 = 0x10;
const PGP: u8 = 0;
const CMS: u8 = 1;
/// Unassigned, so others ignore the header. The public key and then the signature follow.
const ED25519: u8 = 14;
/// The type octet, the key, the signature, and three octets of padding.
const ED25519_LEN: usize = 100;

/// The authentication header of a SAP packet (RFC 2974 section 8).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Authentication<'a> {
    /// The packet has no authentication data.
    Absent,
    /// A PGP signature, which we do not check.
    Pgp(&'a [u8]),
    /// A CMS signature, which we do not check.
    Cms(&'a [u8]),
    /// An Ed25519 signature, under a type number of our own.
    Ed25519 {
        /// The signer's public key.
        key: &'a [u8; 32],
        /// The signature of the packet as it would be without authentication.
        signature: &'a [u8; 64],
    },
    /// An authentication type with this other number.
    Unknown(u8),
}

/// An Ed25519 private key, for [`Packet::write_signed`].
#[derive(Clone, Debug)]
pub struct SigningKey(ed25519_dalek::SigningKey);

impl SigningKey {
    /// The key with these secret octets.
    pub fn new(secret: &[u8; 32]) -> Self {
        Self(ed25519_dalek::SigningKey::from_bytes(secret))
    }
}

impl<'a> Packet<'a> {
    /// Parses the authentication header. It does not check the signature, which [`Packet::verify`] does.
    pub fn read_authentication(&self) -> Result<Authentication<'a>, Error> {
        let Some((&first, mut data)) = self.authentication.split_first() else { return Ok(Authentication::Absent) };
        let padding = if first & PADDING_BIT == 0 { Some(0) } else { data.last().copied().filter(|&count| count > 0) };
        let length =
            padding.and_then(|padding| data.len().checked_sub(padding.into())).filter(|_| first & 0xE0 == VERSION_1);
        data = &data[..length.ok_or(Error::AuthenticationHeader)?];
        Ok(match first & 0x0F {
            PGP => Authentication::Pgp(data),
            CMS => Authentication::Cms(data),
            ED25519 => {
                let parts = data.split_first_chunk().and_then(|(key, rest)| Some((key, rest.try_into().ok()?)));
                parts
                    .map(|(key, signature)| Authentication::Ed25519 { key, signature })
                    .ok_or(Error::AuthenticationHeader)?
            }
            other => Authentication::Unknown(other),
        })
    }

    /// Whether the packet has an Ed25519 signature, and it is that of the key beside it. `scratch` is overwritten.
    pub fn verify(&self, scratch: &mut Vec<u8>) -> bool {
        let Ok(Authentication::Ed25519 { key, signature }) = self.read_authentication() else { return false };
        scratch.clear();
        self.write_signed_part(scratch);
        VerifyingKey::from_bytes(key)
            .is_ok_and(|key| key.verify_strict(scratch, &Signature::from_bytes(signature)).is_ok())
    }

    /// Appends the packet, with a signature in place of any authentication data that it has.
    pub fn write_signed(&self, key: &SigningKey, out: &mut Vec<u8>) {
        let start = out.len();
        self.write_signed_part(out);
        let mut header = [0; ED25519_LEN];
        (header[0], header[ED25519_LEN - 1]) = (VERSION_1 | PADDING_BIT | ED25519, 3);
        header[1..33].copy_from_slice(key.0.verifying_key().as_bytes());
        header[33..97].copy_from_slice(&key.0.sign(&out[start..]).to_bytes());
        out.truncate(start);
        Packet { authentication: &header, ..*self }.write(out).expect("the header is 25 words");
    }

    /// A signature covers the whole packet as it would be without authentication.
    fn write_signed_part(&self, out: &mut Vec<u8>) {
        Packet { authentication: &[], ..*self }.write(out).expect("no authentication data is a valid length");
    }
}
