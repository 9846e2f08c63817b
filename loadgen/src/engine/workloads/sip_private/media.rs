//! From the descriptions of a SIP call to its voice and floor control.

use mcptt_calls::floor::Urgency;
use mcptt_calls::network_floor::Side;
use mcptt_codec::monp::Commencement;
use mcptt_codec::sdp::{self, FloorTerms, Sdp, Speech};
use mcptt_netio::Nanos;

use super::SipWorkload;
use super::call::Stage;
use crate::engine::media::{FloorRole, Media, PREEMPTING_PRIORITY, Peer};
use crate::engine::net::{Delivery, Network, Turn};
use crate::model::{CallId, Channel, LegId, PartyId, RelayId};

impl SipWorkload {
    /// What the caller says of floor control. `None` for a call without it.
    pub(super) fn offered_terms(&self, net: &Network, id: CallId) -> Option<FloorTerms> {
        if !self.config.floor_control || self.sip.plain {
            return None;
        }
        let call = &self.calls[id.index()];
        let mut terms = FloorTerms::default();
        terms.implicit_request = call.extras.implicit_request;
        terms.granted = call.extras.implicit_request;
        terms.queueing = self.config.talk.queueing;
        terms.priority = Some(PREEMPTING_PRIORITY);
        terms.floor_ssrc = Some(net.ssrc(LegId::Private(call.ue(Side::Caller))));
        Some(terms)
    }

    /// What a party says of floor control in answer to an offer.
    pub(super) fn answered_terms(&self, net: &Network, id: PartyId, offer: &Sdp<'_>) -> Option<FloorTerms> {
        if !self.config.floor_control {
            return None;
        }
        let offered = FloorTerms::of(offer)?;
        let mut terms = FloorTerms::default();
        terms.queueing = self.config.talk.queueing && offered.queueing;
        terms.priority = offered.priority;
        if offered.floor_ssrc.is_some() {
            terms.floor_ssrc = Some(net.ssrc(LegId::Private(self.calls[id.call.index()].ue(id.side))));
        }
        Some(terms)
    }

    /// The next version of a party's description.
    pub(super) fn describe(&mut self, net: &Network, id: PartyId, terms: Option<FloorTerms>) -> sdp::Party {
        let call = &mut self.calls[id.call.index()];
        let ue = call.ue(id.side);
        call.party_mut(id.side).version += 1;
        sdp::Party {
            session: call.number,
            version: call.party(id.side).version,
            audio: net.address(Channel::Audio, ue),
            ssrc: if self.sip.plain { None } else { Some(net.ssrc(LegId::Private(ue))) },
            floor: terms.map(|terms| (net.address(Channel::Floor, ue).port(), terms)),
        }
    }

    /// The party listens from now on. False if the other side's description is of no use.
    pub(super) fn open_media(&self, turn: &mut Turn<'_>, media: &mut Media, id: PartyId, theirs: &Sdp<'_>) -> bool {
        let Some(peer) = peer_of(turn.net, theirs) else { return false };
        turn.reporter.sends_to(peer.audio.ip());
        if self.config.media {
            let call = &self.calls[id.call.index()];
            let conversation = LegId::Private(call.ue(Side::Caller));
            media.open(turn, LegId::Private(call.ue(id.side)), conversation, Some(peer), RelayId::NONE);
        }
        true
    }

    /// `agreed` is the description that settles the terms, and `at` is when it came.
    pub(super) fn start_talking(
        &self,
        turn: &mut Turn<'_>,
        media: &mut Media,
        id: PartyId,
        agreed: &Sdp<'_>,
        at: Nanos,
    ) {
        if !self.config.media || turn.is_draining() {
            return;
        }
        let call = &self.calls[id.call.index()];
        let leg = LegId::Private(call.ue(id.side));
        let terms = if self.config.floor_control { FloorTerms::of(agreed) } else { None };
        let Some(terms) = terms else {
            media.talk_freely(turn, leg);
            return self.follow_emergency(media, id.call);
        };
        let originator = id.side == Side::Caller;
        let role = FloorRole { habits: self.habits, queueing: terms.queueing, originator, call_number: call.number };
        media.start_served_floor(turn, leg, role, terms);
        self.follow_emergency(media, id.call);
        if originator && terms.implicit_request {
            // The wait in a manual call is mostly the callee's user's.
            let pressed = if call.script.commencement == Commencement::Manual { None } else { Some(call.planned) };
            media.take_request_of_call(turn, leg, pressed, terms.granted, at);
        }
    }

    /// Gives both users' media the call's priority, and tells each whether it can override the other.
    pub(super) fn follow_emergency(&self, media: &mut Media, id: CallId) {
        let call = &self.calls[id.index()];
        let (urgency, dscp) = if call.is_emergency {
            (Urgency::Emergency, self.config.emergency_dscp)
        } else {
            (Urgency::Normal, self.config.dscp)
        };
        for side in Side::BOTH {
            let Some(ue) = call.party(side).ue else { continue };
            let overrides = self.is_in_emergency(Some(ue)) && !self.is_in_emergency(call.party(side.other()).ue);
            media.set_urgency(LegId::Private(ue), urgency, dscp);
            media.set_override(LegId::Private(ue), overrides);
        }
    }

    /// Returns whether the floor machine is not to see this message now.
    pub(super) fn keeps_floor_packet(&mut self, delivery: &Delivery<'_>, is_draining: bool) -> bool {
        let Some(id) = self.ues[delivery.ue.index()].call else { return true };
        let call = &mut self.calls[id.index()];
        // It has overtaken its call's answer (TS 24.380 clause 6.2.4.2).
        if matches!(call.stage, Stage::Calling | Stage::Ringing) && call.caller.ue == Some(delivery.ue) {
            delivery.payload.clone_into(&mut call.early_floor_message);
            return true;
        }
        // Once a user has fallen silent for good, the server's messages are of no interest.
        is_draining || !self.config.media || matches!(call.stage, Stage::Quiet | Stage::Ending)
    }
}

/// `None` if the description has no speech that our UEs can reach.
pub(super) fn peer_of(net: &Network, theirs: &Sdp<'_>) -> Option<Peer> {
    let speech = Speech::of(theirs).ok()?;
    let is_in_reach = speech.addresses().all(|to| net.may_call(to.ip()));
    is_in_reach.then_some(Peer { audio: speech.audio, floor: speech.floor.map(|floor| floor.address) })
}
