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
    Whole(usize),
    /// Nobody can tell. The worker gets what there is, and may answer, before the connection is closed.
    Broken,
}

#[derive(Clone, Copy, Debug)]
pub struct Framing {
    pub frame: fn(&[u8]) -> Frame,
    /// With this many, a new one takes the place of one that has never sent a whole message, or is refused.
    pub max_connections: usize,
}

/// The UDP socket that a connection belongs to, our address and the peer's.
type Key = (SocketId, IpAddr, SocketAddr);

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
        let keys = [envelope.destination.port(), listens_on]
            .map(|port| (envelope.socket, from, SocketAddr::new(envelope.destination.ip(), port)));
        let open = keys.iter().find_map(|key| self.by_key.get(key).copied());
        let connect = || {
            self.make_room(stats).then_some(()).ok_or(io::ErrorKind::OutOfMemory)?;
            self.add(tcp::connect(from, keys[1].2, envelope.dscp)?, keys[1], 0)
        };
        let index = match open.map_or_else(connect, Ok) {
            Ok(index) => index,
            Err(error) => return stats.count_broken_stream(&error),
        };
        let unsent = &mut self.connections[index].unsent;
        self.pending.extend(unsent.is_empty().then_some(index));
        unsent.extend_from_slice(message);
        stats.stream_sent += 1;
        if unsent.len() > MAX_UNSENT {
            return self.cut_off(index, &io::ErrorKind::OutOfMemory.into(), stats);
        }
        self.count_held(index, stats);
    }

    pub(crate) fn flush(&mut self, stats: &mut Stats) {
        while let Some(index) = self.pending.pop() {
            self.write(index, stats);
        }
    }

    fn write(&mut self, index: usize, stats: &mut Stats) {
        let Some(connection) = self.connections.get_mut(index).filter(|connection| !connection.unsent.is_empty())
        else {
            return;
        };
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
            let (listener, beside) = (&self.listeners[number].0, self.listeners[number].1);
            match tcp::accept(listener) {
                Ok((socket, local, peer)) if self.make_room(stats) => {
                    self.accepted += 1;
                    let index = self.add(socket, (beside, local, peer), self.accepted);
                    self.newcomers.extend(index.map(|index| (index, self.accepted)));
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
        let (unread, unsent) = (Vec::new(), Vec::new());
        let index = self.connections.insert(Connection { socket, key, unread, unsent, counted: 0, newcomer });
        self.by_key.insert(key, index);
        Ok(index)
    }

    fn make_room(&mut self, stats: &mut Stats) -> bool {
        if self.newcomers.len() > 2 * self.connections.len() {
            self.newcomers.retain(|&entry| is_newcomer(&self.connections, entry));
        }
        self.connections.len() < self.framing.max_connections || self.drop_a_newcomer(stats)
    }

    fn drop_a_newcomer(&mut self, stats: &mut Stats) -> bool {
        let oldest =
            std::iter::from_fn(|| self.newcomers.pop_front()).find(|&entry| is_newcomer(&self.connections, entry));
        oldest.inspect(|&(index, _)| self.cut_off(index, &io::ErrorKind::TimedOut.into(), stats)).is_some()
    }

    fn count_held(&mut self, index: usize, stats: &mut Stats) {
        let connection = &mut self.connections[index];
        let held = connection.unread.capacity() + connection.unsent.capacity();
        self.held = self.held + held - std::mem::replace(&mut connection.counted, held);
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
    let Some(streams) = &mut io.streams else { return };
    // Room for all, since nothing would report those that were left behind.
    let most = streams.connections.len() + streams.listeners.len();
    let kept = streams.events.take().filter(|events| events.capacity() >= most);
    let (mut events, mut buffer) =
        (kept.unwrap_or_else(|| Events::with_capacity(2 * most)), std::mem::take(&mut streams.buffer));
    buffer.resize(READ_LEN, 0);
    _ = streams.poll.poll(&mut events, Some(Duration::ZERO));
    for event in &events {
        let (Some(streams), Token(token)) = (&mut io.streams, event.token()) else { return };
        if let Some(number) = token.checked_sub(FIRST_LISTENER) {
            streams.accept(number, &mut io.stats);
            continue;
        }
        streams.write(token, &mut io.stats);
        if event.is_readable() || event.is_error() {
            read(io, worker, token, &mut buffer, event.is_read_closed());
        }
    }
    if let Some(streams) = &mut io.streams {
        (streams.events, streams.buffer) = (Some(events), buffer);
    }
}

fn read(io: &mut Io, worker: &mut impl Worker, index: usize, buffer: &mut [u8], is_ending: bool) -> Option<()> {
    let streams = io.streams.as_mut()?;
    let (connection, frame) = (streams.connections.get_mut(index)?, streams.framing.frame);
    let length = match connection.socket.read(buffer) {
        Ok(length @ 1..) => length,
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => return None,
        ended => {
            let is_mid_message = !connection.unread.is_empty();
            let fault = ended.err().or(is_mid_message.then(|| io::ErrorKind::UnexpectedEof.into()));
            fault.iter().for_each(|why| io.stats.count_broken_stream(why));
            streams.close(index);
            return None;
        }
    };
    if length == buffer.len() || is_ending {
        look_again(streams.poll.registry(), &connection.socket, index, BOTH_WAYS);
    }
    let (key, mut unread) = (connection.key, std::mem::take(&mut connection.unread));
    let mut rest = &buffer[..length];
    if !unread.is_empty() {
        unread.extend_from_slice(rest);
        rest = &unread;
    }
    let ((socket, destination, source), arrival, available) = (key, clock::now(), rest.len());
    let (tag, mut is_broken) = (io.sockets.get(socket)?.tag, false);
    while !rest.is_empty() {
        let length = match frame(rest) {
            Frame::Partial => break,
            Frame::Whole(length) => length,
            Frame::Broken => {
                is_broken = true;
                rest.len()
            }
        };
        let payload = rest.split_off(..length)?;
        crate::run::deliver(
            io,
            worker,
            &Datagram { socket, tag, source, destination, arrival, dscp: 0, by_stream: true, payload },
        );
    }
    // The worker's sends may have closed the connection, and opened another in its slot.
    let streams = io.streams.as_mut()?;
    let connection = streams.connections.get_mut(index).filter(|connection| connection.key == key)?;
    connection.newcomer *= u64::from(rest.len() == available);
    connection.unread = rest.to_vec();
    if is_broken {
        // Closing with data unread would reset the connection, and could take the answer with it.
        _ = (0..8).find(|_| !connection.socket.read(buffer).is_ok_and(|length| length > 0));
        streams.write(index, &mut io.stats);
        streams.cut_off(index, &io::ErrorKind::InvalidData.into(), &mut io.stats);
    } else {
        streams.count_held(index, &mut io.stats);
    }
    Some(())
}
