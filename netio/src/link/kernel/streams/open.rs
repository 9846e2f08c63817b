//! How connections come about: by our accept, or by our connect.

use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;

use mio::unix::SourceFd;
use mio::{Interest, Token};
use socket2::Socket;

use super::connection::{Connection, Layer};
use super::ready::Rank;
use super::table::{Id, Key, Origin};
use super::{Closing, FIRST_LISTENER, Streams, Task};
use crate::kernel::{clock, tcp};
use crate::{Nanos, SocketId, Stats, tls};

const ACCEPTS_PER_STEP: usize = 16;

/// The TCP side of one UDP socket.
#[derive(Debug, Default)]
pub(super) struct Port {
    listener: Option<Socket>,
    is_queued: bool,
    security: Option<Security>,
}

#[derive(Debug)]
struct Security {
    client: Option<tls::Client>,
    server: Option<tls::Server>,
}

impl Streams {
    pub(crate) fn add_listener(&mut self, listener: Socket, beside: SocketId) -> io::Result<()> {
        let token = Token(FIRST_LISTENER + beside.index());
        self.poll.registry().register(&mut SourceFd(&listener.as_raw_fd()), token, Interest::READABLE)?;
        self.ports.insert(beside, Port { listener: Some(listener), ..Port::default() });
        Ok(())
    }

    pub(crate) fn secure(&mut self, socket: SocketId, client: Option<tls::Client>, server: Option<tls::Server>) {
        let port = self.ports.entry(socket).or_default();
        if server.is_none() {
            // The kernel then refuses connections for us, and a descriptor is saved.
            port.listener = None;
        }
        port.security = Some(Security { client, server });
    }

    pub(super) fn queue_listener(&mut self, beside: SocketId) {
        if let Some(port) = self.ports.get_mut(&beside)
            && !port.is_queued
        {
            port.is_queued = true;
            self.ready.push(Rank::Traffic, Task::Accept(beside));
        }
    }

    pub(super) fn accept(&mut self, beside: SocketId, stats: &mut Stats) {
        let Some(port) = self.ports.get_mut(&beside) else { return };
        port.is_queued = false;
        for _ in 0..ACCEPTS_PER_STEP {
            let Some(listener) = &self.ports[&beside].listener else { return };
            match tcp::accept(listener) {
                Ok((socket, local, peer)) => {
                    self.admit(socket, Key { socket: beside, origin: Origin::Accepted, local, peer }, stats);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) if error.raw_os_error() == Some(libc::EMFILE) && !self.evict(stats) => return,
                Err(_) => {}
            }
        }
        // Readiness is edge-triggered, so the poll will not report those that still wait.
        self.queue_listener(beside);
    }

    fn admit(&mut self, socket: Socket, key: Key, stats: &mut Stats) {
        let Some(layer) = self.layer_for(key) else { return };
        if !self.make_room(stats) {
            return self.report(key, Closing::Failed(ErrorKind::OutOfMemory), stats);
        }
        let id = self.table.insert(Connection::new(key, layer, 0));
        if let Err(error) = self.attach(id, socket) {
            self.close(id, Closing::Failed(error.kind()), stats);
        }
    }

    /// Adds a connection of ours. Returns `None` if it has failed already.
    pub(super) fn open(&mut self, key: Key, dscp: u8, stats: &mut Stats) -> Option<Id> {
        let Some(layer) = self.layer_for(key) else {
            self.report(key, Closing::NeverConnected(ErrorKind::Unsupported), stats);
            return None;
        };
        if !self.make_room(stats) {
            self.report(key, Closing::NeverConnected(ErrorKind::OutOfMemory), stats);
            return None;
        }
        // The others come by the thousand or start with a key exchange, so they wait for their turn.
        let connects_at_once = matches!(layer, Layer::Plain) && key.origin.owner().is_none();
        let id = self.table.insert(Connection::new(key, layer, dscp));
        if !connects_at_once {
            self.queue(id, clock::now());
        } else if let Err(closing) = self.connect(id) {
            self.close(id, closing, stats);
            return None;
        }
        Some(id)
    }

    pub(super) fn connect(&mut self, id: Id) -> Result<(), Closing> {
        let Some(&mut Connection { key, dscp, .. }) = self.table.get_mut(id) else { return Ok(()) };
        let mut socket = tcp::connect(key.local, key.peer, dscp);
        let lacks_descriptor = socket.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::EMFILE));
        if lacks_descriptor && self.dismiss_leaver(Nanos::MAX) {
            socket = tcp::connect(key.local, key.peer, dscp);
        }
        socket.and_then(|socket| self.attach(id, socket)).map_err(|error| Closing::never_connected(&error))?;
        self.table.get_mut(id).map_or(Ok(()), Connection::start_session)
    }

    fn attach(&mut self, id: Id, socket: Socket) -> io::Result<()> {
        let both_ways = Interest::READABLE | Interest::WRITABLE;
        self.poll.registry().register(&mut SourceFd(&socket.as_raw_fd()), Token(id.slot), both_ways)?;
        if let Some(connection) = self.table.get_mut(id) {
            connection.socket = Some(socket);
        }
        Ok(())
    }

    /// Returns `None` if the socket is secured, but not for connections in this direction.
    fn layer_for(&self, key: Key) -> Option<Layer> {
        let Some(Port { security: Some(security), .. }) = self.ports.get(&key.socket) else {
            return Some(Layer::Plain);
        };
        match key.origin {
            Origin::Accepted => security.server.clone().map(Layer::WillAccept),
            Origin::Ours(_) => security.client.clone().map(Layer::WillConnect),
        }
    }

    fn make_room(&mut self, stats: &mut Stats) -> bool {
        self.table.len() < self.framing.max_connections || self.evict(stats)
    }
}
