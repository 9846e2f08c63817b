//! A worker's handle on its clock, timers and sockets.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use crate::kernel::{self, clock, event::Event};
use crate::outbox::{Envelope, Outbox};
use crate::socket::{Socket, Sockets, Steering};
use crate::streams::Streams;
use crate::{Framing, Nanos, SocketId, SocketSpec, Tap, Tapped, Timers, sim};

/// The kernel's UDP_MAX_SEGMENTS.
const MOST_COALESCED: u64 = 128;

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Datagram<'a> {
    pub socket: SocketId,
    /// From the socket's [`SocketSpec`].
    pub tag: u32,
    pub source: SocketAddr,
    pub destination: IpAddr,
    /// The kernel's receive time where the socket asked for it, and otherwise when the worker read the datagram.
    pub arrival: Nanos,
    /// Zero unless the socket asked for it.
    pub dscp: u8,
    /// It is a message from a TCP connection on the socket's port.
    pub by_stream: bool,
    pub payload: &'a [u8],
}

/// Datagrams as they are on the wire, where each segment of an offloaded send is one. Bytes are UDP payload.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Stats {
    pub sent: u64,
    pub sent_bytes: u64,
    /// Those of `sent` that shared their send with others.
    pub segmented: u64,
    pub send_failures: u64,
    /// The OS error code of the latest failure.
    pub last_send_error: Option<i32>,
    /// Times that a connected socket's peer was reported to have no such port.
    pub refusals: u64,
    /// The kernel refused segmentation offload, and it was turned off.
    pub segmentation_refused: bool,
    pub received: u64,
    pub received_bytes: u64,
    /// Too long for the receive buffer, and dropped.
    pub oversized: u64,
    /// Times that io_uring ran out of buffers. The datagrams wait in the socket, so nothing is lost by it.
    pub buffers_exhausted: u64,
    /// Messages over TCP, which are in none of the other counts.
    pub stream_sent: u64,
    pub stream_received: u64,
    /// Connections that could not be made, failed, or were cut off.
    pub broken_streams: u64,
    pub last_stream_error: Option<io::ErrorKind>,
}

impl Stats {
    pub(crate) fn count_broken_stream(&mut self, why: &io::Error) {
        self.broken_streams += 1;
        self.last_stream_error = Some(why.kind());
    }
}

/// Makes a worker's `on_wake` run, from any thread.
#[derive(Clone, Debug)]
pub struct Waker(pub(crate) Arc<Event>);

impl Waker {
    pub fn wake(&self) {
        self.0.raise();
    }
}

#[derive(Debug)]
pub struct Io {
    pub timers: Timers,
    pub(crate) sockets: Sockets,
    pub(crate) stats: Stats,
    pub(crate) waker: Waker,
    pub(crate) simulated: Option<sim::Port>,
    pub(crate) streams: Option<Streams>,
    tap: Option<Box<dyn Tap>>,
    outbox: Outbox,
}

impl Io {
    /// For a worker on real sockets.
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            timers: Timers::default(),
            sockets: Sockets::default(),
            stats: Stats::default(),
            waker: Waker(Arc::new(Event::new()?)),
            simulated: None,
            streams: None,
            tap: None,
            outbox: Outbox::new(true),
        })
    }

    /// Whether consecutive datagrams of one size and destination may share a send. It is on at first.
    pub fn set_segmentation(&mut self, on: bool) {
        self.outbox.segmentation = on;
    }

    pub fn now(&self) -> Nanos {
        self.simulated.as_ref().map_or_else(clock::now, sim::Port::now)
    }

    pub fn stats(&self) -> Stats {
        self.stats
    }

    pub fn waker(&self) -> Waker {
        self.waker.clone()
    }

    pub fn bind(&mut self, spec: &SocketSpec) -> io::Result<SocketId> {
        self.open(spec, false)
    }

    /// Binds one port on every worker. The address `first + n` is steered to worker `n % workers.len()`.
    pub fn bind_steered(workers: &mut [Self], spec: &SocketSpec, first: IpAddr) -> io::Result<Vec<SocketId>> {
        let steering = Steering { first, workers: workers.len() as u32 };
        let mut spec = spec.clone();
        let mut ids = Vec::new();
        for io in workers {
            // The first socket starts to share only after its bind. Otherwise it could join another run's port.
            let id = io.open(&spec, !ids.is_empty())?;
            spec.address = io.local_address(id);
            match (&io.simulated, io.kernel_socket(id)) {
                (Some(port), _) => port.steer(spec.address, steering),
                (_, Some(socket)) if steering.workers > 1 => kernel::socket::share(socket, steering, ids.len())?,
                _ => {}
            }
            ids.push(id);
        }
        Ok(ids)
    }

    /// As `bind_steered`, and each worker also takes TCP connections on that port. It must come before the workers start.
    pub fn bind_with_streams(
        workers: &mut [Self],
        spec: &SocketSpec,
        first: IpAddr,
        framing: Framing,
    ) -> io::Result<Vec<SocketId>> {
        /// A port that is free for UDP may be taken for TCP.
        const ATTEMPTS: usize = 20;
        let steering = Steering { first, workers: workers.len() as u32 };
        let mut attempt = 0;
        loop {
            attempt += 1;
            let (ids, mut bound) = (Self::bind_steered(workers, spec, first)?, spec.clone());
            bound.address = workers[0].local_address(ids[0]);
            let real = (0..workers.len()).filter(|&position| workers[position].simulated.is_none());
            match real.map(|position| kernel::tcp::listen(&bound, steering, position)).collect::<io::Result<Vec<_>>>() {
                Ok(listeners) => {
                    for ((io, listener), &id) in workers.iter_mut().zip(listeners).zip(&ids) {
                        let streams = io.streams.take().map_or_else(|| Streams::new(framing), Ok)?;
                        io.streams.insert(streams).add_listener(listener, id)?;
                    }
                    return Ok(ids);
                }
                Err(error) if spec.address.port() != 0 || attempt == ATTEMPTS => return Err(error),
                Err(_) => workers.iter_mut().zip(ids).for_each(|(io, id)| io.close(id)),
            }
        }
    }

    /// Sends what is waiting, and closes the socket.
    pub fn close(&mut self, id: SocketId) {
        self.flush();
        if let (Some(port), Some(socket)) = (&self.simulated, self.sockets.get(id)) {
            port.unbind(socket.local);
        }
        self.sockets.close(id);
    }

    /// # Panics
    /// If the socket is closed.
    pub fn local_address(&self, id: SocketId) -> SocketAddr {
        self.sockets.get(id).expect("the caller owns an open socket").local
    }

    /// Datagrams that the kernel has dropped so far because the socket's receive buffer was full.
    pub fn receive_drops(&self, id: SocketId) -> u64 {
        match (&self.simulated, self.kernel_socket(id)) {
            (Some(port), _) => port.drops(id),
            (_, Some(socket)) if self.sockets.get(id).is_some_and(|socket| socket.coalesces) => {
                kernel::socket::drops(socket) * MOST_COALESCED
            }
            (_, Some(socket)) => kernel::socket::drops(socket),
            _ => 0,
        }
    }

    /// Datagrams that the kernel has so far refused to send from the socket.
    pub fn send_failures(&self, id: SocketId) -> u64 {
        self.sockets.get(id).map_or(0, |socket| socket.send_failures)
    }

    /// Queues a datagram. It leaves when the batch is full, and at the latest before the worker waits.
    pub fn send(&mut self, envelope: &Envelope, payload: &[u8]) {
        self.tap_sent(envelope, payload);
        while !self.outbox.push(envelope, payload) {
            self.flush();
        }
    }

    /// Queues a message on the connection with the envelope's destination. If there is none, it takes or opens one to
    /// the port that the peer `listens_on`.
    pub fn send_on_stream(&mut self, envelope: &Envelope, listens_on: u16, message: &[u8]) {
        self.tap_sent(envelope, message);
        let Some(local) = self.sockets.get(envelope.socket).map(|socket| socket.local) else { return };
        let from = envelope.source.unwrap_or(local.ip());
        if let Some(port) = &self.simulated {
            self.stats.stream_sent += 1;
            port.send_on_stream((from, local.port()).into(), envelope, message);
        } else if let Some(streams) = &mut self.streams {
            streams.send(from, envelope, listens_on, message, &mut self.stats);
        }
    }

    /// Hands every queued datagram to the kernel now.
    pub fn flush(&mut self) {
        self.streams.iter_mut().for_each(|streams| streams.flush(&mut self.stats));
        if self.outbox.runs.is_empty() {
            return;
        }
        match &self.simulated {
            Some(port) => port.send(&self.outbox, &self.sockets, &mut self.stats),
            None => kernel::send::send(&mut self.outbox, &mut self.sockets, &mut self.stats),
        }
        self.outbox.clear();
    }

    pub fn set_tap(&mut self, tap: Box<dyn Tap>) {
        self.tap = Some(tap);
    }

    fn tap_sent(&mut self, envelope: &Envelope, payload: &[u8]) {
        let Some(local) = self.tap.as_ref().and_then(|_| Some(self.sockets.get(envelope.socket)?.local)) else {
            return;
        };
        let source = (envelope.source.unwrap_or(local.ip()), local.port()).into();
        let packet = Tapped { at: self.now(), is_sent: true, source, destination: envelope.destination, payload };
        self.tap.iter_mut().for_each(|tap| tap.record(&packet));
    }

    pub(crate) fn tap_received(
        &mut self,
        &Datagram { socket, source, destination, arrival, payload, .. }: &Datagram<'_>,
    ) {
        let Some(tap) = &mut self.tap else { return };
        let destination = (destination, self.sockets.get(socket).map_or(0, |socket| socket.local.port())).into();
        tap.record(&Tapped { at: arrival, is_sent: false, source, destination, payload });
    }

    pub(crate) fn kernel_socket(&self, id: SocketId) -> Option<&socket2::Socket> {
        self.sockets.get(id)?.kernel.as_ref()
    }

    fn open(&mut self, spec: &SocketSpec, join_port: bool) -> io::Result<SocketId> {
        let (kernel, local) = match &self.simulated {
            Some(port) => (None, port.bind(spec.address, self.sockets.next_id(), join_port)?),
            None => {
                let (socket, local) = kernel::socket::bind(spec, join_port)?;
                if self.outbox.segmentation && self.sockets.next_id().0 == 0 && !kernel::socket::can_segment(&socket) {
                    (self.outbox.segmentation, self.stats.segmentation_refused) = (false, true);
                }
                (Some(socket), local)
            }
        };
        let receiver = kernel.as_ref().filter(|_| spec.separate_sender);
        let sender = receiver.map(|receiver| kernel::socket::bind_sender(spec, receiver, local)).transpose()?;
        let coalesces = spec.coalesces && kernel.as_ref().is_some_and(kernel::socket::coalesce);
        let SocketSpec { tag, large, peer, send_only, .. } = *spec;
        Ok(self.sockets.insert(Socket {
            kernel,
            sender,
            local,
            peer,
            tag,
            large,
            coalesces,
            send_only,
            send_failures: 0,
            closed: false,
        }))
    }
}
