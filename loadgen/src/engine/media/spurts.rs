//! When a talker's latest packets were planned. With that, a packet that has lost its stamp can still be told.

use mcptt_netio::Nanos;

/// The planned times of a talk spurt's first and last packets so far.
#[derive(Clone, Copy)]
struct Spurt {
    first: Nanos,
    last: Nanos,
}

/// The last two are enough, unless a packet takes longer than a spurt and a pause.
#[derive(Clone, Copy)]
pub(super) struct Spurts {
    older: Spurt,
    newer: Spurt,
}

impl Spurts {
    pub(super) const NONE: Self = {
        let empty = Spurt { first: Nanos::MAX, last: 0 };
        Self { older: empty, newer: empty }
    };

    pub(super) fn add_packet(&mut self, planned: Nanos, starts_spurt: bool) {
        if starts_spurt {
            self.older = self.newer;
            self.newer.first = planned;
        }
        self.newer.last = planned;
    }

    /// Zero before the first packet.
    pub(super) fn latest(&self) -> Nanos {
        self.newer.last
    }

    /// The planned time of the first packet at or after `time`, if that has been sent.
    pub(super) fn packet_from(&self, time: Nanos, packet_time: Nanos) -> Option<Nanos> {
        for spurt in [self.older, self.newer] {
            if spurt.first <= spurt.last && time <= spurt.last {
                let into_spurt = time.saturating_sub(spurt.first).next_multiple_of(packet_time);
                return Some(spurt.first + into_spurt);
            }
        }
        None
    }

    /// When the newer spurt began. Before the first packet, that is never.
    pub(super) fn start_of_newer(&self) -> Nanos {
        self.newer.first
    }

    /// When the speech of the older spurt ended, if there is one.
    pub(super) fn end_of_older(&self, packet_time: Nanos) -> Option<Nanos> {
        (self.older.first <= self.older.last).then_some(self.older.last + packet_time)
    }
}
