//! Holds back a flow that begins like RTP until its sequence numbers bear that out (RFC 3550 appendix A.1).
//!
//! A quarter of all DNS and NetBIOS messages begin like RTP, since they begin with an arbitrary identifier.

use std::collections::HashMap;
use std::net::SocketAddr;

use arrayvec::ArrayVec;
use mcptt_codec::rtp::Packet;
use mcptt_netio::{Nanos, SECOND};

/// These three bound the memory that flows on probation take.
const MAX_CANDIDATES: usize = 100_000;
const MAX_HELD: usize = 16;
/// More than a meter needs to tell voice from telephone events and comfort noise.
const HELD_PAYLOAD: usize = 20;
/// When room is short, a flow that has been idle for this long is given up.
const PATIENCE: Nanos = 2 * SECOND;
/// What two packets in sequence are worth (`MIN_SEQUENTIAL` in RFC 3550).
const ENOUGH_EVIDENCE: u8 = 2;
/// A step of up to this many sequence numbers is some evidence, so that a very lossy stream passes too.
const MAX_STEP: u16 = 16;

/// The packets of one SSRC from one address to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Flow {
    pub(super) source: SocketAddr,
    pub(super) destination: SocketAddr,
    pub(super) ssrc: u32,
}

/// A packet, with no more than the start of its payload.
pub(super) struct Held {
    pub(super) at: Nanos,
    /// Of the whole datagram.
    pub(super) length: usize,
    header: Packet<'static>,
    payload: ArrayVec<u8, HELD_PAYLOAD>,
}

impl Held {
    pub(super) fn new(packet: &Packet<'_>, at: Nanos, length: usize) -> Self {
        let Packet { marker, payload_type, sequence, timestamp, ssrc, payload } = *packet;
        let header = Packet { marker, payload_type, sequence, timestamp, ssrc, payload: &[] };
        Self { at, length, header, payload: payload.iter().copied().take(HELD_PAYLOAD).collect() }
    }

    pub(super) fn packet(&self) -> Packet<'_> {
        Packet { payload: &self.payload, ..self.header }
    }
}

#[derive(Default)]
struct Candidate {
    /// Its latest packets, oldest first.
    held: Vec<Held>,
    /// That it is RTP, to be compared with [`ENOUGH_EVIDENCE`].
    evidence: u8,
}

impl Candidate {
    fn weigh(&mut self, packet: &Packet<'_>) {
        let Some(last) = self.held.last().map(|held| held.header) else { return };
        let has_same_type = packet.payload_type == last.payload_type;
        let has_later_timestamp = packet.timestamp.wrapping_sub(last.timestamp) as i32 > 0;
        match packet.sequence.wrapping_sub(last.sequence) {
            // A capture may have each packet more than once.
            0 => {}
            // The flags of two DNS replies may differ by one, so a step alone is not enough.
            1..=MAX_STEP if !has_same_type => {}
            1 if has_later_timestamp => self.evidence += ENOUGH_EVIDENCE,
            1 => self.evidence += 1,
            2..=MAX_STEP if has_later_timestamp => self.evidence += 1,
            _ => self.evidence = 0,
        }
    }
}

#[derive(Default)]
pub(super) struct Probation {
    candidates: HashMap<Flow, Candidate>,
    next_sweep: Nanos,
    /// Datagrams that have not been released: those that are held, and those that were given up.
    pub(super) unconfirmed: u64,
    /// Datagrams that could not be held, as too many flows were on probation.
    pub(super) without_room: u64,
}

impl Probation {
    /// Returns whether the flow has now shown itself to be RTP.
    pub(super) fn hold(&mut self, flow: Flow, packet: Held) -> bool {
        if !self.candidates.contains_key(&flow) && !self.make_room(packet.at) {
            self.without_room += 1;
            return false;
        }
        let candidate = self.candidates.entry(flow).or_default();
        candidate.weigh(&packet.header);
        if candidate.held.len() == MAX_HELD {
            candidate.held.remove(0);
        }
        candidate.held.push(packet);
        self.unconfirmed += 1;
        candidate.evidence >= ENOUGH_EVIDENCE
    }

    /// Ends the flow's probation, and returns its packets in the order in which they came.
    pub(super) fn release(&mut self, flow: &Flow) -> Vec<Held> {
        let held = self.candidates.remove(flow).unwrap_or_default().held;
        self.unconfirmed -= held.len() as u64;
        held
    }

    fn make_room(&mut self, now: Nanos) -> bool {
        if self.candidates.len() == MAX_CANDIDATES && now >= self.next_sweep {
            self.next_sweep = now + SECOND;
            self.candidates.retain(|_, candidate| candidate.held.last().is_some_and(|last| now < last.at + PATIENCE));
        }
        self.candidates.len() < MAX_CANDIDATES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn offer(probation: &mut Probation, ssrc: u32, sequence: u16, at: Nanos) -> bool {
        let address = "192.0.2.1:4000".parse().unwrap();
        let timestamp = 160 * u32::from(sequence);
        let packet = Packet { marker: false, payload_type: 8, sequence, timestamp, ssrc, payload: &[0; 160] };
        probation.hold(Flow { source: address, destination: address, ssrc }, Held::new(&packet, at, 172))
    }

    #[test]
    fn two_packets_in_sequence_pass_and_so_do_three_with_gaps() {
        for sequences in [&[7, 8][..], &[7, 7, 7, 8], &[8, 7, 9, 10], &[1, 3, 5], &[900, 5, 6]] {
            let mut probation = Probation::default();
            let verdicts: Vec<bool> = sequences.iter().map(|&sequence| offer(&mut probation, 1, sequence, 0)).collect();
            assert_eq!(verdicts.iter().position(|&passed| passed), Some(sequences.len() - 1), "{sequences:?}");
        }
    }

    #[test]
    fn memory_is_bounded_and_idle_flows_make_room() {
        let mut probation = Probation::default();
        for _ in 0..100 {
            offer(&mut probation, 0, 0, 0);
        }
        assert_eq!(probation.candidates.values().next().unwrap().held.len(), MAX_HELD);
        for ssrc in 0..MAX_CANDIDATES as u32 + 5 {
            offer(&mut probation, ssrc, 0, 0);
        }
        assert_eq!((probation.candidates.len(), probation.without_room), (MAX_CANDIDATES, 5));
        assert!(!offer(&mut probation, u32::MAX, 0, 3 * SECOND));
        assert!(offer(&mut probation, u32::MAX, 1, 3 * SECOND));
        assert_eq!(probation.candidates.len(), 1);
    }
}
