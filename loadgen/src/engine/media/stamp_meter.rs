//! A talker of our own as a listener hears it: duplicates, order and jitter.
//!
//! All three are told from the stamps, since a relay may rewrite sequence numbers and timestamps.

use mcptt_codec::voice::FRAME_MS;
use mcptt_netio::Nanos;

use super::rules::FRAME;
use super::stamp::Stamp;
use crate::analysis::rtp::{Jitter, Order, Seen};

/// 512 serials are 5.12 s of a call in which both sides talk, and so more than the longest loss timeout.
pub(super) type Serials = Seen<8>;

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

    pub(super) fn ssrc(&self) -> u32 {
        self.ssrc
    }

    pub(super) fn last_seen(&self) -> Nanos {
        self.last_seen
    }

    /// It reports no gaps, as the ledger knows from the talker what to expect.
    pub(super) fn place(&mut self, stamp: &Stamp, arrival: Nanos) -> Order {
        self.last_seen = arrival;
        place_among(&mut self.seen, &mut self.highest, stamp.serial)
    }

    /// Returns the new estimate, from the second packet on. `millis` is the speech in the packet.
    ///
    /// Packets are planned a whole number of 20 ms apart, or of 10 ms for some lengths of G.711. So the time between
    /// two stamps, rounded to that, is the time between the two RTP timestamps as they were sent.
    pub(super) fn update_jitter(&mut self, stamp: &Stamp, arrival: Nanos, millis: u16) -> Option<Nanos> {
        let step = if millis.is_multiple_of(FRAME_MS) { FRAME } else { FRAME / 2 };
        let whole = step as i32;
        let latency = arrival.wrapping_sub(stamp.sent) as i64;
        let phase = (stamp.sent % step) as i32;
        let latency_change = latency - std::mem::replace(&mut self.latency, latency);
        let mut rounding = phase - std::mem::replace(&mut self.phase, phase);
        if !std::mem::replace(&mut self.has_heard, true) {
            return None;
        }
        if rounding.abs() > whole / 2 {
            rounding -= whole * rounding.signum();
        }
        Some(self.jitter.update(latency_change + i64::from(rounding)))
    }
}

/// Where a number stands among those that have come, of which `highest` is the newest.
pub(super) fn place_among(seen: &mut Serials, highest: &mut u32, number: u32) -> Order {
    let ahead = number.wrapping_sub(*highest) as i32;
    if ahead > 0 {
        seen.advance(number, ahead.unsigned_abs());
        *highest = number;
        return Order::Next { missing: 0 };
    }
    if ahead.unsigned_abs() >= Serials::LENGTH {
        return Order::TooOld;
    }
    if seen.contains(number) {
        return Order::Duplicate;
    }
    seen.insert(number);
    Order::Reordered { was_missing: true }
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
            meter.update_jitter(&Stamp { sent, conversation: 1, serial: 0 }, sent + travelled_ms * MILLISECOND, 20)
        };
        assert_eq!(
            [hear(0, 0, 0), hear(1, 0, 0), hear(2, 4, 12), hear(4, 0, 0)],
            [None, Some(0), Some(1_000_000), Some(1_937_500)]
        );
    }
}
