//! Upgrades to an emergency and their cancellation, and the other re-INVITEs of a call.

use mcptt_calls::floor::Urgency;
use mcptt_calls::network_floor::Side;
use mcptt_calls::sip::Invitation;
use mcptt_codec::sdp::{FloorTerms, Sdp};
use mcptt_codec::sip::{Message, Method};
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{MILLISECOND, Nanos};

use super::caller::Extras;
use super::media::peer_of;
use super::{SipWorkload, Stage, from_slot, sip, slot};
use crate::engine::context::{Cx, Timer};
use crate::engine::media::{LegId, Media};
use crate::engine::script::Emergency;

/// How often a user looks whether the INVITE that holds up its own has ended.
const RETRY: Nanos = 20 * MILLISECOND;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Change {
    Upgrade,
    Cancel,
}

impl SipWorkload {
    /// An upgrade comes a third into the call, and a cancellation at two thirds.
    pub(super) fn plan_emergency(&self, cx: &mut Cx<'_>, index: u32) {
        let call = &self.calls[index as usize];
        let caller_declared = call.parties[0].ue.is_some_and(|ue| self.ues[ue as usize].in_emergency);
        let (side, thirds) = match call.script.emergency {
            Some(Emergency::CalleeUpgrades) if call.parties[1].session.is_some() => (Side::Callee, 1),
            _ if caller_declared && call.script.cancels_emergency => (Side::Caller, 2),
            Some(Emergency::CallerUpgrades | Emergency::CalleeUpgrades) if !caller_declared => (Side::Caller, 1),
            _ => return,
        };
        cx.set(Timer::CallEmergency, slot(index, side), cx.now + call.script.hold / 3 * thirds);
    }

    pub(in crate::engine) fn on_emergency_timer(&mut self, cx: &mut Cx<'_>, media: &mut Media, slot: u32, due: Nanos) {
        let (index, side) = from_slot(slot);
        let call = &mut self.calls[index as usize];
        let party = &mut call.parties[side as usize];
        let (Some(ue), Some(session), Stage::Established, false) = (party.ue, party.session, call.stage, self.draining)
        else {
            return;
        };
        let wanted =
            if self.ues[ue as usize].in_emergency && call.is_emergency { Change::Cancel } else { Change::Upgrade };
        let (change, pressed) = *party.change.get_or_insert((wanted, due));
        if !self.agent.is_steady(session) {
            return cx.set(Timer::CallEmergency, slot, cx.now + RETRY);
        }
        let overrides =
            call.parties[side.other() as usize].ue.is_none_or(|other| !self.ues[other as usize].in_emergency);
        let asks = change == Change::Upgrade && Extras::draw(cx, call.number).implicit_request;
        let requests = asks && media.request_with_upgrade(cx, LegId::private(ue), pressed, overrides);
        self.reinvite(cx, index, side, Some(change), requests);
    }

    /// Without a `change` it only refreshes the session.
    pub(super) fn reinvite(
        &mut self,
        cx: &mut Cx<'_>,
        index: u32,
        side: Side,
        change: Option<Change>,
        requests_floor: bool,
    ) -> Option<()> {
        let party = &self.calls[index as usize].parties[side as usize];
        let (session, last) = (party.session?, party.sdp.clone());
        let (model, mut sdp) = (Sdp::parse(&last).ok()?, Vec::new());
        let mut terms = FloorTerms::of(&model);
        terms.iter_mut().for_each(|terms| (terms.granted, terms.implicit_request) = (false, requests_floor));
        self.describe(cx, index, side, terms).follow(&model, &mut sdp);
        let (mut invitation, priorities) = (Invitation::default(), &sip(cx).priorities);
        let alerts = Extras::draw(cx, self.calls[index as usize].number).alerts;
        invitation.sdp = Some(&sdp);
        match change {
            Some(Change::Upgrade) => invitation.declare(priorities, alerts),
            Some(Change::Cancel) => invitation.cancel(priorities, alerts),
            None => {}
        }
        self.agent.request_in(cx, session, Method::Invite, |out| invitation.write(out)).then_some(())
    }

    pub(super) fn on_changed(
        &mut self,
        cx: &mut Cx<'_>,
        media: &mut Media,
        index: u32,
        side: Side,
        response: &Message<'_>,
        at: Nanos,
    ) {
        let (call, timer) = (&mut self.calls[index as usize], Timer::CallEmergency.key(slot(index, side)));
        let party = &mut call.parties[side as usize];
        // While the timer runs, the change still waits behind the refresh that this answers.
        let Some(((change, pressed), ue)) = party.change.take_if(|_| cx.io.timers.due(timer).is_none()).zip(party.ue)
        else {
            return;
        };
        match (change, response.status() < Some(300)) {
            (_, false) => {
                cx.count(Counter::CallsChangeRefused);
                media.withdraw_request(cx, LegId::private(ue));
            }
            (Change::Upgrade, true) => {
                cx.count(Counter::CallsUpgraded);
                cx.record(Hist::EmergencyUpgrade, pressed, at);
                (call.is_emergency, self.ues[ue as usize].in_emergency) = (true, true);
                cx.io
                    .timers
                    .update(timer, call.script.cancels_emergency.then_some(cx.now.max(pressed + call.script.hold / 3)));
            }
            (Change::Cancel, true) => {
                cx.count(Counter::CallsEmergencyCancelled);
                (call.is_emergency, self.ues[ue as usize].in_emergency) = (false, false);
            }
        }
        self.follow_emergency(media, index);
    }

    pub(super) fn on_reinvite(
        &mut self,
        cx: &mut Cx<'_>,
        media: &mut Media,
        index: u32,
        side: Side,
        request: &Message<'_>,
    ) {
        let (call, invitation) = (&mut self.calls[index as usize], Invitation::read(request).unwrap_or_default());
        let party = &call.parties[side as usize];
        let (Some(ue), Some(session), last) = (party.ue, party.session, party.sdp.clone()) else { return };
        // Without an offer, our last description is one.
        let offer = Sdp::parse(invitation.sdp.unwrap_or(&last)).ok();
        let Some((offer, peer)) = offer.and_then(|offer| Some((offer, peer_of(cx, &offer)?))) else {
            return self.agent.respond(cx, session, 488, |_| {});
        };
        if invitation.sdp.is_some() {
            media.redirect(LegId::private(ue), peer);
        }
        call.is_emergency = invitation.info.emergency.unwrap_or(call.is_emergency);
        self.ues[ue as usize].in_emergency &= invitation.info.emergency != Some(false);
        self.send_answer(cx, index, side, &offer);
        self.follow_emergency(media, index);
    }

    /// Gives both users' media the call's priority, and tells each whether it can override the other.
    pub(super) fn follow_emergency(&self, media: &mut Media, index: u32) {
        let call = &self.calls[index as usize];
        let (urgency, dscp) = if call.is_emergency {
            (Urgency::Emergency, self.config.emergency_dscp)
        } else {
            (Urgency::Normal, self.config.dscp)
        };
        let in_emergency =
            call.parties.each_ref().map(|party| party.ue.is_some_and(|ue| self.ues[ue as usize].in_emergency));
        for (side, ue) in Side::BOTH.into_iter().filter_map(|side| Some((side, call.parties[side as usize].ue?))) {
            media.set_urgency(LegId::private(ue), urgency, dscp);
            media.set_override(LegId::private(ue), in_emergency[side as usize] && !in_emergency[side.other() as usize]);
        }
    }
}
