//! Sessions that have ended lately. They stand in for timers D, I, J, K, L and M, so that a late copy of a message is
//! answered as before and starts nothing anew.

use foldhash::HashMap;

use super::Flow;
use crate::Nanos;

/// For each of the two generations. Past either limit, sessions are forgotten early.
const MAX_SESSIONS: usize = 400_000;
const MAX_ACK_BYTES: usize = 16 << 20;

/// The ACK of the failure that ended the session, if it may be asked for again.
pub(super) type Ack = Option<Box<(Flow, Vec<u8>)>>;

#[derive(Debug, Default)]
pub(super) struct Remains {
    /// By our tag: the young ones, and the old.
    generations: [HashMap<u64, Ack>; 2],
    young_since: Nanos,
    ack_bytes: usize,
}

impl Remains {
    pub(super) fn add(&mut self, now: Nanos, lifetime: Nanos, tag: u64, ack: Ack) {
        if now >= self.young_since + lifetime
            || self.generations[0].len() == MAX_SESSIONS
            || self.ack_bytes > MAX_ACK_BYTES
        {
            self.generations.swap(0, 1);
            self.generations[0].clear();
            (self.young_since, self.ack_bytes) = (now, 0);
        }
        self.ack_bytes += ack.as_ref().map_or(0, |ack| ack.1.len());
        self.generations[0].insert(tag, ack);
    }

    pub(super) fn get(&self, tag: u64) -> Option<&Ack> {
        self.generations.iter().find_map(|generation| generation.get(&tag))
    }
}
