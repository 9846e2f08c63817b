//! The callee's side of a set-up, and calls from UEs that are not ours.

use mcptt_calls::network_floor::Side;
use mcptt_calls::sip::{Contact, Flow, Host, Invitation, Notice, SessionId};
use mcptt_codec::monp::Commencement;
use mcptt_codec::sdp::{self, FloorTerms, Sdp, Speech};
use mcptt_codec::sip::{Message, Name, SDP};
use mcptt_metrics::Counter;

use super::host::{Names, Owner, ue_named};
use super::{SipWorkload, Stage, sip, slot};
use crate::engine::context::{Cx, Timer};
use crate::engine::media::Media;
use crate::engine::network::Channel;
use crate::engine::script::Response;

/// Bounds the memory that other people's calls can take.
const MAX_GUESTS: usize = 200_000;

impl SipWorkload {
    pub(super) fn on_invite(&mut self, cx: &mut Cx<'_>, media: &mut Media, flow: Flow, request: &Message<'_>) {
        let Ok(invitation) = Invitation::read(request) else { return self.agent.reply(cx, flow, request, 400, |_| {}) };
        let ue = if cx.net.is_shared() { ue_named(cx, request.uri()).unwrap_or(0) } else { flow.local };
        let caller = invitation.info.calling_user.as_deref().map_or(request.from.uri, str::as_bytes);
        let caller = ue_named(cx, caller).filter(|_| self.has_called);
        let is_expected = |&index: &u32| {
            let call = &self.calls[index as usize];
            [caller, Some(ue)] == call.parties.each_ref().map(|party| party.ue)
                && !call.was_offered
                && call.stage == Stage::Calling
        };
        let (claim, offer) = (self.ues[ue as usize].call, invitation.sdp.and_then(|text| Sdp::parse(text).ok()));
        let expected = claim.filter(is_expected);
        let takes_guest =
            caller.is_none() && (claim.is_none() || sip(cx).plain) && !self.draining && self.guests.len() < MAX_GUESTS;
        let offer = match offer.filter(|offer| Speech::of(offer).is_ok() || takes_guest && sip(cx).plain) {
            _ if expected.is_none() && !takes_guest => return self.agent.reply(cx, flow, request, 486, |_| {}),
            None => return self.agent.reply(cx, flow, request, 488, |_| {}),
            Some(offer) => offer,
        };
        let names = Names::of(cx, ue);
        let contact = names.identity(cx, None).contact();
        let contact = if sip(cx).plain { Contact { parameters: "", ..contact } } else { contact };
        let Some(index) = expected else {
            let session =
                self.agent.open(cx, Owner::Guest(self.guests.vacant_key() as u32).into(), flow, request, contact);
            self.guests.insert(session);
            cx.count(Counter::SipCallsAnswered);
            // As SIPp's own callee does, which its caller's scenario allows for.
            self.agent.respond(cx, session, 180, |_| {});
            return self.answer_guest(cx, session, ue, &offer);
        };
        let session = self.agent.open(cx, Owner::Party(slot(index, Side::Callee)).into(), flow, request, contact);
        let call = &mut self.calls[index as usize];
        (call.was_offered, call.parties[1].session) = (true, Some(session));
        call.is_emergency |= invitation.priority == Some(sip(cx).priorities.emergency.as_bytes());
        // It stands in for our own description until the user answers.
        call.parties[1].sdp = invitation.sdp.unwrap_or_default().to_vec();
        if !(invitation.rings() || sip(cx).plain && call.script.commencement == Commencement::Manual) {
            return self.accept(cx, media, index);
        }
        self.agent.respond(cx, session, 180, |out| _ = out.header(Name::Supported).add("timer"));
        let wait = match call.script.response {
            Response::Accept | Response::Reject => call.script.response_time,
            _ => cx.plan.private.t2_callee,
        };
        cx.set(Timer::CallUser, slot(index, Side::Callee), cx.now + wait);
    }

    /// The ringing has lasted as long as the script says.
    pub(super) fn answer(&mut self, cx: &mut Cx<'_>, media: &mut Media, index: u32) {
        let call = &self.calls[index as usize];
        let (Some(session), response) = (call.parties[1].session, call.script.response) else { return };
        if response == Response::Accept {
            return self.accept(cx, media, index);
        }
        let us = cx.address(call.parties[1].ue.unwrap_or_default());
        self.agent.respond(cx, session, 480, |out| {
            if response == Response::Reject {
                out.header(Name::Warning).add("399 ").add(us).add(" \"110 user declined the call invitation\"");
            }
        });
        self.leave(cx, media, index, Side::Callee);
    }

    fn accept(&mut self, cx: &mut Cx<'_>, media: &mut Media, index: u32) {
        let text = std::mem::take(&mut self.calls[index as usize].parties[1].sdp);
        let Ok(offer) = Sdp::parse(&text) else { return };
        self.send_answer(cx, index, Side::Callee, &offer);
        if self.open_media(cx, media, index, Side::Callee, &offer) && FloorTerms::of(&offer).is_some() {
            self.start_talking(cx, media, index, Side::Callee, &offer, cx.now);
        }
    }

    /// Answers the INVITE or re-INVITE that waits.
    pub(super) fn send_answer(&mut self, cx: &mut Cx<'_>, index: u32, side: Side, offer: &Sdp<'_>) {
        let ue = self.calls[index as usize].parties[side as usize].ue.unwrap_or_default();
        let terms =
            FloorTerms::of(offer).and_then(|offered| self.own_terms(cx, ue, FloorTerms::default(), Some(offered)));
        let (description, party) =
            (self.describe(cx, index, side, terms), &mut self.calls[index as usize].parties[side as usize]);
        party.sdp.clear();
        description.follow(offer, &mut party.sdp);
        let Some(session) = party.session else { return };
        self.agent.respond(cx, session, 200, |out| _ = out.part(SDP, |body| body.extend_from_slice(&party.sdp)));
    }

    /// Without floor control, the callee talks once it knows that the caller has its answer.
    pub(super) fn on_confirmed(&mut self, cx: &mut Cx<'_>, media: &mut Media, index: u32, side: Side) {
        let call = &self.calls[index as usize];
        let party = &call.parties[side as usize];
        let is_first =
            side == Side::Callee && party.version == 1 && !matches!(call.stage, Stage::Quiet | Stage::Ending);
        let text = if is_first { party.sdp.clone() } else { return };
        if let Some(own) = Sdp::parse(&text).ok().filter(|own| FloorTerms::of(own).is_none()) {
            self.start_talking(cx, media, index, side, &own, cx.now);
        }
    }

    pub(super) fn on_guest_event(
        &mut self,
        cx: &mut Cx<'_>,
        guest: u32,
        notice: Notice,
        message: Option<&Message<'_>>,
    ) {
        let session = self.guests[guest as usize];
        match (notice, message.and_then(|request| Some((request, Sdp::parse(request.part(SDP)?).ok()?)))) {
            (Notice::Reinvite, Some((request, offer))) => {
                self.answer_guest(cx, session, ue_named(cx, request.uri()).unwrap_or(0), &offer)
            }
            (Notice::Reinvite, None) => self.agent.respond(cx, session, 488, |_| {}),
            (Notice::Ended(_), _) => _ = self.guests.remove(guest as usize),
            _ => {}
        }
    }

    /// A guest's call has no floor control, and no voice from us.
    fn answer_guest(&mut self, cx: &mut Cx<'_>, session: SessionId, ue: u32, offer: &Sdp<'_>) {
        // The clock in milliseconds is a version that only rises.
        let (version, audio) = ((cx.now / mcptt_netio::MILLISECOND) as u32, cx.net.address(Channel::Audio, ue));
        let description = sdp::Party { session: session.0.into(), version, audio, ssrc: None, floor: None };
        self.agent.respond(cx, session, 200, |out| _ = out.part(SDP, |body| description.follow(offer, body)));
    }
}
