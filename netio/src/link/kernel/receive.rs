//! From what either driver has read to the datagrams that the worker gets.

use crate::kernel::clock::Reading;
use crate::kernel::control::{self, Received};
use crate::{Datagram, Io, SocketId, Worker, run};

/// A datagram as the kernel left it in a buffer.
pub(super) struct Raw<'a> {
    pub(super) name: &'a [u8],
    pub(super) control: &'a [u8],
    pub(super) payload: &'a [u8],
    pub(super) truncated: bool,
}

impl Raw<'_> {
    pub(super) fn deliver(&self, id: SocketId, clock: Reading, io: &mut Io, worker: &mut impl Worker) {
        let Some(socket) = io.sockets.get(id) else { return };
        let Some(source) = control::read_name(self.name) else { return };
        if self.truncated {
            io.stats.oversized += 1;
            return;
        }
        let ancillary = Received::read(self.control);
        let datagram = Datagram {
            socket: id,
            tag: socket.tag,
            source,
            destination: ancillary.destination.unwrap_or(socket.local.ip()),
            arrival: ancillary.wall_time.map_or(clock.now, |wall| clock.monotonic(wall)),
            dscp: ancillary.dscp,
            by_stream: false,
            stream_owner: None,
            payload: self.payload,
        };
        match ancillary.segment_len {
            Some(segment_len) => {
                for payload in self.payload.chunks(segment_len) {
                    run::deliver(io, worker, &Datagram { payload, ..datagram });
                }
            }
            None => run::deliver(io, worker, &datagram),
        }
    }
}
