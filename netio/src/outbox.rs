//! Datagrams that wait for the next batched send.

use std::net::{IpAddr, SocketAddr};

use crate::SocketId;

/// Sends in one system call. More would save little, and would keep the first datagram waiting.
pub(crate) const BATCH: usize = 32;
/// The limit of kernels before 6.9.
pub const MAX_SEGMENTS: usize = 64;
/// A segment must fit the path's MTU, and this fits any IPv6 path.
const MAX_SEGMENT_LEN: usize = 1232;
const MAX_SEND_LEN: usize = 65_000;

/// How a datagram is to be sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Envelope {
    /// The socket to send it from.
    pub socket: SocketId,
    /// Where it goes.
    pub destination: SocketAddr,
    /// The local address, for a socket that is bound to the unspecified one.
    pub source: Option<IpAddr>,
    /// Its DSCP (RFC 2474), from 0 to 63.
    pub dscp: u8,
}

impl Envelope {
    /// From the socket's own address, with DSCP 0.
    pub fn new(socket: SocketId, destination: SocketAddr) -> Self {
        Self { socket, destination, source: None, dscp: 0 }
    }

    /// The same envelope with another local address.
    pub fn with_source(self, source: Option<IpAddr>) -> Self {
        Self { source, ..self }
    }

    /// The same envelope with another DSCP.
    pub fn with_dscp(self, dscp: u8) -> Self {
        Self { dscp, ..self }
    }
}

/// One send: `count` datagrams of `len` bytes each, back to back from `offset`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Run {
    pub(crate) envelope: Envelope,
    pub(crate) offset: usize,
    pub(crate) len: usize,
    pub(crate) count: usize,
}

impl Run {
    pub(crate) fn singles(self) -> impl Iterator<Item = Self> {
        (0..self.count).map(move |index| Self { offset: self.offset + index * self.len, count: 1, ..self })
    }

    pub(crate) fn bytes<'a>(&self, arena: &'a [u8]) -> &'a [u8] {
        &arena[self.offset..][..self.len * self.count]
    }
}

#[derive(Debug)]
pub(crate) struct Outbox {
    pub(crate) runs: Vec<Run>,
    pub(crate) arena: Vec<u8>,
    pub(crate) segmentation: bool,
}

impl Outbox {
    pub(crate) fn new(segmentation: bool) -> Self {
        Self { runs: Vec::with_capacity(BATCH), arena: Vec::with_capacity(4 * MAX_SEND_LEN), segmentation }
    }

    /// Returns false, and takes nothing, when the outbox must be flushed first.
    pub(crate) fn push(&mut self, envelope: &Envelope, payload: &[u8]) -> bool {
        let offset = self.arena.len();
        let len = payload.len();
        if offset > 0 && offset + len > self.arena.capacity() {
            return false;
        }
        let has_room = self.runs.len() < BATCH;
        match self.runs.last_mut() {
            Some(last) if self.segmentation && last.len == len && last.envelope == *envelope && can_grow(last) => {
                last.count += 1;
            }
            _ if has_room => self.runs.push(Run { envelope: *envelope, offset, len, count: 1 }),
            _ => return false,
        }
        self.arena.extend_from_slice(payload);
        debug_assert!(self.runs.len() <= BATCH, "one system call sends the whole outbox");
        true
    }

    pub(crate) fn clear(&mut self) {
        self.runs.clear();
        self.arena.clear();
    }
}

fn can_grow(run: &Run) -> bool {
    (1..=MAX_SEGMENT_LEN).contains(&run.len) && run.count < MAX_SEGMENTS && (run.count + 1) * run.len <= MAX_SEND_LEN
}
