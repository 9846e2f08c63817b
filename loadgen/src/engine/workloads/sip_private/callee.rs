//! The callee's side of a set-up.

use mcptt_calls::network_floor::Side;
use mcptt_calls::sip::{Flow, Invitation};
use mcptt_codec::monp::Commencement;
use mcptt_codec::sdp::{FloorTerms, Sdp, Speech};
use mcptt_codec::sip::{Message, Name};

use super::SipWorkload;
use super::call::Stage;
use crate::engine::media::Media;
use crate::engine::net::Turn;
use crate::engine::sip::status::{BAD_REQUEST, BUSY_HERE, NOT_ACCEPTABLE_HERE, RINGING, TEMPORARILY_UNAVAILABLE};
use crate::engine::sip::{Names, Owner, SipAgent, ue_named};
use crate::engine::workloads::script::Response;
use crate::engine::workloads::workload::Services;
use crate::model::{CallId, Channel, PartyId, UeId};

impl SipWorkload {
    pub(super) fn on_invite(
        &mut self,
        turn: &mut Turn<'_>,
        services: &mut Services,
        flow: Flow,
        request: &Message<'_>,
    ) {
        let agent = &mut services.sip().agent;
        let Ok(invitation) = Invitation::read(request) else { return agent.refuse(turn, flow, request, BAD_REQUEST) };
        let ue = if turn.net.is_shared() {
            ue_named(turn.net, request.uri()).unwrap_or(UeId::FIRST)
        } else {
            UeId(flow.local)
        };
        let calling_user = invitation.info.calling_user.as_deref().map_or(request.from.uri, str::as_bytes);
        let caller = if self.has_called { ue_named(turn.net, calling_user) } else { None };
        let expected = self.expected_call(caller, ue);
        let is_guest = caller.is_none() && self.takes_guest(ue, turn.is_draining());
        if expected.is_none() && !is_guest {
            return agent.refuse(turn, flow, request, BUSY_HERE);
        }
        let takes_any_codec = is_guest && self.sip.plain;
        let offer = match invitation.sdp.map(Sdp::parse) {
            Some(Ok(offer)) if takes_any_codec || Speech::of(&offer).is_ok() => offer,
            _ => return agent.refuse(turn, flow, request, NOT_ACCEPTABLE_HERE),
        };
        let names = Names::of(&self.sip, turn.net, ue);
        let Some(id) = expected else { return self.guests.admit(turn, agent, &names, flow, request, &offer) };

        let session = agent.open(turn, Owner::Party(id.callee()), flow, request, names.contact());
        let call = &mut self.calls[id.index()];
        call.was_offered = true;
        call.is_emergency |= invitation.priority == Some(self.sip.priorities.emergency.as_bytes());
        call.callee.session = Some(session);
        // The offer stands in for our own description until the user answers.
        call.callee.sdp = invitation.sdp.unwrap_or_default().to_vec();
        let rings = invitation.rings() || (self.sip.plain && call.script.commencement == Commencement::Manual);
        if !rings {
            return self.accept(turn, services, id);
        }
        agent.respond(turn, session, RINGING, |out| _ = out.header(Name::Supported).add("timer"));
        let wait = match call.script.response {
            Response::Accept | Response::Reject => call.script.response_time,
            Response::Nothing | Response::CallerCancels => self.callee_patience,
        };
        turn.set(self.user_timer, id.callee(), turn.now + wait);
    }

    /// The call of ours that an INVITE between these UEs is the first of.
    fn expected_call(&self, caller: Option<UeId>, callee: UeId) -> Option<CallId> {
        let id = self.ues[callee.index()].call?;
        let call = &self.calls[id.index()];
        let is_same = call.caller.ue == caller && call.callee.ue == Some(callee);
        (is_same && !call.was_offered && call.stage == Stage::Calling).then_some(id)
    }

    /// In plain SIP a UE takes any number of calls at once.
    fn takes_guest(&self, ue: UeId, is_draining: bool) -> bool {
        let is_free = self.ues[ue.index()].call.is_none();
        (is_free || self.sip.plain) && !is_draining && self.guests.has_room()
    }

    /// The ringing has lasted as long as the script says.
    pub(super) fn end_ringing(&mut self, turn: &mut Turn<'_>, services: &mut Services, id: CallId) {
        let call = &self.calls[id.index()];
        let Some(session) = call.callee.session else { return };
        if call.script.response == Response::Accept {
            return self.accept(turn, services, id);
        }
        let address = turn.net.address(Channel::Sip, call.ue(Side::Callee));
        services.sip().agent.respond(turn, session, TEMPORARILY_UNAVAILABLE, |out| {
            if call.script.response == Response::Reject {
                out.header(Name::Warning).add("399 ").add(address).add(" \"110 user declined the call invitation\"");
            }
        });
        self.leave(turn, services, id.callee());
    }

    fn accept(&mut self, turn: &mut Turn<'_>, services: &mut Services, id: CallId) {
        let text = std::mem::take(&mut self.calls[id.index()].callee.sdp);
        let Ok(offer) = Sdp::parse(&text) else { return };
        self.send_answer(turn, &mut services.sip().agent, id.callee(), &offer);
        if self.open_media(turn, &mut services.media, id.callee(), &offer) && FloorTerms::of(&offer).is_some() {
            self.start_talking(turn, &mut services.media, id.callee(), &offer, turn.now);
        }
    }

    /// Answers the INVITE or re-INVITE that waits.
    pub(super) fn send_answer(&mut self, turn: &mut Turn<'_>, agent: &mut SipAgent, id: PartyId, offer: &Sdp<'_>) {
        let terms = self.answered_terms(turn.net, id, offer);
        let description = self.describe(turn.net, id, terms);
        let party = self.calls[id.call.index()].party_mut(id.side);
        party.sdp.clear();
        description.follow(offer, &mut party.sdp);
        if let Some(session) = party.session {
            agent.accept(turn, session, |body| body.extend_from_slice(&party.sdp));
        }
    }

    /// Without floor control, the callee talks once it knows that the caller has its answer.
    pub(super) fn on_confirmed(&self, turn: &mut Turn<'_>, media: &mut Media, id: PartyId) {
        let call = &self.calls[id.call.index()];
        let is_first_answer = id.side == Side::Callee && call.callee.version == 1;
        if is_first_answer
            && !matches!(call.stage, Stage::Quiet | Stage::Ending)
            && let Ok(own) = Sdp::parse(&call.callee.sdp)
            && FloorTerms::of(&own).is_none()
        {
            self.start_talking(turn, media, id, &own, turn.now);
        }
    }
}
