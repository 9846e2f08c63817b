//! What a worker asks of a socket, and the table of its open ones.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

use crate::Envelope;
use crate::link::Handle;

/// Valid from `bind` until `close`, after which the number is used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SocketId(pub(crate) u32);

impl SocketId {
    /// No socket. What is sent on it goes nowhere.
    pub const NONE: Self = Self(u32::MAX);

    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

/// How to open a socket.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SocketSpec {
    /// Port 0 picks a free one. With the unspecified address, each datagram reports and chooses its local address.
    pub address: SocketAddr,
    /// Comes back in every datagram from this socket.
    pub tag: u32,
    /// Only traffic on this interface reaches the socket.
    pub device: Option<String>,
    /// Whether arrival times are the kernel's.
    pub timestamps: bool,
    /// Whether datagrams may be longer than [`SocketSpec::USUAL_PAYLOAD`].
    pub large: bool,
    /// Sends go through a second socket on the same port, so that they do not contend with arrivals from other cores.
    /// It is for a busy socket on one address.
    pub separate_sender: bool,
    /// The interface for multicast, by index. A socket that is bound to a multicast address joins that group there.
    pub multicast_interface: Option<u32>,
    /// Connects the socket, which spares each send to this address its route lookup.
    pub peer: Option<SocketAddr>,
    /// Nothing is read from the socket. No driver then waits on it, which makes each send cheaper.
    pub send_only: bool,
    /// Whether datagrams tell their DSCP.
    pub reports_dscp: bool,
    /// The kernel may hand over many datagrams of one flow in one buffer (UDP GRO). It needs `large`. The socket's drops
    /// are then of buffers, so `receive_drops` gives the most datagrams that they can have held.
    pub coalesces: bool,
    /// No datagram needs fragmenting, which spares each IPv4 send the kernel's shared table of packet identifiers.
    pub never_fragments: bool,
    /// Lets an IPv6 socket use addresses that are this host's only through a local route.
    pub free_bind: bool,
    /// Asked of the kernel for each direction, which may grant less.
    pub buffer_bytes: Option<usize>,
    /// On a worker that has AF_XDP, the socket's datagrams go that way where they can.
    #[doc(hidden)]
    pub bypasses_kernel: bool,
}

impl SocketSpec {
    /// Longer datagrams are dropped and counted, unless the socket is `large`.
    pub const USUAL_PAYLOAD: usize = 2048;

    /// A plain socket on `address`, with every option off.
    pub fn new(address: SocketAddr, tag: u32) -> Self {
        Self {
            address,
            tag,
            device: None,
            timestamps: false,
            large: false,
            separate_sender: false,
            multicast_interface: None,
            peer: None,
            send_only: false,
            reports_dscp: false,
            coalesces: false,
            never_fragments: false,
            free_bind: false,
            buffer_bytes: None,
            bypasses_kernel: false,
        }
    }
}

/// Spreads one port over several workers: the address `first + n` belongs to worker `n % workers`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Steering {
    pub(crate) first: IpAddr,
    pub(crate) workers: u32,
}

impl Steering {
    pub(crate) fn low_bits(ip: IpAddr) -> u32 {
        match ip {
            IpAddr::V4(ip) => ip.to_bits(),
            IpAddr::V6(ip) => ip.to_bits() as u32,
        }
    }

    pub(crate) fn worker(self, destination: IpAddr) -> usize {
        (Self::low_bits(destination).wrapping_sub(Self::low_bits(self.first)) % self.workers) as usize
    }
}

#[derive(Debug)]
pub(crate) struct Socket {
    pub(crate) handle: Handle,
    pub(crate) local: SocketAddr,
    pub(crate) peer: Option<SocketAddr>,
    pub(crate) tag: u32,
    pub(crate) large: bool,
    pub(crate) bypasses_kernel: bool,
    send_only: bool,
    pub(crate) send_failures: u64,
    closed: bool,
}

impl Socket {
    pub(crate) fn new(spec: &SocketSpec, local: SocketAddr, handle: Handle) -> Self {
        Self {
            handle,
            local,
            peer: spec.peer,
            tag: spec.tag,
            large: spec.large,
            bypasses_kernel: spec.bypasses_kernel,
            send_only: spec.send_only,
            send_failures: 0,
            closed: false,
        }
    }

    /// The address and port that a packet in this envelope leaves from.
    pub(crate) fn source_of(&self, envelope: &Envelope) -> SocketAddr {
        SocketAddr::new(envelope.source.unwrap_or(self.local.ip()), self.local.port())
    }
}

/// What the driver has yet to learn.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Change {
    Opened(SocketId),
    Closed(SocketId),
}

#[derive(Debug, Default)]
pub(crate) struct Sockets {
    slots: Vec<Option<Socket>>,
    free: Vec<u32>,
    pub(crate) changes: VecDeque<Change>,
}

impl Sockets {
    pub(crate) fn next_id(&self) -> SocketId {
        SocketId(self.free.last().copied().unwrap_or(self.slots.len() as u32))
    }

    pub(crate) fn insert(&mut self, socket: Socket) -> SocketId {
        let id = self.next_id();
        if !socket.send_only {
            self.changes.push_back(Change::Opened(id));
        }
        if self.free.pop().is_none() {
            self.slots.push(None);
        }
        let slot = &mut self.slots[id.index()];
        assert!(slot.is_none(), "a free slot holds no socket");
        *slot = Some(socket);
        id
    }

    /// The slot stays taken until the driver calls `release`, so no late completion can be read as a new socket's.
    pub(crate) fn close(&mut self, id: SocketId) {
        match self.get_mut(id) {
            Some(socket) if socket.send_only => self.release(id),
            Some(socket) => {
                socket.closed = true;
                self.changes.push_back(Change::Closed(id));
            }
            None => {}
        }
    }

    pub(crate) fn release(&mut self, id: SocketId) {
        if self.slots[id.index()].take().is_some() {
            self.free.push(id.0);
        }
    }

    pub(crate) fn get(&self, id: SocketId) -> Option<&Socket> {
        self.slots.get(id.index())?.as_ref().filter(|socket| !socket.closed)
    }

    pub(crate) fn get_mut(&mut self, id: SocketId) -> Option<&mut Socket> {
        self.slots.get_mut(id.index())?.as_mut().filter(|socket| !socket.closed)
    }
}
