//! What became of the voice packets of one interval.

use mcptt_metrics::{Counter, Recorder};

/// Each packet is counted once for each listener.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tally {
    pub(crate) expected: u64,
    pub(crate) received: u64,
    pub(crate) dropped_on_purpose: u64,
    pub(crate) own_drops: u64,
    pub(crate) lost: u64,
}

impl Tally {
    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            expected: self.expected + other.expected,
            received: self.received + other.received,
            dropped_on_purpose: self.dropped_on_purpose + other.dropped_on_purpose,
            own_drops: self.own_drops + other.own_drops,
            lost: self.lost + other.lost,
        }
    }

    pub(crate) fn add_to(self, recorder: &mut Recorder) {
        recorder.count(Counter::RtpExpected, self.expected);
        recorder.count(Counter::RtpReceived, self.received);
        recorder.count(Counter::RtpDroppedOnPurpose, self.dropped_on_purpose);
        recorder.count(Counter::RtpOwnDrops, self.own_drops);
        recorder.count(Counter::RtpLost, self.lost);
    }

    /// Those that have not arrived so far.
    pub(crate) fn missing(&self) -> u64 {
        self.expected.saturating_sub(self.received + self.dropped_on_purpose)
    }
}
