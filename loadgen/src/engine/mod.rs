//! One worker of the generator. It owns its UEs, their sockets, timers and figures, and shares nothing.

mod binding;
mod broadcast;
mod context;
mod cycle;
mod demand;
mod directory;
mod discovery;
mod echoes;
mod gauges;
mod group_calls;
mod groups;
mod impair;
mod lifecycle;
mod media;
mod membership;
mod network;
mod on_network;
mod private;
mod receive;
mod relay_client;
mod reporter;
mod sap;
mod script;
mod workloads;

use std::sync::Arc;

pub(crate) use binding::sockets_needed;
use context::{Cx, Timer};
pub(crate) use lifecycle::GRACE;
use lifecycle::Lifecycle;
use mcptt_netio::{Datagram, Io, Nanos, SocketSpec, TimerKey, Worker};
pub(crate) use media::{Meter, Order, WORST_STREAMS};
pub(crate) use network::{Network, Servers};
pub(crate) use private::split;
use reporter::Reporter;
pub(crate) use reporter::{Command, Links, Report, SetUpFailure};

use crate::plan::Plan;

/// With it, the second worker panics half a second into the run.
#[cfg(test)]
pub(crate) const SEED_THAT_PANICS: u64 = u64::MAX - 7;

/// What the workloads have in common.
struct Services {
    media: media::Media,
    relay: relay_client::RelayClient,
}

/// The owner of what a [`Cx`] borrows.
struct Base {
    plan: Arc<Plan>,
    origin: Nanos,
    net: Network,
    reporter: Reporter,
    buffer: Vec<u8>,
}

impl Base {
    fn context<'a>(&'a mut self, io: &'a mut Io) -> Cx<'a> {
        let Self { plan, origin, net, reporter, buffer } = self;
        Cx { now: io.now(), io, origin: *origin, plan, net, reporter, buffer }
    }
}

pub(crate) struct Engine {
    base: Base,
    /// Made on the worker's own thread, so that its memory is near that core.
    lifecycle: Option<Lifecycle>,
}

impl Engine {
    pub(crate) fn new(plan: Arc<Plan>, net: Network, links: Links) -> Self {
        let buffer = Vec::with_capacity(SocketSpec::USUAL_PAYLOAD);
        let reporter = Reporter::new(links, &net.relays);
        Self { base: Base { plan, origin: 0, net, reporter, buffer }, lifecycle: None }
    }

    /// Whether every machine is back in its start state, and every UE free.
    #[cfg(test)]
    pub(crate) fn is_at_rest(&self) -> bool {
        let workloads = &self.lifecycle.as_ref().unwrap().workloads;
        workloads.private.iter().all(|calls| calls.is_at_rest())
            && workloads.on_network.iter().all(|calls| calls.is_at_rest())
            && workloads.broadcast.iter().all(|calls| calls.is_at_rest())
            && workloads.group_calls.iter().all(|calls| calls.is_at_rest())
    }
}

impl Worker for Engine {
    fn on_start(&mut self, io: &mut Io) {
        self.lifecycle = Some(Lifecycle::new(&mut self.base.context(io)));
    }

    fn on_datagram(&mut self, io: &mut Io, datagram: &Datagram<'_>) {
        let Some(lifecycle) = &mut self.lifecycle else { return };
        lifecycle.on_datagram(&mut self.base.context(io), datagram);
    }

    fn on_timer(&mut self, io: &mut Io, key: TimerKey, due: Nanos) {
        #[cfg(test)]
        assert!(
            (self.base.plan.seed, self.base.net.lane.index) != (SEED_THAT_PANICS, 1)
                || due < self.base.origin + 500_000_000
        );
        let Some(lifecycle) = &mut self.lifecycle else { return };
        lifecycle.on_timer(&mut self.base.context(io), Timer::ALL[usize::from(key.kind)], key.index, due);
    }

    fn on_wake(&mut self, io: &mut Io) {
        while let (Some(command), Some(lifecycle)) = (self.base.reporter.next_command(), &mut self.lifecycle) {
            if let Command::Start(origin) = command {
                self.base.origin = origin;
            }
            lifecycle.on_command(&mut self.base.context(io), command);
        }
    }

    fn is_finished(&self) -> bool {
        self.lifecycle.as_ref().is_some_and(Lifecycle::is_finished)
    }
}
