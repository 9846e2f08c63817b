//! The ng commands. Where rtpengine has a text for an error, ours is the same.

use std::net::SocketAddr;

use mcptt_codec::ng::{self, Dict, Value, Writer};
use mcptt_codec::sdp::Sdp;
use mcptt_netio::Io;

use crate::sessions::{Description, MAX_GROUP_MEMBERS, MAX_STREAMS, Refusal, Sessions, UNKNOWN_CALL};
use crate::{Counters, query};

const NOT_FOUND: Refusal = "Call-ID not found or tags didn't match";
/// Bounds what a session keeps of a request.
const MAX_NAME_LEN: usize = 512;
const MAX_SDP_LEN: usize = 32_768;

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
        b"delete" => {
            let (call_id, tag) = (call_id(request)?, request.bytes("from-tag").filter(|tag| !tag.is_empty()));
            match sessions
                .get(call_id)
                .filter(|session| tag.is_none_or(|tag| session.parties.iter().any(|(own, _)| **own == *tag)))
            {
                Some(session) => {
                    query::write_totals(&sessions.router, session, reply);
                    sessions.delete(io, call_id);
                }
                None => not_found(request, reply)?,
            }
        }
        b"leave" => {
            if !sessions.leave(io, call_id(request)?, from_tag(request)?) {
                not_found(request, reply)?;
            }
        }
        b"query" => query::write(&sessions.router, sessions.get(call_id(request)?).ok_or(UNKNOWN_CALL)?, reply),
        b"statistics" => {
            let counters = statistics(io, sessions);
            reply
                .key("statistics")
                .dict(|out| counters.entries().for_each(|(name, count)| _ = out.key(name).integer(count)));
        }
        _ => return Err("Unrecognized command"),
    }
    Ok("ok")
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
    let (call_id, from_tag) = (call_id(request)?, from_tag(request)?);
    let to_tag = (command == b"answer").then(|| name(request, "to-tag", "No to-tag in message")).transpose()?;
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
    let members = request.get("members").map_or(Some(1), Value::integer).and_then(|count| u32::try_from(count).ok());
    members.filter(|count| (1..=MAX_GROUP_MEMBERS).contains(count)).ok_or("Invalid number of members")
}

fn expected_sources(request: Dict<'_>) -> Result<Vec<SocketAddr>, Refusal> {
    let address = |item: Value<'_>| str::from_utf8(item.bytes()?).ok()?.parse().ok();
    request.list("answer-sources").take(MAX_STREAMS).map(address).collect::<Option<_>>().ok_or("Invalid answer-sources")
}
