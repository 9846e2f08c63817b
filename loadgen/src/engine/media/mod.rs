//! The media plane of all calls: who is in which conversation, and the voice that they send and hear.

mod floor;
mod jitter;
mod ledger;
mod listener;
mod measure;
mod meter;
mod seen;
mod served;
mod stamp;
mod stamp_meter;
mod streams;
mod talk;

use std::collections::HashMap;
use std::net::SocketAddr;

pub(super) use floor::PREEMPTING_PRIORITY;
use ledger::Ledger;
pub(crate) use ledger::Tally;
use listener::Listener;
use mcptt_codec::amr::{Frame, TICKS_PER_FRAME};
use mcptt_codec::rtp::Packet;
use mcptt_codec::sdp::Codec;
use mcptt_metrics::Counter;
use mcptt_netio::{MILLISECOND, Nanos};
pub(crate) use meter::{Meter, Order};
use stamp::Stamp;
pub(crate) use streams::WORST_STREAMS;
use talk::Talker;
pub(super) use talk::{Habits, Seat};

use super::context::{Cx, Delivery, Timer};
use super::directory;
use super::network::{Channel, RelayId};
use crate::plan::random;
use crate::profile::Voice;

const FRAME: Nanos = 20 * MILLISECOND;

/// A UE's place in its private call, or in its group's call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct LegId(pub(super) u32);

impl LegId {
    pub(super) fn private(ue: u32) -> Self {
        Self(2 * ue)
    }

    pub(super) fn group(ue: u32) -> Self {
        Self(2 * ue + 1)
    }

    pub(super) fn of(delivery: &Delivery<'_>) -> Self {
        Self(2 * delivery.ue + u32::from(matches!(delivery.channel, Channel::GroupAudio | Channel::GroupFloor)))
    }

    fn ue(self) -> u32 {
        self.0 / 2
    }

    fn is_group(self) -> bool {
        self.0 % 2 == 1
    }

    fn ssrc(self, cx: &Cx<'_>) -> u32 {
        directory::ssrc(cx.net.user(self.ue()), self.is_group())
    }
}

/// Where a private call's media goes. A group's goes to the group.
#[derive(Clone, Copy, Debug)]
pub(super) struct Peer {
    pub(super) audio: SocketAddr,
    pub(super) floor: Option<SocketAddr>,
}

#[derive(Clone, Copy, Default)]
struct Conversation {
    legs: u32,
    next_serial: u32,
}

#[derive(Clone, Default)]
struct Leg {
    /// Named by one leg in it: a private call's caller, or a group's first member.
    conversation: Option<LegId>,
    peer: Option<Peer>,
    /// In a group, `None` is the group's own.
    dscp: Option<u8>,
    /// The conversation that this leg names.
    named: Conversation,
    sequence: u16,
    starts_spurt: bool,
    relay: RelayId,
    /// Its call is established, so voice has nothing more to tell the call's machine.
    is_established: bool,
    /// In a call with somebody else's UE, the payload type that it has asked for.
    outside: Option<u8>,

    listener: Listener,
    longest_latency_us: u32,

    /// In a call with floor control, once it is established.
    talker: Option<Talker>,
}

/// Private legs and group legs, each by UE.
struct Legs([Vec<Leg>; 2]);

impl Legs {
    fn iter(&self) -> impl Iterator<Item = (LegId, &Leg)> {
        self.0.iter().zip([LegId::private, LegId::group]).flat_map(|(legs, id)| (0..).map(id).zip(legs))
    }

    fn get_mut(&mut self, id: LegId) -> Option<&mut Leg> {
        self.0[usize::from(id.is_group())].get_mut(id.ue() as usize)
    }
}

pub(super) struct Media {
    legs: Legs,
    pub(super) ledger: Ledger,
    payload: Vec<u8>,
    /// By leg.
    mishaps: HashMap<u32, streams::Mishaps>,
}

impl Media {
    /// The lane's first `private` UEs get a private leg, and its first `in_groups` a group leg.
    pub(super) fn new(cx: &mut Cx<'_>, private: u32, in_groups: u32) -> Self {
        cx.reserve(&[Timer::Floor, Timer::Talk, Timer::Frame], 2 * private.max(in_groups));
        let legs = [(private, false), (in_groups, true)].map(|(count, in_group)| {
            let first_sequence =
                |ue: u32| random::mix(cx.plan.seed ^ u64::from(directory::ssrc(cx.net.user(ue), in_group)));
            (0..count).map(|ue| Leg { sequence: first_sequence(ue) as u16, ..Leg::default() }).collect()
        });
        Self { legs: Legs(legs), ledger: Ledger::new(), payload: Vec::with_capacity(64), mishaps: HashMap::new() }
    }

    /// From now on the leg expects what the others in the conversation send.
    pub(super) fn open(&mut self, cx: &mut Cx<'_>, id: LegId, conversation: LegId, peer: Option<Peer>, relay: RelayId) {
        let Some(named) = self.legs.get_mut(conversation).map(|leg| &mut leg.named) else { return };
        named.legs += 1;
        let serial = named.next_serial;
        let Some(leg) = self.legs.get_mut(id) else { return };
        (leg.conversation, leg.peer, leg.dscp, leg.outside) = (Some(conversation), peer, None, None);
        (leg.is_established, leg.relay) = (false, relay);
        leg.listener.enter(conversation.ssrc(cx), relay, serial, horizon(cx));
    }

    /// The other side of the leg's private call is not ours.
    pub(super) fn face_outside(&mut self, id: LegId, codec: Codec) {
        let payload_type =
            if let Codec::AmrWb { payload_type, .. } = codec { payload_type } else { Voice::PAYLOAD_TYPE };
        self.legs.get_mut(id).into_iter().for_each(|leg| leg.outside = Some(payload_type));
    }

    pub(super) fn join_group_call(&mut self, cx: &mut Cx<'_>, ue: u32, conversation: LegId, seat: Seat) {
        self.open(cx, LegId::group(ue), conversation, None, cx.net.relay_of_group_voice(ue));
        self.start_floor(cx, LegId::group(ue), seat);
    }

    /// In a call without floor control both sides talk all the time.
    pub(super) fn talk_freely(&mut self, cx: &mut Cx<'_>, id: LegId) {
        if let Some(leg) = self.legs.get_mut(id) {
            leg.is_established = true;
            leg.start_spurt(cx, id);
        }
    }

    /// Ends talking and floor control. The leg still listens.
    pub(super) fn mute(&mut self, cx: &mut Cx<'_>, id: LegId) {
        if let Some(leg) = self.legs.get_mut(id) {
            leg.is_established = false;
            leg.talker.take().into_iter().for_each(|talker| talker.give_up(cx));
            [Timer::Floor, Timer::Talk, Timer::Frame].into_iter().for_each(|timer| cx.cancel(timer, id.0));
        }
    }

    pub(super) fn close(&mut self, cx: &mut Cx<'_>, id: LegId) {
        if id.is_group() {
            self.let_go(cx, id);
        }

        self.mute(cx, id);
        let conversation = self.legs.get_mut(id).and_then(|leg| leg.conversation.take());
        let Some(named) = conversation.and_then(|name| self.legs.get_mut(name)).map(|leg| &mut leg.named) else {
            return;
        };
        named.legs -= 1;
        let serial = named.next_serial;
        self.legs.get_mut(id).into_iter().for_each(|leg| leg.listener.leave(serial, cx.now));
    }

    pub(super) fn mute_all(&mut self, cx: &mut Cx<'_>) {
        self.open_legs().into_iter().for_each(|id| self.mute(cx, id));
    }

    /// Closes the books. The listeners' own counts are a second way to the number of missing packets.
    pub(super) fn finish(&mut self, cx: &mut Cx<'_>) {
        self.open_legs().into_iter().for_each(|id| self.close(cx, id));
        for missed in self.legs.0.iter().flatten().map(|leg| leg.listener.missed()).filter(|&missed| missed > 0) {
            cx.add(Counter::RtpMissedByListeners, missed);
            cx.count(Counter::RtpListenersWithGaps);
        }
        self.ledger.close(cx);
    }

    pub(super) fn send_frame(&mut self, cx: &mut Cx<'_>, id: LegId, due: Nanos) -> Option<()> {
        let conversation = self.legs.get_mut(id)?.conversation?;
        let named = &mut self.legs.get_mut(conversation)?.named;
        let listeners = named.legs - 1;
        let sent = self.ledger.expect(cx.now, listeners);
        let stamp = Stamp { sent, conversation: conversation.ssrc(cx), serial: named.next_serial };
        named.next_serial = named.next_serial.wrapping_add(1);

        let (leg, voice, ssrc) = (self.legs.get_mut(id)?, &cx.plan.voice, id.ssrc(cx));
        self.payload.clear();
        let frame = Frame {
            frame_type: voice.frame_type,
            cargo: &stamp.to_cargo(cx.plan.wall_offset)[..voice.frame_type.cargo_len(voice.packing)],
        };
        frame.write(voice.packing, &mut self.payload).expect("a stamp fits every mode");
        let packet = Packet {
            marker: std::mem::take(&mut leg.starts_spurt),
            payload_type: leg.outside.unwrap_or(Voice::PAYLOAD_TYPE),
            sequence: leg.sequence,
            timestamp: ((due / FRAME) as u32).wrapping_mul(TICKS_PER_FRAME).wrapping_add(ssrc),
            ssrc,
            payload: &self.payload,
        };
        packet.write(cx.buffer).expect("a payload type from SDP is below 128");
        match leg.peer {
            Some(peer) => cx.send(Channel::Audio, id.ue(), peer.audio, leg.dscp.unwrap_or(0)),
            None => _ = cx.send_to_group(Channel::GroupAudio, id.ue(), leg.dscp),
        }
        cx.count(Counter::RtpSent);
        cx.reporter.of_relay(leg.relay, |tally| tally.counts.rtp_expected += u64::from(listeners));
        cx.set(Timer::Frame, id.0, due + FRAME);
        leg.sequence = leg.sequence.wrapping_add(1);
        leg.listener.account_for_one();
        leg.talker.as_mut()?.sent_voice(cx, id);
        Some(())
    }

    fn open_legs(&self) -> Vec<LegId> {
        self.legs.iter().filter(|(_, leg)| leg.conversation.is_some()).map(|(id, _)| id).collect()
    }
}

/// A packet that was sent before this is lost by now.
fn horizon(cx: &Cx<'_>) -> Nanos {
    cx.now.saturating_sub(cx.plan.loss_timeout())
}

impl Leg {
    /// Each talker keeps its own place in the 20 ms frame, so that talkers who start together do not send together.
    fn start_spurt(&mut self, cx: &mut Cx<'_>, id: LegId) {
        let phase = random::mix(id.ssrc(cx).into()) % FRAME;
        self.starts_spurt = true;
        cx.set(Timer::Frame, id.0, (cx.now + FRAME - phase) / FRAME * FRAME + phase);
    }
}
