//! MONP messages into the private call machines, and out of them.

use mcptt_calls::Directory;
use mcptt_calls::private::{CallKey, Media, Request, Role, Signal, State};
use mcptt_codec::monp::{self, Message};
use mcptt_codec::sdp::Speech;
use mcptt_metrics::Counter;
use mcptt_netio::Datagram;

use super::call::Call;
use super::{PrivateWorkload, Ue};
use crate::engine::net::{Delivery, Network, Turn};
use crate::engine::reporter::WireFormat;
use crate::engine::workloads::demand::{Outcome, PlannedCall};
use crate::engine::workloads::pool::UePool;
use crate::engine::workloads::script::{Obstacle, Response, Script};
use crate::engine::workloads::workload::Services;
use crate::model::directory::{numbered_user, user_id};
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
        let Ue { machine, call, .. } = &mut self.ues[ue.index()];
        let waits_for_answer = machine.state() == State::S2WaitingForResponse && machine.key() == Some(key);
        if message.signal == Signal::Accept && waits_for_answer {
            let Some(answer) = turn.reporter.parsed(WireFormat::SDP, Speech::parse(message.sdp)) else { return };
            if !is_in_reach(turn.net, &answer) {
                return turn.reporter.stray("an ACCEPT whose media is out of our UEs' reach");
            }
            if let Some(id) = call {
                self.calls[id.index()].heard_by_caller = Some(answer);
            }
        }
        let outputs = machine.receive(&self.machine_config, turn.now, key, message.signal);
        self.apply(turn, services, ue, delivery.arrival, &outputs);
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
        let own = Some(net.user(delivery.ue));
        let other = if numbered_user(message.call.callee) == own {
            message.call.caller
        } else if numbered_user(message.call.caller) == own && !is_setup {
            message.call.callee
        } else {
            return None;
        };
        if net.is_ours(delivery.source) {
            return net.ue(numbered_user(other)?);
        }
        let outsider = self.outsiders.identify(pool, net.directory.find(other)?, delivery.source, is_setup)?;
        if outsider.index() == self.ues.len() {
            self.ues.push(Ue::default());
        }
        Some(outsider)
    }

    fn on_setup(&mut self, turn: &mut Turn<'_>, services: &mut Services, setup: Setup, sdp: &[u8]) {
        let mut planned = self.planned_call(setup);
        if planned.is_some_and(|id| self.calls[id.index()].script.obstacle == Some(Obstacle::OutdatedBinding)) {
            return;
        }
        let callee = &self.ues[setup.callee.index()];
        let is_new = callee.machine.is_free() && callee.machine.key() != Some(setup.key);
        if is_new && callee.call.is_some() {
            // This UE is about to call. The request's repeat will find it busy.
            return;
        }
        let offer = Speech::parse(sdp).ok().filter(|offer| is_in_reach(turn.net, offer));
        if let Some(offer) = offer
            && is_new
            && self.outsiders.contains(setup.caller)
        {
            let Some(id) = self.admit(turn, &mut services.pool, setup, offer) else { return };
            planned = Some(id);
        }
        let callee = &mut self.ues[setup.callee.index()];
        let media = match (planned, offer) {
            (Some(id), Some(offer)) if is_new => {
                self.calls[id.index()].heard_by_callee = Some(offer);
                callee.call = Some(id);
                services.pool.set_partner(setup.callee, setup.caller);
                Media::Pending
            }
            // An upgrade keeps the call's media.
            (_, Some(_)) if setup.request.emergency && callee.machine.state() == State::S4InCall => Media::Usable,
            // A request that was delayed past the end of its call has no media session to join.
            _ => Media::Unusable,
        };
        let outputs = callee.machine.receive_setup(&self.machine_config, turn.now, setup.key, setup.request, media);
        self.apply(turn, services, setup.callee, turn.now, &outputs);
    }

    /// The call of ours that the request is the first to tell its callee of.
    fn planned_call(&self, setup: Setup) -> Option<CallId> {
        let id = self.ues[setup.caller.index()].call?;
        let call = &self.calls[id.index()];
        let is_same = call.caller == setup.caller && call.callee == setup.callee && call.script.call_id == setup.key.id;
        (is_same && call.heard_by_callee.is_none()).then_some(id)
    }

    /// A free UE of ours is called from outside. Returns the call, unless the request is to be left unanswered.
    fn admit(&mut self, turn: &mut Turn<'_>, pool: &mut UePool, setup: Setup, offer: Speech) -> Option<CallId> {
        let callee = &mut self.ues[setup.callee.index()];
        if turn.is_draining() || callee.withheld == Some((setup.key, Signal::Accept)) {
            return None;
        }
        let number = self.outsiders.number_incoming_call(turn.reporter, turn.net.lane);
        let withheld = self.outsiders.withheld_as_callee(turn.reporter, self.seed, number);
        callee.withheld = withheld.map(|signal| (setup.key, signal));
        if withheld == Some(Signal::Accept) {
            return None;
        }
        // Only the callee's part of the script is ours to play.
        let mut script = Script::draw(&self.config, self.seed, number);
        script.call_id = setup.key.id;
        script.commencement = setup.request.commencement;
        script.obstacle = None;
        script.emergency = None;
        if script.response == Response::CallerCancels {
            script.response = Response::Accept;
        }
        pool.claim(setup.caller);
        pool.claim(setup.callee);
        let mut call = Call::new(PlannedCall { number, at: turn.now, script }, setup.caller, setup.callee, offer);
        // We have not planned it, so it counts neither as established nor as failed.
        call.outcome = Outcome::Booked;
        Some(CallId(self.calls.insert(call) as u32))
    }

    pub(super) fn send(&mut self, turn: &mut Turn<'_>, from: UeId, key: CallKey, role: Role, signal: Signal) {
        let ue = &self.ues[from.index()];
        if ue.withheld == Some((key, signal)) {
            return;
        }
        let (channel, to) = if let Some(address) = self.outsiders.address_of(key.peer) {
            (Channel::Monp, address)
        } else if let Some(peer) = turn.net.ue(key.peer) {
            let is_told_by_port = role == Role::Callee && turn.net.is_shared();
            let channel = if is_told_by_port { Channel::MonpFromCallee } else { Channel::Monp };
            (channel, turn.net.address(Channel::Monp, peer))
        } else {
            return;
        };
        self.sdp.clear();
        if let (Signal::Setup(_) | Signal::Accept, Some(id)) = (signal, ue.call) {
            let call = &self.calls[id.index()];
            if let Some(own) = call.said_by(from) {
                own.write(call.number, &mut self.sdp);
            }
        }
        let own_id = user_id(turn.net.user(from));
        let peer_id = turn.net.directory.id(key.peer);
        let (caller, callee) = if role == Role::Caller { (&own_id, &peer_id) } else { (&peer_id, &own_id) };
        let call = monp::PrivateCall { id: key.id, caller, callee };
        let parts = PrivateMessage { call, signal, sdp: &self.sdp };
        let Some(message) = parts.to_monp() else { return };
        message.write(turn.buffer).expect("a machine sends SDP only in a call, which has it");
        let dscp = if ue.machine.is_emergency() { self.config.emergency_dscp } else { self.config.dscp };
        turn.send(channel, from, to, dscp);
    }
}

/// Behind one address, the UE that a private call's message is for.
pub(super) fn addressee(net: &Network, datagram: &Datagram<'_>) -> Option<UeId> {
    let call = PrivateMessage::of(&Message::parse(datagram.payload).ok()?)?.call;
    let own_ue = |id: &[u8]| net.ue(numbered_user(id)?);
    if !net.is_ours(datagram.source) {
        return own_ue(call.callee).or_else(|| own_ue(call.caller));
    }
    let is_from_callee = datagram.source == net.address(Channel::MonpFromCallee, UeId::FIRST);
    own_ue(if is_from_callee { call.caller } else { call.callee })
}

fn is_in_reach(net: &Network, speech: &Speech) -> bool {
    speech.addresses().all(|to| net.may_call(to.ip()))
}
