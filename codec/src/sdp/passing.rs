//! Offer and answer through a server that forwards RTP unchanged (3GPP TS 24.379 clauses 6.3.3.1.1 and 6.3.3.2.1).
//! Each party gets the other's speech terms under the server's addresses.

use smallvec::SmallVec;

use super::negotiation::{is_floor, line};
use super::{Lines, Media, Party, Sdp, push_connection_line};
use crate::text::{cut, number, push_number, words};

/// The profiles that need nothing of the path but datagrams of RTP and RTCP.
const PROTOCOLS: [&[u8]; 4] = [b"RTP/AVP", b"RTP/AVPF", b"RTP/SAVP", b"RTP/SAVPF"];
const COMFORT_NOISE: u8 = 13;

/// Which way speech flows, as the author of a description sees it (RFC 3264 section 5.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Direction {
    /// The author sends speech.
    pub sends: bool,
    /// The author takes speech.
    pub receives: bool,
}

impl Direction {
    /// `a=sendrecv`, which is the default.
    pub const BOTH: Self = Self { sends: true, receives: true };
    const NEITHER: Self = Self { sends: false, receives: false };

    /// What is left of this direction in an answer to `offered` (RFC 3264 section 6.1).
    pub fn in_answer_to(self, offered: Self) -> Self {
        Self { sends: self.sends && offered.receives, receives: self.receives && offered.sends }
    }

    fn of_line(text: &[u8]) -> Option<Self> {
        match text {
            b"a=sendrecv" => Some(Self::BOTH),
            b"a=sendonly" => Some(Self { sends: true, receives: false }),
            b"a=recvonly" => Some(Self { sends: false, receives: true }),
            b"a=inactive" => Some(Self::NEITHER),
            _ => None,
        }
    }

    fn as_line(self) -> &'static [u8] {
        match (self.sends, self.receives) {
            (true, true) => b"a=sendrecv",
            (true, false) => b"a=sendonly",
            (false, true) => b"a=recvonly",
            (false, false) => b"a=inactive",
        }
    }
}

/// One payload type of an audio line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Format<'a> {
    payload_type: u8,
    /// The encoding name of its `a=rtpmap`. It is empty without one, as a static payload type may be.
    name: &'a [u8],
    clock_rate: &'a [u8],
}

type Formats<'a> = SmallVec<[Format<'a>; 4]>;

impl Format<'_> {
    fn has_codec_of(&self, other: &Format<'_>) -> bool {
        if self.name.is_empty() || other.name.is_empty() {
            return self.payload_type == other.payload_type;
        }
        self.name.eq_ignore_ascii_case(other.name) && self.clock_rate == other.clock_rate
    }

    fn is_speech(&self) -> bool {
        self.payload_type != COMFORT_NOISE
            && !self.name.eq_ignore_ascii_case(b"CN")
            && !self.name.eq_ignore_ascii_case(b"telephone-event")
    }
}

/// The speech stream of a description, in any codec.
#[derive(Clone, Debug)]
pub struct Audio<'a> {
    /// The first active audio line.
    pub media: Media<'a>,
    /// The first active floor control line.
    pub floor: Option<Media<'a>>,
    /// The direction that the description gives. At the address 0.0.0.0 it is inactive (RFC 3264 section 8.4), since
    /// nothing can be sent there and nothing can be known to come from there.
    pub direction: Direction,
    session: &'a [u8],
    formats: Formats<'a>,
}

impl<'a> Audio<'a> {
    /// `None` if the description has no speech that can be passed on.
    pub fn of(sdp: &Sdp<'a>) -> Option<Self> {
        let media = sdp.media().find(is_audio)?;
        if !PROTOCOLS.iter().any(|known| known.eq_ignore_ascii_case(media.protocol)) {
            return None;
        }
        let formats = read_formats(&media);
        if !formats.iter().any(Format::is_speech) {
            return None;
        }
        let mut direction = Direction::BOTH;
        for text in Lines(sdp.session).chain(Lines(media.lines)) {
            // RFC 8858: whoever does not multiplex has to refuse the stream.
            if text == b"a=rtcp-mux-only" {
                return None;
            }
            if let Some(named) = Direction::of_line(text) {
                direction = named;
            }
        }
        if media.address.ip().is_unspecified() {
            direction = Direction::NEITHER;
        }
        Some(Self { media, floor: sdp.media().find(is_floor), direction, session: sdp.session, formats })
    }

    /// Whether AMR-WB, the MCPTT speech codec, is among its formats.
    pub fn has_amr_wb(&self) -> bool {
        self.formats.iter().any(|format| format.name.eq_ignore_ascii_case(b"AMR-WB"))
    }

    /// The SSRC that the author gives for its RTP (RFC 5576).
    pub fn ssrc(&self) -> Option<u32> {
        let (ssrc, _attribute) = cut(self.media.attributes("ssrc").next()?, b' ');
        number(ssrc)
    }

    /// Whether it keeps the offer's protocol and one of its speech codecs.
    pub fn answers(&self, offer: &Audio<'_>) -> bool {
        self.media.protocol.eq_ignore_ascii_case(offer.media.protocol)
            && self.formats_within(offer).iter().any(Format::is_speech)
    }

    /// Whether the other party would be told the same of both. Addresses and ports may differ.
    pub fn has_terms_of(&self, other: &Audio<'_>) -> bool {
        self.media.protocol == other.media.protocol
            && self.direction == other.direction
            && self.formats[..] == other.formats[..]
            && self.session_lines().eq(other.session_lines())
            && self.media_lines().eq(other.media_lines())
            && self.floor_lines().eq(other.floor_lines())
    }

    /// The formats that `limit` has too. An answer may give a codec another number (RFC 3264 section 6.1).
    fn formats_within(&self, limit: &Audio<'_>) -> Formats<'a> {
        let mut is_kept: SmallVec<[bool; 16]> = smallvec::smallvec![false; self.formats.len()];
        for theirs in &limit.formats {
            let is_twin = |ours: &Format<'_>| ours.payload_type == theirs.payload_type && ours.has_codec_of(theirs);
            if let Some(index) = self.formats.iter().position(is_twin) {
                is_kept[index] = true;
                continue;
            }
            for (index, ours) in self.formats.iter().enumerate() {
                is_kept[index] |= ours.has_codec_of(theirs);
            }
        }
        let mut kept = Formats::new();
        for (index, format) in self.formats.iter().enumerate() {
            if is_kept[index] {
                kept.push(*format);
            }
        }
        kept
    }

    /// The session-level lines that bear on the speech.
    fn session_lines(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        Lines(self.session)
            .filter(|text| matches!(name_of(text), [b'b', b'=', ..] | b"a=key-mgmt" | b"a=ptime" | b"a=maxptime"))
    }

    /// The lines under `m=audio` that hold from end to end, but for the direction.
    fn media_lines(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        Lines(self.media.lines).filter(|text| !is_for_one_hop(text) && Direction::of_line(text).is_none())
    }

    /// A key that is written last in a description comes to stand under floor control.
    fn floor_lines(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let lines = self.floor.map_or(&[][..], |floor| floor.lines);
        Lines(lines).filter(|text| name_of(text) == b"a=key-mgmt")
    }

    /// Whether one of its `a=crypto` lines has this tag (RFC 4568).
    fn has_crypto_tag(&self, tag: &[u8]) -> bool {
        self.media.attributes("crypto").any(|value| cut(value, b' ').0 == tag)
    }
}

/// What one party is told of the other's speech.
#[derive(Clone, Copy, Debug)]
pub struct Passed<'a, 'text> {
    /// The other party's speech.
    pub source: &'a Audio<'text>,
    /// The direction, which takes the place of the source's.
    pub direction: Direction,
    /// The recipient's own speech, if only the formats and keys that it has too are to be named.
    pub limit: Option<&'a Audio<'text>>,
    /// False if the source is to send under another SSRC than its `a=ssrc` gives.
    pub keeps_ssrc: bool,
}

impl Passed<'_, '_> {
    fn write_audio(&self, port: u16, out: &mut Vec<u8>) {
        let formats = match self.limit {
            Some(limit) => self.source.formats_within(limit),
            None => self.source.formats.clone(),
        };
        out.extend_from_slice(b"m=audio ");
        push_number(out, port);
        out.push(b' ');
        out.extend_from_slice(self.source.media.protocol);
        for format in &formats {
            out.push(b' ');
            push_number(out, format.payload_type);
        }
        out.extend_from_slice(b"\r\n");
        for text in self.source.media_lines() {
            if self.keeps(text, &formats) {
                line(out, &[text]);
            }
        }
        line(out, &[self.direction.as_line()]);
    }

    fn keeps(&self, text: &[u8], formats: &[Format<'_>]) -> bool {
        let (name, value) = cut(text, b':');
        let (first_word, _) = cut(value, b' ');
        match name {
            b"a=rtcp-fb" if first_word == b"*" => true,
            b"a=rtpmap" | b"a=fmtp" | b"a=rtcp-fb" => {
                let payload_type = number::<u8>(first_word);
                formats.iter().any(|format| Some(format.payload_type) == payload_type)
            }
            b"a=crypto" => self.limit.is_none_or(|limit| limit.has_crypto_tag(first_word)),
            b"a=ssrc" => self.keeps_ssrc,
            _ => true,
        }
    }
}

impl Party {
    /// Appends a description with our addresses and the other party's speech. It has the `m=` lines of `layout`, of
    /// which all but speech and floor control are refused. Without a layout it has only those two.
    #[doc(hidden)]
    pub fn pass_on(&self, passed: &Passed<'_, '_>, layout: Option<&Sdp<'_>>, out: &mut Vec<u8>) {
        self.write_session(passed.source, out);
        let Some(layout) = layout else {
            passed.write_audio(self.audio.port(), out);
            self.write_floor(passed.source, out);
            return;
        };
        let mut owes_audio = true;
        let mut owes_floor = self.floor.is_some();
        for media in layout.media() {
            if owes_audio && is_audio(&media) {
                owes_audio = false;
                passed.write_audio(self.audio.port(), out);
            } else if owes_floor && is_floor(&media) {
                owes_floor = false;
                self.write_floor(passed.source, out);
            } else {
                line(out, &[b"m=", media.kind, b" 0 ", media.protocol, b" ", media.formats]);
            }
        }
    }

    /// In the order of RFC 4566 section 5.
    fn write_session(&self, source: &Audio<'_>, out: &mut Vec<u8>) {
        line(out, &[b"v=0"]);
        self.heading().write_origin(out);
        line(out, &[b"s=-"]);
        push_connection_line(out, self.audio.ip());
        for text in source.session_lines().filter(|text| text.starts_with(b"b=")) {
            line(out, &[text]);
        }
        line(out, &[b"t=0 0"]);
        for text in source.session_lines().filter(|text| text.starts_with(b"a=")) {
            line(out, &[text]);
        }
    }

    fn write_floor(&self, source: &Audio<'_>, out: &mut Vec<u8>) {
        let Some((port, terms)) = self.floor else { return };
        terms.write(port, out);
        for text in source.floor_lines() {
            line(out, &[text]);
        }
    }
}

fn is_audio(media: &Media<'_>) -> bool {
    media.kind == b"audio" && media.address.port() != 0
}

/// A line up to its colon, as in `a=rtpmap`.
fn name_of(text: &[u8]) -> &[u8] {
    cut(text, b':').0
}

/// Whether a line names the author's transport, or asks for something that the server does not carry through.
fn is_for_one_hop(text: &[u8]) -> bool {
    match name_of(text) {
        // Addresses, and the multiplexing of RTCP (RFC 5761).
        b"a=rtcp" | b"a=rtcp-mux" | b"a=altc" | b"a=source-filter" => true,
        // ICE (RFC 8839).
        b"a=candidate" | b"a=remote-candidates" | b"a=end-of-candidates" => true,
        name if name.starts_with(b"a=ice-") => true,
        // Key exchanges on the media path, which floor control would cut off (RFC 5763, RFC 6189).
        b"a=fingerprint" | b"a=setup" | b"a=tls-id" | b"a=zrtp-hash" => true,
        // Preconditions (RFC 3312), which need offers in UPDATE.
        b"a=curr" | b"a=des" | b"a=conf" => true,
        // Capability negotiation (RFC 5939), which could change the protocol.
        b"a=tcap" | b"a=acap" | b"a=pcfg" | b"a=acfg" | b"a=csup" | b"a=creq" => true,
        [b'a' | b'b' | b'i' | b'k', b'=', ..] => false,
        _ => true,
    }
}

/// In the author's order of preference, each payload type once.
fn read_formats<'a>(media: &Media<'a>) -> Formats<'a> {
    let mut formats = Formats::new();
    for word in words(media.formats) {
        let Some(payload_type @ 0..128) = number::<u8>(word) else { continue };
        if formats.iter().all(|format| format.payload_type != payload_type) {
            formats.push(Format { payload_type, name: &[], clock_rate: &[] });
        }
    }
    for value in media.attributes("rtpmap") {
        let (digits, encoding) = cut(value, b' ');
        let payload_type = number::<u8>(digits);
        let Some(format) = formats.iter_mut().find(|format| Some(format.payload_type) == payload_type) else {
            continue;
        };
        let (name, rest) = cut(encoding.trim_ascii(), b'/');
        let (clock_rate, _channels) = cut(rest, b'/');
        format.name = name;
        format.clock_rate = clock_rate;
    }
    formats
}
