//! MONP into the private call machines, and their outputs into packets, media and figures.

use mcptt_calls::floor::Urgency;
use mcptt_calls::private::{self, CallKey, Ending, Media, Output, Request, Role, Signal, State};
use mcptt_codec::monp::{self, CallType, Commencement, Message};
use mcptt_codec::sdp::Speech;
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::Nanos;

use super::PrivateWorkload;
use crate::engine::Services;
use crate::engine::context::{Cx, Delivery, Timer};
use crate::engine::directory::{numbered_user, user_id};
use crate::engine::media::{Habits, LegId, Peer, Seat};
use crate::engine::network::Channel;
use crate::engine::script::{Obstacle, Response};

/// A private call message in its parts, or `None` for a group's message.
pub(in crate::engine) fn split<'a>(message: &Message<'a>) -> Option<(monp::PrivateCall<'a>, Signal, &'a [u8])> {
    Some(match *message {
        Message::Setup { call, commencement, call_type, sdp } => {
            (call, Signal::Setup(Request { commencement, emergency: call_type == CallType::EmergencyPrivate }), sdp)
        }
        Message::EmergencyCancel(call) => (call, Signal::EmergencyCancel, &[]),
        Message::EmergencyCancelAck(call) => (call, Signal::EmergencyCancelAck, &[]),
        Message::Accept { call, sdp } => (call, Signal::Accept, sdp),
        Message::Ringing(call) => (call, Signal::Ringing, &[]),
        Message::Reject { call, reason } => (call, Signal::Reject(reason), &[]),
        Message::Release(call) => (call, Signal::Release, &[]),
        Message::ReleaseAck(call) => (call, Signal::ReleaseAck, &[]),
        Message::AcceptAck(call) => (call, Signal::AcceptAck, &[]),
        _ => return None,
    })
}

impl PrivateWorkload {
    pub(in crate::engine) fn on_message(
        &mut self,
        cx: &mut Cx<'_>,
        services: &mut Services,
        delivery: &Delivery<'_>,
        (call, signal, sdp): (monp::PrivateCall<'_>, Signal, &[u8]),
    ) {
        let ue = delivery.ue;
        let peer = match [call.caller, call.callee].map(|id| cx.net.ue(numbered_user(id)?)) {
            [Some(caller), Some(callee)] if callee == ue => caller,
            [Some(caller), Some(callee)] if caller == ue && !matches!(signal, Signal::Setup(_)) => callee,
            _ => return cx.stray("a private call message that names other users"),
        };
        let key = CallKey { peer: cx.net.user(peer), id: call.id };
        if let Signal::Setup(request) = signal {
            return self.on_setup(cx, services, ue, (peer, key), request, sdp);
        }
        let machine = &self.ues[ue as usize].machine;
        if signal == Signal::Accept && machine.state() == State::S2WaitingForResponse && machine.key() == Some(key) {
            let Ok(answer) = Speech::parse(sdp).map_err(|error| cx.malformed("SDP", error)) else { return };
            self.ues[ue as usize]
                .call
                .into_iter()
                .for_each(|index| self.calls[index as usize].heard_by_caller = Some(answer));
        }
        let outputs = self.ues[ue as usize].machine.receive(&cx.plan.private, cx.now, key, signal);
        self.apply(cx, services, ue, delivery.arrival, &outputs);
    }

    /// Voice has reached a UE that has no floor machine yet.
    pub(in crate::engine) fn on_voice(&mut self, cx: &mut Cx<'_>, services: &mut Services, ue: u32) {
        let outputs = self.ues[ue as usize].machine.receive_media(&cx.plan.private, cx.now);
        if !outputs.is_empty() {
            cx.count(Counter::CallsEstablishedByMedia);
            self.apply(cx, services, ue, cx.now, &outputs);
        }
    }

    fn on_setup(
        &mut self,
        cx: &mut Cx<'_>,
        services: &mut Services,
        ue: u32,
        (caller, key): (u32, CallKey),
        request: Request,
        sdp: &[u8],
    ) {
        let planned = self.ues[caller as usize].call.filter(|&index| {
            let call = &self.calls[index as usize];
            (call.caller, call.callee, call.script.call_id, call.heard_by_callee) == (caller, ue, key.id, None)
        });
        if planned.is_some_and(|index| self.calls[index as usize].script.obstacle == Some(Obstacle::OutdatedBinding)) {
            return;
        }
        let own = &mut self.ues[ue as usize];
        let is_new = own.machine.is_free() && own.machine.key() != Some(key);
        if is_new && own.call.is_some() {
            // This UE is about to call. The request's repeat will find it busy.
            return;
        }
        // A request that was delayed past the end of its call has no media session to join.
        let is_upgrade = request.emergency && own.machine.state() == State::S4InCall && Speech::parse(sdp).is_ok();
        let mut media = if is_upgrade { Media::Usable } else { Media::Unusable };
        if let Some(index) = planned.filter(|_| is_new)
            && let Ok(offer) = Speech::parse(sdp)
        {
            self.calls[index as usize].heard_by_callee = Some(offer);
            (own.call, own.partner, media) = (planned, caller, Media::Pending);
        }
        let outputs = own.machine.receive_setup(&cx.plan.private, cx.now, key, request, media);
        self.apply(cx, services, ue, cx.now, &outputs);
    }

    /// Acts on a machine's outputs. `at` is when their cause reached us.
    pub(super) fn apply(&mut self, cx: &mut Cx<'_>, services: &mut Services, ue: u32, at: Nanos, outputs: &[Output]) {
        for &output in outputs {
            if let Output::Send { call, role, signal, repeat } = output {
                self.send(cx, ue, call, role, signal);
                match repeat {
                    Some((private::Timer::T1, due)) => cx.record_drift(Hist::DriftT1, due),
                    Some((private::Timer::T3, due)) => cx.record_drift(Hist::DriftT3, due),
                    Some((private::Timer::T4, due)) => cx.record_drift(Hist::DriftT4, due),
                    None if signal == Signal::Release => services.media.mute(cx, LegId::private(ue)),
                    _ => {}
                }
            } else if let Some(index) = self.ues[ue as usize].call {
                self.on_event(cx, services, (ue, index), at, output);
            }
        }
        let repeats =
            |timer: private::Timer| matches!(timer, private::Timer::T1 | private::Timer::T3 | private::Timer::T4);
        cx.follow(
            Timer::CallMachine,
            ue,
            self.ues[ue as usize].machine.next_timer().map(|(timer, due)| (repeats(timer), due)),
        );
    }

    fn on_event(
        &mut self,
        cx: &mut Cx<'_>,
        services: &mut Services,
        (ue, index): (u32, u32),
        at: Nanos,
        event: Output,
    ) {
        let (call, leg) = (&mut self.calls[index as usize], LegId::private(ue));
        let heard = if ue == call.caller { call.heard_by_caller } else { call.heard_by_callee };
        match event {
            Output::Incoming(Commencement::Automatic) => self.prepare_answer(cx, services, index),
            Output::Incoming(_) if matches!(call.script.response, Response::Accept | Response::Reject) => {
                cx.set(Timer::CallUser, ue, cx.now + call.script.response_time);
            }
            Output::Ringing => cx.record(Hist::CallRinging, call.planned, at),
            Output::MediaUp => {
                let floor = heard.and_then(|speech| speech.floor).map(|floor| floor.address);
                let peer = heard.map(|speech| Peer { audio: speech.audio, floor });
                services.media.open(cx, leg, LegId::private(call.caller), peer);
                services.media.set_urgency(leg, Urgency::Normal, self.config.dscp);
            }
            Output::Established(role) => {
                let concluded = role == Role::Caller && call.conclude(cx, Counter::CallsEstablished);
                if concluded && call.script.commencement == Commencement::Automatic {
                    cx.record(Hist::CallSetup, call.planned, at);
                }
                let hold = if self.draining { 0 } else { call.script.hold };
                cx.set(Timer::CallUser, ue, cx.now + hold + call.hang_up_delay(ue));
                cx.io.timers.update(Timer::CallEmergency.key(ue), call.emergency_delay(ue).map(|delay| cx.now + delay));
                self.last_established = ue;
                match heard.and_then(|speech| speech.floor) {
                    _ if self.draining => {}
                    Some(floor) => {
                        let (originator, call_number) = (role == Role::Caller, call.number);
                        let seat = Seat { habits: Habits::Private, queueing: floor.queueing, originator, call_number };
                        services.media.start_floor(cx, leg, seat);
                    }
                    None => services.media.talk_freely(cx, leg),
                }
            }
            Output::Emergency(true) => services.media.set_urgency(leg, Urgency::Emergency, self.config.emergency_dscp),
            Output::Emergency(false) => services.media.set_urgency(leg, Urgency::Normal, self.config.dscp),
            Output::Upgraded => {
                cx.count(Counter::CallsUpgraded);
                cx.record(Hist::EmergencyUpgrade, call.upgraded, at);
            }
            Output::MediaDown => services.media.close(cx, leg),
            Output::Ended(ending) => {
                match ending {
                    Ending::AcceptUnacknowledged => cx.count(Counter::CallsAcceptUnacknowledged),
                    Ending::ReleaseUnacknowledged => cx.count(Counter::CallsReleaseUnacknowledged),
                    Ending::ChangeUnacknowledged => cx.count(Counter::CallsChangeUnacknowledged),
                    Ending::MaxDuration => cx.add(Counter::CallsMaxDuration, u64::from(ue == call.caller)),
                    // The caller gave up while the callee was still waiting for the relay.
                    Ending::Unreachable if call.waits_for_relay => _ = call.conclude(cx, Counter::CallsFailedRelay),
                    _ if ue == call.caller => _ = call.conclude(cx, cause(ending)),
                    _ => {}
                }
                self.ues[ue as usize].call = None;
                [Timer::CallUser, Timer::CallEmergency].into_iter().for_each(|timer| cx.cancel(timer, ue));
                self.close_if_over(cx, index);
            }
            _ => {}
        }
    }

    fn send(&mut self, cx: &mut Cx<'_>, ue: u32, key: CallKey, role: Role, signal: Signal) {
        let Some(peer) = cx.net.ue(key.peer) else { return };
        let (own_id, peer_id) = (user_id(cx.net.user(ue)), user_id(key.peer));
        let (caller, callee) = if role == Role::Caller { (&own_id, &peer_id) } else { (&peer_id, &own_id) };
        let call = monp::PrivateCall { id: key.id, caller, callee };
        self.sdp.clear();
        // After an upgrade the roles may have changed, but each side's description is still its own.
        if let (Signal::Setup(_) | Signal::Accept, Some(index)) = (signal, self.ues[ue as usize].call) {
            let record = &self.calls[index as usize];
            let own = if ue == record.caller { Some(record.offer) } else { record.answer };
            own.into_iter().for_each(|own| own.write(record.number, &mut self.sdp));
        }
        let message = match signal {
            Signal::Setup(Request { commencement, emergency }) => {
                let call_type = if emergency { CallType::EmergencyPrivate } else { CallType::Private };
                Message::Setup { call, commencement, call_type, sdp: &self.sdp }
            }
            Signal::EmergencyCancel => Message::EmergencyCancel(call),
            Signal::EmergencyCancelAck => Message::EmergencyCancelAck(call),
            Signal::Accept => Message::Accept { call, sdp: &self.sdp },
            Signal::Ringing => Message::Ringing(call),
            Signal::Reject(reason) => Message::Reject { call, reason },
            Signal::Release => Message::Release(call),
            Signal::ReleaseAck => Message::ReleaseAck(call),
            Signal::AcceptAck => Message::AcceptAck(call),
            _ => return,
        };
        message.write(cx.buffer).expect("a machine sends SDP only in a call, which has it");
        let from = if role == Role::Callee && cx.net.is_shared() { Channel::MonpFromCallee } else { Channel::Monp };
        let dscp =
            if self.ues[ue as usize].machine.is_emergency() { self.config.emergency_dscp } else { self.config.dscp };
        cx.send(from, ue, cx.net.address(Channel::Monp, peer), dscp);
    }
}

fn cause(ending: Ending) -> Counter {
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
