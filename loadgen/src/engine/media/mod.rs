//! The media plane of all calls: who is in which conversation, and the voice that they send and hear.

mod changed;
mod coding;
mod floor;
mod inbound;
mod ledger;
mod leg;
mod listener;
pub(crate) mod negotiation;
mod outbound;
mod outside;
mod peers;
mod place_meter;
mod reception;
mod reports;
mod rules;
mod sent_stream;
mod served;
mod spurts;
mod stamp;
mod stamp_meter;
mod streams;
mod talk;
mod talker;

use std::collections::HashMap;

use coding::Coding;
pub(crate) use floor::PREEMPTING_PRIORITY;
use ledger::Ledger;
use leg::{Leg, Legs, Peer, Stay};
use mcptt_codec::sdp::Agreement;
use mcptt_codec::voice::MAX_PAYLOAD;
use mcptt_metrics::Counter;
use mcptt_netio::{Nanos, SECOND, TimerKey};
use peers::Peers;
use reports::Reports;
use rules::Rules;
pub(crate) use rules::{Habits, HabitsId};
use slab::Slab;
use spurts::Spurts;
use streams::Mishaps;
pub(crate) use streams::WORST_STREAMS;
pub(crate) use talk::FloorRole;

use super::net::{Network, Turn};
use super::timer::TimerKinds;
use crate::model::{LegId, RelayId, UeId, random};
use crate::plan::Plan;

/// A phone that suppresses silence still sends comfort noise more often than this.
const LONGEST_SILENCE: Nanos = 2 * SECOND;

/// Whom a leg's voice is with.
#[derive(Clone, Copy)]
pub(crate) enum Company {
    /// Our own UEs in the conversation that this leg names, through this relay.
    Own(LegId, RelayId),
    /// Somebody else's UE, in a private call.
    Outside,
}

pub(crate) struct Media {
    rules: Rules,
    legs: Legs,
    pub(crate) ledger: Ledger,
    reports: Slab<Reports>,
    peers: Peers,
    /// Of the packet that is being built.
    payload: Vec<u8>,
    mishaps: HashMap<LegId, Mishaps>,
}

impl Media {
    pub(crate) fn new(plan: &Plan, net: &Network, timers: &mut TimerKinds<'_>) -> Self {
        let has_private_voice = plan.private_calls.is_some_and(|calls| calls.media);
        let private = if has_private_voice { net.ue_count } else { 0 };
        let in_groups = net.groups.ues_with_voice();
        let coding = Coding::usual(&plan.voice);
        let new_leg = |id: LegId| {
            let ssrc = net.ssrc(id);
            Leg::new(coding, ssrc, random::mix(plan.seed ^ u64::from(ssrc)) as u16)
        };
        // A relay that is asked for more than forwarding may change every listener's packets.
        let mishaps_expected = if plan.relay.flags.is_empty() { 0 } else { private };
        Self {
            rules: Rules::new(plan, private, in_groups, timers),
            legs: Legs::new(private, in_groups, new_leg),
            ledger: Ledger::new(plan.loss_timeout(), timers),
            reports: Slab::with_capacity(private as usize),
            peers: Peers::new(net),
            payload: Vec::with_capacity(MAX_PAYLOAD),
            mishaps: HashMap::with_capacity(mishaps_expected as usize),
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
        } else if let Some(ue) = self.rules.report_timer.subject_of(fired) {
            self.on_report_timer(turn, ue);
        } else {
            self.ledger.settle(turn, due);
        }
    }

    /// From now on the leg expects what the others in the conversation send.
    pub(crate) fn open(&mut self, turn: &mut Turn<'_>, id: LegId, company: Company, agreement: &Agreement) {
        let (conversation, relay) = match company {
            Company::Own(conversation, relay) => (conversation, relay),
            // No other leg of ours is in its conversation.
            Company::Outside => (id, RelayId::NONE),
        };
        let Some(named) = self.legs.conversation_named_by(conversation) else { return };
        named.legs += 1;
        let serial = named.next_serial;
        let stay = Stay {
            conversation: Some(conversation),
            after: named.last_planned,
            until: Nanos::MAX,
            heard_until: 0,
            peer_talks_since: Nanos::MAX,
        };
        let Some(leg) = self.legs.get_mut(id) else { return };
        leg.conversation = Some(conversation);
        leg.stay = stay;
        leg.relay = relay;
        leg.dscp = None;
        leg.coding = Coding::agreed(&self.rules.voice, agreement);
        leg.ssrc = turn.net.ssrc(id);
        leg.spurts = Spurts::NONE;
        leg.faces_outside = matches!(company, Company::Outside);
        leg.is_established = false;
        leg.listener.enter(turn.net.ssrc(conversation), relay, serial, self.rules.horizon(turn.now));
        match id {
            LegId::Group(_) => leg.peer = turn.net.groups.is_multicast().then(|| Peer::of(agreement)),
            LegId::Private(ue) => {
                self.forget_reports(turn, ue);
                self.turn_to_peer(turn, ue, agreement);
            }
        }
    }

    /// A private call has a new offer and answer. The peer may have moved, changed the codec, or held or resumed.
    pub(crate) fn renegotiate(&mut self, turn: &mut Turn<'_>, ue: UeId, agreement: &Agreement) {
        let id = LegId::Private(ue);
        let Some(leg) = self.legs.get_mut(id).filter(|leg| leg.conversation.is_some()) else { return };
        let before = leg.coding;
        let is_same_voice = before.formats == agreement.formats && before.packet_ms == agreement.packet_ms;
        if !is_same_voice || before.sends != agreement.sends {
            leg.coding = Coding::agreed(&self.rules.voice, agreement);
            leg.coding.continue_clock(&before, turn.now, turn.net.ssrc(id));
            if leg.is_talking() {
                leg.start_spurt(turn, &self.rules, id);
            }
        }
        if let Some(peer) = &leg.peer {
            self.peers.leave(ue, peer);
        }
        let has_lost_floor_control = leg.talker.is_some() && agreement.floor.is_none();
        self.turn_to_peer(turn, ue, agreement);
        if has_lost_floor_control {
            self.stop_talking(turn, id);
            self.talk_freely(turn, id);
        }
    }

    /// The leg has left its last peer.
    fn turn_to_peer(&mut self, turn: &mut Turn<'_>, ue: UeId, agreement: &Agreement) {
        let Some(leg) = self.legs.get_mut(LegId::Private(ue)) else { return };
        let peer = Peer::of(agreement);
        if let Some(last) = leg.peer.replace(peer) {
            self.peers.forget(ue, &last);
        }
        let peer_talks = leg.faces_outside && agreement.receives && agreement.floor.is_none();
        leg.stay.peer_talks_since = if peer_talks { leg.stay.peer_talks_since.min(turn.now) } else { Nanos::MAX };
        self.peers.add(turn.net, ue, &peer, leg.faces_outside);
        self.agree_on_reports(turn, ue, agreement);
    }

    /// In a session without floor control the member only listens.
    pub(crate) fn join_group_call(
        &mut self,
        turn: &mut Turn<'_>,
        ue: UeId,
        conversation: LegId,
        session: &Agreement,
        role: FloorRole,
    ) {
        let company = Company::Own(conversation, turn.net.relay_of_group_voice(ue));
        self.open(turn, LegId::Group(ue), company, session);
        if session.floor.is_some() {
            self.start_floor(turn, LegId::Group(ue), role);
        }
    }

    /// Whether any voice has come in the leg's latest call.
    pub(crate) fn has_heard(&self, id: LegId) -> bool {
        self.legs.get(id).is_some_and(|leg| leg.stay.heard_until > 0)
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

    /// Ends talking and floor control.
    pub(crate) fn stop_talking(&mut self, turn: &mut Turn<'_>, id: LegId) {
        let Some(leg) = self.legs.get_mut(id) else { return };
        leg.is_established = false;
        if let Some(mut talker) = leg.talker.take() {
            talker.abandon_press(turn.reporter);
        }
        turn.cancel(self.rules.floor_timer, id);
        turn.cancel(self.rules.talk_timer, id);
        turn.cancel(self.rules.frame_timer, id);
    }

    /// The leg's call is about to end. It still listens.
    pub(crate) fn mute(&mut self, turn: &mut Turn<'_>, id: LegId) {
        self.stop_talking(turn, id);
        // A report could otherwise reach the relay or the server after the call's end.
        if let LegId::Private(ue) = id
            && self.legs.get(id).is_some_and(|leg| leg.conversation.is_some())
        {
            turn.cancel(self.rules.report_timer, ue);
        }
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
        let last_planned = named.last_planned;
        let Some(leg) = self.legs.get_mut(id) else { return };
        leg.listener.leave(serial, turn.now);
        leg.stay.until = last_planned;
        if turn.now.saturating_sub(leg.stay.peer_talks_since.max(leg.stay.heard_until)) > LONGEST_SILENCE {
            turn.count(Counter::RtpSilentPeers);
        }
        if let (LegId::Private(ue), Some(peer)) = (id, &leg.peer) {
            self.peers.leave(ue, peer);
            self.end_reports(turn, ue);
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
