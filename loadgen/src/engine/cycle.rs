//! The plan of a workload in which each group has one call after another, and what its listeners' users do.

use fastrand::Rng;
use mcptt_netio::Nanos;

use super::context::{Cx, Timer};
use super::media::LegId;
use crate::plan::random::{self, Stream, chance, pick};
use crate::profile::{Block, Cycle, Listeners};

/// The moments of a call. Something that changes in mid-call does so at the first third, and back at the second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Moment {
    Start,
    FirstThird,
    SecondThird,
    End,
}

pub(super) struct PlannedCall {
    pub(super) random: Rng,
    /// Counts from one.
    pub(super) number: u64,
    /// Members take turns.
    pub(super) originator: u32,
    pub(super) start: Nanos,
    pub(super) end: Nanos,
    next: Moment,
}

impl PlannedCall {
    pub(super) fn is_running(&self) -> bool {
        self.next != Moment::Start
    }
}

pub(super) struct Cycles {
    pub(super) block: Block,
    config: Cycle,
    timer: Timer,
    /// By group.
    calls: Vec<PlannedCall>,
}

impl Cycles {
    pub(super) fn new(cx: &mut Cx<'_>, block: Block, config: Cycle, timer: Timer) -> Self {
        cx.reserve(&[timer], block.groups);
        let call = |group: u32| {
            let random = random::stream(
                cx.plan.seed,
                Stream::GroupSchedules,
                (block.first_number + cx.net.lane.global(group)).into(),
            );
            PlannedCall { random, number: 0, originator: 0, start: 0, end: 0, next: Moment::Start }
        };
        Self { block, config, timer, calls: (0..block.groups).map(call).collect() }
    }

    /// The groups start one after another, over the ramp-up or else over one gap.
    pub(super) fn start(&self, cx: &mut Cx<'_>) {
        let Cycle { window, gap, size, originate, .. } = self.config;
        let from = if window.start == 0 { 0 } else { cx.plan.ramp_up + window.start };
        let spread = if from == 0 && cx.plan.ramp_up > 0 {
            cx.plan.ramp_up
        } else {
            gap.mean().min((window.stop - window.start) / 10)
        };
        for group in (0..self.block.groups).filter(|_| originate) {
            let turn = f64::from(cx.net.lane.global(group)) / f64::from(size.groups);
            cx.set(self.timer, group, cx.origin + from + (spread as f64 * turn) as Nanos);
        }
    }

    pub(super) fn stop(&mut self, cx: &mut Cx<'_>) {
        (0..self.block.groups).for_each(|group| cx.cancel(self.timer, group));
    }

    /// The group's timer has fired. Returns which moment that is, and plans the next.
    pub(super) fn advance(&mut self, cx: &mut Cx<'_>, group: u32, due: Nanos) -> Moment {
        let (call, stop) = (&mut self.calls[group as usize], cx.origin + cx.plan.ramp_up + self.config.window.stop);
        let moment = call.next;
        if moment == Moment::Start {
            call.originator = self.block.members_of(group).start + (call.number % u64::from(self.block.members)) as u32;
            call.number += 1;
            (call.start, call.end) = (due, stop.min(due + self.config.hold.sample(&mut call.random)));
        }
        let third = (call.end - call.start) / 3;
        let (next, at) = match moment {
            Moment::Start => (Moment::FirstThird, Some(call.start + third)),
            Moment::FirstThird => (Moment::SecondThird, Some(call.start + 2 * third)),
            Moment::SecondThird => (Moment::End, Some(call.end)),
            Moment::End => {
                (Moment::Start, Some(due + self.config.gap.sample(&mut call.random)).filter(|&at| at < stop))
            }
        };
        call.next = next;
        cx.io.timers.update(self.timer.key(group), at);
        moment
    }

    pub(super) fn call(&mut self, group: u32) -> &mut PlannedCall {
        &mut self.calls[group as usize]
    }

    pub(super) fn call_of(&self, ue: u32) -> &PlannedCall {
        &self.calls[self.block.group_of(ue) as usize]
    }

    /// A member's place in the workload's own table.
    pub(super) fn index(&self, ue: u32) -> usize {
        (ue - self.block.first_ue) as usize
    }

    pub(super) fn conversation(&self, ue: u32) -> LegId {
        LegId::group(self.block.members_of(self.block.group_of(ue)).start)
    }

    /// For one member's choices in its group's present call. `what` tells the choices apart.
    pub(super) fn random_for(&self, cx: &Cx<'_>, ue: u32, what: Stream) -> Rng {
        random::stream(cx.plan.seed, what, u64::from(cx.net.user(ue).0) << 32 ^ self.call_of(ue).number)
    }

    /// Whether an asked user will accept, and when it will act, if it ever does.
    pub(super) fn answer(&self, cx: &Cx<'_>, ue: u32, users: &Listeners) -> (bool, Option<Nanos>) {
        let random = &mut self.random_for(cx, ue, Stream::Answers);
        let rejects = pick(random, &[(users.reject, true), (users.no_answer, false)]);
        (rejects.is_none(), (rejects != Some(false)).then(|| cx.now + users.answer.sample(random)))
    }

    /// When a listener will leave, if that is before the end.
    pub(super) fn departure(&self, cx: &Cx<'_>, ue: u32, users: &Listeners) -> Option<Nanos> {
        let (random, call) = (&mut self.random_for(cx, ue, Stream::Departures), self.call_of(ue));
        let end = if call.is_running() { call.end } else { cx.now + self.config.hold.mean() };
        chance(random, users.leave).then(|| random.u64(cx.now..=end.max(cx.now)))
    }
}
