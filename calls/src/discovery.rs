//! Finding a user's layer-2 ID and IP address, unsolicited or on request, as proposed for 3GPP TR 23.779.

use std::net::IpAddr;
use std::num::NonZeroUsize;

use arrayvec::ArrayVec;
use lru::LruCache;
use mcptt_codec::discovery::MAX_LAYER_2_ID;

use crate::deadlines::{Deadlines, timers};
use crate::{MILLISECOND, Nanos, Random, SECOND, User, between};

/// The most users that one request names.
pub const MAX_TARGETS: usize = 8;

type Outputs = crate::Outputs<Output>;

/// The settings of discovery. The proposal gives no values. Requests are repeated as a private call's are.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// Whether a lookup sends requests. If not, it listens for as long as they would have taken.
    pub solicit: bool,
    /// Between unsolicited announcements, on average.
    pub announce_every: Option<Nanos>,
    /// How long a UE keeps its layer-2 ID, on average.
    pub refresh_every: Option<Nanos>,
    /// How long the others may rely on our binding.
    pub lifetime: Nanos,
    /// The retransmission interval of a request.
    pub retry: Nanos,
    /// How many times a request is sent, including the first.
    pub sends: u8,
    /// How many bindings one UE keeps. The one heard longest ago makes room for a new one.
    pub table_size: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            solicit: true,
            announce_every: None,
            refresh_every: None,
            lifetime: 30 * SECOND,
            retry: 40 * MILLISECOND,
            sends: 3,
            table_size: 1024,
        }
    }
}

/// Where a user can be reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Binding {
    /// The layer-2 ID of its UE, of 24 bits.
    pub layer_2_id: u32,
    /// The IP address of its UE.
    pub address: IpAddr,
}

timers! {
    enum Timer[3] { Announce, Refresh, Retry }
}

/// What a [`Discoverer`] asks of its host, or tells it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Output {
    /// Send an unsolicited announcement of our binding.
    Announce,
    /// Send a request for the users in [`Discoverer::missing`], or for the group if there are none.
    Request {
        /// The number that the responses will carry.
        transaction: u16,
    },
    /// The layer-2 ID has changed.
    Refreshed,
    /// The lookup met an entry that had outlived its lifetime.
    Stale,
    /// The table had every target, so nothing was asked.
    Known,
    /// The lookup has succeeded.
    Found {
        /// When the last binding came.
        at: Nanos,
    },
    /// The lookup has ended without an answer from every target, or from any member of the group.
    Unreachable,
}

#[derive(Clone, Debug)]
struct Lookup {
    /// Empty in a lookup of the group.
    missing: ArrayVec<User, MAX_TARGETS>,
    sends: u8,
    last_answer: Option<Nanos>,
}

/// One UE's own layer-2 ID, its table of the others, and its one open lookup.
#[derive(Debug)]
pub struct Discoverer {
    layer_2_id: u32,
    /// With when each goes stale.
    table: LruCache<User, (Binding, Nanos)>,
    lookup: Option<Lookup>,
    transaction: u16,
    deadlines: Deadlines<Timer, 3>,
}

impl Discoverer {
    /// The first announcement and the first refresh come anywhere in their period, so that UEs are not in step.
    pub fn new(config: &Config, now: Nanos, random: &mut impl Random) -> Self {
        let table = LruCache::sparse(config.table_size.try_into().unwrap_or(NonZeroUsize::MIN));
        let mut deadlines = Deadlines::default();
        if let Some(period) = config.announce_every {
            deadlines.start(Timer::Announce, now + between(0.0, 1.0, period, random));
        }
        if let Some(period) = config.refresh_every {
            deadlines.start(Timer::Refresh, now + between(0.0, 1.0, period, random));
        }
        Self { layer_2_id: new_layer_2_id(random), table, lookup: None, transaction: 0, deadlines }
    }

    /// Our present layer-2 ID.
    pub fn layer_2_id(&self) -> u32 {
        self.layer_2_id
    }

    /// Whether a lookup is open.
    pub fn is_looking(&self) -> bool {
        self.lookup.is_some()
    }

    /// The users that the open lookup has not found yet.
    pub fn missing(&self) -> &[User] {
        self.lookup.as_ref().map_or(&[], |lookup| &lookup.missing)
    }

    /// When to call `expire`, if any timer is running.
    pub fn deadline(&self) -> Option<Nanos> {
        self.deadlines.earliest().map(|(_, due)| due)
    }

    /// A user's binding. It is `None` if the user is unknown, or its entry has gone stale.
    pub fn binding(&self, user: User, now: Nanos) -> Option<Binding> {
        let &(binding, stale_at) = self.table.peek(&user)?;
        if now < stale_at { Some(binding) } else { None }
    }

    /// The binding has turned out to be wrong.
    pub fn forget(&mut self, user: User) {
        self.table.pop(&user);
    }

    /// Stops the announcements and the refreshes. An open lookup still runs to its end.
    pub fn go_quiet(&mut self) {
        self.deadlines.stop(Timer::Announce);
        self.deadlines.stop(Timer::Refresh);
    }

    /// Looks for up to [`MAX_TARGETS`] users, or with none for every member of the group.
    pub fn find(&mut self, config: &Config, now: Nanos, users: &[User], transaction: u16) -> Outputs {
        if self.is_looking() {
            return Outputs::none();
        }
        let missing: ArrayVec<User, MAX_TARGETS> =
            users.iter().copied().take(MAX_TARGETS).filter(|&user| self.binding(user, now).is_none()).collect();
        if missing.is_empty() && !users.is_empty() {
            return Outputs::one(Output::Known);
        }
        // A missing user who is still in the table has gone stale.
        let mut met_stale = false;
        for user in &missing {
            if self.table.pop(user).is_some() {
                met_stale = true;
            }
        }
        self.transaction = transaction;
        self.lookup = Some(Lookup { missing, sends: 0, last_answer: None });
        let outputs = if met_stale { Outputs::one(Output::Stale) } else { Outputs::none() };
        outputs.then(self.ask(config, now))
    }

    /// Any message tells where its sender is. `answers` is the transaction of a response.
    pub fn learn(&mut self, at: Nanos, user: User, binding: Binding, lifetime: Nanos, answers: Option<u16>) -> Outputs {
        self.table.push(user, (binding, at + lifetime));
        let Some(lookup) = &mut self.lookup else { return Outputs::none() };
        if lookup.missing.is_empty() {
            if answers == Some(self.transaction) {
                lookup.last_answer = lookup.last_answer.max(Some(at));
            }
            return Outputs::none();
        }
        lookup.missing.retain(|missing| *missing != user);
        if lookup.missing.is_empty() { self.conclude(Output::Found { at }) } else { Outputs::none() }
    }

    /// Handles the earliest timer, if it is due.
    pub fn expire(&mut self, config: &Config, now: Nanos, random: &mut impl Random) -> Outputs {
        let Some((timer, _)) = self.deadlines.take_due(now) else { return Outputs::none() };
        match timer {
            Timer::Announce => self.announce(config, now, random),
            Timer::Refresh => self.refresh(config, now, random),
            Timer::Retry => self.retry(config, now),
        }
    }

    fn refresh(&mut self, config: &Config, now: Nanos, random: &mut impl Random) -> Outputs {
        self.layer_2_id = new_layer_2_id(random);
        if let Some(period) = config.refresh_every {
            self.deadlines.start(Timer::Refresh, now + jittered(period, random));
        }
        Outputs::one(Output::Refreshed).then(self.announce(config, now, random))
    }

    fn retry(&mut self, config: &Config, now: Nanos) -> Outputs {
        let Some(lookup) = &self.lookup else { return Outputs::none() };
        if let Some(at) = lookup.last_answer {
            // Nobody says how many members a group has, so its lookup takes what one period brings.
            self.conclude(Output::Found { at })
        } else if lookup.sends < config.sends {
            self.ask(config, now)
        } else {
            self.conclude(Output::Unreachable)
        }
    }

    fn announce(&mut self, config: &Config, now: Nanos, random: &mut impl Random) -> Outputs {
        let Some(period) = config.announce_every else { return Outputs::none() };
        self.deadlines.start(Timer::Announce, now + jittered(period, random));
        Outputs::one(Output::Announce)
    }

    fn ask(&mut self, config: &Config, now: Nanos) -> Outputs {
        if let Some(lookup) = &mut self.lookup {
            lookup.sends += 1;
        }
        self.deadlines.start(Timer::Retry, now + config.retry);
        if config.solicit { Outputs::one(Output::Request { transaction: self.transaction }) } else { Outputs::none() }
    }

    fn conclude(&mut self, result: Output) -> Outputs {
        self.lookup = None;
        self.deadlines.stop(Timer::Retry);
        Outputs::one(result)
    }
}

fn jittered(period: Nanos, random: &mut impl Random) -> Nanos {
    between(0.9, 1.1, period, random)
}

fn new_layer_2_id(random: &mut impl Random) -> u32 {
    (random() * f64::from(MAX_LAYER_2_ID)) as u32
}
