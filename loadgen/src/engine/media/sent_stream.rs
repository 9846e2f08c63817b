//! The voice that a UE has sent under one SSRC, and what its peer's reports say became of it.

use mcptt_codec::rtcp::Block;
use mcptt_codec::rtp::Packet;
use mcptt_metrics::Counter;

use crate::engine::reporter::Reporter;

/// How far the peer's reports have been counted.
#[derive(Clone, Copy)]
struct Counted {
    /// In the peer's terms.
    highest_sequence: u32,
    lost: i32,
}

#[derive(Default)]
pub(super) struct SentStream {
    pub(super) ssrc: u32,
    first_sequence: u16,
    pub(super) packets: u32,
    pub(super) octets: u32,
    /// At our last two reports, the older first.
    packets_at_reports: [u32; 2],
    /// `None` until the peer has reported on it.
    counted: Option<Counted>,
    packets_counted: u32,
    /// In the peer's last block.
    last_highest_sequence: u32,
}

impl SentStream {
    pub(super) fn add(&mut self, packet: &Packet<'_>) {
        if self.packets == 0 || self.ssrc != packet.ssrc {
            *self = Self { ssrc: packet.ssrc, first_sequence: packet.sequence, ..Self::default() };
        }
        self.packets = self.packets.wrapping_add(1);
        self.octets = self.octets.wrapping_add(packet.payload.len() as u32);
    }

    /// A report is about to be sent. Returns whether it is a sender report (RFC 3550 section 6.4).
    pub(super) fn start_report(&mut self) -> bool {
        let [two_reports_ago, at_last_report] = self.packets_at_reports;
        self.packets_at_reports = [at_last_report, self.packets];
        self.packets != two_reports_ago
    }

    /// Counts what a report adds to the peer's earlier ones. `block` is the one on this stream, if it has any. The
    /// last `on_their_way` packets may not have reached the peer yet.
    pub(super) fn book(&mut self, reporter: &mut Reporter, block: Option<&Block>, on_their_way: u32) {
        let overdue = self.packets.saturating_sub(on_their_way);
        match (block, self.counted) {
            (Some(block), Some(counted)) if block.highest_sequence == self.last_highest_sequence => {
                self.book_outage(reporter, counted, overdue);
            }
            (Some(block), _) => self.book_block(reporter, block, overdue),
            // A receiver leaves out a stream of which it has heard nothing since its last report.
            (None, Some(counted)) => self.book_outage(reporter, counted, overdue),
            (None, None) if overdue > 0 => reporter.count(Counter::RtcpWithoutOurVoice),
            (None, None) => {}
        }
    }

    fn book_block(&mut self, reporter: &mut Reporter, block: &Block, overdue: u32) {
        let before = self.counted.unwrap_or_else(|| {
            let in_first_block = (block.highest_sequence as u16).wrapping_sub(self.first_sequence);
            Counted { highest_sequence: block.highest_sequence.wrapping_sub(u32::from(in_first_block) + 1), lost: 0 }
        });
        let behind = before.highest_sequence.wrapping_sub(block.highest_sequence);
        if (1..self.packets_counted).contains(&behind) {
            // A later report has overtaken it.
            return;
        }
        self.last_highest_sequence = block.highest_sequence;
        let expected = block.highest_sequence.wrapping_sub(before.highest_sequence);
        if expected > self.packets.saturating_sub(self.packets_counted) {
            // A relay has renumbered the packets, or the peer has started again. The next block counts from this one.
            self.counted = Some(Counted { highest_sequence: block.highest_sequence, lost: block.cumulative_lost });
            self.packets_counted = overdue;
            return;
        }
        let lost = block.cumulative_lost.saturating_sub(before.lost).max(0).unsigned_abs().min(expected);
        self.count(reporter, before, expected, lost);
    }

    /// A receiver cannot know of packets after the last one that it got, but we do.
    fn book_outage(&mut self, reporter: &mut Reporter, before: Counted, overdue: u32) {
        let unheard = overdue.saturating_sub(self.packets_counted);
        self.count(reporter, before, unheard, unheard);
    }

    fn count(&mut self, reporter: &mut Reporter, before: Counted, expected: u32, lost: u32) {
        let highest_sequence = before.highest_sequence.wrapping_add(expected);
        self.counted = Some(Counted { highest_sequence, lost: before.lost.saturating_add_unsigned(lost) });
        self.packets_counted += expected;
        reporter.add(Counter::RtcpPeerExpected, expected.into());
        reporter.add(Counter::RtcpPeerLost, lost.into());
    }
}
