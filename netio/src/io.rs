//! A worker's handle on its clock, timers and sockets.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use crate::kernel::event::Event;
use crate::link::kernel::KernelLink;
use crate::link::xdp::XdpLink;
use crate::link::{Link, Listener};
use crate::outbox::{Envelope, Outbox, Run};
use crate::socket::{Socket, Sockets, Steering};
use crate::{Framing, Nanos, SocketId, SocketSpec, Tap, Tapped, Timers, tls};

/// A UDP datagram that a worker has received, or one message from a TCP connection.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Datagram<'a> {
    /// The socket that received it.
    pub socket: SocketId,
    /// From the socket's [`SocketSpec`].
    pub tag: u32,
    /// The sender's address and port.
    pub source: SocketAddr,
    /// The local or multicast address that it was sent to.
    pub destination: IpAddr,
    /// The kernel's receive time where the socket asked for it, and otherwise when the worker read the datagram.
    /// For a message, it is when its connection was found ready, or our last write on it if that is later.
    pub arrival: Nanos,
    /// Zero unless the socket asked for it.
    pub dscp: u8,
    /// It is a message from a TCP connection on the socket's port.
    pub by_stream: bool,
    /// The owner of that connection, if [`Io::send_on_own_stream`] opened it. It is `None` in a simulation.
    #[doc(hidden)]
    pub stream_owner: Option<u32>,
    /// The UDP payload, or the whole message.
    pub payload: &'a [u8],
}

/// Datagrams as they are on the wire, where each segment of an offloaded send is one. Bytes are UDP payload.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Stats {
    /// Datagrams sent.
    pub sent: u64,
    /// The bytes of `sent`.
    pub sent_bytes: u64,
    /// Those of `sent` that shared their send with others.
    pub segmented: u64,
    /// Datagrams that the kernel refused to send.
    pub send_failures: u64,
    /// The OS error code of the latest failure.
    pub last_send_error: Option<i32>,
    /// Times that a connected socket's peer was reported to have no such port.
    pub refusals: u64,
    /// The kernel refused segmentation offload, and it was turned off.
    pub segmentation_refused: bool,
    /// Datagrams given to the worker.
    pub received: u64,
    /// The bytes of `received`.
    pub received_bytes: u64,
    /// Too long for the receive buffer, and dropped.
    pub oversized: u64,
    /// Times that io_uring ran out of buffers. The datagrams wait in the socket, so nothing is lost by it.
    pub buffers_exhausted: u64,
    /// Messages sent over TCP, which are in none of the other counts.
    pub stream_sent: u64,
    /// Messages received over TCP, which are in no other count either.
    pub stream_received: u64,
    /// Connections that could not be made, failed, or were cut off.
    pub broken_streams: u64,
    /// Why the latest of `broken_streams` broke.
    pub last_stream_error: Option<io::ErrorKind>,
    /// Times that a send found its socket's buffer full, and was tried again on a spare socket. The kernel counts one or
    /// two send buffer errors for each, though nothing need be lost.
    #[doc(hidden)]
    pub full_send_buffers: u64,
    /// Those of `sent` that left through AF_XDP.
    #[doc(hidden)]
    pub xdp_sent: u64,
    /// Those of `sent` that could not, as they were for the sender's own addresses.
    #[doc(hidden)]
    pub xdp_sent_to_own: u64,
    /// Those of `received` that came through AF_XDP.
    #[doc(hidden)]
    pub xdp_received: u64,
    /// Frames that arrived on another worker's queue, which passed them on.
    #[doc(hidden)]
    pub xdp_handed_over: u64,
    /// Frames that came through AF_XDP with a wrong UDP checksum, and were dropped.
    #[doc(hidden)]
    pub xdp_damaged: u64,
}

impl Stats {
    pub(crate) fn count_sent(&mut self, run: &Run) {
        self.sent += run.count as u64;
        self.sent_bytes += (run.count * run.len) as u64;
        if run.count > 1 {
            self.segmented += run.count as u64;
        }
    }

    pub(crate) fn count_broken_stream(&mut self, why: io::ErrorKind) {
        self.broken_streams += 1;
        self.last_stream_error = Some(why);
    }
}

/// Makes a worker's `on_wake` run, from any thread.
#[derive(Clone, Debug)]
pub struct Waker(pub(crate) Arc<Event>);

impl Waker {
    /// Wakes the worker. Calls that come before it has woken count as one.
    pub fn wake(&self) {
        self.0.raise();
    }
}

/// A worker's clock, timers and sockets, whether they are the kernel's or simulated.
#[derive(Debug)]
pub struct Io {
    /// Those that fall due are given to [`crate::Worker::on_timer`].
    pub timers: Timers,
    pub(crate) sockets: Sockets,
    pub(crate) stats: Stats,
    pub(crate) waker: Waker,
    pub(crate) link: Link,
    tap: Option<Box<dyn Tap>>,
    outbox: Outbox,
}

impl Io {
    /// For a worker on real sockets.
    pub fn new() -> io::Result<Self> {
        Self::on_link(Link::Kernel(KernelLink::default()))
    }

    pub(crate) fn on_link(link: Link) -> io::Result<Self> {
        Ok(Self {
            timers: Timers::default(),
            sockets: Sockets::default(),
            stats: Stats::default(),
            waker: Waker(Arc::new(Event::new()?)),
            link,
            tap: None,
            outbox: Outbox::new(true),
        })
    }

    pub(crate) fn use_xdp(&mut self, link: XdpLink) {
        assert_eq!(self.sockets.next_id().index(), 0, "the link is chosen before the first socket");
        self.link = Link::Xdp(link);
    }

    /// Whether consecutive datagrams of one size and destination may share a send. It is on at first.
    pub fn set_segmentation(&mut self, on: bool) {
        self.outbox.segmentation = on;
    }

    /// The monotonic clock, or the virtual time in a simulation.
    pub fn now(&self) -> Nanos {
        self.link.now()
    }

    /// The totals of all sockets so far.
    pub fn stats(&self) -> Stats {
        self.stats
    }

    /// A handle with which other threads wake this worker.
    pub fn waker(&self) -> Waker {
        self.waker.clone()
    }

    /// Opens a UDP socket, whose datagrams go to [`crate::Worker::on_datagram`].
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
            io.link.steer(io.open_socket(id), steering, ids.len())?;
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
            let ids = Self::bind_steered(workers, spec, first)?;
            let mut bound = spec.clone();
            bound.address = workers[0].local_address(ids[0]);
            match Self::listen_on_all(workers, &bound, steering) {
                Ok(listeners) => {
                    for ((io, listener), &id) in workers.iter_mut().zip(listeners).zip(&ids) {
                        io.link.take_connections(listener, id, framing)?;
                    }
                    return Ok(ids);
                }
                Err(error) if spec.address.port() != 0 || attempt == ATTEMPTS => return Err(error),
                Err(_) => {
                    for (io, id) in workers.iter_mut().zip(ids) {
                        io.close(id);
                    }
                }
            }
        }
    }

    fn listen_on_all(workers: &[Self], spec: &SocketSpec, steering: Steering) -> io::Result<Vec<Listener>> {
        let mut listeners = Vec::new();
        for (position, io) in workers.iter().enumerate() {
            listeners.push(io.link.listen(spec, steering, position)?);
        }
        Ok(listeners)
    }

    /// Sends what is waiting, and closes the socket.
    pub fn close(&mut self, id: SocketId) {
        self.flush();
        if let Some(socket) = self.sockets.get(id) {
            self.link.unbind(socket);
        }
        self.sockets.close(id);
    }

    /// The address and port that the socket is bound to.
    ///
    /// # Panics
    /// If the socket is closed.
    pub fn local_address(&self, id: SocketId) -> SocketAddr {
        self.open_socket(id).local
    }

    /// Datagrams that the kernel has dropped so far because the socket's receive buffer was full.
    pub fn receive_drops(&self, id: SocketId) -> u64 {
        self.sockets.get(id).map_or(0, |socket| self.link.receive_drops(id, socket))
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
        self.send_message(envelope, listens_on, None, message);
    }

    /// As `send_on_stream`, on a connection that belongs to `owner` alone. If we have accepted a connection from exactly
    /// the envelope's destination, the message goes there, because it is a response.
    #[doc(hidden)]
    pub fn send_on_own_stream(&mut self, envelope: &Envelope, listens_on: u16, owner: u32, message: &[u8]) {
        self.send_message(envelope, listens_on, Some(owner), message);
    }

    fn send_message(&mut self, envelope: &Envelope, listens_on: u16, owner: Option<u32>, message: &[u8]) {
        self.tap_sent(envelope, message);
        let Some(socket) = self.sockets.get(envelope.socket) else { return };
        self.link.send_on_stream(socket.source_of(envelope), envelope, listens_on, owner, message, &mut self.stats);
    }

    /// Closes the connection that we opened to the envelope's destination, if there is one. It has five seconds to write
    /// what waits, and close_notify. No more messages or events come from it, and it is not counted as broken.
    #[doc(hidden)]
    pub fn close_stream(&mut self, envelope: &Envelope, owner: Option<u32>) {
        let Some(socket) = self.sockets.get(envelope.socket) else { return };
        if let Some(streams) = self.link.streams() {
            streams.leave(socket.source_of(envelope).ip(), envelope, owner);
        }
    }

    /// From now on the socket's connections carry only TLS. Those that we open use `client`, and without one they fail.
    /// Those that we accept use `server`, and without one the TCP port is closed.
    ///
    /// It must come after `bind_with_streams`, and before the worker starts. In a simulation it does nothing.
    #[doc(hidden)]
    pub fn secure_streams(&mut self, socket: SocketId, client: Option<tls::Client>, server: Option<tls::Server>) {
        if let Some(streams) = self.link.streams() {
            streams.secure(socket, client, server);
        }
    }

    /// Sends every queued datagram and message now.
    pub fn flush(&mut self) {
        self.link.flush_streams(&mut self.stats);
        if self.outbox.runs.is_empty() {
            return;
        }
        self.link.send(&mut self.outbox, &mut self.sockets, &mut self.stats);
        self.outbox.clear();
    }

    /// Shows `tap` all that is sent and received from now on. It replaces any earlier one.
    pub fn set_tap(&mut self, tap: Box<dyn Tap>) {
        self.tap = Some(tap);
    }

    fn tap_sent(&mut self, envelope: &Envelope, payload: &[u8]) {
        let Some(tap) = &mut self.tap else { return };
        let Some(socket) = self.sockets.get(envelope.socket) else { return };
        tap.record(&Tapped {
            at: self.link.now(),
            is_sent: true,
            source: socket.source_of(envelope),
            destination: envelope.destination,
            payload,
        });
    }

    pub(crate) fn tap_received(&mut self, datagram: &Datagram<'_>) {
        let Some(tap) = &mut self.tap else { return };
        let port = self.sockets.get(datagram.socket).map_or(0, |socket| socket.local.port());
        tap.record(&Tapped {
            at: datagram.arrival,
            is_sent: false,
            source: datagram.source,
            destination: SocketAddr::new(datagram.destination, port),
            payload: datagram.payload,
        });
    }

    fn open_socket(&self, id: SocketId) -> &Socket {
        self.sockets.get(id).expect("the caller owns an open socket")
    }

    fn open(&mut self, spec: &SocketSpec, join_port: bool) -> io::Result<SocketId> {
        let id = self.sockets.next_id();
        let socket = self.link.bind(spec, id, join_port)?;
        // The answer is the same for all sockets, so only the first is asked.
        if self.outbox.segmentation && id.index() == 0 && !self.link.can_segment(&socket) {
            self.outbox.segmentation = false;
            self.stats.segmentation_refused = true;
        }
        let inserted = self.sockets.insert(socket);
        assert_eq!(inserted, id, "the link knows the socket by this number");
        Ok(id)
    }
}
