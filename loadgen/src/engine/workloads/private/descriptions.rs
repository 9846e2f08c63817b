//! The offer and the answer of an off-network private call.

use mcptt_codec::sdp::{Agreement, FloorTerms, Party, Sdp};

use super::PrivateWorkload;
use crate::engine::media::negotiation::{accepted, take_answer, take_offer};
use crate::engine::net::{Network, Turn};
use crate::engine::reporter::WireFormat;
use crate::engine::workloads::demand::PlannedCall;
use crate::engine::workloads::script::write_unusable_offer;
use crate::engine::workloads::workload::USUAL_SDP_LEN;
use crate::model::{CallId, Channel, UeId};

/// Emptied buffers for descriptions, so that a new call allocates none.
pub(super) struct SpareTexts(Vec<Vec<u8>>);

impl SpareTexts {
    /// Enough for so many calls at once.
    pub(super) fn new(calls: usize) -> Self {
        Self(std::iter::repeat_with(|| Vec::with_capacity(USUAL_SDP_LEN)).take(2 * calls).collect())
    }

    pub(super) fn take(&mut self) -> Vec<u8> {
        self.0.pop().unwrap_or_else(|| Vec::with_capacity(USUAL_SDP_LEN))
    }

    pub(super) fn give_back(&mut self, mut text: Vec<u8>) {
        text.clear();
        self.0.push(text);
    }
}

impl PrivateWorkload {
    pub(super) fn write_offer(&self, net: &Network, planned: &PlannedCall, caller: UeId, out: &mut Vec<u8>) {
        let queueing = self.config.floor_control.then_some(self.config.talk.queueing);
        let own = own_party(net, caller, planned.number, queueing);
        if planned.script.has_unusable_media() {
            write_unusable_offer(&own, out);
        } else {
            self.abilities.write_offer(&own, true, out);
        }
    }

    /// What the callee can agree to. A refusal that the call's script has planned is not counted.
    pub(super) fn read_offer(
        &self,
        turn: &mut Turn<'_>,
        offer: &Sdp<'_>,
        is_planned_refusal: bool,
    ) -> Option<Agreement> {
        let taken = take_offer(turn.net, &self.abilities, offer);
        let mut agreement =
            if is_planned_refusal { taken.ok() } else { accepted(turn.reporter, "an offer", offer, taken) }?;
        if !self.config.floor_control {
            agreement.floor = None;
        }
        if let Some((_, terms)) = &mut agreement.floor {
            terms.queueing &= self.config.talk.queueing;
        }
        Some(agreement)
    }

    /// It is sent once the callee's user has accepted.
    pub(super) fn write_answer(&mut self, net: &Network, id: CallId, offer: &Sdp<'_>, agreement: Agreement) {
        let call = &mut self.calls[id.index()];
        let own = own_party(net, call.callee, call.number, agreement.floor.map(|(_, terms)| terms.queueing));
        self.abilities.write_answer(offer, &agreement, &own, &mut call.answer);
        call.agreed_by_callee = Some(agreement);
    }

    /// What the caller is bound to by the ACCEPT's description. `None` if it cannot use that.
    pub(super) fn read_answer(&self, turn: &mut Turn<'_>, text: &[u8]) -> Option<Agreement> {
        let answer = turn.reporter.parsed(WireFormat::SDP, Sdp::parse(text))?;
        let mut agreement =
            accepted(turn.reporter, "an answer", &answer, take_answer(turn.net, &self.abilities, &answer))?;
        if !self.config.floor_control {
            agreement.floor = None;
        }
        Some(agreement)
    }
}

/// `queueing` is absent for a call without floor control.
pub(super) fn own_party(net: &Network, ue: UeId, session: u64, queueing: Option<bool>) -> Party {
    let floor = queueing.map(|queueing| {
        let mut terms = FloorTerms::default();
        terms.queueing = queueing;
        (net.address(Channel::Floor, ue).port(), terms)
    });
    Party { session, version: 1, audio: net.address(Channel::Audio, ue), ssrc: None, floor }
}
