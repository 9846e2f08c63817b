//! The simulated network: who is bound where, and which packets are on their way.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;

use crate::socket::Steering;
use crate::{MICROSECOND, Nanos, SECOND, SocketId};

/// What the network does to every datagram. A range of delays also reorders them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Faults {
    /// The fraction of datagrams that are lost, from 0 to 1.
    pub loss: f64,
    /// The fraction of the others that arrive twice.
    pub duplication: f64,
    /// Each datagram's delay is drawn evenly from this range.
    pub delay: RangeInclusive<Nanos>,
}

impl Default for Faults {
    fn default() -> Self {
        Self { loss: 0.0, duplication: 0.0, delay: 50 * MICROSECOND..=50 * MICROSECOND }
    }
}

/// A datagram or a message on its way through the network.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Packet {
    /// When it was sent.
    pub sent: Nanos,
    /// The sender's address and port.
    pub source: SocketAddr,
    /// Where it is sent to.
    pub destination: SocketAddr,
    /// The DSCP that the sender set.
    pub dscp: u8,
    /// A message over TCP. It goes from port to port as a datagram does, but in order and past the [`Faults`].
    pub by_stream: bool,
    /// The UDP payload, or the whole message.
    pub payload: Vec<u8>,
}

/// What a filter decides for a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fate {
    /// Passed on to the [`Faults`].
    Deliver,
    /// Lost on the way, where no counter sees it.
    Lose,
    /// Dropped by the receiving socket, as if its buffer were full.
    Overflow,
}

type Filter = Box<dyn FnMut(&Packet) -> Fate + Send>;

/// Nodes are numbered from zero, in the order in which they were added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct NodeId(pub(crate) usize);

/// One socket of one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Receiver {
    pub(crate) node: NodeId,
    pub(crate) socket: SocketId,
}

#[derive(Default)]
struct Binding {
    sockets: Vec<Receiver>,
    steering: Option<Steering>,
}

pub(crate) struct Network {
    pub(crate) now: Nanos,
    pub(crate) filter: Option<Filter>,
    random: fastrand::Rng,
    faults: Faults,
    bindings: HashMap<SocketAddr, Binding>,
    drops: HashMap<Receiver, u64>,
    /// By arrival, and then by the order of sending.
    in_flight: BTreeMap<(Nanos, u64), Packet>,
    packets: u64,
    last_port: u16,
}

impl Network {
    pub(crate) fn new(seed: u64, faults: Faults) -> Self {
        Self {
            now: SECOND,
            filter: None,
            random: fastrand::Rng::with_seed(seed),
            faults,
            bindings: HashMap::new(),
            drops: HashMap::new(),
            in_flight: BTreeMap::new(),
            packets: 0,
            last_port: 10_000,
        }
    }

    /// Returns the address with the port that it got.
    pub(super) fn bind(
        &mut self,
        mut address: SocketAddr,
        receiver: Receiver,
        join_port: bool,
    ) -> io::Result<SocketAddr> {
        if address.port() == 0 {
            // Even ports only, which leaves the odd one above for RTCP.
            self.last_port = self.last_port.checked_add(2).ok_or(io::ErrorKind::AddrInUse)?;
            address.set_port(self.last_port);
        }
        let may_share = join_port || address.ip().is_multicast();
        if !may_share && self.bindings.contains_key(&address) {
            return Err(io::ErrorKind::AddrInUse.into());
        }
        self.bindings.entry(address).or_default().sockets.push(receiver);
        Ok(address)
    }

    pub(super) fn steer(&mut self, address: SocketAddr, steering: Steering) {
        self.bindings.entry(address).or_default().steering = Some(steering);
    }

    pub(super) fn unbind(&mut self, address: SocketAddr) {
        let Some(binding) = self.bindings.remove(&address) else { return };
        for receiver in binding.sockets {
            self.drops.remove(&receiver);
        }
    }

    pub(super) fn drops(&self, receiver: Receiver) -> u64 {
        self.drops.get(&receiver).copied().unwrap_or(0)
    }

    pub(crate) fn receivers(&self, destination: SocketAddr) -> Vec<Receiver> {
        let Some(binding) = self.binding_for(destination) else { return Vec::new() };
        match binding.steering {
            Some(steering) => vec![binding.sockets[steering.worker(destination.ip())]],
            None => binding.sockets.clone(),
        }
    }

    /// The binding of the address itself or else, for unicast, that of its port on the unspecified address.
    fn binding_for(&self, destination: SocketAddr) -> Option<&Binding> {
        let exact = self.bindings.get(&destination);
        if exact.is_some() || destination.ip().is_multicast() {
            return exact;
        }
        let any: IpAddr =
            if destination.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        self.bindings.get(&SocketAddr::new(any, destination.port()))
    }

    pub(super) fn carry(&mut self, packet: Packet) {
        let fate = match &mut self.filter {
            Some(filter) => filter(&packet),
            None => Fate::Deliver,
        };
        match fate {
            Fate::Deliver if packet.by_stream => self.deliver_after(*self.faults.delay.end(), packet),
            Fate::Deliver => self.apply_faults(packet),
            Fate::Overflow => {
                for receiver in self.receivers(packet.destination) {
                    *self.drops.entry(receiver).or_default() += 1;
                }
            }
            Fate::Lose => {}
        }
    }

    fn apply_faults(&mut self, packet: Packet) {
        let survives = self.random.f64() >= self.faults.loss;
        if !survives {
            return;
        }
        let copies = if self.random.f64() < self.faults.duplication { 2 } else { 1 };
        for copy in std::iter::repeat_n(packet, copies) {
            let delay = self.random.u64(self.faults.delay.clone());
            self.deliver_after(delay, copy);
        }
    }

    fn deliver_after(&mut self, delay: Nanos, packet: Packet) {
        self.packets += 1;
        self.in_flight.insert((self.now + delay, self.packets), packet);
    }

    pub(crate) fn next_arrival(&self) -> Option<Nanos> {
        let (&(arrival, _), _) = self.in_flight.first_key_value()?;
        Some(arrival)
    }

    /// The packet that arrives next, and when it does.
    pub(crate) fn take_next(&mut self) -> Option<(Nanos, Packet)> {
        let ((arrival, _), packet) = self.in_flight.pop_first()?;
        Some((arrival, packet))
    }
}
