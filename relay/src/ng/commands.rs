//! The ng commands. Where rtpengine has a text for an error, ours is the same.

use mcptt_codec::ng::{Dict, Value, Writer};
use mcptt_codec::sdp::{Ports, Sdp};
use mcptt_netio::{Io, Nanos, SECOND};

use super::request::{Command, Message, Request};
use super::warnings::Warnings;
use super::{CallList, json, options, query};
use crate::Counters;
use crate::description::{Description, Line};
use crate::party::{Refusal, check_addresses};
use crate::session::Kind;
use crate::sessions::{Sessions, UNKNOWN_CALL};

const NOT_FOUND: Refusal = "Call-ID not found or tags didn't match";
const NO_FROM_TAG: Refusal = "No from-tag in message";
const MAX_SDP_LEN: usize = 32_768;
const MAX_STREAMS: usize = 16;
/// The payload of the largest UDP datagram over IPv4.
const MAX_REPLY_LEN: usize = 65_507;

/// Carries the request out and writes its reply to `reply`, which is empty. Returns whether it succeeded.
pub(crate) fn execute(
    io: &mut Io,
    sessions: &mut Sessions,
    message: &Message<'_>,
    call_list: &CallList,
    statistics: impl FnOnce(&mut Io, &Sessions) -> Counters,
    reply: &mut Vec<u8>,
) -> bool {
    let mut outcome = Ok(());
    write_reply(message, reply, |reply| {
        outcome = match &message.request {
            Ok(request) => run(io, sessions, request, call_list, statistics, reply),
            Err(refusal) => Err(*refusal),
        };
    });
    if outcome.is_ok() && reply.len() > MAX_REPLY_LEN {
        outcome = Err("The reply does not fit a datagram");
    }
    if let Err(reason) = outcome {
        reply.clear();
        write_reply(message, reply, |reply| {
            reply.key("result").bytes("error");
            reply.key("error-reason").bytes(reason);
        });
    }
    outcome.is_ok()
}

/// Writes a reply in the form that the request had.
fn write_reply(message: &Message<'_>, reply: &mut Vec<u8>, entries: impl FnOnce(&mut Writer<'_>)) {
    Writer::message(reply, message.cookie, entries);
    if message.is_json {
        let bencoded = reply.split_off(message.cookie.len() + 1);
        json::from_bencode(Dict::parse(&bencoded).expect("our own reply is well formed"), reply);
    }
}

fn run(
    io: &mut Io,
    sessions: &mut Sessions,
    request: &Request<'_>,
    call_list: &CallList,
    statistics: impl FnOnce(&mut Io, &Sessions) -> Counters,
    reply: &mut Writer<'_>,
) -> Result<(), Refusal> {
    let mut warnings = Warnings::default();
    let mut sdp = None;
    match request.command {
        Command::Ping => {}
        Command::Offer | Command::Answer | Command::Join => sdp = Some(describe(io, sessions, request, reply)?),
        Command::Delete => delete(io, sessions, request, &mut warnings, reply)?,
        Command::Leave => {
            let call_id = request.call_id()?;
            let name = request.dialog_name()?.ok_or(NO_FROM_TAG)?;
            if !sessions.leave(io, call_id, name.from_tag) {
                not_found(request, &mut warnings)?;
            }
        }
        Command::Query => {
            let session = sessions.get(request.call_id()?).ok_or(UNKNOWN_CALL)?;
            query::write(&sessions.router.table, session, reply);
        }
        Command::List => call_list.write(request, &mut warnings, reply)?,
        Command::Statistics => {
            let counters = statistics(io, sessions);
            reply.key("statistics").dict(|out| {
                for (name, count) in counters.entries() {
                    out.key(name).integer(count);
                }
            });
        }
    }
    options::review(request, sdp.as_ref(), &sessions.config, &mut warnings);
    warnings.write(reply);
    reply.key("result").bytes(if request.command == Command::Ping { "pong" } else { "ok" });
    Ok(())
}

fn delete(
    io: &mut Io,
    sessions: &mut Sessions,
    request: &Request<'_>,
    warnings: &mut Warnings,
    reply: &mut Writer<'_>,
) -> Result<(), Refusal> {
    let call_id = request.call_id()?;
    let seconds = request.delete_delay.and_then(Value::integer);
    let delay = seconds.map(|seconds| Nanos::try_from(seconds).unwrap_or(0).saturating_mul(SECOND));
    if delay > Some(0) && sessions.get(call_id).is_some_and(|session| matches!(session.kind, Kind::Group(_))) {
        warnings.not_honoured(b"delete-delay", None);
    }
    match sessions.delete(io, call_id, request.dialog_name()?, delay) {
        Some(totals) => query::write_totals(&totals, reply),
        None => not_found(request, warnings)?,
    }
    Ok(())
}

fn not_found(request: &Request<'_>, warnings: &mut Warnings) -> Result<(), Refusal> {
    if request.options.is_fatal {
        return Err(NOT_FOUND);
    }
    warnings.add(NOT_FOUND);
    Ok(())
}

/// The three commands that take a description and reply with one that points at the relay. Returns the one it took.
fn describe<'a>(
    io: &mut Io,
    sessions: &mut Sessions,
    request: &Request<'a>,
    reply: &mut Writer<'_>,
) -> Result<Sdp<'a>, Refusal> {
    let description = read_description(sessions, request)?;
    let sdp = description.sdp;
    let mut ports = match (request.command, description.name.to_tag) {
        (Command::Join, _) => sessions.join(io, &description, request.member_count()?)?,
        (Command::Answer, Some(to_tag)) => {
            let mut ports = sessions.answer(io, &description, to_tag)?;
            multiplex_rtcp(&sdp, &mut ports);
            ports
        }
        _ => sessions.offer(io, &description, &request.expected_sources()?)?,
    };
    if request.options.omits_rtcp_attribute {
        for line in &mut ports {
            line.rtcp = None;
        }
    }
    let interface = sessions.config.interface;
    let mut rewritten = Vec::with_capacity(request.sdp()?.len() + 64);
    if request.command == Command::Join {
        sdp.rewrite_for_sender(interface, request.options.replaces_origin, ports, &mut rewritten);
    } else {
        sdp.rewrite(interface, request.options.replaces_origin, ports, &mut rewritten);
    }
    reply.key("sdp").bytes(rewritten);
    Ok(sdp)
}

/// Checks all that can be checked before anything is changed.
fn read_description<'a>(sessions: &Sessions, request: &Request<'a>) -> Result<Description<'a>, Refusal> {
    let text = request.sdp()?;
    let call_id = request.call_id()?;
    let mut name = request.dialog_name()?.ok_or(NO_FROM_TAG)?;
    if request.command == Command::Answer && name.to_tag.is_none() {
        return Err("No to-tag in message");
    }
    // It cannot name the other party.
    if request.command == Command::Offer && name.to_tag == Some(name.from_tag) {
        name.to_tag = None;
    }
    let sdp = Sdp::parse(text).map_err(|_| "Failed to parse SDP")?;
    let sip_source = request.sip_source()?;
    let mut lines = Vec::new();
    for media in sdp.media() {
        lines.push(Line::of(&media, sip_source));
    }
    if text.len() > MAX_SDP_LEN || lines.len() > MAX_STREAMS {
        return Err("The SDP is over the limit of 32768 octets or 16 streams");
    }
    for line in &lines {
        check_addresses(&sessions.router, &sessions.config, line.sources)?;
    }
    Ok(Description { call_id, name, sdp, lines, dscp: request.dscp(), is_provisional: request.is_provisional() })
}

/// Where the answer accepts `a=rtcp-mux`, RTCP has no port of its own (RFC 5761, section 5.1.1).
fn multiplex_rtcp(answer: &Sdp<'_>, ports: &mut [Ports]) {
    for (media, line) in answer.media().zip(ports) {
        if line.rtcp.is_some() && media.has_property_attribute("rtcp-mux") {
            line.rtcp = Some(line.media);
        }
    }
}
