//! Upgrades to an emergency, and their cancellation.

use mcptt_calls::network_floor::Side;
use mcptt_codec::sip::Message;
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{MILLISECOND, Nanos};

use super::SipWorkload;
use super::call::{Change, Stage};
use crate::engine::media::Media;
use crate::engine::net::Turn;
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
}
