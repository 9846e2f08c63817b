//! The packets of a SAP flood. They are made beforehand, and at the most patched as they go.

use std::net::IpAddr;
use std::ops::Range;

use mcptt_codec::sap::{Body, Packet, SDP_TYPE};
use mcptt_codec::sdp::{Codec, Floor, Heading, Speech};

use super::wire::signing_key;
use crate::profile::{FloodKind, SapFlood};

/// Session IDs all have this number's 16 digits, so that they can be patched in place.
const FIRST_SESSION: u64 = 1_000_000_000_000_000;
/// Among forged deletions of the flood's own session, each packet with such a number announces it again.
const ANNOUNCE_EVERY: u64 = 1000;
/// Where the header has the message identifier hash (RFC 2974 section 6).
const HASH: Range<usize> = 2..4;
/// Owners of signing keys, with numbers that no UE has.
const FLOODER: u64 = u64::MAX;
const FORGER: u64 = u64::MAX - 1;

pub(super) struct FloodPackets {
    kind: FloodKind,
    malformed_share: f64,
    seed: u64,
    announcement: Vec<u8>,
    /// Where in it the session ID is.
    session_digits: Range<usize>,
    /// Unsigned, signed with another key, and under the right key with the wrong signature.
    forgeries: [Vec<u8>; 3],
    /// The forgeries are of a call's session.
    has_victim: bool,
    /// One for each way of being malformed.
    malformed: [Vec<u8>; 5],
    sent: u64,
    malformed_sent: u64,
}

impl FloodPackets {
    pub(super) fn new(config: &SapFlood, seed: u64, origin: IpAddr, codec: Codec) -> Self {
        let heading = Heading { user: b"-", session: FIRST_SESSION, version: 1, origin, name: b"-", end_time: None };
        let announcement = announcement(&heading, codec, config.size);
        let digits = FIRST_SESSION.to_string();
        let digits_at = announcement.windows(digits.len()).position(|window| window == digits.as_bytes());
        let digits_at = digits_at.expect("the o= line has the session ID");
        let mut packets = Self {
            kind: config.kind,
            malformed_share: config.malformed,
            seed,
            malformed: malformed(&announcement),
            announcement,
            session_digits: digits_at..digits_at + digits.len(),
            forgeries: Default::default(),
            has_victim: false,
            sent: 0,
            malformed_sent: 0,
        };
        if config.kind == FloodKind::ForgedDeletions {
            packets.forge_against_itself(&heading);
        }
        packets
    }

    /// Until a call has a session, the flood announces a signed one of its own.
    fn forge_against_itself(&mut self, heading: &Heading<'_>) {
        let mut signed = Vec::new();
        let unsigned = Packet::parse(&self.announcement).expect("we have written it");
        unsigned.write_signed(&signing_key(self.seed, FLOODER), &mut signed);
        let mut origin_line = Vec::new();
        heading.write_origin(&mut origin_line);
        self.aim_at(&signed, &origin_line);
        self.announcement = signed;
        self.has_victim = false;
    }

    /// Makes the deletions that someone who has seen this announcement, but lacks its key, could make.
    pub(super) fn aim_at(&mut self, announcement: &[u8], origin_line: &[u8]) {
        if self.kind != FloodKind::ForgedDeletions {
            return;
        }
        let Ok(heard) = Packet::parse(announcement) else { return };
        let replayed = Packet { deletion: true, compressed: false, body: origin_line, ..heard };
        for forgery in &mut self.forgeries {
            forgery.clear();
        }
        let [unsigned, other_key, wrong_signature] = &mut self.forgeries;
        Packet { authentication: &[], ..replayed }.write(unsigned).expect("there is no authentication data");
        replayed.write_signed(&signing_key(self.seed, FORGER), other_key);
        replayed.write(wrong_signature).expect("the authentication data is that of a packet that was parsed");
        self.has_victim = true;
    }

    pub(super) fn next_packet(&mut self) -> &[u8] {
        const ROUNDING: f64 = 1e-6;
        self.sent += 1;
        if (self.malformed_sent + 1) as f64 <= self.malformed_share * self.sent as f64 + ROUNDING {
            self.malformed_sent += 1;
            return &self.malformed[self.malformed_sent as usize % self.malformed.len()];
        }
        let number = self.sent - self.malformed_sent - 1;
        match self.kind {
            FloodKind::NewSessions => {
                let hash = 1 + (number % 0xFFFF) as u16;
                self.announcement[HASH].copy_from_slice(&hash.to_be_bytes());
                let digits = &mut self.announcement[self.session_digits.clone()];
                digits.copy_from_slice(itoa::Buffer::new().format(FIRST_SESSION + number).as_bytes());
                &self.announcement
            }
            FloodKind::ForgedDeletions if self.has_victim || !number.is_multiple_of(ANNOUNCE_EVERY) => {
                &self.forgeries[number as usize % self.forgeries.len()]
            }
            FloodKind::ForgedDeletions | FloodKind::Repeat => &self.announcement,
        }
    }
}

/// A well-formed announcement of `size` octets, or as few more as one needs.
fn announcement(heading: &Heading<'_>, codec: Codec, size: usize) -> Vec<u8> {
    const PADDING: &[u8] = b"a=x-padding:";
    const LINE_END: &[u8] = b"\r\n";
    let origin = heading.origin;
    let floor = Some(Floor { address: (origin, 20_002).into(), queueing: true });
    let mut sdp = Vec::new();
    Speech { audio: (origin, 20_000).into(), codec, floor }.write_under(heading, &mut sdp);
    let mut body = Vec::new();
    Body { payload_type: Some(SDP_TYPE), payload: &sdp }.write(&mut body);
    let header = Packet {
        deletion: false,
        encrypted: false,
        compressed: false,
        hash: 1,
        origin,
        authentication: &[],
        body: &body,
    };
    let mut packet = Vec::new();
    header.write(&mut packet).expect("there is no authentication data");
    if size > packet.len() {
        packet.extend_from_slice(PADDING);
        packet.resize(packet.len().max(size - LINE_END.len()), b'0');
        packet.extend_from_slice(LINE_END);
    }
    packet
}

fn malformed(announcement: &[u8]) -> [Vec<u8>; 5] {
    let with_octet = |at: usize, octet: u8| {
        let mut packet = announcement.to_vec();
        packet[at] = octet;
        packet
    };
    let body = Packet::parse(announcement).expect("we have written it").body;
    let payload_type_end = announcement.len() - body.len() + SDP_TYPE.len();
    let flags = announcement[0];

    let cut_short = announcement[..6].to_vec();
    let other_version = with_octet(0, flags ^ 0x60);
    let not_really_compressed = with_octet(0, flags | 0x01);
    let endless_payload_type = with_octet(payload_type_end, b' ');
    let bad_sdp = with_octet(payload_type_end + 1, b'?');
    [cut_short, other_version, not_really_compressed, endless_payload_type, bad_sdp]
}
