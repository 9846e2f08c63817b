//! Tells loss from the other reasons why sequence numbers jump.
//!
//! RFC 3550 appendix A.1 goes by the size of the jump alone. Here the timestamps and the arrival times have a say too,
//! because an outage may be of any length, and a push-to-talk talker uses its numbers for other listeners in between.

use mcptt_netio::{MILLISECOND, Nanos, SECOND};

use super::Order;
use super::clock::{duration, usual_rate};
use crate::analysis::rtp::seen::Seen;

/// 256 numbers are 5.12 s of voice, and so more than the longest loss timeout.
type Numbers = Seen<4>;

/// RFC 3550 appendix A.1.
const MAX_DROPOUT: u32 = 3000;
const MAX_MISORDER: u32 = 100;
/// A step of up to this many numbers leaves out too little to have been speech to somebody else.
pub(super) const SHORT_GAP: u32 = 5;
/// No packet is held up for longer than this.
const MAX_DELAY: Nanos = 60 * SECOND;
/// A silence of this length has ended a talk spurt.
const PAUSE: Nanos = 200 * MILLISECOND;
/// RFC 3551 section 4.2. Packets that come further apart may be the silence descriptors of speech at this interval.
const DEFAULT_INTERVAL: Nanos = 20 * MILLISECOND;
/// For a stream whose rate is not known.
const HIGHEST_CLOCK_RATE: u32 = 90_000;

/// A packet, as far as it matters here.
pub(super) struct Heard {
    pub(super) sequence: u16,
    pub(super) timestamp: u32,
    pub(super) arrival: Nanos,
    pub(super) is_voice: bool,
    /// It is voice, and has the marker bit.
    pub(super) is_marked: bool,
    /// Of the stream's voice.
    pub(super) clock_rate: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    BeforeFirst,
    Running,
    /// A new call has begun since the newest packet.
    BetweenCalls,
}

#[derive(Clone, Debug)]
pub(super) struct Sequence {
    stage: Stage,
    seen: Numbers,
    /// The sequence number, timestamp and arrival of the newest packet.
    highest: u16,
    timestamp: u32,
    arrival: Nanos,
    /// How many nanoseconds longer the newest packet took than the quickest of its spurt.
    backlog: f32,
    /// How many numbers below `highest` have been counted, as received or as missing. It stops at the window's edge.
    counted: u8,
    /// Voice packets in a row that had the marker bit.
    markers: u8,
    /// The ticks from one voice packet to the next: the usual number, or zero if there is none, and the latest.
    usual_step: u16,
    latest_step: u16,
    /// The number that would confirm a restart (`bad_seq` in RFC 3550 appendix A.1), or else `highest`.
    awaited: u16,
    /// How far above `highest` the numbering was before it went back, or zero. If old copies caused that, the stream
    /// will go on from there.
    fallen_back: u16,
}

impl Sequence {
    pub(super) fn new() -> Self {
        Self {
            stage: Stage::BeforeFirst,
            seen: Numbers::NONE,
            highest: 0,
            timestamp: 0,
            arrival: 0,
            backlog: 0.0,
            counted: 0,
            markers: 0,
            usual_step: 0,
            latest_step: 0,
            awaited: 0,
            fallen_back: 0,
        }
    }

    pub(super) fn newest_arrival(&self) -> Nanos {
        self.arrival
    }

    /// `None` at first, and for a stream such as video, whose packets share timestamps.
    pub(super) fn ticks_per_packet(&self) -> Option<u16> {
        (self.usual_step > 0).then_some(self.usual_step)
    }

    pub(super) fn start_call(&mut self) {
        if self.stage == Stage::Running {
            self.stage = Stage::BetweenCalls;
        }
    }

    /// The marker bit says so (RFC 3551 section 4.1), unless the talker sets it on every packet.
    pub(super) fn starts_spurt(&self, heard: &Heard) -> bool {
        heard.is_marked && self.markers < 2
    }

    pub(super) fn place(&mut self, heard: &Heard) -> Order {
        if self.stage == Stage::BeforeFirst {
            self.restart(heard);
            return Order::Next { missing: 0 };
        }
        if let Some(order) = self.place_behind(heard) {
            return order;
        }
        if let Some(packets) = self.packets_since_leaving(heard) {
            self.restart(heard);
            return if packets == 1 { Order::Jump } else { Order::Next { missing: packets - 1 } };
        }
        match self.packets_since_newest(heard) {
            Some(packets) => {
                self.advance(heard, packets);
                Order::Next { missing: packets - 1 }
            }
            None => {
                let back = self.highest.wrapping_sub(heard.sequence);
                let earlier = if u32::from(self.counted) > MAX_MISORDER { 0 } else { self.fallen_back };
                self.restart(heard);
                self.fallen_back = if back as i16 > 0 { earlier.saturating_add(back) } else { 0 };
                Order::Jump
            }
        }
    }

    /// `None` unless the packet was sent before the newest one, or is a copy of it.
    fn place_behind(&mut self, heard: &Heard) -> Option<Order> {
        let behind = u32::try_from(self.highest.wrapping_sub(heard.sequence) as i16).ok()?;
        let number = u32::from(heard.sequence);
        let silence = self.elapsed(heard);
        if silence > MAX_DELAY {
            return None;
        }
        if behind <= u32::from(self.counted) && !self.seen.contains(number) {
            self.seen.insert(number);
            return Some(Order::Reordered { was_missing: true });
        }

        // An older packet has an older timestamp. One that has not is of a numbering that has started again.
        let ticks_behind = self.timestamp.wrapping_sub(heard.timestamp) as i32;
        let age = duration(ticks_behind, heard.clock_rate.unwrap_or(HIGHEST_CLOCK_RATE));
        if !(0..=MAX_DELAY as i64).contains(&age) {
            return None;
        }
        let is_far_behind = behind > MAX_MISORDER;
        let is_beginning = self.starts_spurt(heard) || self.stage == Stage::BetweenCalls;
        if is_beginning && (is_far_behind || silence > PAUSE) {
            return None;
        }
        if is_far_behind {
            let awaited = std::mem::replace(&mut self.awaited, heard.sequence.wrapping_add(1));
            // Old copies can come in a row too, but between two packets of a stream that goes on.
            let has_stopped = silence > self.interval(heard) * 3 / 2;
            if awaited == heard.sequence && has_stopped {
                return None;
            }
        }

        if behind >= Numbers::LENGTH {
            return Some(Order::TooOld);
        }
        if self.seen.contains(number) {
            return Some(Order::Duplicate);
        }
        self.seen.insert(number);
        Some(Order::Reordered { was_missing: false })
    }

    /// How many numbers the packet is past where the numbering went back, if it takes the stream there again.
    fn packets_since_leaving(&self, heard: &Heard) -> Option<u32> {
        if self.fallen_back == 0 || self.stage != Stage::Running {
            return None;
        }
        let ahead = u32::from(heard.sequence.wrapping_sub(self.highest));
        let packets = ahead.checked_sub(self.fallen_back.into())?;
        (ahead > SHORT_GAP && (1..=SHORT_GAP).contains(&packets)).then_some(packets)
    }

    /// How many packets the talker has sent this listener since the newest, with this one. `None` at a jump.
    fn packets_since_newest(&self, heard: &Heard) -> Option<u32> {
        let ahead = u32::from(heard.sequence.wrapping_sub(self.highest));
        if self.stage == Stage::BetweenCalls {
            return (ahead == 1).then_some(1);
        }
        let starts_spurt = self.starts_spurt(heard);
        if !starts_spurt
            && self.elapsed(heard) > MAX_DELAY
            && let Some(packets) = self.packets_by_timestamp(heard)
            && packets % (1 << 16) == ahead
        {
            // The sequence numbers may have gone all the way round.
            return Some(packets);
        }
        let is_loss = match ahead {
            0 => false,
            1..=SHORT_GAP => true,
            _ if starts_spurt => false,
            _ if ahead <= MAX_DROPOUT => self.had_time_for(ahead, heard),
            _ => self.is_long_outage(ahead, heard),
        };
        is_loss.then_some(ahead)
    }

    /// Whether the talker can have sent so many packets since the newest.
    fn had_time_for(&self, packets: u32, heard: &Heard) -> bool {
        let Some(step) = self.ticks_per_packet() else { return true };
        // The arrival times say little of a packet that may have overtaken the others, or while the rate is unknown.
        let timestamp_agrees = i64::from(self.ticks(heard)) == i64::from(packets) * i64::from(step);
        if timestamp_agrees && (packets < Numbers::LENGTH || heard.clock_rate.is_none()) {
            return true;
        }
        let time = match self.media_time(heard) {
            Some(time) if heard.is_voice => time,
            _ => self.elapsed(heard).saturating_add(self.backlog as Nanos),
        };
        // Telephone events that are sent beside the voice double the rate of packets.
        u64::from(packets - SHORT_GAP) <= 2 * (time / self.interval(heard))
    }

    /// Beyond `MAX_DROPOUT` the sequence numbers, the timestamps and the arrival times must all agree.
    fn is_long_outage(&self, packets: u32, heard: &Heard) -> bool {
        let Some(time) = self.media_time_on_clock(heard) else { return false };
        let room = time / self.interval(heard);
        u64::from(packets) <= room + room / 8
    }

    /// How many packets of unbroken speech the time since the newest holds. It is never zero.
    fn packets_by_timestamp(&self, heard: &Heard) -> Option<u32> {
        self.media_time_on_clock(heard)?;
        let packets = self.ticks(heard).unsigned_abs() / u32::from(self.ticks_per_packet()?);
        (packets > 0).then_some(packets)
    }

    /// The time since the newest packet by the timestamps. `None` if they went back, or ran ahead of the arrivals.
    fn media_time(&self, heard: &Heard) -> Option<Nanos> {
        let ticks = self.ticks(heard);
        let elapsed = self.elapsed(heard);
        let rate = heard.clock_rate.or_else(|| usual_rate(ticks, elapsed))?;
        let time = Nanos::try_from(duration(ticks, rate)).ok()?;
        let longest = (elapsed + tolerance(elapsed)).saturating_add(self.backlog as Nanos);
        (time <= longest).then_some(time)
    }

    /// As `media_time`, and also `None` if the timestamps fell behind the arrivals.
    fn media_time_on_clock(&self, heard: &Heard) -> Option<Nanos> {
        let elapsed = self.elapsed(heard);
        self.media_time(heard).filter(|time| time + tolerance(elapsed) >= elapsed)
    }

    /// The time from one packet of speech to the next. It is never zero.
    fn interval(&self, heard: &Heard) -> Nanos {
        match (self.ticks_per_packet(), heard.clock_rate) {
            (Some(step), Some(rate)) => duration(step.into(), rate).unsigned_abs().clamp(1, DEFAULT_INTERVAL),
            _ => DEFAULT_INTERVAL,
        }
    }

    fn ticks(&self, heard: &Heard) -> i32 {
        heard.timestamp.wrapping_sub(self.timestamp) as i32
    }

    fn elapsed(&self, heard: &Heard) -> Nanos {
        heard.arrival.saturating_sub(self.arrival)
    }

    /// Makes the packet the newest, `packets` numbers on.
    fn advance(&mut self, heard: &Heard, packets: u32) {
        let ticks = self.ticks(heard);
        if heard.is_voice && packets == 1 {
            self.learn_step(ticks);
        }
        // An event that is sent beside the voice has an older timestamp than the voice before it.
        let ticks = if heard.is_voice { ticks } else { ticks.max(0) };
        self.backlog = match heard.clock_rate {
            Some(rate) if ticks >= 0 && !self.starts_spurt(heard) => {
                let growth = self.elapsed(heard) as i64 - duration(ticks, rate);
                (self.backlog + growth as f32).max(0.0)
            }
            _ => 0.0,
        };
        self.timestamp = self.timestamp.wrapping_add_signed(ticks);
        self.counted = self.counted.saturating_add(u8::try_from(packets).unwrap_or(u8::MAX));
        self.make_newest(heard, packets);
    }

    /// Makes the packet the newest, and the first that counts.
    fn restart(&mut self, heard: &Heard) {
        self.backlog = 0.0;
        self.timestamp = heard.timestamp;
        self.counted = 0;
        let step = heard.sequence.wrapping_sub(self.highest);
        self.make_newest(heard, step.into());
    }

    fn make_newest(&mut self, heard: &Heard, step: u32) {
        self.seen.advance(heard.sequence.into(), step);
        self.stage = Stage::Running;
        self.highest = heard.sequence;
        self.arrival = heard.arrival;
        self.markers = if heard.is_marked { self.markers.saturating_add(1) } else { 0 };
        self.awaited = heard.sequence;
        self.fallen_back = self.fallen_back.saturating_sub(step.min(u16::MAX.into()) as u16);
    }

    /// A step is the usual one once it has come twice in a row.
    fn learn_step(&mut self, ticks: i32) {
        let Ok(step) = u16::try_from(ticks) else { return };
        if step == self.latest_step {
            self.usual_step = step;
        }
        self.latest_step = step;
    }
}

/// How far timestamps and arrival times may differ over this long, by changes of delay and by the drift of clocks.
fn tolerance(elapsed: Nanos) -> Nanos {
    SECOND + elapsed / 100
}
