//! Sessions that have ended lately. They stand in for timers D, I, J, K, L and M, so that a late copy of a message is
//! answered as before and starts nothing anew.

use foldhash::HashMap;

use super::Flow;
use crate::Nanos;

/// For each of the two generations. Past either limit, sessions are forgotten early.
const MAX_SESSIONS: usize = 400_000;
const MAX_ACK_BYTES: usize = 16 << 20;

/// The ACK of the failure that ended a session, kept in case the peer retransmits that failure.
#[derive(Debug)]
pub(super) struct FailureAck {
    pub(super) flow: Flow,
    pub(super) message: Vec<u8>,
}

/// Ended sessions by our tag. Most have no ACK, so it is boxed to keep the entries small.
type Generation = HashMap<u64, Option<Box<FailureAck>>>;

#[derive(Debug, Default)]
pub(super) struct Remains {
    young: Generation,
    old: Generation,
    young_since: Nanos,
    /// The size of the young generation's ACKs.
    ack_bytes: usize,
}

impl Remains {
    pub(super) fn add(&mut self, now: Nanos, lifetime: Nanos, tag: u64, ack: Option<Box<FailureAck>>) {
        debug_assert!(self.young.len() <= MAX_SESSIONS, "a full generation is replaced before it grows");
        let is_full = self.young.len() == MAX_SESSIONS || self.ack_bytes > MAX_ACK_BYTES;
        if is_full || now >= self.young_since + lifetime {
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
            self.young_since = now;
            self.ack_bytes = 0;
        }
        if let Some(ack) = &ack {
            self.ack_bytes += ack.message.len();
        }
        self.young.insert(tag, ack);
    }

    pub(super) fn contains(&self, tag: u64) -> bool {
        self.young.contains_key(&tag) || self.old.contains_key(&tag)
    }

    pub(super) fn failure_ack(&self, tag: u64) -> Option<&FailureAck> {
        let ack = self.young.get(&tag).or_else(|| self.old.get(&tag))?;
        ack.as_deref()
    }
}
