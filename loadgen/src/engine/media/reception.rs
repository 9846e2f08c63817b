//! What a UE reports of the stream that it hears, counted as any receiver does (RFC 3550 appendices A.1, A.3 and A.8).

use mcptt_codec::rtcp::Block;
use mcptt_codec::rtp::Packet;
use mcptt_netio::{Nanos, SECOND};

use crate::analysis::rtp::Jitter;

/// A step of the sequence numbers beyond these is a restart.
const MAX_DROPOUT: u16 = 3000;
const MAX_MISORDER: u16 = 100;

pub(super) struct ReceptionStats {
    ssrc: u32,
    first_sequence: u32,
    /// With the count of its wraps.
    highest_sequence: u32,
    received: u32,
    /// At the last report.
    expected_before: u32,
    received_before: u32,
    /// The arrival and the timestamp of the last packet with speech.
    previous: Option<(Nanos, u32)>,
    jitter: Jitter,
    jitter_ticks: u32,
}

impl ReceptionStats {
    /// For this packet and those after it.
    pub(super) fn new(first: &Packet<'_>) -> Self {
        Self {
            ssrc: first.ssrc,
            first_sequence: first.sequence.into(),
            highest_sequence: first.sequence.into(),
            received: 0,
            expected_before: 0,
            received_before: 0,
            previous: None,
            jitter: Jitter::default(),
            jitter_ticks: 0,
        }
    }

    /// `clock_rate` is absent for a telephone event, whose timestamp is not its sampling instant.
    pub(super) fn add(&mut self, packet: &Packet<'_>, arrival: Nanos, clock_rate: Option<u32>) {
        let ahead = packet.sequence.wrapping_sub(self.highest_sequence as u16);
        let is_behind = ahead > u16::MAX - MAX_MISORDER;
        if packet.ssrc != self.ssrc || ahead >= MAX_DROPOUT && !is_behind {
            *self = Self::new(packet);
        } else if !is_behind {
            self.highest_sequence = self.highest_sequence.wrapping_add(ahead.into());
        }
        self.received = self.received.wrapping_add(1);

        let Some(clock_rate) = clock_rate else { return };
        let Some((arrival_before, timestamp_before)) = self.previous.replace((arrival, packet.timestamp)) else {
            return;
        };
        let nanos_per_tick = SECOND / u64::from(clock_rate);
        let ticks = packet.timestamp.wrapping_sub(timestamp_before) as i32;
        let difference = arrival.wrapping_sub(arrival_before) as i64 - i64::from(ticks) * nanos_per_tick as i64;
        self.jitter_ticks = (self.jitter.update(difference) / nanos_per_tick) as u32;
    }

    /// The block for a report that is sent now, without its times. `None` if nothing has come since the last report.
    pub(super) fn take_block(&mut self) -> Option<Block> {
        let expected = self.highest_sequence.wrapping_sub(self.first_sequence).wrapping_add(1);
        let newly_expected = expected.wrapping_sub(std::mem::replace(&mut self.expected_before, expected));
        let newly_received = self.received.wrapping_sub(std::mem::replace(&mut self.received_before, self.received));
        if newly_received == 0 {
            return None;
        }
        let newly_lost = u64::from(newly_expected.saturating_sub(newly_received));
        Some(Block {
            ssrc: self.ssrc,
            fraction_lost: (newly_lost * 256 / u64::from(newly_expected.max(1))) as u8,
            cumulative_lost: expected.wrapping_sub(self.received) as i32,
            highest_sequence: self.highest_sequence,
            jitter: self.jitter_ticks,
            ..Block::default()
        })
    }
}
