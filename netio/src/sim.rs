//! A network in virtual time. Given the same seed and workers, every run is the same.

use std::io;

use crate::link::Link;
use crate::link::simulated::network::{Network, NodeId};
use crate::link::simulated::{self, SharedNetwork, SimulatedLink};
use crate::{Io, Nanos, Worker, run};

pub use crate::link::simulated::network::{Fate, Faults, Packet};

/// A worker and its [`Io`], borrowed for a stretch of the simulation.
pub type Node<'a> = (&'a mut Io, &'a mut dyn Worker);

/// Runs workers against each other on one thread, and moves the clock from each event straight to the next.
#[derive(Debug)]
pub struct Simulator {
    network: SharedNetwork,
    /// For each node, whether its `on_start` has run.
    started: Vec<bool>,
}

impl Simulator {
    /// A network without nodes, whose clock stands at one second. `seed` decides which packets the faults hit.
    pub fn new(seed: u64, faults: Faults) -> Self {
        Self { network: SharedNetwork::new(Network::new(seed, faults)), started: Vec::new() }
    }

    /// Adds a node to the network.
    pub fn io(&mut self) -> io::Result<Io> {
        let node = NodeId(self.started.len());
        let io = Io::on_link(Link::Simulated(SimulatedLink::new(node, self.network.clone())))?;
        self.started.push(false);
        Ok(io)
    }

    /// The virtual time.
    pub fn now(&self) -> Nanos {
        self.network.lock().now
    }

    /// Shows every datagram to `filter` as it is sent, before the faults apply.
    pub fn set_filter(&mut self, filter: impl FnMut(&Packet) -> Fate + Send + 'static) {
        self.network.lock().filter = Some(Box::new(filter));
    }

    /// Moves the clock on with no worker running, as when the process is frozen.
    pub fn skip(&mut self, span: Nanos) {
        self.network.lock().now += span;
    }

    /// Runs the nodes until `end`, whether they are finished or not. Datagrams for a node that is left out are lost.
    pub fn run_until(&mut self, end: Nanos, nodes: &mut [Node<'_>]) {
        self.start_and_wake(nodes);
        loop {
            let arrival = self.network.lock().next_arrival();
            let timer = nodes.iter().filter_map(|(io, _)| io.timers.earliest()).min();
            let Some(next) = arrival.into_iter().chain(timer).min() else { break };
            if next > end {
                break;
            }
            self.advance_to(next);
            if arrival == Some(next) {
                self.deliver_next(nodes);
            } else {
                for (io, worker) in nodes.iter_mut() {
                    run::fire_timers(io, *worker);
                }
            }
            if nodes.iter().any(|(io, _)| io.waker.0.is_raised()) {
                self.start_and_wake(nodes);
            }
        }
        self.advance_to(end);
    }

    /// The clock never goes back, though an event may be overdue after `skip`.
    fn advance_to(&self, time: Nanos) {
        let mut network = self.network.lock();
        network.now = network.now.max(time);
    }

    fn start_and_wake(&mut self, nodes: &mut [Node<'_>]) {
        for (io, worker) in nodes.iter_mut() {
            if let Some(NodeId(node)) = node_of(io)
                && !self.started[node]
            {
                self.started[node] = true;
                worker.on_start(io);
            }
            io.flush();
        }
        while let Some((io, worker)) = nodes.iter_mut().find(|(io, _)| io.waker.0.is_raised()) {
            io.waker.0.clear();
            worker.on_wake(io);
            io.flush();
        }
    }

    fn deliver_next(&self, nodes: &mut [Node<'_>]) {
        let Some((arrival, packet)) = self.network.lock().take_next() else { return };
        let receivers = self.network.lock().receivers(packet.destination);
        for receiver in receivers {
            if let Some((io, worker)) = nodes.iter_mut().find(|(io, _)| node_of(io) == Some(receiver.node)) {
                simulated::receive(io, *worker, receiver.socket, arrival, &packet);
            }
        }
    }
}

fn node_of(io: &Io) -> Option<NodeId> {
    io.link.as_simulated().map(|link| link.node)
}
