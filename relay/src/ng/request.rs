//! Reads a request, and sorts its keys into those that the commands use and its options.

use std::net::{IpAddr, SocketAddr};

use mcptt_codec::ng::{self, Dict, Value};

use super::json;
use super::options::{Name, Options};
use crate::description::DialogName;
use crate::group::MAX_GROUP_MEMBERS;
use crate::party::Refusal;

/// Bounds what a session keeps of a request.
const MAX_NAME_LEN: usize = 512;

/// One datagram from a controller.
pub(crate) struct Message<'a> {
    pub(crate) cookie: &'a [u8],
    pub(super) is_json: bool,
    pub(crate) request: Result<Request<'a>, Refusal>,
}

impl<'a> Message<'a> {
    /// `None` if it has no cookie, and so cannot be answered. JSON is translated into `scratch`.
    pub(crate) fn read(datagram: &'a [u8], scratch: &'a mut Vec<u8>) -> Option<Self> {
        let (cookie, mut payload) = ng::split(datagram).ok()?;
        let is_json = json::is_json(payload);
        if is_json {
            if !json::to_bencode(payload, scratch) {
                return Some(Self { cookie, is_json, request: Err("Failed to parse JSON document") });
            }
            payload = scratch;
        }
        let request = match Dict::parse(payload) {
            Ok(body) => Request::read(body),
            Err(ng::Error::NoPayload) => Err("Invalid data (no payload)"),
            Err(_) => Err("Invalid NG data format"),
        };
        Some(Self { cookie, is_json, request })
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Command {
    #[default]
    Ping,
    Offer,
    Answer,
    Delete,
    Query,
    List,
    Join,
    Leave,
    Statistics,
}

impl Command {
    fn read(value: Option<Value<'_>>) -> Result<Self, Refusal> {
        match value.and_then(Value::bytes).ok_or("Dictionary contains no key \"command\"")? {
            b"ping" => Ok(Self::Ping),
            b"offer" => Ok(Self::Offer),
            b"answer" => Ok(Self::Answer),
            b"delete" => Ok(Self::Delete),
            b"query" => Ok(Self::Query),
            b"list" => Ok(Self::List),
            b"join" => Ok(Self::Join),
            b"leave" => Ok(Self::Leave),
            b"statistics" => Ok(Self::Statistics),
            _ => Err("Unrecognized command"),
        }
    }
}

#[derive(Default)]
pub(crate) struct Request<'a> {
    pub(crate) command: Command,
    call_id: Option<Value<'a>>,
    from_tag: Option<Value<'a>>,
    to_tag: Option<Value<'a>>,
    via_branch: Option<Value<'a>>,
    sdp: Option<Value<'a>>,
    received_from: Option<Value<'a>>,
    sip_code: Option<Value<'a>>,
    pub(super) tos: Option<Value<'a>>,
    pub(super) answer_sources: Option<Value<'a>>,
    pub(super) members: Option<Value<'a>>,
    pub(super) delete_delay: Option<Value<'a>>,
    pub(super) limit: Option<Value<'a>>,
    /// The flags, and every other key.
    pub(super) options: Options<'a>,
}

impl<'a> Request<'a> {
    fn read(body: Dict<'a>) -> Result<Self, Refusal> {
        let mut request = Self::default();
        let mut command = None;
        for (key, value) in body.entries() {
            let field = match Name::of(key, None).as_bytes() {
                b"command" => Some(&mut command),
                b"call-id" => Some(&mut request.call_id),
                b"from-tag" => Some(&mut request.from_tag),
                b"to-tag" => Some(&mut request.to_tag),
                b"via-branch" => Some(&mut request.via_branch),
                b"sdp" => Some(&mut request.sdp),
                b"received-from" => Some(&mut request.received_from),
                b"sip-code" => Some(&mut request.sip_code),
                b"tos" => Some(&mut request.tos),
                b"answer-sources" => Some(&mut request.answer_sources),
                b"members" => Some(&mut request.members),
                b"delete-delay" => Some(&mut request.delete_delay),
                b"limit" => Some(&mut request.limit),
                _ => None,
            };
            match field {
                Some(field @ None) => *field = Some(value),
                // Of a key that comes twice the first counts, and another value is warned of.
                Some(Some(first)) if *first == value => {}
                _ => request.options.add(key, value),
            }
        }
        request.command = Command::read(command)?;
        Ok(request)
    }

    pub(crate) fn call_id(&self) -> Result<&'a [u8], Refusal> {
        identifier(self.call_id)?.ok_or("No call-id in message")
    }

    /// `None` without a from-tag.
    pub(super) fn dialog_name(&self) -> Result<Option<DialogName<'a>>, Refusal> {
        let Some(from_tag) = identifier(self.from_tag)? else { return Ok(None) };
        Ok(Some(DialogName { from_tag, to_tag: identifier(self.to_tag)?, via_branch: identifier(self.via_branch)? }))
    }

    pub(super) fn sdp(&self) -> Result<&'a [u8], Refusal> {
        self.sdp.and_then(Value::bytes).ok_or("No SDP body in message")
    }

    /// `None` leaves the session's as it is. As in rtpengine, a value that is too large brings back the default.
    pub(super) fn dscp(&self) -> Option<u8> {
        let tos = self.tos?.integer()?;
        if tos < 0 {
            return None;
        }
        Some(u8::try_from(tos).unwrap_or(0) >> 2)
    }

    pub(super) fn is_provisional(&self) -> bool {
        matches!(self.sip_code.and_then(Value::integer), Some(100..200))
    }

    /// The address that takes the place of those in the SDP, if the request asks for that.
    pub(super) fn sip_source(&self) -> Result<Option<IpAddr>, Refusal> {
        const INVALID: Refusal = "SIP-source-address needs an address in received-from";
        if !self.options.uses_sip_source {
            return Ok(None);
        }
        // The address family comes first.
        let Some(Value::List(mut items)) = self.received_from else { return Err(INVALID) };
        let ip: IpAddr = items.nth(1).and_then(parsed).ok_or(INVALID)?;
        Ok(Some(ip.to_canonical()))
    }

    pub(super) fn member_count(&self) -> Result<u32, Refusal> {
        const INVALID: Refusal = "Invalid number of members";
        let Some(value) = self.members else { return Ok(1) };
        let count = value.integer().ok_or(INVALID)?;
        match u32::try_from(count) {
            Ok(members @ 1..=MAX_GROUP_MEMBERS) => Ok(members),
            _ => Err(INVALID),
        }
    }

    pub(super) fn expected_sources(&self) -> Result<Vec<SocketAddr>, Refusal> {
        const INVALID: Refusal = "Invalid answer-sources";
        let mut sources = Vec::new();
        let Some(value) = self.answer_sources else { return Ok(sources) };
        let Value::List(items) = value else { return Err(INVALID) };
        for item in items {
            sources.push(parsed(item).ok_or(INVALID)?);
        }
        Ok(sources)
    }
}

/// A call-id, a tag or a via-branch. An empty one is none.
fn identifier(value: Option<Value<'_>>) -> Result<Option<&[u8]>, Refusal> {
    match value {
        None | Some(Value::Bytes(b"")) => Ok(None),
        Some(Value::Bytes(name)) if name.len() <= MAX_NAME_LEN => Ok(Some(name)),
        Some(Value::Bytes(_)) => Err("The call-id or a tag is over the limit of 512 octets"),
        Some(_) => Err("The call-id or a tag is not a string"),
    }
}

fn parsed<T: std::str::FromStr>(item: Value<'_>) -> Option<T> {
    let text = str::from_utf8(item.bytes()?).ok()?;
    text.parse().ok()
}
