//! What a thread's event loop calls. It takes the run through its stages, and knows the workloads only by their trait.

mod dispatch;
mod gauges;
mod lifecycle;
mod receive;
mod relay_watch;

use std::sync::Arc;

pub(crate) use lifecycle::GRACE;
use lifecycle::Lifecycle;
use mcptt_netio::{Datagram, Io, Nanos, SocketSpec, StreamEvent, TimerKey, Worker};

use super::net::{Course, Network, Turn};
use super::reporter::{Links, Reporter};
use crate::plan::Plan;

/// The owner of what a [`Turn`] borrows.
struct Means {
    course: Course,
    net: Network,
    reporter: Reporter,
    buffer: Vec<u8>,
}

impl Means {
    fn turn<'a>(&'a mut self, io: &'a mut Io) -> Turn<'a> {
        let Self { course, net, reporter, buffer } = self;
        Turn { now: io.now(), io, course, net, reporter, buffer }
    }
}

pub(crate) struct Engine {
    plan: Arc<Plan>,
    means: Means,
    /// Made on the worker's own thread, so that its memory is near that core.
    lifecycle: Option<Lifecycle>,
}

impl Engine {
    pub(crate) fn new(plan: Arc<Plan>, net: Network, links: Links) -> Self {
        let buffer = Vec::with_capacity(SocketSpec::USUAL_PAYLOAD);
        let reporter = Reporter::new(links, &net.relays);
        Self { plan, means: Means { course: Course::default(), net, reporter, buffer }, lifecycle: None }
    }

    /// Whether every machine is back in its start state, and every UE free.
    #[cfg(test)]
    pub(crate) fn is_at_rest(&self) -> bool {
        self.lifecycle.as_ref().unwrap().is_at_rest()
    }
}

impl Worker for Engine {
    fn on_start(&mut self, io: &mut Io) {
        self.lifecycle = Some(Lifecycle::begin(self.plan.clone(), &mut self.means.turn(io)));
    }

    fn on_datagram(&mut self, io: &mut Io, datagram: &Datagram<'_>) {
        let Some(lifecycle) = &mut self.lifecycle else { return };
        lifecycle.on_datagram(&mut self.means.turn(io), datagram);
    }

    fn on_stream_event(&mut self, io: &mut Io, event: &StreamEvent) {
        let Some(lifecycle) = &mut self.lifecycle else { return };
        lifecycle.on_stream_event(&mut self.means.turn(io), event);
    }

    fn on_timer(&mut self, io: &mut Io, fired: TimerKey, due: Nanos) {
        let Some(lifecycle) = &mut self.lifecycle else { return };
        lifecycle.on_timer(&mut self.means.turn(io), fired, due);
    }

    fn on_wake(&mut self, io: &mut Io) {
        let Some(lifecycle) = &mut self.lifecycle else { return };
        while let Some(command) = self.means.reporter.next_command() {
            lifecycle.on_command(&mut self.means.turn(io), command);
        }
    }

    fn is_finished(&self) -> bool {
        self.lifecycle.as_ref().is_some_and(Lifecycle::is_finished)
    }
}
