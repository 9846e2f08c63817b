//! The offers, answers and announcements that a UE writes.

use super::agreement::event_payload_type;
use super::negotiation::{is_floor, line};
use super::speech::parameters;
use super::{Abilities, Agreement, FloorTerms, Heading, Media, Party, Rtcp, Sdp, push_connection_line};
use crate::amr::Packing;
use crate::text::push_number;
use crate::voice::{Encoding, FRAME_MS, Format, Modes};

/// One audio stream of ours.
struct Audio<'a> {
    port: u16,
    protocol: &'a [u8],
    /// The first is never `None`.
    formats: &'a [Option<Format>],
    /// The payload types of telephone events, each with its clock rate in kHz.
    events: [Option<(u8, u8)>; 2],
    /// Whether to say that we change modes at every second frame at the most (RFC 4867 section 8.3.1).
    restricts_mode_changes: bool,
    packet_ms: u16,
    sends: bool,
    receives: bool,
    rtcp: Rtcp,
}

impl Abilities {
    /// Appends a first offer. Without `has_voice`, its audio is inactive.
    pub fn write_offer(&self, own: &Party, has_voice: bool, out: &mut Vec<u8>) {
        let mut events = [None; 2];
        if self.offers_events {
            // Many phones have events only at 8 kHz, whatever their codec.
            let has_wideband = self.offered.into_iter().flatten().any(|format| format.encoding == Encoding::AmrWb);
            events = [Some((event_payload_type(8), 8)), has_wideband.then_some((event_payload_type(16), 16))];
        }
        let audio = Audio {
            port: own.audio.port(),
            protocol: b"RTP/AVP",
            formats: &self.offered,
            events,
            restricts_mode_changes: false,
            packet_ms: self.packet_ms,
            sends: has_voice,
            receives: has_voice,
            rtcp: self.rtcp,
        };
        own.heading().write(own.audio.ip(), out);
        audio.write(out);
        write_ssrc(own, out);
        if let Some((port, terms)) = own.floor {
            self.write_floor(port, terms, out);
        }
    }

    /// Appends the answer to `offer`, of which `agreed` is what we have taken. Every other stream is refused.
    pub fn write_answer(&self, offer: &Sdp<'_>, agreed: &Agreement, own: &Party, out: &mut Vec<u8>) {
        own.heading().write(own.audio.ip(), out);
        let mut unwritten_floor = own.floor;
        for (index, media) in offer.media().enumerate() {
            if index == agreed.line {
                self.write_agreed_audio(&media, agreed, own, out);
            } else if is_floor(&media)
                && let Some((port, terms)) = unwritten_floor.take()
            {
                self.write_floor(port, terms, out);
            } else {
                line(out, &[b"m=", media.kind, b" 0 ", media.protocol, b" ", media.formats]);
            }
        }
    }

    /// Appends a new offer in a session, with the streams of our `last` description and the format that was agreed.
    /// It puts nobody on hold, even if the peer holds us (RFC 6337 section 5.3).
    pub fn write_offer_again(&self, last: &Sdp<'_>, agreed: &Agreement, own: &Party, out: &mut Vec<u8>) {
        let line = last.media().position(|media| media.kind == b"audio" && media.address.port() != 0);
        let again = Agreement { sends: true, receives: true, line: line.unwrap_or(0), ..*agreed };
        self.write_answer(last, &again, own, out);
    }

    fn write_floor(&self, port: u16, terms: FloorTerms, out: &mut Vec<u8>) {
        terms.write(port, out);
        if self.is_off_network && terms == FloorTerms::default() {
            out.extend_from_slice(b"a=fmtp:MCPTT\r\n");
        }
    }

    fn write_agreed_audio(&self, offered: &Media<'_>, agreed: &Agreement, own: &Party, out: &mut Vec<u8>) {
        let format = self.within(agreed).preferred();
        let mut digits = itoa::Buffer::new();
        let mut offered_parameters = parameters(offered, digits.format(format.payload_type).as_bytes());
        let rtcp = match agreed.rtcp {
            Some(address) if address == agreed.audio => Rtcp::Multiplexed,
            None if !agreed.audio.ip().is_unspecified() || self.rtcp == Rtcp::Off => Rtcp::Off,
            _ => Rtcp::PortAbove,
        };
        let audio = Audio {
            port: own.audio.port(),
            protocol: offered.protocol,
            formats: &[Some(format)],
            events: [agreed.formats.events, None],
            restricts_mode_changes: offered_parameters
                .any(|parameter| matches!(parameter, b"mode-change-period=2" | b"mode-change-capability=2")),
            packet_ms: self.packet_ms,
            sends: agreed.sends,
            receives: agreed.receives,
            rtcp,
        };
        audio.write(out);
        write_ssrc(own, out);
    }
}

impl Agreement {
    /// Appends the description of a group's session, with a dash for the user and the session name.
    pub fn write_announcement(&self, session: u64, out: &mut Vec<u8>) {
        let heading = Heading { user: b"-", session, version: 1, origin: self.audio.ip(), name: b"-", end_time: None };
        self.write_announcement_under(&heading, out);
    }

    /// As `write_announcement`, with these session-level lines.
    pub fn write_announcement_under(&self, heading: &Heading<'_>, out: &mut Vec<u8>) {
        let audio = Audio {
            port: self.audio.port(),
            protocol: b"RTP/AVP",
            formats: &[Some(self.formats.voice)],
            events: [self.formats.events, None],
            restricts_mode_changes: false,
            packet_ms: self.packet_ms,
            sends: true,
            receives: true,
            rtcp: Rtcp::PortAbove,
        };
        heading.write(self.audio.ip(), out);
        audio.write(out);
        let Some((address, terms)) = self.floor else { return };
        out.extend_from_slice(b"m=application ");
        push_number(out, address.port());
        out.extend_from_slice(b" udp MCPTT\r\n");
        if address.ip() != self.audio.ip() {
            push_connection_line(out, address.ip());
        }
        out.extend_from_slice(if terms.queueing { b"a=fmtp:MCPTT mc_queueing\r\n" } else { b"a=fmtp:MCPTT\r\n" });
    }
}

impl Audio<'_> {
    fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(b"m=audio ");
        push_number(out, self.port);
        out.push(b' ');
        out.extend_from_slice(self.protocol);
        let voice_types = self.formats.iter().flatten().map(|format| format.payload_type);
        let event_types = self.events.into_iter().flatten().map(|(payload_type, _)| payload_type);
        for payload_type in voice_types.chain(event_types) {
            out.push(b' ');
            push_number(out, payload_type);
        }
        out.extend_from_slice(b"\r\ni=speech\r\n");
        if self.rtcp == Rtcp::Off {
            out.extend_from_slice(b"b=RS:0\r\nb=RR:0\r\n");
        }
        for format in self.formats.iter().flatten() {
            write_rtpmap(format.payload_type, format.encoding.name(), format.encoding.clock_rate(), out);
            if format.encoding.is_amr() {
                self.write_amr_parameters(format, out);
            }
        }
        for (payload_type, khz) in self.events.into_iter().flatten() {
            write_rtpmap(payload_type, "telephone-event", u32::from(khz) * 1000, out);
        }
        if self.packet_ms != FRAME_MS {
            out.extend_from_slice(b"a=ptime:");
            push_number(out, self.packet_ms);
            out.extend_from_slice(b"\r\n");
        }
        if self.rtcp == Rtcp::Multiplexed {
            out.extend_from_slice(b"a=rtcp-mux\r\n");
        }
        match (self.sends, self.receives) {
            (true, true) => {}
            (true, false) => out.extend_from_slice(b"a=sendonly\r\n"),
            (false, true) => out.extend_from_slice(b"a=recvonly\r\n"),
            (false, false) => out.extend_from_slice(b"a=inactive\r\n"),
        }
    }

    fn write_amr_parameters(&self, format: &Format, out: &mut Vec<u8>) {
        let start = out.len();
        let begin_parameter = |out: &mut Vec<u8>, text: &[u8]| {
            if out.len() == start {
                out.extend_from_slice(b"a=fmtp:");
                push_number(out, format.payload_type);
            } else {
                out.push(b';');
            }
            out.push(b' ');
            out.extend_from_slice(text);
        };
        if format.packing == Packing::OctetAligned {
            begin_parameter(out, b"octet-align=1");
        }
        if format.modes != Modes::ANY {
            begin_parameter(out, b"mode-set");
            for (index, mode) in format.modes.iter().enumerate() {
                out.push(if index == 0 { b'=' } else { b',' });
                push_number(out, mode);
            }
        }
        if self.restricts_mode_changes {
            begin_parameter(out, b"mode-change-capability=2");
        }
        if out.len() > start {
            out.extend_from_slice(b"\r\n");
        }
    }
}

/// RFC 5576 section 4.1.
fn write_ssrc(own: &Party, out: &mut Vec<u8>) {
    let Some(ssrc) = own.ssrc else { return };
    let mut digits = itoa::Buffer::new();
    line(out, &[b"a=ssrc:", digits.format(ssrc).as_bytes(), b" cname:", &crate::rtcp::cname_of(ssrc)]);
}

fn write_rtpmap(payload_type: u8, name: &str, clock_rate: u32, out: &mut Vec<u8>) {
    out.extend_from_slice(b"a=rtpmap:");
    push_number(out, payload_type);
    out.push(b' ');
    out.extend_from_slice(name.as_bytes());
    out.push(b'/');
    push_number(out, clock_rate);
    out.extend_from_slice(b"\r\n");
}
