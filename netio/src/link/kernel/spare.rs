//! A way past a send buffer that is full.
//!
//! A datagram counts against its socket's send buffer until it has left the host. One for a neighbour that answers no
//! ARP or neighbour discovery waits for three seconds, so a few absent peers fill any buffer, and the socket then refuses
//! datagrams for everybody. Only a privileged process can raise the buffer past `net.core.wmem_max`.
//!
//! So a socket that is full hands its sends to a spare socket on the same port, and a spare that is full is replaced.
//! What waits in the kernel is still bounded: by `unres_qlen_bytes` for each neighbour, and by the interface's queue.

use std::os::fd::{AsRawFd, RawFd};

use crate::kernel::{clock, socket as udp};
use crate::{Nanos, SECOND, SocketSpec};

/// After this the socket itself is tried again, since its sends are cheaper.
const SPARE_LIFETIME: Nanos = SECOND;

/// The spare sender of one socket.
#[derive(Debug)]
pub(super) struct Spare {
    spec: Box<SocketSpec>,
    /// Absent as long as the socket has room.
    sender: Option<socket2::Socket>,
    expires: Nanos,
}

impl Spare {
    /// For a socket that was opened with `spec`. It opens nothing yet.
    pub(super) fn new(spec: &SocketSpec) -> Self {
        Self { spec: Box::new(spec.clone()), sender: None, expires: 0 }
    }

    /// The descriptor to send on in place of the socket's, if there is one.
    #[inline]
    pub(super) fn in_use(&mut self) -> Option<RawFd> {
        let fd = self.sender.as_ref()?.as_raw_fd();
        if clock::now() < self.expires {
            return Some(fd);
        }
        self.sender = None;
        None
    }

    /// Opens a sender with an empty buffer. What the one before it has sent stays in the kernel's queues.
    #[cold]
    pub(super) fn renew(&mut self, receiver: &socket2::Socket, port: u16) {
        // The old one goes first, in case the process has no other descriptor left.
        self.sender = None;
        self.sender = udp::bind_spare_sender(&self.spec, receiver, port).ok();
        self.expires = clock::now() + SPARE_LIFETIME;
    }
}
