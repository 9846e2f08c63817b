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
        if first & 0xE0 != VERSION_1 {
            return Err(Error::AuthenticationHeader);
        }
        if first & PADDING_BIT != 0 {
            // The last octet counts the padding, itself included.
            let padding = usize::from(data.last().copied().unwrap_or(0));
            if padding == 0 || padding > data.len() {
                return Err(Error::AuthenticationHeader);
            }
            data = &data[..data.len() - padding];
        }
        Ok(match first & 0x0F {
            PGP => Authentication::Pgp(data),
            CMS => Authentication::Cms(data),
            ED25519 => {
                let (key, rest) = data.split_first_chunk().ok_or(Error::AuthenticationHeader)?;
                let signature = rest.try_into().map_err(|_| Error::AuthenticationHeader)?;
                Authentication::Ed25519 { key, signature }
            }
            other => Authentication::Unknown(other),
        })
    }

    /// Whether the packet has an Ed25519 signature, and it is that of the key beside it. `scratch` is overwritten.
    pub fn verify(&self, scratch: &mut Vec<u8>) -> bool {
        let Ok(Authentication::Ed25519 { key, signature }) = self.read_authentication() else { return false };
        scratch.clear();
        self.write_signed_part(scratch);
        let Ok(key) = VerifyingKey::from_bytes(key) else { return false };
        key.verify_strict(scratch, &Signature::from_bytes(signature)).is_ok()
    }

    /// Appends the packet, with a signature in place of any authentication data that it has.
    pub fn write_signed(&self, key: &SigningKey, out: &mut Vec<u8>) {
        let start = out.len();
        self.write_signed_part(out);
        let mut header = [0; ED25519_LEN];
        header[0] = VERSION_1 | PADDING_BIT | ED25519;
        header[1..33].copy_from_slice(key.0.verifying_key().as_bytes());
        header[33..97].copy_from_slice(&key.0.sign(&out[start..]).to_bytes());
        // The length of the padding.
        header[ED25519_LEN - 1] = 3;
        out.truncate(start);
        Packet { authentication: &header, ..*self }.write(out).expect("the header is 25 words");
    }

    /// A signature covers the whole packet as it would be without authentication.
    fn write_signed_part(&self, out: &mut Vec<u8>) {
        Packet { authentication: &[], ..*self }.write(out).expect("no authentication data is a valid length");
    }
}
