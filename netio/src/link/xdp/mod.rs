//! The link through AF_XDP. It stands in front of a kernel link, which has the same sockets and takes all the rest.

mod inbox;
mod ports;
mod receive;
mod send;

use std::os::fd::RawFd;
use std::{fmt, io};

pub(crate) use self::inbox::Inbox;
pub(crate) use self::ports::Ports;
pub(crate) use self::receive::{Inbound, receive};
pub(crate) use self::send::Outbound;
use super::kernel::KernelLink;
use crate::outbox::Outbox;
use crate::socket::{Socket, Sockets, Steering};
use crate::{MICROSECOND, Nanos, SocketId, SocketSpec, Stats};

/// How soon frames that the card would not take are offered again.
const RETRY_DELAY: Nanos = 50 * MICROSECOND;

pub(crate) struct XdpLink {
    pub(super) kernel: KernelLink,
    outbound: Outbound,
    /// `None` on a link that only sends, and while the worker is being given its frames.
    inbound: Option<Box<Inbound>>,
    /// `None` on a link that only sends.
    ports: Option<Ports>,
}

impl fmt::Debug for XdpLink {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an AF_XDP link")
    }
}

impl XdpLink {
    /// One that only sends.
    pub(crate) fn new(outbound: Outbound) -> Self {
        Self { kernel: KernelLink::default(), outbound, inbound: None, ports: None }
    }

    pub(crate) fn with_inbound(self, inbound: Inbound, ports: Ports) -> Self {
        Self { inbound: Some(Box::new(inbound)), ports: Some(ports), ..self }
    }

    pub(super) fn bind(&mut self, spec: &SocketSpec, id: SocketId, join_port: bool) -> io::Result<Socket> {
        let socket = self.kernel.bind(spec, join_port)?;
        let is_received = spec.bypasses_kernel && !spec.send_only && !socket.local.ip().is_multicast();
        if is_received && let Some(ports) = &mut self.ports {
            ports.add(socket.local, id)?;
        }
        Ok(socket)
    }

    pub(super) fn steer(&self, socket: &Socket, steering: Steering, position: usize) -> io::Result<()> {
        self.kernel.steer(socket, steering, position)?;
        match &self.ports {
            Some(ports) => ports.steer(socket.local, steering, position),
            None => Ok(()),
        }
    }

    pub(super) fn unbind(&mut self, socket: &Socket) {
        if let Some(ports) = &mut self.ports {
            ports.remove(socket.local);
        }
    }

    pub(super) fn send(&mut self, outbox: &mut Outbox, sockets: &mut Sockets, stats: &mut Stats) {
        self.outbound.send(outbox, sockets, stats);
        if !outbox.runs.is_empty() {
            self.kernel.send(outbox, sockets, stats);
        }
    }

    /// When the worker must be awake for this link, whatever arrives.
    #[inline]
    pub(crate) fn due(&self, now: Nanos) -> Option<Nanos> {
        if self.inbound.as_ref().is_some_and(|inbound| inbound.has_frames()) {
            return Some(now);
        }
        self.outbound.has_backlog().then_some(now + RETRY_DELAY)
    }

    /// The sockets that become readable when frames arrive.
    pub(crate) fn descriptors(&self) -> Vec<RawFd> {
        self.inbound.as_ref().map_or(Vec::new(), |inbound| inbound.descriptors())
    }
}
