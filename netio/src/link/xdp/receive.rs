//! From the frames in a worker's rings and inbox to the datagrams that it gets.

use std::os::fd::RawFd;
use std::sync::Arc;

use super::inbox::{Batch, Inbox};
use crate::kernel::clock::HostClock;
use crate::xdp::Metadata;
use crate::xdp::frame::Frame;
use crate::xdp::socket::{FRAME_LEN, Receiver};
use crate::{Datagram, Io, Worker, run};

/// From each ring and from the inbox, after which the timers get their turn.
const FRAMES_PER_TURN: u32 = 64;

pub(crate) struct Inbound {
    worker: usize,
    receivers: Vec<Receiver>,
    /// Of all workers.
    inboxes: Arc<[Inbox]>,
    /// What this turn has found for each of them.
    for_others: Vec<Batch>,
    /// What was last taken from our own inbox, and how far that has been read.
    collected: Batch,
    collected_offset: usize,
    clock: HostClock,
}

impl Inbound {
    pub(crate) fn new(worker: usize, receivers: Vec<Receiver>, inboxes: Arc<[Inbox]>) -> Self {
        let one_turn = FRAMES_PER_TURN as usize * FRAME_LEN;
        Self {
            worker,
            receivers,
            for_others: inboxes.iter().map(|_| Batch::with_capacity(one_turn)).collect(),
            collected: Batch::with_capacity(inboxes[worker].capacity),
            collected_offset: 0,
            inboxes,
            clock: HostClock::read(),
        }
    }

    #[inline]
    pub(super) fn has_frames(&self) -> bool {
        self.receivers.iter().any(Receiver::has_frames)
            || self.inboxes[self.worker].has_frames()
            || self.collected.frame_at(self.collected_offset).is_some()
    }

    pub(super) fn descriptors(&self) -> Vec<RawFd> {
        self.receivers.iter().map(|receiver| receiver.socket.fd()).collect()
    }

    fn read_rings(&mut self, io: &mut Io, worker: &mut impl Worker) {
        for receiver in &mut self.receivers {
            let mut has_found_others = false;
            receiver.receive(FRAMES_PER_TURN, |bytes| {
                let Some(metadata) = Metadata::of(bytes) else { return };
                if metadata.worker == self.worker {
                    deliver(io, worker, self.clock, bytes);
                } else if let Some(batch) = self.for_others.get_mut(metadata.worker) {
                    batch.push(bytes);
                    has_found_others = true;
                }
            });
            if has_found_others {
                for (inbox, batch) in self.inboxes.iter().zip(&mut self.for_others) {
                    inbox.post(batch);
                }
            }
        }
    }

    fn read_inbox(&mut self, io: &mut Io, worker: &mut impl Worker) {
        let inbox = &self.inboxes[self.worker];
        if self.collected.frame_at(self.collected_offset).is_none() && inbox.has_frames() {
            inbox.collect(&mut self.collected);
            self.collected_offset = 0;
        }
        // With many workers, most frames come this way.
        for _ in 0..FRAMES_PER_TURN as usize * self.receivers.len() {
            let Some((bytes, next)) = self.collected.frame_at(self.collected_offset) else { break };
            self.collected_offset = next;
            io.stats.xdp_handed_over += 1;
            deliver(io, worker, self.clock, bytes);
        }
    }
}

/// Gives the worker a bounded number of the datagrams that AF_XDP has for it, and offers the card any backlog again.
#[inline]
pub(crate) fn receive(io: &mut Io, worker: &mut impl Worker) {
    let Some(link) = io.link.as_xdp() else { return };
    link.outbound.retry();
    // The frames are borrowed from it while the worker uses the rest of the link.
    let Some(mut inbound) = link.inbound.take() else { return };
    inbound.read_rings(io, worker);
    inbound.read_inbox(io, worker);
    io.link.as_xdp().expect("a link keeps its kind").inbound = Some(inbound);
}

#[inline]
fn deliver(io: &mut Io, worker: &mut impl Worker, clock: HostClock, bytes: &[u8]) {
    let Some(metadata) = Metadata::of(bytes) else { return };
    let Ok(frame) = Frame::parse(bytes) else {
        io.stats.xdp_damaged += 1;
        return;
    };
    // The socket may have been closed since the program saw the frame.
    let Some(ports) = io.link.as_xdp().and_then(|link| link.ports.as_ref()) else { return };
    let Some(id) = ports.find(frame.destination) else { return };
    let Some(socket) = io.sockets.get(id) else { return };
    let datagram = Datagram {
        socket: id,
        tag: socket.tag,
        source: frame.source,
        destination: frame.destination.ip(),
        arrival: clock.to_ours(metadata.arrival),
        dscp: frame.dscp,
        by_stream: false,
        stream_owner: None,
        payload: frame.payload,
    };
    io.stats.xdp_received += 1;
    run::deliver(io, worker, &datagram);
}
