//! The link through the kernel's UDP and TCP sockets.

pub(crate) mod driver;
mod receive;
mod send;
mod spare;
pub(crate) mod streams;

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};

use self::spare::Spare;
use self::streams::Streams;
use super::{Handle, Listener};
use crate::kernel::{clock, socket as udp, tcp};
use crate::outbox::Outbox;
use crate::socket::{Socket, Sockets, Steering};
use crate::{Envelope, Framing, Nanos, SocketId, SocketSpec, Stats};

/// The kernel's UDP_MAX_SEGMENTS.
const MOST_COALESCED: u64 = 128;

/// The kernel's sockets behind one of ours.
#[derive(Debug)]
pub(crate) struct Descriptors {
    receiver: socket2::Socket,
    /// Only with [`SocketSpec::separate_sender`].
    sender: Option<socket2::Socket>,
    spare: Spare,
    /// The kernel has agreed to hand over many datagrams in one buffer.
    coalesces: bool,
}

impl Descriptors {
    fn of(socket: &Socket) -> Option<&Self> {
        match &socket.handle {
            Handle::Kernel(descriptors) => Some(descriptors),
            Handle::Simulated => None,
        }
    }

    fn for_sending(&self) -> RawFd {
        self.sender.as_ref().unwrap_or(&self.receiver).as_raw_fd()
    }
}

/// An open socket, as a driver needs it to receive.
#[derive(Clone, Copy)]
struct Receiver {
    fd: RawFd,
    large: bool,
}

impl Receiver {
    fn of(sockets: &Sockets, id: SocketId) -> Option<Self> {
        let socket = sockets.get(id)?;
        let descriptors = Descriptors::of(socket)?;
        Some(Self { fd: descriptors.receiver.as_raw_fd(), large: socket.large })
    }
}

#[derive(Debug, Default)]
pub(crate) struct KernelLink {
    /// Absent until the worker listens on TCP.
    streams: Option<Streams>,
}

impl KernelLink {
    pub(super) fn now(&self) -> Nanos {
        clock::now()
    }

    pub(super) fn bind(&self, spec: &SocketSpec, join_port: bool) -> io::Result<Socket> {
        let (receiver, local) = udp::bind(spec, join_port)?;
        let sender = if spec.separate_sender { Some(udp::bind_sender(spec, &receiver, local)?) } else { None };
        let coalesces = spec.coalesces && udp::coalesce(&receiver);
        let descriptors = Descriptors { receiver, sender, spare: Spare::new(spec), coalesces };
        Ok(Socket::new(spec, local, Handle::Kernel(descriptors)))
    }

    pub(super) fn can_segment(&self, socket: &Socket) -> bool {
        Descriptors::of(socket).is_some_and(|descriptors| udp::can_segment(&descriptors.receiver))
    }

    pub(super) fn steer(&self, socket: &Socket, steering: Steering, position: usize) -> io::Result<()> {
        if steering.workers > 1
            && let Some(descriptors) = Descriptors::of(socket)
        {
            udp::share(&descriptors.receiver, steering, position)?;
        }
        Ok(())
    }

    pub(super) fn listen(&self, spec: &SocketSpec, steering: Steering, position: usize) -> io::Result<Listener> {
        let socket = tcp::listen(spec, steering, position)?;
        Ok(Listener(Some(socket)))
    }

    pub(super) fn take_connections(
        &mut self,
        listener: Listener,
        beside: SocketId,
        framing: Framing,
    ) -> io::Result<()> {
        let socket = listener.0.expect("a link gets back the listener that it made");
        let streams = match &mut self.streams {
            Some(streams) => streams,
            None => self.streams.insert(Streams::new(framing)?),
        };
        streams.add_listener(socket, beside)
    }

    pub(super) fn send(&self, outbox: &mut Outbox, sockets: &mut Sockets, stats: &mut Stats) {
        send::send(outbox, sockets, stats);
    }

    pub(super) fn send_on_stream(
        &mut self,
        source: SocketAddr,
        envelope: &Envelope,
        listens_on: u16,
        owner: Option<u32>,
        message: &[u8],
        stats: &mut Stats,
    ) {
        if let Some(streams) = &mut self.streams {
            streams.send(source.ip(), envelope, listens_on, owner, message, stats);
        }
    }

    pub(super) fn flush_streams(&mut self, stats: &mut Stats) {
        if let Some(streams) = &mut self.streams {
            streams.flush(stats);
        }
    }

    pub(super) fn receive_drops(&self, socket: &Socket) -> u64 {
        let Some(descriptors) = Descriptors::of(socket) else { return 0 };
        let buffers = udp::drops(&descriptors.receiver);
        if descriptors.coalesces { buffers * MOST_COALESCED } else { buffers }
    }

    /// Whether a connected socket's peer has been reported to have no such port, since this was last asked.
    pub(super) fn take_refusal(socket: &Socket) -> bool {
        let error = Descriptors::of(socket).and_then(|descriptors| descriptors.receiver.take_error().ok()?);
        error.is_some_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    }

    pub(super) fn streams(&mut self) -> Option<&mut Streams> {
        self.streams.as_mut()
    }
}
