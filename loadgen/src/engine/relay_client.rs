//! The ng client: sends requests, repeats them under the same cookie, and matches the replies.

use std::io::Write;

use arrayvec::ArrayVec;
use mcptt_codec::ng::{self, Dict, Writer};
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{Datagram, Envelope, Nanos};

use super::context::{Cx, Timer};
use super::network::RelayId;

/// Spread evenly over `relay.timeout`.
const SENDS: u8 = 4;
const SLOTS_AT_START: usize = 256;
const REQUEST_CAPACITY: usize = 640;

/// Who waits for a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Owner {
    Ping(RelayId),
    Join { set: u8, ue: u32 },
    DeleteGroup,
    Offer(u32),
    Answer(u32),
    DeleteCall(u32),
}

#[derive(Clone, Copy)]
pub(super) enum Reply<'a> {
    Ok(Dict<'a>),
    Refused(&'a [u8]),
    TimedOut,
}

/// Reads the reply to a delete. For a session that they do not have, rtpengine and our relay warn, and others refuse.
pub(super) fn count_if_forgotten(cx: &mut Cx<'_>, reply: Reply<'_>) {
    let text = match reply {
        Reply::Ok(body) => body.bytes("warning").unwrap_or_default(),
        Reply::Refused(reason) => reason,
        Reply::TimedOut => return,
    };
    let has = |words: &[u8]| text.windows(words.len()).any(|window| window.eq_ignore_ascii_case(words));
    if has(b"not found") || has(b"unknown call") {
        let text = String::from_utf8_lossy(text);
        cx.reporter.example(Counter::RelaySessionsForgotten, format_args!("{text}"));
    }
}

/// Kept for reuse with its buffer, so that requests allocate only when more are in flight than ever before.
struct Slot {
    owner: Option<Owner>,
    relay: RelayId,
    first_sent: Nanos,
    sends: u8,
    datagram: Vec<u8>,
}

impl Slot {
    fn new() -> Self {
        Self {
            owner: None,
            relay: RelayId::NONE,
            first_sent: 0,
            sends: 0,
            datagram: Vec::with_capacity(REQUEST_CAPACITY),
        }
    }
}

pub(super) struct RelayClient {
    slots: Vec<Slot>,
    free: Vec<u32>,
    requests: u64,
}

impl RelayClient {
    pub(super) fn new(cx: &mut Cx<'_>) -> Self {
        cx.reserve(&[Timer::RelayRequest], SLOTS_AT_START as u32);
        let slots = std::iter::repeat_with(Slot::new).take(SLOTS_AT_START).collect();
        Self { slots, free: (0..SLOTS_AT_START as u32).rev().collect(), requests: 0 }
    }

    pub(super) fn outstanding(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    pub(super) fn request(
        &mut self,
        cx: &mut Cx<'_>,
        relay: RelayId,
        owner: Owner,
        command: &str,
        entries: impl FnOnce(&mut Writer<'_>),
    ) {
        let index = self.free.pop().unwrap_or_else(|| {
            self.slots.push(Slot::new());
            self.slots.len() as u32 - 1
        });
        self.requests += 1;
        let mut cookie: ArrayVec<u8, 64> = ArrayVec::new();
        write!(cookie, "{index}_{}_{}_{}", cx.plan.run_id, cx.net.lane.index, self.requests).expect("four numbers fit");
        let slot = &mut self.slots[index as usize];
        (slot.owner, slot.relay, slot.first_sent, slot.sends) = (Some(owner), relay, cx.now, 0);
        slot.datagram.clear();
        Writer::message(&mut slot.datagram, &cookie, |request| entries(request.key("command").bytes(command)));
        cx.count(Counter::RelayRequests);
        cx.reporter.of_relay(relay, |tally| {
            tally.counts.requests += 1;
            tally.counts.calls += u64::from(matches!(owner, Owner::Offer(_)));
        });
        self.transmit(cx, index);
    }

    pub(super) fn on_datagram<'a>(&mut self, cx: &mut Cx<'_>, datagram: &Datagram<'a>) -> Option<(Owner, Reply<'a>)> {
        if !cx.net.relays.contains(&datagram.source) {
            cx.stray("a datagram on the ng socket that is not from the relay");
            return None;
        }
        let parsed = ng::split(datagram.payload).and_then(|(cookie, payload)| Ok((cookie, Dict::parse(payload)?)));
        let (cookie, body) = parsed.map_err(|error| cx.malformed("ng", error)).ok()?;
        let index: u32 = str::from_utf8(cookie.split(|&byte| byte == b'_').next()?).ok()?.parse().ok()?;
        let slot = self.slots.get(index as usize)?;
        // A second reply to a repeated request finds its slot free, or taken by another cookie.
        ng::split(&slot.datagram).ok().filter(|&(ours, _)| ours == cookie)?;
        if let Some(Owner::Offer(_) | Owner::Answer(_)) = slot.owner {
            cx.record(Hist::RelayControl, slot.first_sent, datagram.arrival);
            cx.record_for_relay(slot.relay, Hist::RelayControl, datagram.arrival.saturating_sub(slot.first_sent));
        }
        let relay = slot.relay;
        let owner = self.finish(cx, index)?;
        if matches!(body.bytes("result"), Some(b"ok" | b"pong")) {
            return Some((owner, Reply::Ok(body)));
        }
        let reason =
            ["error-reason", "message", "result"].into_iter().find_map(|key| body.bytes(key)).unwrap_or(b"no result");
        cx.reporter.example(Counter::RelayRefusals, format_args!("{}", reason.escape_ascii()));
        cx.reporter.of_relay(relay, |tally| tally.counts.refusals += 1);
        Some((owner, Reply::Refused(reason)))
    }

    /// Returns the owner if the request has timed out.
    pub(super) fn on_timer(&mut self, cx: &mut Cx<'_>, index: u32) -> Option<Owner> {
        if self.slots[index as usize].sends < SENDS {
            cx.count(Counter::RelayRepeats);
            self.transmit(cx, index);
            return None;
        }
        cx.count(Counter::RelayTimeouts);
        cx.reporter.of_relay(self.slots[index as usize].relay, |tally| tally.counts.timeouts += 1);
        self.finish(cx, index)
    }

    fn transmit(&mut self, cx: &mut Cx<'_>, index: u32) {
        let slot = &mut self.slots[index as usize];
        slot.sends += 1;
        if let Some(control) = cx.net.control {
            cx.io.send(&Envelope::new(control, cx.net.relays[usize::from(slot.relay.0)]), &slot.datagram);
        }
        cx.set(Timer::RelayRequest, index, cx.now + cx.plan.relay.timeout / u64::from(SENDS));
    }

    fn finish(&mut self, cx: &mut Cx<'_>, index: u32) -> Option<Owner> {
        let owner = self.slots[index as usize].owner.take()?;
        cx.cancel(Timer::RelayRequest, index);
        self.free.push(index);
        Some(owner)
    }
}
