//! Who may talk in a private call, and who does.

use mcptt_codec::floor::{self, Field, Kind};
use mcptt_codec::rtp;
use mcptt_metrics::{Hist, Recorder};
use mcptt_netio::{MILLISECOND, Nanos};

use super::record::{Fault, Timer};
use super::{Seen, Watcher, party};

/// Voice and floor control have their own ports, so one may overtake the other. A fault must last this many packets.
const LASTING: u32 = 10;
/// Packets that are further apart than this are not of one spurt.
const SPURT_GAP: Nanos = 100 * MILLISECOND;

#[derive(Clone, Copy, Default)]
pub(super) struct Talker {
    may_talk: bool,
    /// Floor Requests since the last answer to one.
    requests: u32,
    /// When the open request began, and how long one that has just been granted took.
    asked: Option<Nanos>,
    waited: Option<Nanos>,
    last_voice: Option<Nanos>,
    /// Packets in a row without the floor, and at the same time as the other side's.
    unpermitted: u32,
    overlapping: u32,
}

impl Talker {
    pub(super) fn new(may_talk: bool) -> Self {
        Self { may_talk, ..Self::default() }
    }

    fn is_talking(&self, now: Nanos) -> bool {
        self.last_voice.is_some_and(|last| now < last + SPURT_GAP)
    }
}

impl Watcher {
    /// Voice or floor control. Returns whether it belongs to a call that is known.
    pub(crate) fn on_media(&mut self, recorder: &mut Recorder, seen: &Seen<'_>, is_floor: bool) -> bool {
        let Some((key, side)) = self.media.get(&(seen.source.ip(), seen.destination)) else { return false };
        let (Some(call), side) = (self.calls.get_mut(key), *side) else { return false };
        call.last_seen = seen.at;
        // RTCP may share the voice port (RFC 5761). It is neither voice nor a fault.
        if !is_floor && matches!(rtp::Packet::parse(seen.payload), Err(rtp::Error::Rtcp(_))) {
            return true;
        }
        let [first, second] = &mut call.talkers;
        let (own, other) = if side == 0 { (first, second) } else { (second, first) };
        let is_first_voice = !is_floor && own.last_voice.is_none();
        let fault = if is_floor {
            on_floor(seen, own, other, party(key, side))
        } else {
            on_voice(seen, own, other, call.has_floor_control)
        };
        let waits = [own, other].into_iter().filter_map(|talker| talker.waited.take());
        waits.filter(|_| self.keeps_books).for_each(|wait| recorder.record(Hist::FloorAccess, wait));
        if is_first_voice || fault.is_some() {
            let key = key.clone();
            if is_first_voice {
                // RTP stands in for ACCEPT ACK.
                self.answer(seen.at, (party(&key, 1 - side), Timer::T4, party(&key, side), key.2));
            }
            fault.into_iter().for_each(|(fault, detail)| self.fault(recorder, seen, fault, party(&key, side), detail));
        }
        true
    }
}

fn on_voice(seen: &Seen<'_>, own: &mut Talker, other: &Talker, has_floor_control: bool) -> Option<(Fault, String)> {
    if let Err(error) = rtp::Packet::parse(seen.payload) {
        return Some((Fault::Malformed, format!("RTP: {error}")));
    }
    let run = |count: u32, goes_on: bool| if goes_on && has_floor_control { count.saturating_add(1) } else { 0 };
    let carried = u32::from(own.is_talking(seen.at));
    (own.unpermitted, own.overlapping) =
        (run(own.unpermitted * carried, !own.may_talk), run(own.overlapping * carried, other.is_talking(seen.at)));
    own.last_voice = Some(seen.at);
    match (own.unpermitted, own.overlapping) {
        (LASTING, _) => Some((
            Fault::RtpWithoutFloor,
            "it sent voice without having been granted the floor, or having taken it".to_owned(),
        )),
        (0, LASTING) => Some((Fault::TwoTalkers, "it sent voice while the other user did".to_owned())),
        _ => None,
    }
}

fn on_floor(seen: &Seen<'_>, own: &mut Talker, other: &mut Talker, own_id: &[u8]) -> Option<(Fault, String)> {
    for message in floor::messages(seen.payload) {
        let message = match message {
            Ok(message) => message,
            // Other RTCP may share the port.
            Err(floor::Error::NotApp(_)) => continue,
            Err(error) => return Some((Fault::Malformed, format!("floor control: {error}"))),
        };
        match message.header.kind {
            Kind::Request => own.asked = own.asked.or(Some(seen.at)),
            Kind::Granted => other.waited = other.asked.take().map(|asked| seen.at.saturating_sub(asked)),
            Kind::Taken => own.waited = own.asked.take().map(|asked| seen.at.saturating_sub(asked)),
            Kind::Release => own.asked = None,
            Kind::Deny | Kind::QueuePositionInfo => other.asked = None,
            _ => {}
        }
        match message.header.kind {
            Kind::Granted if message.fields().any(|field| field == Field::User(own_id)) => own.may_talk = true,
            Kind::Granted => (own.may_talk, other.may_talk, other.requests) = (false, true, 0),
            Kind::Taken => (own.may_talk, own.requests) = (true, 0),
            Kind::Release => (own.may_talk, own.requests) = (false, 0),
            Kind::Deny | Kind::QueuePositionInfo => (other.may_talk, other.requests) = (false, 0),
            // A repeated request shows that it heard no answer, so it may take the floor with a Taken that is lost.
            Kind::Request => {
                (own.may_talk, own.requests) = (own.may_talk || own.requests > 0, own.requests.saturating_add(1))
            }
            _ => {}
        }
    }
    None
}
