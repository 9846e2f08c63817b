//! Upgrades to an emergency and their cancellation, and the other re-INVITEs of a call.

use mcptt_calls::network_floor::Side;
use mcptt_calls::sip::Invitation;
use mcptt_codec::sdp::{FloorTerms, Sdp};
use mcptt_codec::sip::{Message, Method};
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{MILLISECOND, Nanos};

use super::SipWorkload;
use super::call::{Change, Stage};
use super::media::peer_of;
use crate::engine::media::Media;
use crate::engine::net::Turn;
use crate::engine::sip::SipAgent;
use crate::engine::sip::status::NOT_ACCEPTABLE_HERE;
use crate::engine::workloads::script::Emergency;
use crate::engine::workloads::workload::Services;
use crate::model::{CallId, LegId, PartyId};

/// How often a user looks whether the INVITE that holds up its own has ended.
const RETRY: Nanos = 20 * MILLISECOND;

impl SipWorkload {
    /// An upgrade comes a third into the call, and a cancellation at two thirds.
    pub(super) fn plan_emergency(&self, turn: &mut Turn<'_>, id: CallId) {
        let call = &self.calls[id.index()];
        let caller_declared = self.is_in_emergency(call.caller.ue);
        let (side, thirds) = match call.script.emergency {
            Some(Emergency::CalleeUpgrades) if call.callee.session.is_some() => (Side::Callee, 1),
            _ if caller_declared && call.script.cancels_emergency => (Side::Caller, 2),
            Some(Emergency::CallerUpgrades | Emergency::CalleeUpgrades) if !caller_declared => (Side::Caller, 1),
            _ => return,
        };
        turn.set(self.emergency_timer, id.party(side), turn.now + call.script.hold / 3 * thirds);
    }

    pub(super) fn on_emergency_timer(&mut self, turn: &mut Turn<'_>, services: &mut Services, id: PartyId, due: Nanos) {
        let call = &mut self.calls[id.call.index()];
        let Some(session) = call.party(id.side).session else { return };
        if call.stage != Stage::Established || turn.is_draining() {
            return;
        }
        let ue = call.ue(id.side);
        let has_declared = self.ues[ue.index()].in_emergency && call.is_emergency;
        let wanted = if has_declared { Change::Cancel } else { Change::Upgrade };
        let (change, pressed) = *call.party_mut(id.side).change.get_or_insert((wanted, due));
        if !services.sip().agent.is_steady(session) {
            return turn.set(self.emergency_timer, id, turn.now + RETRY);
        }
        let asks_for_floor = change == Change::Upgrade && call.extras.implicit_request;
        let other = call.party(id.side.other()).ue;
        let overrides = !self.is_in_emergency(other);
        let requests_floor =
            asks_for_floor && services.media.request_with_upgrade(turn, LegId::Private(ue), pressed, overrides);
        self.reinvite(turn, &mut services.sip().agent, id, Some(change), requests_floor);
    }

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
        let last_text = call.party(id.side).sdp.clone();
        let Ok(last) = Sdp::parse(&last_text) else { return };
        let mut terms = FloorTerms::of(&last);
        if let Some(terms) = &mut terms {
            terms.granted = false;
            terms.implicit_request = requests_floor;
        }
        let mut offer = Vec::new();
        self.describe(turn.net, id, terms).follow(&last, &mut offer);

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

    /// Our re-INVITE has its final response.
    pub(super) fn on_changed(
        &mut self,
        turn: &mut Turn<'_>,
        media: &mut Media,
        id: PartyId,
        response: &Message<'_>,
        at: Nanos,
    ) {
        // While the timer runs, the change still waits behind the refresh that this answers.
        if turn.io.timers.due(self.emergency_timer.key(id)).is_some() {
            return;
        }
        let call = &mut self.calls[id.call.index()];
        let Some((change, pressed)) = call.party_mut(id.side).change.take() else { return };
        let ue = call.ue(id.side);
        if response.status() >= Some(300) {
            turn.count(Counter::CallsChangeRefused);
            media.withdraw_request(turn, LegId::Private(ue));
        } else if change == Change::Upgrade {
            turn.count(Counter::CallsUpgraded);
            turn.reporter.record(Hist::EmergencyUpgrade, pressed, at);
            call.is_emergency = true;
            self.ues[ue.index()].in_emergency = true;
            if call.script.cancels_emergency {
                turn.set(self.emergency_timer, id, turn.now.max(pressed + call.script.hold / 3));
            }
        } else {
            turn.count(Counter::CallsEmergencyCancelled);
            call.is_emergency = false;
            self.ues[ue.index()].in_emergency = false;
        }
        self.follow_emergency(media, id.call);
    }

    pub(super) fn on_reinvite(
        &mut self,
        turn: &mut Turn<'_>,
        services: &mut Services,
        id: PartyId,
        request: &Message<'_>,
    ) {
        let invitation = Invitation::read(request).unwrap_or_default();
        let call = &mut self.calls[id.call.index()];
        let Some(session) = call.party(id.side).session else { return };
        let ue = call.ue(id.side);
        // Without an offer, our last description is one.
        let last = call.party(id.side).sdp.clone();
        let offer = Sdp::parse(invitation.sdp.unwrap_or(&last)).ok();
        let peer = offer.as_ref().and_then(|offer| peer_of(turn.net, offer));
        let (Some(offer), Some(peer)) = (offer, peer) else {
            return services.sip().agent.respond(turn, session, NOT_ACCEPTABLE_HERE, |_| {});
        };
        if invitation.sdp.is_some() {
            services.media.redirect(LegId::Private(ue), peer);
        }
        if let Some(is_emergency) = invitation.info.emergency {
            call.is_emergency = is_emergency;
            self.ues[ue.index()].in_emergency &= is_emergency;
        }
        self.send_answer(turn, &mut services.sip().agent, id, &offer);
        self.follow_emergency(&mut services.media, id.call);
    }
}
