//! The signalling of a private call, as a third party follows it.

use std::net::SocketAddr;

use mcptt_calls::private::{Request, Signal};
use mcptt_codec::monp::{Commencement, Message, Reason};
use mcptt_codec::sdp::{Sdp, Speech};
use mcptt_metrics::{Counter, Hist, Recorder};
use mcptt_netio::Nanos;

use super::floor::Talker;
use super::record::{Fault, Timer};
use super::{
    CallKey, MAX_WATCHED, MEMORY_OF_ENDED_CALL, MEMORY_OF_SILENT_CALL, MediaPath, MediaSender, Seen, Side, Watcher,
    hosts,
};
use crate::model::PrivateMessage;

/// Each side of a call has one for voice and one for floor control.
const MAX_MEDIA_PATHS: usize = 4 * MAX_WATCHED;

pub(super) struct Call {
    /// Where the SETUP REQUEST came from.
    caller_address: SocketAddr,
    /// Where it went.
    callee_address: SocketAddr,
    began: Nanos,
    /// The time of its latest packet, media included.
    pub(super) last_seen: Nanos,
    /// That of the first SETUP REQUEST, but `emergency` follows upgrades and their cancellation.
    request: Request,
    pub(super) has_rung: bool,
    /// It has been counted as established or failed.
    has_outcome: bool,
    is_accepted: bool,
    /// The latest REJECT rules out an ACCEPT.
    is_rejected: bool,
    is_over: bool,
    /// A side has asked to make it an emergency call. This stays set when the emergency is cancelled.
    was_upgraded: bool,
    /// For each [`Side`], whether it has sent RELEASE.
    has_released: [bool; 2],
    /// No SDP of the call has left floor control out.
    pub(super) has_floor_control: bool,
    /// For each [`Side`].
    pub(super) talkers: [Talker; 2],
}

impl Call {
    fn new(setup: &Seen<'_>, request: Request) -> Self {
        Self {
            caller_address: setup.source,
            callee_address: setup.destination,
            began: setup.at,
            last_seen: setup.at,
            request,
            has_rung: false,
            has_outcome: false,
            is_accepted: false,
            is_rejected: false,
            is_over: false,
            was_upgraded: false,
            has_released: [false; 2],
            has_floor_control: true,
            talkers: [Talker::with_floor(), Talker::default()],
        }
    }

    /// On one host, the caller is known by its port.
    pub(super) fn sender_of(&self, seen: &Seen<'_>) -> Side {
        let is_one_host = self.caller_address.ip() == self.callee_address.ip();
        let is_from_caller =
            if is_one_host { seen.source == self.caller_address } else { seen.source.ip() == self.caller_address.ip() };
        if is_from_caller { Side::Caller } else { Side::Callee }
    }

    pub(super) fn remembered_until(&self) -> Nanos {
        let memory = if self.is_over { MEMORY_OF_ENDED_CALL } else { MEMORY_OF_SILENT_CALL };
        self.last_seen + memory
    }

    /// The outcome if nothing more comes.
    pub(super) fn outcome_of_silence(&self) -> Counter {
        if self.has_rung { Counter::CallsFailedNoAnswer } else { Counter::CallsFailedUnreachable }
    }

    /// Only a call's first outcome counts.
    pub(super) fn conclude(&mut self, recorder: &mut Recorder, keeps_books: bool, outcome: Counter) {
        if !keeps_books || self.has_outcome {
            return;
        }
        self.has_outcome = true;
        recorder.count(outcome, 1);
        if outcome != Counter::CallsEstablished {
            recorder.count(Counter::CallsFailed, 1);
        }
    }

    fn is_manual(&self) -> bool {
        self.request.commencement == Commencement::Manual
    }

    /// A callee that upgrades the call takes the caller's role from then on.
    fn may_swap_roles(&self, signal: Signal) -> bool {
        self.was_upgraded || (self.is_accepted && is_emergency_setup(signal))
    }

    /// Whether this is the first copy of a SETUP REQUEST that upgrades the call.
    fn is_upgraded_by(&self, signal: Signal) -> bool {
        is_emergency_setup(signal) && self.is_accepted && !self.request.emergency
    }

    /// Why the state does not allow this message from this side, if it does not.
    fn objection(&self, side: Side, signal: Signal) -> Option<&'static str> {
        let is_caller = side == Side::Caller;
        match signal {
            Signal::Ringing if is_caller => Some("the caller sent RINGING"),
            Signal::Ringing if self.request.commencement == Commencement::Automatic => {
                Some("RINGING in an automatic call")
            }
            Signal::Accept | Signal::Reject(_) if is_caller && !self.was_upgraded => {
                Some("the caller answered its own request")
            }
            Signal::Accept if self.is_rejected && !self.was_upgraded => Some("ACCEPT after REJECT"),
            Signal::AcceptAck if !is_caller && !self.was_upgraded => Some("the callee sent ACCEPT ACK"),
            Signal::AcceptAck if !self.is_accepted => Some("ACCEPT ACK before any ACCEPT"),
            Signal::ReleaseAck if !self.has_released[side.other() as usize] => Some("RELEASE ACK without a RELEASE"),
            _ => None,
        }
    }

    /// Moves the state on by a message that it allows.
    fn follow(&mut self, recorder: &mut Recorder, keeps_books: bool, at: Nanos, side: Side, signal: Signal) {
        let waited = at.saturating_sub(self.began);
        match signal {
            Signal::Setup(_) if self.is_upgraded_by(signal) => {
                self.was_upgraded = true;
                self.request.emergency = true;
            }
            Signal::EmergencyCancel => self.request.emergency = false,
            Signal::Ringing if !self.has_rung => {
                self.has_rung = true;
                if keeps_books {
                    recorder.record(Hist::CallRinging, waited);
                }
            }
            Signal::Accept if !self.is_accepted => {
                self.is_accepted = true;
                if keeps_books && !self.is_manual() && !self.has_outcome {
                    recorder.record(Hist::CallSetup, waited);
                }
                self.conclude(recorder, keeps_books, Counter::CallsEstablished);
            }
            Signal::Reject(reason) => {
                // A busy callee may be free by the next repeat, and accept that.
                self.is_rejected = reason != Reason::Busy;
                self.is_over = !self.was_upgraded;
                let outcome = self.outcome_of_reject(reason);
                self.conclude(recorder, keeps_books, outcome);
            }
            Signal::Release => {
                self.has_released[side as usize] = true;
                self.is_over = true;
                self.conclude(recorder, keeps_books, Counter::CallsFailedCancelled);
            }
            _ => {}
        }
    }

    fn outcome_of_reject(&self, reason: Reason) -> Counter {
        match reason {
            Reason::Reject => Counter::CallsFailedRejected,
            Reason::Busy => Counter::CallsFailedBusy,
            Reason::MediaFailure => Counter::CallsFailedMedia,
            Reason::Failed if self.is_manual() => Counter::CallsFailedNoAnswer,
            _ => Counter::CallsFailedOther,
        }
    }
}

fn is_emergency_setup(signal: Signal) -> bool {
    matches!(signal, Signal::Setup(Request { emergency: true, .. }))
}

impl Watcher {
    pub(super) fn on_private(&mut self, recorder: &mut Recorder, seen: &Seen<'_>, message: &Message<'_>) {
        let Some(PrivateMessage { call: names, signal, sdp }) = PrivateMessage::of(message) else { return };
        let key = self.key_of_call(names.caller, names.callee, names.id, signal);
        if !self.calls.contains_key(&key) {
            match signal {
                Signal::Setup(request) if self.calls.len() < MAX_WATCHED => self.begin(recorder, seen, &key, request),
                _ => return self.on_unknown(recorder, seen, &key),
            }
        }
        let Some(call) = self.calls.get_mut(&key) else { return };
        call.last_seen = seen.at;
        let side = call.sender_of(seen);
        if let Some(objection) = call.objection(side, signal) {
            self.fault(recorder, seen, Fault::UnexpectedMessage, key.user(side), objection.to_owned());
            return;
        }

        let begins_upgrade = call.is_upgraded_by(signal);
        call.follow(recorder, self.keeps_books, seen.at, side, signal);
        if begins_upgrade {
            self.restart(recorder, key.series(side, Timer::T1));
            self.restart(recorder, key.series(side.other(), Timer::T4));
        }
        self.follow_timers(recorder, seen, &key, side, signal);
        if matches!(signal, Signal::Setup(_) | Signal::Accept) {
            self.take_sdp(recorder, seen, &key, side, sdp);
        }
    }

    /// The key that a message's call is filed under, or would be if it were known.
    fn key_of_call(&self, caller: &[u8], callee: &[u8], id: u16, signal: Signal) -> CallKey {
        let key = CallKey { caller: caller.into(), callee: callee.into(), id };
        if self.calls.contains_key(&key) {
            return key;
        }
        let swapped = CallKey { caller: callee.into(), callee: caller.into(), id };
        match self.calls.get(&swapped) {
            Some(call) if call.may_swap_roles(signal) => swapped,
            _ => key,
        }
    }

    fn begin(&mut self, recorder: &mut Recorder, seen: &Seen<'_>, key: &CallKey, request: Request) {
        debug_assert!(!self.calls.contains_key(key), "a call begins once");
        if self.keeps_books {
            recorder.count(Counter::CallsPlanned, 1);
        }
        self.calls.insert(key.clone(), Call::new(seen, request));
        self.latest.insert(hosts(seen), key.clone());
    }

    /// A message of no known call is a finding only beside an open call that it differs from in one way.
    fn on_unknown(&mut self, recorder: &mut Recorder, seen: &Seen<'_>, key: &CallKey) {
        let Some(open) = self.latest.get(&hosts(seen)) else { return };
        let Some(call) = self.calls.get(open) else { return };
        if call.is_over {
            return;
        }
        let has_same_users = open.caller == key.caller && open.callee == key.callee;
        let has_same_id = open.id == key.id;
        if has_same_users && !has_same_id {
            let detail = format!("the call identifier is {}, not {}", key.id, open.id);
            let sender = self.sender_of(seen);
            self.fault(recorder, seen, Fault::WrongCallId, &sender, detail);
        } else if has_same_id && !has_same_users {
            let detail =
                format!("the caller and callee are {} and {}", key.caller.escape_ascii(), key.callee.escape_ascii());
            let sender = self.sender_of(seen);
            self.fault(recorder, seen, Fault::WrongUserId, &sender, detail);
        }
    }

    /// Notes the retransmissions that a message from `side` ends, and the one that it is a copy of.
    fn follow_timers(&mut self, recorder: &mut Recorder, seen: &Seen<'_>, key: &CallKey, side: Side, signal: Signal) {
        let peer = side.other();
        match signal {
            Signal::Setup(_) => self.on_send(recorder, seen, key.series(side, Timer::T1)),
            Signal::Accept => {
                self.answer(seen.at, key.series(peer, Timer::T1));
                self.on_send(recorder, seen, key.series(side, Timer::T4));
            }
            Signal::Reject(_) => self.answer(seen.at, key.series(peer, Timer::T1)),
            Signal::AcceptAck => self.answer(seen.at, key.series(peer, Timer::T4)),
            Signal::Release => {
                for timer in [Timer::T1, Timer::T3, Timer::T4] {
                    self.answer(seen.at, key.series(peer, timer));
                }
                for timer in [Timer::T1, Timer::T4] {
                    self.answer(seen.at, key.series(side, timer));
                }
                self.on_send(recorder, seen, key.series(side, Timer::T3));
            }
            Signal::ReleaseAck => self.answer(seen.at, key.series(peer, Timer::T3)),
            _ => {}
        }
    }

    /// The SDP from `side` tells where the other side will send its media.
    fn take_sdp(&mut self, recorder: &mut Recorder, seen: &Seen<'_>, key: &CallKey, side: Side, text: &[u8]) {
        let sdp = match Sdp::parse(text) {
            Ok(sdp) => sdp,
            Err(error) => {
                self.fault(recorder, seen, Fault::Malformed, key.user(side), format!("SDP: {error}"));
                return;
            }
        };
        let Ok(speech) = Speech::of(&sdp) else { return };
        let Some(call) = self.calls.get_mut(key) else { return };
        if speech.floor.is_none() {
            call.has_floor_control = false;
        }
        for address in speech.addresses() {
            if self.media.len() < MAX_MEDIA_PATHS {
                let path = MediaPath { source: seen.destination.ip(), destination: address };
                self.media.insert(path, MediaSender { call: key.clone(), side: side.other() });
            }
        }
    }
}
