//! A look at everything that a worker sends and receives.

use std::net::SocketAddr;

use crate::Nanos;

/// A datagram, or a message of a stream.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Tapped<'a> {
    /// When it was queued, or when it arrived.
    pub at: Nanos,
    pub is_sent: bool,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub payload: &'a [u8],
}

/// It runs on the packet path, and must not block.
pub trait Tap: Send {
    fn record(&mut self, packet: &Tapped<'_>);
}

impl std::fmt::Debug for dyn Tap {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("a tap")
    }
}
