//! How connections end.

use std::io::ErrorKind;
use std::net::IpAddr;

use super::table::{Id, Key};
use super::{Closing, Streams};
use crate::kernel::clock;
use crate::{Envelope, Nanos, SECOND, Stats};

/// How long a connection that the worker has closed may take to write what waits, and its peer to close too.
const LINGER: Nanos = 5 * SECOND;
/// Only a worker whose own sends fail this often between two turns can reach it. Further events are lost.
const MAX_UNTOLD: usize = 1 << 18;

impl Streams {
    /// The worker has no more use for a connection that it opened.
    pub(crate) fn leave(&mut self, from: IpAddr, envelope: &Envelope, owner: Option<u32>) {
        let Some(id) = self.table.find(&Key::ours(from, envelope, owner)) else { return };
        let Some(connection) = self.table.get_mut(id) else { return };
        connection.is_leaving = true;
        self.table.unlist(id);
        self.pending.push(id);
        self.leaving.push_back((id, clock::now() + LINGER));
        if self.delivering == Some(id) {
            self.delivering = None;
        }
    }

    /// Closes the connection that has been leaving the longest, if its time is up at `now`. Returns whether it did.
    pub(super) fn dismiss_leaver(&mut self, now: Nanos) -> bool {
        while let Some(&(id, deadline)) = self.leaving.front() {
            if deadline > now && self.table.get_mut(id).is_some() {
                return false;
            }
            self.leaving.pop_front();
            if let Some(mut connection) = self.table.remove(id) {
                connection.drain();
                _ = connection.write();
                return true;
            }
        }
        false
    }

    /// Closes one that is leaving, or else the oldest that has never sent a whole message. Returns whether it did.
    pub(super) fn evict(&mut self, stats: &mut Stats) -> bool {
        if self.dismiss_leaver(Nanos::MAX) {
            return true;
        }
        let Some(id) = self.table.pop_newcomer() else { return false };
        self.close(id, Closing::Failed(ErrorKind::TimedOut), stats);
        true
    }

    pub(super) fn close(&mut self, id: Id, closing: Closing, stats: &mut Stats) {
        if let Some(connection) = self.table.remove(id)
            && !connection.is_leaving
        {
            self.report(connection.key, closing, stats);
        }
    }

    /// The event is only queued, because the worker may be in the middle of a send.
    pub(super) fn report(&mut self, key: Key, closing: Closing, stats: &mut Stats) {
        if let Some(kind) = closing.fault() {
            stats.count_broken_stream(kind);
        }
        if self.closed.len() < MAX_UNTOLD {
            self.closed.push_back((key, closing));
        }
    }
}
