//! The media plane of all calls: who is in which conversation, and the voice that they send and hear.

mod floor;
mod inbound;
mod ledger;
mod leg;
mod listener;
mod outbound;
mod rules;
mod served;
mod stamp;
mod stamp_meter;
mod streams;
mod talk;
mod talker;

use std::collections::HashMap;

pub(crate) use floor::PREEMPTING_PRIORITY;
use ledger::Ledger;
pub(crate) use leg::Peer;
use leg::{Leg, Legs};
use mcptt_codec::sdp::Codec;
use mcptt_metrics::Counter;
use mcptt_netio::{Nanos, TimerKey};
use rules::Rules;
pub(crate) use rules::{Habits, HabitsId};
use streams::Mishaps;
pub(crate) use streams::WORST_STREAMS;
pub(crate) use talk::FloorRole;

use super::net::{Network, Turn};
use super::timer::TimerKinds;
use crate::model::{LegId, RelayId, UeId, random};
use crate::plan::Plan;
use crate::profile::Voice;

/// The longest AMR-WB frame fits.
const PAYLOAD_CAPACITY: usize = 64;

pub(crate) struct Media {
    rules: Rules,
    legs: Legs,
    pub(crate) ledger: Ledger,
    /// Of the packet that is being built.
    payload: Vec<u8>,
    mishaps: HashMap<LegId, Mishaps>,
}

impl Media {
    pub(crate) fn new(plan: &Plan, net: &Network, timers: &mut TimerKinds<'_>) -> Self {
        let has_private_voice = plan.private_calls.is_some_and(|calls| calls.media);
        let private = if has_private_voice { net.ue_count } else { 0 };
        let in_groups = net.groups.ues_with_voice();
        let new_leg = |id: LegId| {
            let first_sequence = random::mix(plan.seed ^ u64::from(net.ssrc(id))) as u16;
            Leg { sequence: first_sequence, ..Leg::default() }
        };
        Self {
            rules: Rules::new(plan, 2 * private.max(in_groups), timers),
            legs: Legs::new(private, in_groups, new_leg),
            ledger: Ledger::new(plan.loss_timeout(), timers),
            payload: Vec::with_capacity(PAYLOAD_CAPACITY),
            mishaps: HashMap::new(),
        }
    }

    /// A workload says once how its users talk.
    pub(crate) fn add_habits(&mut self, habits: Habits) -> HabitsId {
        self.rules.add_habits(habits)
    }

    pub(crate) fn on_timer(&mut self, turn: &mut Turn<'_>, fired: TimerKey, due: Nanos) {
        if let Some(id) = self.rules.frame_timer.subject_of(fired) {
            self.send_frame(turn, id, due);
        } else if let Some(id) = self.rules.floor_timer.subject_of(fired) {
            self.on_floor_timer(turn, id);
        } else if let Some(id) = self.rules.talk_timer.subject_of(fired) {
            self.on_talk_timer(turn, id, due);
        } else {
            self.ledger.settle(turn, due);
        }
    }

    /// From now on the leg expects what the others in the conversation send.
    pub(crate) fn open(&mut self, turn: &Turn<'_>, id: LegId, conversation: LegId, peer: Option<Peer>, relay: RelayId) {
        let Some(named) = self.legs.conversation_named_by(conversation) else { return };
        named.legs += 1;
        let serial = named.next_serial;
        let Some(leg) = self.legs.get_mut(id) else { return };
        leg.conversation = Some(conversation);
        leg.peer = peer;
        leg.relay = relay;
        leg.dscp = None;
        leg.outside_payload_type = None;
        leg.is_established = false;
        leg.listener.enter(turn.net.ssrc(conversation), relay, serial, self.rules.horizon(turn.now));
    }

    /// The other side of the leg's private call is not ours.
    pub(crate) fn face_outside(&mut self, id: LegId, codec: Codec) {
        let Some(leg) = self.legs.get_mut(id) else { return };
        leg.outside_payload_type = match codec {
            Codec::AmrWb { payload_type, .. } => Some(payload_type),
            _ => Some(Voice::PAYLOAD_TYPE),
        };
    }

    /// The other side has moved its media.
    pub(crate) fn redirect(&mut self, id: LegId, peer: Peer) {
        if let Some(leg) = self.legs.get_mut(id) {
            leg.peer = Some(peer);
        }
    }

    pub(crate) fn join_group_call(&mut self, turn: &mut Turn<'_>, ue: UeId, conversation: LegId, role: FloorRole) {
        self.open(turn, LegId::Group(ue), conversation, None, turn.net.relay_of_group_voice(ue));
        self.start_floor(turn, LegId::Group(ue), role);
    }

    /// In a call without floor control both sides talk all the time.
    pub(crate) fn talk_freely(&mut self, turn: &mut Turn<'_>, id: LegId) {
        if let Some(leg) = self.legs.get_mut(id) {
            leg.is_established = true;
            leg.start_spurt(turn, &self.rules, id);
        }
    }

    pub(crate) fn is_established(&self, id: LegId) -> bool {
        self.legs.get(id).is_some_and(|leg| leg.is_established)
    }

    /// Ends talking and floor control. The leg still listens.
    pub(crate) fn mute(&mut self, turn: &mut Turn<'_>, id: LegId) {
        let Some(leg) = self.legs.get_mut(id) else { return };
        leg.is_established = false;
        if let Some(mut talker) = leg.talker.take() {
            talker.abandon_press(turn.reporter);
        }
        turn.cancel(self.rules.floor_timer, id);
        turn.cancel(self.rules.talk_timer, id);
        turn.cancel(self.rules.frame_timer, id);
    }

    pub(crate) fn mute_all(&mut self, turn: &mut Turn<'_>) {
        for id in self.legs.open_ids() {
            self.mute(turn, id);
        }
    }

    pub(crate) fn close(&mut self, turn: &mut Turn<'_>, id: LegId) {
        if id.is_group() {
            self.let_go(turn, id);
        }
        self.mute(turn, id);
        let Some(conversation) = self.legs.get_mut(id).and_then(|leg| leg.conversation.take()) else { return };
        let Some(named) = self.legs.conversation_named_by(conversation) else { return };
        debug_assert!(named.legs > 0, "{id:?} was counted when it was opened");
        named.legs -= 1;
        let serial = named.next_serial;
        if let Some(leg) = self.legs.get_mut(id) {
            leg.listener.leave(serial, turn.now);
        }
    }

    /// Closes the books. The listeners' own counts are a second way to the number of missing packets.
    pub(crate) fn finish(&mut self, turn: &mut Turn<'_>) {
        for id in self.legs.open_ids() {
            self.close(turn, id);
        }
        for (_, leg) in self.legs.iter() {
            let missed = leg.listener.missed();
            if missed > 0 {
                turn.reporter.add(Counter::RtpMissedByListeners, missed);
                turn.count(Counter::RtpListenersWithGaps);
            }
        }
        self.ledger.close(turn);
    }
}
