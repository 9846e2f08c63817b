//! A look at everything that a worker sends and receives.

use std::net::SocketAddr;

use crate::Nanos;

/// A datagram, or a message of a stream.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Tapped<'a> {
    /// When it was queued, or when it arrived.
    pub at: Nanos,
    /// True if the worker sent it, and false if it received it.
    pub is_sent: bool,
    /// The sender's address and port.
    pub source: SocketAddr,
    /// The receiver's address and port.
    pub destination: SocketAddr,
    /// The UDP payload, or the whole message.
    pub payload: &'a [u8],
}

/// Sees the packets of one worker. It runs on the packet path, and must not block.
pub trait Tap: Send {
    /// Called once for each packet, before it is sent or given to the worker.
    fn record(&mut self, packet: &Tapped<'_>);
}

impl std::fmt::Debug for dyn Tap {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("a tap")
    }
}
