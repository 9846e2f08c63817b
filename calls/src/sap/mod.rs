//! Group calls set up with SAP, the Session Announcement Protocol (RFC 2974), as a 2015 draft of TS 24.379 clause 10.2
//! had them.
//!
//! A [`Reader`] turns a datagram into a [`Digest`] once, however many UEs hear it. Each UE has a [`Cache`] of sessions,
//! and a [`SapCall`] for its group.

mod cache;
mod call;
mod reader;

pub use cache::{Cache, Effect};
pub use call::{Output, SapCall};
pub use reader::{Digest, Fingerprint, Reader, SessionKey, Unread};

use crate::{MILLISECOND, Nanos, SECOND};

/// When a member answers an announcement for its group with one of its own. The draft leaves that open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReplyPolicy {
    /// Every time, as the draft reads, but no more often than `reply_spacing` allows.
    Always,
    /// On joining.
    Once,
    /// On joining, after a random wait, unless another member has answered by then.
    Backoff,
}

/// The settings of SAP calls, and of the session cache.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// When a member answers an announcement.
    pub reply: ReplyPolicy,
    /// The shortest time from our last announcement to a reply, under [`ReplyPolicy::Always`].
    pub reply_spacing: Nanos,
    /// The longest random wait before a reply, under [`ReplyPolicy::Backoff`].
    pub backoff: Nanos,
    /// The shortest base interval between announcements. RFC 2974 section 3.1 has 300 s.
    pub shortest_interval: Nanos,
    /// The bandwidth limit for all announcements together, in bits a second.
    pub bandwidth: u64,
    /// The shortest time for which a session stays cached without being announced. RFC 2974 section 4 has an hour.
    pub shortest_timeout: Nanos,
    /// Bounds both the sessions and the contacts of one UE.
    pub cache_size: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            reply: ReplyPolicy::Once,
            reply_spacing: 200 * MILLISECOND,
            backoff: 100 * MILLISECOND,
            shortest_interval: 300 * SECOND,
            bandwidth: 4000,
            shortest_timeout: 3600 * SECOND,
            cache_size: 1024,
        }
    }
}

impl Config {
    /// The base interval of section 3.1, for announcements of `total_size` octets together.
    fn interval(&self, total_size: u64) -> Nanos {
        let by_bandwidth = u128::from(total_size) * 8 * u128::from(SECOND) / u128::from(self.bandwidth.max(1));
        self.shortest_interval.max(by_bandwidth.min(u128::from(Nanos::MAX / 64)) as Nanos)
    }
}
