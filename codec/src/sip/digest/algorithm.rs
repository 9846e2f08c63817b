//! The digest algorithms of RFC 8760, RFC 3310 and RFC 4169, and the hashes behind them.

use arrayvec::ArrayVec;
use md5::{Digest, Md5};
use sha2::{Sha256, Sha512_256};

/// A hash in lower-case hexadecimal.
pub(super) type Hex = ArrayVec<u8, 64>;

/// The hash function of a digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hash {
    /// MD5.
    Md5,
    /// SHA-256.
    Sha256,
    /// SHA-512/256.
    Sha512_256,
}

/// Where a digest's password comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Secret {
    /// The user has one.
    Password,
    /// The same, and the nonces are hashed into it, as the `-sess` algorithms do.
    SessionPassword,
    /// It is the SIM's RES (RFC 3310).
    AkaV1,
    /// It follows from the SIM's RES, IK and CK (RFC 4169).
    AkaV2,
}

/// The value of a digest's `algorithm` parameter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Algorithm {
    /// Its hash function.
    pub hash: Hash,
    /// Where its password comes from.
    pub secret: Secret,
}

/// An algorithm's usual name comes first. TS 24.229 clause 5.1.1.5.4 spells two of them its own way.
const NAMES: [(&str, Algorithm); 12] = [
    ("MD5", Algorithm::MD5),
    ("SHA-256", Algorithm::SHA_256),
    ("SHA-512-256", Algorithm::new(Hash::Sha512_256, Secret::Password)),
    ("AKAv1-MD5", Algorithm::AKA_V1_MD5),
    ("AKAv2-MD5", Algorithm::AKA_V2_MD5),
    ("AKAv2-SHA-256", Algorithm::AKA_V2_SHA_256),
    ("AKAv1-SHA-256", Algorithm::new(Hash::Sha256, Secret::AkaV1)),
    ("MD5-sess", Algorithm::new(Hash::Md5, Secret::SessionPassword)),
    ("SHA-256-sess", Algorithm::new(Hash::Sha256, Secret::SessionPassword)),
    ("SHA-512-256-sess", Algorithm::new(Hash::Sha512_256, Secret::SessionPassword)),
    ("SHA2-256", Algorithm::SHA_256),
    ("SHA2-512/256", Algorithm::new(Hash::Sha512_256, Secret::Password)),
];

impl Algorithm {
    /// `MD5`, which is also what a challenge without an algorithm means.
    pub const MD5: Self = Self::new(Hash::Md5, Secret::Password);
    /// `SHA-256`.
    pub const SHA_256: Self = Self::new(Hash::Sha256, Secret::Password);
    /// `AKAv1-MD5`.
    pub const AKA_V1_MD5: Self = Self::new(Hash::Md5, Secret::AkaV1);
    /// `AKAv2-MD5`.
    pub const AKA_V2_MD5: Self = Self::new(Hash::Md5, Secret::AkaV2);
    /// `AKAv2-SHA-256`.
    pub const AKA_V2_SHA_256: Self = Self::new(Hash::Sha256, Secret::AkaV2);

    const fn new(hash: Hash, secret: Secret) -> Self {
        Self { hash, secret }
    }

    pub(super) fn named(name: &[u8]) -> Option<Self> {
        let &(_, algorithm) = NAMES.iter().find(|(known, _)| known.as_bytes().eq_ignore_ascii_case(name))?;
        Some(algorithm)
    }

    /// As it is written in a challenge.
    pub fn name(self) -> &'static str {
        let (name, _) = NAMES.iter().find(|(_, known)| *known == self).expect("every algorithm comes from the list");
        name
    }

    /// Whether it takes a SIM in place of a password.
    pub fn is_aka(self) -> bool {
        matches!(self.secret, Secret::AkaV1 | Secret::AkaV2)
    }
}

impl Hash {
    /// Of the fields with colons between them.
    pub(super) fn of(self, fields: &[&[u8]]) -> Hex {
        match self {
            Self::Md5 => hash::<Md5>(fields),
            Self::Sha256 => hash::<Sha256>(fields),
            Self::Sha512_256 => hash::<Sha512_256>(fields),
        }
    }
}

fn hash<D: Digest>(fields: &[&[u8]]) -> Hex {
    const DIGITS: &[u8; 16] = b"0123456789abcdef";
    let mut hasher = D::new();
    for (index, field) in fields.iter().enumerate() {
        if index > 0 {
            hasher.update(b":");
        }
        hasher.update(field);
    }
    let mut text = Hex::new();
    for octet in hasher.finalize() {
        text.push(DIGITS[usize::from(octet >> 4)]);
        text.push(DIGITS[usize::from(octet & 15)]);
    }
    text
}
