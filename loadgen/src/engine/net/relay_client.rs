//! The ng client: sends requests, repeats them under the same cookie, and matches the replies.

use std::io::Write;

use arrayvec::ArrayVec;
use mcptt_codec::ng::{self, Dict, Writer};
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{Datagram, Envelope, Nanos, TimerKey};

use super::turn::Turn;
use crate::engine::reporter::{Reporter, WireFormat};
use crate::engine::timer::{Timer, TimerKinds};
use crate::model::{CallId, RelayId, UeId};
use crate::plan::Plan;

/// Spread evenly over `relay.timeout`.
const SENDS: u8 = 4;
const SLOTS_AT_START: usize = 256;
const REQUEST_CAPACITY: usize = 640;

/// What was asked of a relay. It comes back with the reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Request {
    Ping(RelayId),
    /// A member of one of the worker's sets of groups joins its group.
    Join {
        set: usize,
        ue: UeId,
    },
    DeleteGroup,
    Offer(CallId),
    Answer(CallId),
    DeleteCall(CallId),
}

impl Request {
    fn command(self) -> &'static str {
        match self {
            Self::Ping(_) => "ping",
            Self::Join { .. } => "join",
            Self::Offer(_) => "offer",
            Self::Answer(_) => "answer",
            Self::DeleteGroup | Self::DeleteCall(_) => "delete",
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Reply<'a> {
    Ok(Dict<'a>),
    /// With the relay's reason.
    Refused(&'a [u8]),
    TimedOut,
}

/// Reads the reply to a delete. For a session that they do not have, rtpengine and our relay warn, and others refuse.
pub(crate) fn count_if_forgotten(reporter: &mut Reporter, reply: Reply<'_>) {
    let text = match reply {
        Reply::Ok(body) => body.bytes("warning").unwrap_or_default(),
        Reply::Refused(reason) => reason,
        Reply::TimedOut => return,
    };
    let has = |words: &[u8]| text.windows(words.len()).any(|window| window.eq_ignore_ascii_case(words));
    if has(b"not found") || has(b"unknown call") {
        let text = String::from_utf8_lossy(text);
        reporter.example(Counter::RelaySessionsForgotten, format_args!("{text}"));
    }
}

/// Kept for reuse with its buffer, so that requests allocate only when more are in flight than ever before.
struct Slot {
    /// `None` while the slot is free.
    request: Option<Request>,
    relay: RelayId,
    first_sent: Nanos,
    sends: u8,
    datagram: Vec<u8>,
}

impl Slot {
    fn new() -> Self {
        let datagram = Vec::with_capacity(REQUEST_CAPACITY);
        Self { request: None, relay: RelayId::NONE, first_sent: 0, sends: 0, datagram }
    }
}

pub(crate) struct RelayClient {
    /// It keeps this run's cookies and call-ids apart from those of other runs.
    pub(crate) run_id: u32,
    pub(crate) timeout: Nanos,
    slots: Vec<Slot>,
    free: Vec<usize>,
    /// For each of `slots`.
    repeat_timer: Timer<usize>,
    requests: u64,
}

impl RelayClient {
    pub(crate) fn new(plan: &Plan, timers: &mut TimerKinds<'_>) -> Self {
        Self {
            run_id: plan.run_id,
            timeout: plan.relay.timeout,
            slots: std::iter::repeat_with(Slot::new).take(SLOTS_AT_START).collect(),
            free: (0..SLOTS_AT_START).rev().collect(),
            repeat_timer: timers.add(SLOTS_AT_START as u32),
            requests: 0,
        }
    }

    /// How many requests wait for a reply.
    pub(crate) fn outstanding(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    /// `entries` adds the keys that follow the command.
    pub(crate) fn send(
        &mut self,
        turn: &mut Turn<'_>,
        relay: RelayId,
        request: Request,
        entries: impl FnOnce(&mut Writer<'_>),
    ) {
        let index = self.free.pop().unwrap_or(self.slots.len());
        if index == self.slots.len() {
            self.slots.push(Slot::new());
        }
        self.requests += 1;
        let mut cookie: ArrayVec<u8, 64> = ArrayVec::new();
        write!(cookie, "{index}_{}_{}_{}", self.run_id, turn.net.lane.index, self.requests).expect("four numbers fit");
        let slot = &mut self.slots[index];
        debug_assert!(slot.request.is_none(), "a free slot has no request");
        slot.request = Some(request);
        slot.relay = relay;
        slot.first_sent = turn.now;
        slot.sends = 0;
        slot.datagram.clear();
        Writer::message(&mut slot.datagram, &cookie, |out| entries(out.key("command").bytes(request.command())));
        turn.count(Counter::RelayRequests);
        if let Some(tally) = turn.reporter.of_relay(relay) {
            tally.counts.requests += 1;
            tally.counts.calls += u64::from(matches!(request, Request::Offer(_)));
        }
        self.transmit(turn, index);
    }

    /// Returns the request that the datagram answers.
    pub(crate) fn on_datagram<'a>(
        &mut self,
        turn: &mut Turn<'_>,
        datagram: &Datagram<'a>,
    ) -> Option<(Request, Reply<'a>)> {
        if !turn.net.relays.contains(&datagram.source) {
            turn.reporter.stray("a datagram on the ng socket that is not from the relay");
            return None;
        }
        let (cookie, payload) = turn.reporter.parsed(WireFormat::NG, ng::split(datagram.payload))?;
        let body = turn.reporter.parsed(WireFormat::NG, Dict::parse(payload))?;
        let index = self.slot_with(cookie)?;
        let Slot { relay, first_sent, .. } = self.slots[index];
        let request = self.finish(turn, index)?;
        if matches!(request, Request::Offer(_) | Request::Answer(_)) {
            let time = datagram.arrival.saturating_sub(first_sent);
            turn.reporter.record_with_relay(relay, Hist::RelayControl, time, turn.now);
        }
        if matches!(body.bytes("result"), Some(b"ok" | b"pong")) {
            if matches!(request, Request::Offer(_) | Request::Answer(_))
                && let Some(warning) = body.bytes("warning")
            {
                turn.reporter.example(Counter::RelayWarnings, format_args!("{}", warning.escape_ascii()));
            }
            return Some((request, Reply::Ok(body)));
        }
        let reason = body.bytes("error-reason").or(body.bytes("message")).or(body.bytes("result"));
        let reason = reason.unwrap_or(b"no result");
        turn.reporter.example(Counter::RelayRefusals, format_args!("{}", reason.escape_ascii()));
        if let Some(tally) = turn.reporter.of_relay(relay) {
            tally.counts.refusals += 1;
        }
        Some((request, Reply::Refused(reason)))
    }

    /// Repeats a request, or returns it if it has timed out.
    pub(crate) fn on_timer(&mut self, turn: &mut Turn<'_>, fired: TimerKey) -> Option<Request> {
        let index = self.repeat_timer.subject_of(fired)?;
        if self.slots[index].sends < SENDS {
            turn.count(Counter::RelayRepeats);
            self.transmit(turn, index);
            return None;
        }
        turn.count(Counter::RelayTimeouts);
        if let Some(tally) = turn.reporter.of_relay(self.slots[index].relay) {
            tally.counts.timeouts += 1;
        }
        self.finish(turn, index)
    }

    /// A cookie begins with its slot's number. A second reply to a repeated request may find another cookie there.
    fn slot_with(&self, cookie: &[u8]) -> Option<usize> {
        let digits = cookie.split(|&byte| byte == b'_').next()?;
        let index: usize = str::from_utf8(digits).ok()?.parse().ok()?;
        let (ours, _) = ng::split(&self.slots.get(index)?.datagram).ok()?;
        (ours == cookie).then_some(index)
    }

    fn transmit(&mut self, turn: &mut Turn<'_>, index: usize) {
        let slot = &mut self.slots[index];
        slot.sends += 1;
        if let Some(control) = turn.net.control {
            turn.io.send(&Envelope::new(control, turn.net.relays[slot.relay.index()]), &slot.datagram);
        }
        turn.set(self.repeat_timer, index, turn.now + self.timeout / u64::from(SENDS));
    }

    /// Frees the slot. `None` if it was free already.
    fn finish(&mut self, turn: &mut Turn<'_>, index: usize) -> Option<Request> {
        let request = self.slots[index].request.take()?;
        turn.cancel(self.repeat_timer, index);
        self.free.push(index);
        Some(request)
    }
}
