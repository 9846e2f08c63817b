//! The flags and optional keys of a request. Each is honoured, or asks for nothing that does not hold, or is warned of.
//!
//! rtpengine takes most options both as a key with a value and as a flag that joins the two, such as `replace-origin`.
//! So they are compared here in the joined form.

use mcptt_codec::ng::Value;
use mcptt_codec::sdp::{Media, Sdp};

use super::request::{Command, Request};
use super::warnings::Warnings;
use crate::Config;

/// Longer than any name that we know, so that one which is cut short matches none of them whole.
const NAME_LEN: usize = 64;

/// Options that shape an SDP or its media. A proxy passes the same ones with a `delete`, where they mean nothing.
const MEDIA_OPTIONS: [&str; 17] = [
    "address-family",
    "asymmetric",
    "codec",
    "direction",
    "dtls",
    "generate-",
    "ice",
    "loop-protect",
    "media-address",
    "media-handover",
    "osrtp",
    "port-latching",
    "ptime",
    "replace",
    "rtcp-mux",
    "sdes",
    "transport-protocol",
];

/// A key or a flag in lower case, with hyphens for the spaces and underscores that controllers also write.
pub(super) struct Name {
    text: [u8; NAME_LEN],
    len: usize,
}

impl Name {
    pub(super) fn of(key: &[u8], value: Option<&[u8]>) -> Self {
        let mut name = Self { text: [0; NAME_LEN], len: 0 };
        name.push(key);
        if let Some(value) = value {
            name.push(b"-");
            name.push(value);
        }
        name
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.text[..self.len]
    }

    fn push(&mut self, text: &[u8]) {
        for &byte in text.iter().take(NAME_LEN - self.len) {
            self.text[self.len] = if matches!(byte, b' ' | b'_' | b'=') { b'-' } else { byte.to_ascii_lowercase() };
            self.len += 1;
        }
    }
}

#[derive(Default)]
pub(super) struct Options<'a> {
    pub(super) is_fatal: bool,
    pub(super) replaces_origin: bool,
    pub(super) uses_sip_source: bool,
    pub(super) omits_rtcp_attribute: bool,
    removes_ice: bool,
    /// Those that change nothing in what the relay does, each with its value if that is a string.
    others: Vec<(&'a [u8], Option<&'a [u8]>)>,
}

impl<'a> Options<'a> {
    pub(super) fn add(&mut self, key: &'a [u8], value: Value<'a>) {
        match value {
            Value::List(items) => {
                for item in items {
                    self.add_item(key, item);
                }
            }
            Value::Dict(dict) if dict.entries().next().is_none() => {}
            _ => self.add_item(key, value),
        }
    }

    fn add_item(&mut self, key: &'a [u8], item: Value<'a>) {
        match item.bytes() {
            Some(flag) if key.eq_ignore_ascii_case(b"flags") => self.add_option(flag, None),
            value => self.add_option(key, value),
        }
    }

    fn add_option(&mut self, key: &'a [u8], value: Option<&'a [u8]>) {
        match Name::of(key, value).as_bytes() {
            b"fatal" => self.is_fatal = true,
            b"replace-origin" => self.replaces_origin = true,
            b"sip-source-address" => self.uses_sip_source = true,
            b"trust-address" => self.uses_sip_source = false,
            b"no-rtcp-attribute" => self.omits_rtcp_attribute = true,
            b"ice-remove" | b"reject-ice" => self.removes_ice = true,
            name if always_holds(name) => {}
            _ => self.others.push((key, value)),
        }
    }
}

/// Options that ask for what the relay always does, or that only inform it.
fn always_holds(name: &[u8]) -> bool {
    match name {
        b"" | b"strict-source" | b"original-sendrecv" | b"replace-session-connection" => true,
        b"transport-protocol-accept" | b"to-tag" => true,
        b"record-call-no" | b"record-call-off" | b"generate-rtcp-off" | b"no-redis-update" => true,
        _ => name.starts_with(b"supports-") || name.starts_with(b"sip-message-type-"),
    }
}

/// Warns of every key and flag that is not honoured. `sdp` is that of a command that takes one.
pub(super) fn review(request: &Request<'_>, sdp: Option<&Sdp<'_>>, config: &Config, warnings: &mut Warnings) {
    review_keys(request, warnings);
    for &(key, value) in &request.options.others {
        let name = Name::of(key, value);
        let is_harmless = match sdp {
            Some(sdp) => holds_already(name.as_bytes(), sdp, config),
            None => MEDIA_OPTIONS.iter().any(|start| name.as_bytes().starts_with(start.as_bytes())),
        };
        if !is_harmless {
            warnings.not_honoured(key, value);
        }
    }
    if let Some(sdp) = sdp {
        review_sdp(sdp, &request.options, warnings);
    }
}

/// The keys that only some commands take, or only with some values.
fn review_keys(request: &Request<'_>, warnings: &mut Warnings) {
    let command = request.command;
    if request.answer_sources.is_some() && command != Command::Offer {
        warnings.not_honoured(b"answer-sources", None);
    }
    if request.members.is_some() && command != Command::Join {
        warnings.not_honoured(b"members", None);
    }
    if request.limit.is_some() && command != Command::List {
        warnings.not_honoured(b"limit", None);
    }
    match request.delete_delay.map(Value::integer) {
        None | Some(Some(..=0)) => {}
        Some(Some(_)) if command == Command::Delete => {}
        Some(_) => warnings.not_honoured(b"delete-delay", None),
    }
    match request.tos.map(Value::integer) {
        Some(None | Some(257..)) => warnings.not_honoured(b"TOS", None),
        Some(Some(tos @ 0..=255)) if tos % 4 != 0 => warnings.add("The ECN bits of TOS are not set"),
        _ => {}
    }
}

/// Whether the option asks for something that is true of this description without the relay's doing.
fn holds_already(name: &[u8], sdp: &Sdp<'_>, config: &Config) -> bool {
    let mut streams = sdp.media().filter(|media| media.address.port() != 0);
    if let Some(protocol) = name.strip_prefix(b"transport-protocol-") {
        return streams.all(|media| media.rtcp_address().is_none() || media.protocol.eq_ignore_ascii_case(protocol));
    }
    match name {
        b"address-family-ip4" => config.interface.is_ipv4(),
        b"address-family-ip6" => config.interface.is_ipv6(),
        b"symmetric" => config.latch_audio && config.latch_floor,
        b"ice-default" => !sdp.has_candidates(),
        b"sdes-off" | b"sdes-no" | b"sdes-disable" => streams.all(|media| media.attributes("crypto").next().is_none()),
        b"dtls-off" | b"dtls-no" | b"dtls-disable" => !streams.any(|media| may_use_dtls(&media)),
        b"rtcp-mux-accept" | b"rtcp-mux-demux" | b"rtcp-mux-reject" => {
            !streams.any(|media| media.has_property_attribute("rtcp-mux"))
        }
        b"replace-zero-address" => !streams.any(|media| media.address.ip().is_unspecified()),
        _ => false,
    }
}

/// An endpoint that uses DTLS must say which side starts the handshake (RFC 5763, section 5).
fn may_use_dtls(media: &Media<'_>) -> bool {
    media.protocol.starts_with(b"UDP/TLS/") || media.attributes("setup").next().is_some()
}

fn review_sdp(sdp: &Sdp<'_>, options: &Options<'_>, warnings: &mut Warnings) {
    if !options.removes_ice && sdp.has_candidates() {
        warnings.add("ICE attributes and alternative addresses were removed");
    }
    if sdp.has_port_range() {
        warnings.add("Only the first port of a range is relayed");
    }
    for media in sdp.media().filter(|media| media.address.port() != 0) {
        if !media.is_relayable() {
            warnings.add("A stream that is not over UDP is not relayed, and keeps its own address");
        } else if media.attributes("rtcp").next().is_some() && media.rtcp_address().is_none() {
            warnings.add("An a=rtcp line was not understood, so that stream's RTCP is not relayed");
        }
    }
}
