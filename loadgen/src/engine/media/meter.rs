//! One RTP stream as a listener sees it: duplicates, order and jitter (RFC 3550 section 6.4.1).

use mcptt_codec::amr::CLOCK_RATE_HZ;
use mcptt_codec::rtp::Packet;
use mcptt_netio::{Nanos, SECOND};

/// Sequence numbers remembered, which is 5.12 s of voice and so more than the longest loss timeout.
const WINDOW: u16 = 256;
/// A longer jump is a restart (RFC 3550 appendix A.1).
const MAX_DROPOUT: i16 = 3000;
const NANOS_PER_TICK: i64 = (SECOND / CLOCK_RATE_HZ as u64) as i64;
/// After this long the talker may have moved its sequence on by any amount, in calls with others.
const FORGET_AFTER: Nanos = 60 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    /// With how many sequence numbers it leaves out.
    Next(u16),
    Reordered,
    Duplicate,
    /// Too far behind to tell whether it is a duplicate.
    TooOld,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Meter {
    ssrc: u32,
    highest: u16,
    /// A bit for each of the last `WINDOW` sequence numbers, at that number modulo `WINDOW`.
    seen: [u64; WINDOW as usize / 64],
    /// Zero before the first packet.
    pub(crate) last_seen: Nanos,
    /// The RTP timestamp and the arrival of the last packet that was heard.
    previous: Option<(u32, Nanos)>,
    jitter: i64,
    /// The listener was away, so the next gap is no loss.
    pub(crate) has_paused: bool,
    /// Sequence numbers that were left out, and have not come since.
    gaps: u32,
}

impl Meter {
    pub(crate) fn follows(&self, ssrc: u32, arrival: Nanos) -> bool {
        self.last_seen > 0 && self.ssrc == ssrc && arrival.saturating_sub(self.last_seen) < FORGET_AFTER
    }

    pub(crate) fn place(&mut self, packet: &Packet<'_>, arrival: Nanos) -> Order {
        if !self.follows(packet.ssrc, arrival) {
            *self = Self { ssrc: packet.ssrc, highest: packet.sequence.wrapping_sub(1), ..Self::default() };
        }
        self.last_seen = arrival.max(1);
        let ahead = packet.sequence.wrapping_sub(self.highest) as i16;
        if ahead > 0 {
            (0..WINDOW.min(ahead as u16)).for_each(|back| _ = self.mark(packet.sequence.wrapping_sub(back), back == 0));
            self.highest = packet.sequence;
            let skipped =
                if std::mem::take(&mut self.has_paused) || ahead > MAX_DROPOUT { 0 } else { ahead as u16 - 1 };
            self.gaps = self.gaps.saturating_add(skipped.into());
            return Order::Next(skipped);
        }
        match ahead.unsigned_abs() {
            WINDOW.. => Order::TooOld,
            _ if self.mark(packet.sequence, true) => Order::Duplicate,
            _ => Order::Reordered,
        }
    }

    /// Whether a reordered packet can be one that was left out, and not one from before the first.
    pub(crate) fn takes_gap(&mut self) -> bool {
        self.gaps.checked_sub(1).inspect(|&left| self.gaps = left).is_some()
    }

    /// Returns the new estimate, from the second packet on.
    pub(crate) fn update_jitter(&mut self, packet: &Packet<'_>, arrival: Nanos) -> Option<Nanos> {
        let (timestamp, previous_arrival) = self.previous.replace((packet.timestamp, arrival))?;
        let spacing = i64::from(packet.timestamp.wrapping_sub(timestamp) as i32) * NANOS_PER_TICK;
        let difference = arrival.wrapping_sub(previous_arrival) as i64 - spacing;
        self.jitter += (difference.abs() - self.jitter) / 16;
        Some(self.jitter as Nanos)
    }

    /// Returns what the bit was.
    fn mark(&mut self, sequence: u16, seen: bool) -> bool {
        let (word, bit) = (&mut self.seen[usize::from(sequence % WINDOW / 64)], 1 << (sequence % 64));
        let was_seen = *word & bit != 0;
        *word = if seen { *word | bit } else { *word & !bit };
        was_seen
    }
}

#[cfg(test)]
mod tests {
    use super::Order::*;
    use super::*;

    fn packet(sequence: u16, timestamp: u32) -> Packet<'static> {
        Packet { marker: false, payload_type: 97, sequence, timestamp, ssrc: 1, payload: &[] }
    }

    #[test]
    fn order_holds_across_the_wrap() {
        let mut meter = Meter::default();
        let arrivals = [
            (65534, Next(0)),
            (65533, Reordered),
            (0, Next(1)),
            (65535, Reordered),
            (65535, Duplicate),
            (0, Duplicate),
            (65534, Duplicate),
            (257, Next(256)),
            (256, Reordered),
            (2, Reordered),
            (1, TooOld),
        ];
        for (sequence, order) in arrivals {
            assert_eq!(meter.place(&packet(sequence, 0), SECOND), order, "{sequence}");
        }
        assert_eq!(meter.place(&packet(257, 0), 100 * SECOND), Next(0));
    }

    #[test]
    fn jitter_follows_rfc_3550_across_the_timestamp_wrap() {
        let mut meter = Meter::default();
        let mut hear = |frame: u32, late_ms: u64| {
            let timestamp = (frame * 320).wrapping_sub(400);
            meter.update_jitter(&packet(0, timestamp), SECOND + (u64::from(frame) * 20 + late_ms) * 1_000_000)
        };
        assert_eq!(
            [hear(0, 0), hear(1, 0), hear(2, 16), hear(4, 0)],
            [None, Some(0), Some(1_000_000), Some(1_937_500)]
        );
    }
}
