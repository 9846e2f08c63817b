//! A talker of our own whose packets come without their stamps, as from a transcoder.
//!
//! Each packet is told by its place in the stream. The first is tied to a packet that was sent, and the RTP timestamps
//! and sequence numbers lead from there to the rest.

use mcptt_netio::{MILLISECOND, Nanos, SECOND};

use super::coding::Coding;
use super::spurts::Spurts;
use super::stamp_meter::{Serials, place_among};
use crate::analysis::rtp::{Jitter, Order};

/// How far a transcoder's frames may be off ours. It is half the shortest packet time.
pub(super) const TOLERANCE: Nanos = 5 * MILLISECOND;
/// Timestamps that put a packet further back than this have a new base. It is above the longest loss timeout.
const OLDEST: Nanos = 6 * SECOND;
/// A longer step of the sequence numbers is a new base, and no loss (RFC 3550 appendix A.1).
const MAX_DROPOUT: i16 = 3000;
/// The most packets that transcoders in a row keep of a talk spurt's end.
const MOST_HELD: u64 = 3;
/// So many packets in a row past the loss timeout are taken for a loss that the transcoder has hidden.
const MOST_LATE: u8 = 5;

/// What the listener's worker knows of the talker.
#[derive(Clone, Copy)]
pub(super) struct Sent {
    pub(super) spurts: Spurts,
    pub(super) coding: Coding,
    pub(super) own_ssrc: u32,
}

impl Sent {
    /// As [`Spurts::packet_from`], also for a packet that was planned just before `time`.
    pub(super) fn packet_from(&self, time: Nanos) -> Option<Nanos> {
        self.spurts.packet_from(time.saturating_sub(TOLERANCE), self.coding.packet_time())
    }

    /// Whether a packet that has been sent holds the speech of this instant.
    pub(super) fn has_speech_at(&self, time: Nanos) -> bool {
        let latest = time + TOLERANCE;
        let earliest = (latest + 1).saturating_sub(self.coding.packet_time());
        self.spurts.packet_from(earliest, self.coding.packet_time()).is_some_and(|planned| planned <= latest)
    }

    /// Whether speech from the end of a spurt has come only with the next one, which has pushed it out.
    pub(super) fn was_held_back(&self, time: Nanos, arrival: Nanos) -> bool {
        let packet_time = self.coding.packet_time();
        let Some(end) = self.spurts.end_of_older(packet_time) else { return false };
        let is_at_end = time + TOLERANCE < end && time + TOLERANCE + MOST_HELD * packet_time > end;
        is_at_end && arrival >= self.spurts.start_of_newer()
    }

    /// When the recent packet with this RTP timestamp was planned, if the talker has sent one.
    fn packet_with(&self, timestamp: u32) -> Option<Nanos> {
        let latest = self.spurts.latest();
        let ticks_ago = self.coding.timestamp_at(latest, self.own_ssrc).wrapping_sub(timestamp);
        let ago = u64::from(ticks_ago) * SECOND / u64::from(self.coding.clock_rate());
        let planned = latest.checked_sub(ago)?;
        (ago < OLDEST && self.spurts.packet_from(planned, self.coding.packet_time()) == Some(planned))
            .then_some(planned)
    }
}

/// A packet as it has come.
#[derive(Clone, Copy)]
pub(super) struct Heard {
    pub(super) sequence: u16,
    pub(super) timestamp: u32,
    pub(super) clock_rate: u32,
    /// Of its speech.
    pub(super) length: Nanos,
    pub(super) arrival: Nanos,
    /// The packets that were planned up to this time have come, or were not for this listener.
    pub(super) accounted_until: Nanos,
    /// A packet that was planned before this is lost.
    pub(super) horizon: Nanos,
}

#[derive(Clone, Debug)]
pub(super) struct PlaceMeter {
    ssrc: u32,
    /// Of the newest packet, with the instant of the talker's speech that it stands for.
    sequence: u16,
    timestamp: u32,
    time: Nanos,
    /// Of the planned times that have come, in steps of twice the tolerance.
    highest: u32,
    seen: Serials,
    last_seen: Nanos,
    jitter: Jitter,
    was_in_spurt: bool,
    late_in_a_row: u8,
    /// False if the stream could not be tied to the very packet that it stands for.
    knows_latency: bool,
}

impl PlaceMeter {
    pub(super) fn new(ssrc: u32) -> Self {
        Self {
            ssrc,
            sequence: 0,
            timestamp: 0,
            time: 0,
            highest: 0,
            seen: Serials::NONE,
            last_seen: 0,
            jitter: Jitter::default(),
            was_in_spurt: false,
            late_in_a_row: 0,
            knows_latency: false,
        }
    }

    pub(super) fn ssrc(&self) -> u32 {
        self.ssrc
    }

    pub(super) fn last_seen(&self) -> Nanos {
        self.last_seen
    }

    pub(super) fn knows_latency(&self) -> bool {
        self.knows_latency
    }

    /// Returns the instant of the talker's speech at which the packet starts, and the jitter if the packet gives any.
    pub(super) fn locate(&mut self, sent: &Sent, heard: &Heard) -> Option<(Nanos, Option<Nanos>)> {
        let followed = self.follow_stream(sent, heard);
        if let Some(time) = followed
            && time < self.time
        {
            // It has been overtaken.
            return Some((time, None));
        }
        let is_late = followed.is_some_and(|time| time < heard.horizon && !sent.was_held_back(time, heard.arrival));
        self.late_in_a_row = if is_late { self.late_in_a_row + 1 } else { 0 };
        let (time, jitter) = match followed {
            Some(_) if self.late_in_a_row > MOST_LATE && sent.spurts.latest() >= heard.horizon => {
                self.knows_latency = false;
                (sent.spurts.latest(), None)
            }
            Some(time) => (time, self.update_jitter(sent, time, heard.arrival)),
            None => (self.tie_to_talker(sent, heard)?, None),
        };
        self.late_in_a_row = self.late_in_a_row.min(MOST_LATE);
        self.sequence = heard.sequence;
        self.timestamp = heard.timestamp;
        self.time = time;
        self.last_seen = heard.arrival;
        self.was_in_spurt = sent.has_speech_at(time);
        Some((time, jitter))
    }

    /// The step into a talk spurt gives none.
    fn update_jitter(&mut self, sent: &Sent, time: Nanos, arrival: Nanos) -> Option<Nanos> {
        let spurt_start = sent.spurts.start_of_newer();
        if self.time + TOLERANCE < spurt_start && arrival >= spurt_start {
            return None;
        }
        let transit = arrival.wrapping_sub(time);
        let transit_before = self.last_seen.wrapping_sub(self.time);
        Some(self.jitter.update(transit.wrapping_sub(transit_before) as i64))
    }

    /// Whether the packet that was planned for this time has come before, or has been overtaken.
    pub(super) fn place(&mut self, planned: Nanos) -> Order {
        place_among(&mut self.seen, &mut self.highest, step_of(planned))
    }

    /// `None` for a stream's first packet, and where its header leads to an impossible time.
    fn follow_stream(&self, sent: &Sent, heard: &Heard) -> Option<Nanos> {
        if self.last_seen == 0 {
            return None;
        }
        let ticks = heard.timestamp.wrapping_sub(self.timestamp) as i32;
        let elapsed = i64::from(ticks) * SECOND as i64 / i64::from(heard.clock_rate);
        let mut time = self.time.checked_add_signed(elapsed)?;
        // For a packet that never reached it, rtpengine leaves a gap in its sequence numbers, but none in its timestamps.
        if let step @ 2..MAX_DROPOUT = heard.sequence.wrapping_sub(self.sequence) as i16
            && elapsed > 0
        {
            let by_timestamps = (elapsed.unsigned_abs() + TOLERANCE) / heard.length.max(TOLERANCE);
            time += u64::from(step.unsigned_abs()).saturating_sub(by_timestamps) * sent.coding.packet_time();
        }
        // Some transcoders stop their clock in a pause. One that fills the pause has left the spurt by now.
        if ticks > 0
            && self.was_in_spurt
            && !sent.has_speech_at(time)
            && let Some(next) = sent.packet_from(time)
        {
            let end = sent.spurts.end_of_older(sent.coding.packet_time()).unwrap_or(time);
            let carried_over = next + time.saturating_sub(end);
            time = if sent.has_speech_at(carried_over) { carried_over } else { next };
        }
        // A packet that starts inside one of ours may come as soon as that one.
        let latest = heard.arrival + sent.coding.packet_time() - TOLERANCE;
        let is_possible = time <= latest && (time + OLDEST > heard.arrival || sent.was_held_back(time, heard.arrival));
        is_possible.then_some(time)
    }

    /// Most transcoders start with the timestamp that they got. Any other's packet is the first one still to come.
    fn tie_to_talker(&mut self, sent: &Sent, heard: &Heard) -> Option<Nanos> {
        let awaited = sent.spurts.packet_from(heard.accounted_until + 1, sent.coding.packet_time());
        let tied = sent.packet_with(heard.timestamp).or(awaited.filter(|&planned| planned >= heard.horizon));
        let time = tied.or(awaited.map(|_| sent.spurts.latest()))?;
        self.knows_latency = tied.is_some();
        if self.last_seen == 0 {
            self.highest = step_of(time).wrapping_sub(1);
        }
        Some(time)
    }
}

fn step_of(planned: Nanos) -> u32 {
    (planned / (2 * TOLERANCE)) as u32
}
