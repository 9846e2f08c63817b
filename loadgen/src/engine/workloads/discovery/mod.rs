//! Discovery: members look each other up, and some then call the address that they have found.

mod lookups;
mod wire;

use std::iter::Peekable;

use fastrand::Rng;
use lookups::Lookup;
use mcptt_calls::Directory;
use mcptt_calls::discovery::{self, Binding, Discoverer};
use mcptt_codec::discovery::{Kind, Message};
use mcptt_metrics::Counter;
use mcptt_netio::{Datagram, MILLISECOND, Nanos, TimerKey};

use super::pool::UePool;
use super::waves::WaveTimer;
use super::workload::{FoundCall, Services, SetUp, Workload};
use crate::engine::net::{Delivery, Network, Turn};
use crate::engine::reporter::{Reporter, WireFormat};
use crate::engine::timer::Timer;
use crate::model::arrivals::Arrivals;
use crate::model::random::{self, Stream};
use crate::model::{Channel, UeId};
use crate::profile::{Block, Discovery, GroupKind};

struct Member {
    machine: Discoverer,
    lookup: Option<Lookup>,
}

struct DiscoveryWorkload {
    config: Discovery,
    machine_config: discovery::Config,
    seed: u64,
    block: Block,
    /// `None` on a worker that has no group.
    arrivals: Option<Peekable<Arrivals>>,
    /// By UE, as its groups begin with the worker's first. They are made when their timers begin, at the start.
    members: Vec<Member>,
    /// How many members have had their turn to seek, in this round of all.
    next_seeker: u32,
    open_lookups: usize,
    /// Of the latest lookup.
    transaction: u16,
    /// By transaction.
    seekers: Vec<UeId>,
    /// For the machines' timers and layer-2 IDs.
    random: Rng,
    arrival_timer: Timer<()>,
    machine_timer: Timer<UeId>,
    storm: Option<WaveTimer>,
}

pub(super) fn build(set_up: &mut SetUp<'_, '_>) -> Option<Box<dyn Workload>> {
    let plan = set_up.plan;
    let config = plan.discovery?;
    let block = set_up.net.groups.block(GroupKind::Discovery)?;
    let random = random::stream(plan.seed, Stream::LookupArrivals, 0);
    let lane = set_up.net.lane.among(config.size.groups);
    Some(Box::new(DiscoveryWorkload {
        config,
        machine_config: plan.discoverer.clone(),
        seed: plan.seed,
        block,
        arrivals: lane.map(|lane| config.schedule.arrivals(plan.ramp_up, lane, random).peekable()),
        members: Vec::with_capacity(block.ues().len()),
        next_seeker: 0,
        open_lookups: 0,
        transaction: 0,
        seekers: vec![UeId::FIRST; 1 << u16::BITS],
        random: random::stream(plan.seed, Stream::DiscoveryMachines, set_up.net.user(UeId::FIRST).0.into()),
        arrival_timer: set_up.timers.add(1),
        machine_timer: set_up.timers.add(block.ues().end()),
        storm: plan.discovery_storm.map(|waves| WaveTimer::new(waves, plan.ramp_up, set_up.timers)),
    }))
}

impl Workload for DiscoveryWorkload {
    fn start(&mut self, turn: &mut Turn<'_>, _: &mut Services) {
        for ue in self.block.ues().iter() {
            let machine = Discoverer::new(&self.machine_config, turn.course.origin, &mut || self.random.f64());
            turn.update(self.machine_timer, ue, machine.deadline());
            self.members.push(Member { machine, lookup: None });
        }
        self.schedule_next(turn);
        if let Some(storm) = &self.storm {
            storm.plan_next(turn, None);
        }
    }

    fn on_timer(&mut self, turn: &mut Turn<'_>, services: &mut Services, fired: TimerKey, due: Nanos) {
        if self.arrival_timer.is(fired) {
            services.found_call = self.on_arrival(turn, &services.pool, due);
        } else if let Some(ue) = self.machine_timer.subject_of(fired) {
            let machine = &mut self.members[ue.index()].machine;
            let outputs = machine.expire(&self.machine_config, turn.now, &mut || self.random.f64());
            services.found_call = self.apply(turn, ue, &outputs);
        } else if let Some(storm) = &self.storm
            && storm.is(fired)
        {
            storm.plan_next(turn, Some(due));
            self.look_up_everywhere(turn, due);
        }
    }

    fn channels(&self) -> &'static [Channel] {
        &[Channel::Discovery]
    }

    /// Only a response is for one UE.
    fn addressee(&self, _: &Network, _: &UePool, _: Channel, datagram: &Datagram<'_>) -> Option<UeId> {
        let header = Message::parse(datagram.payload).ok()?.header;
        (header.kind == Kind::Response).then_some(self.seekers[usize::from(header.transaction)])
    }

    fn on_packet(&mut self, turn: &mut Turn<'_>, services: &mut Services, delivery: &Delivery<'_>) -> bool {
        services.found_call = self.hear(turn, delivery);
        true
    }

    fn stop_storm(&mut self, turn: &mut Turn<'_>, _: Nanos) {
        if let Some(storm) = &self.storm {
            storm.stop(turn);
        }
    }

    /// The open lookups go on, but lead to no call.
    fn begin_drain(&mut self, turn: &mut Turn<'_>, _: &mut Services, _: Nanos) {
        turn.cancel(self.arrival_timer, ());
        for (ue, member) in self.block.ues().iter().zip(&mut self.members) {
            member.machine.go_quiet();
            if let Some(lookup) = &mut member.lookup {
                lookup.calls = None;
            }
            turn.update(self.machine_timer, ue, member.machine.deadline());
        }
    }

    fn is_quiet(&self) -> bool {
        self.open_lookups == 0
    }

    /// Lookups that outlast the drain have found nobody.
    fn finish(&mut self, reporter: &mut Reporter) {
        reporter.add(Counter::DiscoveryUnreachable, self.open_lookups as u64);
        self.open_lookups = 0;
        for member in &mut self.members {
            member.lookup = None;
        }
    }
}

impl DiscoveryWorkload {
    fn schedule_next(&mut self, turn: &mut Turn<'_>) {
        let next = self.arrivals.as_mut().and_then(Peekable::peek);
        turn.update_precise(self.arrival_timer, (), next.map(|arrival| turn.course.origin + arrival.time));
    }

    /// Every message tells where its sender is, and a request may want an answer.
    fn hear(&mut self, turn: &mut Turn<'_>, delivery: &Delivery<'_>) -> Option<FoundCall> {
        let ue = delivery.ue;
        let message = turn.reporter.parsed(WireFormat::DISCOVERY, Message::parse(delivery.payload))?;
        let header = message.header;
        let (Some(member), Some(sender)) = (self.members.get_mut(ue.index()), turn.net.directory.find(header.user))
        else {
            turn.reporter.stray("a discovery message that no UE here can act on");
            return None;
        };
        let binding = Binding { layer_2_id: header.layer_2_id, address: header.address };
        let lifetime = Nanos::from(header.lifetime_ms) * MILLISECOND;
        let answers = (header.kind == Kind::Response).then_some(header.transaction);
        let outputs = member.machine.learn(delivery.arrival, sender, binding, lifetime, answers);
        if wire::asks_for(turn.net, &message, ue) {
            wire::write(turn, &self.machine_config, &member.machine, ue, Kind::Response, header.transaction);
            turn.count(Counter::DiscoveryResponses);
            // A request of our own may have come through the relay, but its response goes straight back.
            let to = match turn.net.ue(sender) {
                Some(seeker) if !delivery.from_outside => turn.net.address(Channel::Discovery, seeker),
                _ => delivery.source,
            };
            turn.send(Channel::Discovery, ue, to, 0);
        }
        self.apply(turn, ue, &outputs)
    }
}
