//! MONP into the private call machines, and their outputs into packets, media and figures.

use mcptt_calls::Directory;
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
use crate::engine::network::{Channel, RelayId};
use crate::engine::script::{Obstacle, Response};

/// A private call message in its parts, or `None` for a group's message.
pub(crate) fn split<'a>(message: &Message<'a>) -> Option<(monp::PrivateCall<'a>, Signal, &'a [u8])> {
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
        let (is_setup, own) = (matches!(signal, Signal::Setup(_)), Some(cx.net.user(ue)));
        let other = match [call.caller, call.callee].map(numbered_user) {
            [_, callee] if callee == own => Some(call.caller),
            [caller, _] if caller == own && !is_setup => Some(call.callee),
            _ => None,
        };
        let peer = other.and_then(|id| match cx.net.is_ours(delivery.source) {
            true => cx.net.ue(numbered_user(id)?),
            false => self.outsider(cx, id, delivery.source, is_setup),
        });
        let Some(peer) = peer else { return cx.stray("a private call message that names other users") };
        let key = CallKey { peer: self.user_of(cx, peer), id: call.id };
        if let Signal::Setup(request) = signal {
            return self.on_setup(cx, services, ue, (peer, key), request, sdp);
        }
        let machine = &self.ues[ue as usize].machine;
        if signal == Signal::Accept && machine.state() == State::S2WaitingForResponse && machine.key() == Some(key) {
            let Ok(answer) = Speech::parse(sdp).map_err(|error| cx.malformed("SDP", error)) else { return };
            if !is_in_reach(cx, &answer) {
                return cx.stray("an ACCEPT whose media is out of our UEs' reach");
            }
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
        let mut planned = self.ues[caller as usize].call.filter(|&index| {
            let call = &self.calls[index as usize];
            (call.caller, call.callee, call.script.call_id, call.heard_by_callee) == (caller, ue, key.id, None)
        });
        if planned.is_some_and(|index| self.calls[index as usize].script.obstacle == Some(Obstacle::OutdatedBinding)) {
            return;
        }
        let own = &self.ues[ue as usize];
        let is_new = own.machine.is_free() && own.machine.key() != Some(key);
        if is_new && own.call.is_some() {
            // This UE is about to call. The request's repeat will find it busy.
            return;
        }
        let offer = Speech::parse(sdp).ok().filter(|offer| is_in_reach(cx, offer));
        if let Some(offer) = offer.filter(|_| is_new && self.outsiders.get(caller).is_some()) {
            planned = if self.draining { None } else { self.admit(cx, ue, (caller, key), request, offer) };
            if planned.is_none() {
                return;
            }
        }
        let own = &mut self.ues[ue as usize];
        // A request that was delayed past the end of its call has no media session to join.
        let is_upgrade = request.emergency && own.machine.state() == State::S4InCall && offer.is_some();
        let mut media = if is_upgrade { Media::Usable } else { Media::Unusable };
        if let Some(index) = planned.filter(|_| is_new)
            && let Some(offer) = offer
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
                let is_outside =
                    [call.caller, call.callee].into_iter().any(|party| self.outsiders.get(party).is_some());
                let relay = if call.at_relay && !is_outside { cx.net.relay_for(call.number) } else { RelayId::NONE };
                services.media.open(cx, leg, if is_outside { leg } else { LegId::private(call.caller) }, peer, relay);
                if let Some(heard) = heard.filter(|_| is_outside) {
                    services.media.face_outside(leg, heard.codec);
                    self.outsiders.listeners.extend(heard.addresses().map(|source| (source, ue)));
                }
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
                cx.add(Counter::IncomingCallsEstablished, self.outsiders.get(call.caller).is_some().into());
                // Voice would stand in for the ACCEPT ACK.
                let keeps_quiet = self.ues[ue as usize].withholds(Signal::AcceptAck);
                match heard.and_then(|speech| speech.floor) {
                    _ if self.draining || keeps_quiet || !self.config.media => {}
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
            Output::MediaDown => {
                let sources = heard.into_iter().flat_map(Speech::addresses);
                sources.for_each(|source| _ = self.outsiders.listeners.remove(&source));
                services.media.close(cx, leg);
            }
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
        let outsider =
            self.outsiders.find(key.peer).and_then(|peer| self.outsiders.get(peer)).map(|outsider| outsider.address);
        let to = outsider.or_else(|| Some(cx.net.address(Channel::Monp, cx.net.ue(key.peer)?)));
        let Some(to) = to.filter(|_| self.ues[ue as usize].withheld != Some((key, signal))) else { return };
        let (own_id, peer_id) = (user_id(cx.net.user(ue)), cx.net.directory.id(key.peer));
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
        let from = if role == Role::Callee && cx.net.is_shared() && outsider.is_none() {
            Channel::MonpFromCallee
        } else {
            Channel::Monp
        };
        let dscp =
            if self.ues[ue as usize].machine.is_emergency() { self.config.emergency_dscp } else { self.config.dscp };
        cx.send(from, ue, to, dscp);
    }
}

fn is_in_reach(cx: &Cx<'_>, speech: &Speech) -> bool {
    speech.addresses().all(|to| cx.plan.may_send_to(to.ip()) && !to.ip().is_multicast())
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
