//! The ng commands. Where rtpengine has a text for an error, ours is the same.

use std::net::SocketAddr;

use mcptt_codec::ng::{self, Dict, Value, Writer};
use mcptt_codec::sdp::Sdp;
use mcptt_netio::Io;

use crate::party::Refusal;
use crate::session::{Description, MAX_GROUP_MEMBERS};
use crate::sessions::{Sessions, UNKNOWN_CALL};
use crate::{Counters, query};

const NOT_FOUND: Refusal = "Call-ID not found or tags didn't match";
/// Bounds what a session keeps of a request.
const MAX_NAME_LEN: usize = 512;
const MAX_SDP_LEN: usize = 32_768;
const MAX_STREAMS: usize = 16;

pub(crate) struct Request<'a> {
    pub(crate) cookie: &'a [u8],
    pub(crate) body: Result<Dict<'a>, ng::Error>,
}

/// Carries the request out and writes its reply. Returns whether it succeeded.
pub(crate) fn execute(
    io: &mut Io,
    sessions: &mut Sessions,
    request: &Request<'_>,
    statistics: impl FnOnce(&mut Io, &Sessions) -> Counters,
    reply: &mut Vec<u8>,
) -> bool {
    let mut succeeded = true;
    Writer::message(reply, request.cookie, |reply| {
        let body = request.body.map_err(|error| match error {
            ng::Error::NoPayload => "Invalid data (no payload)",
            _ => "Invalid NG data format",
        });
        match body.and_then(|body| run(io, sessions, body, statistics, reply)) {
            Ok(result) => reply.key("result").bytes(result),
            Err(reason) => {
                succeeded = false;
                reply.key("result").bytes("error").key("error-reason").bytes(reason)
            }
        };
    });
    succeeded
}

fn run(
    io: &mut Io,
    sessions: &mut Sessions,
    request: Dict<'_>,
    statistics: impl FnOnce(&mut Io, &Sessions) -> Counters,
    reply: &mut Writer<'_>,
) -> Result<&'static str, Refusal> {
    match request.bytes("command").ok_or("Dictionary contains no key \"command\"")? {
        b"ping" => return Ok("pong"),
        command @ (b"offer" | b"answer" | b"join") => describe(io, sessions, command, request, reply)?,
        b"delete" => delete(io, sessions, request, reply)?,
        b"leave" => {
            if !sessions.leave(io, call_id(request)?, from_tag(request)?) {
                not_found(request, reply)?;
            }
        }
        b"query" => {
            let session = sessions.get(call_id(request)?).ok_or(UNKNOWN_CALL)?;
            query::write(&sessions.router.table, session, reply);
        }
        b"statistics" => {
            let counters = statistics(io, sessions);
            reply.key("statistics").dict(|out| {
                for (name, count) in counters.entries() {
                    out.key(name).integer(count);
                }
            });
        }
        _ => return Err("Unrecognized command"),
    }
    Ok("ok")
}

/// With a from-tag, the session must have such a party.
fn delete(io: &mut Io, sessions: &mut Sessions, request: Dict<'_>, reply: &mut Writer<'_>) -> Result<(), Refusal> {
    let call_id = call_id(request)?;
    let Some(session) = sessions.get(call_id) else { return not_found(request, reply) };
    let tag = request.bytes("from-tag").unwrap_or_default();
    if !tag.is_empty() && !session.has_party(tag) {
        return not_found(request, reply);
    }
    query::write_totals(&sessions.router.table, session, reply);
    sessions.delete(io, call_id);
    Ok(())
}

/// The three commands that take a description and return one that points at the relay.
fn describe(
    io: &mut Io,
    sessions: &mut Sessions,
    command: &[u8],
    request: Dict<'_>,
    reply: &mut Writer<'_>,
) -> Result<(), Refusal> {
    let text = request.bytes("sdp").ok_or("No SDP body in message")?;
    let call_id = call_id(request)?;
    let from_tag = from_tag(request)?;
    let to_tag = if command == b"answer" { Some(name(request, "to-tag", "No to-tag in message")?) } else { None };
    let sdp = Sdp::parse(text).map_err(|_| "Failed to parse SDP")?;
    if text.len() > MAX_SDP_LEN || sdp.media().count() > MAX_STREAMS {
        return Err("The SDP is over the limit of 32768 octets or 16 streams");
    }
    let dscp = request.integer("TOS").and_then(|tos| u8::try_from(tos).ok()).map(|tos| tos >> 2);
    let description = Description { call_id, from_tag, sdp, dscp };
    let ports = match to_tag {
        Some(to_tag) => sessions.answer(io, &description, to_tag)?,
        None if command == b"offer" => sessions.offer(io, &description, &expected_sources(request)?)?,
        None => sessions.join(io, &description, members(request)?)?,
    };
    let replace_origin =
        request.list("replace").strings().any(|item| item == b"origin") || has_flag(request, "replace-origin");
    let mut rewritten = Vec::with_capacity(text.len() + 64);
    sdp.rewrite(sessions.config.interface, replace_origin, ports, &mut rewritten);
    reply.key("sdp").bytes(rewritten);
    Ok(())
}

fn not_found(request: Dict<'_>, reply: &mut Writer<'_>) -> Result<(), Refusal> {
    if has_flag(request, "fatal") {
        return Err(NOT_FOUND);
    }
    reply.key("warning").bytes(NOT_FOUND);
    Ok(())
}

fn has_flag(request: Dict<'_>, flag: &str) -> bool {
    request.list("flags").strings().any(|item| item == flag.as_bytes())
}

fn name<'a>(request: Dict<'a>, key: &str, if_absent: Refusal) -> Result<&'a [u8], Refusal> {
    let name = request.bytes(key).filter(|name| !name.is_empty()).ok_or(if_absent)?;
    if name.len() <= MAX_NAME_LEN { Ok(name) } else { Err("The call-id or a tag is over the limit of 512 octets") }
}

fn call_id(request: Dict<'_>) -> Result<&[u8], Refusal> {
    name(request, "call-id", "No call-id in message")
}

fn from_tag(request: Dict<'_>) -> Result<&[u8], Refusal> {
    name(request, "from-tag", "No from-tag in message")
}

fn members(request: Dict<'_>) -> Result<u32, Refusal> {
    const INVALID: Refusal = "Invalid number of members";
    let Some(value) = request.get("members") else { return Ok(1) };
    let count = value.integer().ok_or(INVALID)?;
    match u32::try_from(count) {
        Ok(members @ 1..=MAX_GROUP_MEMBERS) => Ok(members),
        _ => Err(INVALID),
    }
}

fn expected_sources(request: Dict<'_>) -> Result<Vec<SocketAddr>, Refusal> {
    let mut sources = Vec::new();
    for item in request.list("answer-sources").take(MAX_STREAMS) {
        sources.push(socket_address(item).ok_or("Invalid answer-sources")?);
    }
    Ok(sources)
}

fn socket_address(item: Value<'_>) -> Option<SocketAddr> {
    let text = str::from_utf8(item.bytes()?).ok()?;
    text.parse().ok()
}
