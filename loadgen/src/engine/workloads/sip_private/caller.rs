//! The caller's side of a set-up.

use mcptt_calls::network_floor::Side;
use mcptt_calls::sip::{AnswerMode, Invitation, SessionId};
use mcptt_codec::monp::Commencement;
use mcptt_codec::sip::{Message, Method, SDP};
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::Nanos;

use super::SipWorkload;
use super::call::{Call, Extras, Stage};
use crate::engine::net::Turn;
use crate::engine::reporter::Reporter;
use crate::engine::sip::status::RINGING;
use crate::engine::sip::{Names, Owner, SipAgent, SipUes};
use crate::engine::workloads::demand::{PlannedCall, count_failures};
use crate::engine::workloads::pool::{FreeList, UePool};
use crate::engine::workloads::script::{Emergency, Obstacle, Response};
use crate::engine::workloads::workload::Services;
use crate::model::{CallId, LegId, UeId, random};

/// Whom a call goes to.
#[derive(Clone, Copy)]
enum Callee {
    /// A UE that the call has claimed.
    Free(UeId),
    /// A UE that is in another call.
    Busy(UeId),
    /// `sip.callee`.
    Named,
}

impl Callee {
    fn ue(self) -> Option<UeId> {
        match self {
            Self::Free(ue) | Self::Busy(ue) => Some(ue),
            Self::Named => None,
        }
    }
}

impl SipWorkload {
    pub(super) fn on_arrival(&mut self, turn: &mut Turn<'_>, services: &mut Services, planned: PlannedCall) {
        let Some((caller, callee)) = self.claim_parties(&mut services.pool, &planned) else {
            return count_failures(turn.reporter, Counter::CallsFailedNoFreeUe, 1);
        };
        let played = if let Callee::Free(ue) = callee { Some(ue) } else { None };
        let extras = Extras::draw(&self.sip, self.seed, planned.number);
        let id = CallId(self.calls.insert(Call::new(planned, extras, Some(caller), played)) as u32);
        self.ues[caller.index()].call = Some(id);
        services.pool.set_partner(caller, played.unwrap_or(caller));
        if let Some(callee) = played {
            self.ues[callee.index()].call = Some(id);
            services.pool.set_partner(callee, caller);
        }
        self.has_called = true;
        self.invite(turn, services.sip(), id, callee);
    }

    /// With two systems, every call goes from one to the other.
    fn claim_parties(&self, pool: &mut UePool, planned: &PlannedCall) -> Option<(UeId, Callee)> {
        let systems = self.sip.systems.len();
        let home = random::mix(planned.number) as usize % systems;
        let callers = FreeList::of_system(home);
        if planned.script.obstacle == Some(Obstacle::BusyCallee) && pool.is_in_call(self.last_established) {
            return Some((pool.claim_free(callers)?, Callee::Busy(self.last_established)));
        }
        if self.sip.callee.is_some() {
            return Some((pool.claim_free(callers)?, Callee::Named));
        }
        let (caller, callee) = pool.claim_pair(callers, FreeList::of_system((home + 1) % systems))?;
        Some((caller, Callee::Free(callee)))
    }

    fn invite(&mut self, turn: &mut Turn<'_>, sip: &mut SipUes, id: CallId, callee: Callee) {
        self.write_first_offer(turn.net, id.caller());
        let session = if self.sip.plain {
            self.send_plain_invite(turn, sip, id, callee)
        } else {
            self.send_mcptt_invite(turn, sip, id, callee)
        };
        let call = &mut self.calls[id.index()];
        call.caller.session = Some(session);
        let cancels = call.script.response == Response::CallerCancels;
        let patience = if cancels { call.script.response_time } else { self.caller_patience };
        turn.set(self.user_timer, id.caller(), turn.now + patience);
    }

    fn send_plain_invite(&self, turn: &mut Turn<'_>, sip: &mut SipUes, id: CallId, callee: Callee) -> SessionId {
        let call = &self.calls[id.index()];
        let mut names = Names::of(&self.sip, turn.net, call.ue(Side::Caller));
        let callee = callee.ue().map(|ue| Names::of(&self.sip, turn.net, ue));
        let uri = match &callee {
            Some(callee) => {
                names.aim_at(turn.net, callee.ue);
                callee.plain_target(turn.net)
            }
            None => self.sip.callee.clone().unwrap_or_default(),
        };
        // A listed user is known only by its whole identity.
        let to = callee.as_ref().filter(|_| self.sip.users.is_some()).map_or(uri.as_str(), Names::public_id);
        let client = names.client();
        let request = client.request(uri.as_bytes(), to.as_bytes(), sip.sign_in.route(names.ue));
        let (agent, mut host) = sip.agent.with(turn);
        agent.request(&mut host, Owner::Party(id.caller()).into(), Method::Invite, &request, |out| {
            out.part(SDP, |body| body.extend_from_slice(&call.caller.sdp));
        })
    }

    fn send_mcptt_invite(&mut self, turn: &mut Turn<'_>, sip: &mut SipUes, id: CallId, callee: Callee) -> SessionId {
        let call = &mut self.calls[id.index()];
        let caller = call.ue(Side::Caller);
        call.is_emergency =
            call.script.emergency == Some(Emergency::FromTheStart) || self.ues[caller.index()].in_emergency;

        let mut invitation = Invitation::default();
        invitation.sdp = Some(&call.caller.sdp);
        invitation.callee = match callee.ue() {
            Some(ue) => Some(Names::of(&self.sip, turn.net, ue).user_id.into_owned()),
            None => self.sip.callee.clone(),
        };
        invitation.mode = Some(match call.script.commencement {
            Commencement::Manual => AnswerMode::Manual,
            _ if call.extras.forces_answer => AnswerMode::Forced,
            _ => AnswerMode::Automatic,
        });
        if call.is_emergency {
            turn.count(Counter::CallsEmergency);
            invitation.declare(&self.sip.priorities, call.extras.alerts);
        }
        let names = Names::of(&self.sip, turn.net, caller);
        let (agent, mut host) = sip.agent.with(turn);
        let owner = Owner::Party(id.caller()).into();
        names.client().call(agent, &mut host, owner, sip.sign_in.route(caller), invitation)
    }

    pub(super) fn on_progress(&mut self, reporter: &mut Reporter, id: CallId, response: &Message<'_>, at: Nanos) {
        let call = &mut self.calls[id.index()];
        if response.status() == Some(RINGING) && call.stage == Stage::Calling {
            call.stage = Stage::Ringing;
            if call.script.commencement == Commencement::Manual {
                reporter.record(Hist::CallRinging, call.planned, at);
            }
        }
    }

    pub(super) fn on_answered(
        &mut self,
        turn: &mut Turn<'_>,
        services: &mut Services,
        id: CallId,
        response: &Message<'_>,
        at: Nanos,
    ) {
        let session = self.calls[id.index()].caller.session;
        let early = session.and_then(|session| services.sip().agent.take_early_answer(session, response));
        match self.read_answer(turn, id.caller(), response.part(SDP).or(early.as_deref())) {
            Some(agreement) => self.take_agreement(turn, &mut services.media, id.caller(), agreement),
            // A peer for signalling alone, such as SIPp, answers with one codec whatever it is offered.
            None if self.sip.plain => turn.count(Counter::CallsWithoutVoice),
            None => return self.give_up(turn, &mut services.sip().agent, id, Counter::CallsFailedMedia),
        }
        let call = &mut self.calls[id.index()];
        call.answered = at;
        let caller = call.ue(Side::Caller);
        let early = std::mem::take(&mut call.early_floor_message);
        if self.is_unconfirmed(id, response) {
            self.await_callee(turn, id);
            if let Some(cause) = self.calls[id.index()].refusal {
                return self.give_up(turn, &mut services.sip().agent, id, cause);
            }
        } else {
            self.establish(turn, id);
        }
        self.start_talking(turn, &mut services.media, id.caller(), at);
        if !early.is_empty() {
            services.media.on_floor_datagram(turn, LegId::Private(caller), &early, at);
        }
    }

    /// Whether the 200 is a server's own, which the callee has yet to follow. A plain peer may be the end itself.
    fn is_unconfirmed(&self, id: CallId, response: &Message<'_>) -> bool {
        let call = &self.calls[id.index()];
        if call.is_accepted {
            return false;
        }
        // RFC 4964 section 7.1.
        let says_so = response.other_header("P-Answer-State").is_some_and(|state| {
            state.get(.."Unconfirmed".len()).is_some_and(|word| word.eq_ignore_ascii_case(b"Unconfirmed"))
        });
        call.callee.ue.is_some() && !self.sip.plain || says_so
    }

    /// The caller talks into the server's buffer. Its patience runs on, unless only the call's end can tell.
    fn await_callee(&mut self, turn: &mut Turn<'_>, id: CallId) {
        turn.count(Counter::CallsUnconfirmed);
        let call = &mut self.calls[id.index()];
        call.stage = Stage::Unconfirmed;
        if call.callee.ue.is_none() {
            let hold = if turn.is_draining() { 0 } else { call.script.hold };
            turn.set(self.user_timer, id.caller(), turn.now + hold);
        }
    }

    /// The caller has its answer, and the callee has accepted. Plans what the users do in the call.
    pub(super) fn establish(&mut self, turn: &mut Turn<'_>, id: CallId) {
        self.book_established(turn.reporter, id);
        let hold = if turn.is_draining() { 0 } else { self.calls[id.index()].script.hold };
        turn.cancel(self.user_timer, id.caller());
        self.plan_hang_up(turn, id, turn.now + hold);
        self.plan_emergency(turn, id);
    }

    pub(super) fn book_established(&mut self, reporter: &mut Reporter, id: CallId) {
        let call = &mut self.calls[id.index()];
        call.outcome.book_if_open(reporter, Counter::CallsEstablished);
        if call.script.commencement != Commencement::Manual {
            reporter.record(Hist::CallSetup, call.planned, call.answered);
        }
        call.stage = Stage::Established;
        let caller = call.ue(Side::Caller);
        self.ues[caller.index()].in_emergency |= call.is_emergency;
        self.last_established = call.callee.ue.unwrap_or(caller);
    }

    /// A caller that has no answer yet will hear of it. One that a server has answered may not.
    pub(super) fn on_refused_by_callee(
        &mut self,
        turn: &mut Turn<'_>,
        services: &mut Services,
        id: CallId,
        cause: Counter,
    ) {
        let call = &mut self.calls[id.index()];
        call.refusal = Some(cause);
        if call.stage == Stage::Unconfirmed {
            services.media.mute(turn, LegId::Private(call.ue(Side::Caller)));
            self.give_up(turn, &mut services.sip().agent, id, cause);
        }
    }

    /// The caller's user has waited as long as it will.
    pub(super) fn stop_waiting(&mut self, turn: &mut Turn<'_>, agent: &mut SipAgent, id: CallId) {
        let call = &self.calls[id.index()];
        let cause = if call.script.response == Response::CallerCancels {
            Counter::CallsFailedCancelled
        } else if call.stage == Stage::Ringing || call.stage == Stage::Unconfirmed && call.was_offered {
            Counter::CallsFailedNoAnswer
        } else {
            Counter::CallsFailedUnreachable
        };
        self.give_up(turn, agent, id, cause);
    }
}
