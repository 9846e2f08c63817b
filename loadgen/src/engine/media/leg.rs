//! A UE's voice and floor control in one call, and the table of them.

use std::net::SocketAddr;

use mcptt_calls::floor::State;
use mcptt_codec::sdp::Agreement;
use mcptt_metrics::Counter;
use mcptt_netio::Nanos;

use super::coding::{Coding, phase};
use super::floor::Input;
use super::listener::Listener;
use super::rules::{FRAME, Rules};
use super::spurts::Spurts;
use super::talker::{Press, Talker};
use crate::engine::net::Turn;
use crate::model::{Channel, LegId, RelayId, UeId};

/// Where a leg's media goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Peer {
    pub(super) audio: SocketAddr,
    pub(super) floor: Option<SocketAddr>,
    /// If it is at the audio's address, and is not the audio's own.
    rtcp_port: Option<u16>,
}

impl Peer {
    pub(super) fn of(agreement: &Agreement) -> Self {
        let audio = agreement.audio;
        let rtcp = agreement.rtcp.filter(|rtcp| rtcp.ip() == audio.ip() && rtcp.port() != audio.port());
        // A peer that holds the call in the old way has no address.
        let floor = agreement.floor_address().filter(|floor| !floor.ip().is_unspecified());
        Self { audio, floor, rtcp_port: rtcp.map(|rtcp| rtcp.port()) }
    }

    /// Each of them once.
    pub(super) fn addresses(&self) -> impl Iterator<Item = SocketAddr> + use<> {
        let rtcp = self.rtcp_port.map(|port| SocketAddr::new(self.audio.ip(), port));
        let floor = self.floor.filter(|&floor| floor != self.audio && Some(floor) != rtcp);
        [Some(self.audio), rtcp, floor].into_iter().flatten()
    }
}

/// The legs that hear each other.
#[derive(Clone, Copy, Default)]
pub(super) struct Conversation {
    pub(super) legs: u32,
    /// For the stamp of the next packet, whoever sends it.
    pub(super) next_serial: u32,
    /// When its latest packet was planned.
    pub(super) last_planned: Nanos,
    /// The last two UEs to have talked, the latest first.
    pub(super) talkers: [Option<UeId>; 2],
}

impl Conversation {
    pub(super) fn add_packet(&mut self, talker: UeId, planned: Nanos) {
        self.next_serial = self.next_serial.wrapping_add(1);
        self.last_planned = planned;
        if self.talkers[0] != Some(talker) {
            self.talkers = [Some(talker), self.talkers[0]];
        }
    }
}

/// A leg's time in its latest conversation, by the planned times of that conversation's packets.
#[derive(Clone, Copy, Default)]
pub(super) struct Stay {
    pub(super) conversation: Option<LegId>,
    /// The leg expects the packets after `after`, up to and with `until`.
    pub(super) after: Nanos,
    pub(super) until: Nanos,
    /// How far the packets that have come reach. Zero until one has.
    pub(super) heard_until: Nanos,
    /// Since when somebody else's UE has been free to talk all the time. `Nanos::MAX` while it is not.
    pub(super) peer_talks_since: Nanos,
}

#[derive(Clone)]
pub(super) struct Leg {
    /// Named by one leg in it: a private call's caller, or a group's first member.
    pub(super) conversation: Option<LegId>,
    /// The counts of the conversation that this leg names. They are kept here, for all legs in it.
    pub(super) named: Conversation,
    pub(super) stay: Stay,
    /// In a group it is `None` unless the group uses multicast.
    pub(super) peer: Option<Peer>,
    pub(super) relay: RelayId,
    /// In a group, `None` is the group's own.
    pub(super) dscp: Option<u8>,
    pub(super) coding: Coding,
    /// Of its RTP packets. It is the UE's own, unless a server has named another.
    pub(super) ssrc: u32,
    /// Of its next RTP packet.
    pub(super) sequence: u16,
    pub(super) starts_spurt: bool,
    pub(super) spurts: Spurts,
    /// Its call is established, so voice has nothing more to tell the call's machine.
    pub(super) is_established: bool,
    /// The other side of its private call is not ours.
    pub(super) faces_outside: bool,
    /// Its place in the table of RTCP reports, if its call has any.
    pub(super) reports: Option<u32>,
    pub(super) listener: Listener,
    pub(super) longest_latency_us: u32,
    /// In a call with floor control, once it is established.
    pub(super) talker: Option<Talker>,
}

impl Leg {
    pub(super) fn new(coding: Coding, ssrc: u32, first_sequence: u16) -> Self {
        Self {
            conversation: None,
            named: Conversation::default(),
            stay: Stay::default(),
            peer: None,
            relay: RelayId::NONE,
            dscp: None,
            coding,
            ssrc,
            sequence: first_sequence,
            starts_spurt: false,
            spurts: Spurts::NONE,
            is_established: false,
            faces_outside: false,
            reports: None,
            listener: Listener::default(),
            longest_latency_us: 0,
            talker: None,
        }
    }

    /// Whether its user talks now, even if a hold keeps the voice from being sent.
    pub(super) fn is_talking(&self) -> bool {
        self.is_established && self.talker.as_ref().is_none_or(|talker| talker.floor.state() == State::HasPermission)
    }

    pub(super) fn start_spurt(&mut self, turn: &mut Turn<'_>, rules: &Rules, id: LegId) {
        let phase = phase(turn.net.ssrc(id));
        let frame_start = (turn.now + FRAME - phase) / FRAME * FRAME;
        self.starts_spurt = true;
        turn.set(rules.frame_timer, id, frame_start + phase);
    }

    /// Gives the floor machine one event, and then does what follows from it. `at` is when the event reached us.
    pub(super) fn drive(&mut self, turn: &mut Turn<'_>, rules: &Rules, id: LegId, at: Nanos, input: Input<'_>) {
        let Some(talker) = &mut self.talker else { return };
        let before = talker.floor.state();
        let send = |turn: &mut Turn<'_>| send_floor_message(turn, id, self.peer, self.dscp);
        let was_denied = talker.floor.apply(turn, &rules.floor, input, send);
        turn.update(rules.floor_timer, id, talker.floor.deadline());
        if let Some(ssrc) = talker.floor.granted_ssrc() {
            self.ssrc = ssrc;
        }
        let state = talker.floor.state();
        if state == before {
            return;
        }
        let is_taken = matches!(input, Input::Expire) && state == State::HasPermission;
        if is_taken && !id.is_group() && talker.press.is_some() {
            turn.count(Counter::FloorTakenUnanswered);
        }
        talker.resolve_press(turn.reporter, was_denied, at);
        let wait = talker.next_move(rules.habits(talker.habits), before);
        turn.update(rules.talk_timer, id, wait.map(|wait| turn.now + wait));
        if state == State::HasPermission {
            talker.has_sent_voice = false;
            self.start_spurt(turn, rules, id);
        } else {
            turn.cancel(rules.frame_timer, id);
        }
    }

    /// The press counts if the machine takes it.
    pub(super) fn press(&mut self, turn: &mut Turn<'_>, rules: &Rules, id: LegId, input: Input<'_>, press: Press) {
        self.drive(turn, rules, id, turn.now, input);
        if let Some(talker) = &mut self.talker
            && talker.floor.state() == State::PendingRequest
            && talker.press.is_none()
        {
            turn.count(Counter::FloorRequests);
            talker.press = Some(press);
        }
    }
}

fn send_floor_message(turn: &mut Turn<'_>, id: LegId, peer: Option<Peer>, dscp: Option<u8>) {
    let to = peer.and_then(|peer| peer.floor);
    match (id, to) {
        (LegId::Group(ue), to) => _ = turn.send_to_group_at(to, Channel::GroupFloor, ue, dscp),
        (LegId::Private(ue), Some(to)) => turn.send(Channel::Floor, ue, to, dscp.unwrap_or(0)),
        (LegId::Private(_), None) => turn.buffer.clear(),
    }
}

/// Each table is by UE, and covers only the UEs that can have such a leg.
pub(super) struct Legs {
    private: Vec<Leg>,
    in_groups: Vec<Leg>,
}

impl Legs {
    pub(super) fn new(private: u32, in_groups: u32, new_leg: impl Fn(LegId) -> Leg) -> Self {
        Self {
            private: (0..private).map(|ue| new_leg(LegId::Private(UeId(ue)))).collect(),
            in_groups: (0..in_groups).map(|ue| new_leg(LegId::Group(UeId(ue)))).collect(),
        }
    }

    pub(super) fn get(&self, id: LegId) -> Option<&Leg> {
        match id {
            LegId::Private(ue) => self.private.get(ue.index()),
            LegId::Group(ue) => self.in_groups.get(ue.index()),
        }
    }

    pub(super) fn get_mut(&mut self, id: LegId) -> Option<&mut Leg> {
        match id {
            LegId::Private(ue) => self.private.get_mut(ue.index()),
            LegId::Group(ue) => self.in_groups.get_mut(ue.index()),
        }
    }

    pub(super) fn conversation_named_by(&mut self, id: LegId) -> Option<&mut Conversation> {
        Some(&mut self.get_mut(id)?.named)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (LegId, &Leg)> {
        let private = (0..).map(|ue| LegId::Private(UeId(ue))).zip(&self.private);
        let in_groups = (0..).map(|ue| LegId::Group(UeId(ue))).zip(&self.in_groups);
        private.chain(in_groups)
    }

    /// Of the legs that are in a conversation.
    pub(super) fn open_ids(&self) -> Vec<LegId> {
        self.iter().filter(|(_, leg)| leg.conversation.is_some()).map(|(id, _)| id).collect()
    }
}
