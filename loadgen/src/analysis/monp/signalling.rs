//! What each MONP message of a private call does to the call, its retransmissions and its media.

use mcptt_calls::private::{Request, Signal};
use mcptt_codec::monp::Reason;
use mcptt_metrics::{Counter, Recorder};
use mcptt_netio::Nanos;

use super::call::{Call, MEMORY_OF_ENDED_CALL};
use super::record::Timer;
use super::repeats::Procedure;
use super::{CallKey, MAX_WATCHED, Seen, Side, Watcher, hosts};
use crate::model::PrivateMessage;

/// What has passed between two hosts.
pub(super) struct Link {
    pub(super) latest_call: CallKey,
    last_release: Option<Release>,
}

#[derive(Clone, Copy)]
struct Release {
    at: Nanos,
    call_id: u16,
}

impl Watcher {
    pub(super) fn on_private(&mut self, recorder: &mut Recorder, seen: &Seen<'_>, message: &PrivateMessage<'_>) {
        let signal = message.signal;
        if signal == Signal::Release
            && let Some(link) = self.links.get_mut(&hosts(seen))
        {
            link.last_release = Some(Release { at: seen.at, call_id: message.call.id });
        }
        let mut found = self.find_call(seen, message);
        if let Signal::Setup(request) = signal {
            let known = found.as_ref().and_then(|key| self.calls.get(key));
            if known.is_none_or(|call| call.is_replaced_by(seen.at, request)) {
                found = self.begin(recorder, seen, CallKey::of(&message.call), request);
            }
        }
        let acknowledges_other_call = self.may_acknowledge_other_call(seen, message);
        let Some(key) = found else {
            if !acknowledges_other_call {
                self.on_unknown(recorder, seen, message);
            }
            return;
        };

        let Some(call) = self.calls.get_mut(&key) else { return };
        call.last_seen = seen.at;
        let side = call.sender_of(seen);
        // The draft refuses a second call with the identifier of the one in progress.
        if signal == Signal::Reject(Reason::Busy) && call.is_accepted {
            return;
        }
        match call.objection(side, signal) {
            None => self.follow(recorder, seen, &key, side, message),
            Some(_) if acknowledges_other_call => {}
            Some(violation) => self.report(recorder, seen, key.user(side), violation),
        }
    }

    /// A UE answers any RELEASE with the identifier that it has stored (clauses 11.2.2.4.4.8 and 11.2.2.4.5.4).
    fn may_acknowledge_other_call(&self, seen: &Seen<'_>, message: &PrivateMessage<'_>) -> bool {
        if message.signal != Signal::ReleaseAck {
            return false;
        }
        let Some(release) = self.links.get(&hosts(seen)).and_then(|link| link.last_release) else { return false };
        release.call_id != message.call.id && seen.at < release.at + MEMORY_OF_ENDED_CALL
    }

    /// Returns the key, unless there is no room for the call.
    fn begin(&mut self, recorder: &mut Recorder, seen: &Seen<'_>, key: CallKey, request: Request) -> Option<CallKey> {
        if let Some(mut earlier) = self.calls.remove(&key) {
            let outcome = earlier.outcome_of_silence();
            earlier.conclude(recorder, self.keeps_books, outcome);
            for timer in [Timer::T1, Timer::T3, Timer::T4] {
                self.restart(recorder, key.series(Side::Caller, timer));
                self.restart(recorder, key.series(Side::Callee, timer));
            }
        }
        if self.calls.len() >= MAX_WATCHED {
            return None;
        }
        if self.keeps_books {
            recorder.count(Counter::CallsPlanned, 1);
        }
        self.calls.insert(key.clone(), Call::new(seen, request));
        let last_release = self.links.get(&hosts(seen)).and_then(|link| link.last_release);
        self.links.insert(hosts(seen), Link { latest_call: key.clone(), last_release });
        Some(key)
    }

    /// Takes a message that the call's state allows.
    fn follow(
        &mut self,
        recorder: &mut Recorder,
        seen: &Seen<'_>,
        key: &CallKey,
        side: Side,
        message: &PrivateMessage<'_>,
    ) {
        let signal = message.signal;
        let Some(call) = self.calls.get_mut(key) else { return };
        if call.side_named(key, message.call.callee).is_none() {
            call.callees_own_id = Some(message.call.callee.into());
        }
        let begins_upgrade = call.is_upgraded_by(&self.call_timers, seen.at, side, signal);
        if self.keeps_books {
            call.book(recorder, seen.at, signal);
        }
        call.follow(&self.call_timers, seen.at, side, signal);
        let procedure = retransmission_of(call, signal);
        let crosses_end = if signal == Signal::Release { call.has_released(side.other()) } else { call.is_over };

        if begins_upgrade {
            self.restart(recorder, key.series(side, Timer::T1));
        }
        self.end_retransmissions(seen.at, key, side, signal);
        if let Some(procedure) = procedure {
            let series = key.series(side, procedure.timer());
            self.on_send(recorder, seen, series, procedure);
            // The message that will stop its sender is already on the way.
            if crosses_end {
                self.answer(seen.at, series);
            }
        }
        if matches!(signal, Signal::Setup(_) | Signal::Accept) {
            self.take_sdp(recorder, seen, key, side, message.sdp);
        }
    }

    /// Notes the retransmissions of either side that a message from `side` may end.
    fn end_retransmissions(&mut self, at: Nanos, key: &CallKey, side: Side, signal: Signal) {
        let peers_timers: &[Timer] = match signal {
            Signal::Accept | Signal::Reject(_) | Signal::EmergencyCancel => &[Timer::T1],
            Signal::AcceptAck => &[Timer::T4],
            Signal::Release => &[Timer::T1, Timer::T3, Timer::T4],
            Signal::ReleaseAck => &[Timer::T3],
            _ => &[],
        };
        // Each of these shows that its sender has left the state in which the timer runs.
        let own_timers: &[Timer] = match signal {
            Signal::Setup(_) | Signal::Reject(_) => &[Timer::T4],
            Signal::AcceptAck => &[Timer::T1],
            Signal::Release | Signal::ReleaseAck | Signal::EmergencyCancel | Signal::EmergencyCancelAck => {
                &[Timer::T1, Timer::T4]
            }
            _ => &[],
        };
        for &timer in peers_timers {
            self.answer(at, key.series(side.other(), timer));
        }
        for &timer in own_timers {
            self.answer(at, key.series(side, timer));
        }
    }
}

/// The procedure that repeats this message until it is answered, if any does.
fn retransmission_of(call: &Call, signal: Signal) -> Option<Procedure> {
    match signal {
        Signal::Setup(_) if call.was_upgraded => Some(Procedure::Upgrade),
        Signal::Setup(_) => Some(Procedure::Setup),
        Signal::Accept if !call.repeats_accept_on_timer() => None,
        Signal::Accept if call.is_manual() => Some(Procedure::ManualAccept),
        Signal::Accept => Some(Procedure::AutomaticAccept),
        Signal::Release => Some(Procedure::Release),
        _ => None,
    }
}
