//! A network in virtual time. Given the same seed and workers, every run is the same.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex, MutexGuard};

use crate::outbox::Outbox;
use crate::socket::{Change, Sockets, Steering};
use crate::{Datagram, Envelope, Io, MICROSECOND, Nanos, SECOND, SocketId, SocketSpec, Stats, Worker, run};

/// What the network does to every datagram. A range of delays also reorders them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Faults {
    pub loss: f64,
    pub duplication: f64,
    pub delay: RangeInclusive<Nanos>,
}

impl Default for Faults {
    fn default() -> Self {
        Self { loss: 0.0, duplication: 0.0, delay: 50 * MICROSECOND..=50 * MICROSECOND }
    }
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Packet {
    pub sent: Nanos,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub dscp: u8,
    /// A message over TCP. It goes from port to port as a datagram does, but in order and past the [`Faults`].
    pub by_stream: bool,

    pub payload: Vec<u8>,
}

/// What a filter decides for a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fate {
    Deliver,
    Lose,
    /// Dropped by the receiving socket, as if its buffer were full.
    Overflow,
}

type Filter = Box<dyn FnMut(&Packet) -> Fate + Send>;
/// A node's number, and one of its sockets.
type Receiver = (usize, SocketId);

#[derive(Default)]
struct Binding {
    sockets: Vec<Receiver>,
    steering: Option<Steering>,
}

struct Network {
    now: Nanos,
    random: fastrand::Rng,
    faults: Faults,
    filter: Option<Filter>,
    bindings: HashMap<SocketAddr, Binding>,
    drops: HashMap<Receiver, u64>,
    /// By arrival, and then by the order of sending.
    in_flight: BTreeMap<(Nanos, u64), Packet>,
    packets: u64,
    last_port: u16,
}

impl Network {
    fn receivers(&self, destination: SocketAddr) -> Vec<Receiver> {
        let any: IpAddr =
            if destination.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let wildcard =
            self.bindings.get(&(any, destination.port()).into()).filter(|_| !destination.ip().is_multicast());
        match self.bindings.get(&destination).or(wildcard) {
            Some(Binding { sockets, steering: Some(steering) }) => vec![sockets[steering.worker(destination.ip())]],
            binding => binding.map(|binding| binding.sockets.clone()).unwrap_or_default(),
        }
    }

    fn carry(&mut self, packet: Packet) {
        match self.filter.as_mut().map_or(Fate::Deliver, |filter| filter(&packet)) {
            Fate::Deliver if packet.by_stream => {
                self.packets += 1;
                self.in_flight.insert((self.now + self.faults.delay.end(), self.packets), packet);
            }
            Fate::Deliver if self.random.f64() >= self.faults.loss => {
                let copies = 1 + usize::from(self.random.f64() < self.faults.duplication);
                for copy in std::iter::repeat_n(packet, copies) {
                    self.packets += 1;
                    self.in_flight.insert((self.now + self.random.u64(self.faults.delay.clone()), self.packets), copy);
                }
            }
            Fate::Overflow => {
                for receiver in self.receivers(packet.destination) {
                    *self.drops.entry(receiver).or_default() += 1;
                }
            }
            _ => {}
        }
    }
}

/// One node's link to the network.
#[derive(Clone)]
pub(crate) struct Port {
    node: usize,
    network: Arc<Mutex<Network>>,
}

impl std::fmt::Debug for Port {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "simulated node {}", self.node)
    }
}

impl Port {
    fn network(&self) -> MutexGuard<'_, Network> {
        self.network.lock().expect("only a panicking filter can poison the lock")
    }

    pub(crate) fn now(&self) -> Nanos {
        self.network().now
    }

    pub(crate) fn bind(&self, mut address: SocketAddr, id: SocketId, join_port: bool) -> io::Result<SocketAddr> {
        let mut network = self.network();
        if address.port() == 0 {
            // Even ports only, which leaves the odd one above for RTCP.
            network.last_port = network.last_port.checked_add(2).ok_or(io::ErrorKind::AddrInUse)?;
            address.set_port(network.last_port);
        }
        if !join_port && !address.ip().is_multicast() && network.bindings.contains_key(&address) {
            return Err(io::ErrorKind::AddrInUse.into());
        }
        network.bindings.entry(address).or_default().sockets.push((self.node, id));
        Ok(address)
    }

    pub(crate) fn steer(&self, address: SocketAddr, steering: Steering) {
        self.network().bindings.entry(address).or_default().steering = Some(steering);
    }

    pub(crate) fn unbind(&self, address: SocketAddr) {
        let mut network = self.network();
        for receiver in network.bindings.remove(&address).unwrap_or_default().sockets {
            network.drops.remove(&receiver);
        }
    }

    pub(crate) fn drops(&self, id: SocketId) -> u64 {
        self.network().drops.get(&(self.node, id)).copied().unwrap_or(0)
    }

    pub(crate) fn send_on_stream(&self, source: SocketAddr, envelope: &Envelope, message: &[u8]) {
        let (mut network, &Envelope { destination, dscp, .. }) = (self.network(), envelope);
        let sent = network.now;
        network.carry(Packet { sent, source, destination, dscp, by_stream: true, payload: message.to_vec() });
    }

    pub(crate) fn send(&self, outbox: &Outbox, sockets: &Sockets, stats: &mut Stats) {
        let mut network = self.network();
        for run in &outbox.runs {
            let (envelope, sent) = (run.envelope, network.now);
            let Some(local) = sockets.get(envelope.socket).map(|socket| socket.local) else { continue };
            let source = SocketAddr::new(envelope.source.unwrap_or(local.ip()), local.port());
            stats.count_sent(run);
            for single in run.singles() {
                let payload = single.bytes(&outbox.arena).to_vec();
                network.carry(Packet {
                    sent,
                    source,
                    destination: envelope.destination,
                    dscp: envelope.dscp,
                    by_stream: false,
                    payload,
                });
            }
        }
    }
}

/// A worker and its [`Io`], borrowed for a stretch of the simulation.
pub type Node<'a> = (&'a mut Io, &'a mut dyn Worker);

#[derive(Debug)]
pub struct Simulator {
    port: Port,
    started: Vec<bool>,
}

impl Simulator {
    pub fn new(seed: u64, faults: Faults) -> Self {
        let network = Network {
            now: SECOND,
            random: fastrand::Rng::with_seed(seed),
            faults,
            filter: None,
            bindings: HashMap::new(),
            drops: HashMap::new(),
            in_flight: BTreeMap::new(),
            packets: 0,
            last_port: 10_000,
        };
        Self { port: Port { node: 0, network: Arc::new(Mutex::new(network)) }, started: Vec::new() }
    }

    /// Adds a node to the network.
    pub fn io(&mut self) -> io::Result<Io> {
        let mut io = Io::new()?;
        io.simulated = Some(Port { node: self.started.len(), ..self.port.clone() });
        self.started.push(false);
        Ok(io)
    }

    pub fn now(&self) -> Nanos {
        self.port.now()
    }

    /// Shows every datagram to `filter` as it is sent, before the faults apply.
    pub fn set_filter(&mut self, filter: impl FnMut(&Packet) -> Fate + Send + 'static) {
        self.port.network().filter = Some(Box::new(filter));
    }

    /// Moves the clock on with no worker running, as when the process is frozen.
    pub fn skip(&mut self, span: Nanos) {
        self.port.network().now += span;
    }

    /// Runs the nodes until `end`, whether they are finished or not. Datagrams for a node that is left out are lost.
    pub fn run_until(&mut self, end: Nanos, nodes: &mut [Node<'_>]) {
        let mut woken = true;
        loop {
            if std::mem::take(&mut woken) {
                self.start_and_wake(nodes);
            }
            let now = self.now();
            let arrival = self.port.network().in_flight.first_key_value().map(|(&(at, _), _)| at);
            let timer = nodes.iter().filter_map(|(io, _)| io.timers.earliest()).min();
            let Some(next) = arrival.into_iter().chain(timer).min().filter(|&next| next <= end) else { break };
            self.port.network().now = next.max(now);
            if arrival == Some(next) {
                self.deliver_next(nodes);
            } else {
                nodes.iter_mut().for_each(|(io, worker)| run::fire_timers(io, *worker));
            }
            woken = nodes.iter().any(|(io, _)| io.waker.0.is_raised());
        }
        let mut network = self.port.network();
        network.now = end.max(network.now);
    }

    fn start_and_wake(&mut self, nodes: &mut [Node<'_>]) {
        for (io, worker) in nodes.iter_mut() {
            if io.simulated.as_ref().is_some_and(|port| !std::mem::replace(&mut self.started[port.node], true)) {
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
        let mut network = self.port.network();
        let Some(((arrival, _), packet)) = network.in_flight.pop_first() else { return };
        let receivers = network.receivers(packet.destination);
        drop(network);
        receivers.into_iter().for_each(|receiver| Self::deliver(nodes, receiver, arrival, &packet));
    }

    fn deliver(nodes: &mut [Node<'_>], (node, id): Receiver, arrival: Nanos, packet: &Packet) {
        let is_receiver = |io: &Io| io.simulated.as_ref().is_some_and(|port| port.node == node);
        let Some((io, worker)) = nodes.iter_mut().find(|(io, _)| is_receiver(io)) else { return };
        let Some(socket) = io.sockets.get(id) else { return };
        if packet.payload.len() > SocketSpec::USUAL_PAYLOAD && !socket.large {
            io.stats.oversized += 1;
            return;
        }
        let (source, destination) = (packet.source, packet.destination.ip());
        let datagram = Datagram {
            socket: id,
            tag: socket.tag,
            source,
            destination,
            arrival,
            dscp: packet.dscp,
            by_stream: packet.by_stream,
            payload: &packet.payload,
        };
        run::deliver(io, *worker, &datagram);
        io.flush();
        while let Some(change) = io.sockets.changes.pop_front() {
            if let Change::Closed(id) = change {
                io.sockets.release(id);
            }
        }
    }
}
