//! Other people's UEs. Each has a number behind those of our own, so that a call can name it as it names them.

use std::collections::HashMap;
use std::net::SocketAddr;

use mcptt_calls::private::Signal;
use mcptt_calls::{Directory, User};
use mcptt_codec::monp::PORT;
use mcptt_metrics::Counter;

use crate::engine::net::Network;
use crate::engine::reporter::Reporter;
use crate::engine::workloads::demand::Cause;
use crate::engine::workloads::pool::{FreeList, UePool};
use crate::model::directory::numbered_user;
use crate::model::random::{self, Stream, chance, pick};
use crate::model::{Channel, Lane, UeId};
use crate::profile;

/// Bounds the memory that strangers can take.
const MAX_OUTSIDERS: usize = 65_536;

struct Outsider {
    user: User,
    address: SocketAddr,
    /// The profile lists it, with its address.
    is_callee: bool,
}

pub(super) struct Outsiders {
    /// The listed ones that are free. `None` if the profile lists none.
    pub(super) callees: Option<FreeList>,
    answers_others: bool,
    /// The shares of calls in which our UE withholds the ACCEPT, the ACCEPT ACK and the RELEASE ACK.
    withhold: [f64; 3],
    first: UeId,
    all: Vec<Outsider>,
    by_user: HashMap<User, UeId>,
    incoming_calls: u64,
}

impl Outsiders {
    pub(super) fn new(config: &profile::Outsiders, net: &mut Network, pool: &mut UePool) -> Self {
        let mut outsiders = Self {
            callees: if config.callees.is_empty() { None } else { Some(pool.add_list()) },
            answers_others: config.answers,
            withhold: config.withhold,
            first: UeId(net.ue_count),
            all: Vec::new(),
            by_user: HashMap::new(),
            incoming_calls: 0,
        };
        for (id, address) in net.lane.items(&config.callees) {
            if let Some(user) = user_with(net, id.as_bytes()) {
                outsiders.add(pool, Outsider { user, address: *address, is_callee: true });
            }
        }
        outsiders
    }

    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    pub(super) fn contains(&self, ue: UeId) -> bool {
        ue >= self.first
    }

    /// Of an outsider, or of one of our own UEs.
    pub(super) fn user_of(&self, net: &Network, ue: UeId) -> User {
        if self.contains(ue) { self.all[self.place(ue)].user } else { net.user(ue) }
    }

    /// `None` for a user who is no outsider.
    pub(super) fn address_of(&self, user: User) -> Option<SocketAddr> {
        let &ue = self.by_user.get(&user)?;
        Some(self.all[self.place(ue)].address)
    }

    pub(super) fn with_id(&self, net: &Network, id: &[u8]) -> Option<UeId> {
        let user = net.directory.stranger(id).or_else(|| net.directory.emulated_user(id))?;
        self.by_user.get(&user).copied()
    }

    /// Who has sent a message under this ID. One that is not listed is known from its SETUP REQUEST on.
    pub(super) fn identify(
        &mut self,
        net: &mut Network,
        pool: &mut UePool,
        id: &[u8],
        source: SocketAddr,
        is_setup: bool,
    ) -> Option<UeId> {
        let user = user_with(net, id)?;
        let source = reply_address(net, id, source);
        let may_be_new = is_setup && self.answers_others;
        let Some(&ue) = self.by_user.get(&user) else {
            return if may_be_new {
                self.add(pool, Outsider { user, address: source, is_callee: false })
            } else {
                None
            };
        };
        let place = self.place(ue);
        let outsider = &mut self.all[place];
        if may_be_new && !outsider.is_callee && !pool.is_in_call(ue) {
            outsider.address = source;
        }
        (outsider.address.ip() == source.ip()).then_some(ue)
    }

    /// Counts a call from outside, and returns its number.
    pub(super) fn number_incoming_call(&mut self, reporter: &mut Reporter, lane: Lane) -> u64 {
        reporter.count(Counter::IncomingCalls);
        self.incoming_calls += 1;
        Cause::Outsider.call_number_on(lane, self.incoming_calls)
    }

    /// The answer that our caller keeps from the outsider in this call, so that the outsider repeats itself.
    pub(super) fn withheld_as_caller(&self, seed: u64, call_number: u64) -> Option<Signal> {
        let [_, accept_ack, release_ack] = self.withhold;
        let random = &mut random::stream(seed, Stream::Withholding, call_number);
        pick(random, &[(accept_ack, Signal::AcceptAck), (release_ack, Signal::ReleaseAck)])
    }

    /// As `withheld_as_caller`.
    pub(super) fn withheld_as_callee(&self, seed: u64, call_number: u64) -> Option<Signal> {
        let [accept, _, release_ack] = self.withhold;
        let random = &mut random::stream(seed, Stream::Withholding, call_number);
        if chance(random, accept) { Some(Signal::Accept) } else { pick(random, &[(release_ack, Signal::ReleaseAck)]) }
    }

    fn place(&self, ue: UeId) -> usize {
        ue.index() - self.first.index()
    }

    fn add(&mut self, pool: &mut UePool, outsider: Outsider) -> Option<UeId> {
        if self.all.len() == MAX_OUTSIDERS {
            return None;
        }
        let ue = pool.add(if outsider.is_callee { self.callees } else { None });
        debug_assert_eq!(self.place(ue), self.all.len(), "only outsiders are added to the pool");
        self.by_user.insert(outsider.user, ue);
        self.all.push(outsider);
        Some(ue)
    }
}

/// An outsider that has the ID of a UE of ours is another user all the same.
fn user_with(net: &mut Network, id: &[u8]) -> Option<User> {
    if net.ue_with_id(id).is_some() { net.directory.find_stranger(id) } else { net.directory.find(id) }
}

/// MONP goes to port 8809, whatever port it came from (TS 24.379 clause 11.2.1.1.1). But another generator may have any
/// port, and so may a peer that has reached us on another one.
fn reply_address(net: &Network, id: &[u8], source: SocketAddr) -> SocketAddr {
    let follows_standard = net.address(Channel::Monp, UeId::FIRST).port() == PORT && numbered_user(id).is_none();
    if follows_standard { SocketAddr::new(source.ip(), PORT) } else { source }
}
