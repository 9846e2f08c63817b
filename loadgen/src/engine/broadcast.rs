//! The broadcast workload: in each group one member after another broadcasts, and the others' users react.

use mcptt_calls::Directory;
use mcptt_calls::broadcast::{self, BroadcastCall, CallKey, Output, State};
use mcptt_codec::monp::{CallType, GroupCall, Message};
use mcptt_codec::sdp::Speech;
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::Nanos;

use super::context::{Cx, Timer};
use super::cycle::{Cycles, Moment};
use super::directory::user_id;
use super::media::{Habits, LegId, Media, Seat};
use super::network::Channel;
use crate::profile::{Block, BroadcastCalls};

#[derive(Clone, Default)]
struct Member {
    machine: BroadcastCall,
    accepts: bool,
    /// As an originator, it has sent its BROADCAST more than once.
    has_repeated: bool,
}

pub(super) struct BroadcastWorkload {
    config: BroadcastCalls,
    pub(super) cycles: Cycles,
    members: Vec<Member>,
    draining: bool,
    sdp: Vec<u8>,
}

impl BroadcastWorkload {
    pub(super) fn new(cx: &mut Cx<'_>, config: BroadcastCalls, block: Block) -> Self {
        cx.reserve(&[Timer::BroadcastMachine, Timer::BroadcastUser], block.ues().end);
        let cycles = Cycles::new(cx, block, config.cycle, Timer::BroadcastSchedule);
        Self {
            config,
            cycles,
            members: vec![Member::default(); block.ues().len()],
            draining: false,
            sdp: Vec::with_capacity(512),
        }
    }

    pub(super) fn on_schedule(&mut self, cx: &mut Cx<'_>, media: &mut Media, group: u32, due: Nanos) {
        let (moment, call) = (self.cycles.advance(cx, group, due), self.cycles.call(group));
        let ue = call.originator;
        if moment == Moment::Start {
            cx.count(Counter::BroadcastCalls);
            let key = CallKey { originator: cx.net.user(ue), id: call.random.u16(..) };
            let outputs = self.member(ue).machine.start(&cx.plan.broadcast, cx.now, key);
            self.apply(cx, media, ue, &outputs);
        } else if moment == Moment::End {
            self.release(cx, media, ue);
        }
    }

    pub(super) fn on_message(&mut self, cx: &mut Cx<'_>, media: &mut Media, ue: u32, message: &Message<'_>) {
        let (Message::Broadcast { call, .. } | Message::BroadcastEnd(call)) = *message else {
            return cx.stray("a group call message in a broadcast group");
        };
        let Some(originator) = cx.net.directory.find(call.originator) else {
            return cx.stray("a user that cannot be listed");
        };
        let key = CallKey { originator, id: call.id };
        let outputs = match *message {
            Message::Broadcast { .. } if self.draining => return,
            Message::Broadcast { sdp, .. } => {
                if self.member(ue).machine.key() != Some(key) {
                    let Ok(_) = Speech::parse(sdp).map_err(|error| cx.malformed("SDP", error)) else { return };
                    let sender = cx.net.ue(originator).filter(|sender| self.cycles.block.ues().contains(sender));
                    cx.add(
                        Counter::BroadcastLateEntries,
                        sender.is_some_and(|sender| self.member(sender).has_repeated).into(),
                    );
                }
                self.member(ue).machine.receive_broadcast(&cx.plan.broadcast, cx.now, key)
            }
            _ => self.member(ue).machine.receive_end(key),
        };
        self.apply(cx, media, ue, &outputs);
    }

    pub(super) fn on_machine_timer(&mut self, cx: &mut Cx<'_>, media: &mut Media, ue: u32) {
        let outputs = self.member(ue).machine.expire(&cx.plan.broadcast, cx.now);
        self.apply(cx, media, ue, &outputs);
    }

    /// A listener's user accepts, rejects or leaves.
    pub(super) fn on_user_timer(&mut self, cx: &mut Cx<'_>, media: &mut Media, ue: u32) {
        let member = self.member(ue);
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
        self.cycles.stop(cx);
        for ue in self.cycles.block.ues() {
            cx.cancel(Timer::BroadcastUser, ue);
            self.release(cx, media, ue);
        }
    }

    #[cfg(test)]
    pub(super) fn is_at_rest(&self) -> bool {
        self.members.iter().all(|member| member.machine.state() == State::S1StartStop)
    }

    fn member(&mut self, ue: u32) -> &mut Member {
        &mut self.members[self.cycles.index(ue)]
    }

    fn release(&mut self, cx: &mut Cx<'_>, media: &mut Media, ue: u32) {
        let outputs = self.member(ue).machine.release(&cx.plan.broadcast, cx.now);
        self.apply(cx, media, ue, &outputs);
    }

    fn apply(&mut self, cx: &mut Cx<'_>, media: &mut Media, ue: u32, outputs: &[Output]) {
        for &output in outputs {
            match output {
                Output::SendBroadcast { call, repeat_due } => {
                    self.send(cx, ue, call, true);
                    self.member(ue).has_repeated = repeat_due.is_some();
                    repeat_due.into_iter().for_each(|due| cx.record_drift(Hist::DriftTbb, due));
                }
                Output::SendEnd(call) => self.send(cx, ue, call, false),
                Output::Incoming => {
                    let (accepts, acts_at) = self.cycles.answer(cx, ue, &self.config.listeners);
                    self.member(ue).accepts = accepts;
                    cx.io.timers.update(Timer::BroadcastUser.key(ue), acts_at);
                }
                Output::Unanswered => cx.count(Counter::BroadcastUnanswered),
                Output::MediaUp { originator } => {
                    if self.config.cycle.media {
                        let seat = Seat {
                            habits: Habits::Broadcast,
                            queueing: false,
                            originator,
                            call_number: self.cycles.call_of(ue).number,
                        };
                        media.join_group_call(cx, ue, self.cycles.conversation(ue), seat);
                    }
                    cx.add(Counter::BroadcastJoins, (!originator).into());
                    let leaves_at = self.cycles.departure(cx, ue, &self.config.listeners).filter(|_| !originator);
                    cx.io.timers.update(Timer::BroadcastUser.key(ue), leaves_at);
                }
                Output::MediaDown => media.close(cx, LegId::group(ue)),
                _ => {}
            }
        }
        let next = self.member(ue).machine.next_timer();
        cx.follow(Timer::BroadcastMachine, ue, next.map(|(timer, due)| (timer == broadcast::Timer::Tbb, due)));
    }

    fn send(&mut self, cx: &mut Cx<'_>, ue: u32, key: CallKey, is_running: bool) {
        let (Some(group), originator) = (cx.net.group_id(Channel::Monp, ue), user_id(key.originator)) else { return };
        let call = GroupCall { id: key.id, group: &group, originator: &originator };
        let message = if is_running {
            self.sdp.clear();
            cx.group_speech(ue, false).write(key.id.into(), &mut self.sdp);
            Message::Broadcast { call, call_type: CallType::BroadcastGroup, sdp: &self.sdp }
        } else {
            Message::BroadcastEnd(call)
        };
        message.write(cx.buffer).expect("our IDs and SDP are short, and not empty");
        cx.send_to_group(Channel::Monp, ue, None);
    }
}
