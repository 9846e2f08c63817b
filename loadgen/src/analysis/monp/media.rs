//! The way from a call's SDP to its packets, and what each packet on that way is.

use std::net::{IpAddr, SocketAddr};

use mcptt_codec::floor;
use mcptt_codec::rtp::{self, Format};
use mcptt_codec::sdp::Sdp;
use mcptt_metrics::{Hist, Recorder};

use super::call::Call;
use super::fault::Violation;
use super::floor::{Floor, Grantee};
use super::record::Timer;
use super::{CallKey, MAX_WATCHED, Seen, Side, Watcher};
use mcptt_codec::keep_alive::{is_empty_rtp, is_keep_alive};

/// Each side of a call has one for voice and one for floor control.
const MAX_PATHS: usize = 4 * MAX_WATCHED;
/// Of the calls that share a path, the latest so many are kept.
const MAX_SENDERS: usize = 8;
/// A silence descriptor of AMR or AMR-WB, in either packing (RFC 4867). A frame of speech is longer.
const LONGEST_SILENCE: usize = 7;
/// The names of the other media plane control protocols (TS 24.380 clause 8.1.2).
const OTHER_NAMES: [&[u8; 4]; 4] = [b"MCPC", b"MCMC", b"MCNC", b"MCSC"];

/// The way that one party's voice or floor control takes.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct Path {
    /// The host alone, since SDP does not tell the port that media is sent from.
    source: IpAddr,
    destination: SocketAddr,
}

pub(super) struct Sender {
    call: CallKey,
    side: Side,
    /// The path leads to the port for floor control.
    is_floor: bool,
}

/// Where a side has asked for its media, and from which host.
#[derive(Clone, Copy)]
struct Description {
    peer: IpAddr,
    voice: Option<SocketAddr>,
    floor: Option<SocketAddr>,
}

/// The media of a call.
#[derive(Default)]
pub(super) struct Session {
    /// The latest of each [`Side`].
    descriptions: [Option<Description>; 2],
    /// A bit for each payload type that is not speech, such as telephone events.
    other_payload_types: u128,
    /// An SDP has left floor control out.
    lacks_floor_control: bool,
    /// An SDP has a key, or an encrypted floor control packet has been seen.
    is_protected: bool,
    /// Its packets cannot be told from those of another call, or of the other side.
    shares_path: bool,
    floor: Floor,
}

impl Session {
    fn describe(&mut self, side: Side, peer: IpAddr, sdp: &Sdp<'_>) {
        let mut description = Description { peer, voice: None, floor: None };
        for media in sdp.media() {
            if media.address.port() == 0 {
                continue;
            }
            if media.kind == b"application" && media.formats.eq_ignore_ascii_case(b"MCPTT") {
                description.floor.get_or_insert(media.address);
            } else if media.kind == b"audio" && description.voice.is_none() {
                description.voice = Some(media.address);
                self.note_payload_types(&media.rtp_formats());
            }
        }
        self.lacks_floor_control |= description.floor.is_none();
        self.descriptions[side as usize] = Some(description);
    }

    fn note_payload_types(&mut self, formats: &[(u8, Format)]) {
        for &(payload_type, format) in formats {
            if !matches!(format, Format::Media { .. }) {
                self.other_payload_types |= 1 << payload_type;
            }
        }
    }

    /// Comfort noise, silence frames, DTMF and empty packets (RFC 6263 section 4.6) are nobody's talk burst.
    fn is_speech(&self, packet: &rtp::Packet<'_>) -> bool {
        let is_other_type = self.other_payload_types & (1 << packet.payload_type) != 0;
        let is_comfort_noise = Format::of_static_type(packet.payload_type) == Some(Format::ComfortNoise);
        !is_other_type && !is_comfort_noise && packet.payload.len() > LONGEST_SILENCE
    }

    fn shows_who_may_talk(&self) -> bool {
        !self.lacks_floor_control && !self.is_protected && !self.shares_path
    }
}

/// By MIKEY (RFC 4567), which MCPTT uses, or by RFC 4568.
fn has_key(sdp: &[u8]) -> bool {
    let mut lines = sdp.split(|&byte| byte == b'\n');
    lines.any(|line| line.starts_with(b"a=key-mgmt:") || line.starts_with(b"a=crypto:"))
}

impl Watcher {
    /// The SDP from `side` tells where the other side will send its media, once the call is accepted.
    pub(super) fn take_sdp(
        &mut self,
        recorder: &mut Recorder,
        seen: &Seen<'_>,
        key: &CallKey,
        side: Side,
        text: &[u8],
    ) {
        let sdp = match Sdp::parse(text) {
            Ok(sdp) => sdp,
            Err(error) => return self.report(recorder, seen, key.user(side), Violation::malformed_sdp(error)),
        };
        let Some(call) = self.calls.get_mut(key) else { return };
        call.session.describe(side, seen.destination.ip(), &sdp);
        call.session.is_protected |= has_key(text);
        if !call.is_accepted || call.is_over {
            return;
        }
        let descriptions = call.session.descriptions;
        for receiver in [Side::Caller, Side::Callee] {
            let Some(Description { peer, voice, floor }) = descriptions[receiver as usize] else { continue };
            for (address, is_floor) in [(floor, true), (voice, false)] {
                let Some(destination) = address else { continue };
                let sender = Sender { call: key.clone(), side: receiver.other(), is_floor };
                self.add_sender(Path { source: peer, destination }, sender);
            }
        }
    }

    fn add_sender(&mut self, path: Path, new: Sender) {
        if self.paths.len() >= MAX_PATHS && !self.paths.contains_key(&path) {
            return;
        }
        let senders = self.paths.entry(path).or_default();
        senders.retain(|earlier| {
            let goes_on = self.calls.get(&earlier.call).is_some_and(|call| !call.is_over);
            goes_on && !new.takes_over_from(earlier)
        });
        if senders.len() == MAX_SENDERS {
            senders.remove(0);
        }
        senders.push(new);
        if senders.len() == 1 {
            return;
        }
        for sender in senders {
            if let Some(call) = self.calls.get_mut(&sender.call) {
                call.session.shares_path = true;
            }
        }
    }

    pub(super) fn forget_paths_of_forgotten_calls(&mut self) {
        self.paths.retain(|_, senders| {
            senders.retain(|sender| self.calls.contains_key(&sender.call));
            !senders.is_empty()
        });
    }

    /// Voice or floor control. Returns whether it belongs to a call that is known.
    ///
    /// Keep-alives and encrypted floor control are no fault. Counting them is left to the caller.
    pub(crate) fn on_media(&mut self, recorder: &mut Recorder, seen: &Seen<'_>, is_floor: bool) -> bool {
        let path = Path { source: seen.source.ip(), destination: seen.destination };
        let Some(sender) = self.paths.get(&path).and_then(|senders| senders.last()) else { return false };
        let Some(call) = self.calls.get_mut(&sender.call) else { return false };
        if is_keep_alive(seen.payload) || (is_floor || sender.is_floor) && is_empty_rtp(seen.payload) {
            return true;
        }
        call.last_seen = seen.at;
        let side = sender.side;
        let had_sent_rtp = call.session.floor.has_sent_rtp(side);
        let violation = if is_floor || sender.is_floor {
            on_floor_datagram(call, &self.floor_timers, seen, sender)
        } else {
            on_voice_datagram(call, seen, side)
        };
        if let Some(waited) = call.session.floor.take_access_time()
            && self.keeps_books
            && !call.session.shares_path
        {
            recorder.record(Hist::FloorAccess, waited);
        }
        let is_first_rtp = !had_sent_rtp && call.session.floor.has_sent_rtp(side);
        // Most packets end here, before the allocation for the key.
        if !is_first_rtp && violation.is_none() {
            return true;
        }

        let key = sender.call.clone();
        if is_first_rtp {
            // RTP stands in for ACCEPT ACK (TS 24.379 clause 11.2.2.4.3.4).
            self.answer(seen.at, key.series(side.other(), Timer::T4));
        }
        if let Some(violation) = violation {
            self.report(recorder, seen, key.user(side), violation);
        }
        true
    }
}

impl Sender {
    /// Two users have only one call with each other at a time (TS 24.379 clause 11.2.2.2).
    fn takes_over_from(&self, earlier: &Self) -> bool {
        let has_same_sender = self.call.user(self.side) == earlier.call.user(earlier.side);
        let has_same_receiver = self.call.user(self.side.other()) == earlier.call.user(earlier.side.other());
        has_same_sender && has_same_receiver
    }
}

fn on_voice_datagram(call: &mut Call, seen: &Seen<'_>, side: Side) -> Option<Violation> {
    let session = &mut call.session;
    let packet = match rtp::Packet::parse(seen.payload) {
        Ok(packet) => packet,
        // RTCP may share the voice port (RFC 5761).
        Err(rtp::Error::Rtcp(_)) => return None,
        // SRTP encrypts the padding count, and puts its trailer behind it (RFC 3711 section 3.1).
        Err(rtp::Error::Padding(_)) if session.is_protected => return None,
        Err(error) => return Some(Violation::malformed_rtp(error)),
    };
    let follows_loss = session.floor.note_rtp(side, packet.sequence);
    if call.is_over || !session.shows_who_may_talk() || !session.is_speech(&packet) {
        return None;
    }
    session.floor.on_speech(seen.at, side, follows_loss)
}

fn on_floor_datagram(
    call: &mut Call,
    timers: &mcptt_calls::floor::Config,
    seen: &Seen<'_>,
    sender: &Sender,
) -> Option<Violation> {
    if floor::is_protected(seen.payload) {
        call.session.is_protected = true;
        return None;
    }
    let mut is_rtcp = false;
    for message in floor::messages(seen.payload) {
        match message {
            Ok(message) => {
                let grantee = grantee_of(&message, call, sender);
                call.session.floor.on_message(timers, seen.at, sender.side, message.header.kind, grantee);
            }
            Err(floor::Error::NotApp(192..=223)) => is_rtcp = true,
            // What follows the start of an RTCP report may be encrypted.
            Err(_) if is_rtcp => {}
            // A later release may have defined it (TS 24.380 clause 8.1.4).
            Err(floor::Error::Subtype(_)) => {}
            Err(floor::Error::Name(name)) if OTHER_NAMES.contains(&&name) => {}
            Err(error) => return Some(Violation::malformed_floor_control(error)),
        }
    }
    None
}

/// Whom the User ID field names. It matters in a Floor Granted only.
fn grantee_of(message: &floor::Message<'_>, call: &Call, sender: &Sender) -> Grantee {
    for field in message.fields() {
        if let floor::Field::User(user) = field
            && let Some(side) = call.side_named(&sender.call, user)
        {
            return if side == sender.side { Grantee::Sender } else { Grantee::Receiver };
        }
    }
    Grantee::Unknown
}
