//! The offers and answers of a SIP call.

use mcptt_calls::network_floor::Side;
use mcptt_codec::sdp::{self, Agreement, FloorTerms, Sdp};
use mcptt_metrics::Counter;

use super::SipWorkload;
use crate::engine::media::PREEMPTING_PRIORITY;
use crate::engine::media::negotiation::{accepted, take_answer, take_offer};
use crate::engine::net::{Network, Turn};
use crate::engine::reporter::WireFormat;
use crate::engine::workloads::script::write_unusable_offer;
use crate::engine::workloads::workload::USUAL_SDP_LEN;
use crate::model::{Channel, LegId, PartyId};

impl SipWorkload {
    /// Makes it the party's description. It is the caller's, or that of a callee whose INVITE had none.
    pub(super) fn write_first_offer(&mut self, net: &Network, id: PartyId) {
        let terms = self.offered_terms(net, id);
        let own = self.describe(net, id, terms);
        let call = &mut self.calls[id.call.index()];
        let is_unusable = call.script.has_unusable_media();
        let text = &mut call.party_mut(id.side).sdp;
        text.clear();
        text.reserve(USUAL_SDP_LEN);
        if is_unusable {
            write_unusable_offer(&own, text);
        } else {
            self.abilities.write_offer(&own, true, text);
        }
    }

    /// A new offer of what has been agreed. `None` if nothing has.
    pub(super) fn write_offer_again(&mut self, net: &Network, id: PartyId, requests_floor: bool) -> Option<Vec<u8>> {
        let party = self.calls[id.call.index()].party(id.side);
        let agreement = party.agreement?;
        let last_text = party.sdp.clone();
        let last = Sdp::parse(&last_text).ok()?;
        let mut terms = agreement.floor.and(FloorTerms::of(&last));
        if let Some(terms) = &mut terms {
            terms.granted = false;
            terms.implicit_request = requests_floor;
        }
        let own = self.describe(net, id, terms);
        let mut offer = Vec::with_capacity(USUAL_SDP_LEN);
        self.abilities.write_offer_again(&last, &agreement, &own, &mut offer);
        Some(offer)
    }

    /// Makes it the party's description.
    pub(super) fn write_answer(&mut self, net: &Network, id: PartyId, offer: &Sdp<'_>, agreement: &Agreement) {
        let terms = agreement.floor.map(|(_, offered)| self.answered_terms(net, id, offered));
        let own = self.describe(net, id, terms);
        let text = &mut self.calls[id.call.index()].party_mut(id.side).sdp;
        text.clear();
        self.abilities.write_answer(offer, agreement, &own, text);
    }

    /// `None` if a UE of ours cannot use it, which is counted.
    pub(super) fn read_offer<'a>(&self, turn: &mut Turn<'_>, text: &'a [u8]) -> Option<(Sdp<'a>, Agreement)> {
        let offer = turn.reporter.parsed(WireFormat::SDP, Sdp::parse(text))?;
        let mut agreement = accepted(turn.reporter, "an offer", &offer, take_offer(turn.net, &self.abilities, &offer))?;
        if !self.config.floor_control {
            agreement.floor = None;
        }
        Some((offer, agreement))
    }

    /// Of the response or the ACK that answers the party's offer. As `read_offer`.
    pub(super) fn read_answer(&self, turn: &mut Turn<'_>, id: PartyId, text: Option<&[u8]>) -> Option<Agreement> {
        let Some(text) = text else {
            turn.reporter.example(Counter::SdpRefused, format_args!("an answer that had no SDP"));
            return None;
        };
        let answer = turn.reporter.parsed(WireFormat::SDP, Sdp::parse(text))?;
        let before = self.calls[id.call.index()].party(id.side).agreement;
        let offered = before.map_or(self.abilities, |agreement| self.abilities.within(&agreement));
        let mut agreement = accepted(turn.reporter, "an answer", &answer, take_answer(turn.net, &offered, &answer))?;
        let has_offered_floor = before.map_or(self.offers_floor_control(), |agreement| agreement.floor.is_some());
        if !has_offered_floor {
            agreement.floor = None;
        }
        Some(agreement)
    }

    fn offers_floor_control(&self) -> bool {
        self.config.floor_control && !self.sip.plain
    }

    /// What a party says of floor control in a first offer. `None` for a call without it.
    fn offered_terms(&self, net: &Network, id: PartyId) -> Option<FloorTerms> {
        if !self.offers_floor_control() {
            return None;
        }
        let call = &self.calls[id.call.index()];
        let mut terms = FloorTerms::default();
        terms.implicit_request = id.side == Side::Caller && call.extras.implicit_request;
        terms.granted = terms.implicit_request;
        terms.queueing = self.config.talk.queueing;
        terms.priority = Some(PREEMPTING_PRIORITY);
        terms.floor_ssrc = Some(net.ssrc(LegId::Private(call.ue(id.side))));
        Some(terms)
    }

    fn answered_terms(&self, net: &Network, id: PartyId, offered: FloorTerms) -> FloorTerms {
        let mut terms = FloorTerms::default();
        terms.queueing = self.config.talk.queueing && offered.queueing;
        terms.priority = offered.priority;
        if offered.floor_ssrc.is_some() {
            terms.floor_ssrc = Some(net.ssrc(LegId::Private(self.calls[id.call.index()].ue(id.side))));
        }
        terms
    }

    /// The next version of a party's description.
    fn describe(&mut self, net: &Network, id: PartyId, terms: Option<FloorTerms>) -> sdp::Party {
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
}
