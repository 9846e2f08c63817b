//! What call control does to the floor of an on-network call.

use mcptt_calls::floor::State;
use mcptt_codec::sdp::FloorTerms;
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::Nanos;

use super::floor::{Floor, Input};
use super::talk::Press;
use super::{LegId, Media, Peer, Seat};
use crate::engine::context::Cx;

impl Media {
    /// `terms` are the server's.
    pub(in crate::engine) fn start_served_floor(&mut self, cx: &mut Cx<'_>, id: LegId, seat: Seat, terms: FloorTerms) {
        self.seat(cx, id, seat, Floor::served(terms.floor_ssrc.unwrap_or(id.ssrc(cx)), seat.queueing));
        self.legs.get_mut(id).into_iter().for_each(|leg| leg.plan_first_press(cx, id, seat.originator));
    }

    /// The INVITE has asked for the floor, at the time `pressed` if the wait is to be measured.
    pub(in crate::engine) fn take_request_of_call(
        &mut self,
        cx: &mut Cx<'_>,
        id: LegId,
        pressed: Option<Nanos>,
        granted: bool,
        at: Nanos,
    ) {
        let Some(leg) = self.legs.get_mut(id) else { return };
        leg.press(
            cx,
            id,
            Input::ImplicitPress,
            Press { at: pressed.unwrap_or(at), queued: false, measure: pressed.map(|_| Hist::CallAccess) },
        );
        if granted {
            leg.drive(cx, id, at, Input::ImplicitGrant);
        }
    }

    /// Returns whether the user needs the floor, so that its re-INVITE is to ask for it.
    pub(in crate::engine) fn request_with_upgrade(
        &mut self,
        cx: &mut Cx<'_>,
        id: LegId,
        pressed: Nanos,
        overrides: bool,
    ) -> bool {
        let Some(leg) = self.legs.get_mut(id) else { return false };
        let Some(talker) = leg
            .talker
            .as_mut()
            .filter(|talker| !matches!(talker.floor.state(), State::HasPermission | State::PendingGranted))
        else {
            return false;
        };
        // This press takes the place of any that is open.
        cx.add(Counter::FloorAbandoned, talker.press.take().is_some().into());
        let measure = Some(if overrides { Hist::EmergencyAccess } else { Hist::FloorAccess });
        leg.press(cx, id, Input::ImplicitPress, Press { at: pressed, queued: false, measure });
        true
    }

    /// The re-INVITE that asked for the floor has failed.
    pub(in crate::engine) fn withdraw_request(&mut self, cx: &mut Cx<'_>, id: LegId) {
        let is_asking = |leg: &&mut super::Leg| {
            leg.talker.as_ref().is_some_and(|talker| talker.floor.state() == State::PendingRequest)
        };
        self.legs.get_mut(id).filter(is_asking).into_iter().for_each(|leg| leg.drive(cx, id, cx.now, Input::Release));
    }

    pub(in crate::engine) fn set_override(&mut self, id: LegId, overrides: bool) {
        if let Some(Floor::Served(served)) = self.legs.get_mut(id).and_then(|leg| Some(&mut leg.talker.as_mut()?.floor))
        {
            served.overrides = overrides;
        }
    }

    pub(in crate::engine) fn redirect(&mut self, id: LegId, peer: Peer) {
        self.legs.get_mut(id).into_iter().for_each(|leg| leg.peer = Some(peer));
    }
}
