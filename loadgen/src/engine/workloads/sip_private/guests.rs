//! Calls from UEs that are not ours. They are answered at once, and have no floor control and no voice from us.

use mcptt_calls::sip::{Flow, Notice, SessionId};
use mcptt_codec::sdp::{self, Sdp};
use mcptt_codec::sip::{Message, SDP};
use mcptt_metrics::Counter;
use mcptt_netio::MILLISECOND;
use slab::Slab;

use crate::engine::net::Turn;
use crate::engine::sip::status::{NOT_ACCEPTABLE_HERE, RINGING};
use crate::engine::sip::{Names, Owner, SipAgent, ue_named};
use crate::model::{Channel, UeId};

/// Bounds the memory that other people's calls can take.
const MAX_GUESTS: usize = 200_000;

#[derive(Default)]
pub(super) struct Guests {
    sessions: Slab<SessionId>,
}

impl Guests {
    pub(super) fn len(&self) -> usize {
        self.sessions.len()
    }

    pub(super) fn has_room(&self) -> bool {
        self.len() < MAX_GUESTS
    }

    pub(super) fn admit(
        &mut self,
        turn: &mut Turn<'_>,
        agent: &mut SipAgent,
        callee: &Names<'_>,
        flow: Flow,
        request: &Message<'_>,
        offer: &Sdp<'_>,
    ) {
        let session = agent.open(turn, Owner::Guest(self.sessions.vacant_key()), flow, request, callee.contact());
        self.sessions.insert(session);
        turn.count(Counter::SipCallsAnswered);
        // As SIPp's own callee does, which its caller's scenario allows for.
        agent.respond(turn, session, RINGING, |_| {});
        answer(turn, agent, session, callee.ue, offer);
    }

    pub(super) fn on_notice(
        &mut self,
        turn: &mut Turn<'_>,
        agent: &mut SipAgent,
        guest: usize,
        notice: Notice,
        message: Option<&Message<'_>>,
    ) {
        match notice {
            Notice::Reinvite => on_reinvite(turn, agent, self.sessions[guest], message),
            Notice::Ended(_) => _ = self.sessions.remove(guest),
            _ => {}
        }
    }

    pub(super) fn hang_up_all(&self, turn: &mut Turn<'_>, agent: &mut SipAgent) {
        for (_, &session) in &self.sessions {
            agent.hang_up(turn, session);
        }
    }
}

fn on_reinvite(turn: &mut Turn<'_>, agent: &mut SipAgent, session: SessionId, request: Option<&Message<'_>>) {
    if let Some(request) = request
        && let Some(Ok(offer)) = request.part(SDP).map(Sdp::parse)
    {
        let ue = ue_named(turn.net, request.uri()).unwrap_or(UeId::FIRST);
        answer(turn, agent, session, ue, &offer);
    } else {
        agent.respond(turn, session, NOT_ACCEPTABLE_HERE, |_| {});
    }
}

fn answer(turn: &mut Turn<'_>, agent: &mut SipAgent, session: SessionId, ue: UeId, offer: &Sdp<'_>) {
    let description = sdp::Party {
        session: session.0.into(),
        // The clock in milliseconds is a version that only rises.
        version: (turn.now / MILLISECOND) as u32,
        audio: turn.net.address(Channel::Audio, ue),
        ssrc: None,
        floor: None,
    };
    agent.accept(turn, session, |body| description.follow(offer, body));
}
