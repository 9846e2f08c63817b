//! Broadcast group calls (TS 24.379 clause 10.3): one member after another broadcasts, and the others' users react.

use mcptt_calls::Directory;
use mcptt_calls::broadcast::{self, BroadcastCall, CallKey, Output, State};
use mcptt_calls::floor::{CallKind, Urgency};
use mcptt_codec::monp::{CallType, GroupCall, Message};
use mcptt_codec::sdp::{Abilities, Agreement, Sdp};
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{Nanos, TimerKey};

use super::cycle::{Cycles, Moment};
use super::workload::{Services, SetUp, USUAL_SDP_LEN, Workload};
use crate::engine::media::negotiation::take_announcement;
use crate::engine::media::{FloorRole, Habits, HabitsId, Media};
use crate::engine::net::{Delivery, Turn};
use crate::engine::reporter::WireFormat;
use crate::engine::timer::Timer;
use crate::model::distribution::Span;
use crate::model::{Channel, GroupId, LegId, UeId};
use crate::profile::{BroadcastCalls, GroupKind, Talk};

/// The originator talks for as long as the floor's timers let it, and then presses again.
const BROADCASTING: Talk =
    Talk { spurt: Span::Fixed(Nanos::MAX / 4), pause: Span::Fixed(0), contend: 0.0, preempt: 0.0, queueing: false };

#[derive(Clone, Default)]
struct Member {
    machine: BroadcastCall,
    /// What its user will say, while it is being asked.
    accepts: bool,
    /// As an originator, it has sent its BROADCAST more than once.
    has_repeated: bool,
    /// Of the call that it has last heard of.
    session: Option<Agreement>,
}

struct BroadcastWorkload {
    config: BroadcastCalls,
    machine_config: broadcast::Config,
    abilities: Abilities,
    habits: HabitsId,
    cycles: Cycles,
    members: Vec<Member>,
    /// Of the message that is being built.
    sdp: Vec<u8>,
    machine_timer: Timer<UeId>,
    /// A listener's user accepts, rejects or leaves.
    user_timer: Timer<UeId>,
}

pub(super) fn build(set_up: &mut SetUp<'_, '_>) -> Option<Box<dyn Workload>> {
    let plan = set_up.plan;
    let config = plan.broadcast_calls?;
    let block = set_up.net.groups.block(GroupKind::Broadcast)?;
    let habits = Habits { kind: CallKind::Broadcast, talk: BROADCASTING, members: None };
    Some(Box::new(BroadcastWorkload {
        config,
        machine_config: plan.broadcast.clone(),
        abilities: plan.voice.abilities,
        habits: set_up.services.media.add_habits(habits),
        cycles: Cycles::new(set_up, block, config.cycle),
        members: vec![Member::default(); block.ues().len()],
        sdp: Vec::with_capacity(USUAL_SDP_LEN),
        machine_timer: set_up.timers.add(block.ues().end()),
        user_timer: set_up.timers.add(block.ues().end()),
    }))
}

impl Workload for BroadcastWorkload {
    fn start(&mut self, turn: &mut Turn<'_>, _: &mut Services) {
        self.cycles.start(turn);
    }

    fn on_timer(&mut self, turn: &mut Turn<'_>, services: &mut Services, fired: TimerKey, due: Nanos) {
        let media = &mut services.media;
        if let Some((group, moment)) = self.cycles.advance(turn, fired, due) {
            self.on_moment(turn, media, group, moment);
        } else if let Some(ue) = self.machine_timer.subject_of(fired) {
            let outputs = self.members[self.cycles.index(ue)].machine.expire(&self.machine_config, turn.now);
            self.apply(turn, media, ue, &outputs);
        } else if let Some(ue) = self.user_timer.subject_of(fired) {
            self.on_user_timer(turn, media, ue);
        }
    }

    fn channels(&self) -> &'static [Channel] {
        &[Channel::Monp]
    }

    fn on_monp(
        &mut self,
        turn: &mut Turn<'_>,
        services: &mut Services,
        delivery: &Delivery<'_>,
        message: &Message<'_>,
    ) -> bool {
        if !self.cycles.is_for_member(turn.net, delivery.ue, message) {
            return false;
        }
        self.on_message(turn, &mut services.media, delivery.ue, message);
        true
    }

    /// Listeners leave by themselves, so that one who misses the END does not hold the run up.
    fn begin_drain(&mut self, turn: &mut Turn<'_>, services: &mut Services, _: Nanos) {
        self.cycles.stop(turn);
        for ue in self.cycles.block.ues().iter() {
            turn.cancel(self.user_timer, ue);
            self.release(turn, &mut services.media, ue);
        }
    }

    #[cfg(test)]
    fn is_at_rest(&self) -> bool {
        self.members.iter().all(|member| member.machine.state() == State::S1StartStop)
    }
}

impl BroadcastWorkload {
    fn on_moment(&mut self, turn: &mut Turn<'_>, media: &mut Media, group: GroupId, moment: Moment) {
        let call = self.cycles.call(group);
        let ue = call.originator;
        match moment {
            Moment::Start => {
                turn.count(Counter::BroadcastCalls);
                let key = CallKey { originator: turn.net.user(ue), id: call.random.u16(..) };
                let outputs = self.members[self.cycles.index(ue)].machine.start(&self.machine_config, turn.now, key);
                self.apply(turn, media, ue, &outputs);
            }
            Moment::End => self.release(turn, media, ue),
            Moment::FirstThird | Moment::SecondThird => {}
        }
    }

    fn on_message(&mut self, turn: &mut Turn<'_>, media: &mut Media, ue: UeId, message: &Message<'_>) {
        let (Message::Broadcast { call, .. } | Message::BroadcastEnd(call)) = *message else {
            return turn.reporter.stray("a group call message in a broadcast group");
        };
        let Some(originator) = turn.net.directory.find(call.originator) else {
            return turn.reporter.stray("a user that cannot be listed");
        };
        let key = CallKey { originator, id: call.id };
        let index = self.cycles.index(ue);
        let Message::Broadcast { sdp, .. } = *message else {
            let outputs = self.members[index].machine.receive_end(key);
            return self.apply(turn, media, ue, &outputs);
        };
        if turn.is_draining() {
            return;
        }
        if self.members[index].machine.key() != Some(key) {
            let Some(sdp) = turn.reporter.parsed(WireFormat::SDP, Sdp::parse(sdp)) else { return };
            let Some(session) = take_announcement(turn, &self.abilities, ue, &sdp) else { return };
            self.members[index].session = Some(session);
            if let Some(sender) = turn.net.ue(originator)
                && self.cycles.block.ues().contains(sender)
                && self.members[self.cycles.index(sender)].has_repeated
            {
                turn.count(Counter::BroadcastLateEntries);
            }
        }
        let outputs = self.members[index].machine.receive_broadcast(&self.machine_config, turn.now, key);
        self.apply(turn, media, ue, &outputs);
    }

    fn on_user_timer(&mut self, turn: &mut Turn<'_>, media: &mut Media, ue: UeId) {
        let member = &mut self.members[self.cycles.index(ue)];
        match member.machine.state() {
            State::S3PendingUser if member.accepts => {
                let outputs = member.machine.accept(&self.machine_config, turn.now);
                return self.apply(turn, media, ue, &outputs);
            }
            State::S3PendingUser => turn.count(Counter::BroadcastRejected),
            State::S2InProgress => turn.count(Counter::BroadcastLeft),
            _ => {}
        }
        self.release(turn, media, ue);
    }

    fn release(&mut self, turn: &mut Turn<'_>, media: &mut Media, ue: UeId) {
        let outputs = self.members[self.cycles.index(ue)].machine.release(&self.machine_config, turn.now);
        self.apply(turn, media, ue, &outputs);
    }

    /// Acts on a machine's outputs, and follows its next deadline.
    fn apply(&mut self, turn: &mut Turn<'_>, media: &mut Media, ue: UeId, outputs: &[Output]) {
        let index = self.cycles.index(ue);
        for &output in outputs {
            match output {
                Output::SendBroadcast { call, repeat_due } => {
                    self.sdp.clear();
                    turn.net
                        .group_session(ue, &self.abilities, false)
                        .write_announcement(call.id.into(), &mut self.sdp);
                    send(turn, ue, call, Some(&self.sdp));
                    self.members[index].has_repeated = repeat_due.is_some();
                    if let Some(due) = repeat_due {
                        turn.record_drift(Hist::DriftTbb, due);
                    }
                }
                Output::SendEnd(call) => send(turn, ue, call, None),
                Output::Incoming => {
                    let answer = self.cycles.answer(turn.net, ue, &self.config.listeners, turn.now);
                    self.members[index].accepts = answer.accepts;
                    turn.update(self.user_timer, ue, answer.at);
                }
                Output::Unanswered => turn.count(Counter::BroadcastUnanswered),
                Output::MediaUp { originator } => self.join(turn, media, ue, originator),
                Output::MediaDown => media.close(turn, LegId::Group(ue)),
                _ => {}
            }
        }
        match self.members[index].machine.next_timer() {
            Some((broadcast::Timer::Tbb, due)) => turn.update_precise(self.machine_timer, ue, Some(due)),
            Some((_, due)) => turn.set(self.machine_timer, ue, due),
            None => turn.cancel(self.machine_timer, ue),
        }
    }

    fn join(&self, turn: &mut Turn<'_>, media: &mut Media, ue: UeId, originator: bool) {
        if self.config.cycle.media {
            let heard = if originator { None } else { self.members[self.cycles.index(ue)].session };
            let session = heard.unwrap_or_else(|| turn.net.group_session(ue, &self.abilities, false));
            let call_number = self.cycles.call_of(ue).number;
            let role =
                FloorRole { habits: self.habits, queueing: false, originator, urgency: Urgency::Normal, call_number };
            media.join_group_call(turn, ue, self.cycles.conversation(ue), &session, role);
        }
        if originator {
            turn.cancel(self.user_timer, ue);
        } else {
            turn.count(Counter::BroadcastJoins);
            let leaves_at = self.cycles.departure(turn.net, ue, &self.config.listeners, turn.now);
            turn.update(self.user_timer, ue, leaves_at);
        }
    }
}

/// A BROADCAST with this SDP, or without one a BROADCAST END.
fn send(turn: &mut Turn<'_>, ue: UeId, key: CallKey, sdp: Option<&[u8]>) {
    let Some(group) = turn.net.groups.id(Channel::Monp, ue) else { return };
    let originator = turn.net.directory.id(key.originator);
    let call = GroupCall { id: key.id, group: &group, originator: &originator };
    let message = match sdp {
        Some(sdp) => Message::Broadcast { call, call_type: CallType::BroadcastGroup, sdp },
        None => Message::BroadcastEnd(call),
    };
    message.write(turn.buffer).expect("our IDs and SDP are short, and not empty");
    turn.send_to_group(Channel::Monp, ue, None);
}
