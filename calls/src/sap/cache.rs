//! The sessions that one UE has heard of, and its contact list (RFC 2974 sections 4 and 5).

use lru::LruCache;

use super::{Config, Digest, Fingerprint, SessionKey};
use crate::Nanos;

#[derive(Clone, Copy, Debug)]
struct Entry {
    version: Option<Fingerprint>,
    heard: Nanos,
    ends: Option<Nanos>,
    size: u16,
}

/// What a SAP packet has done to a [`Cache`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Effect {
    /// The session was not known before.
    New {
        /// The session heard from longest ago, if it had to make room.
        evicted: Option<SessionKey>,
    },
    /// The session was known in this version.
    Repeated,
    /// The session was known in another version.
    Modified,
    /// Its end time has passed, so it is not kept.
    Ended,
    /// A signed deletion has removed the session.
    Deleted,
    /// A deletion that is unsigned, or is not signed by the key of a cached version of the session.
    DeletionIgnored,
}

/// The sessions and the contacts that one UE has heard of. Both lists grow up to `cache_size` and then reuse their
/// oldest entry.
#[derive(Debug)]
pub struct Cache {
    sessions: LruCache<SessionKey, Entry>,
    contacts: LruCache<Fingerprint, ()>,
    total_size: u64,
    /// No session ends before this.
    first_end: Option<Nanos>,
}

impl Cache {
    /// An empty cache, which takes memory only as it fills.
    pub fn new(config: &Config) -> Self {
        let size = config.cache_size.try_into().unwrap_or(std::num::NonZeroUsize::MIN);
        Self { sessions: LruCache::sparse(size), contacts: LruCache::sparse(size), total_size: 0, first_end: None }
    }

    /// How many sessions are cached.
    pub fn sessions(&self) -> usize {
        self.sessions.len()
    }

    /// Notes that the sender is present. Returns whether that is news.
    pub fn add_contact(&mut self, digest: &Digest) -> bool {
        self.contacts.put(digest.user, ()).is_none()
    }

    /// When to call `expire`, if any session is cached.
    pub fn deadline(&self, config: &Config) -> Option<Nanos> {
        let (_, oldest) = self.sessions.peek_lru()?;
        let times_out = oldest.heard + self.timeout(config);
        Some(times_out.min(self.first_end.unwrap_or(Nanos::MAX)))
    }

    /// Takes in an announcement or a deletion.
    pub fn receive(&mut self, now: Nanos, digest: &Digest) -> Effect {
        if digest.deletion {
            // The key is part of the session's name, so a deletion under another key finds nothing.
            let is_named = |entry: &Entry| digest.version.is_none() || digest.version == entry.version;
            if !digest.verified || !self.sessions.peek(&digest.session).is_some_and(is_named) {
                return Effect::DeletionIgnored;
            }
            self.remove(digest.session);
            return Effect::Deleted;
        }
        if digest.ends.is_some_and(|end| end <= now) {
            self.remove(digest.session);
            return Effect::Ended;
        }
        if let Some(end) = digest.ends
            && self.first_end.is_none_or(|first| end < first)
        {
            self.first_end = Some(end);
        }
        let entry = Entry { version: digest.version, heard: now, ends: digest.ends, size: digest.size };
        self.total_size += u64::from(entry.size);
        let Some((old_key, old)) = self.sessions.push(digest.session, entry) else {
            return Effect::New { evicted: None };
        };
        self.total_size -= u64::from(old.size);
        if old_key != digest.session {
            Effect::New { evicted: Some(old_key) }
        } else if old.version == entry.version {
            Effect::Repeated
        } else {
            Effect::Modified
        }
    }

    /// Removes every session that has ended or timed out, and names each to `gone`.
    pub fn expire(&mut self, config: &Config, now: Nanos, mut gone: impl FnMut(SessionKey)) {
        if self.first_end.is_some_and(|end| end <= now) {
            self.sessions.retain(|&key, entry| {
                let has_ended = entry.ends.is_some_and(|end| end <= now);
                if has_ended {
                    self.total_size -= u64::from(entry.size);
                    gone(key);
                }
                !has_ended
            });
            self.first_end = self.sessions.iter().filter_map(|(_, entry)| entry.ends).min();
        }
        while let Some((&key, oldest)) = self.sessions.peek_lru()
            && oldest.heard + self.timeout(config) <= now
        {
            self.remove(key);
            gone(key);
        }
    }

    /// The base interval between announcements, if ours of `own_size` octets is added to those that we hear.
    pub(super) fn interval(&self, config: &Config, own_size: usize) -> Nanos {
        config.interval((self.sessions.len() as u64 + 1) * own_size as u64)
    }

    /// Ten periods or an hour, whichever is greater.
    fn timeout(&self, config: &Config) -> Nanos {
        config.shortest_timeout.max(10 * config.interval(self.total_size))
    }

    fn remove(&mut self, key: SessionKey) {
        if let Some(entry) = self.sessions.pop(&key) {
            self.total_size -= u64::from(entry.size);
        }
        debug_assert!(self.total_size == 0 || !self.sessions.is_empty(), "the total is that of the cached sessions");
    }
}
