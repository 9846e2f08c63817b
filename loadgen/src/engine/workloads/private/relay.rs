//! A call's session at the relay: its offer, its answer and its deletion, in the ng protocol.

use std::io::Write;

use arrayvec::ArrayVec;
use mcptt_codec::Cause;
use mcptt_codec::ng::Writer;
use mcptt_codec::sdp::{Sdp, Speech};
use mcptt_metrics::Counter;
use mcptt_netio::{MILLISECOND, Nanos};

use super::PrivateWorkload;
use super::call::Stage;
use crate::engine::net::{Network, RelayClient, Reply, Request, Turn, count_if_forgotten};
use crate::engine::reporter::WireFormat;
use crate::engine::workloads::demand::Outcome;
use crate::engine::workloads::pool::UePool;
use crate::engine::workloads::workload::Services;
use crate::model::{CallId, Channel};

/// A delete could otherwise overtake the call's last voice packets, and their loss would be charged to the relay.
const LINGER: Nanos = 100 * MILLISECOND;

#[derive(Debug, thiserror::Error)]
enum RelaySdpError {
    #[error("a stream is missing, or its address is out of the UEs' reach")]
    Unusable,
}

impl Cause for RelaySdpError {
    fn name(&self) -> &'static str {
        "unusable"
    }
}

type Text = ArrayVec<u8, 64>;

fn text(arguments: std::fmt::Arguments<'_>) -> Text {
    let mut text = Text::new();
    text.write_fmt(arguments).expect("an address or two numbers fit");
    text
}

/// The keys that name a call in each request.
fn write_names(request: &mut Writer<'_>, run_id: u32, number: u64) {
    request.key("call-id").bytes(text(format_args!("{run_id}-{number}")));
    request.key("from-tag").bytes("caller");
}

impl PrivateWorkload {
    pub(super) fn offer_to_relay(&mut self, turn: &mut Turn<'_>, relay: &mut RelayClient, id: CallId) {
        let call = &mut self.calls[id.index()];
        call.stage = Stage::Offering;
        self.sdp.clear();
        call.offer.write(call.number, &mut self.sdp);
        // Where the callee will send from, which only our own callees tell beforehand.
        let mut sources: ArrayVec<Text, 2> = ArrayVec::new();
        if !self.outsiders.contains(call.callee) {
            sources.push(text(format_args!("{}", turn.net.address(Channel::Audio, call.callee))));
            if call.offer.floor.is_some() {
                sources.push(text(format_args!("{}", turn.net.address(Channel::Floor, call.callee))));
            }
        }
        let run_id = relay.run_id;
        relay.send(turn, turn.net.relay_for(call.number), Request::Offer(id), |request| {
            write_names(request, run_id, call.number);
            request.key("sdp").bytes(&self.sdp);
            request.key("TOS").integer(self.config.dscp << 2);
            request.key("answer-sources").list(|list| {
                for source in &sources {
                    list.bytes(source);
                }
            });
        });
    }

    pub(super) fn on_offered(&mut self, turn: &mut Turn<'_>, services: &mut Services, id: CallId, reply: Reply<'_>) {
        let call = &mut self.calls[id.index()];
        debug_assert_eq!(call.stage, Stage::Offering);
        call.stage = if matches!(reply, Reply::Refused(_)) { Stage::Direct } else { Stage::AtRelay };
        if let Some(offer) = relayed(turn, reply, call.offer)
            && call.outcome == Outcome::Open
        {
            call.offer = offer;
            return self.place(turn, services, id);
        }
        call.outcome.book_if_open(turn.reporter, Counter::CallsFailedRelay);
        self.ues[call.caller.index()].call = None;
        turn.cancel(self.user_timer, call.caller);
        self.close_if_over(turn, &mut services.pool, id);
    }

    pub(super) fn answer_to_relay(&mut self, turn: &mut Turn<'_>, relay: &mut RelayClient, id: CallId, answer: Speech) {
        let call = &mut self.calls[id.index()];
        debug_assert_eq!(call.stage, Stage::AtRelay);
        call.stage = Stage::Answering;
        self.sdp.clear();
        answer.write(call.number, &mut self.sdp);
        let run_id = relay.run_id;
        relay.send(turn, turn.net.relay_for(call.number), Request::Answer(id), |request| {
            write_names(request, run_id, call.number);
            request.key("to-tag").bytes("callee");
            request.key("sdp").bytes(&self.sdp);
        });
    }

    pub(super) fn on_answered(&mut self, turn: &mut Turn<'_>, services: &mut Services, id: CallId, reply: Reply<'_>) {
        let call = &mut self.calls[id.index()];
        debug_assert_eq!(call.stage, Stage::Answering);
        call.stage = Stage::AtRelay;
        let answer = call.answer.and_then(|own| relayed(turn, reply, own));
        if answer.is_some() {
            call.answer = answer;
        } else {
            call.outcome.book_if_open(turn.reporter, Counter::CallsFailedRelay);
        }
        self.send_answer(turn, services, id, answer.is_some());
    }

    pub(super) fn linger(&mut self, turn: &mut Turn<'_>, id: CallId) {
        let call = &mut self.calls[id.index()];
        call.stage = Stage::Lingering;
        let had_voice = self.config.media && call.answer.is_some();
        turn.set(self.linger_timer, id, turn.now + if had_voice { LINGER } else { 0 });
    }

    pub(super) fn delete_at_relay(&mut self, turn: &mut Turn<'_>, relay: &mut RelayClient, id: CallId) {
        let call = &mut self.calls[id.index()];
        debug_assert_eq!(call.stage, Stage::Lingering);
        call.stage = Stage::Deleting;
        let run_id = relay.run_id;
        relay.send(turn, turn.net.relay_for(call.number), Request::DeleteCall(id), |request| {
            write_names(request, run_id, call.number);
            request.key("delete-delay").integer(0);
        });
    }

    pub(super) fn on_deleted(&mut self, turn: &mut Turn<'_>, pool: &mut UePool, id: CallId, reply: Reply<'_>) {
        let call = &mut self.calls[id.index()];
        debug_assert_eq!(call.stage, Stage::Deleting);
        // Without an answer, the relay may never have had the offer.
        if call.answer.is_some() {
            count_if_forgotten(turn.reporter, reply);
        }
        call.stage = Stage::Direct;
        self.close_if_over(turn, pool, id);
    }
}

/// Our own description, with the addresses that the relay has put in its place.
fn relayed(turn: &mut Turn<'_>, reply: Reply<'_>, own: Speech) -> Option<Speech> {
    let Reply::Ok(body) = reply else { return None };
    let sdp = turn.reporter.parsed(WireFormat::RELAY_SDP, Sdp::parse(body.bytes("sdp").unwrap_or_default()))?;
    let speech = turn.reporter.parsed(WireFormat::RELAY_SDP, with_addresses_of(&sdp, own, turn.net))?;
    turn.reporter.sends_to(speech.audio.ip());
    Some(speech)
}

fn with_addresses_of(sdp: &Sdp<'_>, mut speech: Speech, net: &Network) -> Result<Speech, RelaySdpError> {
    let mut lines = sdp.media();
    let mut next_address = || match lines.next() {
        Some(line) if line.address.port() != 0 && net.may_send_to(line.address.ip()) => Ok(line.address),
        _ => Err(RelaySdpError::Unusable),
    };
    speech.audio = next_address()?;
    if let Some(floor) = &mut speech.floor {
        floor.address = next_address()?;
    }
    Ok(speech)
}
