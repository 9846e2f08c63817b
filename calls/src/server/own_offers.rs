//! Offers that the server makes by itself, of the speech that is in use. If a user's answer changes that speech, the
//! other user gets a re-INVITE in turn.

use mcptt_codec::sip::{Message, Method, SDP};

use super::call::Call;
use super::description::Purpose;
use super::{Count, Host, Refusal, Server};
use crate::network_floor::Side;

/// Two users who each change the speech in every answer would never come to rest.
const MAX_FOLLOW_UPS: u8 = 4;

/// Why we have made an offer that waits for its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OwnOffer {
    /// The session timer asked for a re-INVITE.
    Refresh,
    /// A re-INVITE came without an offer. Ours is in the 200, and the answer comes in the ACK.
    InResponse,
    /// The other user has changed the speech in an answer.
    FollowUp,
}

impl Call {
    pub(super) fn make_own_offer(&mut self, to: Side, kind: OwnOffer, scratch: &mut Vec<u8>) {
        self.describe(to, Purpose::OwnOffer, self.settled_terms(to), scratch);
        self.follow_ups = if kind == OwnOffer::FollowUp { self.follow_ups.saturating_add(1) } else { 0 };
        let party = self.party_mut(to);
        party.own_offer = Some(kind);
        party.follow_up_at = None;
    }
}

impl Server {
    pub(super) fn refresh(&mut self, host: &mut impl Host, index: u32, side: Side) {
        self.send_own_offer(host, index, side, OwnOffer::Refresh);
    }

    /// Sends the follow-ups that are due. One that meets another INVITE waits for T1.
    pub(super) fn follow_up(&mut self, host: &mut impl Host, index: u32) {
        let now = host.now();
        for side in Side::BOTH {
            let is_due = self.calls[index as usize].party(side).follow_up_at.is_some_and(|due| due <= now);
            if is_due && !self.send_own_offer(host, index, side, OwnOffer::FollowUp) {
                self.calls[index as usize].party_mut(side).follow_up_at = Some(now + self.system.config.sip.t1);
            }
        }
        self.calls[index as usize].arm(host, &self.system.config, index);
    }

    /// False if another INVITE is in the way.
    fn send_own_offer(&mut self, host: &mut impl Host, index: u32, to: Side, kind: OwnOffer) -> bool {
        let call = &mut self.calls[index as usize];
        let session = call.party(to).session;
        if call.change.is_some() || !self.agent.is_steady(session) {
            return false;
        }
        call.make_own_offer(to, kind, &mut self.scratch);
        self.agent.request_in(host, session, Method::Invite, |out| {
            out.part(SDP, |body| body.extend_from_slice(&call.party(to).sent));
        })
    }

    /// A user's re-INVITE has come while ours waits after a 491. Ours would be out of date by its turn.
    pub(super) fn withdraw_own_offer(&mut self, host: &mut impl Host, index: u32, side: Side) {
        let call = &mut self.calls[index as usize];
        let party = call.party_mut(side);
        let Some(kind) = party.own_offer.take() else { return };
        self.agent.withdraw_invite(party.session);
        if kind == OwnOffer::FollowUp {
            party.follow_up_at = Some(host.now() + self.system.config.sip.t1);
            call.arm(host, &self.system.config, index);
        }
    }

    /// A user has acknowledged a 2xx of ours.
    pub(super) fn on_confirmed(&mut self, host: &mut impl Host, index: u32, side: Side, ack: &Message<'_>) {
        self.send_owed_info(host, index, side);
        if self.calls[index as usize].party(side).own_offer == Some(OwnOffer::InResponse) {
            self.on_own_offer_answered(host, index, side, ack);
        }
    }

    /// `message` is a 2xx or an ACK. If it lacks the answer, the media stay as they are.
    pub(super) fn on_own_offer_answered(
        &mut self,
        host: &mut impl Host,
        index: u32,
        side: Side,
        message: &Message<'_>,
    ) {
        let call = &mut self.calls[index as usize];
        call.party_mut(side).own_offer = None;
        let Some(answer) = message.part(SDP) else { return };
        let other = side.other();
        let speech_before = call.speech_for(other);
        if call.take_answer(host, index, side, answer).is_err() {
            return self.end_in_disagreement(host, index);
        }
        call.apply_terms(host, &self.system.config, index);
        if call.speech_for(other) == speech_before {
            return;
        }
        if call.follow_ups >= MAX_FOLLOW_UPS {
            return self.end_in_disagreement(host, index);
        }
        call.party_mut(other).follow_up_at = Some(host.now());
        self.follow_up(host, index);
    }

    pub(super) fn on_own_offer_refused(&mut self, host: &mut impl Host, index: u32, side: Side) {
        if self.calls[index as usize].party_mut(side).own_offer.take() == Some(OwnOffer::FollowUp) {
            self.end_in_disagreement(host, index);
        }
    }

    /// The users no longer agree on the media, and there is no request left to refuse.
    fn end_in_disagreement(&mut self, host: &mut impl Host, index: u32) {
        host.count(Count::Refused(Refusal::NoCodec));
        self.end(host, index, &Side::BOTH);
    }
}
