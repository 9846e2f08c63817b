//! Where each user's UEs are, and who is in an emergency.

use std::collections::hash_map::Entry;
use std::hash::BuildHasher;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};

use foldhash::HashMap;

use crate::sip::Flow;
use crate::{Nanos, SECOND};

/// So many locks that two workers seldom want the same.
const STRIPES: usize = 64;
const SWEEP_PERIOD: Nanos = SECOND;
/// With so many other users, a user's emergency is remembered. It bounds a registration's memory.
const MAX_EMERGENCIES: usize = 8;

#[derive(Clone, Debug)]
pub(super) struct Device {
    pub(super) contact: Box<[u8]>,
    /// The value of Path (RFC 3327), or empty.
    pub(super) path: Box<[u8]>,
    pub(super) flow: Flow,
    pub(super) expires_at: Nanos,
    /// A hash of the last REGISTER's Call-ID.
    pub(super) call_id_hash: u64,
    /// The CSeq of the last REGISTER.
    pub(super) sequence: u32,
    /// Its Contact has the MCPTT feature tag.
    pub(super) is_mcptt: bool,
    /// It has shown a good access token, or we ask for none.
    pub(super) is_authorised: bool,
    pub(super) client_id: Option<Box<str>>,
    /// A hash of the `+sip.instance` of its Contact.
    pub(super) instance: Option<u64>,
    /// A hash of the host and port in the first Via of its REGISTER, which tells UEs behind one proxy apart.
    pub(super) origin: u64,
    pub(super) settings: Option<Settings>,
}

/// What a UE has published.
#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    /// Its answer mode.
    pub(super) automatic: bool,
    pub(super) expires_at: Nanos,
}

/// An emergency between two users. It stays until it is cancelled.
#[derive(Debug)]
pub(super) struct Emergency {
    other_id: Box<str>,
    /// False if it was declared by the other user, who is a partner's.
    pub(super) is_own: bool,
}

#[derive(Debug, Default)]
pub(super) struct Presence {
    /// In the order in which they last registered.
    pub(super) devices: Vec<Device>,
    /// The oldest first.
    pub(super) emergencies: Vec<Emergency>,
}

impl Presence {
    pub(super) fn emergency_with(&self, other_id: &str) -> Option<&Emergency> {
        self.emergencies.iter().find(|emergency| *emergency.other_id == *other_id)
    }

    pub(super) fn note_emergency(&mut self, other_id: &str, is_own: bool) {
        let was_own = self.emergency_with(other_id).is_some_and(|emergency| emergency.is_own);
        self.emergencies.retain(|emergency| *emergency.other_id != *other_id);
        if self.emergencies.len() == MAX_EMERGENCIES {
            self.emergencies.remove(0);
        }
        self.emergencies.push(Emergency { other_id: other_id.into(), is_own: is_own || was_own });
    }

    /// Drops the devices and the settings that have expired, and returns whether anything is left.
    fn prune(&mut self, now: Nanos) -> bool {
        self.devices.retain(|device| device.expires_at > now);
        for device in &mut self.devices {
            device.settings.take_if(|settings| settings.expires_at <= now);
        }
        !self.devices.is_empty() || self.emergencies.iter().any(|emergency| emergency.is_own)
    }
}

#[derive(Debug, Default)]
struct Stripe {
    users: HashMap<Box<str>, Presence>,
    next_sweep: Nanos,
}

#[derive(Debug)]
pub(super) struct Registry {
    stripes: Vec<Mutex<Stripe>>,
    hasher: foldhash::quality::RandomState,
    len: AtomicUsize,
    limit: usize,
}

impl Registry {
    pub(super) fn new(limit: usize) -> Self {
        Self {
            stripes: (0..STRIPES).map(|_| Mutex::default()).collect(),
            hasher: Default::default(),
            len: 0.into(),
            limit,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    /// `None` for a user of whom nothing is known.
    pub(super) fn with<T>(&self, now: Nanos, id: &str, action: impl FnOnce(&mut Presence) -> T) -> Option<T> {
        let mut stripe = self.stripe_of(id);
        let presence = stripe.users.get_mut(id)?;
        presence.prune(now);
        let result = action(presence);
        if !presence.prune(now) {
            stripe.users.remove(id);
            self.len.fetch_sub(1, Relaxed);
        }
        Some(result)
    }

    /// Makes sure that `with` finds the user. False if there is no room.
    pub(super) fn admit(&self, now: Nanos, id: &str) -> bool {
        if self.stripe_of(id).users.contains_key(id) {
            return true;
        }
        if self.len() >= self.limit {
            for stripe in &self.stripes {
                self.sweep(&mut lock(stripe), now);
            }
        }
        if self.len() >= self.limit {
            return false;
        }
        // Another worker may have added the user since we looked.
        if let Entry::Vacant(entry) = self.stripe_of(id).users.entry(id.into()) {
            self.len.fetch_add(1, Relaxed);
            entry.insert(Presence::default());
        }
        true
    }

    fn sweep(&self, stripe: &mut Stripe, now: Nanos) {
        if now >= stripe.next_sweep {
            let before = stripe.users.len();
            stripe.users.retain(|_, presence| presence.prune(now));
            stripe.next_sweep = now + SWEEP_PERIOD;
            self.len.fetch_sub(before - stripe.users.len(), Relaxed);
        }
    }

    fn stripe_of(&self, id: &str) -> MutexGuard<'_, Stripe> {
        lock(&self.stripes[self.hasher.hash_one(id) as usize % STRIPES])
    }
}

fn lock(stripe: &Mutex<Stripe>) -> MutexGuard<'_, Stripe> {
    stripe.lock().unwrap_or_else(PoisonError::into_inner)
}
