//! What one end of a session says of itself, with its floor control parameters (3GPP TS 24.380 clause 14).

use std::net::SocketAddr;

use super::speech::parameters;
use super::{Heading, Media, Sdp};
use crate::text::{cut, number, push_number};

/// The floor control parameters of an `a=fmtp:MCPTT` line (3GPP TS 24.380 clause 14).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FloorTerms {
    /// `mc_queueing`: floor requests may be queued.
    pub queueing: bool,
    /// `mc_priority`: the highest floor priority that a request may have.
    pub priority: Option<u8>,
    /// `mc_granted`. In an offer, a grant may come in the answer. In an answer, the floor is granted.
    pub granted: bool,
    /// `mc_implicit_request`: the offer also asks for the floor, or the answer takes that request.
    pub implicit_request: bool,
    /// `mc_ssrc`: the SSRC for the offerer's RTP, in an answer that takes an implicit request.
    pub ssrc: Option<u32>,
    /// `mc_floor_ssrc`: the SSRC that the sender of the description wants in the header of the floor messages that it
    /// gets.
    pub floor_ssrc: Option<u32>,
}

impl FloorTerms {
    /// Reads the parameters. `None` if the description has no active floor control line.
    pub fn of(sdp: &Sdp<'_>) -> Option<Self> {
        Some(Self::of_line(&sdp.media().find(is_floor)?))
    }

    pub(super) fn of_line(media: &Media<'_>) -> Self {
        let mut terms = Self::default();
        for parameter in parameters(media, b"MCPTT") {
            let (name, value) = cut(parameter, b'=');
            // Where a parameter comes twice, the first good value counts.
            if name.eq_ignore_ascii_case(b"mc_queueing") {
                terms.queueing = true;
            } else if name.eq_ignore_ascii_case(b"mc_granted") {
                terms.granted = true;
            } else if name.eq_ignore_ascii_case(b"mc_implicit_request") {
                terms.implicit_request = true;
            } else if name.eq_ignore_ascii_case(b"mc_priority") {
                terms.priority = terms.priority.or(number(value));
            } else if name.eq_ignore_ascii_case(b"mc_ssrc") {
                terms.ssrc = terms.ssrc.or(number(value));
            } else if name.eq_ignore_ascii_case(b"mc_floor_ssrc") {
                terms.floor_ssrc = terms.floor_ssrc.or(number(value));
            }
        }
        terms
    }

    pub(super) fn write(&self, port: u16, out: &mut Vec<u8>) {
        out.extend_from_slice(b"m=application ");
        push_number(out, port);
        out.extend_from_slice(b" udp MCPTT\r\n");
        let start = out.len();
        let mut add = |name: &str, value: Option<u32>| {
            let is_first = out.len() == start;
            out.extend_from_slice(if is_first { b"a=fmtp:MCPTT " } else { b";" });
            out.extend_from_slice(name.as_bytes());
            if let Some(value) = value {
                out.push(b'=');
                push_number(out, value);
            }
        };
        if self.queueing {
            add("mc_queueing", None);
        }
        if let Some(priority) = self.priority {
            add("mc_priority", Some(priority.into()));
        }
        if self.granted {
            add("mc_granted", None);
        }
        if self.implicit_request {
            add("mc_implicit_request", None);
        }
        if let Some(ssrc) = self.ssrc {
            add("mc_ssrc", Some(ssrc));
        }
        if let Some(ssrc) = self.floor_ssrc {
            add("mc_floor_ssrc", Some(ssrc));
        }
        if out.len() > start {
            out.extend_from_slice(b"\r\n");
        }
    }
}

/// What one end says of itself.
#[derive(Clone, Copy, Debug)]
pub struct Party {
    /// The session ID of the `o=` line.
    pub session: u64,
    /// The session version of the `o=` line.
    pub version: u32,
    /// Where it receives RTP.
    pub audio: SocketAddr,
    /// The SSRC of its RTP, for `a=ssrc`.
    pub ssrc: Option<u32>,
    /// Its floor control port, which is at the audio's address, and its floor control parameters.
    pub floor: Option<(u16, FloorTerms)>,
}

impl Party {
    pub(super) fn heading(&self) -> Heading<'static> {
        Heading {
            user: b"-",
            session: self.session,
            version: self.version,
            origin: self.audio.ip(),
            name: b"-",
            end_time: None,
        }
    }
}

impl Sdp<'_> {
    /// The SSRC that the first audio line gives for its sender (RFC 5576).
    pub fn audio_ssrc(&self) -> Option<u32> {
        let audio = self.media().find(|media| media.kind == b"audio")?;
        let (ssrc, _) = cut(audio.attributes("ssrc").next()?, b' ');
        number(ssrc)
    }
}

pub(super) fn is_floor(media: &Media<'_>) -> bool {
    media.kind == b"application" && media.address.port() != 0 && media.formats.eq_ignore_ascii_case(b"MCPTT")
}

/// Appends a line, leaving out any control characters that a peer's text has.
pub(super) fn line(out: &mut Vec<u8>, pieces: &[&[u8]]) {
    out.extend(pieces.iter().copied().flatten().filter(|&&byte| byte >= b' '));
    out.extend_from_slice(b"\r\n");
}
