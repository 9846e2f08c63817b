//! The link of one node to a network in virtual time.

pub(crate) mod network;

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::{fmt, io};

use self::network::{Network, NodeId, Packet, Receiver};
use super::Handle;
use crate::outbox::Outbox;
use crate::socket::{Change, Socket, Sockets, Steering};
use crate::{Datagram, Envelope, Io, Nanos, SocketId, SocketSpec, Stats, Worker, run};

/// The network, which the simulator and all of its nodes hold.
#[derive(Clone)]
pub(crate) struct SharedNetwork(Arc<Mutex<Network>>);

impl SharedNetwork {
    pub(crate) fn new(network: Network) -> Self {
        Self(Arc::new(Mutex::new(network)))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Network> {
        self.0.lock().expect("only a panicking filter can poison the lock")
    }
}

impl fmt::Debug for SharedNetwork {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a simulated network")
    }
}

#[derive(Debug)]
pub(crate) struct SimulatedLink {
    pub(crate) node: NodeId,
    network: SharedNetwork,
}

impl SimulatedLink {
    pub(crate) fn new(node: NodeId, network: SharedNetwork) -> Self {
        Self { node, network }
    }

    pub(super) fn now(&self) -> Nanos {
        self.network.lock().now
    }

    pub(super) fn bind(&self, spec: &SocketSpec, id: SocketId, join_port: bool) -> io::Result<Socket> {
        let receiver = Receiver { node: self.node, socket: id };
        let local = self.network.lock().bind(spec.address, receiver, join_port)?;
        Ok(Socket::new(spec, local, Handle::Simulated))
    }

    pub(super) fn steer(&self, socket: &Socket, steering: Steering) {
        self.network.lock().steer(socket.local, steering);
    }

    pub(super) fn unbind(&self, socket: &Socket) {
        self.network.lock().unbind(socket.local);
    }

    pub(super) fn receive_drops(&self, id: SocketId) -> u64 {
        self.network.lock().drops(Receiver { node: self.node, socket: id })
    }

    pub(super) fn send(&self, outbox: &Outbox, sockets: &Sockets, stats: &mut Stats) {
        let mut network = self.network.lock();
        let sent = network.now;
        for run in &outbox.runs {
            let Some(socket) = sockets.get(run.envelope.socket) else { continue };
            stats.count_sent(run);
            for single in run.singles() {
                network.carry(Packet {
                    sent,
                    source: socket.source_of(&run.envelope),
                    destination: run.envelope.destination,
                    dscp: run.envelope.dscp,
                    by_stream: false,
                    payload: single.bytes(&outbox.arena).to_vec(),
                });
            }
        }
    }

    pub(super) fn send_on_stream(&self, source: SocketAddr, envelope: &Envelope, message: &[u8], stats: &mut Stats) {
        stats.stream_sent += 1;
        let mut network = self.network.lock();
        let sent = network.now;
        network.carry(Packet {
            sent,
            source,
            destination: envelope.destination,
            dscp: envelope.dscp,
            by_stream: true,
            payload: message.to_vec(),
        });
    }
}

/// Gives the worker a packet that has reached one of its sockets, and sends what it answers.
pub(crate) fn receive(io: &mut Io, worker: &mut dyn Worker, id: SocketId, arrival: Nanos, packet: &Packet) {
    let Some(socket) = io.sockets.get(id) else { return };
    if packet.payload.len() > SocketSpec::USUAL_PAYLOAD && !socket.large {
        io.stats.oversized += 1;
        return;
    }
    let datagram = Datagram {
        socket: id,
        tag: socket.tag,
        source: packet.source,
        destination: packet.destination.ip(),
        arrival,
        dscp: packet.dscp,
        by_stream: packet.by_stream,
        stream_owner: None,
        payload: &packet.payload,
    };
    run::deliver(io, worker, &datagram);
    io.flush();
    // There is no driver to free the slots of closed sockets.
    while let Some(change) = io.sockets.changes.pop_front() {
        if let Change::Closed(id) = change {
            io.sockets.release(id);
        }
    }
}
