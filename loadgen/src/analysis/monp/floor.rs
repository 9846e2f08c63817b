//! Who may talk in a private call, and who does.

use mcptt_codec::floor::{self, Field, Kind};
use mcptt_codec::rtp;
use mcptt_metrics::{Hist, Recorder};
use mcptt_netio::{MILLISECOND, Nanos};

use super::record::{Fault, Timer};
use super::{MediaPath, Seen, Side, Watcher};

/// Voice and floor control have their own ports, so one may overtake the other. A fault must last this many packets.
const LASTING: u32 = 10;
/// Packets that are further apart than this are not of one spurt.
const SPURT_GAP: Nanos = 100 * MILLISECOND;

/// One side's part in floor control and voice.
#[derive(Clone, Copy, Default)]
pub(super) struct Talker {
    /// It has the floor, or may have taken it with a message that was lost.
    may_talk: bool,
    /// Floor Requests since the last answer to one.
    requests: u32,
    /// When the open request began.
    asked: Option<Nanos>,
    /// How long a request that has just been granted took, until that is recorded.
    waited: Option<Nanos>,
    last_voice: Option<Nanos>,
    /// Packets in a row without the floor.
    unpermitted: u32,
    /// Packets in a row at the same time as the other side's.
    overlapping: u32,
}

/// What is wrong with a packet.
struct Violation {
    fault: Fault,
    detail: String,
}

impl Talker {
    pub(super) fn with_floor() -> Self {
        Self { may_talk: true, ..Self::default() }
    }

    fn is_talking(&self, now: Nanos) -> bool {
        self.last_voice.is_some_and(|last| now < last + SPURT_GAP)
    }

    fn request(&mut self, now: Nanos) {
        if self.asked.is_none() {
            self.asked = Some(now);
        }
        // A repeated request shows that it heard no answer, so it may take the floor with a Taken that is lost.
        if self.requests > 0 {
            self.may_talk = true;
        }
        self.requests = self.requests.saturating_add(1);
    }

    fn end_wait(&mut self, now: Nanos) {
        self.waited = self.asked.take().map(|asked| now.saturating_sub(asked));
    }

    fn gain_floor(&mut self) {
        self.may_talk = true;
        self.requests = 0;
    }

    /// It has released the floor, or has not been given it.
    fn go_without_floor(&mut self) {
        self.asked = None;
        self.may_talk = false;
        self.requests = 0;
    }
}

impl Watcher {
    /// Voice or floor control. Returns whether it belongs to a call that is known.
    pub(crate) fn on_media(&mut self, recorder: &mut Recorder, seen: &Seen<'_>, is_floor: bool) -> bool {
        let path = MediaPath { source: seen.source.ip(), destination: seen.destination };
        let Some(sender) = self.media.get(&path) else { return false };
        let Some(call) = self.calls.get_mut(&sender.call) else { return false };
        call.last_seen = seen.at;
        // RTCP may share the voice port (RFC 5761). It is neither voice nor a fault.
        if !is_floor && matches!(rtp::Packet::parse(seen.payload), Err(rtp::Error::Rtcp(_))) {
            return true;
        }

        let side = sender.side;
        let [caller, callee] = &mut call.talkers;
        let (own, other) = match side {
            Side::Caller => (caller, callee),
            Side::Callee => (callee, caller),
        };
        let is_first_voice = !is_floor && own.last_voice.is_none();
        let violation = if is_floor {
            on_floor(seen, own, other, sender.call.user(side))
        } else {
            on_voice(seen, own, other, call.has_floor_control)
        };
        for talker in [own, other] {
            let Some(waited) = talker.waited.take() else { continue };
            if self.keeps_books {
                recorder.record(Hist::FloorAccess, waited);
            }
        }
        // Most packets end here, before the allocation for the key.
        if !is_first_voice && violation.is_none() {
            return true;
        }

        let key = sender.call.clone();
        if is_first_voice {
            // RTP stands in for ACCEPT ACK.
            self.answer(seen.at, key.series(side.other(), Timer::T4));
        }
        if let Some(Violation { fault, detail }) = violation {
            self.fault(recorder, seen, fault, key.user(side), detail);
        }
        true
    }
}

fn on_voice(seen: &Seen<'_>, own: &mut Talker, other: &Talker, has_floor_control: bool) -> Option<Violation> {
    if let Err(error) = rtp::Packet::parse(seen.payload) {
        return Some(Violation { fault: Fault::Malformed, detail: format!("RTP: {error}") });
    }
    let begins_spurt = !own.is_talking(seen.at);
    if begins_spurt {
        own.unpermitted = 0;
        own.overlapping = 0;
    }
    let is_unpermitted = has_floor_control && !own.may_talk;
    let is_overlapping = has_floor_control && other.is_talking(seen.at);
    own.unpermitted = if is_unpermitted { own.unpermitted.saturating_add(1) } else { 0 };
    own.overlapping = if is_overlapping { own.overlapping.saturating_add(1) } else { 0 };
    own.last_voice = Some(seen.at);

    if own.unpermitted == LASTING {
        let detail = "it sent voice without having been granted the floor, or having taken it".to_owned();
        return Some(Violation { fault: Fault::RtpWithoutFloor, detail });
    }
    if own.unpermitted == 0 && own.overlapping == LASTING {
        let detail = "it sent voice while the other user did".to_owned();
        return Some(Violation { fault: Fault::TwoTalkers, detail });
    }
    None
}

fn on_floor(seen: &Seen<'_>, own: &mut Talker, other: &mut Talker, own_id: &[u8]) -> Option<Violation> {
    for message in floor::messages(seen.payload) {
        let message = match message {
            Ok(message) => message,
            // Other RTCP may share the port.
            Err(floor::Error::NotApp(_)) => continue,
            Err(error) => {
                return Some(Violation { fault: Fault::Malformed, detail: format!("floor control: {error}") });
            }
        };
        match message.header.kind {
            Kind::Request => own.request(seen.at),
            Kind::Granted => {
                other.end_wait(seen.at);
                let is_to_itself = message.fields().any(|field| field == Field::User(own_id));
                if is_to_itself {
                    own.may_talk = true;
                } else {
                    own.may_talk = false;
                    other.gain_floor();
                }
            }
            Kind::Taken => {
                own.end_wait(seen.at);
                own.gain_floor();
            }
            Kind::Release => own.go_without_floor(),
            Kind::Deny | Kind::QueuePositionInfo => other.go_without_floor(),
            _ => {}
        }
    }
    None
}
