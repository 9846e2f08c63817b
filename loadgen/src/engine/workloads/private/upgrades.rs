//! The new offer and answer that come with an upgrade to an emergency (TS 24.379 clause 11.2.3.4.5).
//!
//! Between two UEs of ours, and through a relay, the upgrade repeats the call's descriptions and keeps its media.

use mcptt_codec::sdp::{Agreement, Party, Sdp};

use super::PrivateWorkload;
use super::call::{Call, Stage};
use super::descriptions::own_party;
use crate::engine::media::Media;
use crate::engine::media::negotiation::{accepted, take_answer};
use crate::engine::net::{Network, Turn};
use crate::model::{CallId, UeId};

impl PrivateWorkload {
    /// Our user is about to upgrade. Its offer has the one format that is in use.
    pub(super) fn write_upgrade_offer(&mut self, net: &Network, ue: UeId) {
        let Some((id, agreement)) = self.open_to_changes(ue) else { return };
        let mut offer = self.spare_texts.take();
        let call = &mut self.calls[id.index()];
        let own = next_version(net, call, ue, &agreement);
        if let Ok(last) = Sdp::parse(call.said_by(ue)) {
            self.abilities.write_offer_again(&last, &agreement, &own, &mut offer);
            std::mem::swap(call.said_by_mut(ue), &mut offer);
        }
        self.spare_texts.give_back(offer);
    }

    /// If the answer to our upgrade is of no use, the call goes on as it was.
    pub(super) fn take_upgrade_answer(&mut self, turn: &mut Turn<'_>, media: &mut Media, ue: UeId, text: &[u8]) {
        let Some((id, before)) = self.open_to_changes(ue) else { return };
        let Ok(answer) = Sdp::parse(text) else { return };
        let taken = take_answer(turn.net, &self.abilities.within(&before), &answer);
        let Some(mut agreement) = accepted(turn.reporter, "an answer", &answer, taken) else { return };
        agreement.floor = before.floor.and(agreement.floor);
        let call = &mut self.calls[id.index()];
        call.agreed_before_upgrade.get_or_insert(before);
        call.set_agreement(ue, agreement);
        media.renegotiate(turn, ue, &agreement);
    }

    /// Prepares the answer to the peer's upgrade. False if our UE cannot use its offer.
    pub(super) fn take_upgrade_offer(&mut self, turn: &mut Turn<'_>, media: &mut Media, ue: UeId, text: &[u8]) -> bool {
        let Some((id, before)) = self.open_to_changes(ue) else { return true };
        let Ok(offer) = Sdp::parse(text) else { return false };
        let Some(mut agreement) = self.read_offer(turn, &offer, false) else { return false };
        agreement.floor = before.floor.and(agreement.floor);
        let call = &mut self.calls[id.index()];
        let own = next_version(turn.net, call, ue, &agreement);
        let answer = call.said_by_mut(ue);
        answer.clear();
        self.abilities.write_answer(&offer, &agreement, &own, answer);
        call.agreed_before_upgrade.get_or_insert(before);
        call.set_agreement(ue, agreement);
        media.renegotiate(turn, ue, &agreement);
        true
    }

    /// The emergency is over, and the call has its first media again (clauses 11.2.3.4.6.5 and 11.2.3.4.6A).
    pub(super) fn undo_upgrade(&mut self, turn: &mut Turn<'_>, media: &mut Media, ue: UeId, id: CallId) {
        let call = &mut self.calls[id.index()];
        if let Some(first) = call.agreed_before_upgrade.take() {
            call.set_agreement(ue, first);
            media.renegotiate(turn, ue, &first);
        }
    }

    /// The UE's call and its agreement, if its media goes straight to somebody else's UE.
    fn open_to_changes(&self, ue: UeId) -> Option<(CallId, Agreement)> {
        let id = self.ues[ue.index()].call?;
        let call = &self.calls[id.index()];
        (self.has_outsider(call) && call.stage == Stage::Direct).then_some((id, *call.agreed_by(ue)?))
    }
}

fn next_version(net: &Network, call: &mut Call, ue: UeId, agreement: &Agreement) -> Party {
    call.version += 1;
    let queueing = agreement.floor.map(|(_, terms)| terms.queueing);
    Party { version: call.version, ..own_party(net, ue, call.number, queueing) }
}
