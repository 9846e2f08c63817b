//! One connection's TLS, without I/O.
//!
//! It uses rustls's unbuffered interface, so that an idle connection holds no buffer and a busy one's can be counted.

use std::fmt;
use std::net::IpAddr;

use rustls::client::UnbufferedClientConnection;
use rustls::server::UnbufferedServerConnection;
use rustls::unbuffered::{ConnectionState, EncodeError, EncryptError, UnbufferedStatus, WriteTraffic};
use rustls::{CommonState, Error};

use super::{Client, Failure, Server};

/// The longest handshake message that rustls takes, with room for its records' overhead.
const MAX_INCOMING: usize = 96 << 10;
/// Enough for the header, nonce and tag of a few records.
const USUAL_OVERHEAD: usize = 128;

pub(crate) struct Session {
    side: Side,
    /// The start of a record or of a handshake message. rustls may have decrypted some of it in place.
    incoming: Vec<u8>,
    /// Records for the peer. The caller removes what it has sent.
    pub(crate) outgoing: Vec<u8>,
    is_closed_by_peer: bool,
    is_closed_by_us: bool,
}

enum Side {
    Client(UnbufferedClientConnection),
    Server(UnbufferedServerConnection),
}

/// What to do once rustls has dealt with all that came in.
#[derive(Clone, Copy)]
enum Wish<'a> {
    Nothing,
    Send(&'a [u8]),
    Close,
}

enum Progress {
    More,
    PeerClosed,
    Done,
}

impl Session {
    /// Leaves the ClientHello in `outgoing`.
    pub(crate) fn connect(client: &Client, peer: IpAddr) -> Result<Self, Failure> {
        let connection = UnbufferedClientConnection::new(client.config.clone(), client.name_of(peer));
        let mut session = Self::new(Side::Client(connection.map_err(|_| Failure::Other)?));
        session.run(Wish::Nothing, &mut Vec::new())?;
        Ok(session)
    }

    pub(crate) fn accept(server: &Server) -> Result<Self, Failure> {
        let connection = UnbufferedServerConnection::new(server.config.clone());
        Ok(Self::new(Side::Server(connection.map_err(|_| Failure::Other)?)))
    }

    fn new(side: Side) -> Self {
        Self { side, incoming: Vec::new(), outgoing: Vec::new(), is_closed_by_peer: false, is_closed_by_us: false }
    }

    /// Takes bytes from the peer, and appends what they say to `text`. After a failure, `outgoing` may hold an alert,
    /// and the session must not be used again.
    pub(crate) fn receive(&mut self, bytes: &[u8], text: &mut Vec<u8>) -> Result<(), Failure> {
        // Nobody wants the text, and rustls asserts that no alert follows our close_notify.
        if self.is_closed_by_us {
            return Ok(());
        }
        self.incoming.extend_from_slice(bytes);
        self.run(Wish::Nothing, text)?;
        if self.incoming.len() > MAX_INCOMING {
            return Err(Failure::Other);
        }
        Ok(())
    }

    /// The handshake must be complete.
    pub(crate) fn send(&mut self, text: &[u8]) -> Result<(), Failure> {
        debug_assert!(!self.is_handshaking(), "the text would be lost");
        self.run(Wish::Send(text), &mut Vec::new())
    }

    /// Adds close_notify to `outgoing`, once.
    pub(crate) fn close(&mut self) -> Result<(), Failure> {
        if self.is_closed_by_us {
            return Ok(());
        }
        self.is_closed_by_us = true;
        self.run(Wish::Close, &mut Vec::new())
    }

    pub(crate) fn is_handshaking(&self) -> bool {
        self.state().is_handshaking()
    }

    pub(crate) fn is_closed_by_peer(&self) -> bool {
        self.is_closed_by_peer
    }

    pub(crate) fn is_within_record(&self) -> bool {
        !self.incoming.is_empty() && !self.is_closed_by_peer
    }

    /// The bytes that its buffers take.
    pub(crate) fn held(&self) -> usize {
        self.incoming.capacity() + self.outgoing.capacity()
    }

    fn state(&self) -> &CommonState {
        match &self.side {
            Side::Client(connection) => connection,
            Side::Server(connection) => connection,
        }
    }

    fn run(&mut self, wish: Wish<'_>, text: &mut Vec<u8>) -> Result<(), Failure> {
        let mut used = 0;
        loop {
            match self.step(&mut used, wish, text) {
                Ok(Progress::More) => {}
                Ok(Progress::PeerClosed) => self.is_closed_by_peer = true,
                Ok(Progress::Done) => break,
                Err(error) => {
                    self.fetch_alert(used, text);
                    return Err(Failure::of(&error, self.state()));
                }
            }
        }
        if used > 0 {
            self.incoming = self.incoming[used..].to_vec();
        }
        Ok(())
    }

    /// rustls hands over what it has queued before it looks at any more input.
    fn fetch_alert(&mut self, mut used: usize, text: &mut Vec<u8>) {
        while self.state().wants_write() {
            if !matches!(self.step(&mut used, Wish::Nothing, text), Ok(Progress::More)) {
                return;
            }
        }
    }

    /// `used` counts the bytes of `incoming` that rustls is done with.
    fn step(&mut self, used: &mut usize, wish: Wish<'_>, text: &mut Vec<u8>) -> Result<Progress, Error> {
        let incoming = &mut self.incoming[*used..];
        let outgoing = &mut self.outgoing;
        match &mut self.side {
            Side::Client(connection) => act(connection.process_tls_records(incoming), used, wish, text, outgoing),
            Side::Server(connection) => act(connection.process_tls_records(incoming), used, wish, text, outgoing),
        }
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Session").field("is_handshaking", &self.is_handshaking()).finish_non_exhaustive()
    }
}

fn act<Data>(
    status: UnbufferedStatus<'_, '_, Data>,
    used: &mut usize,
    wish: Wish<'_>,
    text: &mut Vec<u8>,
    outgoing: &mut Vec<u8>,
) -> Result<Progress, Error> {
    *used += status.discard;
    match status.state? {
        ConnectionState::ReadTraffic(mut traffic) => {
            while let Some(record) = traffic.next_record() {
                let record = record?;
                *used += record.discard;
                text.extend_from_slice(record.payload);
            }
        }
        ConnectionState::EncodeTlsData(mut record) => append(outgoing, 0, |room| match record.encode(room) {
            Ok(length) => Ok(length),
            Err(EncodeError::InsufficientSize(size)) => Ok(size.required_size),
            Err(_) => Err(Error::EncryptError),
        })?,
        ConnectionState::TransmitTlsData(records) => records.done(),
        ConnectionState::PeerClosed => return Ok(Progress::PeerClosed),
        ConnectionState::WriteTraffic(traffic) => {
            grant(wish, traffic, outgoing)?;
            return Ok(Progress::Done);
        }
        _ => return Ok(Progress::Done),
    }
    Ok(Progress::More)
}

fn grant<Data>(wish: Wish<'_>, mut traffic: WriteTraffic<'_, Data>, outgoing: &mut Vec<u8>) -> Result<(), Error> {
    let length_of = |result| match result {
        Ok(length) => Ok(length),
        Err(EncryptError::InsufficientSize(size)) => Ok(size.required_size),
        Err(_) => Err(Error::EncryptError),
    };
    match wish {
        Wish::Nothing => Ok(()),
        Wish::Send(text) => {
            append(outgoing, text.len() + USUAL_OVERHEAD, |room| length_of(traffic.encrypt(text, room)))
        }
        Wish::Close => append(outgoing, USUAL_OVERHEAD, |room| length_of(traffic.queue_close_notify(room))),
    }
}

/// `write` returns the length of its records. If that is more than it was given, it has written nothing.
fn append(
    outgoing: &mut Vec<u8>,
    mut room: usize,
    mut write: impl FnMut(&mut [u8]) -> Result<usize, Error>,
) -> Result<(), Error> {
    let start = outgoing.len();
    loop {
        outgoing.resize(start + room, 0);
        let length = write(&mut outgoing[start..]).inspect_err(|_| outgoing.truncate(start))?;
        if length <= room {
            outgoing.truncate(start + length);
            return Ok(());
        }
        room = length;
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Authorities, Credentials, Version};
    use super::*;

    /// Passes all that `from` has for `to`, in pieces of random length, and damages some.
    fn pass(
        from: &mut Session,
        to: &mut Session,
        random: &mut fastrand::Rng,
        text: &mut Vec<u8>,
    ) -> Result<(), Failure> {
        let mut bytes = std::mem::take(&mut from.outgoing);
        if !bytes.is_empty() && random.u8(..4) == 0 {
            let at = random.usize(..bytes.len());
            match random.u8(..3) {
                0 => bytes[at] = random.u8(..),
                1 => bytes.truncate(at),
                _ => bytes.extend_from_within(..at),
            }
        }
        for piece in bytes.chunks(random.usize(1..600)) {
            to.receive(piece, text)?;
        }
        Ok(())
    }

    fn converse(client: &Client, server: &Server, seed: u64, text: &mut Vec<u8>) -> Result<(), Failure> {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut client = Session::connect(client, [127, 0, 0, 1].into())?;
        let mut server = Session::accept(server)?;
        for _ in 0..4 {
            if !client.is_handshaking() {
                client.send(b"a")?;
                client.close()?;
            }
            pass(&mut client, &mut server, &mut random, text)?;
            pass(&mut server, &mut client, &mut random, text)?;
        }
        Ok(())
    }

    #[test]
    fn damaged_records_cause_no_panic_and_no_false_text() {
        let credentials = Credentials::self_signed(&[]).unwrap();
        let trust = Authorities::of(&credentials);
        for version in [Version::V12, Version::V13] {
            let client = Client::new(Some(trust.clone()), Some(credentials.clone()), version, Vec::new()).unwrap();
            let server = Server::new(credentials.clone(), Some(trust.clone()), version).unwrap();
            let mut delivered = 0;
            for seed in 0..500 {
                let mut text = Vec::new();
                _ = converse(&client, &server, seed, &mut text);
                assert!(text.is_empty() || text == b"a");
                delivered += text.len();
            }
            assert!((1..500).contains(&delivered));
        }
    }
}
