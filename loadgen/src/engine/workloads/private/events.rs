//! From what a private call machine reports to packets, media and figures.

use mcptt_calls::floor::Urgency;
use mcptt_calls::private::{Ending, Output, Role, Signal, Timer};
use mcptt_codec::monp::Commencement;
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::Nanos;

use super::PrivateWorkload;
use super::call::{Call, Stage};
use crate::engine::media::{Company, FloorRole, Media};
use crate::engine::net::Turn;
use crate::engine::workloads::pool::UePool;
use crate::engine::workloads::script::Response;
use crate::engine::workloads::workload::Services;
use crate::model::{CallId, LegId, RelayId, UeId};

impl PrivateWorkload {
    /// Acts on a machine's outputs, and follows its next deadline. `at` is when their cause reached us.
    pub(super) fn apply(
        &mut self,
        turn: &mut Turn<'_>,
        services: &mut Services,
        ue: UeId,
        at: Nanos,
        outputs: &[Output],
    ) {
        for &output in outputs {
            if let Output::Send { call, role, signal, repeat } = output {
                self.send(turn, ue, call, role, signal);
                if let Some((timer, due)) = repeat
                    && let Some(hist) = drift_of(timer)
                {
                    turn.record_drift(hist, due);
                }
                if repeat.is_none() && signal == Signal::Release {
                    services.media.mute(turn, LegId::Private(ue));
                }
            } else if let Some(id) = self.ues[ue.index()].call {
                self.on_event(turn, services, ue, id, at, output);
            }
        }
        match self.ues[ue.index()].machine.next_timer() {
            Some((timer, due)) if drift_of(timer).is_some() => turn.update_precise(self.machine_timer, ue, Some(due)),
            Some((_, due)) => turn.set(self.machine_timer, ue, due),
            None => turn.cancel(self.machine_timer, ue),
        }
    }

    fn on_event(
        &mut self,
        turn: &mut Turn<'_>,
        services: &mut Services,
        ue: UeId,
        id: CallId,
        at: Nanos,
        event: Output,
    ) {
        let call = &mut self.calls[id.index()];
        let leg = LegId::Private(ue);
        match event {
            Output::Incoming(Commencement::Automatic) => self.prepare_answer(turn, services, id),
            Output::Incoming(_) if matches!(call.script.response, Response::Accept | Response::Reject) => {
                turn.set(self.user_timer, ue, turn.now + call.script.response_time);
            }
            Output::Ringing => turn.reporter.record(Hist::CallRinging, call.planned, at),
            Output::MediaUp => self.open_media(turn, &mut services.media, ue, id),
            Output::Established(role) => {
                if role == Role::Caller
                    && call.outcome.book_if_open(turn.reporter, Counter::CallsEstablished)
                    && call.script.commencement == Commencement::Automatic
                {
                    turn.reporter.record(Hist::CallSetup, call.planned, at);
                }
                self.on_established(turn, &mut services.media, ue, id, role);
            }
            Output::Emergency(is_emergency) => {
                if !is_emergency {
                    self.undo_upgrade(turn, &mut services.media, ue, id);
                }
                self.follow_emergency(&mut services.media, ue);
            }
            Output::Upgraded => {
                turn.count(Counter::CallsUpgraded);
                if let Some(pressed) = call.upgraded {
                    turn.reporter.record(Hist::EmergencyUpgrade, pressed, at);
                }
            }
            Output::MediaDown => services.media.close(turn, leg),
            Output::Ended(ending) => self.on_ended(turn, &mut services.pool, ue, id, ending),
            _ => {}
        }
    }

    fn open_media(&self, turn: &mut Turn<'_>, media: &mut Media, ue: UeId, id: CallId) {
        let call = &self.calls[id.index()];
        let Some(agreement) = call.agreed_by(ue) else { return };
        let company = if self.has_outsider(call) {
            Company::Outside
        } else {
            let relay = if call.stage == Stage::Direct { RelayId::NONE } else { turn.net.relay_for(call.number) };
            Company::Own(LegId::Private(call.caller), relay)
        };
        media.open(turn, LegId::Private(ue), company, agreement);
        self.follow_emergency(media, ue);
    }

    pub(super) fn has_outsider(&self, call: &Call) -> bool {
        self.outsiders.contains(call.caller) || self.outsiders.contains(call.callee)
    }

    fn urgency(&self, ue: UeId) -> Urgency {
        if self.ues[ue.index()].machine.is_emergency() { Urgency::Emergency } else { Urgency::Normal }
    }

    /// Gives the UE's media the priority of its call.
    fn follow_emergency(&self, media: &mut Media, ue: UeId) {
        let urgency = self.urgency(ue);
        let dscp = if urgency == Urgency::Emergency { self.config.emergency_dscp } else { self.config.dscp };
        media.set_urgency(LegId::Private(ue), urgency, dscp);
    }

    /// Plans what the user does in the call, and lets it talk.
    fn on_established(&mut self, turn: &mut Turn<'_>, media: &mut Media, ue: UeId, id: CallId, role: Role) {
        let call = &self.calls[id.index()];
        let hold = if turn.is_draining() { 0 } else { call.script.hold };
        turn.set(self.user_timer, ue, turn.now + hold + call.hang_up_delay(ue));
        turn.update(self.emergency_timer, ue, call.emergency_delay(ue).map(|delay| turn.now + delay));
        self.last_established = ue;
        if self.outsiders.contains(call.caller) {
            turn.count(Counter::IncomingCallsEstablished);
        }
        // Voice would stand in for the ACCEPT ACK.
        let keeps_quiet = self.ues[ue.index()].withholds(Signal::AcceptAck);
        if turn.is_draining() || keeps_quiet || !self.config.media {
            return;
        }
        let Some((_, terms)) = call.agreed_by(ue).and_then(|agreement| agreement.floor) else {
            return media.talk_freely(turn, LegId::Private(ue));
        };
        let role = FloorRole {
            habits: self.habits,
            queueing: terms.queueing,
            urgency: self.urgency(ue),
            originator: role == Role::Caller,
            call_number: call.number,
        };
        media.start_floor(turn, LegId::Private(ue), role);
    }

    fn on_ended(&mut self, turn: &mut Turn<'_>, pool: &mut UePool, ue: UeId, id: CallId, ending: Ending) {
        let call = &mut self.calls[id.index()];
        match ending {
            Ending::AcceptUnacknowledged => turn.count(Counter::CallsAcceptUnacknowledged),
            Ending::ReleaseUnacknowledged => turn.count(Counter::CallsReleaseUnacknowledged),
            Ending::ChangeUnacknowledged => turn.count(Counter::CallsChangeUnacknowledged),
            // The caller gave up while the callee was still waiting for the relay.
            Ending::Unreachable if call.stage.waits_for_relay() => {
                call.outcome.book_if_open(turn.reporter, Counter::CallsFailedRelay);
            }
            _ if ue != call.caller => {}
            Ending::MaxDuration => turn.count(Counter::CallsMaxDuration),
            // A call that was established has its outcome, so its release counts for nothing here.
            _ => _ = call.outcome.book_if_open(turn.reporter, cause_of(ending)),
        }
        self.ues[ue.index()].call = None;
        turn.cancel(self.user_timer, ue);
        turn.cancel(self.emergency_timer, ue);
        self.close_if_over(turn, pool, id);
    }
}

/// Where the lateness of a timer is recorded, if it is one that repeats a message.
fn drift_of(timer: Timer) -> Option<Hist> {
    match timer {
        Timer::T1 => Some(Hist::DriftT1),
        Timer::T3 => Some(Hist::DriftT3),
        Timer::T4 => Some(Hist::DriftT4),
        _ => None,
    }
}

fn cause_of(ending: Ending) -> Counter {
    match ending {
        Ending::Rejected => Counter::CallsFailedRejected,
        Ending::NoAnswer => Counter::CallsFailedNoAnswer,
        Ending::Busy => Counter::CallsFailedBusy,
        Ending::MediaFailure => Counter::CallsFailedMedia,
        Ending::Cancelled => Counter::CallsFailedCancelled,
        Ending::Unreachable => Counter::CallsFailedUnreachable,
        _ => Counter::CallsFailedOther,
    }
}
