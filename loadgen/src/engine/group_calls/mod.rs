//! The published group call as a workload: who presses, who is out of range, and who declares an emergency.

mod wire;

use fastrand::Rng;
use mcptt_calls::User;
use mcptt_calls::floor::Urgency;
use mcptt_calls::group::{AlertOutput, Alerts, Call, GroupCall, Output, State};
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::Nanos;

use super::context::{Cx, Timer};
use super::cycle::{Cycles, Moment};
use super::media::{Habits, LegId, Media, Seat};
use crate::plan::random::{self, Stream, chance, pick};
use crate::profile::{Block, GroupCalls};

/// How a member comes to the planned call, until it has been timed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Entry {
    Starting,
    Called,
    /// It hears nothing until its user presses.
    OutOfRange,
    PressedLate(Nanos),
    Done,
}

struct Member {
    machine: GroupCall,
    alerts: Alerts,
    entry: Entry,
    accepts: bool,
}

/// The SDP of the call that a group last heard of, which its members announce unchanged.
#[derive(Clone, Default)]
struct HeardSdp {
    call: Option<(User, u16)>,
    text: Vec<u8>,
    queueing: bool,
}

pub(super) struct GroupCallWorkload {
    config: GroupCalls,
    pub(super) cycles: Cycles,
    members: Vec<Member>,
    /// By group.
    heard: Vec<HeardSdp>,
    random: Rng,
    draining: bool,
    sdp: Vec<u8>,
}

impl GroupCallWorkload {
    pub(super) fn new(cx: &mut Cx<'_>, config: GroupCalls, block: Block) -> Self {
        cx.reserve(&[Timer::GroupMachine, Timer::GroupUser, Timer::GroupAlert], block.ues().end);
        let member = |user: User| Member {
            machine: GroupCall::new(user),
            alerts: Alerts::new(user),
            entry: Entry::Done,
            accepts: false,
        };
        Self {
            config,
            members: block.ues().map(|ue| member(cx.net.user(ue))).collect(),
            heard: vec![HeardSdp::default(); block.groups as usize],
            random: random::stream(cx.plan.seed, Stream::GroupMachines, cx.net.user(0).0.into()),
            cycles: Cycles::new(cx, block, config.cycle, Timer::GroupSchedule),
            draining: false,
            sdp: Vec::with_capacity(512),
        }
    }

    pub(super) fn on_schedule(&mut self, cx: &mut Cx<'_>, media: &mut Media, group: u32, due: Nanos) {
        let (moment, config) = (self.cycles.advance(cx, group, due), &cx.plan.group);
        let ue = self.cycles.call(group).originator;
        let random = &mut self.cycles.random_for(cx, ue, Stream::Emergencies);
        let urgency = pick(
            random,
            &[(self.config.emergency, Urgency::Emergency), (self.config.imminent_peril, Urgency::ImminentPeril)],
        );
        let (alerts, member) = (chance(random, self.config.alert), self.member(ue));
        let (outputs, alert_outputs) = match moment {
            Moment::Start => return self.start_call(cx, media, group),
            Moment::End => return self.cycles.block.members_of(group).for_each(|ue| self.release(cx, media, ue)),
            Moment::FirstThird => {
                cx.add(Counter::GroupAlerts, alerts.into());
                (
                    urgency.map(|urgency| member.machine.upgrade(config, cx.now, urgency)),
                    alerts.then(|| member.alerts.raise(config, cx.now)),
                )
            }
            Moment::SecondThird => {
                (urgency.map(|_| member.machine.downgrade(config, cx.now)), Some(member.alerts.cancel()))
            }
        };
        self.apply(cx, media, ue, cx.now, outputs.as_deref().unwrap_or_default());
        self.apply_alert(cx, ue, alert_outputs.as_deref().unwrap_or_default());
    }

    pub(super) fn on_machine_timer(&mut self, cx: &mut Cx<'_>, media: &mut Media, ue: u32) {
        let index = self.cycles.index(ue);
        let outputs = self.members[index].machine.expire(&cx.plan.group, cx.now, &mut || self.random.f64());
        self.apply(cx, media, ue, cx.now, &outputs);
    }

    pub(super) fn on_alert_timer(&mut self, cx: &mut Cx<'_>, ue: u32) {
        let outputs = self.member(ue).alerts.expire(&cx.plan.group, cx.now);
        self.apply_alert(cx, ue, &outputs);
    }

    /// The user comes into range and presses, or accepts, rejects or leaves.
    pub(super) fn on_user_timer(&mut self, cx: &mut Cx<'_>, media: &mut Media, ue: u32, due: Nanos) {
        let member = &mut self.members[self.cycles.index(ue)];
        match member.machine.state() {
            _ if member.entry == Entry::OutOfRange => {
                member.entry = Entry::PressedLate(due);
                return self.press(cx, media, ue);
            }
            State::S4PendingUser | State::S5PendingUserWithConfirm if member.accepts => {
                let outputs = member.machine.accept(&cx.plan.group, cx.now, &mut || self.random.f64());
                return self.apply(cx, media, ue, cx.now, &outputs);
            }
            State::S4PendingUser | State::S5PendingUserWithConfirm => cx.count(Counter::GroupRejected),
            State::S3InCall => cx.count(Counter::GroupLeft),
            _ => {}
        }
        self.release(cx, media, ue);
    }

    pub(super) fn begin_drain(&mut self, cx: &mut Cx<'_>, media: &mut Media) {
        self.draining = true;
        self.cycles.stop(cx);
        for ue in self.cycles.block.ues() {
            self.release(cx, media, ue);
            let outputs = self.member(ue).alerts.cancel();
            self.apply_alert(cx, ue, &outputs);
        }
    }

    #[cfg(test)]
    pub(super) fn is_at_rest(&self) -> bool {
        self.members.iter().all(|member| member.machine.state() == State::S1StartStop)
    }

    fn member(&mut self, ue: u32) -> &mut Member {
        &mut self.members[self.cycles.index(ue)]
    }

    fn start_call(&mut self, cx: &mut Cx<'_>, media: &mut Media, group: u32) {
        cx.count(Counter::GroupCalls);
        let (members, call) = (self.cycles.block.members_of(group), self.cycles.call(group));
        let (first_starter, earliest) = (call.originator, call.end.min(call.start + 2 * cx.plan.group.tfg1));
        let late_times = earliest..=earliest.midpoint(call.end);
        for ue in members {
            let random = &mut self.cycles.random_for(cx, ue, Stream::Latecomers);
            let turn = (ue + self.cycles.block.members - first_starter) % self.cycles.block.members;
            if turn < self.config.starters {
                self.member(ue).entry = Entry::Starting;
                self.press(cx, media, ue);
            } else if chance(random, self.config.late) {
                self.member(ue).entry = Entry::OutOfRange;
                cx.set(Timer::GroupUser, ue, random.u64(late_times.clone()));
            } else {
                self.member(ue).entry = Entry::Called;
            }
        }
    }

    fn press(&mut self, cx: &mut Cx<'_>, media: &mut Media, ue: u32) {
        let index = self.cycles.index(ue);
        let outputs =
            self.members[index].machine.start(&cx.plan.group, cx.now, Urgency::Normal, &mut || self.random.f64());
        self.apply(cx, media, ue, cx.now, &outputs);
    }

    fn release(&mut self, cx: &mut Cx<'_>, media: &mut Media, ue: u32) {
        cx.cancel(Timer::GroupUser, ue);
        let member = self.member(ue);
        member.entry = Entry::Done;
        let outputs = member.machine.release(&cx.plan.group, cx.now);
        self.apply(cx, media, ue, cx.now, &outputs);
    }

    /// Acts on a machine's outputs. `at` is when their cause reached us.
    fn apply(&mut self, cx: &mut Cx<'_>, media: &mut Media, ue: u32, at: Nanos, outputs: &[Output]) {
        let is_merge = outputs.contains(&Output::Merged);
        for &output in outputs {
            match output {
                Output::Send(signal) => self.send(cx, ue, signal),
                Output::Incoming => {
                    self.time_entry(cx, ue, at);
                    let (accepts, acts_at) = self.cycles.answer(cx, ue, &self.config.listeners);
                    self.member(ue).accepts = accepts;
                    cx.io.timers.update(Timer::GroupUser.key(ue), acts_at);
                }
                Output::Unanswered => cx.count(Counter::GroupUnanswered),
                Output::Merged => cx.count(Counter::GroupMerges),
                Output::MediaUp { originator } => {
                    if !is_merge {
                        let may_leave = self.member(ue).entry != Entry::Starting;
                        cx.count(Counter::GroupJoins);
                        let leaves_at = self.cycles.departure(cx, ue, &self.config.listeners).filter(|_| may_leave);
                        cx.io.timers.update(Timer::GroupUser.key(ue), leaves_at);
                        self.time_entry(cx, ue, at);
                    }
                    if self.config.cycle.media {
                        let queueing = self.heard_sdp(ue).map_or(self.config.talk.queueing, |heard| heard.queueing);
                        let seat = Seat {
                            habits: Habits::GroupCall,
                            queueing,
                            originator,
                            call_number: self.cycles.call_of(ue).number,
                        };
                        media.join_group_call(cx, ue, self.cycles.conversation(ue), seat);
                        media.set_urgency(LegId::group(ue), self.urgency(ue), self.dscp(ue));
                    }
                }
                Output::MediaDown => media.close(cx, LegId::group(ue)),
                Output::TypeChanged(urgency) => {
                    cx.count(Counter::GroupTypeChanges);
                    media.set_urgency(LegId::group(ue), urgency, self.dscp(ue));
                }
                _ => {}
            }
        }
        cx.io.timers.update(Timer::GroupMachine.key(ue), self.member(ue).machine.deadline());
    }

    fn apply_alert(&mut self, cx: &mut Cx<'_>, ue: u32, outputs: &[AlertOutput]) {
        for &output in outputs {
            match output {
                AlertOutput::Send(signal, originator) => self.send_alert(cx, ue, signal, originator),
                AlertOutput::Listed(_) => cx.count(Counter::GroupAlertsHeard),
                _ => {}
            }
        }
        cx.io.timers.update(Timer::GroupAlert.key(ue), self.member(ue).alerts.deadline());
    }

    fn time_entry(&mut self, cx: &mut Cx<'_>, ue: u32, at: Nanos) {
        let start = self.cycles.call_of(ue).start;
        match std::mem::replace(&mut self.member(ue).entry, Entry::Done) {
            Entry::Starting => cx.record(Hist::GroupSetup, start, at),
            Entry::Called => cx.record(Hist::GroupJoin, start, at),
            Entry::PressedLate(pressed) => cx.record(Hist::GroupLateEntry, pressed, at),
            Entry::OutOfRange | Entry::Done => {}
        }
    }

    fn stored_call(&self, ue: u32) -> Option<Call> {
        self.members[self.cycles.index(ue)].machine.call()
    }

    fn heard_sdp(&self, ue: u32) -> Option<&HeardSdp> {
        let call = self.stored_call(ue)?;
        Some(&self.heard[self.cycles.block.group_of(ue) as usize])
            .filter(|heard| heard.call == Some((call.originator, call.id)))
    }

    fn urgency(&self, ue: u32) -> Urgency {
        self.stored_call(ue).map_or(Urgency::Normal, |call| call.call_type.urgency)
    }

    fn dscp(&self, ue: u32) -> u8 {
        if self.urgency(ue) == Urgency::Normal { self.config.dscp } else { self.config.emergency_dscp }
    }
}
