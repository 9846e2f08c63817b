//! Off-network group calls (TS 24.379 clause 10.2): who presses, who is out of range, and who declares an emergency.

mod users;
mod wire;

use fastrand::Rng;
use mcptt_calls::User;
use mcptt_calls::floor::CallKind;
use mcptt_calls::group::{self, Alerts, GroupCall};
use mcptt_codec::monp::Message;
use mcptt_codec::sdp::{Abilities, Agreement, Sdp};
use mcptt_netio::{Nanos, TimerKey};

use super::cycle::Cycles;
use super::workload::{Services, SetUp, USUAL_SDP_LEN, Workload};
use crate::engine::media::negotiation::take_announcement;
use crate::engine::media::{Habits, HabitsId, Media};
use crate::engine::net::{Delivery, Turn};
use crate::engine::reporter::WireFormat;
use crate::engine::timer::Timer;
use crate::model::random::{self, Stream};
use crate::model::{Channel, UeId};
use crate::profile::{GroupCalls, GroupKind};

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
    /// What its user will say, while it is being asked.
    accepts: bool,
}

/// The SDP of the call that a group last heard of, which its members announce unchanged.
#[derive(Clone, Default)]
struct HeardSdp {
    /// Its originator and its identifier.
    call: Option<(User, u16)>,
    text: Vec<u8>,
    session: Option<Agreement>,
}

struct GroupWorkload {
    config: GroupCalls,
    machine_config: group::Config,
    abilities: Abilities,
    habits: HabitsId,
    cycles: Cycles,
    members: Vec<Member>,
    /// By group.
    heard: Vec<HeardSdp>,
    /// For the machines' back-off timers.
    random: Rng,
    /// Of the message that is being built.
    sdp: Vec<u8>,
    machine_timer: Timer<UeId>,
    /// The user comes into range and presses, or accepts, rejects or leaves.
    user_timer: Timer<UeId>,
    alert_timer: Timer<UeId>,
}

pub(super) fn build(set_up: &mut SetUp<'_, '_>) -> Option<Box<dyn Workload>> {
    let plan = set_up.plan;
    let config = plan.group_calls?;
    let block = set_up.net.groups.block(GroupKind::GroupCall)?;
    let mut members = Vec::with_capacity(block.ues().len());
    for ue in block.ues().iter() {
        let user = set_up.net.user(ue);
        members.push(Member {
            machine: GroupCall::new(user),
            alerts: Alerts::new(user),
            entry: Entry::Done,
            accepts: false,
        });
    }
    let habits = Habits { kind: CallKind::Group, talk: config.talk, members: Some(block.members) };
    Some(Box::new(GroupWorkload {
        config,
        machine_config: plan.group.clone(),
        abilities: plan.voice.abilities,
        habits: set_up.services.media.add_habits(habits),
        cycles: Cycles::new(set_up, block, config.cycle),
        members,
        heard: vec![HeardSdp::default(); block.groups as usize],
        random: random::stream(plan.seed, Stream::GroupMachines, set_up.net.user(UeId::FIRST).0.into()),
        sdp: Vec::with_capacity(USUAL_SDP_LEN),
        machine_timer: set_up.timers.add(block.ues().end()),
        user_timer: set_up.timers.add(block.ues().end()),
        alert_timer: set_up.timers.add(block.ues().end()),
    }))
}

impl Workload for GroupWorkload {
    fn start(&mut self, turn: &mut Turn<'_>, _: &mut Services) {
        self.cycles.start(turn);
    }

    fn on_timer(&mut self, turn: &mut Turn<'_>, services: &mut Services, fired: TimerKey, due: Nanos) {
        let media = &mut services.media;
        if let Some((group, moment)) = self.cycles.advance(turn, fired, due) {
            self.on_moment(turn, media, group, moment);
        } else if let Some(ue) = self.machine_timer.subject_of(fired) {
            let machine = &mut self.members[self.cycles.index(ue)].machine;
            let outputs = machine.expire(&self.machine_config, turn.now, &mut || self.random.f64());
            self.apply(turn, media, ue, turn.now, &outputs);
        } else if let Some(ue) = self.user_timer.subject_of(fired) {
            self.on_user_timer(turn, media, ue, due);
        } else if let Some(ue) = self.alert_timer.subject_of(fired) {
            let outputs = self.members[self.cycles.index(ue)].alerts.expire(&self.machine_config, turn.now);
            self.apply_alert(turn, ue, &outputs);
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
        if !turn.is_draining() && self.members[self.cycles.index(delivery.ue)].entry != Entry::OutOfRange {
            self.on_message(turn, &mut services.media, delivery, message);
        }
        true
    }

    fn begin_drain(&mut self, turn: &mut Turn<'_>, services: &mut Services, _: Nanos) {
        self.cycles.stop(turn);
        for ue in self.cycles.block.ues().iter() {
            self.release(turn, &mut services.media, ue);
            let outputs = self.members[self.cycles.index(ue)].alerts.cancel();
            self.apply_alert(turn, ue, &outputs);
        }
    }

    #[cfg(test)]
    fn is_at_rest(&self) -> bool {
        self.members.iter().all(|member| member.machine.state() == group::State::S1StartStop)
    }
}

impl GroupWorkload {
    fn on_message(&mut self, turn: &mut Turn<'_>, media: &mut Media, delivery: &Delivery<'_>, message: &Message<'_>) {
        let ue = delivery.ue;
        let member = &mut self.members[self.cycles.index(ue)];
        if let Some((signal, originator)) = wire::read_alert(message, &mut turn.net.directory) {
            let outputs = member.alerts.receive(&self.machine_config, turn.now, signal, originator);
            return self.apply_alert(turn, ue, &outputs);
        }
        let Some(signal) = wire::read_signal(message, &mut turn.net.directory) else {
            return turn.reporter.stray("a message that a group call cannot act on");
        };
        let heard = &mut self.heard[self.cycles.block.group_of(ue).index()];
        if let (Message::Announcement(announcement), group::Signal::Announcement { call, .. }) = (message, signal)
            && heard.call != Some((call.originator, call.id))
        {
            let Some(sdp) = turn.reporter.parsed(WireFormat::SDP, Sdp::parse(announcement.sdp)) else { return };
            let Some(session) = take_announcement(turn, &self.abilities, ue, &sdp) else { return };
            heard.call = Some((call.originator, call.id));
            heard.session = Some(session);
            announcement.sdp.clone_into(&mut heard.text);
        }
        let outputs = member.machine.receive(&self.machine_config, turn.now, signal, &mut || self.random.f64());
        self.apply(turn, media, ue, delivery.arrival, &outputs);
    }
}
