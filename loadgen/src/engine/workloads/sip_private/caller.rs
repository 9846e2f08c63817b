//! The caller's side of a set-up.

use mcptt_calls::network_floor::Side;
use mcptt_calls::sip::{AnswerMode, Invitation, Request, SessionId};
use mcptt_codec::monp::Commencement;
use mcptt_codec::sdp::Sdp;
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
use crate::engine::workloads::workload::{Services, USUAL_SDP_LEN};
use crate::model::{CallId, Channel, LegId, UeId, random};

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
        let id = CallId(self.calls.insert(Call::new(planned, extras, caller, played)) as u32);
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
        let terms = self.offered_terms(turn.net, id);
        let description = self.describe(turn.net, id.caller(), terms);
        let call = &mut self.calls[id.index()];
        call.caller.sdp.reserve(USUAL_SDP_LEN);
        description.offer(call.script.codec(self.codec), &mut call.caller.sdp);
        let session = if self.sip.plain {
            self.send_plain_invite(turn, &mut sip.agent, id, callee)
        } else {
            self.send_mcptt_invite(turn, sip, id, callee)
        };
        let call = &mut self.calls[id.index()];
        call.caller.session = Some(session);
        let cancels = call.script.response == Response::CallerCancels;
        let patience = if cancels { call.script.response_time } else { self.caller_patience };
        turn.set(self.user_timer, id.caller(), turn.now + patience);
    }

    fn send_plain_invite(&self, turn: &mut Turn<'_>, agent: &mut SipAgent, id: CallId, callee: Callee) -> SessionId {
        let call = &self.calls[id.index()];
        let mut names = Names::of(&self.sip, turn.net, call.ue(Side::Caller));
        let uri = match callee.ue() {
            Some(ue) => {
                names.aim_at(turn.net, ue);
                format!("sip:ue{}@{}", turn.net.user(ue).0, turn.net.address(Channel::Sip, ue))
            }
            None => self.sip.callee.clone().unwrap_or_default(),
        };
        let request = Request {
            flow: names.identity().flow,
            uri: uri.as_bytes(),
            from: names.user.as_bytes(),
            to: uri.as_bytes(),
            contact: names.contact(),
            route: &[],
            series: None,
        };
        let (agent, mut host) = agent.with(turn);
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
            Some(ue) => Some(Names::of(&self.sip, turn.net, ue).user),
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
        sip.sign_in.registration(caller).call(agent, &mut host, owner, &names.identity(), invitation)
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
        let mut answer = response.part(SDP).and_then(|text| Sdp::parse(text).ok());
        if let Some(sdp) = &answer
            && !self.open_media(turn, &mut services.media, id.caller(), sdp)
        {
            answer = None;
        }
        // A peer that knows no MCPTT need not know its codec either. The call then has no voice.
        if answer.is_none() && !self.sip.plain {
            return self.give_up(turn, &mut services.sip().agent, id, Counter::CallsFailedMedia);
        }
        let call = &mut self.calls[id.index()];
        call.outcome.book_if_open(turn.reporter, Counter::CallsEstablished);
        if call.script.commencement != Commencement::Manual {
            turn.reporter.record(Hist::CallSetup, call.planned, at);
        }
        call.stage = Stage::Established;
        let caller = call.ue(Side::Caller);
        self.ues[caller.index()].in_emergency |= call.is_emergency;
        self.last_established = call.callee.ue.unwrap_or(caller);
        let hold = if turn.is_draining() { 0 } else { call.script.hold };
        let early = std::mem::take(&mut call.early_floor_message);

        turn.cancel(self.user_timer, id.caller());
        self.plan_hang_up(turn, id, turn.now + hold);
        self.plan_emergency(turn, id);
        if let Some(answer) = &answer {
            self.start_talking(turn, &mut services.media, id.caller(), answer, at);
        }
        if !early.is_empty() {
            services.media.on_floor_datagram(turn, LegId::Private(caller), &early, at);
        }
    }

    /// The caller's user has waited as long as it will.
    pub(super) fn stop_waiting(&mut self, turn: &mut Turn<'_>, agent: &mut SipAgent, id: CallId) {
        let call = &self.calls[id.index()];
        let cause = if call.script.response == Response::CallerCancels {
            Counter::CallsFailedCancelled
        } else if call.stage == Stage::Ringing {
            Counter::CallsFailedNoAnswer
        } else {
            Counter::CallsFailedUnreachable
        };
        self.give_up(turn, agent, id, cause);
    }
}
