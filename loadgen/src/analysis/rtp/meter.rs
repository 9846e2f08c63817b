//! Somebody else's RTP stream, live or in a capture: loss, order and jitter, from its headers and arrival times alone.

mod clock;
mod sequence;
#[cfg(test)]
mod tests;

use clock::{Clock, duration};
use mcptt_codec::rtp::{Format, Packet};
use mcptt_netio::{MILLISECOND, Nanos, SECOND};
use sequence::{Heard, Sequence};

use super::jitter::Jitter;

/// Of a telephone event (RFC 4733 section 2.3). No frame of speech is as short.
const EVENT_LENGTH: usize = 4;
/// Room for comfort noise with its coefficients (RFC 3389 section 3), or for an event with an SRTP tag.
const LONGEST_SIDE_PAYLOAD: usize = 16;

/// Where a packet stands among those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    /// The newest so far. It shows that `missing` packets before it have not come.
    Next {
        missing: u32,
    },
    /// The numbering goes on from somewhere else, and nothing is missing.
    Jump,
    /// Overtaken by a later one. It was not missing if it is from before the first packet, or before a jump.
    Reordered {
        was_missing: bool,
    },
    Duplicate,
    /// Too far behind to tell whether it is a duplicate.
    TooOld,
}

/// What a meter has made of a packet.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reading {
    pub(crate) order: Order,
    /// It is neither a telephone event nor comfort noise.
    pub(crate) is_voice: bool,
    clock_rate: Option<u32>,
}

impl Reading {
    /// The packet would count for jitter, if the rate of its timestamps were known.
    pub(crate) fn lacks_clock_rate(&self) -> bool {
        self.is_voice && self.clock_rate.is_none()
    }
}

/// The voice packet that the next one's spacing is measured from.
#[derive(Clone, Copy, Debug)]
struct Previous {
    arrival: Nanos,
    timestamp: u32,
    sequence: u16,
    /// False before the first packet, and where the timestamps may have a new base.
    is_usable: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Meter {
    ssrc: u32,
    sequence: Sequence,
    clock: Clock,
    previous: Previous,
    jitter: Jitter,
}

impl Meter {
    pub(crate) fn new(ssrc: u32) -> Self {
        Self {
            ssrc,
            sequence: Sequence::new(),
            clock: Clock::default(),
            previous: Previous { arrival: 0, timestamp: 0, sequence: 0, is_usable: false },
            jitter: Jitter::default(),
        }
    }

    pub(crate) fn ssrc(&self) -> u32 {
        self.ssrc
    }

    /// When the newest packet came.
    pub(crate) fn last_seen(&self) -> Nanos {
        self.sequence.newest_arrival()
    }

    /// The next packet is of a new call. What the talker has sent since the last one was not for this listener.
    pub(crate) fn start_call(&mut self) {
        self.sequence.start_call();
        self.clock = Clock::default();
        self.previous.is_usable = false;
    }

    /// `agreed` is what SDP says of the packet's payload type, if it says anything.
    pub(crate) fn place(&mut self, packet: &Packet<'_>, agreed: Option<Format>, arrival: Nanos) -> Reading {
        let format = agreed.or(Format::of_static_type(packet.payload_type));
        let is_voice = match format {
            Some(format) => matches!(format, Format::Media { .. }),
            None => self.looks_like_voice(packet),
        };
        if is_voice {
            self.select_clock(packet.payload_type, format);
        }
        let heard = Heard {
            sequence: packet.sequence,
            timestamp: packet.timestamp,
            arrival,
            is_voice,
            is_marked: packet.marker && is_voice,
            clock_rate: self.clock.rate(),
        };
        let starts_spurt = self.sequence.starts_spurt(&heard);
        let order = self.sequence.place(&heard);
        let is_newest = matches!(order, Order::Next { .. } | Order::Jump);
        if order == Order::Jump || is_newest && starts_spurt {
            self.previous.is_usable = false;
            self.clock.restart_window();
        }
        if is_newest && is_voice {
            self.clock.observe(packet.timestamp, arrival);
        }
        Reading { order, is_voice, clock_rate: self.clock.rate() }
    }

    /// For a packet that has been placed and is no duplicate. Returns the new estimate, if the packet gives one.
    pub(crate) fn update_jitter(&mut self, packet: &Packet<'_>, reading: &Reading, arrival: Nanos) -> Option<Nanos> {
        if !reading.is_voice {
            return None;
        }
        let clock_rate = reading.clock_rate?;
        let current = Previous { arrival, timestamp: packet.timestamp, sequence: packet.sequence, is_usable: true };
        let previous = std::mem::replace(&mut self.previous, current);
        if !previous.is_usable {
            return None;
        }
        let difference = self.transit_change(&previous, &current, clock_rate)?;
        Some(self.jitter.update(difference))
    }

    /// Without SDP, events and comfort noise are known by their size, and by a payload type that is not the voice's.
    fn looks_like_voice(&self, packet: &Packet<'_>) -> bool {
        let has_other_type = self.clock.payload_type().is_some_and(|voice| voice != packet.payload_type);
        let longest_other = if has_other_type { LONGEST_SIDE_PAYLOAD } else { EVENT_LENGTH };
        packet.payload.len() > longest_other
    }

    fn select_clock(&mut self, payload_type: u8, format: Option<Format>) {
        let rate_before = self.clock.rate();
        if self.clock.payload_type() != Some(payload_type) {
            self.clock = Clock::of_payload_type(payload_type);
        }
        if let Some(Format::Media { clock_rate }) = format {
            self.clock.set_rate(clock_rate);
        }
        if self.clock.rate() != rate_before {
            self.previous.is_usable = false;
        }
    }

    /// D of RFC 3550 section 6.4.1. `None` where the timestamps have been given a new base without a marker bit.
    fn transit_change(&self, previous: &Previous, current: &Previous, clock_rate: u32) -> Option<i64> {
        const MARGIN: i64 = 5 * MILLISECOND as i64;
        const PAUSE: i64 = 200 * MILLISECOND as i64;
        let elapsed = current.arrival.wrapping_sub(previous.arrival) as i64;
        let ticks = current.timestamp.wrapping_sub(previous.timestamp) as i32;
        let packets = i32::from(current.sequence.wrapping_sub(previous.sequence) as i16);
        let difference = elapsed.saturating_sub(duration(ticks, clock_rate));

        let usual_ticks = self.sequence.ticks_per_packet().map(|step| packets * i32::from(step));
        if usual_ticks == Some(ticks) {
            // Some talkers stop their timestamps between spurts, and the packet with the marker may be the lost one.
            let follows_pause = (2..=sequence::SHORT_GAP as i32).contains(&packets) && difference > PAUSE;
            return (!follows_pause).then_some(difference);
        }
        // In silence the timestamps run ahead of the sequence numbers too, but then the arrival times bear them out.
        if let Some(usual_ticks) = usual_ticks {
            let by_sequence = elapsed.saturating_sub(duration(usual_ticks, clock_rate));
            if difference.saturating_abs() - MARGIN > by_sequence.saturating_abs() {
                return None;
            }
        }
        (difference.unsigned_abs() <= SECOND).then_some(difference)
    }
}
