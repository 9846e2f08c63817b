//! What a worker is told about its connections.

use std::net::{IpAddr, SocketAddr};
use std::{fmt, io};

use super::table::{Key, Origin};
use crate::{Io, Nanos, SocketId, Worker, tls};

/// Something has happened to a TCP connection.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct StreamEvent {
    /// The socket that the connection belongs to.
    pub socket: SocketId,
    /// From the socket's [`crate::SocketSpec`].
    pub tag: u32,
    /// Our address.
    pub local: IpAddr,
    /// The peer's address and port.
    pub peer: SocketAddr,
    /// As given to [`crate::Io::send_on_own_stream`].
    pub owner: Option<u32>,
    /// We opened it.
    pub is_ours: bool,
    /// What has happened.
    pub change: StreamChange,
}

/// What has happened to a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StreamChange {
    /// The TLS handshake is complete. In TLS 1.3, a server may still refuse our certificate after this.
    Secured {
        /// From the send that opened the connection, or from our accept.
        took: Nanos,
        /// The part of `took` that the connection spent ready, but waiting for its turn in our own worker.
        waited: Nanos,
    },
    /// It has ended, other than by [`crate::Io::close_stream`]. What was still to be sent on it is lost.
    Closed(Closing),
}

/// Why a connection has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Closing {
    /// The peer closed it between two messages, with or without close_notify. Only this is not counted as broken.
    ByPeer,
    /// It could not be opened. Three kinds have a meaning of their own:
    /// - `QuotaExceeded`: we have run out of file descriptors (EMFILE or ENFILE).
    /// - `OutOfMemory`: we have [`crate::Framing::max_connections`] already.
    /// - `Unsupported`: the socket is secured, and has no [`tls::Client`].
    NeverConnected(io::ErrorKind),
    /// It broke, or we cut it off: `OutOfMemory` if it held too much, `TimedOut` if it made room for another, and
    /// `InvalidData` if its bytes were no message.
    Failed(io::ErrorKind),
    /// TLS failed, in the handshake or later.
    Tls(tls::Failure),
}

impl Closing {
    pub(super) fn never_connected(error: &io::Error) -> Self {
        match error.raw_os_error() {
            Some(libc::EMFILE | libc::ENFILE) => Self::NeverConnected(io::ErrorKind::QuotaExceeded),
            _ => Self::NeverConnected(error.kind()),
        }
    }

    /// The cause to count, if the connection counts as broken.
    pub(super) fn fault(self) -> Option<io::ErrorKind> {
        match self {
            Self::ByPeer => None,
            Self::NeverConnected(kind) | Self::Failed(kind) => Some(kind),
            Self::Tls(_) => Some(io::ErrorKind::InvalidData),
        }
    }
}

impl fmt::Display for Closing {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::ByPeer => formatter.write_str("the peer closed the connection"),
            Self::NeverConnected(io::ErrorKind::QuotaExceeded) => {
                formatter.write_str("cannot connect: too many open files")
            }
            Self::NeverConnected(kind) => write!(formatter, "cannot connect: {kind}"),
            Self::Failed(kind) => write!(formatter, "the connection failed: {kind}"),
            Self::Tls(failure) => write!(formatter, "TLS failed: {failure}"),
        }
    }
}

/// A socket that is closed has no more events.
pub(super) fn tell(io: &mut Io, worker: &mut impl Worker, key: Key, change: StreamChange) {
    let Some(socket) = io.sockets.get(key.socket) else { return };
    let event = StreamEvent {
        socket: key.socket,
        tag: socket.tag,
        local: key.local,
        peer: key.peer,
        owner: key.origin.owner(),
        is_ours: key.origin != Origin::Accepted,
        change,
    };
    worker.on_stream_event(io, &event);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lack_of_descriptors_has_a_kind_of_its_own() {
        let closing = Closing::never_connected(&io::Error::from_raw_os_error(libc::EMFILE));
        assert_eq!(closing, Closing::NeverConnected(io::ErrorKind::QuotaExceeded));
        assert_eq!(closing.to_string(), "cannot connect: too many open files");
    }
}
