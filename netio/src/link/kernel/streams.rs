//! TCP beside a UDP socket, on the same port. A worker gets whole messages, and never waits for a connection.
//!
//! The connections have an epoll set of their own, which either driver watches as one descriptor.

use std::collections::{HashMap, VecDeque};
use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token};
use slab::Slab;
use socket2::Socket;

use crate::kernel::{clock, tcp};
use crate::{Datagram, Envelope, Io, SocketId, Stats, Worker};

const READ_LEN: usize = 32 * 1024;
const ACCEPTS_PER_TURN: usize = 64;
/// How often a broken connection is read before it is closed all the same.
const READS_TO_DRAIN: usize = 8;
/// A peer that leaves this much unread is cut off.
const MAX_UNSENT: usize = 4 << 20;
/// For all connections together. Past it, the one that holds the most is cut off.
const MAX_HELD: usize = 64 << 20;
/// Tokens from here on are listeners.
const FIRST_LISTENER: usize = usize::MAX / 2;
const BOTH_WAYS: Interest = Interest::READABLE.add(Interest::WRITABLE);

/// Where the first message of a stream ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frame {
    /// More must come first. The framer bounds how much.
    Partial,
    /// The message is complete, and has this many bytes.
    Whole(usize),
    /// Nobody can tell. The worker gets what there is, and may answer, before the connection is closed.
    Broken,
}

/// How a worker's TCP connections are cut into messages, and how many there may be.
#[derive(Clone, Copy, Debug)]
pub struct Framing {
    /// Finds the end of the first message in the bytes that have come so far.
    pub frame: fn(&[u8]) -> Frame,
    /// With this many, a new one takes the place of one that has never sent a whole message, or is refused.
    pub max_connections: usize,
}

/// What tells a connection from all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Key {
    /// The UDP socket that it belongs to.
    socket: SocketId,
    local: IpAddr,
    peer: SocketAddr,
}

#[derive(Debug)]
struct Connection {
    socket: Socket,
    key: Key,
    unread: Vec<u8>,
    unsent: Vec<u8>,
    /// What it adds to `Streams::held`.
    counted: usize,
    /// Tells it from an earlier one in its slot. Zero once it has sent a message, and in one that we opened.
    newcomer: u64,
}

#[derive(Debug)]
pub(crate) struct Streams {
    poll: Poll,
    framing: Framing,
    listeners: Vec<(Socket, SocketId)>,
    connections: Slab<Connection>,
    by_key: HashMap<Key, usize>,
    /// Those with something to send.
    pending: Vec<usize>,
    /// Oldest first.
    newcomers: VecDeque<(usize, u64)>,
    accepted: u64,
    held: usize,
    /// These two are lent to `serve`.
    events: Option<Events>,
    buffer: Vec<u8>,
}

impl Streams {
    pub(crate) fn new(framing: Framing) -> io::Result<Self> {
        Ok(Self {
            poll: Poll::new()?,
            framing,
            listeners: Vec::new(),
            connections: Slab::new(),
            by_key: HashMap::new(),
            pending: Vec::new(),
            newcomers: VecDeque::new(),
            accepted: 0,
            held: 0,
            events: None,
            buffer: Vec::new(),
        })
    }

    pub(crate) fn fd(&self) -> RawFd {
        self.poll.as_raw_fd()
    }

    pub(crate) fn add_listener(&mut self, listener: Socket, beside: SocketId) -> io::Result<()> {
        let token = Token(FIRST_LISTENER + self.listeners.len());
        self.poll.registry().register(&mut SourceFd(&listener.as_raw_fd()), token, Interest::READABLE)?;
        self.listeners.push((listener, beside));
        Ok(())
    }

    pub(crate) fn send(
        &mut self,
        from: IpAddr,
        envelope: &Envelope,
        listens_on: u16,
        message: &[u8],
        stats: &mut Stats,
    ) {
        let key = Key {
            socket: envelope.socket,
            local: from,
            peer: SocketAddr::new(envelope.destination.ip(), envelope.destination.port()),
        };
        let index = match self.find_or_connect(key, listens_on, envelope.dscp, stats) {
            Ok(index) => index,
            Err(error) => return stats.count_broken_stream(&error),
        };
        let unsent = &mut self.connections[index].unsent;
        if unsent.is_empty() {
            self.pending.push(index);
        }
        unsent.extend_from_slice(message);
        stats.stream_sent += 1;
        if unsent.len() > MAX_UNSENT {
            return self.cut_off(index, &io::ErrorKind::OutOfMemory.into(), stats);
        }
        self.count_held(index, stats);
    }

    /// The connection with this key, or else one with the port that the peer `listens_on`, which is opened if need be.
    fn find_or_connect(&mut self, mut key: Key, listens_on: u16, dscp: u8, stats: &mut Stats) -> io::Result<usize> {
        if let Some(&index) = self.by_key.get(&key) {
            return Ok(index);
        }
        key.peer.set_port(listens_on);
        if let Some(&index) = self.by_key.get(&key) {
            return Ok(index);
        }
        if !self.make_room(stats) {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        let socket = tcp::connect(key.local, key.peer, dscp)?;
        self.add(socket, key, 0)
    }

    pub(crate) fn flush(&mut self, stats: &mut Stats) {
        while let Some(index) = self.pending.pop() {
            self.write(index, stats);
        }
    }

    fn write(&mut self, index: usize, stats: &mut Stats) {
        let Some(connection) = self.connections.get_mut(index) else { return };
        if connection.unsent.is_empty() {
            return;
        }
        match connection.socket.send_with_flags(&connection.unsent, libc::MSG_NOSIGNAL) {
            Ok(length) if length == connection.unsent.len() => connection.unsent = Vec::new(),
            Ok(length) => _ = connection.unsent.drain(..length),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => return self.cut_off(index, &error, stats),
        }
        self.count_held(index, stats);
    }

    fn accept(&mut self, number: usize, stats: &mut Stats) {
        for _ in 0..ACCEPTS_PER_TURN {
            let (ref listener, beside) = self.listeners[number];
            match tcp::accept(listener) {
                Ok((socket, local, peer)) if self.make_room(stats) => {
                    self.accepted += 1;
                    let key = Key { socket: beside, local, peer };
                    if let Ok(index) = self.add(socket, key, self.accepted) {
                        self.newcomers.push_back((index, self.accepted));
                    }
                }
                Ok(_) => stats.count_broken_stream(&io::ErrorKind::OutOfMemory.into()),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
                Err(error) if error.raw_os_error() == Some(libc::EMFILE) && !self.drop_a_newcomer(stats) => return,
                Err(_) => {}
            }
        }
        look_again(self.poll.registry(), &self.listeners[number].0, FIRST_LISTENER + number, Interest::READABLE);
    }

    fn add(&mut self, socket: Socket, key: Key, newcomer: u64) -> io::Result<usize> {
        self.poll.registry().register(
            &mut SourceFd(&socket.as_raw_fd()),
            Token(self.connections.vacant_key()),
            BOTH_WAYS,
        )?;
        let connection = Connection { socket, key, unread: Vec::new(), unsent: Vec::new(), counted: 0, newcomer };
        let index = self.connections.insert(connection);
        self.by_key.insert(key, index);
        Ok(index)
    }

    fn make_room(&mut self, stats: &mut Stats) -> bool {
        if self.newcomers.len() > 2 * self.connections.len() {
            self.newcomers.retain(|&entry| is_newcomer(&self.connections, entry));
        }
        self.connections.len() < self.framing.max_connections || self.drop_a_newcomer(stats)
    }

    /// Cuts off the oldest connection that has never sent a whole message. Returns whether there was one.
    fn drop_a_newcomer(&mut self, stats: &mut Stats) -> bool {
        while let Some((index, number)) = self.newcomers.pop_front() {
            if is_newcomer(&self.connections, (index, number)) {
                self.cut_off(index, &io::ErrorKind::TimedOut.into(), stats);
                return true;
            }
        }
        false
    }

    fn count_held(&mut self, index: usize, stats: &mut Stats) {
        let connection = &mut self.connections[index];
        let held = connection.unread.capacity() + connection.unsent.capacity();
        debug_assert!(connection.counted <= self.held, "the total includes every connection");
        self.held = self.held - connection.counted + held;
        connection.counted = held;
        if self.held > MAX_HELD {
            let largest = self.connections.iter().max_by_key(|(_, connection)| connection.counted);
            self.cut_off(largest.map_or(index, |(index, _)| index), &io::ErrorKind::OutOfMemory.into(), stats);
        }
    }

    fn cut_off(&mut self, index: usize, why: &io::Error, stats: &mut Stats) {
        stats.count_broken_stream(why);
        self.close(index);
    }

    fn close(&mut self, index: usize) {
        let Some(connection) = self.connections.try_remove(index) else { return };
        self.held -= connection.counted;
        if self.by_key.get(&connection.key) == Some(&index) {
            self.by_key.remove(&connection.key);
        }
    }
}

fn is_newcomer(connections: &Slab<Connection>, (index, number): (usize, u64)) -> bool {
    connections.get(index).is_some_and(|connection| connection.newcomer == number)
}

/// Readiness is edge-triggered, so a socket that has had its turn and may have more must be reported anew.
fn look_again(registry: &Registry, socket: &Socket, token: usize, interest: Interest) {
    _ = registry.reregister(&mut SourceFd(&socket.as_raw_fd()), Token(token), interest);
}

/// Gives every connection that is ready one turn.
pub(crate) fn serve(io: &mut Io, worker: &mut impl Worker) {
    let Some(streams) = io.link.streams() else { return };
    // Room for all, since nothing would report those that were left behind.
    let most = streams.connections.len() + streams.listeners.len();
    let mut events = match streams.events.take() {
        Some(events) if events.capacity() >= most => events,
        _ => Events::with_capacity(2 * most),
    };
    let mut buffer = std::mem::take(&mut streams.buffer);
    buffer.resize(READ_LEN, 0);
    _ = streams.poll.poll(&mut events, Some(Duration::ZERO));
    for event in &events {
        let Some(streams) = io.link.streams() else { return };
        let Token(token) = event.token();
        if let Some(number) = token.checked_sub(FIRST_LISTENER) {
            streams.accept(number, &mut io.stats);
            continue;
        }
        streams.write(token, &mut io.stats);
        if event.is_readable() || event.is_error() {
            read(io, worker, token, &mut buffer, event.is_read_closed());
        }
    }
    if let Some(streams) = io.link.streams() {
        streams.events = Some(events);
        streams.buffer = buffer;
    }
}

/// Reads from a connection once, and gives the worker the messages that are then complete.
fn read(io: &mut Io, worker: &mut impl Worker, index: usize, buffer: &mut [u8], is_ending: bool) {
    let Some(streams) = io.link.streams() else { return };
    let Some(connection) = streams.connections.get_mut(index) else { return };
    let length = match connection.socket.read(buffer) {
        Ok(0) if connection.unread.is_empty() => return streams.close(index),
        Ok(0) => return streams.cut_off(index, &io::ErrorKind::UnexpectedEof.into(), &mut io.stats),
        Ok(length) => length,
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
        Err(error) => return streams.cut_off(index, &error, &mut io.stats),
    };
    if length == buffer.len() || is_ending {
        look_again(streams.poll.registry(), &connection.socket, index, BOTH_WAYS);
    }
    let key = connection.key;
    let framing = streams.framing;
    let mut unread = std::mem::take(&mut connection.unread);
    let mut bytes = &buffer[..length];
    if !unread.is_empty() {
        unread.extend_from_slice(bytes);
        bytes = &unread;
    }
    let Some(delivered) = deliver_messages(io, worker, key, framing, bytes) else { return };

    // The worker's sends may have closed the connection, and opened another in its slot.
    let Some(streams) = io.link.streams() else { return };
    let Some(connection) = streams.connections.get_mut(index) else { return };
    if connection.key != key {
        return;
    }
    if delivered.length > 0 {
        connection.newcomer = 0;
    }
    connection.unread = bytes[delivered.length..].to_vec();
    if delivered.is_broken {
        drain(&mut connection.socket, buffer);
        streams.write(index, &mut io.stats);
        streams.cut_off(index, &io::ErrorKind::InvalidData.into(), &mut io.stats);
    } else {
        streams.count_held(index, &mut io.stats);
    }
}

/// How much of a connection's bytes the worker has got.
struct Delivered {
    length: usize,
    /// The last of them were no message.
    is_broken: bool,
}

/// Returns `None` if the UDP socket is closed, or if the framer names more bytes than there are.
fn deliver_messages(
    io: &mut Io,
    worker: &mut impl Worker,
    key: Key,
    framing: Framing,
    bytes: &[u8],
) -> Option<Delivered> {
    let arrival = clock::now();
    let tag = io.sockets.get(key.socket)?.tag;
    let mut delivered = Delivered { length: 0, is_broken: false };
    while delivered.length < bytes.len() {
        let rest = &bytes[delivered.length..];
        let payload = match (framing.frame)(rest) {
            Frame::Partial => break,
            Frame::Whole(length) => rest.get(..length)?,
            Frame::Broken => {
                delivered.is_broken = true;
                rest
            }
        };
        delivered.length += payload.len();
        let message = Datagram {
            socket: key.socket,
            tag,
            source: key.peer,
            destination: key.local,
            arrival,
            dscp: 0,
            by_stream: true,
            payload,
        };
        crate::run::deliver(io, worker, &message);
    }
    Some(delivered)
}

/// Closing with data unread would reset the connection, and could take the answer with it.
fn drain(socket: &mut Socket, buffer: &mut [u8]) {
    for _ in 0..READS_TO_DRAIN {
        if !socket.read(buffer).is_ok_and(|length| length > 0) {
            return;
        }
    }
}
