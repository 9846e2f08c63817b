//! Offer and answer, each passed through the relay where there is one.

use std::io::Write;

use arrayvec::ArrayVec;
use mcptt_calls::private::{CallKey, Request};
use mcptt_codec::ng::Writer;
use mcptt_codec::sdp::{Codec, Floor, Speech};
use mcptt_metrics::Counter;
use mcptt_netio::{MILLISECOND, Nanos};

use super::{Call, PrivateWorkload};
use crate::engine::Services;
use crate::engine::context::{Cx, Timer};
use crate::engine::network::Channel;
use crate::engine::relay_client::{Owner, Reply, count_if_forgotten};
use crate::engine::script::{Emergency, Obstacle, Response, Script};

/// A delete could otherwise overtake the call's last voice packets, and their loss would be charged to the relay.
const LINGER: Nanos = 100 * MILLISECOND;

#[derive(Debug, thiserror::Error)]
enum RelaySdpError {
    #[error("a stream is missing, or its address is out of the UEs' reach")]
    Unusable,
}

type Text = ArrayVec<u8, 64>;

fn text(arguments: std::fmt::Arguments<'_>) -> Text {
    let mut text = Text::new();
    text.write_fmt(arguments).expect("an address or two numbers fit");
    text
}

impl Call {
    fn write_names(&self, run_id: u32, request: &mut Writer<'_>) {
        request.key("call-id").bytes(text(format_args!("{run_id}-{}", self.number))).key("from-tag").bytes("caller");
    }
}

impl PrivateWorkload {
    pub(super) fn own_offer(&self, cx: &Cx<'_>, caller: u32, script: &Script) -> Speech {
        let codec = if script.obstacle == Some(Obstacle::UnusableMedia) { Codec::Pcmu } else { cx.plan.voice.codec() };
        own_speech(cx, caller, codec, self.config.floor_control.then_some(self.config.talk.queueing))
    }

    pub(super) fn begin(&mut self, cx: &mut Cx<'_>, services: &mut Services, index: u32) {
        if cx.net.control.is_none() {
            return self.place(cx, services, index);
        }
        let call = &mut self.calls[index as usize];
        (call.at_relay, call.waits_for_relay) = (true, true);
        self.sdp.clear();
        call.offer.write(call.number, &mut self.sdp);
        let channels = [Some(Channel::Audio), call.offer.floor.map(|_| Channel::Floor)]
            .map(|channel| channel.filter(|_| self.outsiders.get(call.callee).is_none()));
        let sources = channels.map(|channel| Some(text(format_args!("{}", cx.net.address(channel?, call.callee)))));
        let run_id = cx.plan.run_id;
        services.relay.request(cx, cx.net.relay_for(call.number), Owner::Offer(index), "offer", |request| {
            call.write_names(run_id, request);
            request.key("sdp").bytes(&self.sdp).key("TOS").integer(self.config.dscp << 2);
            request
                .key("answer-sources")
                .list(|list| sources.iter().flatten().for_each(|source| _ = list.bytes(source)));
        });
    }

    pub(in crate::engine) fn on_offered(
        &mut self,
        cx: &mut Cx<'_>,
        services: &mut Services,
        index: u32,
        reply: Reply<'_>,
    ) {
        let call = &mut self.calls[index as usize];
        (call.at_relay, call.waits_for_relay) = (!matches!(reply, Reply::Refused(_)), false);
        match relayed(cx, reply, call.offer).filter(|_| !call.has_outcome) {
            Some(offer) => {
                call.offer = offer;
                self.place(cx, services, index);
            }
            None => {
                call.conclude(cx, Counter::CallsFailedRelay);
                self.ues[call.caller as usize].call = None;
                cx.cancel(Timer::CallUser, call.caller);
                self.close_if_over(cx, index);
            }
        }
    }

    fn place(&mut self, cx: &mut Cx<'_>, services: &mut Services, index: u32) {
        let Call { caller, callee, script, .. } = self.calls[index as usize];
        if script.response == Response::CallerCancels {
            cx.set(Timer::CallUser, caller, cx.now + script.response_time);
        }
        let request =
            Request { commencement: script.commencement, emergency: script.emergency == Some(Emergency::FromTheStart) };
        cx.add(Counter::CallsEmergency, request.emergency.into());
        let key = CallKey { peer: self.user_of(cx, callee), id: script.call_id };
        if self.outsiders.get(callee).is_some() {
            self.draw_withholding(cx, caller, key, self.calls[index as usize].number, false);
        }
        let outputs = self.ues[caller as usize].machine.call(&cx.plan.private, cx.now, key, request);
        self.apply(cx, services, caller, cx.now, &outputs);
    }

    /// The callee, or its user, has said yes.
    pub(super) fn prepare_answer(&mut self, cx: &mut Cx<'_>, services: &mut Services, index: u32) {
        let call = &mut self.calls[index as usize];
        let Some(offer) = call.heard_by_callee.filter(|_| call.answer.is_none()) else { return };
        let queueing = offer.floor.map(|floor| floor.queueing && self.config.talk.queueing);
        let answer = *call.answer.insert(own_speech(cx, call.callee, offer.codec, queueing));
        if !call.at_relay {
            return self.send_answer(cx, services, index, true);
        }
        call.waits_for_relay = true;
        self.sdp.clear();
        answer.write(call.number, &mut self.sdp);
        let run_id = cx.plan.run_id;
        services.relay.request(cx, cx.net.relay_for(call.number), Owner::Answer(index), "answer", |request| {
            call.write_names(run_id, request);
            request.key("to-tag").bytes("callee").key("sdp").bytes(&self.sdp);
        });
    }

    pub(in crate::engine) fn on_answered(
        &mut self,
        cx: &mut Cx<'_>,
        services: &mut Services,
        index: u32,
        reply: Reply<'_>,
    ) {
        let call = &mut self.calls[index as usize];
        call.waits_for_relay = false;
        let answer = call.answer.and_then(|own| relayed(cx, reply, own));
        match answer {
            Some(_) => call.answer = answer,
            None => _ = call.conclude(cx, Counter::CallsFailedRelay),
        }
        self.send_answer(cx, services, index, answer.is_some());
    }

    fn send_answer(&mut self, cx: &mut Cx<'_>, services: &mut Services, index: u32, has_media: bool) {
        let callee = self.calls[index as usize].callee;
        let ue = &mut self.ues[callee as usize];
        let outputs = match (ue.call == Some(index), has_media) {
            (false, _) => return self.close_if_over(cx, index),
            (true, true) => ue.machine.accept(&cx.plan.private, cx.now),
            (true, false) => ue.machine.fail_media(&cx.plan.private, cx.now),
        };
        self.apply(cx, services, callee, cx.now, &outputs);
    }

    pub(super) fn linger(&mut self, cx: &mut Cx<'_>, index: u32) {
        let call = &mut self.calls[index as usize];
        call.waits_for_relay = true;
        cx.set(Timer::CallLinger, index, cx.now + if self.config.media && call.answer.is_some() { LINGER } else { 0 });
    }

    pub(in crate::engine) fn delete(&mut self, cx: &mut Cx<'_>, services: &mut Services, index: u32) {
        let run_id = cx.plan.run_id;
        services.relay.request(
            cx,
            cx.net.relay_for(self.calls[index as usize].number),
            Owner::DeleteCall(index),
            "delete",
            |request| {
                self.calls[index as usize].write_names(run_id, request);
                request.key("delete-delay").integer(0);
            },
        );
    }

    pub(in crate::engine) fn on_deleted(&mut self, cx: &mut Cx<'_>, index: u32, reply: Reply<'_>) {
        let call = &mut self.calls[index as usize];
        // Without an answer, the relay may never have had the offer.
        if call.answer.is_some() {
            count_if_forgotten(cx, reply);
        }
        (call.at_relay, call.waits_for_relay) = (false, false);
        self.close_if_over(cx, index);
    }
}

/// `queueing` is absent for a call without floor control.
fn own_speech(cx: &Cx<'_>, ue: u32, codec: Codec, queueing: Option<bool>) -> Speech {
    let floor = queueing.map(|queueing| Floor { address: cx.net.address(Channel::Floor, ue), queueing });
    Speech { audio: cx.net.address(Channel::Audio, ue), codec, floor }
}

/// Our own description, with the addresses that the relay put in its place.
fn relayed(cx: &mut Cx<'_>, reply: Reply<'_>, own: Speech) -> Option<Speech> {
    let Reply::Ok(body) = reply else { return None };
    let sdp = mcptt_codec::sdp::Sdp::parse(body.bytes("sdp").unwrap_or_default());
    let mut lines = sdp.map_err(|error| cx.malformed("relay SDP", error)).ok()?.media().map(|media| media.address);
    let mut next = || lines.next().filter(|address| address.port() != 0 && cx.plan.may_send_to(address.ip()));
    let moved = next().and_then(|audio| {
        let floor = own.floor.map(|floor| Some(Floor { address: next()?, ..floor }));
        Some(Speech { audio, floor: floor.map_or(Some(None), |floor| floor.map(Some))?, ..own })
    });
    match moved {
        Some(speech) => cx.reporter.sends_to(speech.audio.ip()),
        None => cx.malformed("relay SDP", RelaySdpError::Unusable),
    }
    moved
}
