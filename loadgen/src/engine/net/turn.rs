//! What a worker acts with while it handles one packet or timer.

use std::net::SocketAddr;

use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{Io, Nanos};

use super::network::Network;
use crate::analysis::monp::Seen;
use crate::engine::reporter::Reporter;
use crate::engine::timer::{Numbered, Timer};
use crate::model::{Channel, UeId, UeRange};

/// How far the run has got.
#[derive(Default)]
pub(crate) struct Course {
    /// When the load started. It is zero during the set-up.
    pub(crate) origin: Nanos,
    /// The load has stopped, and calls are being ended.
    pub(crate) is_draining: bool,
}

/// The means to send, to set timers and to count.
///
/// It reaches no setting, no call and no voice: each part keeps its own. A function that needs only addresses, figures
/// or timers takes just those.
pub(crate) struct Turn<'a> {
    pub(crate) io: &'a mut Io,
    pub(crate) now: Nanos,
    pub(crate) course: &'a mut Course,
    pub(crate) net: &'a mut Network,
    pub(crate) reporter: &'a mut Reporter,
    /// The datagram that is being built. Sending it empties it.
    pub(crate) buffer: &'a mut Vec<u8>,
}

impl Turn<'_> {
    /// False during the set-up.
    pub(crate) fn has_started(&self) -> bool {
        self.course.origin > 0
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.course.is_draining
    }

    pub(crate) fn count(&mut self, counter: Counter) {
        self.reporter.count(counter);
    }

    /// Hands what has been sent to the kernel, and records how long after `due` that was done.
    pub(crate) fn record_drift(&mut self, hist: Hist, due: Nanos) {
        self.io.flush();
        self.reporter.record(hist, due, self.io.now());
    }

    pub(crate) fn set<T: Numbered>(&mut self, timer: Timer<T>, subject: T, due: Nanos) {
        self.io.timers.set(timer.key(subject), due);
    }

    /// Sets the timer, or cancels it for `None`.
    pub(crate) fn update<T: Numbered>(&mut self, timer: Timer<T>, subject: T, due: Option<Nanos>) {
        self.io.timers.update(timer.key(subject), due);
    }

    /// As `update`, for a timer that must fire on time. The worker spins up to its deadline.
    pub(crate) fn update_precise<T: Numbered>(&mut self, timer: Timer<T>, subject: T, due: Option<Nanos>) {
        match due {
            Some(due) => self.io.timers.set_precise(timer.key(subject), due),
            None => self.cancel(timer, subject),
        }
    }

    pub(crate) fn cancel<T: Numbered>(&mut self, timer: Timer<T>, subject: T) {
        self.io.timers.cancel(timer.key(subject));
    }

    /// Sends the buffer from one of the UE's ports.
    pub(crate) fn send(&mut self, channel: Channel, ue: UeId, to: SocketAddr, dscp: u8) {
        self.io.send(&self.net.envelope(channel, ue, to, dscp), self.buffer);
        if self.net.meets_outsiders && !self.net.is_ours(to) {
            let source = self.net.address(channel, ue);
            let seen = Seen { at: self.now, source, destination: to, payload: self.buffer, is_judged: false };
            self.net.show_watcher(&mut self.reporter.recorder, channel, &seen);
        } else {
            self.count(Counter::DeliveriesOffered);
        }
        self.buffer.clear();
    }

    /// Sends the buffer to the UE's group, with the group's DSCP unless one is given. Returns how many deliveries to
    /// expect.
    pub(crate) fn send_to_group(&mut self, channel: Channel, ue: UeId, dscp: Option<u8>) -> u64 {
        self.send_to_group_at(None, channel, ue, dscp)
    }

    /// As `send_to_group`, by way of an announced multicast address if there is one.
    pub(crate) fn send_to_group_at(
        &mut self,
        announced: Option<SocketAddr>,
        channel: Channel,
        ue: UeId,
        dscp: Option<u8>,
    ) -> u64 {
        let Some(block) = self.net.groups.block_of(channel, ue) else { return 0 };
        let members = block.members_of(block.group_of(ue));
        let dscp = dscp.unwrap_or(block.dscp);
        if let Some(route) = announced.or_else(|| self.net.groups.route(channel, ue)) {
            self.io.send(&self.net.envelope(channel, ue, route, dscp), self.buffer);
        } else {
            for member in members.iter().filter(|&member| member != ue) {
                let to = self.net.address(channel, member);
                self.io.send(&self.net.envelope(channel, ue, to, dscp), self.buffer);
            }
        }
        if self.net.is_shared() {
            if self.net.groups.is_multicast() {
                // It comes back as one datagram, whose record need only name the sender.
                self.net.echoes.expect(self.now, channel, self.buffer, UeRange::new(ue, 1), None);
            } else {
                self.net.echoes.expect(self.now, channel, self.buffer, members, Some(ue));
            }
        }
        self.buffer.clear();
        let deliveries = self.net.groups.listeners(block, channel);
        self.reporter.add(Counter::DeliveriesOffered, deliveries);
        deliveries
    }
}
