//! The description of an MCPTT speech session (3GPP TS 24.379 clauses 10.2.1.1.2 and 11.2.1.1.2).

use std::net::{IpAddr, SocketAddr};

use super::{Error, Media, NTP_TO_UNIX_SECONDS, Sdp, push_address, push_connection_line};
use crate::amr::Packing;
use crate::text::{cut, number, push_number, words};

/// The codec of a speech session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Codec {
    /// AMR-WB (RFC 4867).
    AmrWb {
        /// The dynamic RTP payload type.
        payload_type: u8,
        /// The payload format, which `octet-align=1` selects.
        packing: Packing,
    },
    /// G.711, which an MCPTT client need not have. It is written, but [`Speech::of`] never finds it.
    Pcmu,
}

/// The floor control stream of a session: `m=application` with the format `MCPTT`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Floor {
    /// Where floor control messages are received.
    pub address: SocketAddr,
    /// Whether `mc_queueing` is set.
    pub queueing: bool,
}

/// The audio and floor control streams of an MCPTT session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Speech {
    /// Where RTP is received.
    pub audio: SocketAddr,
    /// The codec of the audio.
    pub codec: Codec,
    /// Absent in a call without floor control.
    pub floor: Option<Floor>,
}

/// The session-level lines. The caller sees to it that `user` and `name` hold no line end, and `user` no blank.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Heading<'a> {
    /// The user name of the `o=` line.
    pub user: &'a [u8],
    /// The session ID of the `o=` line.
    pub session: u64,
    /// The session version of the `o=` line.
    pub version: u32,
    /// The address of the `o=` line.
    pub origin: IpAddr,
    /// The session name, for the `s=` line.
    pub name: &'a [u8],
    /// The stop time of the `t=` line, in Unix seconds. `None` is a session without an end.
    pub end_time: Option<u64>,
}

impl Heading<'_> {
    pub(super) fn write(&self, connection: IpAddr, out: &mut Vec<u8>) {
        out.extend_from_slice(b"v=0\r\n");
        self.write_origin(out);
        for part in [b"s=", self.name, b"\r\n"] {
            out.extend_from_slice(part);
        }
        push_connection_line(out, connection);
        out.extend_from_slice(b"t=0 ");
        push_number(out, self.end_time.map_or(0, |time| time + NTP_TO_UNIX_SECONDS));
        out.extend_from_slice(b"\r\n");
    }

    /// Appends the `o=` line alone, which is the payload of a SAP deletion.
    pub fn write_origin(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(b"o=");
        out.extend_from_slice(self.user);
        for number in [self.session, self.version.into()] {
            out.push(b' ');
            push_number(out, number);
        }
        out.push(b' ');
        push_address(out, self.origin);
        out.extend_from_slice(b"\r\n");
    }
}

impl Speech {
    /// Parses a description, and finds its streams as [`Speech::of`] does.
    pub fn parse(text: &[u8]) -> Result<Self, Error> {
        Self::of(&Sdp::parse(text)?)
    }

    /// Finds the first active audio stream, which must offer AMR-WB, and the first active floor control stream.
    pub fn of(sdp: &Sdp<'_>) -> Result<Self, Error> {
        let mut audio = None;
        let mut floor = None;
        for media in sdp.media().filter(|media| media.address.port() != 0) {
            if media.kind == b"audio" {
                audio.get_or_insert(media);
            } else if super::negotiation::is_floor(&media) {
                let queueing = has_parameter(&media, b"MCPTT", b"mc_queueing");
                floor.get_or_insert(Floor { address: media.address, queueing });
            }
        }
        let audio = audio.ok_or(Error::NoAudio)?;
        let codec = amr_wb(&audio).ok_or(Error::NoAmrWb)?;
        Ok(Self { audio: audio.address, codec, floor })
    }

    /// The address of floor control, if there is any, and then that of the audio.
    pub fn addresses(self) -> impl Iterator<Item = SocketAddr> {
        self.floor.map(|floor| floor.address).into_iter().chain([self.audio])
    }

    /// Appends a whole description, with a dash for the user and the session name.
    pub fn write(&self, session: u64, out: &mut Vec<u8>) {
        let heading = Heading { user: b"-", session, version: 1, origin: self.audio.ip(), name: b"-", end_time: None };
        self.write_under(&heading, out);
    }

    /// Appends a whole description with these session-level lines.
    pub fn write_under(&self, heading: &Heading<'_>, out: &mut Vec<u8>) {
        heading.write(self.audio.ip(), out);
        out.extend_from_slice(b"m=audio ");
        push_number(out, self.audio.port());
        match self.codec {
            Codec::AmrWb { payload_type, packing } => {
                let mut line = |before: &[u8], after: &[u8]| {
                    out.extend_from_slice(before);
                    push_number(out, payload_type);
                    out.extend_from_slice(after);
                };
                line(b" RTP/AVP ", b"\r\ni=speech\r\n");
                line(b"a=rtpmap:", b" AMR-WB/16000\r\n");
                if packing == Packing::OctetAligned {
                    line(b"a=fmtp:", b" octet-align=1\r\n");
                }
            }
            Codec::Pcmu => out.extend_from_slice(b" RTP/AVP 0\r\ni=speech\r\na=rtpmap:0 PCMU/8000\r\n"),
        }
        if let Some(floor) = self.floor {
            out.extend_from_slice(b"m=application ");
            push_number(out, floor.address.port());
            out.extend_from_slice(b" udp MCPTT\r\n");
            if floor.address.ip() != self.audio.ip() {
                push_connection_line(out, floor.address.ip());
            }
            out.extend_from_slice(if floor.queueing { b"a=fmtp:MCPTT mc_queueing\r\n" } else { b"a=fmtp:MCPTT\r\n" });
        }
    }
}

/// The first AMR-WB format in the offerer's order of preference.
pub(super) fn amr_wb(audio: &Media<'_>) -> Option<Codec> {
    for format in words(audio.formats) {
        let is_amr_wb = encoding_name(audio, format).is_some_and(|name| name.eq_ignore_ascii_case(b"AMR-WB"));
        if is_amr_wb && let Some(payload_type @ 0..128) = number::<u8>(format) {
            let is_octet_aligned = has_parameter(audio, format, b"octet-align=1");
            let packing = if is_octet_aligned { Packing::OctetAligned } else { Packing::BandwidthEfficient };
            return Some(Codec::AmrWb { payload_type, packing });
        }
    }
    None
}

/// The name that the first `a=rtpmap` for this format gives it.
fn encoding_name<'a>(media: &Media<'a>, format: &[u8]) -> Option<&'a [u8]> {
    for value in media.attributes("rtpmap") {
        let (payload_type, encoding) = cut(value, b' ');
        if payload_type == format {
            let (name, _clock_rate) = cut(encoding.trim_ascii(), b'/');
            return Some(name);
        }
    }
    None
}

fn has_parameter(media: &Media<'_>, format: &[u8], wanted: &[u8]) -> bool {
    parameters(media, format).any(|parameter| parameter.eq_ignore_ascii_case(wanted))
}

/// The grammar in TS 24.380 clause 12.1.2 separates parameters by colons, and its examples by semicolons.
pub(super) fn parameters<'a>(media: &Media<'a>, format: &[u8]) -> impl Iterator<Item = &'a [u8]> {
    media
        .attributes("fmtp")
        .map(|value| cut(value, b' '))
        .filter(move |(of, _)| of.eq_ignore_ascii_case(format))
        .flat_map(|(_, parameters)| parameters.split(|byte| matches!(byte, b';' | b':')))
        .map(<[u8]>::trim_ascii)
}
