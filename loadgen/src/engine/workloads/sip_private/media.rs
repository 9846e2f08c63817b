//! From what a SIP call has agreed to its voice and floor control.

use mcptt_calls::floor::Urgency;
use mcptt_calls::network_floor::Side;
use mcptt_codec::monp::Commencement;
use mcptt_codec::sdp::Agreement;
use mcptt_metrics::Counter;
use mcptt_netio::Nanos;

use super::SipWorkload;
use super::call::{Call, Stage};
use crate::engine::media::{Company, FloorRole, Media};
use crate::engine::net::{Delivery, Turn};
use crate::model::{CallId, LegId, PartyId, RelayId};

impl SipWorkload {
    /// An offer and its answer are complete. With its first, the party starts to listen.
    pub(super) fn take_agreement(&mut self, turn: &mut Turn<'_>, media: &mut Media, id: PartyId, agreement: Agreement) {
        let call = &mut self.calls[id.call.index()];
        let ue = call.ue(id.side);
        let before = call.party_mut(id.side).agreement.replace(agreement);
        if !agreement.audio.ip().is_unspecified() {
            turn.reporter.sends_to(agreement.audio.ip());
        }
        if before.is_some_and(|before| before.sends) && !agreement.sends {
            turn.count(Counter::CallsHeld);
        }
        if let Some(before) = before {
            media.renegotiate(turn, ue, &agreement);
            if before.floor.is_none() && agreement.floor.is_some() {
                media.stop_talking(turn, LegId::Private(ue));
                self.start_talking(turn, media, id, turn.now);
            }
            return;
        }
        // A plain peer may answer a call itself that was meant for a UE of ours.
        let reaches_callee = call.was_offered || !self.sip.plain;
        let company = match (call.caller.ue, call.callee.ue) {
            (Some(caller), Some(_)) if reaches_callee => Company::Own(LegId::Private(caller), RelayId::NONE),
            _ => Company::Outside,
        };
        media.open(turn, LegId::Private(ue), company, &agreement);
    }

    /// Starts the party's voice or its floor control, unless it has already. `at` is when its agreement came.
    pub(super) fn start_talking(&self, turn: &mut Turn<'_>, media: &mut Media, id: PartyId, at: Nanos) {
        let call = &self.calls[id.call.index()];
        let leg = LegId::Private(call.ue(id.side));
        let Some(agreement) = &call.party(id.side).agreement else { return };
        let is_ending = turn.is_draining() || matches!(call.stage, Stage::Quiet | Stage::Ending);
        if !self.config.media || is_ending || media.is_established(leg) {
            return;
        }
        let Some((_, terms)) = agreement.floor else {
            media.talk_freely(turn, leg);
            return self.follow_emergency(media, id.call);
        };
        let originator = id.side == Side::Caller;
        let role = FloorRole {
            habits: self.habits,
            queueing: terms.queueing,
            originator,
            urgency: urgency_of(call),
            call_number: call.number,
        };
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
        let dscp = if call.is_emergency { self.config.emergency_dscp } else { self.config.dscp };
        for side in Side::BOTH {
            let Some(ue) = call.party(side).ue else { continue };
            let overrides = self.is_in_emergency(Some(ue)) && !self.is_in_emergency(call.party(side.other()).ue);
            media.set_urgency(LegId::Private(ue), urgency_of(call), dscp);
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

fn urgency_of(call: &Call) -> Urgency {
    if call.is_emergency { Urgency::Emergency } else { Urgency::Normal }
}
