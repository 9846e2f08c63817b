//! MONP messages into the private call machines, and out of them.

use mcptt_calls::Directory;
use mcptt_calls::private::{CallKey, Media, Request, Role, Signal, State};
use mcptt_codec::monp::{self, Message};
use mcptt_codec::sdp::Sdp;
use mcptt_metrics::Counter;
use mcptt_netio::Datagram;

use super::call::Call;
use super::{PrivateWorkload, Ue};
use crate::engine::net::{Delivery, Network, Turn};
use crate::engine::workloads::demand::{Outcome, PlannedCall};
use crate::engine::workloads::pool::UePool;
use crate::engine::workloads::script::{Obstacle, Script};
use crate::engine::workloads::workload::Services;
use crate::model::{CallId, Channel, PrivateMessage, UeId};

/// A SETUP REQUEST that has reached one of our UEs.
#[derive(Clone, Copy)]
struct Setup {
    caller: UeId,
    callee: UeId,
    key: CallKey,
    request: Request,
}

impl PrivateWorkload {
    pub(super) fn on_message(
        &mut self,
        turn: &mut Turn<'_>,
        services: &mut Services,
        delivery: &Delivery<'_>,
        message: PrivateMessage<'_>,
    ) {
        let ue = delivery.ue;
        let Some(peer) = self.sender_of(turn.net, &mut services.pool, delivery, message) else {
            return turn.reporter.stray("a private call message that names other users");
        };
        let key = CallKey { peer: self.outsiders.user_of(turn.net, peer), id: message.call.id };
        if let Signal::Setup(request) = message.signal {
            return self.on_setup(turn, services, Setup { caller: peer, callee: ue, key, request }, message.sdp);
        }
        let Ue { machine, call, .. } = &self.ues[ue.index()];
        let has_upgraded = call.is_some_and(|id| self.calls[id.index()].upgraded.is_some());
        if message.signal == Signal::Accept && has_upgraded && machine.is_emergency() && machine.key() == Some(key) {
            self.take_upgrade_answer(turn, &mut services.media, ue, message.sdp);
        }
        let machine = &self.ues[ue.index()].machine;
        let waits_for_answer = machine.state() == State::S2WaitingForResponse && machine.key() == Some(key);
        if message.signal == Signal::Accept
            && waits_for_answer
            && let Some(id) = self.ues[ue.index()].call
        {
            let Some(agreement) = self.read_answer(turn, message.sdp) else {
                return self.refuse_answer(turn, services, id);
            };
            self.calls[id.index()].agreed_by_caller = Some(agreement);
        }
        let outputs = self.ues[ue.index()].machine.receive(&self.machine_config, turn.now, key, message.signal);
        self.apply(turn, services, ue, delivery.arrival, &outputs);
    }

    /// An ACCEPT cannot be rejected, so the caller releases the call.
    fn refuse_answer(&mut self, turn: &mut Turn<'_>, services: &mut Services, id: CallId) {
        let call = &mut self.calls[id.index()];
        call.outcome.book_if_open(turn.reporter, Counter::CallsFailedMedia);
        let caller = call.caller;
        let outputs = self.ues[caller.index()].machine.release(&self.machine_config, turn.now);
        self.apply(turn, services, caller, turn.now, &outputs);
    }

    /// Voice has reached a UE that has no floor machine yet. It stands in for a lost ACCEPT ACK.
    pub(super) fn on_early_voice(&mut self, turn: &mut Turn<'_>, services: &mut Services, ue: UeId) {
        let outputs = self.ues[ue.index()].machine.receive_media(&self.machine_config, turn.now);
        if !outputs.is_empty() {
            turn.count(Counter::CallsEstablishedByMedia);
            self.apply(turn, services, ue, turn.now, &outputs);
        }
    }

    /// The other user that the message names. `None` unless it names the UE that it has reached too.
    fn sender_of(
        &mut self,
        net: &mut Network,
        pool: &mut UePool,
        delivery: &Delivery<'_>,
        message: PrivateMessage<'_>,
    ) -> Option<UeId> {
        let is_setup = matches!(message.signal, Signal::Setup(_));
        let own = Some(delivery.ue);
        let other = if net.ue_with_id(message.call.callee) == own || names_only_its_sender(&message) {
            message.call.caller
        } else if net.ue_with_id(message.call.caller) == own && !is_setup {
            message.call.callee
        } else {
            return None;
        };
        if net.is_ours(delivery.source) {
            return net.ue_with_id(other);
        }
        let outsider = self.outsiders.identify(net, pool, other, delivery.source, is_setup)?;
        if outsider.index() == self.ues.len() {
            self.ues.push(Ue::default());
        }
        Some(outsider)
    }

    fn on_setup(&mut self, turn: &mut Turn<'_>, services: &mut Services, setup: Setup, sdp: &[u8]) {
        let planned = self.planned_call(setup);
        if planned.is_some_and(|id| self.calls[id.index()].script.obstacle == Some(Obstacle::OutdatedBinding)) {
            return;
        }
        let callee = &self.ues[setup.callee.index()];
        let is_new = callee.machine.is_free() && callee.machine.key() != Some(setup.key);
        if is_new && callee.call.is_some() {
            // This UE is about to call. The request's repeat will find it busy.
            return;
        }
        let is_in_this_call = callee.machine.state() == State::S4InCall && callee.machine.key() == Some(setup.key);
        // An emergency call's first request may be repeated after its ACCEPT, and is then answered anew too.
        let is_upgrade = setup.request.emergency && is_in_this_call;
        let is_from_outside = self.outsiders.contains(setup.caller);
        // A request that was delayed past the end of its call has no media to join.
        let mut media = Media::Unusable;
        if is_upgrade && self.take_upgrade_offer(turn, &mut services.media, setup.callee, sdp) {
            media = Media::Usable;
        }
        let is_planned_refusal = planned.is_some_and(|id| self.calls[id.index()].script.has_unusable_media());
        if is_new
            && (planned.is_some() || is_from_outside)
            && let Ok(offer) = Sdp::parse(sdp)
            && let Some(agreement) = self.read_offer(turn, &offer, is_planned_refusal)
        {
            let Some(id) = planned.or_else(|| self.admit(turn, &mut services.pool, setup)) else { return };
            self.write_answer(turn.net, id, &offer, agreement);
            self.ues[setup.callee.index()].call = Some(id);
            services.pool.set_partner(setup.callee, setup.caller);
            services.pool.set_partner(setup.caller, setup.callee);
            media = Media::Pending;
        }
        let callee = &mut self.ues[setup.callee.index()];
        let outputs = callee.machine.receive_setup(&self.machine_config, turn.now, setup.key, setup.request, media);
        self.apply(turn, services, setup.callee, turn.now, &outputs);
    }

    /// The call of ours that the request is the first to tell its callee of.
    fn planned_call(&self, setup: Setup) -> Option<CallId> {
        let id = self.ues[setup.caller.index()].call?;
        let call = &self.calls[id.index()];
        let is_same = call.caller == setup.caller && call.callee == setup.callee && call.script.call_id == setup.key.id;
        (is_same && call.agreed_by_callee.is_none()).then_some(id)
    }

    /// A free UE of ours is called from outside. Returns the call, unless the request is to be left unanswered.
    fn admit(&mut self, turn: &mut Turn<'_>, pool: &mut UePool, setup: Setup) -> Option<CallId> {
        let callee = &mut self.ues[setup.callee.index()];
        if turn.is_draining() || callee.withheld == Some((setup.key, Signal::Accept)) {
            return None;
        }
        let number = self.outsiders.number_incoming_call(turn.reporter, turn.net.lane);
        let withheld = self.outsiders.withheld_as_callee(self.seed, number);
        callee.plan_to_withhold(setup.key, withheld);
        if withheld == Some(Signal::Accept) {
            turn.count(Counter::WireProvocations);
            return None;
        }
        let mut script = Script::of_incoming_call(&self.config, self.seed, number);
        script.call_id = setup.key.id;
        script.commencement = setup.request.commencement;
        pool.claim(setup.caller);
        pool.claim(setup.callee);
        let mut call =
            Call::new(PlannedCall { number, at: turn.now, script }, setup.caller, setup.callee, &mut self.spare_texts);
        // We have not planned it, so it counts neither as established nor as failed.
        call.outcome = Outcome::Booked;
        Some(CallId(self.calls.insert(call) as u32))
    }

    pub(super) fn send(&mut self, turn: &mut Turn<'_>, from: UeId, key: CallKey, role: Role, signal: Signal) {
        let ue = &mut self.ues[from.index()];
        if ue.withheld == Some((key, signal)) {
            if !std::mem::replace(&mut ue.has_withheld, true) {
                turn.count(Counter::WireProvocations);
            }
            return;
        }
        let ue = &self.ues[from.index()];
        let (channel, to) = if let Some(address) = self.outsiders.address_of(key.peer) {
            (Channel::Monp, address)
        } else if let Some(peer) = turn.net.ue(key.peer) {
            let is_told_by_port = role == Role::Callee && turn.net.is_shared();
            let channel = if is_told_by_port { Channel::MonpFromCallee } else { Channel::Monp };
            (channel, turn.net.address(Channel::Monp, peer))
        } else {
            return;
        };
        let sdp = match (signal, ue.call) {
            (Signal::Setup(_) | Signal::Accept, Some(id)) => self.calls[id.index()].said_by(from),
            _ => &[],
        };
        let own_id = turn.net.user_id(from);
        let peer_id = turn.net.directory.id(key.peer);
        let (caller, callee) = if role == Role::Caller { (&own_id, &peer_id) } else { (&peer_id, &own_id) };
        let call = monp::PrivateCall { id: key.id, caller, callee };
        let parts = PrivateMessage { call, signal, sdp };
        let Some(message) = parts.to_monp() else { return };
        message.write(turn.buffer).expect("a machine sends SDP only in a call, which has it");
        let dscp = if ue.machine.is_emergency() { self.config.emergency_dscp } else { self.config.dscp };
        turn.send(channel, from, to, dscp);
    }

    /// Behind one address, the UE that a private call's message is for.
    pub(super) fn addressee_of_message(&self, net: &Network, pool: &UePool, datagram: &Datagram<'_>) -> Option<UeId> {
        let message = PrivateMessage::of(&Message::parse(datagram.payload).ok()?)?;
        let call = message.call;
        if net.is_ours(datagram.source) {
            let is_from_callee = datagram.source == net.address(Channel::MonpFromCallee, UeId::FIRST);
            return net.ue_with_id(if is_from_callee { call.caller } else { call.callee });
        }
        if names_only_its_sender(&message) {
            return Some(pool.partner_of(self.outsiders.with_id(net, call.caller)?));
        }
        net.ue_with_id(call.callee).or_else(|| net.ue_with_id(call.caller))
    }
}

/// As a caller's acknowledgement does when the callee has cancelled an emergency (TS 24.379 clause 11.2.3.4.6.5).
fn names_only_its_sender(message: &PrivateMessage<'_>) -> bool {
    message.signal == Signal::EmergencyCancelAck && message.call.caller == message.call.callee
}
