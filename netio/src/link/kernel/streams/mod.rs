//! TCP or TLS beside a UDP socket, on the same port. A worker gets whole messages, and never waits for a connection.
//!
//! The connections have an epoll set of their own, which either driver watches as one descriptor. The driver only has
//! the ready ones queued, by [`poll`]. The worker's loop then calls [`serve`], which works through the queue in short
//! turns, so that the voice is not held up.

mod close;
mod connection;
mod event;
mod framing;
mod open;
mod pace;
mod read;
mod ready;
mod serve;
mod table;
mod write;

use std::collections::{HashMap, VecDeque};
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use mio::{Events, Poll, Token};

pub use self::event::{Closing, StreamChange, StreamEvent};
pub use self::framing::{Frame, Framing};
use self::open::Port;
use self::pace::Pace;
use self::read::Buffers;
use self::ready::Ready;
pub(crate) use self::serve::serve;
use self::table::{Id, Key, Table};
use crate::kernel::{clock, process};
use crate::{Io, Nanos, SocketId};

const READ_LEN: usize = 32 * 1024;
const EVENTS_PER_POLL: usize = 1024;
/// Tokens from here on are listeners, by the number of their UDP socket. Those below are slots of the table.
const FIRST_LISTENER: usize = usize::MAX / 2;

/// One step of a turn.
#[derive(Clone, Copy, Debug)]
enum Task {
    Accept(SocketId),
    Serve { id: Id, queued_at: Nanos },
}

#[derive(Debug)]
pub(crate) struct Streams {
    poll: Poll,
    /// Lent to `gather`.
    polled: Option<Events>,
    /// The last poll was full, and nothing will report those that it left behind.
    must_poll: bool,
    framing: Framing,
    ports: HashMap<SocketId, Port>,
    table: Table,
    ready: Ready<Task>,
    pace: Pace,
    /// Those with something to send at the next flush.
    pending: Vec<Id>,
    /// Those that the worker has closed, oldest first, with the time at which we give up on them.
    leaving: VecDeque<(Id, Nanos)>,
    /// Those whose end the worker has yet to hear of.
    closed: VecDeque<(Key, Closing)>,
    /// The connection whose messages the worker is getting, unless it has closed it meanwhile.
    delivering: Option<Id>,
    /// Lent to `serve`.
    buffers: Buffers,
}

impl Streams {
    pub(crate) fn new(framing: Framing) -> io::Result<Self> {
        let poll = Poll::new()?;
        process::grow_descriptor_table(poll.as_raw_fd());
        Ok(Self {
            poll,
            polled: None,
            must_poll: false,
            framing,
            ports: HashMap::new(),
            table: Table::default(),
            ready: Ready::new(),
            pace: Pace::default(),
            pending: Vec::new(),
            leaving: VecDeque::new(),
            closed: VecDeque::new(),
            delivering: None,
            buffers: Buffers::default(),
        })
    }

    pub(crate) fn fd(&self) -> RawFd {
        self.poll.as_raw_fd()
    }

    fn due(&self) -> Option<Nanos> {
        if self.must_poll || !self.ready.is_empty() || !self.closed.is_empty() {
            return Some(0);
        }
        self.leaving.front().map(|&(_, deadline)| deadline)
    }

    /// Queues the connections and listeners that have become ready.
    fn gather(&mut self) {
        let mut events = self.polled.take().unwrap_or_else(|| Events::with_capacity(EVENTS_PER_POLL));
        let result = self.poll.poll(&mut events, Some(Duration::ZERO));
        self.must_poll = result.is_err() || events.iter().count() == EVENTS_PER_POLL;
        let now = clock::now();
        for event in &events {
            let Token(token) = event.token();
            match token.checked_sub(FIRST_LISTENER) {
                Some(number) => self.queue_listener(SocketId(number as u32)),
                None => self.note_readiness(token, event, now),
            }
        }
        self.polled = Some(events);
    }

    fn note_readiness(&mut self, slot: usize, event: &mio::event::Event, now: Nanos) {
        let Some(id) = self.table.in_slot(slot) else { return };
        let Some(connection) = self.table.get_mut(id) else { return };
        connection.is_ending |= event.is_read_closed();
        if event.is_readable() || event.is_error() || event.is_read_closed() {
            connection.readable_since.get_or_insert(now);
        } else if !connection.wants_to_write() {
            return;
        }
        self.queue(id, now);
    }

    fn queue(&mut self, id: Id, now: Nanos) {
        if let Some(connection) = self.table.get_mut(id)
            && !connection.is_queued
        {
            connection.is_queued = true;
            self.ready.push(connection.rank(), Task::Serve { id, queued_at: now });
        }
    }
}

/// For a driver to call when the streams' descriptor is readable.
pub(crate) fn poll(io: &mut Io) {
    if let Some(streams) = io.link.streams() {
        streams.gather();
    }
}

/// When [`serve`] has work, whatever the driver reports. The worker must not sleep past it.
pub(crate) fn due(io: &mut Io) -> Option<Nanos> {
    io.link.streams()?.due()
}
