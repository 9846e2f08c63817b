//! The kinds of link that carry a worker's packets.
//!
//! Each kind binds, sends, receives and counts drops for itself, and [`Link`] only picks the kind. It is an enum, so
//! that the packet path makes no indirect call. Receiving starts at the link, which hands each datagram to
//! [`crate::run::deliver`].

pub(crate) mod kernel;
pub(crate) mod simulated;
pub(crate) mod xdp;

use std::io;
use std::net::SocketAddr;

use self::kernel::{Descriptors, KernelLink, streams::Streams};
use self::simulated::SimulatedLink;
use self::xdp::XdpLink;
use crate::outbox::Outbox;
use crate::socket::{Socket, Sockets, Steering};
use crate::{Envelope, Framing, Nanos, SocketId, SocketSpec, Stats};

#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "a worker has only one, and a box would be on the packet path")]
pub(crate) enum Link {
    Kernel(KernelLink),
    Simulated(SimulatedLink),
    Xdp(XdpLink),
}

/// What a link keeps for one socket. It lies in the socket's own slot, so that a send needs only one lookup.
#[derive(Debug)]
pub(crate) enum Handle {
    Kernel(Descriptors),
    Simulated,
}

/// A TCP port that is reserved, but whose connections nobody takes yet. Dropping it frees the port.
pub(crate) struct Listener(Option<socket2::Socket>);

impl Link {
    pub(crate) fn now(&self) -> Nanos {
        match self {
            Self::Kernel(link) | Self::Xdp(XdpLink { kernel: link, .. }) => link.now(),
            Self::Simulated(link) => link.now(),
        }
    }

    /// Opens the socket that will be known as `id`. With `join_port`, it shares the port of an earlier worker.
    pub(crate) fn bind(&mut self, spec: &SocketSpec, id: SocketId, join_port: bool) -> io::Result<Socket> {
        match self {
            Self::Kernel(link) => link.bind(spec, join_port),
            Self::Simulated(link) => link.bind(spec, id, join_port),
            Self::Xdp(link) => link.bind(spec, id, join_port),
        }
    }

    /// Whether several datagrams can leave the socket in one send.
    pub(crate) fn can_segment(&self, socket: &Socket) -> bool {
        match self {
            Self::Kernel(link) | Self::Xdp(XdpLink { kernel: link, .. }) => link.can_segment(socket),
            Self::Simulated(_) => true,
        }
    }

    /// Gives the socket its share of a port. `position` is the worker's among those that share it.
    pub(crate) fn steer(&self, socket: &Socket, steering: Steering, position: usize) -> io::Result<()> {
        match self {
            Self::Kernel(link) => link.steer(socket, steering, position)?,
            Self::Simulated(link) => link.steer(socket, steering),
            Self::Xdp(link) => link.steer(socket, steering, position)?,
        }
        Ok(())
    }

    /// Stops the traffic to a socket that is about to be closed.
    pub(crate) fn unbind(&mut self, socket: &Socket) {
        match self {
            // The port is free once the driver lets go of the descriptors.
            Self::Kernel(_) => {}
            Self::Simulated(link) => link.unbind(socket),
            Self::Xdp(link) => link.unbind(socket),
        }
    }

    /// Reserves the TCP port beside a UDP socket.
    pub(crate) fn listen(&self, spec: &SocketSpec, steering: Steering, position: usize) -> io::Result<Listener> {
        match self {
            Self::Kernel(link) | Self::Xdp(XdpLink { kernel: link, .. }) => link.listen(spec, steering, position),
            // Its streams come to the UDP socket itself.
            Self::Simulated(_) => Ok(Listener(None)),
        }
    }

    /// From now on, messages on the listener's connections are delivered as those of the socket `beside`.
    pub(crate) fn take_connections(
        &mut self,
        listener: Listener,
        beside: SocketId,
        framing: Framing,
    ) -> io::Result<()> {
        match self {
            Self::Kernel(link) | Self::Xdp(XdpLink { kernel: link, .. }) => {
                link.take_connections(listener, beside, framing)
            }
            Self::Simulated(_) => Ok(()),
        }
    }

    /// Sends every datagram of the outbox, or counts it as failed.
    pub(crate) fn send(&mut self, outbox: &mut Outbox, sockets: &mut Sockets, stats: &mut Stats) {
        match self {
            Self::Kernel(link) => link.send(outbox, sockets, stats),
            Self::Simulated(link) => link.send(outbox, sockets, stats),
            Self::Xdp(link) => link.send(outbox, sockets, stats),
        }
    }

    pub(crate) fn send_on_stream(
        &mut self,
        source: SocketAddr,
        envelope: &Envelope,
        listens_on: u16,
        owner: Option<u32>,
        message: &[u8],
        stats: &mut Stats,
    ) {
        match self {
            Self::Kernel(link) | Self::Xdp(XdpLink { kernel: link, .. }) => {
                link.send_on_stream(source, envelope, listens_on, owner, message, stats)
            }
            Self::Simulated(link) => link.send_on_stream(source, envelope, message, stats),
        }
    }

    pub(crate) fn flush_streams(&mut self, stats: &mut Stats) {
        match self {
            Self::Kernel(link) | Self::Xdp(XdpLink { kernel: link, .. }) => link.flush_streams(stats),
            Self::Simulated(_) => {}
        }
    }

    /// Datagrams that were dropped so far because the socket's receive buffer was full.
    pub(crate) fn receive_drops(&self, id: SocketId, socket: &Socket) -> u64 {
        match self {
            Self::Kernel(link) | Self::Xdp(XdpLink { kernel: link, .. }) => link.receive_drops(socket),
            Self::Simulated(link) => link.receive_drops(id),
        }
    }

    /// The TCP connections, on a link that has real ones.
    pub(crate) fn streams(&mut self) -> Option<&mut Streams> {
        match self {
            Self::Kernel(link) | Self::Xdp(XdpLink { kernel: link, .. }) => link.streams(),
            Self::Simulated(_) => None,
        }
    }

    /// The link as the simulator needs it, to deliver to its node.
    pub(crate) fn as_simulated(&self) -> Option<&SimulatedLink> {
        match self {
            Self::Kernel(_) | Self::Xdp(_) => None,
            Self::Simulated(link) => Some(link),
        }
    }

    /// The link as the worker loop needs it, to read its rings.
    #[inline]
    pub(crate) fn as_xdp(&mut self) -> Option<&mut XdpLink> {
        match self {
            Self::Kernel(_) | Self::Simulated(_) => None,
            Self::Xdp(link) => Some(link),
        }
    }
}
