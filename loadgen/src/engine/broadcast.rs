//! The broadcast workload: in each group one member after another broadcasts, and the others' users react.

use fastrand::Rng;
use mcptt_calls::broadcast::{self, BroadcastCall, CallKey, Output, State};
use mcptt_calls::floor::CallKind;
use mcptt_codec::monp::{CallType, GroupCall, Message};
use mcptt_codec::sdp::{Floor, Speech};
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::Nanos;

use super::context::{Cx, Timer};
use super::directory::{find_user, user_id};
use super::media::{LegId, Media, Seat};
use super::network::Channel;
use crate::plan::random::{self, Stream, chance, pick};
use crate::profile::BroadcastCalls;

struct Group {
    random: Rng,
    /// Of the call that is planned to be running.
    originator: Option<u32>,
    calls: u64,
    ends: Nanos,
    has_repeated: bool,
}

#[derive(Clone, Default)]
struct Member {
    machine: BroadcastCall,
    accepts: bool,
}

pub(super) struct BroadcastWorkload {
    config: BroadcastCalls,
    groups: Vec<Group>,
    /// By UE.
    members: Vec<Member>,
    draining: bool,
    sdp: Vec<u8>,
}

impl BroadcastWorkload {
    pub(super) fn new(cx: &mut Cx<'_>, config: BroadcastCalls) -> Self {
        let (lane, count) = (cx.net.lane, cx.net.lane.share(config.size.groups));
        cx.reserve(&[Timer::BroadcastSchedule], count);
        cx.reserve(&[Timer::BroadcastMachine, Timer::BroadcastUser], count * config.size.members);
        let group = |group: u32| {
            let random = random::stream(cx.plan.seed, Stream::BroadcastSchedules, lane.global(group).into());
            Group { random, originator: None, calls: 0, ends: 0, has_repeated: false }
        };
        let members = vec![Member::default(); (count * config.size.members) as usize];
        Self { config, groups: (0..count).map(group).collect(), members, draining: false, sdp: Vec::with_capacity(512) }
    }

    pub(super) fn member_count(&self) -> u32 {
        self.members.len() as u32
    }

    /// The groups start one after another, over the ramp-up or else over one gap.
    pub(super) fn start(&mut self, cx: &mut Cx<'_>) {
        let spread = cx.plan.ramp_up.max(self.config.gap.mean().min(cx.plan.duration / 10));
        for group in 0..self.groups.len() as u32 {
            let turn = f64::from(cx.net.lane.global(group)) / f64::from(self.config.size.groups);
            cx.set(Timer::BroadcastSchedule, group, cx.origin + (spread as f64 * turn) as Nanos);
        }
    }

    /// A group's call is due to start or to end.
    pub(super) fn on_schedule(&mut self, cx: &mut Cx<'_>, media: &mut Media, index: u32, due: Nanos) {
        let (group, members) = (&mut self.groups[index as usize], self.config.size.members);
        if let Some(originator) = group.originator.take() {
            cx.set(Timer::BroadcastSchedule, index, due + self.config.gap.sample(&mut group.random));
            return self.release(cx, media, originator);
        }
        let ue = index * members + (group.calls % u64::from(members)) as u32;
        group.calls += 1;
        (group.originator, group.ends, group.has_repeated) =
            (Some(ue), due + self.config.hold.sample(&mut group.random), false);
        cx.set(Timer::BroadcastSchedule, index, group.ends);
        cx.count(Counter::BroadcastCalls);
        let key = CallKey { originator: cx.net.user(ue), id: group.random.u16(..) };
        let outputs = self.members[ue as usize].machine.start(&cx.plan.broadcast, cx.now, key);
        self.apply(cx, media, ue, &outputs);
    }

    pub(super) fn on_message(&mut self, cx: &mut Cx<'_>, media: &mut Media, ue: u32, message: &Message<'_>) {
        let (Message::Broadcast { call, .. } | Message::BroadcastEnd(call)) = *message else { return };
        let is_member = cx.net.group_id(Channel::Monp, ue).is_some_and(|id| id.as_slice() == call.group);
        let (Some(member), Some(originator), true) =
            (self.members.get_mut(ue as usize), find_user(call.originator), is_member)
        else {
            return cx.stray("a broadcast message of another group");
        };
        let key = CallKey { originator, id: call.id };
        let outputs = match *message {
            Message::Broadcast { .. } if self.draining => return,
            Message::Broadcast { sdp, .. } => {
                if let Some(Err(error)) = (member.machine.key() != Some(key)).then(|| Speech::parse(sdp)) {
                    return cx.malformed("a broadcast's SDP", error);
                }
                let is_late = member.machine.key() != Some(key)
                    && self.groups[(ue / self.config.size.members) as usize].has_repeated;
                cx.add(Counter::BroadcastLateEntries, is_late.into());
                member.machine.receive_broadcast(&cx.plan.broadcast, cx.now, key)
            }
            _ => member.machine.receive_end(key),
        };
        self.apply(cx, media, ue, &outputs);
    }

    pub(super) fn on_machine_timer(&mut self, cx: &mut Cx<'_>, media: &mut Media, ue: u32) {
        let outputs = self.members[ue as usize].machine.expire(&cx.plan.broadcast, cx.now);
        self.apply(cx, media, ue, &outputs);
    }

    /// A listener's user accepts, rejects or leaves.
    pub(super) fn on_user_timer(&mut self, cx: &mut Cx<'_>, media: &mut Media, ue: u32) {
        let member = &mut self.members[ue as usize];
        match member.machine.state() {
            State::S3PendingUser if member.accepts => {
                let outputs = member.machine.accept(&cx.plan.broadcast, cx.now);
                return self.apply(cx, media, ue, &outputs);
            }
            State::S3PendingUser => cx.count(Counter::BroadcastRejected),
            State::S2InProgress => cx.count(Counter::BroadcastLeft),
            _ => {}
        }
        self.release(cx, media, ue);
    }

    /// Ends every call. Listeners leave by themselves, so that one who misses the END does not hold the run up.
    pub(super) fn begin_drain(&mut self, cx: &mut Cx<'_>, media: &mut Media) {
        self.draining = true;
        (0..self.groups.len() as u32).for_each(|group| cx.cancel(Timer::BroadcastSchedule, group));
        for ue in 0..self.member_count() {
            cx.cancel(Timer::BroadcastUser, ue);
            self.release(cx, media, ue);
        }
    }

    #[cfg(test)]
    pub(super) fn is_at_rest(&self) -> bool {
        self.members.iter().all(|member| member.machine.state() == State::S1StartStop)
    }

    fn release(&mut self, cx: &mut Cx<'_>, media: &mut Media, ue: u32) {
        let outputs = self.members[ue as usize].machine.release(&cx.plan.broadcast, cx.now);
        self.apply(cx, media, ue, &outputs);
    }

    fn apply(&mut self, cx: &mut Cx<'_>, media: &mut Media, ue: u32, outputs: &[Output]) {
        let (leg, index) = (LegId::group(ue), ue / self.config.size.members);
        for &output in outputs {
            let (call_number, ends) = (self.groups[index as usize].calls, self.groups[index as usize].ends);
            let who = u64::from(cx.net.user(ue).0) << 32 ^ call_number << 1 ^ u64::from(output == Output::Incoming);
            let random = &mut random::stream(cx.plan.seed, Stream::BroadcastListeners, who);
            match output {
                Output::SendBroadcast { call, repeat_due } => {
                    self.send(cx, ue, call, true);
                    self.groups[index as usize].has_repeated = repeat_due.is_some();
                    repeat_due.into_iter().for_each(|due| cx.record_drift(Hist::DriftTbb, due));
                }
                Output::SendEnd(call) => self.send(cx, ue, call, false),
                Output::Incoming => {
                    let refusal = pick(random, &[(self.config.reject, true), (self.config.no_answer, false)]);
                    self.members[ue as usize].accepts = refusal.is_none();
                    let acts_at = (refusal != Some(false)).then(|| cx.now + self.config.answer.sample(random));
                    cx.io.timers.update(Timer::BroadcastUser.key(ue), acts_at);
                }
                Output::Unanswered => cx.count(Counter::BroadcastUnanswered),
                Output::MediaUp { originator } => {
                    media.open(cx, leg, LegId::group(index * self.config.size.members), None);
                    media.start_floor(
                        cx,
                        leg,
                        Seat { kind: CallKind::Broadcast, queueing: false, originator, call_number },
                    );
                    cx.add(Counter::BroadcastJoins, (!originator).into());
                    let leaves = !originator && chance(random, self.config.leave);
                    cx.io
                        .timers
                        .update(Timer::BroadcastUser.key(ue), leaves.then(|| random.u64(cx.now..=ends.max(cx.now))));
                }
                Output::MediaDown => media.close(cx, leg),
                _ => {}
            }
        }
        let next = self.members[ue as usize].machine.next_timer();
        cx.follow(Timer::BroadcastMachine, ue, next.map(|(timer, due)| (timer == broadcast::Timer::Tbb, due)));
    }

    fn send(&mut self, cx: &mut Cx<'_>, ue: u32, key: CallKey, is_running: bool) {
        let (Some(group), originator) = (cx.net.group_id(Channel::Monp, ue), user_id(key.originator)) else { return };
        let call = GroupCall { id: key.id, group: &group, originator: &originator };
        let message = if is_running {
            let floor = Some(Floor { address: cx.net.group_address(Channel::GroupFloor, ue), queueing: false });
            self.sdp.clear();
            Speech { audio: cx.net.group_address(Channel::GroupAudio, ue), codec: cx.plan.voice.codec(), floor }
                .write(key.id.into(), &mut self.sdp);
            Message::Broadcast { call, call_type: CallType::BroadcastGroup, sdp: &self.sdp }
        } else {
            Message::BroadcastEnd(call)
        };
        message.write(cx.buffer).expect("our IDs and SDP are short, and not empty");
        cx.send_to_group(Channel::Monp, ue);
    }
}
