//! A call's session at the relay: its offer, its answer and its deletion, in the ng protocol.

use std::io::Write;
use std::net::SocketAddr;

use arrayvec::ArrayVec;
use mcptt_codec::Cause;
use mcptt_codec::ng::Writer;
use mcptt_codec::sdp::Sdp;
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
/// With two user IDs of the greatest length, a message then fits our own sockets' buffers.
const LONGEST_SDP: usize = 1500;

#[derive(Debug, thiserror::Error)]
enum RelaySdpError {
    #[error("a stream is missing, or its address is out of the UEs' reach")]
    Unusable,
    #[error("it is too long for a MONP message")]
    TooLong,
}

impl Cause for RelaySdpError {
    fn name(&self) -> &'static str {
        match self {
            Self::Unusable => "unusable",
            Self::TooLong => "too_long",
        }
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
        // Where the callee will send from, which only our own callees tell beforehand.
        let mut sources: ArrayVec<Text, 2> = ArrayVec::new();
        if !self.outsiders.contains(call.callee) {
            sources.push(text(format_args!("{}", turn.net.address(Channel::Audio, call.callee))));
            if self.config.floor_control {
                sources.push(text(format_args!("{}", turn.net.address(Channel::Floor, call.callee))));
            }
        }
        let run_id = relay.run_id;
        relay.send(turn, turn.net.relay_for(call.number), Request::Offer(id), |request| {
            write_names(request, run_id, call.number);
            request.key("sdp").bytes(&call.offer);
            if !self.relay_flags.is_empty() {
                request.key("flags").list(|list| {
                    for flag in &self.relay_flags {
                        list.bytes(flag);
                    }
                });
            }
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
        if let Some(offer) = relayed(turn, reply, self.config.floor_control)
            && call.outcome == Outcome::Open
        {
            offer.clone_into(&mut call.offer);
            return self.place(turn, services, id);
        }
        call.outcome.book_if_open(turn.reporter, Counter::CallsFailedRelay);
        self.ues[call.caller.index()].call = None;
        turn.cancel(self.user_timer, call.caller);
        self.close_if_over(turn, &mut services.pool, id);
    }

    pub(super) fn answer_to_relay(&mut self, turn: &mut Turn<'_>, relay: &mut RelayClient, id: CallId) {
        let call = &mut self.calls[id.index()];
        debug_assert_eq!(call.stage, Stage::AtRelay);
        call.stage = Stage::Answering;
        let run_id = relay.run_id;
        relay.send(turn, turn.net.relay_for(call.number), Request::Answer(id), |request| {
            write_names(request, run_id, call.number);
            request.key("to-tag").bytes("callee");
            request.key("sdp").bytes(&call.answer);
        });
    }

    pub(super) fn on_answered(&mut self, turn: &mut Turn<'_>, services: &mut Services, id: CallId, reply: Reply<'_>) {
        let call = &mut self.calls[id.index()];
        debug_assert_eq!(call.stage, Stage::Answering);
        call.stage = Stage::AtRelay;
        let has_floor = call.agreed_by_callee.is_some_and(|agreement| agreement.floor.is_some());
        let answer = relayed(turn, reply, has_floor);
        if let Some(answer) = answer {
            answer.clone_into(&mut call.answer);
        } else {
            call.outcome.book_if_open(turn.reporter, Counter::CallsFailedRelay);
        }
        self.send_answer(turn, services, id, answer.is_some());
    }

    pub(super) fn linger(&mut self, turn: &mut Turn<'_>, id: CallId) {
        let call = &mut self.calls[id.index()];
        call.stage = Stage::Lingering;
        let had_voice = self.config.media && call.is_accepted;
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
        if call.is_accepted {
            count_if_forgotten(turn.reporter, reply);
        }
        call.stage = Stage::Direct;
        self.close_if_over(turn, pool, id);
    }
}

/// The description that the relay has made of ours. The other UE gets it as it is.
fn relayed<'a>(turn: &mut Turn<'_>, reply: Reply<'a>, has_floor: bool) -> Option<&'a [u8]> {
    let Reply::Ok(body) = reply else { return None };
    let text = body.bytes("sdp").unwrap_or_default();
    let sdp = turn.reporter.parsed(WireFormat::RELAY_SDP, Sdp::parse(text))?;
    let streams = 1 + usize::from(has_floor);
    let audio = turn.reporter.parsed(WireFormat::RELAY_SDP, first_address(&sdp, text.len(), streams, turn.net))?;
    turn.reporter.sends_to(audio.ip());
    Some(text)
}

/// Checks that the description has so many streams that the UEs can reach, and fits a MONP message.
fn first_address(sdp: &Sdp<'_>, length: usize, streams: usize, net: &Network) -> Result<SocketAddr, RelaySdpError> {
    if length > LONGEST_SDP {
        return Err(RelaySdpError::TooLong);
    }
    let addresses = sdp.media().map(|line| line.address);
    let mut usable = addresses.take_while(|address| address.port() != 0 && net.may_send_to(address.ip()));
    let first = usable.next().ok_or(RelaySdpError::Unusable)?;
    if 1 + usable.count() < streams { Err(RelaySdpError::Unusable) } else { Ok(first) }
}
