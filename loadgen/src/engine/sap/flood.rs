//! The SAP flood. Its packets are made beforehand, and at the most patched as they go.

use std::iter::Peekable;
use std::ops::Range;

use mcptt_codec::sap::{Body, Packet, SDP_TYPE};
use mcptt_codec::sdp::{Floor, Heading, Speech};
use mcptt_metrics::Counter;
use mcptt_netio::{MICROSECOND, Nanos};

use crate::engine::context::{Cx, Timer};
use crate::engine::network::Channel;
use crate::plan::arrivals::Arrivals;
use crate::plan::random::{self, Stream};
use crate::profile::{Block, FloodKind, SapFlood};

/// Packets in one turn of the worker's loop, which is what one offloaded send holds.
const BATCH: u64 = 64;
/// The flood wakes the worker at most this often, and then sends all that is due.
const QUANTUM: Nanos = 100 * MICROSECOND;
/// Session IDs all have this number's 16 digits, so that they can be patched in place.
const FIRST_SESSION: u64 = 1_000_000_000_000_000;
/// Among forged deletions of the flood's own session, each packet with such a number announces it again.
const ANNOUNCE_EVERY: u64 = 1000;

pub(in crate::engine) struct Flood {
    config: SapFlood,
    sender: u32,
    arrivals: Peekable<Arrivals>,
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

impl Flood {
    /// The first member of `block` sends. A lane without a group to flood leaves its share to the others.
    pub(super) fn new(cx: &mut Cx<'_>, config: SapFlood, block: Option<Block>) -> Option<Self> {
        cx.reserve(&[Timer::Flood], 1);
        let groups =
            cx.plan.sap_calls.filter(|_| config.target.is_none()).map_or(u32::MAX, |calls| calls.cycle.size.groups);
        let (lane, random) = (cx.net.lane.among(groups)?, random::stream(cx.plan.seed, Stream::FloodArrivals, 0));
        let sender = block.map_or(0, |block| block.first_ue);
        let (announcement, origin_line) = announcement(cx, sender, config.size);
        let digits = FIRST_SESSION.to_string();
        let digits_at = announcement.windows(digits.len()).position(|window| window == digits.as_bytes())?;
        let mut flood = Self {
            config,
            sender,
            arrivals: config.schedule.arrivals(cx.plan.ramp_up, lane, random).peekable(),
            malformed: malformed(&announcement),
            announcement,
            session_digits: digits_at..digits_at + digits.len(),
            forgeries: Default::default(),
            has_victim: false,
            sent: 0,
            malformed_sent: 0,
        };
        if config.kind == FloodKind::ForgedDeletions {
            let (unsigned, mut signed) = (std::mem::take(&mut flood.announcement), Vec::new());
            Packet::parse(&unsigned).ok()?.write_signed(&super::signing_key(cx, u64::MAX), &mut signed);
            flood.aim_at(cx, &signed, &origin_line);
            (flood.announcement, flood.has_victim) = (signed, false);
        }
        Some(flood)
    }

    pub(in crate::engine) fn is_flat_out(&self) -> bool {
        self.config.flat_out
    }

    pub(in crate::engine) fn start(&mut self, cx: &mut Cx<'_>) {
        let start = self.config.flat_out.then_some(cx.plan.ramp_up + self.config.schedule.start);
        let first = start.or(self.arrivals.peek().map(|arrival| arrival.time));
        cx.io.timers.update(Timer::Flood.key(0), first.map(|time| cx.origin + time));
    }

    pub(in crate::engine) fn on_timer(&mut self, cx: &mut Cx<'_>) {
        let elapsed = cx.now - cx.origin;
        let next = if self.config.flat_out {
            let is_on = elapsed < cx.plan.ramp_up + self.config.schedule.stop;
            self.send(cx, if is_on { BATCH } else { 0 });
            is_on.then_some(elapsed + 1)
        } else {
            let sent = self.send_due(cx, elapsed);
            // A backlog keeps its planned time, so that it shows as lag.
            self.arrivals.peek().map(|next| if sent == BATCH { next.time } else { next.time.max(elapsed + QUANTUM) })
        };
        cx.io.timers.update(Timer::Flood.key(0), next.map(|time| cx.origin + time));
    }

    /// Sends what the last quantum had gathered, and stops.
    pub(in crate::engine) fn begin_drain(&mut self, cx: &mut Cx<'_>, load_end: Nanos) {
        const MAX_BATCHES: usize = 16;
        (0..MAX_BATCHES).find(|_| self.send_due(cx, load_end) < BATCH);
        cx.cancel(Timer::Flood, 0);
    }

    /// Makes the deletions that someone who has seen this announcement, but lacks its key, could make.
    pub(super) fn aim_at(&mut self, cx: &Cx<'_>, announcement: &[u8], origin_line: &[u8]) {
        let (Ok(heard), FloodKind::ForgedDeletions) = (Packet::parse(announcement), self.config.kind) else { return };
        let replayed = Packet { deletion: true, compressed: false, body: origin_line, ..heard };
        self.forgeries.iter_mut().for_each(Vec::clear);
        let [unsigned, other_key, wrong_signature] = &mut self.forgeries;
        replayed.write_signed(&super::signing_key(cx, u64::MAX - 1), other_key);
        let written = Packet { authentication: &[], ..replayed }.write(unsigned).and(replayed.write(wrong_signature));
        written.expect("the authentication data is that of a packet that was parsed");
        self.has_victim = true;
    }

    fn send_due(&mut self, cx: &mut Cx<'_>, until: Nanos) -> u64 {
        let due = (0..BATCH).map_while(|_| self.arrivals.next_if(|arrival| arrival.time <= until)).count() as u64;
        self.send(cx, due);
        due
    }

    fn send(&mut self, cx: &mut Cx<'_>, count: u64) {
        let sender = self.sender;
        for _ in 0..count {
            let packet = self.next_packet();
            match cx.net.flood {
                Some(envelope) => cx.io.send(&envelope, packet),
                None => {
                    cx.buffer.extend_from_slice(packet);
                    super::send_to_group(cx, sender);
                }
            }
        }
        cx.add(Counter::SapSent, if cx.net.flood.is_some() { count } else { 0 });
    }

    fn next_packet(&mut self) -> &[u8] {
        self.sent += 1;
        if (self.malformed_sent + 1) as f64 <= self.config.malformed * self.sent as f64 + 1e-6 {
            self.malformed_sent += 1;
            return &self.malformed[self.malformed_sent as usize % self.malformed.len()];
        }
        let number = self.sent - self.malformed_sent - 1;
        match self.config.kind {
            FloodKind::NewSessions => {
                self.announcement[2..4].copy_from_slice(&(1 + (number % 0xFFFF) as u16).to_be_bytes());
                let digits = self.session_digits.clone();
                self.announcement[digits]
                    .copy_from_slice(itoa::Buffer::new().format(FIRST_SESSION + number).as_bytes());
                &self.announcement
            }
            FloodKind::ForgedDeletions if self.has_victim || !number.is_multiple_of(ANNOUNCE_EVERY) => {
                &self.forgeries[number as usize % self.forgeries.len()]
            }
            _ => &self.announcement,
        }
    }
}

/// A well-formed announcement of `size` octets, or as few more as one needs, and its `o=` line.
fn announcement(cx: &Cx<'_>, sender: u32, size: usize) -> (Vec<u8>, Vec<u8>) {
    const PADDING: &[u8] = b"a=x-padding:";
    let origin = cx.net.address(Channel::Sap, sender).ip();
    let heading = Heading { user: b"-", session: FIRST_SESSION, version: 1, origin, name: b"-", end_time: None };
    let floor = Some(Floor { address: (origin, 20_002).into(), queueing: true });
    let [mut sdp, mut body, mut packet, mut origin_line] = [const { Vec::new() }; 4];
    Speech { audio: (origin, 20_000).into(), codec: cx.plan.voice.codec(), floor }.write_under(&heading, &mut sdp);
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
    header.write(&mut packet).expect("there is no authentication data");
    if size > packet.len() {
        packet.extend_from_slice(PADDING);
        packet.resize(packet.len().max(size - 2), b'0');
        packet.extend_from_slice(b"\r\n");
    }
    heading.write_origin(&mut origin_line);
    (packet, origin_line)
}

/// Cut short; of another version; marked as compressed though it is not; with an endless payload type; with bad SDP.
fn malformed(announcement: &[u8]) -> [Vec<u8>; 5] {
    let body = announcement.len() - Packet::parse(announcement).map_or(0, |packet| packet.body.len());
    let with = |at: usize, octet: u8| [&announcement[..at], &[octet], &announcement[at + 1..]].concat();
    let (flags, type_end) = (announcement[0], body + SDP_TYPE.len());
    [
        announcement[..6].to_vec(),
        with(0, flags ^ 0x60),
        with(0, flags | 0x01),
        with(type_end, b' '),
        with(type_end + 1, b'?'),
    ]
}
