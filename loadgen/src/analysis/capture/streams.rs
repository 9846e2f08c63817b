//! The RTP streams of a capture, with their loss and jitter.

use std::collections::HashMap;

use mcptt_codec::rtp::{Format, Packet};
use mcptt_metrics::{Counter, Hist, Recorder, format};
use mcptt_netio::{MILLISECOND, Nanos, SECOND};

use super::announced::Announced;
use super::probation::Flow;
use crate::analysis::rtp::{Meter, Order};

const MAX_STREAMS: usize = 1_000_000;
/// When room is short, a stream that has been idle for this long is forgotten.
const PATIENCE: Nanos = 10 * SECOND;
/// A stream that has been silent for less than this is still in the same call.
const BETWEEN_CALLS: Nanos = 100 * MILLISECOND;
/// How many streams a note names.
const NAMED: usize = 5;

/// Whether a stream's jitter could be measured.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ClockRate {
    NotNeeded,
    Unknown { payload_type: u8 },
    Known,
}

struct Stream {
    meter: Meter,
    /// The call that SDP last gave the destination to, as of the stream's last packet.
    call: Option<u64>,
    /// Other calls use the destination at the same time, so a new one says nothing of this stream.
    shares_destination: bool,
    clock_rate: ClockRate,
}

impl Stream {
    fn follow_call(&mut self, call: u64, now: Nanos) {
        let is_new = self.call.is_some_and(|before| before != call);
        self.call = Some(call);
        if !is_new || self.shares_destination {
            return;
        }
        if now < self.meter.last_seen() + BETWEEN_CALLS {
            self.shares_destination = true;
        } else {
            self.meter.start_call();
        }
    }
}

#[derive(Default)]
pub(super) struct Streams {
    streams: HashMap<Flow, Stream>,
    next_sweep: Nanos,
    /// Packets that sequence numbers have left out, and that have not come since.
    pub(super) missing: u64,
    /// Streams that were forgotten to make room.
    forgotten: u64,
    /// Those among them whose clock rate was never known.
    forgotten_without_rate: u64,
}

impl Streams {
    pub(super) fn has(&self, flow: &Flow) -> bool {
        self.streams.contains_key(flow)
    }

    /// Returns whether there is room for one more stream.
    pub(super) fn make_room(&mut self, now: Nanos) -> bool {
        if self.streams.len() >= MAX_STREAMS && now >= self.next_sweep {
            self.next_sweep = now + SECOND;
            for (_, stream) in self.streams.extract_if(|_, stream| now > stream.meter.last_seen() + PATIENCE) {
                self.forgotten += 1;
                if matches!(stream.clock_rate, ClockRate::Unknown { .. }) {
                    self.forgotten_without_rate += 1;
                }
            }
        }
        self.streams.len() < MAX_STREAMS
    }

    /// Takes a packet of a flow that is known to be RTP.
    pub(super) fn measure(
        &mut self,
        recorder: &mut Recorder,
        announced: &Announced,
        flow: Flow,
        packet: &Packet<'_>,
        at: Nanos,
    ) {
        let stream = self.streams.entry(flow).or_insert_with(|| Stream {
            meter: Meter::new(flow.ssrc),
            call: None,
            shares_destination: false,
            clock_rate: ClockRate::NotNeeded,
        });
        if let Some(description) = announced.at(flow.destination) {
            stream.follow_call(description.call, at);
        }
        let reading = stream.meter.place(packet, agreed_format(announced, &flow, packet.payload_type), at);
        match reading.order {
            Order::Duplicate => return recorder.count(Counter::RtpDuplicates, 1),
            Order::TooOld => return recorder.count(Counter::RtpLate, 1),
            Order::Next { missing } => self.missing += u64::from(missing),
            Order::Jump => recorder.count(Counter::RtpSequenceJumps, 1),
            Order::Reordered { was_missing } => {
                if was_missing {
                    self.missing -= 1;
                }
                recorder.count(Counter::RtpReordered, 1);
            }
        }
        recorder.count(Counter::RtpExpected, 1);
        recorder.count(Counter::RtpReceived, 1);
        if let Some(jitter) = stream.meter.update_jitter(packet, &reading, at) {
            recorder.record(Hist::MediaJitter, jitter);
        }
        if reading.lacks_clock_rate() {
            recorder.count(Counter::RtpWithoutClockRate, 1);
            if stream.clock_rate == ClockRate::NotNeeded {
                stream.clock_rate = ClockRate::Unknown { payload_type: packet.payload_type };
            }
        } else if reading.is_voice {
            stream.clock_rate = ClockRate::Known;
        }
    }

    pub(super) fn notes(&self) -> Vec<String> {
        let mut notes = Vec::from_iter(self.clock_rate_note());
        if self.forgotten > 0 {
            notes.push(format!(
                "{} idle RTP streams were forgotten to make room, so an outage in one of them is not counted as loss",
                format::count(self.forgotten)
            ));
        }
        notes
    }

    fn clock_rate_note(&self) -> Option<String> {
        let mut without_rate = Vec::new();
        for (flow, stream) in &self.streams {
            if let ClockRate::Unknown { payload_type } = stream.clock_rate {
                without_rate.push((flow, payload_type));
            }
        }
        let count = without_rate.len() + self.forgotten_without_rate as usize;
        if count == 0 {
            return None;
        }
        without_rate.sort_unstable();
        let mut names = Vec::new();
        for (Flow { source, destination, ssrc }, payload_type) in without_rate.into_iter().take(NAMED) {
            names.push(format!("{source} to {destination} (SSRC {ssrc:#010x}, payload type {payload_type})"));
        }
        if count > names.len() {
            names.push(format!("and {} more", format::count((count - names.len()) as u64)));
        }
        Some(format!(
            "media_jitter leaves out {}, whose clock rate is in no SDP and could not be measured: {}",
            format::plural(count, "RTP stream"),
            names.join(", ")
        ))
    }
}

/// The receiver's description numbers the payload types (RFC 3264 section 5.1). The sender's mostly has the same ones.
fn agreed_format(announced: &Announced, flow: &Flow, payload_type: u8) -> Option<Format> {
    let format_at = |address| announced.at(address)?.format(payload_type);
    format_at(flow.destination).or_else(|| format_at(flow.source))
}
