//! The re-INVITEs of a call: a refresh, a hold, a move, another codec, or an emergency.

use mcptt_calls::sip::Invitation;
use mcptt_codec::sip::{Message, Method, SDP};
use mcptt_metrics::Counter;

use super::SipWorkload;
use super::call::Change;
use crate::engine::net::Turn;
use crate::engine::sip::SipAgent;
use crate::engine::sip::status::NOT_ACCEPTABLE_HERE;
use crate::engine::workloads::workload::Services;
use crate::model::PartyId;

impl SipWorkload {
    /// Without a `change` it only refreshes the session.
    pub(super) fn reinvite(
        &mut self,
        turn: &mut Turn<'_>,
        agent: &mut SipAgent,
        id: PartyId,
        change: Option<Change>,
        requests_floor: bool,
    ) {
        let call = &self.calls[id.call.index()];
        let alerts = call.extras.alerts;
        let Some(session) = call.party(id.side).session else { return };
        let offer = self.present_offer(turn, id, requests_floor);
        let mut invitation = Invitation::default();
        invitation.sdp = Some(&offer);
        match change {
            Some(Change::Upgrade) => invitation.declare(&self.sip.priorities, alerts),
            Some(Change::Cancel) => invitation.cancel(&self.sip.priorities, alerts),
            None => {}
        }
        let (agent, mut host) = agent.with(turn);
        agent.request_in(&mut host, session, Method::Invite, |out| invitation.write(out));
    }

    /// Our re-INVITE has been accepted. If its answer is of no use, the call goes on as it was.
    pub(super) fn on_reinvite_answered(
        &mut self,
        turn: &mut Turn<'_>,
        services: &mut Services,
        id: PartyId,
        response: &Message<'_>,
    ) {
        if let Some(agreement) = self.read_answer(turn, id, response.part(SDP)) {
            self.take_agreement(turn, &mut services.media, id, agreement);
        }
    }

    pub(super) fn on_reinvite(
        &mut self,
        turn: &mut Turn<'_>,
        services: &mut Services,
        id: PartyId,
        request: &Message<'_>,
    ) {
        let invitation = Invitation::read(request).unwrap_or_default();
        let Some(session) = self.calls[id.call.index()].party(id.side).session else { return };
        if let Some(text) = invitation.sdp {
            let Some((offer, agreement)) = self.read_offer(turn, text) else {
                return services.sip().agent.respond(turn, session, NOT_ACCEPTABLE_HERE, |_| {});
            };
            self.write_answer(turn.net, id, &offer, &agreement);
            self.take_agreement(turn, &mut services.media, id, agreement);
        } else {
            // The offer is ours to make, and the ACK will bring its answer (RFC 3261 section 14.2).
            let offer = self.present_offer(turn, id, false);
            let party = self.calls[id.call.index()].party_mut(id.side);
            party.sdp = offer;
            party.awaits_answer_in_ack = true;
        }
        let call = &mut self.calls[id.call.index()];
        if let Some(is_emergency) = invitation.info.emergency {
            call.is_emergency = is_emergency;
            self.ues[call.ue(id.side).index()].in_emergency &= is_emergency;
        }
        services.sip().agent.accept(turn, session, |body| body.extend_from_slice(&call.party(id.side).sdp));
        self.follow_emergency(&mut services.media, id.call);
    }

    /// The ACK of our 200 has come.
    pub(super) fn on_confirmed(
        &mut self,
        turn: &mut Turn<'_>,
        services: &mut Services,
        id: PartyId,
        ack: Option<&Message<'_>>,
    ) {
        let party = self.calls[id.call.index()].party_mut(id.side);
        if std::mem::take(&mut party.awaits_answer_in_ack) {
            let Some(agreement) = ack.and_then(|ack| self.read_answer(turn, id, ack.part(SDP))) else {
                // An ACK cannot be refused (RFC 3261 section 13.3.1.4).
                return self.hang_up(turn, &mut services.sip().agent, id);
            };
            self.take_agreement(turn, &mut services.media, id, agreement);
        }
        let call = &mut self.calls[id.call.index()];
        if id == id.call.callee() && !std::mem::replace(&mut call.is_acknowledged, true) {
            if call.caller.ue.is_none() {
                turn.count(Counter::IncomingCallsEstablished);
            }
            // Without floor control, the callee talks once it knows that the caller has its answer.
            self.start_talking(turn, &mut services.media, id, turn.now);
        }
    }

    /// In a call that has agreed on nothing, that is its first offer again.
    fn present_offer(&mut self, turn: &Turn<'_>, id: PartyId, requests_floor: bool) -> Vec<u8> {
        let again = self.write_offer_again(turn.net, id, requests_floor);
        again.unwrap_or_else(|| self.calls[id.call.index()].party(id.side).sdp.clone())
    }
}
