//! The caller's side of a set-up.

use mcptt_calls::network_floor::Side;
use mcptt_calls::sip::{AnswerMode, Contact, Ending, Host, Invitation, Request};
use mcptt_codec::monp::Commencement;
use mcptt_codec::sdp::{Codec, FloorTerms, Sdp};
use mcptt_codec::sip::{Message, Method, Name, SDP, Warning};
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::Nanos;

use super::host::{Names, Owner};
use super::{SipWorkload, Stage, sip, slot};
use crate::engine::context::{Cx, Timer};
use crate::engine::demand::conclude;
use crate::engine::media::{LegId, Media};
use crate::engine::script::{Emergency, Obstacle, Response};
use crate::plan::random::{self, Stream, chance};

const USER_DECLINED: u16 = 110;
const NO_SETTINGS: u16 = 146;
const USUAL_SDP_LEN: usize = 512;

/// What the script of an off-network call lacks. It too follows from the seed and the call's number alone.
pub(super) struct Extras {
    pub(super) implicit_request: bool,
    forces_answer: bool,
    pub(super) alerts: bool,
}

impl Extras {
    pub(super) fn draw(cx: &Cx<'_>, number: u64) -> Self {
        let (random, sip) = (&mut random::stream(cx.plan.seed, Stream::SipScripts, number), sip(cx));
        let [implicit_request, forces_answer, alerts] =
            [sip.implicit_request, sip.force_answer, sip.alert].map(|share| chance(random, share));
        Self { implicit_request, forces_answer, alerts }
    }
}

fn warning(response: &Message<'_>) -> Option<u16> {
    response.items(Name::Warning).find_map(Warning::parse).map(|warning| warning.code)
}

/// As in `403 107`.
pub(super) fn describe_failure(response: &Message<'_>) -> String {
    let status = response.status().unwrap_or_default();
    warning(response).map_or(status.to_string(), |code| format!("{status} {code}"))
}

impl SipWorkload {
    /// `callee` is `None` where the profile names one.
    pub(super) fn invite(&mut self, cx: &mut Cx<'_>, index: u32, caller: u32, callee: Option<u32>) {
        let (sip, names, owner) = (sip(cx), Names::of(cx, caller), Owner::Party(slot(index, Side::Caller)).into());
        let (script, extras) = (self.calls[index as usize].script, Extras::draw(cx, self.calls[index as usize].number));
        let mut terms = FloorTerms::default();
        (terms.implicit_request, terms.granted) = (extras.implicit_request, extras.implicit_request);
        let terms = self.own_terms(cx, caller, terms, None).filter(|_| self.config.floor_control && !sip.plain);
        let party = self.describe(cx, index, Side::Caller, terms);
        let call = &mut self.calls[index as usize];
        call.parties[0].sdp.reserve(USUAL_SDP_LEN);
        party.offer(
            if script.obstacle == Some(Obstacle::UnusableMedia) { Codec::Pcmu } else { cx.plan.voice.codec() },
            &mut call.parties[0].sdp,
        );
        let (who, sdp) = (names.identity(cx, callee.map(|ue| cx.address(ue))), &call.parties[0].sdp);
        let session = if sip.plain {
            let own = |ue: u32| format!("sip:ue{}@{}", cx.net.user(ue).0, cx.address(ue));
            let own = callee.map(own);
            let uri = own.as_deref().or(sip.callee.as_deref()).unwrap_or_default();
            let (uri, from, contact) =
                (uri.as_bytes(), who.user.as_bytes(), Contact { parameters: "", ..who.contact() });
            let request = Request { flow: who.flow, uri, from, to: uri, contact, route: &[], series: None };
            self.agent.request(cx, owner, Method::Invite, &request, |out| {
                _ = out.part(SDP, |body| body.extend_from_slice(sdp))
            })
        } else {
            let mut invitation = Invitation::default();
            (invitation.sdp, invitation.callee) =
                (Some(&sdp[..]), callee.map(|ue| Names::of(cx, ue).user).or_else(|| sip.callee.clone()));
            invitation.mode = Some(match script.commencement {
                Commencement::Manual => AnswerMode::Manual,
                _ if extras.forces_answer => AnswerMode::Forced,
                _ => AnswerMode::Automatic,
            });
            call.is_emergency =
                script.emergency == Some(Emergency::FromTheStart) || self.ues[caller as usize].in_emergency;
            if call.is_emergency {
                cx.count(Counter::CallsEmergency);
                invitation.declare(&sip.priorities, extras.alerts);
            }
            self.roll.registrations[caller as usize].call(&mut self.agent, cx, owner, &who, invitation)
        };
        call.parties[0].session = Some(session);
        let patience =
            if script.response == Response::CallerCancels { script.response_time } else { cx.plan.private.t2_caller };
        cx.set(Timer::CallUser, slot(index, Side::Caller), cx.now + patience);
    }

    pub(super) fn on_progress(&mut self, cx: &mut Cx<'_>, index: u32, response: &Message<'_>, at: Nanos) {
        let call = &mut self.calls[index as usize];
        if response.status() == Some(180) && call.stage == Stage::Calling {
            call.stage = Stage::Ringing;
            if call.script.commencement == Commencement::Manual {
                cx.record(Hist::CallRinging, call.planned, at);
            }
        }
    }

    pub(super) fn on_answered(
        &mut self,
        cx: &mut Cx<'_>,
        media: &mut Media,
        index: u32,
        response: &Message<'_>,
        at: Nanos,
    ) {
        let answer = response.part(SDP).and_then(|text| Sdp::parse(text).ok());
        let has_voice = answer.is_some_and(|answer| self.open_media(cx, media, index, Side::Caller, &answer));
        // A peer that knows no MCPTT need not know its codec either. The call then has no voice.
        if !has_voice && !sip(cx).plain {
            return self.give_up(cx, index, Some(Counter::CallsFailedMedia));
        }
        let call = &mut self.calls[index as usize];
        conclude(cx, &mut call.has_outcome, Counter::CallsEstablished);
        if call.script.commencement != Commencement::Manual {
            cx.record(Hist::CallSetup, call.planned, at);
        }
        call.stage = Stage::Established;
        let (hold, caller) = (if self.draining { 0 } else { call.script.hold }, call.parties[0].ue.unwrap_or_default());
        self.ues[caller as usize].in_emergency |= call.is_emergency;
        self.last_established = call.parties[1].ue.unwrap_or(caller);
        cx.cancel(Timer::CallUser, slot(index, Side::Caller));
        self.plan_hang_up(cx, index, cx.now + hold);
        self.plan_emergency(cx, index);
        if let Some(answer) = answer.filter(|_| has_voice) {
            self.start_talking(cx, media, index, Side::Caller, &answer, at);
        }
        let early = std::mem::take(&mut self.calls[index as usize].parties[0].early);
        if !early.is_empty() {
            media.on_floor_bytes(cx, LegId::private(caller), &early, at);
        }
    }

    /// The caller cancels. Without a `cause`, it is its user who has had enough.
    pub(super) fn give_up(&mut self, cx: &mut Cx<'_>, index: u32, cause: Option<Counter>) {
        let call = &mut self.calls[index as usize];
        let cause = cause.unwrap_or(match (call.script.response, call.stage) {
            (Response::CallerCancels, _) => Counter::CallsFailedCancelled,
            (_, Stage::Ringing) => Counter::CallsFailedNoAnswer,
            _ => Counter::CallsFailedUnreachable,
        });
        conclude(cx, &mut call.has_outcome, cause);
        Side::BOTH.into_iter().for_each(|side| cx.cancel(Timer::CallUser, slot(index, side)));
        self.hang_up(cx, index, Side::Caller);
    }

    /// The caller's session has ended. If the call has no outcome yet, this is it.
    pub(super) fn book_failure(&mut self, cx: &mut Cx<'_>, index: u32, ending: Ending, message: Option<&Message<'_>>) {
        let call = &mut self.calls[index as usize];
        if call.has_outcome {
            return;
        }
        let response = message.filter(|_| ending == Ending::Response);
        let may_retry = response.is_some_and(|response| response.header(Name::RetryAfter).is_some());
        let cause = match (response.and_then(Message::status), response.and_then(warning)) {
            (Some(480), Some(USER_DECLINED)) | (Some(603), _) => Counter::CallsFailedRejected,
            (Some(404 | 604), _) | (Some(480), Some(NO_SETTINGS)) => Counter::CallsFailedUnknownUser,
            (Some(408 | 480), _) if call.stage == Stage::Ringing || call.was_offered => Counter::CallsFailedNoAnswer,
            (None | Some(408 | 480), _) => Counter::CallsFailedUnreachable,
            (Some(486 | 600), _) => Counter::CallsFailedBusy,
            (Some(415 | 488 | 606), _) => Counter::CallsFailedMedia,
            (Some(401 | 403 | 407), _) => Counter::CallsFailedUnauthorised,
            (Some(status @ (500 | 503)), _) if may_retry || status == 503 => Counter::CallsFailedOverload,
            _ => Counter::CallsFailedOther,
        };
        conclude(cx, &mut call.has_outcome, cause);
        call.stage = Stage::Ending;
        response.into_iter().for_each(|response| cx.reporter.refused(describe_failure(response)));
    }
}
