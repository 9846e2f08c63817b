//! Reads, inflates and verifies a SAP packet, and boils it down to what a cache needs.

use std::hash::{BuildHasher, Hash, RandomState};

use mcptt_codec::sap::{self, Authentication, Body, Inflater, Packet, SDP_TYPE};
use mcptt_codec::sdp::{self, Abilities, Origin, Sdp};

use crate::{Nanos, SECOND};

/// A keyed hash that stands for a string. Nobody without the reader's key can make two collide.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fingerprint(u64);

/// A session under one authority. The same `o=` line under another key, or from another host, is another session
/// (RFC 2974 section 5).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SessionKey(Fingerprint);

/// What a [`Cache`](super::Cache) and a call need to know of one SAP packet.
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
        let sdp = if packet.deletion { None } else { Some(Sdp::parse(payload).map_err(Unread::Sdp)?) };
        let origin = Origin::find(payload).map_err(Unread::Sdp)?;
        let hasher = &self.hasher;
        let speech = sdp.and_then(|sdp| Abilities::default().take_offer(&sdp).ok());
        let group_name = match sdp {
            Some(sdp) if speech.is_some() => sdp.session_field(b's'),
            _ => None,
        };
        let end_time = sdp.and_then(|sdp| sdp.end_time());
        // A signed session belongs to its key, and any other to the host that announces it.
        let authority = key.ok_or(packet.origin);
        Ok(Digest {
            deletion: packet.deletion,
            session: SessionKey(fingerprint(hasher, (origin.user, origin.session, origin.address, authority))),
            version: match packet.hash {
                0 if packet.deletion => None,
                0 => Some(fingerprint(hasher, payload)),
                hash => Some(Fingerprint(hash.into())),
            },
            verified: key.is_some(),
            unverified: key.is_none() && authentication != Authentication::Absent,
            user: fingerprint(hasher, origin.user),
            call: session_number(hasher, origin.session),
            group: group_name.map(|name| fingerprint(hasher, name)),
            queueing: speech.is_some_and(|speech| speech.has_queueing()),
            ends: end_time.map(|unix_seconds| on_host_clock(unix_seconds, wall_offset)),
            size: datagram.len() as u16,
        })
    }

    /// The description in an announcement that [`Self::read`] has taken.
    #[doc(hidden)]
    pub fn description<'a>(&'a mut self, datagram: &'a [u8]) -> Option<Sdp<'a>> {
        let packet = Packet::parse(datagram).ok()?;
        let body = if packet.compressed { self.inflater.inflate(packet.body).ok()? } else { packet.body };
        Sdp::parse(Body::parse(body).ok()?.payload).ok()
    }
}

/// The session ID, or a hash of it if it is not a number of 64 bits.
fn session_number(hasher: &RandomState, id: &[u8]) -> u64 {
    if let Ok(text) = str::from_utf8(id)
        && let Ok(number) = text.parse()
    {
        return number;
    }
    hasher.hash_one(id)
}

/// The result is capped, so that a span can be added to it.
fn on_host_clock(unix_seconds: u64, wall_offset: Nanos) -> Nanos {
    let time = unix_seconds.saturating_mul(SECOND).saturating_sub(wall_offset);
    time.min(Nanos::MAX / 2)
}

fn fingerprint(hasher: &RandomState, value: impl Hash) -> Fingerprint {
    Fingerprint(hasher.hash_one(value))
}
