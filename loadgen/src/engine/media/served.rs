//! What call control does to the floor of an on-network call.

use mcptt_calls::floor::State;
use mcptt_codec::sdp::FloorTerms;
use mcptt_metrics::Hist;
use mcptt_netio::Nanos;

use super::Media;
use super::floor::{Floor, Input};
use super::talk::FloorRole;
use super::talker::{PATIENCE, Press, Talker};
use crate::engine::net::Turn;
use crate::model::LegId;

impl Media {
    /// `terms` are the server's. Nobody has the floor at first, and the caller is the first to ask.
    pub(crate) fn start_served_floor(&mut self, turn: &mut Turn<'_>, id: LegId, role: FloorRole, terms: FloorTerms) {
        let ssrc = terms.floor_ssrc.unwrap_or(turn.net.ssrc(id));
        self.add_talker(turn.net, id, role, Floor::on_network(ssrc, role.queueing));
        if let (Some(leg), Some(ssrc), true) = (self.legs.get_mut(id), terms.ssrc, role.originator) {
            leg.ssrc = ssrc;
        }
        let pause = self.rules.habits(role.habits).talk.pause;
        let Some(talker) = self.talker(id) else { return };
        let wait = pause.sample(&mut talker.random) + if role.originator { 0 } else { PATIENCE };
        turn.set(self.rules.talk_timer, id, turn.now + wait);
    }

    /// The INVITE has asked for the floor, at the time `pressed` if the wait is to be measured. Its answer came `at`.
    pub(crate) fn take_request_of_call(
        &mut self,
        turn: &mut Turn<'_>,
        id: LegId,
        pressed: Option<Nanos>,
        granted: bool,
        at: Nanos,
    ) {
        let Some(leg) = self.legs.get_mut(id) else { return };
        let press = match pressed {
            Some(pressed) => Press::new(pressed, Some(Hist::CallAccess)),
            None => Press::new(at, None),
        };
        leg.press(turn, &self.rules, id, Input::ImplicitPress, press);
        if granted {
            leg.drive(turn, &self.rules, id, at, Input::ImplicitGrant);
        }
    }

    /// Returns whether the user needs the floor, so that its re-INVITE is to ask for it.
    pub(crate) fn request_with_upgrade(
        &mut self,
        turn: &mut Turn<'_>,
        id: LegId,
        pressed: Nanos,
        overrides: bool,
    ) -> bool {
        let Some(leg) = self.legs.get_mut(id) else { return false };
        let Some(talker) = &mut leg.talker else { return false };
        if matches!(talker.floor.state(), State::HasPermission | State::PendingGranted) {
            return false;
        }
        // This press takes the place of any that is open.
        talker.abandon_press(turn.reporter);
        leg.press(turn, &self.rules, id, Input::ImplicitPress, Press::in_call(pressed, overrides));
        true
    }

    /// The re-INVITE that asked for the floor has failed.
    pub(crate) fn withdraw_request(&mut self, turn: &mut Turn<'_>, id: LegId) {
        if self.talker(id).is_some_and(|talker| talker.floor.state() == State::PendingRequest) {
            self.drive(turn, id, Input::Release);
        }
    }

    /// Whether the user is in an emergency and the other party is not.
    pub(crate) fn set_override(&mut self, id: LegId, overrides: bool) {
        if let Some(Talker { floor: Floor::OnNetwork(served), .. }) = self.talker(id) {
            served.overrides = overrides;
        }
    }

    fn talker(&mut self, id: LegId) -> Option<&mut Talker> {
        self.legs.get_mut(id)?.talker.as_mut()
    }
}
