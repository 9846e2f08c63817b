//! A worker's workloads and what they share, and the way from a timer to the one that it belongs to.

use mcptt_netio::{Nanos, TimerKey};

use crate::engine::media::Media;
use crate::engine::net::{Impairer, Network, RelayClient, Reply, Request, Turn};
use crate::engine::sip::{SipEvent, SipUes};
use crate::engine::timer::TimerKinds;
use crate::engine::workloads::{Services, SetUp, UePool, WORKLOADS, Workload};
use crate::model::Channel;
use crate::plan::Plan;

/// Who has made a kind of timer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TimerOwner {
    Lifecycle,
    RelayClient,
    Media,
    Sip,
    Impairer,
    /// A place in [`Dispatch::workloads`].
    Workload(usize),
}

pub(super) struct Dispatch {
    pub(super) services: Services,
    pub(super) impairer: Impairer,
    pub(super) workloads: Vec<Box<dyn Workload>>,
    /// For each channel, the workloads that take its packets.
    pub(super) receivers: [Vec<usize>; Channel::ALL.len()],
    /// By kind.
    timer_owners: Vec<TimerOwner>,
}

impl Dispatch {
    /// The timers that have been made so far are the lifecycle's.
    pub(super) fn new(plan: &Plan, net: &mut Network, timers: &mut TimerKinds<'_>) -> Self {
        let mut timer_owners = vec![TimerOwner::Lifecycle; timers.count()];
        let relay = RelayClient::new(plan, timers);
        timer_owners.resize(timers.count(), TimerOwner::RelayClient);
        let media = Media::new(plan, net, timers);
        timer_owners.resize(timers.count(), TimerOwner::Media);
        let sip = SipUes::new(plan, net, timers);
        timer_owners.resize(timers.count(), TimerOwner::Sip);
        let impairer = Impairer::new(plan, net.lane, timers);
        timer_owners.resize(timers.count(), TimerOwner::Impairer);

        let mut services = Services { media, relay, sip, pool: UePool::new(plan, net.ue_count), found_call: None };
        let mut workloads: Vec<Box<dyn Workload>> = Vec::new();
        let mut receivers: [Vec<usize>; Channel::ALL.len()] = Default::default();
        for build in WORKLOADS {
            let Some(workload) = build(&mut SetUp { plan, net, services: &mut services, timers }) else { continue };
            timer_owners.resize(timers.count(), TimerOwner::Workload(workloads.len()));
            for &channel in workload.channels() {
                receivers[channel as usize].push(workloads.len());
            }
            workloads.push(workload);
        }
        Self { services, impairer, workloads, receivers, timer_owners }
    }

    pub(super) fn owner_of(&self, fired: TimerKey) -> TimerOwner {
        self.timer_owners[usize::from(fired.kind)]
    }

    /// Whether the timer's lateness is the generator's lag.
    pub(super) fn counts_as_lag(&self, fired: TimerKey) -> bool {
        match self.owner_of(fired) {
            TimerOwner::Workload(index) => self.workloads[index].counts_as_lag(fired),
            _ => true,
        }
    }

    pub(super) fn on_timer(&mut self, turn: &mut Turn<'_>, fired: TimerKey, due: Nanos) {
        match self.owner_of(fired) {
            TimerOwner::Media => self.services.media.on_timer(turn, fired, due),
            TimerOwner::Workload(index) => {
                self.workloads[index].on_timer(turn, &mut self.services, fired, due);
                self.pass_on_found_call(turn);
            }
            TimerOwner::Sip => {
                if let Some(event) = self.services.sip().on_timer(turn, fired, due) {
                    self.on_sip_event(turn, &event);
                }
            }
            TimerOwner::Impairer => {
                if let Some(held) = self.impairer.take_due(fired) {
                    self.deliver(turn, &held.delivery(due));
                    self.impairer.recycle(held);
                }
            }
            TimerOwner::Lifecycle | TimerOwner::RelayClient => unreachable!("the lifecycle keeps these"),
        }
    }

    pub(super) fn on_sip_event(&mut self, turn: &mut Turn<'_>, event: &SipEvent<'_>) {
        for &index in &self.receivers[Channel::Sip as usize] {
            self.workloads[index].on_sip_event(turn, &mut self.services, event);
        }
    }

    pub(super) fn on_reply(&mut self, turn: &mut Turn<'_>, request: Request, reply: Reply<'_>) {
        for workload in &mut self.workloads {
            workload.on_relay_reply(turn, &mut self.services, request, reply);
        }
    }

    pub(super) fn pass_on_found_call(&mut self, turn: &mut Turn<'_>) {
        let Some(found) = self.services.found_call.take() else { return };
        for workload in &mut self.workloads {
            workload.on_found_call(turn, &mut self.services, &found);
        }
    }

    pub(super) fn start(&mut self, turn: &mut Turn<'_>) {
        for workload in &mut self.workloads {
            workload.start(turn, &mut self.services);
        }
    }

    /// `load_end` is from the start of the run.
    pub(super) fn begin_drain(&mut self, turn: &mut Turn<'_>, load_end: Nanos) {
        turn.course.is_draining = true;
        self.services.media.mute_all(turn);
        for workload in &mut self.workloads {
            workload.stop_storm(turn, load_end);
        }
        for workload in &mut self.workloads {
            workload.begin_drain(turn, &mut self.services, load_end);
        }
    }

    pub(super) fn cut_short(&mut self, turn: &mut Turn<'_>) {
        for workload in &mut self.workloads {
            workload.cut_short(turn, &mut self.services);
        }
    }

    pub(super) fn finish(&mut self, turn: &mut Turn<'_>) {
        for workload in &mut self.workloads {
            workload.finish(turn.reporter);
        }
    }

    pub(super) fn live_calls(&self) -> usize {
        self.workloads.iter().map(|workload| workload.live_calls()).sum()
    }

    /// Whether the drain has nothing left to wait for.
    pub(super) fn is_quiet(&self) -> bool {
        self.impairer.is_empty() && self.workloads.iter().all(|workload| workload.is_quiet())
    }

    #[cfg(test)]
    pub(super) fn is_at_rest(&self) -> bool {
        self.services.pool.is_at_rest()
            && self.services.sip.iter().all(|sip| sip.agent.is_at_rest())
            && self.workloads.iter().all(|workload| workload.is_at_rest())
    }
}
