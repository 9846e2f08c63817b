//! Authentication and key agreement (AKA) with a SIM's keys: Milenage (3GPP TS 35.206), and how its values travel in a
//! SIP digest (RFC 3310, RFC 4169). The ciphers and hashes are a library's.

use std::fmt;

use aes::Aes128;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use hmac::{Hmac, Mac};
use md5::Md5;
use sha2::Sha256;

use super::digest::{Algorithm, Hash, Secret};

/// Sequence numbers (SQN) have 48 bits.
pub const MAX_SEQUENCE: u64 = (1 << 48) - 1;
/// The low five bits of a sequence number are an index, so this is the step from one to the next.
pub const SEQUENCE_STEP: u64 = 32;

/// Some cores leave the padding out.
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);
/// The authentication management field (AMF) in the MAC of a resynchronisation.
const RESYNC_AMF: u16 = 0;

/// A subscriber's K and OPc.
#[derive(Clone)]
pub struct Keys {
    cipher: Aes128,
    opc: u128,
}

impl fmt::Debug for Keys {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a SIM's keys")
    }
}

/// What the network sends in the nonce.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Challenge {
    /// RAND.
    pub rand: u128,
    /// AUTN: the concealed sequence number, the AMF, and the MAC that proves the network.
    pub autn: u128,
}

impl Challenge {
    /// `None` unless the nonce is base64 of at least RAND and AUTN. What the server has put after those is skipped.
    pub fn of_nonce(nonce: &[u8]) -> Option<Self> {
        let octets = BASE64.decode(nonce).ok()?;
        let (rand, rest) = octets.split_first_chunk()?;
        Some(Self { rand: u128::from_be_bytes(*rand), autn: u128::from_be_bytes(*rest.first_chunk()?) })
    }

    /// The value of the `nonce` parameter.
    pub fn nonce(self) -> String {
        BASE64.encode([self.rand.to_be_bytes(), self.autn.to_be_bytes()].as_flattened())
    }
}

impl Keys {
    /// From K and OPc.
    pub fn new(k: u128, opc: u128) -> Self {
        Self { cipher: Aes128::new(&k.to_be_bytes().into()), opc }
    }

    /// From K and the operator's OP.
    pub fn with_op(k: u128, op: u128) -> Self {
        let mut keys = Self::new(k, 0);
        keys.opc = op ^ keys.encrypt(op);
        keys
    }

    /// The network's challenge.
    pub fn challenge(&self, rand: u128, sequence: u64, amf: u16) -> Challenge {
        let round = self.round(rand);
        let concealed = sequence ^ round.anonymity_key();
        let head = concealed << 16 | u64::from(amf);
        Challenge { rand, autn: u128::from(head) << 64 | u128::from(round.network_mac(sequence, amf)) }
    }

    /// The challenge's sequence number, or `None` if its MAC was not made with these keys.
    pub fn verify(&self, challenge: Challenge) -> Option<u64> {
        let round = self.round(challenge.rand);
        let head = (challenge.autn >> 64) as u64;
        let sequence = (head >> 16) ^ round.anonymity_key();
        let is_genuine = round.network_mac(sequence, head as u16) == challenge.autn as u64;
        is_genuine.then_some(sequence)
    }

    /// The digest password that answers this RAND (RFC 3310 section 3.4, RFC 4169 section 3).
    pub fn password(&self, rand: u128, algorithm: Algorithm) -> Vec<u8> {
        const LABEL: &[u8] = b"http-digest-akav2-password";
        let round = self.round(rand);
        let mut secret = round.res().to_be_bytes().to_vec();
        if algorithm.secret != Secret::AkaV2 {
            return secret;
        }
        secret.extend(round.integrity_key().to_be_bytes());
        secret.extend(round.cipher_key().to_be_bytes());
        let password = match algorithm.hash {
            Hash::Md5 => BASE64.encode(keyed_hash::<Hmac<Md5>>(&secret, LABEL)),
            _ => BASE64.encode(keyed_hash::<Hmac<Sha256>>(&secret, LABEL)),
        };
        password.into_bytes()
    }

    /// The value of `auts`, by which a UE tells the network its own sequence number (TS 33.102 clause 6.3.3).
    pub fn auts(&self, rand: u128, own_sequence: u64) -> String {
        let round = self.round(rand);
        let concealed = own_sequence ^ round.resync_anonymity_key();
        let auts = u128::from(concealed) << 64 | u128::from(round.resync_mac(own_sequence));
        BASE64.encode(&auts.to_be_bytes()[2..])
    }

    /// The UE's sequence number in an `auts`, or `None` if that was not made with these keys for this RAND.
    pub fn read_auts(&self, rand: u128, text: &[u8]) -> Option<u64> {
        let octets: [u8; 14] = BASE64.decode(text).ok()?.try_into().ok()?;
        let mut padded = [0; 16];
        padded[2..].copy_from_slice(&octets);
        let auts = u128::from_be_bytes(padded);
        let round = self.round(rand);
        let sequence = (auts >> 64) as u64 ^ round.resync_anonymity_key();
        let is_genuine = round.resync_mac(sequence) == auts as u64;
        is_genuine.then_some(sequence)
    }

    fn encrypt(&self, block: u128) -> u128 {
        let mut octets = block.to_be_bytes().into();
        self.cipher.encrypt_block(&mut octets);
        u128::from_be_bytes(octets.into())
    }

    fn round(&self, rand: u128) -> Round<'_> {
        Round { keys: self, temp: self.encrypt(rand ^ self.opc) }
    }
}

/// The Milenage functions for one RAND.
struct Round<'a> {
    keys: &'a Keys,
    temp: u128,
}

impl Round<'_> {
    /// f1.
    fn network_mac(&self, sequence: u64, amf: u16) -> u64 {
        (self.first_output(sequence, amf) >> 64) as u64
    }

    /// f1*.
    fn resync_mac(&self, sequence: u64) -> u64 {
        self.first_output(sequence, RESYNC_AMF) as u64
    }

    /// f2.
    fn res(&self) -> u64 {
        self.output(0, 1) as u64
    }

    /// f3.
    fn cipher_key(&self) -> u128 {
        self.output(32, 2)
    }

    /// f4.
    fn integrity_key(&self) -> u128 {
        self.output(64, 4)
    }

    /// f5.
    fn anonymity_key(&self) -> u64 {
        (self.output(0, 1) >> 80) as u64
    }

    /// f5*.
    fn resync_anonymity_key(&self) -> u64 {
        (self.output(96, 8) >> 80) as u64
    }

    fn first_output(&self, sequence: u64, amf: u16) -> u128 {
        debug_assert!(sequence <= MAX_SEQUENCE);
        let half = u128::from(sequence << 16 | u64::from(amf));
        let input = half << 64 | half;
        let opc = self.keys.opc;
        self.keys.encrypt(self.temp ^ (input ^ opc).rotate_left(64)) ^ opc
    }

    fn output(&self, rotation: u32, constant: u128) -> u128 {
        let opc = self.keys.opc;
        self.keys.encrypt((self.temp ^ opc).rotate_left(rotation) ^ constant) ^ opc
    }
}

fn keyed_hash<M: Mac + KeyInit>(key: &[u8], text: &[u8]) -> Vec<u8> {
    let mut mac = M::new_from_slice(key).expect("HMAC takes a key of any length");
    mac.update(text);
    mac.finalize().into_bytes().to_vec()
}
