//! The signalling of a private call, as a third party follows it.

use std::net::SocketAddr;

use mcptt_calls::private::{Request, Signal};
use mcptt_codec::monp::{Commencement, Message, Reason};
use mcptt_codec::sdp::{Sdp, Speech};
use mcptt_metrics::{Counter, Hist, Recorder};
use mcptt_netio::Nanos;

use super::floor::Talker;
use super::record::{Fault, Timer};
use super::{CallKey, MAX_WATCHED, Seen, Watcher, hosts, party};
use crate::model::PrivateMessage;

pub(super) struct Call {
    /// Where the SETUP REQUEST came from, and where it went.
    ends: [SocketAddr; 2],
    began: Nanos,
    pub(super) last_seen: Nanos,
    request: Request,
    pub(super) has_rung: bool,
    has_outcome: bool,
    is_accepted: bool,
    is_rejected: bool,
    pub(super) is_over: bool,
    /// The side that has sent the latest SETUP REQUEST, and whether that asks for an upgrade.
    asker: (usize, bool),
    has_released: [bool; 2],
    pub(super) has_floor_control: bool,
    pub(super) talkers: [Talker; 2],
}

impl Call {
    /// On one host, the caller is known by its port.
    pub(super) fn side_at(&self, seen: &Seen<'_>) -> usize {
        let is_one_host = self.ends[0].ip() == self.ends[1].ip();
        usize::from(if is_one_host { seen.source != self.ends[0] } else { seen.source.ip() != self.ends[0].ip() })
    }

    /// The outcome if nothing more comes.
    pub(super) fn silence(&self) -> Counter {
        if self.has_rung { Counter::CallsFailedNoAnswer } else { Counter::CallsFailedUnreachable }
    }

    pub(super) fn conclude(&mut self, recorder: &mut Recorder, keeps_books: bool, outcome: Counter) {
        if keeps_books && !std::mem::replace(&mut self.has_outcome, true) {
            recorder.count(outcome, 1);
            recorder.count(Counter::CallsFailed, (outcome != Counter::CallsEstablished).into());
        }
    }

    /// Why the state does not allow this message from this side, if it does not.
    fn objection(&self, side: usize, signal: Signal) -> Option<&'static str> {
        let (asks, is_upgrade) = (side == self.asker.0, self.asker.1);
        match signal {
            Signal::Ringing if side == 0 => Some("the caller sent RINGING"),
            Signal::Ringing if self.request.commencement == Commencement::Automatic => {
                Some("RINGING in an automatic call")
            }
            Signal::Accept | Signal::Reject(_) if asks && !is_upgrade => Some("the caller answered its own request"),
            Signal::Accept if self.is_rejected && !is_upgrade => Some("ACCEPT after REJECT"),
            Signal::AcceptAck if !asks && !is_upgrade => Some("the callee sent ACCEPT ACK"),
            Signal::AcceptAck if !self.is_accepted => Some("ACCEPT ACK before any ACCEPT"),
            Signal::ReleaseAck if !self.has_released[1 - side] => Some("RELEASE ACK without a RELEASE"),
            _ => None,
        }
    }
}

impl Watcher {
    pub(super) fn on_private(&mut self, recorder: &mut Recorder, seen: &Seen<'_>, message: &Message<'_>) {
        let Some(PrivateMessage { call: names, signal, sdp }) = PrivateMessage::of(message) else { return };
        let (mut key, mirrored): (CallKey, CallKey) = (
            (names.caller.into(), names.callee.into(), names.id),
            (names.callee.into(), names.caller.into(), names.id),
        );
        // A callee that upgrades the call takes the caller's role from then on.
        let may_be_mirrored = |call: &Call| {
            call.asker.1 || call.is_accepted && matches!(signal, Signal::Setup(Request { emergency: true, .. }))
        };
        if !self.calls.contains_key(&key) && self.calls.get(&mirrored).is_some_and(may_be_mirrored) {
            key = mirrored;
        }
        match (self.calls.contains_key(&key), signal) {
            (true, _) => {}
            (false, Signal::Setup(request)) if self.calls.len() < MAX_WATCHED => {
                self.begin(recorder, seen, &key, request)
            }
            (false, _) => return self.on_unknown(recorder, seen, &key),
        }
        let Some(call) = self.calls.get_mut(&key) else { return };
        let (side, objection) = (call.side_at(seen), call.objection(call.side_at(seen), signal));
        let (own, other, id) = (party(&key, side), party(&key, 1 - side), key.2);
        call.last_seen = seen.at;
        if let Some(objection) = objection {
            return self.fault(recorder, seen, Fault::UnexpectedMessage, own, objection.to_owned());
        }
        let is_first_upgrade = matches!(signal, Signal::Setup(Request { emergency: true, .. }))
            && call.is_accepted
            && !call.request.emergency;
        self.follow(recorder, seen, &key, side, signal);
        if is_first_upgrade {
            [(own, Timer::T1, other, id), (other, Timer::T4, own, id)]
                .into_iter()
                .for_each(|name| self.restart(recorder, name));
        }
        let stops: &[Timer] = match signal {
            Signal::Accept | Signal::Reject(_) => &[Timer::T1],
            Signal::AcceptAck => &[Timer::T4],
            Signal::Release => &[Timer::T1, Timer::T3, Timer::T4],
            Signal::ReleaseAck => &[Timer::T3],
            _ => &[],
        };
        stops.iter().for_each(|&timer| self.answer(seen.at, (other, timer, own, id)));
        match signal {
            Signal::Setup(_) => self.on_send(recorder, seen, (own, Timer::T1, other, id)),
            Signal::Accept => self.on_send(recorder, seen, (own, Timer::T4, other, id)),
            Signal::Release => {
                [Timer::T1, Timer::T4].into_iter().for_each(|timer| self.answer(seen.at, (own, timer, other, id)));
                self.on_send(recorder, seen, (own, Timer::T3, other, id));
            }
            _ => {}
        }
        if matches!(signal, Signal::Setup(_) | Signal::Accept) {
            self.take_sdp(recorder, seen, &key, side, sdp);
        }
    }

    fn begin(&mut self, recorder: &mut Recorder, seen: &Seen<'_>, key: &CallKey, request: Request) {
        recorder.count(Counter::CallsPlanned, self.keeps_books.into());
        let call = Call {
            ends: [seen.source, seen.destination],
            began: seen.at,
            last_seen: seen.at,
            request,
            has_rung: false,
            has_outcome: false,
            is_accepted: false,
            is_rejected: false,
            is_over: false,
            asker: (0, false),
            has_released: [false; 2],
            has_floor_control: true,
            talkers: [Talker::new(true), Talker::new(false)],
        };
        self.calls.insert(key.clone(), call);
        self.latest.insert(hosts(seen), key.clone());
    }

    /// A message of no known call is a finding only beside an open call that it differs from in one way.
    fn on_unknown(&mut self, recorder: &mut Recorder, seen: &Seen<'_>, key: &CallKey) {
        let Some((open, call)) = self
            .latest
            .get(&hosts(seen))
            .and_then(|open| Some((open, self.calls.get(open).filter(|call| !call.is_over)?)))
        else {
            return;
        };
        let (fault, detail) = match ((&open.0, &open.1) == (&key.0, &key.1), open.2 == key.2) {
            (true, false) => (Fault::WrongCallId, format!("the call identifier is {}, not {}", key.2, open.2)),
            (false, true) => (
                Fault::WrongUserId,
                format!("the caller and callee are {} and {}", key.0.escape_ascii(), key.1.escape_ascii()),
            ),
            _ => return,
        };
        let sender = party(open, call.side_at(seen)).to_vec();
        self.fault(recorder, seen, fault, &sender, detail);
    }

    fn follow(&mut self, recorder: &mut Recorder, seen: &Seen<'_>, key: &CallKey, side: usize, signal: Signal) {
        let (Some(call), books) = (self.calls.get_mut(key), self.keeps_books) else { return };
        let (waited, is_manual) =
            (seen.at.saturating_sub(call.began), call.request.commencement == Commencement::Manual);
        match signal {
            Signal::Setup(request) if request.emergency && call.is_accepted && !call.request.emergency => {
                (call.asker, call.request.emergency) = ((side, true), true)
            }
            Signal::EmergencyCancel => call.request.emergency = false,
            Signal::Ringing if !std::mem::replace(&mut call.has_rung, true) && books => {
                recorder.record(Hist::CallRinging, waited)
            }
            Signal::Accept if !std::mem::replace(&mut call.is_accepted, true) => {
                if books && !is_manual && !call.has_outcome {
                    recorder.record(Hist::CallSetup, waited);
                }
                call.conclude(recorder, books, Counter::CallsEstablished);
            }
            // A busy callee may be free by the next repeat, and accept that.
            Signal::Reject(reason) => {
                (call.is_rejected, call.is_over) = (reason != Reason::Busy, !call.asker.1);
                let outcome = match reason {
                    Reason::Reject => Counter::CallsFailedRejected,
                    Reason::Busy => Counter::CallsFailedBusy,
                    Reason::MediaFailure => Counter::CallsFailedMedia,
                    Reason::Failed if is_manual => Counter::CallsFailedNoAnswer,
                    _ => Counter::CallsFailedOther,
                };
                call.conclude(recorder, books, outcome);
            }
            Signal::Release => {
                (call.has_released[side], call.is_over) = (true, true);
                call.conclude(recorder, books, Counter::CallsFailedCancelled);
            }
            _ => {}
        }
    }

    fn take_sdp(&mut self, recorder: &mut Recorder, seen: &Seen<'_>, key: &CallKey, side: usize, text: &[u8]) {
        let sdp = match Sdp::parse(text) {
            Ok(sdp) => sdp,
            Err(error) => {
                return self.fault(recorder, seen, Fault::Malformed, party(key, side), format!("SDP: {error}"));
            }
        };
        let (Ok(speech), Some(call)) = (Speech::of(&sdp), self.calls.get_mut(key)) else { return };
        call.has_floor_control &= speech.floor.is_some();
        for address in speech.addresses() {
            if self.media.len() < 4 * MAX_WATCHED {
                self.media.insert((seen.destination.ip(), address), (key.clone(), 1 - side));
            }
        }
    }
}
