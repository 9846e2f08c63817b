//! Offer and answer with each user of a call (RFC 3264). Voice is forwarded unchanged, so each is given the other's
//! speech terms. Floor control ends at the server, and has terms of its own.

use mcptt_codec::sdp::passing::{Audio, Direction, Passed};
use mcptt_codec::sdp::{self, FloorTerms, Sdp};

use super::call::Call;
use super::{Host, Refusal};
use crate::network_floor::Side;

/// A call keeps each side's description, so this bounds its memory.
const MAX_SDP: usize = 4096;

/// A description whose speech can be passed on.
pub(super) struct Parsed<'a> {
    text: &'a [u8],
    sdp: Sdp<'a>,
    pub(super) audio: Audio<'a>,
}

impl<'a> Parsed<'a> {
    /// Reads what a user has sent.
    fn received(text: &'a [u8]) -> Result<Self, Refusal> {
        Refusal::NoCodec.unless(text.len() <= MAX_SDP)?;
        Self::of(text).ok_or(Refusal::NoCodec)
    }

    /// The offer of a new call must have the MCPTT speech codec (clause 11.1.1.3.1.1). The callee may choose another.
    pub(super) fn first_offer(text: Option<&'a [u8]>) -> Result<Self, Refusal> {
        let offer = Self::received(text.ok_or(Refusal::NoCodec)?)?;
        Refusal::NoCodec.unless(offer.audio.has_amr_wb())?;
        Ok(offer)
    }

    fn of(text: &'a [u8]) -> Option<Self> {
        let sdp = Sdp::parse(text).ok()?;
        Some(Self { text, sdp, audio: Audio::of(&sdp)? })
    }
}

/// What a user has last said of its media.
#[derive(Debug)]
pub(super) struct Description {
    /// It is empty for the callee until that has answered.
    text: Vec<u8>,
    /// What it has said of floor control.
    pub(super) terms: Option<FloorTerms>,
    direction: Direction,
    /// The direction that it would take if the other user set no limit. An offer of our own names this one, or a held
    /// call could not be resumed by a re-INVITE without an offer (RFC 6337 section 5.3).
    wish: Direction,
    /// The SSRC for its RTP, which Floor Granted and Floor Taken name (TS 24.380 clause 6.3.4.4.2).
    pub(super) ssrc: u32,
}

impl Description {
    /// For a user who has said nothing yet, with the SSRC that we have made for it.
    pub(super) fn new(ssrc: u32) -> Self {
        Self { text: Vec::new(), terms: None, direction: Direction::BOTH, wish: Direction::BOTH, ssrc }
    }
}

/// What a description of ours is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// It passes the other user's offer on, with all its formats.
    PassedOffer,
    /// It offers what is in use, for a refresh or a re-INVITE that came without an offer.
    OwnOffer,
    /// It answers the recipient's offer.
    Answer,
}

impl Call {
    /// Whether the directions of both users let this one's voice through.
    pub(super) fn may_send(&self, from: Side) -> bool {
        self.party(from).description.direction.sends && self.party(from.other()).description.direction.receives
    }

    /// Reads the offer of a re-INVITE. It must have the MCPTT speech codec (clause 11.1.1.3.1.3), or else one that the
    /// other user has too.
    pub(super) fn read_offer<'a>(&self, side: Side, text: &'a [u8]) -> Result<Parsed<'a>, Refusal> {
        let offer = Parsed::received(text)?;
        if !offer.audio.has_amr_wb() {
            let others = Parsed::of(&self.party(side.other()).description.text).ok_or(Refusal::NoCodec)?;
            Refusal::NoCodec.unless(offer.audio.answers(&others.audio))?;
        }
        Ok(offer)
    }

    /// Whether the other user has to agree to this offer. A new address concerns only us.
    pub(super) fn is_changed_by(&self, side: Side, offer: &Parsed<'_>) -> bool {
        let last = &self.party(side).description;
        let has_same_speech = Parsed::of(&last.text).is_some_and(|last| last.audio.has_terms_of(&offer.audio));
        let has_same_floor = self.is_ours || last.terms.map(settled) == FloorTerms::of(&offer.sdp).map(settled);
        !has_same_speech || !has_same_floor
    }

    /// Takes a user's offer, and returns the description that it replaces.
    pub(super) fn take_offer(
        &mut self,
        host: &mut impl Host,
        index: u32,
        side: Side,
        offer: &Parsed<'_>,
    ) -> Result<Description, Refusal> {
        let last = &self.party(side).description;
        let direction = offer.audio.direction;
        // A held user who repeats its answer as an offer has no wish to hold.
        let wish = if direction == last.direction { last.wish } else { direction };
        self.take(host, index, side, offer, direction, wish)
    }

    /// Takes a user's answer to our last description for it.
    pub(super) fn take_answer(
        &mut self,
        host: &mut impl Host,
        index: u32,
        side: Side,
        text: &[u8],
    ) -> Result<(), Refusal> {
        let party = self.party(side);
        let answer = Parsed::received(text)?;
        let offered = {
            let offer = Parsed::of(&party.sent).ok_or(Refusal::NoCodec)?;
            Refusal::NoCodec.unless(answer.audio.answers(&offer.audio))?;
            offer.audio.direction
        };
        let direction = answer.audio.direction.in_answer_to(offered);
        // An answer shows a wish only as far as the offer left the choice.
        let mut wish = party.description.wish;
        if offered.receives {
            wish.sends = direction.sends;
        }
        if offered.sends {
            wish.receives = direction.receives;
        }
        self.take(host, index, side, &answer, direction, wish)?;
        Ok(())
    }

    /// Goes back to the description that a refused offer had replaced. False if its addresses are no longer free.
    pub(super) fn restore(&mut self, host: &mut impl Host, index: u32, side: Side, previous: Description) -> bool {
        self.party_mut(side).description = previous;
        self.direct_media_again(host, index, side)
    }

    fn take(
        &mut self,
        host: &mut impl Host,
        index: u32,
        side: Side,
        new: &Parsed<'_>,
        direction: Direction,
        wish: Direction,
    ) -> Result<Description, Refusal> {
        let terms = FloorTerms::of(&new.sdp);
        // Whether a call has floor control is settled when it is answered.
        Refusal::NoCodec.unless(terms.is_some() || !self.has_floor_control || !self.is_up)?;
        if !host.direct_media(index, side, &new.sdp) {
            // The host may have moved the voice before it failed on floor control.
            self.direct_media_again(host, index, side);
            return Err(Refusal::NoCodec);
        }
        // TS 24.380 clause 14.3.6: a user gets the SSRC that it proposes, unless that collides.
        let ssrc = match new.audio.ssrc() {
            Some(proposed) if proposed != self.party(side.other()).description.ssrc => proposed,
            _ => self.party(side).description.ssrc,
        };
        let description = Description { text: new.text.to_vec(), terms, direction, wish, ssrc };
        Ok(std::mem::replace(&mut self.party_mut(side).description, description))
    }

    fn direct_media_again(&self, host: &mut impl Host, index: u32, side: Side) -> bool {
        match Sdp::parse(&self.party(side).description.text) {
            Ok(sdp) => host.direct_media(index, side, &sdp),
            Err(_) => false,
        }
    }

    /// Makes our next description for one side, and keeps it as that side's `sent`. Its version rises only if it
    /// differs from the last (RFC 3264 section 8).
    pub(super) fn describe(&mut self, to: Side, purpose: Purpose, terms: Option<FloorTerms>, scratch: &mut Vec<u8>) {
        self.write_description(to, purpose, terms, scratch);
        let party = self.party_mut(to);
        if !party.sent.is_empty() && party.sent != *scratch {
            party.version += 1;
            self.write_description(to, purpose, terms, scratch);
        }
        self.party_mut(to).sent.clone_from(scratch);
    }

    /// The speech that an offer of our own to this side would have now.
    pub(super) fn speech_for(&self, to: Side) -> Vec<u8> {
        let mut text = Vec::new();
        self.write_description(to, Purpose::OwnOffer, None, &mut text);
        text
    }

    fn write_description(&self, to: Side, purpose: Purpose, terms: Option<FloorTerms>, out: &mut Vec<u8>) {
        let party = self.party(to);
        let others = &self.party(to.other()).description;
        let source = Parsed::of(&others.text).expect("the other user's description was read when it was taken");
        let own = if purpose == Purpose::PassedOffer { None } else { Parsed::of(&party.description.text) };
        let direction = match purpose {
            Purpose::PassedOffer => others.direction,
            Purpose::OwnOffer => others.wish,
            Purpose::Answer => others.direction.in_answer_to(party.description.direction),
        };
        // An answer has the `m=` lines of the offer, and a later offer those of our last description.
        let layout = match &own {
            Some(offer) if purpose == Purpose::Answer => Some(offer.sdp),
            _ => Sdp::parse(&party.sent).ok(),
        };
        let passed = Passed {
            source: &source.audio,
            direction,
            limit: own.as_ref().map(|own| &own.audio),
            keeps_ssrc: !self.has_floor_control || source.audio.ssrc() == Some(others.ssrc),
        };
        let ours = sdp::Party {
            session: self.number >> 1,
            version: party.version,
            audio: party.ports.audio,
            ssrc: None,
            floor: party.ports.floor.zip(terms),
        };
        out.clear();
        ours.pass_on(&passed, layout.as_ref(), out);
    }

    /// What we say to one side of floor control, leaving aside our answer to an implicit request.
    pub(super) fn terms_for(&self, side: Side) -> Option<FloorTerms> {
        if !self.has_floor_control {
            return None;
        }
        if !self.is_ours {
            // Where a partner controls the floor, each side gets the other's terms, within our user's rights.
            let others_terms = self.party(side.other()).description.terms?;
            return Some(self.party(Side::Callee).within_rights(others_terms));
        }
        let party = self.party(side);
        let mut terms = settled(party.within_rights(party.description.terms?));
        if terms.floor_ssrc.is_some() {
            terms.floor_ssrc = Some(self.own_ssrc());
        }
        Some(terms)
    }

    /// The floor control terms for a description that neither asks for the floor nor gives it.
    pub(super) fn settled_terms(&self, side: Side) -> Option<FloorTerms> {
        self.terms_for(side).map(settled)
    }

    /// Whether this side's offer asks us for the floor.
    pub(super) fn has_implicit_request(&self, side: Side) -> bool {
        let terms = self.party(side).description.terms;
        self.is_ours && self.has_floor_control && terms.is_some_and(|terms| terms.implicit_request)
    }

    /// The terms of an answer that takes an implicit request (TS 24.380 clauses 14.3.5 and 14.3.6).
    pub(super) fn terms_with_request(&self, side: Side) -> Option<FloorTerms> {
        let mut terms = self.terms_for(side)?;
        terms.implicit_request = true;
        terms.ssrc = Some(self.party(side).description.ssrc);
        Some(terms)
    }
}

/// Without what holds for one offer and its answer only.
fn settled(mut terms: FloorTerms) -> FloorTerms {
    terms.granted = false;
    terms.implicit_request = false;
    terms.ssrc = None;
    terms
}
