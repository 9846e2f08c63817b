//! What a UE makes of its peer's description: what to send where, and what to expect (RFC 3264).

use std::net::SocketAddr;

use super::formats::{Listed, Listing};
use super::negotiation::is_floor;
use super::{FloorTerms, Lines, Media, Sdp, attribute};
use crate::amr::Packing;
use crate::text::{cut, number};
use crate::voice::{Encoding, Format};

/// The codecs that can be listed beside the one that is sent.
const OTHER_CODECS: usize = Encoding::ALL.len() - 1;
/// With the marker bit, these payload types look like RTCP (RFC 5761 section 4).
const LIKE_RTCP: std::ops::Range<u8> = 64..96;

/// Why a UE cannot use a description.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// There is no audio line with a port.
    #[error("it has no active audio stream")]
    NoAudio,
    /// It has SRTP or `a=key-mgmt`.
    #[error("its media is encrypted, and our UEs have only plain RTP")]
    Encrypted,
    /// The audio is not RTP over UDP.
    #[error("its audio does not use RTP/AVP")]
    Protocol,
    /// None of its formats is one that the UE takes.
    #[error("it has no format that our UE takes")]
    NoCodec,
    /// `a=maxptime` is below the shortest packet of the codec.
    #[error("its a=maxptime is shorter than one frame")]
    PacketTime,
    /// The UE may not send to its address. Only the UE's host can tell that.
    #[error("its media address is out of our UEs' reach")]
    OutOfReach,
}

/// Whether a UE uses RTCP, and where.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rtcp {
    /// It sends no reports, and asks for none (RFC 3556).
    Off,
    /// It offers the port above its RTP port, and multiplexes if the peer offers that.
    PortAbove,
    /// It also offers to multiplex (RFC 5761).
    Multiplexed,
}

/// What a UE can do and what it prefers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Abilities {
    /// The formats of its offers, with the preferred one first. The first is never `None`.
    pub offered: [Option<Format>; Encoding::ALL.len()],
    /// The codecs that it takes in a peer's offer or announcement.
    pub accepted: [Option<Encoding>; Encoding::ALL.len()],
    /// Whether it offers telephone events (RFC 4733). It takes them in any case.
    pub offers_events: bool,
    /// The speech that it wants in a packet, and sends in one if the peer has no wish, in milliseconds.
    pub packet_ms: u16,
    /// Its use of RTCP.
    pub rtcp: Rtcp,
    /// Off the network, floor control has `a=fmtp` even without a parameter (TS 24.379 clause 11.2.1.1.2).
    pub is_off_network: bool,
}

/// The payload types that a UE sends and expects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Formats {
    /// What it sends, under the peer's payload type.
    pub voice: Format,
    /// The payload type of that format in the UE's own description. An answer may have given it another.
    pub own_payload_type: u8,
    /// The other formats of an answer or an announcement, to which the peer may switch at any time.
    pub others: [Option<Format>; OTHER_CODECS],
    /// The peer's payload type for telephone events, and their clock rate in kHz.
    pub events: Option<(u8, u8)>,
}

/// What both ends of a session are bound to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Agreement {
    /// Where RTP goes. The address is unspecified if the peer holds the call in the old way.
    pub audio: SocketAddr,
    /// Where reports go, if there are any. It is `audio` if they are multiplexed.
    pub rtcp: Option<SocketAddr>,
    /// Where floor control goes, and the peer's parameters for it.
    pub floor: Option<(SocketAddr, FloorTerms)>,
    /// The payload types.
    pub formats: Formats,
    /// The speech in each packet that the UE sends, in milliseconds.
    pub packet_ms: u16,
    /// Whether the UE may send voice.
    pub sends: bool,
    /// Whether the peer may.
    pub receives: bool,
    /// The place of the audio among the `m=` lines.
    pub(super) line: usize,
}

impl Default for Abilities {
    /// It offers AMR-WB as MCPTT clients do, and takes every codec.
    fn default() -> Self {
        Self {
            offered: [Some(Format::of(Encoding::AmrWb, Packing::BandwidthEfficient)), None, None, None],
            accepted: Encoding::ALL.map(Some),
            offers_events: false,
            packet_ms: crate::voice::FRAME_MS,
            rtcp: Rtcp::PortAbove,
            is_off_network: false,
        }
    }
}

impl Formats {
    /// With no other format, and no telephone events.
    pub fn only(voice: Format) -> Self {
        Self { voice, own_payload_type: voice.payload_type, others: [None; OTHER_CODECS], events: None }
    }

    /// The format of the peer's voice under this payload type, if it has been agreed.
    pub fn voice_under(&self, payload_type: u8) -> Option<Format> {
        if payload_type == self.own_payload_type || payload_type == self.voice.payload_type {
            return Some(self.voice);
        }
        self.others.into_iter().flatten().find(|format| format.payload_type == payload_type)
    }

    /// Whether telephone events have been agreed under this payload type, by the peer's description or by our offer.
    pub fn is_event(&self, payload_type: u8) -> bool {
        let Some((theirs, khz)) = self.events else { return false };
        payload_type == theirs || payload_type == event_payload_type(khz)
    }
}

/// The one under which we offer telephone events with this clock rate.
pub(super) fn event_payload_type(khz: u8) -> u8 {
    if khz == 8 { 101 } else { 100 }
}

impl Abilities {
    /// The format that it prefers.
    pub fn preferred(&self) -> Format {
        self.offered[0].expect("a UE offers at least one format")
    }

    /// Takes the first usable format of the first usable audio line of an offer.
    pub fn take_offer(&self, offer: &Sdp<'_>) -> Result<Agreement, Refusal> {
        self.agree(offer, self.rtcp != Rtcp::Off, |listing| Some(Formats::only(self.accepted_of(listing).next()?)))
    }

    /// As `take_offer`. No answer narrows an announcement, so the group's other members may use any of its formats.
    pub fn take_announcement(&self, announcement: &Sdp<'_>) -> Result<Agreement, Refusal> {
        self.agree(announcement, false, |listing| {
            let mut usable = self.accepted_of(listing);
            let mut formats = Formats::only(usable.next()?);
            formats.others = std::array::from_fn(|_| usable.next());
            Some(formats)
        })
    }

    fn accepted_of(&self, listing: &Listing<'_>) -> impl Iterator<Item = Format> {
        listing.voice().filter(|format| self.accepted.contains(&Some(format.encoding)))
    }

    /// Reads the answer to an offer of `self.offered`. What the answer says of a format is what we send.
    pub fn take_answer(&self, answer: &Sdp<'_>) -> Result<Agreement, Refusal> {
        self.agree(answer, self.rtcp == Rtcp::Multiplexed, |listing| {
            let mut formats: Option<Formats> = None;
            for theirs in listing.voice() {
                let mut offered = self.offered.into_iter().flatten();
                let Some(ours) = offered.find(|ours| ours.encoding == theirs.encoding) else { continue };
                let Some(formats) = &mut formats else {
                    formats = Some(Formats { own_payload_type: ours.payload_type, ..Formats::only(theirs) });
                    continue;
                };
                if let Some(free) = formats.others.iter_mut().find(|other| other.is_none()) {
                    *free = Some(Format { payload_type: ours.payload_type, ..theirs });
                }
            }
            formats
        })
    }

    /// As it is in a session that has been agreed, for a new offer of the same format.
    pub fn within(&self, agreement: &Agreement) -> Self {
        let format = Format { payload_type: agreement.formats.own_payload_type, ..agreement.formats.voice };
        let is_multiplexed = agreement.rtcp == Some(agreement.audio);
        let rtcp = if is_multiplexed { Rtcp::Multiplexed } else { self.rtcp };
        Self { offered: [Some(format), None, None, None], rtcp, ..*self }
    }

    /// The error is that of the first audio line.
    fn agree(
        &self,
        sdp: &Sdp<'_>,
        may_multiplex: bool,
        choose: impl Fn(&Listing<'_>) -> Option<Formats>,
    ) -> Result<Agreement, Refusal> {
        let mut agreed = Err(Refusal::NoAudio);
        let mut floor = None;
        for (line, media) in sdp.media().enumerate() {
            if floor.is_none() && is_floor(&media) {
                floor = Some((media.address, FloorTerms::of_line(&media)));
            } else if agreed.is_err() && media.kind == b"audio" && media.address.port() != 0 {
                let on_this_line = self.agree_on_line(sdp, &media, line, may_multiplex, &choose);
                if on_this_line.is_ok() || agreed == Err(Refusal::NoAudio) {
                    agreed = on_this_line;
                }
            }
        }
        Ok(Agreement { floor, ..agreed? })
    }

    fn agree_on_line(
        &self,
        sdp: &Sdp<'_>,
        audio: &Media<'_>,
        line: usize,
        may_multiplex: bool,
        choose: impl Fn(&Listing<'_>) -> Option<Formats>,
    ) -> Result<Agreement, Refusal> {
        let mut attributes = Attributes::default();
        attributes.read(sdp.session);
        attributes.read(audio.lines);
        if attributes.has_keys || audio.protocol.windows(4).any(|part| part == b"SAVP") {
            return Err(Refusal::Encrypted);
        }
        // A peer with feedback (RFC 4585) has only more to say in RTCP.
        if !matches!(audio.protocol, b"RTP/AVP" | b"RTP/AVPF") {
            return Err(Refusal::Protocol);
        }
        let listing = Listing::of(audio);
        let mut formats = choose(&listing).ok_or(Refusal::NoCodec)?;
        if listing.has_several() {
            formats.events = events_for(&listing, formats.voice.encoding);
        }

        // RFC 3264 section 8.4: nothing is sent to 0.0.0.0.
        let has_address = !audio.address.ip().is_unspecified();
        let rtcp = if self.rtcp == Rtcp::Off || attributes.refuses_reports() || !has_address {
            None
        } else if may_multiplex && attributes.multiplexes && !LIKE_RTCP.contains(&formats.voice.payload_type) {
            Some(audio.address)
        } else {
            audio.rtcp_address()
        };
        Ok(Agreement {
            audio: audio.address,
            rtcp,
            floor: None,
            formats,
            packet_ms: attributes.packet_ms(formats.voice.encoding, self.packet_ms)?,
            sends: has_address && !attributes.will_not_receive,
            receives: !attributes.will_not_send,
            line,
        })
    }
}

impl Agreement {
    /// For a session that we announce to a group.
    pub fn announced(abilities: &Abilities, audio: SocketAddr, floor: SocketAddr, queueing: bool) -> Self {
        let terms = FloorTerms { queueing, ..FloorTerms::default() };
        Self { floor: Some((floor, terms)), ..Self::without_answer(abilities, audio) }
    }

    /// For voice that nobody is asked about. It has our preferred format, and no reports.
    pub fn without_answer(abilities: &Abilities, audio: SocketAddr) -> Self {
        let voice = abilities.preferred();
        Self {
            audio,
            rtcp: None,
            floor: None,
            formats: Formats::only(voice),
            packet_ms: whole_steps(voice.encoding, abilities.packet_ms),
            sends: true,
            receives: true,
            line: 0,
        }
    }

    /// Whether floor requests may be queued, by the peer's description.
    pub fn has_queueing(&self) -> bool {
        self.floor.is_some_and(|(_, terms)| terms.queueing)
    }

    /// Where floor control goes.
    pub fn floor_address(&self) -> Option<SocketAddr> {
        self.floor.map(|(address, _)| address)
    }
}

/// Telephone events should have the clock of the voice (RFC 4733 section 2.1), but many phones list only 8 kHz.
fn events_for(listing: &Listing<'_>, voice: Encoding) -> Option<(u8, u8)> {
    let mut found = None;
    for listed in listing.all() {
        let Listed::Events { payload_type, khz } = listed else { continue };
        if u32::from(khz) * 1000 == voice.clock_rate() {
            return Some((payload_type, khz));
        }
        found.get_or_insert((payload_type, khz));
    }
    found
}

/// The nearest packet time that the codec has, at or below `millis` if it can be.
fn whole_steps(encoding: Encoding, millis: u16) -> u16 {
    let step = encoding.packet_step_ms();
    (millis / step * step).clamp(step, encoding.longest_packet_ms())
}

/// What a description says of a stream apart from its formats. The stream's own lines override the session's.
#[derive(Default)]
struct Attributes {
    will_not_send: bool,
    will_not_receive: bool,
    has_keys: bool,
    multiplexes: bool,
    ptime: Option<u16>,
    maxptime: Option<u16>,
    /// `b=RS` and `b=RR`.
    sender_report_rate: Option<u32>,
    receiver_report_rate: Option<u32>,
}

impl Attributes {
    fn read(&mut self, lines: &[u8]) {
        for line in Lines(lines) {
            match line {
                b"a=sendrecv" | b"a=sendonly" | b"a=recvonly" | b"a=inactive" => {
                    self.will_not_send = matches!(line, b"a=recvonly" | b"a=inactive");
                    self.will_not_receive = matches!(line, b"a=sendonly" | b"a=inactive");
                }
                b"a=rtcp-mux" => self.multiplexes = true,
                [b'b', b'=', b'R', b'S', b':', rate @ ..] => self.sender_report_rate = number(rate),
                [b'b', b'=', b'R', b'R', b':', rate @ ..] => self.receiver_report_rate = number(rate),
                _ if attribute(line, "key-mgmt").is_some() => self.has_keys = true,
                _ => {
                    self.ptime = attribute(line, "ptime").and_then(whole_millis).or(self.ptime);
                    self.maxptime = attribute(line, "maxptime").and_then(whole_millis).or(self.maxptime);
                }
            }
        }
    }

    /// RFC 3556 section 2.
    fn refuses_reports(&self) -> bool {
        self.sender_report_rate == Some(0) && self.receiver_report_rate == Some(0)
    }

    fn packet_ms(&self, encoding: Encoding, own_wish: u16) -> Result<u16, Refusal> {
        let most = self.maxptime.unwrap_or(u16::MAX);
        if most < encoding.packet_step_ms() {
            return Err(Refusal::PacketTime);
        }
        Ok(whole_steps(encoding, self.ptime.unwrap_or(own_wish).min(most)))
    }
}

/// A packet time may have a fraction (RFC 8866 section 6.4). Zero says nothing.
fn whole_millis(value: &[u8]) -> Option<u16> {
    let (whole, _fraction) = cut(value.trim_ascii(), b'.');
    number(whole).filter(|&millis| millis > 0)
}
