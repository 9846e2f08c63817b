//! How one leg's voice is coded, as its call has agreed.

use mcptt_codec::sdp::{Agreement, Formats};
use mcptt_netio::{MILLISECOND, Nanos};

use super::rules::FRAME;
use crate::model::random;
use crate::profile::Voice;

#[derive(Clone, Copy)]
pub(super) struct Coding {
    pub(super) formats: Formats,
    pub(super) packet_ms: u16,
    /// Of the packets that it sends now.
    pub(super) mode: u8,
    /// The profile's mode, as far as the mode set and the peer's requests allow it.
    wanted_mode: u8,
    /// False while the peer holds the call.
    pub(super) sends: bool,
    /// Keeps the timestamps from jumping when the clock rate changes in a call.
    timestamp_shift: u32,
}

impl Coding {
    /// For a leg that has been in no call yet.
    pub(super) fn usual(voice: &Voice) -> Self {
        Self::new(voice, Formats::only(voice.abilities.preferred()), voice.abilities.packet_ms, false)
    }

    pub(super) fn agreed(voice: &Voice, agreement: &Agreement) -> Self {
        Self::new(voice, agreement.formats, agreement.packet_ms, agreement.sends)
    }

    fn new(voice: &Voice, formats: Formats, packet_ms: u16, sends: bool) -> Self {
        let mode = formats.voice.modes.nearest(voice.mode_of(formats.voice.encoding));
        Self { formats, packet_ms, mode, wanted_mode: mode, sends, timestamp_shift: 0 }
    }

    pub(super) fn packet_time(&self) -> Nanos {
        Nanos::from(self.packet_ms) * MILLISECOND
    }

    pub(super) fn clock_rate(&self) -> u32 {
        self.formats.voice.encoding.clock_rate()
    }

    /// The peer asks for this mode at the most, or no longer for any (RFC 4867 section 4.3.1).
    pub(super) fn take_mode_request(&mut self, voice: &Voice, request: Option<u8>) {
        let own = voice.mode_of(self.formats.voice.encoding);
        self.wanted_mode = self.formats.voice.modes.nearest(own.min(request.unwrap_or(own)));
    }

    /// The mode moves only to its neighbour, and only at every second packet. That suits a peer with
    /// `mode-change-neighbor` or `mode-change-period`, and any other.
    pub(super) fn follow_mode_request(&mut self, sequence: u16) {
        if self.mode != self.wanted_mode && sequence.is_multiple_of(2) {
            self.mode = self.formats.voice.modes.step(self.mode, self.wanted_mode);
        }
    }

    /// The RTP clock goes on from where that of the coding `before` stands `now`.
    pub(super) fn continue_clock(&mut self, before: &Self, now: Nanos, own_ssrc: u32) {
        let jump = self.timestamp_at(now, own_ssrc).wrapping_sub(before.timestamp_at(now, own_ssrc));
        self.timestamp_shift = self.timestamp_shift.wrapping_sub(jump);
    }

    /// The RTP clock runs through the pauses. `own_ssrc` gives it its start.
    pub(super) fn timestamp_at(&self, time: Nanos, own_ssrc: u32) -> u32 {
        let nanos_per_tick = mcptt_netio::SECOND / u64::from(self.clock_rate());
        let ticks = time.saturating_sub(phase(own_ssrc)) / nanos_per_tick;
        (ticks as u32).wrapping_add(own_ssrc).wrapping_add(self.timestamp_shift)
    }
}

/// Each talker keeps its own place in the 20 ms frame, so that talkers who start together do not send together.
pub(super) fn phase(own_ssrc: u32) -> Nanos {
    random::mix(own_ssrc.into()) % FRAME
}
