//! Reads, inflates and verifies a SAP packet, and boils it down to what a cache needs.

use std::hash::{BuildHasher, Hash, RandomState};

use mcptt_codec::sap::{self, Authentication, Body, Inflater, Packet, SDP_TYPE};
use mcptt_codec::sdp::{self, Origin, Sdp, Speech};

use crate::{Nanos, SECOND};

/// A keyed hash that stands for a string. Nobody without the reader's key can make two collide.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fingerprint(u64);

/// A session under one authority. The same `o=` line under another key, or from another host, is another session
/// (RFC 2974 section 5).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SessionKey(Fingerprint);

/// What a [`Cache`] and a call need to know of one SAP packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Digest {
    /// Whether the packet deletes the session instead of announcing it.
    pub deletion: bool,
    /// The session that the packet is about.
    pub session: SessionKey,
    /// The message identifier hash. Where that is zero the whole payload stands for it, except in a deletion.
    pub version: Option<Fingerprint>,
    /// An Ed25519 signature was there and was good.
    pub verified: bool,
    /// There was a PGP, CMS or unknown header, which is not checked.
    pub unverified: bool,
    /// The user name of the `o=` line.
    pub user: Fingerprint,
    /// The `o=` line's session ID, which the replies to a call's announcement copy.
    pub call: u64,
    /// The session name, if the session has speech that we can join.
    pub group: Option<Fingerprint>,
    /// Whether the session's floor control has `mc_queueing`.
    pub queueing: bool,
    /// When the session ends, on the host's clock.
    pub ends: Option<Nanos>,
    /// The length of the datagram, in octets.
    pub size: u16,
}

/// Why a SAP datagram gives no [`Digest`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unread {
    /// Its body is encrypted.
    Encrypted,
    /// Its payload type is not SDP.
    OtherPayload,
    /// Its Ed25519 signature is wrong.
    BadSignature,
    /// The SAP packet is malformed.
    Packet(sap::Error),
    /// Its session description is malformed.
    Sdp(sdp::Error),
}

/// Turns SAP datagrams into digests. Only the fingerprints of one reader can be compared with each other.
#[derive(Debug, Default)]
pub struct Reader {
    hasher: RandomState,
    inflater: Inflater,
    scratch: Vec<u8>,
}

impl Reader {
    /// For comparing a group ID with [`Digest::group`].
    pub fn fingerprint(&self, text: &[u8]) -> Fingerprint {
        fingerprint(&self.hasher, text)
    }

    /// Parses, verifies and inflates one datagram. `wall_offset` is what to add to the host's clock to get Unix time.
    pub fn read(&mut self, datagram: &[u8], wall_offset: Nanos) -> Result<Digest, Unread> {
        let packet = Packet::parse(datagram).map_err(Unread::Packet)?;
        let authentication = packet.read_authentication().map_err(Unread::Packet)?;
        if packet.encrypted {
            return Err(Unread::Encrypted);
        }
        let key = match authentication {
            Authentication::Ed25519 { key, .. } if packet.verify(&mut self.scratch) => Some(key),
            Authentication::Ed25519 { .. } => return Err(Unread::BadSignature),
            _ => None,
        };
        let body = if packet.compressed { self.inflater.inflate(packet.body) } else { Ok(packet.body) };
        let Body { payload_type, payload } = body.and_then(Body::parse).map_err(Unread::Packet)?;
        if payload_type.is_some_and(|name| !name.eq_ignore_ascii_case(SDP_TYPE)) {
            return Err(Unread::OtherPayload);
        }
        let sdp = (!packet.deletion).then(|| Sdp::parse(payload)).transpose().map_err(Unread::Sdp)?;
        let (origin, hasher) = (Origin::find(payload).map_err(Unread::Sdp)?, &self.hasher);
        let speech = sdp.and_then(|sdp| Speech::of(&sdp).ok());
        let authority = key.ok_or(packet.origin);
        Ok(Digest {
            deletion: packet.deletion,
            session: SessionKey(fingerprint(hasher, (origin.user, origin.session, origin.address, authority))),
            version: match packet.hash {
                0 => sdp.map(|_| fingerprint(hasher, payload)),
                hash => Some(Fingerprint(hash.into())),
            },
            verified: key.is_some(),
            unverified: key.is_none() && authentication != Authentication::Absent,
            user: fingerprint(hasher, origin.user),
            call: str::from_utf8(origin.session)
                .ok()
                .and_then(|id| id.parse().ok())
                .unwrap_or_else(|| hasher.hash_one(origin.session)),
            group: speech.and(sdp).and_then(|sdp| sdp.session_field(b's')).map(|name| fingerprint(hasher, name)),
            queueing: speech.and_then(|speech| speech.floor).is_some_and(|floor| floor.queueing),
            ends: sdp
                .and_then(|sdp| sdp.end_time())
                .map(|end| end.saturating_mul(SECOND).saturating_sub(wall_offset).min(Nanos::MAX / 2)),
            size: datagram.len() as u16,
        })
    }
}

fn fingerprint(hasher: &RandomState, value: impl Hash) -> Fingerprint {
    Fingerprint(hasher.hash_one(value))
}
