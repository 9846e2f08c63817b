//! The callee's side of a set-up, in a call of ours or in one from outside.

use mcptt_calls::network_floor::Side;
use mcptt_calls::sip::{Flow, Invitation};
use mcptt_codec::monp::Commencement;
use mcptt_codec::sip::{Message, Name};
use mcptt_metrics::Counter;

use super::SipWorkload;
use super::call::{Call, Extras, Stage};
use crate::engine::net::{Network, Turn};
use crate::engine::sip::status::{BAD_REQUEST, BUSY_HERE, NOT_ACCEPTABLE_HERE, RINGING, TEMPORARILY_UNAVAILABLE};
use crate::engine::sip::{Names, Owner, ue_named};
use crate::engine::workloads::demand::{Cause, Outcome, PlannedCall};
use crate::engine::workloads::pool::UePool;
use crate::engine::workloads::script::{Response, Script};
use crate::engine::workloads::workload::Services;
use crate::model::{CallId, Channel, UeId};

/// Where an INVITE is from, and what our UE can do for it.
#[derive(Clone, Copy)]
enum Invited {
    /// A call of ours.
    Expected(CallId),
    /// From outside, to a UE that is free to talk.
    Incoming,
    /// From outside, in a run without voice or to a UE whose voice is taken.
    Guest,
}

impl SipWorkload {
    pub(super) fn on_invite(
        &mut self,
        turn: &mut Turn<'_>,
        services: &mut Services,
        flow: Flow,
        request: &Message<'_>,
    ) {
        let Ok(invitation) = Invitation::read(request) else {
            return services.sip().agent.refuse(turn, flow, request, BAD_REQUEST);
        };
        let ue = self.called_ue(turn.net, request, &invitation).unwrap_or(UeId(flow.local));
        // The session's later requests need this UE's credentials and connection.
        let flow = Flow { local: ue.0, ..flow };
        let calling_user = invitation.info.calling_user.as_deref().map_or(request.from.uri, str::as_bytes);
        let caller = if self.has_called { ue_named(&self.sip, turn.net, calling_user) } else { None };
        let Some(invited) = self.classify(caller, ue, turn.is_draining()) else {
            return services.sip().agent.refuse(turn, flow, request, BUSY_HERE);
        };
        let mut offer = None;
        if let Some(text) = invitation.sdp {
            let is_planned_refusal =
                matches!(invited, Invited::Expected(id) if self.calls[id.index()].script.has_unusable_media());
            offer = if is_planned_refusal { None } else { self.read_offer(turn, text) };
            if offer.is_none() {
                services.sip().agent.refuse(turn, flow, request, NOT_ACCEPTABLE_HERE);
                if let Invited::Expected(id) = invited {
                    self.on_refused_by_callee(turn, services, id, Counter::CallsFailedMedia);
                }
                return;
            }
        }
        let id = match invited {
            Invited::Expected(id) => id,
            Invited::Incoming => self.admit(turn, &mut services.pool, ue),
            Invited::Guest => {
                let names = Names::of(&self.sip, turn.net, ue);
                return self.guests.admit(turn, &mut services.sip().agent, &names, flow, request, offer);
            }
        };
        let names = Names::of(&self.sip, turn.net, ue);
        let session = services.sip().agent.open(turn, Owner::Party(id.callee()), flow, request, names.contact());
        let call = &mut self.calls[id.index()];
        call.was_offered = true;
        call.is_emergency |= invitation.priority == Some(self.sip.priorities.emergency.as_bytes());
        call.callee.session = Some(session);
        call.offer_to_callee = offer.map(|(_, agreement)| agreement);
        match &offer {
            Some((offer, agreement)) => self.write_answer(turn.net, id.callee(), offer, agreement),
            None => self.write_first_offer(turn.net, id.callee()),
        }
        self.ring_or_accept(turn, services, id, invitation.rings());
    }

    /// Behind one address, only the names in an INVITE say whom it is for.
    fn called_ue(&self, net: &Network, request: &Message<'_>, invitation: &Invitation<'_>) -> Option<UeId> {
        if !net.is_shared() {
            return None;
        }
        let mcptt_id = invitation.info.request_uri.as_deref().unwrap_or_default();
        [request.uri(), mcptt_id.as_bytes(), request.to.uri].into_iter().find_map(|uri| ue_named(&self.sip, net, uri))
    }

    /// `caller` is absent for somebody else's UE. Returns `None` if the callee is busy.
    fn classify(&self, caller: Option<UeId>, callee: UeId, is_draining: bool) -> Option<Invited> {
        let present_call = self.ues[callee.index()].call;
        if caller.is_some() {
            let id = present_call?;
            let call = &self.calls[id.index()];
            let is_same = call.caller.ue == caller && call.callee.ue == Some(callee);
            let is_awaited =
                !call.was_offered && matches!(call.stage, Stage::Calling | Stage::Ringing | Stage::Unconfirmed);
            return (is_same && is_awaited).then_some(Invited::Expected(id));
        }
        if is_draining {
            return None;
        }
        if present_call.is_none() && self.config.media {
            return Some(Invited::Incoming);
        }
        // In plain SIP a UE takes any number of calls at once.
        let may_answer = present_call.is_none() || self.sip.plain;
        (may_answer && self.guests.has_room()).then_some(Invited::Guest)
    }

    /// A free UE of ours is called from outside. Its user answers at once, and leaves it to the caller to hang up.
    fn admit(&mut self, turn: &mut Turn<'_>, pool: &mut UePool, callee: UeId) -> CallId {
        turn.count(Counter::IncomingCalls);
        turn.count(Counter::SipCallsAnswered);
        self.incoming_calls += 1;
        let number = Cause::Outsider.call_number_on(turn.net.lane, self.incoming_calls);
        let script = Script::of_incoming_call(&self.config, self.seed, number);
        let extras = Extras::draw(&self.sip, self.seed, number);
        let mut call = Call::new(PlannedCall { number, at: turn.now, script }, extras, None, Some(callee));
        // We have not planned it, so it counts neither as established nor as failed.
        call.outcome = Outcome::Booked;
        let id = CallId(self.calls.insert(call) as u32);
        self.ues[callee.index()].call = Some(id);
        pool.claim(callee);
        pool.set_partner(callee, callee);
        id
    }

    fn ring_or_accept(&mut self, turn: &mut Turn<'_>, services: &mut Services, id: CallId, is_asked_to_ring: bool) {
        let call = &self.calls[id.index()];
        let Some(session) = call.callee.session else { return };
        if call.caller.ue.is_none() {
            // As SIPp's own callee does, which its caller's scenario allows for.
            services.sip().agent.respond(turn, session, RINGING, |_| {});
            return self.accept(turn, services, id);
        }
        let rings = is_asked_to_ring || (self.sip.plain && call.script.commencement == Commencement::Manual);
        if !rings {
            return self.accept(turn, services, id);
        }
        services.sip().agent.respond(turn, session, RINGING, |out| _ = out.header(Name::Supported).add("timer"));
        let wait = match call.script.response {
            Response::Accept | Response::Reject => call.script.response_time,
            Response::Nothing | Response::CallerCancels => self.callee_patience,
        };
        turn.set(self.user_timer, id.callee(), turn.now + wait);
    }

    /// The ringing has lasted as long as the script says.
    pub(super) fn end_ringing(&mut self, turn: &mut Turn<'_>, services: &mut Services, id: CallId) {
        let call = &self.calls[id.index()];
        let Some(session) = call.callee.session else { return };
        let response = call.script.response;
        if response == Response::Accept {
            return self.accept(turn, services, id);
        }
        let address = turn.net.address(Channel::Sip, call.ue(Side::Callee));
        services.sip().agent.respond(turn, session, TEMPORARILY_UNAVAILABLE, |out| {
            if response == Response::Reject {
                out.header(Name::Warning).add("399 ").add(address).add(" \"110 user declined the call invitation\"");
            }
        });
        let cause =
            if response == Response::Reject { Counter::CallsFailedRejected } else { Counter::CallsFailedNoAnswer };
        self.on_refused_by_callee(turn, services, id, cause);
        self.leave(turn, services, id.callee());
    }

    /// Sends the 200, with the answer or the offer that is ready.
    fn accept(&mut self, turn: &mut Turn<'_>, services: &mut Services, id: CallId) {
        let call = &mut self.calls[id.index()];
        let Some(session) = call.callee.session else { return };
        services.sip().agent.accept(turn, session, |body| body.extend_from_slice(&call.callee.sdp));
        call.is_accepted = true;
        if call.caller.ue.is_none() {
            call.stage = Stage::Established;
        }
        match call.offer_to_callee.take() {
            Some(agreement) => {
                self.take_agreement(turn, &mut services.media, id.callee(), agreement);
                if agreement.floor.is_some() {
                    self.start_talking(turn, &mut services.media, id.callee(), turn.now);
                }
            }
            None => call.callee.awaits_answer_in_ack = true,
        }
        if self.calls[id.index()].stage == Stage::Unconfirmed {
            self.establish(turn, id);
        }
    }
}
