//! The plan of a workload in which each group has one call after another, and what its listeners' users do.

use fastrand::Rng;
use mcptt_calls::User;
use mcptt_codec::monp::Message;
use mcptt_netio::{Nanos, TimerKey};

use super::workload::SetUp;
use crate::engine::net::{Network, Turn};
use crate::engine::timer::Timer;
use crate::model::random::{self, Stream, chance, pick};
use crate::model::{Channel, GroupId, LegId, UeId};
use crate::profile::{Block, Cycle, Listeners};

/// The moments of a call. Something that changes in mid-call does so at the first third, and back at the second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Moment {
    Start,
    FirstThird,
    SecondThird,
    End,
}

/// A group's present call, or its last.
pub(super) struct GroupPlan {
    pub(super) random: Rng,
    /// Counts from one.
    pub(super) number: u64,
    /// Members take turns.
    pub(super) originator: UeId,
    pub(super) start: Nanos,
    pub(super) end: Nanos,
    next: Moment,
}

impl GroupPlan {
    pub(super) fn is_running(&self) -> bool {
        self.next != Moment::Start
    }
}

/// What a user does who is asked to take a call.
pub(super) struct Answer {
    pub(super) accepts: bool,
    /// `None` if it never acts.
    pub(super) at: Option<Nanos>,
}

pub(super) struct Cycles {
    pub(super) block: Block,
    config: Cycle,
    seed: u64,
    ramp_up: Nanos,
    /// By group.
    calls: Vec<GroupPlan>,
    moment_timer: Timer<GroupId>,
}

impl Cycles {
    pub(super) fn new(set_up: &mut SetUp<'_, '_>, block: Block, config: Cycle) -> Self {
        let seed = set_up.plan.seed;
        let mut calls = Vec::with_capacity(block.groups as usize);
        for group in block.group_ids() {
            let random = random::stream(seed, Stream::GroupSchedules, set_up.net.groups.number(block, group).into());
            calls.push(GroupPlan { random, number: 0, originator: UeId::FIRST, start: 0, end: 0, next: Moment::Start });
        }
        Self { block, config, seed, ramp_up: set_up.plan.ramp_up, calls, moment_timer: set_up.timers.add(block.groups) }
    }

    /// The groups start one after another, over the ramp-up or else over one gap.
    pub(super) fn start(&self, turn: &mut Turn<'_>) {
        let Cycle { window, gap, size, originate, .. } = self.config;
        if !originate {
            return;
        }
        let from = if window.start == 0 { 0 } else { self.ramp_up + window.start };
        let spread = if from == 0 && self.ramp_up > 0 {
            self.ramp_up
        } else {
            gap.mean().min((window.stop - window.start) / 10)
        };
        for group in self.block.group_ids() {
            let place = f64::from(turn.net.lane.global(group.0)) / f64::from(size.groups);
            turn.set(self.moment_timer, group, turn.course.origin + from + (spread as f64 * place) as Nanos);
        }
    }

    pub(super) fn stop(&self, turn: &mut Turn<'_>) {
        for group in self.block.group_ids() {
            turn.cancel(self.moment_timer, group);
        }
    }

    /// If the timer is ours, returns which group has come to which moment, and plans its next.
    pub(super) fn advance(&mut self, turn: &mut Turn<'_>, fired: TimerKey, due: Nanos) -> Option<(GroupId, Moment)> {
        let group = self.moment_timer.subject_of(fired)?;
        let stop = turn.course.origin + self.ramp_up + self.config.window.stop;
        let call = &mut self.calls[group.index()];
        let moment = call.next;
        if moment == Moment::Start {
            call.originator = self.block.members_of(group).nth(call.number);
            call.number += 1;
            call.start = due;
            call.end = stop.min(due + self.config.hold.sample(&mut call.random));
        }
        let third = (call.end - call.start) / 3;
        let (next, at) = match moment {
            Moment::Start => (Moment::FirstThird, call.start + third),
            Moment::FirstThird => (Moment::SecondThird, call.start + 2 * third),
            Moment::SecondThird => (Moment::End, call.end),
            Moment::End => (Moment::Start, due + self.config.gap.sample(&mut call.random)),
        };
        call.next = next;
        let is_past_the_end = next == Moment::Start && at >= stop;
        turn.update(self.moment_timer, group, if is_past_the_end { None } else { Some(at) });
        Some((group, moment))
    }

    pub(super) fn call(&mut self, group: GroupId) -> &mut GroupPlan {
        &mut self.calls[group.index()]
    }

    pub(super) fn call_of(&self, member: UeId) -> &GroupPlan {
        &self.calls[self.block.group_of(member).index()]
    }

    /// A member's place in the workload's own table.
    pub(super) fn index(&self, member: UeId) -> usize {
        self.block.ues().index_of(member)
    }

    pub(super) fn conversation(&self, member: UeId) -> LegId {
        LegId::Group(self.block.members_of(self.block.group_of(member)).first())
    }

    /// Whether the UE is one of this workload's, and the message is for its group.
    pub(super) fn is_for_member(&self, net: &Network, ue: UeId, message: &Message<'_>) -> bool {
        self.block.ues().contains(ue) && message.group() == net.groups.id(Channel::Monp, ue).as_deref()
    }

    /// For one member's choices in its group's present call. `what` tells the choices apart.
    pub(super) fn random_for(&self, net: &Network, member: UeId, what: Stream) -> Rng {
        let User(user) = net.user(member);
        random::stream(self.seed, what, u64::from(user) << 32 ^ self.call_of(member).number)
    }

    pub(super) fn answer(&self, net: &Network, member: UeId, users: &Listeners, now: Nanos) -> Answer {
        #[derive(Clone, Copy)]
        enum Refusal {
            Rejects,
            Ignores,
        }
        let random = &mut self.random_for(net, member, Stream::Answers);
        match pick(random, &[(users.reject, Refusal::Rejects), (users.no_answer, Refusal::Ignores)]) {
            Some(Refusal::Ignores) => Answer { accepts: false, at: None },
            refusal => Answer { accepts: refusal.is_none(), at: Some(now + users.answer.sample(random)) },
        }
    }

    /// When a listener will leave, if that is before the end.
    pub(super) fn departure(&self, net: &Network, member: UeId, users: &Listeners, now: Nanos) -> Option<Nanos> {
        let random = &mut self.random_for(net, member, Stream::Departures);
        if !chance(random, users.leave) {
            return None;
        }
        // The end of somebody else's call is not known.
        let call = self.call_of(member);
        let end = if call.is_running() { call.end } else { now + self.config.hold.mean() };
        Some(random.u64(now..=end.max(now)))
    }
}
