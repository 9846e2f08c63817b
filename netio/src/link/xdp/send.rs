//! Takes from the outbox what can leave through AF_XDP.

use crate::Stats;
use crate::link::kernel::KernelLink;
use crate::outbox::{Outbox, Run};
use crate::socket::{Socket, Sockets};
use crate::xdp::frame::Frame;
use crate::xdp::routes::Routes;
use crate::xdp::socket::Sender;

/// A connected socket is asked for an ICMP error after so many of its datagrams.
const SENDS_BETWEEN_ERROR_CHECKS: u32 = 256;

pub(crate) struct Outbound {
    sender: Sender,
    routes: Routes,
    mac: [u8; 6],
    sends_since_error_check: u32,
}

impl Outbound {
    /// `mac` is the interface's own.
    pub(crate) fn new(sender: Sender, routes: Routes, mac: [u8; 6]) -> Self {
        Self { sender, routes, mac, sends_since_error_check: 0 }
    }

    /// Leaves in the outbox what the kernel must send.
    pub(super) fn send(&mut self, outbox: &mut Outbox, sockets: &mut Sockets, stats: &mut Stats) {
        self.routes.refresh();
        let Outbox { runs, arena, .. } = outbox;
        runs.retain(|run| match sockets.get_mut(run.envelope.socket) {
            Some(socket) if socket.bypasses_kernel => !self.take(run, arena, socket, stats),
            _ => true,
        });
        self.sender.flush();
    }

    #[inline]
    pub(super) fn has_backlog(&self) -> bool {
        self.sender.has_backlog()
    }

    #[inline]
    pub(super) fn retry(&mut self) {
        if self.has_backlog() {
            self.sender.flush();
        }
    }

    /// Returns false if the run is one for the kernel.
    #[inline]
    fn take(&mut self, run: &Run, arena: &[u8], socket: &mut Socket, stats: &mut Stats) -> bool {
        let destination = run.envelope.destination;
        let source = socket.source_of(&run.envelope);
        if source.ip().is_unspecified() || source.is_ipv4() != destination.is_ipv4() || destination.port() == 0 {
            return false;
        }
        let Some(way) = self.routes.way_to(destination.ip()) else {
            if self.routes.is_own(destination.ip()) {
                stats.xdp_sent_to_own += run.count as u64;
            }
            return false;
        };
        let Some(to_mac) = self.routes.hops.mac_of(way.next_hop) else { return false };
        if run.len > way.max_payload.into() {
            return false;
        }
        for single in run.singles() {
            let frame = Frame { source, destination, dscp: run.envelope.dscp, payload: single.bytes(arena) };
            if self.sender.push(|out| frame.write(self.mac, to_mac, out)) {
                stats.count_sent(&single);
                stats.xdp_sent += 1;
            } else {
                stats.send_failures += 1;
                stats.last_send_error = Some(libc::ENOBUFS);
                socket.send_failures += 1;
            }
        }
        if socket.peer.is_some() {
            self.look_for_refusal(socket, run.count, stats);
        }
        true
    }

    /// The kernel still gets the ICMP errors for a connected socket, but no send of ours would report them.
    fn look_for_refusal(&mut self, socket: &Socket, sent: usize, stats: &mut Stats) {
        self.sends_since_error_check += sent as u32;
        if self.sends_since_error_check >= SENDS_BETWEEN_ERROR_CHECKS {
            self.sends_since_error_check = 0;
            stats.refusals += u64::from(KernelLink::take_refusal(socket));
        }
    }
}
