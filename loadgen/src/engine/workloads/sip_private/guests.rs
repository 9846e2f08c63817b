//! Calls from outside that no UE of ours can give voice to. They are answered at once, with inactive media.

use mcptt_calls::sip::{Flow, Notice, SessionId};
use mcptt_codec::sdp::{self, Abilities, Agreement, Sdp};
use mcptt_codec::sip::{Message, SDP};
use mcptt_metrics::Counter;
use mcptt_netio::MILLISECOND;
use slab::Slab;

use crate::engine::media::negotiation::{accepted, take_offer};
use crate::engine::net::Turn;
use crate::engine::reporter::WireFormat;
use crate::engine::sip::status::{NOT_ACCEPTABLE_HERE, RINGING};
use crate::engine::sip::{Names, Owner, SipAgent};
use crate::model::{Channel, UeId};

/// Bounds the memory that other people's calls can take.
const MAX_GUESTS: usize = 200_000;

#[derive(Clone, Copy)]
struct Guest {
    session: SessionId,
    callee: UeId,
}

pub(super) struct Guests {
    abilities: Abilities,
    calls: Slab<Guest>,
}

impl Guests {
    pub(super) fn new(abilities: Abilities) -> Self {
        Self { abilities: Abilities { rtcp: sdp::Rtcp::Off, ..abilities }, calls: Slab::new() }
    }

    pub(super) fn len(&self) -> usize {
        self.calls.len()
    }

    pub(super) fn has_room(&self) -> bool {
        self.len() < MAX_GUESTS
    }

    /// `offer` is the INVITE's, if it has one.
    pub(super) fn admit(
        &mut self,
        turn: &mut Turn<'_>,
        agent: &mut SipAgent,
        callee: &Names<'_>,
        flow: Flow,
        request: &Message<'_>,
        offer: Option<(Sdp<'_>, Agreement)>,
    ) {
        let session = agent.open(turn, Owner::Guest(self.calls.vacant_key()), flow, request, callee.contact());
        let guest = Guest { session, callee: callee.ue };
        self.calls.insert(guest);
        turn.count(Counter::SipCallsAnswered);
        // As SIPp's own callee does, which its caller's scenario allows for.
        agent.respond(turn, session, RINGING, |_| {});
        self.accept(turn, agent, guest, offer);
    }

    pub(super) fn on_notice(
        &mut self,
        turn: &mut Turn<'_>,
        agent: &mut SipAgent,
        guest: usize,
        notice: Notice,
        message: Option<&Message<'_>>,
    ) {
        match (notice, message) {
            (Notice::Reinvite, Some(request)) => self.on_reinvite(turn, agent, self.calls[guest], request),
            (Notice::Ended(_), _) => _ = self.calls.remove(guest),
            _ => {}
        }
    }

    pub(super) fn hang_up_all(&self, turn: &mut Turn<'_>, agent: &mut SipAgent) {
        for (_, guest) in &self.calls {
            agent.hang_up(turn, guest.session);
        }
    }

    fn on_reinvite(&self, turn: &mut Turn<'_>, agent: &mut SipAgent, guest: Guest, request: &Message<'_>) {
        let Some(text) = request.part(SDP) else { return self.accept(turn, agent, guest, None) };
        if let Some(offer) = turn.reporter.parsed(WireFormat::SDP, Sdp::parse(text))
            && let Some(agreement) =
                accepted(turn.reporter, "an offer", &offer, take_offer(turn.net, &self.abilities, &offer))
        {
            self.accept(turn, agent, guest, Some((offer, agreement)));
        } else {
            agent.respond(turn, guest.session, NOT_ACCEPTABLE_HERE, |_| {});
        }
    }

    fn accept(&self, turn: &mut Turn<'_>, agent: &mut SipAgent, guest: Guest, offer: Option<(Sdp<'_>, Agreement)>) {
        let own = sdp::Party {
            session: guest.session.0.into(),
            // The clock in milliseconds is a version that only rises.
            version: (turn.now / MILLISECOND) as u32,
            audio: turn.net.address(Channel::Audio, guest.callee),
            ssrc: None,
            floor: None,
        };
        agent.accept(turn, guest.session, |body| {
            let Some((offer, mut agreement)) = offer else { return self.abilities.write_offer(&own, false, body) };
            agreement.sends = false;
            agreement.receives = false;
            agreement.rtcp = None;
            self.abilities.write_answer(&offer, &agreement, &own, body);
        });
    }
}
