//! A UE's voice and floor control in one call, and the table of them.

use std::net::SocketAddr;

use mcptt_calls::floor::State;
use mcptt_metrics::Counter;
use mcptt_netio::Nanos;

use super::floor::Input;
use super::listener::Listener;
use super::rules::{FRAME, Rules};
use super::talker::{Press, Talker};
use crate::engine::net::Turn;
use crate::model::{Channel, LegId, RelayId, UeId, random};

/// Where a private call's media goes. A group's goes to the group.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Peer {
    pub(crate) audio: SocketAddr,
    pub(crate) floor: Option<SocketAddr>,
}

/// The legs that hear each other.
#[derive(Clone, Copy, Default)]
pub(super) struct Conversation {
    pub(super) legs: u32,
    /// For the stamp of the next packet, whoever sends it.
    pub(super) next_serial: u32,
}

#[derive(Clone, Default)]
pub(super) struct Leg {
    /// Named by one leg in it: a private call's caller, or a group's first member.
    pub(super) conversation: Option<LegId>,
    /// The counts of the conversation that this leg names. They are kept here, for all legs in it.
    pub(super) named: Conversation,
    pub(super) peer: Option<Peer>,
    pub(super) relay: RelayId,
    /// In a group, `None` is the group's own.
    pub(super) dscp: Option<u8>,
    /// Of its next RTP packet.
    pub(super) sequence: u16,
    pub(super) starts_spurt: bool,
    /// Its call is established, so voice has nothing more to tell the call's machine.
    pub(super) is_established: bool,
    /// In a call with somebody else's UE, the payload type that it has asked for.
    pub(super) outside_payload_type: Option<u8>,
    pub(super) listener: Listener,
    pub(super) longest_latency_us: u32,
    /// In a call with floor control, once it is established.
    pub(super) talker: Option<Talker>,
}

impl Leg {
    /// Each talker keeps its own place in the 20 ms frame, so that talkers who start together do not send together.
    pub(super) fn start_spurt(&mut self, turn: &mut Turn<'_>, rules: &Rules, id: LegId) {
        let phase = random::mix(turn.net.ssrc(id).into()) % FRAME;
        let frame_start = (turn.now + FRAME - phase) / FRAME * FRAME;
        self.starts_spurt = true;
        turn.set(rules.frame_timer, id, frame_start + phase);
    }

    /// Gives the floor machine one event, and then does what follows from it. `at` is when the event reached us.
    pub(super) fn drive(&mut self, turn: &mut Turn<'_>, rules: &Rules, id: LegId, at: Nanos, input: Input<'_>) {
        let Some(talker) = &mut self.talker else { return };
        let before = talker.floor.state();
        let send = |turn: &mut Turn<'_>| send_floor_message(turn, id.ue(), self.peer, self.dscp);
        let was_denied = talker.floor.apply(turn, &rules.floor, input, send);
        turn.update(rules.floor_timer, id, talker.floor.deadline());
        let state = talker.floor.state();
        if state == before {
            return;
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

fn send_floor_message(turn: &mut Turn<'_>, ue: UeId, peer: Option<Peer>, dscp: Option<u8>) {
    match peer {
        Some(Peer { floor: Some(to), .. }) => turn.send(Channel::Floor, ue, to, dscp.unwrap_or(0)),
        Some(Peer { floor: None, .. }) => turn.buffer.clear(),
        None => _ = turn.send_to_group(Channel::GroupFloor, ue, dscp),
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
