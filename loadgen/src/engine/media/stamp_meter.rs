//! A talker of our own as a listener hears it: duplicates, order and jitter.
//!
//! All three are told from the stamps, since a relay may rewrite sequence numbers and timestamps.

use mcptt_netio::Nanos;

use super::rules::FRAME;
use super::stamp::Stamp;
use crate::analysis::rtp::{Jitter, Order, Seen};

/// 512 serials are 5.12 s of a call in which both sides talk, and so more than the longest loss timeout.
type Serials = Seen<8>;

#[derive(Clone, Debug)]
pub(super) struct StampMeter {
    ssrc: u32,
    conversation: u32,
    highest: u32,
    seen: Serials,
    last_seen: Nanos,
    /// The next two are of the last packet that was heard, if there was one.
    has_heard: bool,
    latency: i64,
    /// How far into a 20 ms frame of the clock it was sent.
    phase: i32,
    jitter: Jitter,
}

impl StampMeter {
    /// For the packet with this stamp and those after it.
    pub(super) fn new(ssrc: u32, first: &Stamp) -> Self {
        Self {
            ssrc,
            conversation: first.conversation,
            highest: first.serial.wrapping_sub(1),
            seen: Serials::NONE,
            last_seen: 0,
            has_heard: false,
            latency: 0,
            phase: 0,
            jitter: Jitter::default(),
        }
    }

    pub(super) fn follows(&self, ssrc: u32, stamp: &Stamp) -> bool {
        self.ssrc == ssrc && self.conversation == stamp.conversation
    }

    pub(super) fn last_seen(&self) -> Nanos {
        self.last_seen
    }

    /// It reports no gaps, as the ledger knows from the talker what to expect.
    pub(super) fn place(&mut self, stamp: &Stamp, arrival: Nanos) -> Order {
        self.last_seen = arrival;
        let ahead = stamp.serial.wrapping_sub(self.highest) as i32;
        if ahead > 0 {
            self.seen.advance(stamp.serial, ahead.unsigned_abs());
            self.highest = stamp.serial;
            return Order::Next { missing: 0 };
        }
        if ahead.unsigned_abs() >= Serials::LENGTH {
            return Order::TooOld;
        }
        if self.seen.contains(stamp.serial) {
            return Order::Duplicate;
        }
        self.seen.insert(stamp.serial);
        Order::Reordered { was_missing: true }
    }

    /// Returns the new estimate, from the second packet on.
    ///
    /// Frames are planned a whole number of 20 ms apart. So the time between two stamps, rounded to that, is the time
    /// between the two RTP timestamps as they were sent.
    pub(super) fn update_jitter(&mut self, stamp: &Stamp, arrival: Nanos) -> Option<Nanos> {
        const WHOLE: i32 = FRAME as i32;
        let latency = arrival.wrapping_sub(stamp.sent) as i64;
        let phase = (stamp.sent % FRAME) as i32;
        let latency_change = latency - std::mem::replace(&mut self.latency, latency);
        let mut rounding = phase - std::mem::replace(&mut self.phase, phase);
        if !std::mem::replace(&mut self.has_heard, true) {
            return None;
        }
        if rounding.abs() > WHOLE / 2 {
            rounding -= WHOLE * rounding.signum();
        }
        Some(self.jitter.update(latency_change + i64::from(rounding)))
    }
}

#[cfg(test)]
mod tests {
    use mcptt_netio::{MILLISECOND, SECOND};

    use super::Order::*;
    use super::*;

    #[test]
    fn order_holds_across_the_wrap_of_the_serials() {
        let stamp = |serial: u32| Stamp { sent: SECOND, conversation: 1, serial };
        let mut meter = StampMeter::new(1, &stamp(u32::MAX - 1));
        let next = Next { missing: 0 };
        let reordered = Reordered { was_missing: true };
        for (serial, order) in [
            (u32::MAX - 1, next),
            (u32::MAX - 2, reordered),
            (0, next),
            (u32::MAX, reordered),
            (u32::MAX, Duplicate),
            (0, Duplicate),
            (513, next),
            (512, reordered),
            (2, reordered),
            (1, TooOld),
        ] {
            assert_eq!(meter.place(&stamp(serial), SECOND), order, "{serial}");
        }
    }

    #[test]
    fn jitter_is_that_of_rfc_3550_whether_a_packet_left_late_or_travelled_long() {
        let mut meter = StampMeter::new(1, &Stamp { sent: 0, conversation: 1, serial: 0 });
        let mut hear = |frame: u64, left_late_ms: u64, travelled_ms: u64| {
            let sent = SECOND + (18 + frame * 20 + left_late_ms) * MILLISECOND;
            meter.update_jitter(&Stamp { sent, conversation: 1, serial: 0 }, sent + travelled_ms * MILLISECOND)
        };
        assert_eq!(
            [hear(0, 0, 0), hear(1, 0, 0), hear(2, 4, 12), hear(4, 0, 0)],
            [None, Some(0), Some(1_000_000), Some(1_937_500)]
        );
    }
}
