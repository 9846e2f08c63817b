//! One connection: its socket, its TLS, and the bytes that wait on either side.

use std::io::{self, ErrorKind, Read};
use std::mem;
use std::net::Shutdown;

use socket2::Socket;

use super::Closing;
use super::ready::Rank;
use super::table::{Key, Origin};
use crate::Nanos;
use crate::kernel::clock;
use crate::tls::{self, Session};

/// How often a connection is read before it is closed all the same.
const READS_TO_DRAIN: usize = 8;

/// What lies between the messages and TCP. A session costs time and memory, so it starts only when it is needed.
#[derive(Debug)]
pub(super) enum Layer {
    Plain,
    WillConnect(tls::Client),
    WillAccept(tls::Server),
    Tls(Box<Session>),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Handshake {
    pub(super) began: Nanos,
    pub(super) waited: Nanos,
}

/// What one read has brought.
pub(super) struct Input<'a> {
    pub(super) text: &'a [u8],
    /// The connection ends after `text`.
    pub(super) end: Option<Closing>,
    /// Readiness is edge-triggered, so the poll will not report what is left.
    pub(super) may_have_more: bool,
}

#[derive(Debug)]
pub(super) struct Connection {
    pub(super) key: Key,
    /// Absent until its turn to connect has come.
    pub(super) socket: Option<Socket>,
    pub(super) dscp: u8,
    layer: Layer,
    /// Present until the worker has been told that it is complete.
    pub(super) handshake: Option<Handshake>,
    /// The start of a message.
    pub(super) unread: Vec<u8>,
    /// Plain text, which under TLS waits here for the handshake.
    pub(super) unsent: Vec<u8>,
    /// When the poll first reported what has not been read yet.
    pub(super) readable_since: Option<Nanos>,
    pub(super) written_at: Nanos,
    pub(super) is_queued: bool,
    /// The poll has reported that the peer will send no more.
    pub(super) is_ending: bool,
    /// It was accepted, and has never sent a whole message.
    pub(super) is_newcomer: bool,
    /// The worker has closed it, and it stays only to write what waits and to see the peer close.
    pub(super) is_leaving: bool,
    is_connected: bool,
}

impl Connection {
    pub(super) fn new(key: Key, layer: Layer, dscp: u8) -> Self {
        let handshake = match layer {
            Layer::Plain => None,
            _ => Some(Handshake { began: clock::now(), waited: 0 }),
        };
        Self {
            key,
            socket: None,
            dscp,
            layer,
            handshake,
            unread: Vec::new(),
            unsent: Vec::new(),
            readable_since: None,
            written_at: 0,
            is_queued: false,
            is_ending: false,
            is_newcomer: key.origin == Origin::Accepted,
            is_leaving: false,
            is_connected: key.origin == Origin::Accepted,
        }
    }

    pub(super) fn rank(&self) -> Rank {
        match &self.layer {
            _ if self.socket.is_none() => Rank::Opening,
            Layer::WillConnect(_) | Layer::WillAccept(_) => Rank::Opening,
            Layer::Tls(session) if session.is_handshaking() => Rank::Handshake,
            Layer::Tls(_) | Layer::Plain => Rank::Traffic,
        }
    }

    /// Returns the handshake once, when it is complete.
    pub(super) fn take_finished_handshake(&mut self) -> Option<Handshake> {
        if self.session()?.is_handshaking() {
            return None;
        }
        self.handshake.take()
    }

    /// The bytes that the kernel has yet to take.
    pub(super) fn backlog(&self) -> usize {
        self.unsent.len() + self.session().map_or(0, |session| session.outgoing.len())
    }

    /// Whether room in the socket is all that some bytes wait for.
    pub(super) fn wants_to_write(&self) -> bool {
        match &self.layer {
            Layer::Plain => !self.unsent.is_empty(),
            Layer::Tls(session) => !session.outgoing.is_empty(),
            Layer::WillConnect(_) | Layer::WillAccept(_) => false,
        }
    }

    /// The bytes that its buffers take.
    pub(super) fn held(&self) -> usize {
        self.unread.capacity() + self.unsent.capacity() + self.session().map_or(0, Session::held)
    }

    fn session(&self) -> Option<&Session> {
        match &self.layer {
            Layer::Tls(session) => Some(session),
            _ => None,
        }
    }

    /// Starts the TLS session, if there is one to start.
    pub(super) fn start_session(&mut self) -> Result<(), Closing> {
        let session = match &self.layer {
            Layer::WillConnect(client) => Session::connect(client, self.key.peer.ip()),
            Layer::WillAccept(server) => Session::accept(server),
            Layer::Plain | Layer::Tls(_) => return Ok(()),
        };
        self.layer = Layer::Tls(Box::new(session.map_err(Closing::Tls)?));
        Ok(())
    }

    /// Reads once. The text is in `buffer`, or under TLS in `decrypted`.
    pub(super) fn read<'a>(&mut self, buffer: &'a mut [u8], decrypted: &'a mut Vec<u8>) -> Input<'a> {
        let without_text = |end| Input { text: &[], end, may_have_more: false };
        let Some(socket) = &mut self.socket else { return without_text(None) };
        let length = match socket.read(buffer) {
            Ok(0) => return without_text(Some(self.end_by_peer())),
            Ok(length) => length,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return without_text(None),
            Err(error) => return without_text(Some(self.end_by(&error))),
        };
        self.is_connected = true;
        let may_have_more = length == buffer.len() || self.is_ending;
        if let Err(closing) = self.start_session() {
            return without_text(Some(closing));
        }
        let Layer::Tls(session) = &mut self.layer else {
            return Input { text: &buffer[..length], end: None, may_have_more };
        };
        decrypted.clear();
        let end = match session.receive(&buffer[..length], decrypted) {
            Err(failure) => Some(Closing::Tls(failure)),
            Ok(()) if session.is_closed_by_peer() => Some(self.end_by_peer()),
            Ok(()) => None,
        };
        Input { text: decrypted, end, may_have_more }
    }

    fn end_by_peer(&self) -> Closing {
        match self.session() {
            Some(session) if session.is_handshaking() || session.is_within_record() => {
                Closing::Failed(ErrorKind::UnexpectedEof)
            }
            _ => Closing::ByPeer,
        }
    }

    fn end_by(&self, error: &io::Error) -> Closing {
        // Only a connection that was made can be reset.
        if self.is_connected || matches!(error.kind(), ErrorKind::ConnectionReset | ErrorKind::BrokenPipe) {
            return Closing::Failed(error.kind());
        }
        Closing::never_connected(error)
    }

    /// Gives the kernel as much as it takes.
    pub(super) fn write(&mut self) -> Result<(), Closing> {
        self.encrypt(self.is_leaving).map_err(Closing::Tls)?;
        match self.transmit() {
            Ok(()) => Ok(()),
            Err(error) => Err(self.unread_failure().map_or(self.end_by(&error), Closing::Tls)),
        }
    }

    fn encrypt(&mut self, is_last: bool) -> Result<(), tls::Failure> {
        let Layer::Tls(session) = &mut self.layer else { return Ok(()) };
        if session.is_handshaking() {
            return Ok(());
        }
        if !self.unsent.is_empty() {
            session.send(&mem::take(&mut self.unsent))?;
        }
        if is_last {
            session.close()?;
        }
        Ok(())
    }

    fn transmit(&mut self) -> io::Result<()> {
        let Some(socket) = &self.socket else { return Ok(()) };
        let bytes = match &mut self.layer {
            Layer::Plain => &mut self.unsent,
            Layer::Tls(session) => &mut session.outgoing,
            Layer::WillConnect(_) | Layer::WillAccept(_) => return Ok(()),
        };
        if bytes.is_empty() {
            return Ok(());
        }
        let now = clock::now();
        match socket.send_with_flags(bytes, libc::MSG_NOSIGNAL) {
            Ok(length) if length == bytes.len() => *bytes = Vec::new(),
            Ok(length) => _ = bytes.drain(..length),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
            Err(error) => return Err(error),
        }
        self.written_at = now;
        self.is_connected = true;
        Ok(())
    }

    /// A peer that refuses us sends an alert and closes. The alert says more than our failed write does.
    fn unread_failure(&mut self) -> Option<tls::Failure> {
        let Layer::Tls(session) = &mut self.layer else { return None };
        let mut buffer = [0; 4096];
        let length = self.socket.as_mut()?.read(&mut buffer).ok()?;
        session.receive(&buffer[..length], &mut Vec::new()).err()
    }

    /// Makes one attempt to write what waits, with close_notify or the alert, because the connection ends.
    pub(super) fn write_last(&mut self, closing: Closing) {
        if !matches!(closing, Closing::Tls(_)) {
            _ = self.encrypt(true);
        }
        self.drain();
        _ = self.transmit();
    }

    /// Ends our half only. After a full close, anything from the peer, such as a session ticket, would reset the
    /// connection and could take our last bytes with it.
    pub(super) fn shut_down(&self) {
        if let Some(socket) = &self.socket {
            _ = socket.shutdown(Shutdown::Write);
        }
    }

    /// Closing with data unread would reset the connection, and could take our last bytes with it.
    pub(super) fn drain(&mut self) {
        let Some(socket) = &mut self.socket else { return };
        let mut buffer = [0; super::READ_LEN];
        for _ in 0..READS_TO_DRAIN {
            if !socket.read(&mut buffer).is_ok_and(|length| length > 0) {
                return;
            }
        }
    }
}
