//! Two parties and the routes between them: a whole call, or one branch of a forked one.

use std::net::SocketAddr;

use mcptt_codec::sdp::Ports;
use mcptt_netio::{Io, Nanos, SECOND};

use crate::Config;
use crate::description::{Description, DialogName, Line};
use crate::party::{NO_MORE_LEGS, Party, Refusal};
use crate::router::Router;
use crate::streams::Stream;
use crate::table::Table;

/// rtpengine's default for calls that ring or are on hold.
const LONG_TIMEOUT: Nanos = 3600 * SECOND;
/// Bounds the memory. Beyond it, the oldest is forgotten.
const MAX_EARLIER_ANSWERS: usize = 8;

/// The party that made the first offer, and the one that it was made to.
const OFFERER: usize = 0;
const ANSWERER: usize = 1;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    Unanswered,
    /// The answer came in a provisional response.
    Early,
    Answered,
}

/// Callees that were all given the same ports can be told apart only by their answers, of which the latest counts.
/// This is one that a later one has displaced.
struct EarlierAnswer {
    tag: Box<[u8]>,
    lines: Vec<Line>,
    is_suspended: bool,
}

pub(crate) struct Dialog {
    /// The answerer's tag is empty until a request names it.
    parties: [Party; 2],
    /// For each party, whether its description has a stream that is on hold or one-way.
    is_suspended: [bool; 2],
    /// That of the first offer.
    via_branch: Option<Box<[u8]>>,
    stage: Stage,
    has_open_offer: bool,
    /// Offers without a via-branch before the first answer, less the deletions since. A proxy makes one for each callee.
    unnamed_branches: u8,
    earlier_answers: Vec<EarlierAnswer>,
    /// It had no stream to begin with, and counts as one leg so that `max_legs` still bounds the memory.
    counts_as_leg: bool,
    /// Set by a `delete` with a delay.
    pub(crate) delete_at: Option<Nanos>,
}

impl Dialog {
    /// Returns the dialog of a first offer, and the ports for the other party.
    pub(crate) fn open(
        router: &mut Router,
        io: &mut Io,
        config: &Config,
        offer: &Description<'_>,
        expected: &[SocketAddr],
    ) -> Result<(Self, Vec<Ports>), Refusal> {
        if router.leg_budget.is_spent() {
            return Err(NO_MORE_LEGS);
        }
        let mut dialog = Self {
            parties: [Party::new(offer.name.from_tag), Party::new(b"")],
            is_suspended: [false; 2],
            via_branch: None,
            stage: Stage::Unanswered,
            has_open_offer: false,
            unnamed_branches: 0,
            earlier_answers: Vec::new(),
            counts_as_leg: !offer.lines.iter().any(|line| line.is_relayed),
            delete_at: None,
        };
        if dialog.counts_as_leg {
            router.leg_budget.take(1);
        }
        match dialog.offer(router, io, config, offer, expected) {
            Ok(ports) => Ok((dialog, ports)),
            Err(refusal) => {
                dialog.close(router, io);
                Err(refusal)
            }
        }
    }

    pub(crate) fn parties(&self) -> &[Party; 2] {
        &self.parties
    }

    pub(crate) fn streams(&self) -> impl Iterator<Item = &Stream> {
        self.parties.iter().flat_map(Party::streams)
    }

    pub(crate) fn via_branch(&self) -> Option<&[u8]> {
        self.via_branch.as_deref()
    }

    pub(crate) fn has_answer(&self) -> bool {
        self.stage != Stage::Unanswered
    }

    pub(crate) fn has_open_offer(&self) -> bool {
        self.has_open_offer
    }

    pub(crate) fn was_offered_by(&self, tag: &[u8]) -> bool {
        *self.parties[OFFERER].tag == *tag
    }

    pub(crate) fn was_offered_to(&self, tag: &[u8]) -> bool {
        *self.parties[ANSWERER].tag == *tag || self.earlier_answer(tag).is_some()
    }

    pub(crate) fn has_party(&self, tag: &[u8]) -> bool {
        self.was_offered_by(tag) || self.was_offered_to(tag)
    }

    /// Whether the request has two tags, and they are this dialog's in either order.
    pub(crate) fn has_tags(&self, name: DialogName<'_>) -> bool {
        let Some(to_tag) = name.to_tag else { return false };
        let is_forward = self.was_offered_by(name.from_tag) && self.was_offered_to(to_tag);
        let is_backward = self.was_offered_by(to_tag) && self.was_offered_to(name.from_tag);
        is_forward || is_backward
    }

    /// Whether the request has a via-branch, and it is this dialog's.
    pub(crate) fn has_branch(&self, name: DialogName<'_>) -> bool {
        name.via_branch.is_some() && name.via_branch == self.via_branch() && self.has_party(name.from_tag)
    }

    /// Whether no request has named the answerer yet.
    pub(crate) fn lacks_answerer(&self) -> bool {
        self.parties[ANSWERER].tag.is_empty()
    }

    /// How long the dialog may be without packets and requests.
    pub(crate) fn timeout(&self, config: &Config) -> Nanos {
        let long = LONG_TIMEOUT.max(config.idle_timeout);
        if self.stage != Stage::Answered {
            config.offer_timeout.unwrap_or(long)
        } else if self.is_suspended.contains(&true) {
            config.silent_timeout.unwrap_or(long)
        } else {
            config.idle_timeout
        }
    }

    /// Returns the ports for the other party. `expected` says where that party will send each `m=` line from.
    pub(crate) fn offer(
        &mut self,
        router: &mut Router,
        io: &mut Io,
        config: &Config,
        offer: &Description<'_>,
        expected: &[SocketAddr],
    ) -> Result<Vec<Ports>, Refusal> {
        let sender = self.side_of(offer.name.from_tag);
        let receiver = other(sender);
        if let Some(tag) = self.answerer_in(offer.name) {
            if self.lacks_answerer() {
                self.parties[ANSWERER].tag = tag.into();
            }
            self.bring_back(router, tag)?;
        }
        self.parties[sender].offer(router, io, config, &offer.lines)?;
        self.parties[receiver].receive_offer(router, io, config, &offer.lines, expected)?;
        if self.via_branch.is_none() && !self.has_answer() {
            self.via_branch = offer.name.via_branch.map(Box::from);
        }
        if self.via_branch.is_none() && self.lacks_answerer() {
            self.unnamed_branches = self.unnamed_branches.saturating_add(1);
        }
        self.is_suspended[sender] = offer.sdp.suspends_a_stream();
        self.has_open_offer = true;
        self.delete_at = None;
        Ok(self.parties[receiver].ports(&offer.lines))
    }

    /// Returns the ports for the party that made the offer.
    pub(crate) fn answer(
        &mut self,
        router: &mut Router,
        answer: &Description<'_>,
        to_tag: &[u8],
    ) -> Result<Vec<Ports>, Refusal> {
        let receiver = self.side_of(answer.name.from_tag);
        let sender = other(receiver);
        let is_new_party = *self.parties[sender].tag != *to_tag;
        let mut displaced = None;
        if is_new_party && sender == ANSWERER && self.has_answer() && self.delete_at.is_none() {
            displaced = Some(self.current_answer());
        }
        self.parties[sender].answer(router, &answer.lines)?;
        for stream in self.streams() {
            router.confirm_sources(stream);
        }
        if is_new_party {
            self.parties[sender].tag = to_tag.into();
            self.earlier_answers.retain(|earlier| *earlier.tag != *to_tag);
        }
        if let Some(displaced) = displaced {
            self.remember(displaced);
        }
        self.is_suspended[sender] = answer.sdp.suspends_a_stream();
        self.stage = self.stage.max(if answer.is_provisional { Stage::Early } else { Stage::Answered });
        self.has_open_offer = false;
        self.delete_at = None;
        Ok(self.parties[receiver].ports(&answer.lines))
    }

    /// Forgets the answerer that the request names, if another one is left to carry on. Returns whether it did.
    pub(crate) fn drop_answerer(&mut self, router: &mut Router, name: DialogName<'_>) -> bool {
        let Some(tag) = self.answerer_in(name) else { return false };
        // Without a to-tag it is the answerer's own BYE, which ends the dialog.
        if *self.parties[ANSWERER].tag == *tag
            && name.to_tag.is_some()
            && let Some(latest) = self.earlier_answers.last()
        {
            let successor = latest.tag.clone();
            if self.bring_back(router, &successor).is_err() {
                return false;
            }
        }
        let Some(position) = self.earlier_answer(tag) else { return false };
        self.earlier_answers.remove(position);
        true
    }

    /// Counts a `delete`, and returns whether a callee that it cannot have meant may still answer.
    pub(crate) fn may_get_another_answer(&mut self, name: DialogName<'_>) -> bool {
        if name.to_tag.is_none() || !self.was_offered_by(name.from_tag) {
            return false;
        }
        self.unnamed_branches = self.unnamed_branches.saturating_sub(1);
        self.unnamed_branches > 0
    }

    /// Routes each leg to its counterpart.
    pub(crate) fn connect(&self, table: &mut Table, dscp: u8) {
        let [offerer, answerer] = &self.parties;
        offerer.route_to(answerer, table, dscp);
        answerer.route_to(offerer, table, dscp);
    }

    pub(crate) fn close(self, router: &mut Router, io: &mut Io) {
        if self.counts_as_leg {
            router.leg_budget.give_back(1);
        }
        for party in self.parties {
            party.close(router, io);
        }
    }

    fn side_of(&self, tag: &[u8]) -> usize {
        if self.was_offered_by(tag) { OFFERER } else { ANSWERER }
    }

    /// Whichever of the request's tags is not the first offerer's.
    fn answerer_in<'a>(&self, name: DialogName<'a>) -> Option<&'a [u8]> {
        if self.was_offered_by(name.from_tag) { name.to_tag } else { Some(name.from_tag) }
    }

    fn earlier_answer(&self, tag: &[u8]) -> Option<usize> {
        self.earlier_answers.iter().position(|earlier| *earlier.tag == *tag)
    }

    fn current_answer(&self) -> EarlierAnswer {
        let party = &self.parties[ANSWERER];
        EarlierAnswer { tag: party.tag.clone(), lines: party.lines(), is_suspended: self.is_suspended[ANSWERER] }
    }

    fn remember(&mut self, answer: EarlierAnswer) {
        if self.earlier_answers.len() == MAX_EARLIER_ANSWERS {
            self.earlier_answers.remove(0);
        }
        self.earlier_answers.push(answer);
    }

    /// Makes the earlier answer with this tag, if there is one, the answer that counts.
    fn bring_back(&mut self, router: &mut Router, tag: &[u8]) -> Result<(), Refusal> {
        let Some(position) = self.earlier_answer(tag) else { return Ok(()) };
        let displaced = self.current_answer();
        self.parties[ANSWERER].answer(router, &self.earlier_answers[position].lines)?;
        let answer = self.earlier_answers.remove(position);
        self.parties[ANSWERER].tag = answer.tag;
        self.is_suspended[ANSWERER] = answer.is_suspended;
        self.remember(displaced);
        Ok(())
    }
}

fn other(side: usize) -> usize {
    if side == OFFERER { ANSWERER } else { OFFERER }
}
