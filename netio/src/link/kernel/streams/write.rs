//! From a worker's message to the connection that carries it.

use std::io::ErrorKind;
use std::net::IpAddr;

use super::table::{Id, Key, Origin};
use super::{Closing, Streams};
use crate::{Envelope, Stats};

/// A peer that leaves this much unread is cut off.
const MAX_UNSENT: usize = 4 << 20;

impl Streams {
    pub(crate) fn send(
        &mut self,
        from: IpAddr,
        envelope: &Envelope,
        listens_on: u16,
        owner: Option<u32>,
        message: &[u8],
        stats: &mut Stats,
    ) {
        let key = Key::ours(from, envelope, owner);
        let Some(id) = self.find_or_open(key, listens_on, envelope.dscp, stats) else { return };
        let Some(connection) = self.table.get_mut(id) else { return };
        if connection.unsent.is_empty() {
            self.pending.push(id);
        }
        connection.unsent.extend_from_slice(message);
        stats.stream_sent += 1;
        self.limit_memory(id, stats);
    }

    /// The connection with this peer, or else one with the port that the peer `listens_on`, which is opened if need be.
    fn find_or_open(&mut self, mut key: Key, listens_on: u16, dscp: u8, stats: &mut Stats) -> Option<Id> {
        if let Some(id) = self.find_accepted(key).or_else(|| self.table.find(&key)) {
            return Some(id);
        }
        key.peer.set_port(listens_on);
        if key.origin.owner().is_none()
            && let Some(id) = self.find_accepted(key)
        {
            return Some(id);
        }
        self.table.find(&key).or_else(|| self.open(key, dscp, stats))
    }

    fn find_accepted(&self, key: Key) -> Option<Id> {
        self.table.find(&Key { origin: Origin::Accepted, ..key })
    }

    pub(crate) fn flush(&mut self, stats: &mut Stats) {
        while let Some(id) = self.pending.pop() {
            self.write(id, stats);
        }
    }

    pub(super) fn write(&mut self, id: Id, stats: &mut Stats) {
        let Some(connection) = self.table.get_mut(id) else { return };
        if let Err(closing) = connection.write() {
            return self.close(id, closing, stats);
        }
        if connection.is_leaving && connection.backlog() == 0 {
            connection.shut_down();
        }
        self.limit_memory(id, stats);
    }

    fn limit_memory(&mut self, id: Id, stats: &mut Stats) {
        let Some(connection) = self.table.get_mut(id) else { return };
        let culprit = if connection.backlog() > MAX_UNSENT { Some(id) } else { self.table.recount(id) };
        if let Some(culprit) = culprit {
            self.close(culprit, Closing::Failed(ErrorKind::OutOfMemory), stats);
        }
    }
}
