//! The discovery workload: members look each other up, and some then call the address that they found.

use std::iter::Peekable;

use arrayvec::ArrayVec;
use fastrand::Rng;
use mcptt_calls::discovery::{Binding, Discoverer, MAX_TARGETS, Output};
use mcptt_calls::{Directory, User};
use mcptt_codec::discovery::{Header, Kind, Message};
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{MILLISECOND, Nanos};

use super::context::{Cx, Delivery, Timer};
use super::directory::{Id, user_id};
use super::network::Channel;
use crate::plan::arrivals::Arrivals;
use crate::plan::random::{self, Stream, chance};
use crate::profile::{Block, Discovery};

/// A number that no UE has.
const ABSENT_USER: User = User(i32::MAX as u32);
/// Members that a lookup asks in turn before it finds none free. It bounds the cost of one when all are busy.
const MOST_SEEKERS_TRIED: u32 = 64;

/// A private call to a user that has been found.
pub(super) struct FoundCall {
    pub(super) number: u64,
    pub(super) caller: u32,
    pub(super) callee: u32,
    /// The callee has moved to another layer-2 ID, so its radio would not pass the call up.
    pub(super) outdated: bool,
    /// The caller was in no call when its lookup began.
    pub(super) had_free_ue: bool,
}

struct Lookup {
    number: u64,
    planned: Nanos,
    calls: Option<User>,
    had_free_ue: bool,
}

struct Member {
    machine: Discoverer,
    lookup: Option<Lookup>,
}

pub(super) struct DiscoveryWorkload {
    config: Discovery,
    block: Block,
    arrivals: Option<Peekable<Arrivals>>,
    /// By UE. They are made at the start of the run, when their timers begin.
    members: Vec<Member>,
    next_seeker: u32,
    open_lookups: usize,
    transaction: u16,
    /// By transaction.
    seekers: Vec<u32>,
    random: Rng,
}

impl DiscoveryWorkload {
    pub(super) fn new(cx: &mut Cx<'_>, config: Discovery, block: Block) -> Self {
        cx.reserve(&[Timer::DiscoveryMachine], block.ues().end);
        cx.reserve(&[Timer::DiscoveryArrival], 1);
        let arrivals = |lane| {
            config.schedule.arrivals(cx.plan.ramp_up, lane, random::stream(cx.plan.seed, Stream::LookupArrivals, 0))
        };
        Self {
            config,
            block,
            arrivals: cx.net.lane.among(config.size.groups).map(|lane| arrivals(lane).peekable()),
            members: Vec::with_capacity(block.ues().len()),
            next_seeker: 0,
            open_lookups: 0,
            transaction: 0,
            seekers: vec![0; 1 << u16::BITS],
            random: random::stream(cx.plan.seed, Stream::DiscoveryMachines, cx.net.user(0).0.into()),
        }
    }

    pub(super) fn start(&mut self, cx: &mut Cx<'_>) {
        for ue in self.block.ues() {
            let machine = Discoverer::new(&cx.plan.discoverer, cx.origin, &mut || self.random.f64());
            cx.io.timers.update(Timer::DiscoveryMachine.key(ue), machine.deadline());
            self.members.push(Member { machine, lookup: None });
        }
        self.schedule_next(cx);
    }

    /// Behind one address, the UE that a response is for. `None` for any other message.
    pub(super) fn seeker(&self, datagram: &[u8]) -> Option<u32> {
        let header = Message::parse(datagram).ok()?.header;
        (header.kind == Kind::Response).then(|| self.seekers[usize::from(header.transaction)])
    }

    pub(super) fn open_lookups(&self) -> usize {
        self.open_lookups
    }

    pub(super) fn begin_drain(&mut self, cx: &mut Cx<'_>) {
        cx.cancel(Timer::DiscoveryArrival, 0);
        for (ue, member) in (0..).zip(&mut self.members) {
            member.machine.go_quiet();
            member.lookup.iter_mut().for_each(|lookup| lookup.calls = None);
            cx.io.timers.update(Timer::DiscoveryMachine.key(ue), member.machine.deadline());
        }
    }

    /// Lookups that outlast the drain have found nobody.
    pub(super) fn finish(&mut self, cx: &mut Cx<'_>) {
        cx.add(Counter::DiscoveryUnreachable, std::mem::take(&mut self.open_lookups) as u64);
        self.members.iter_mut().for_each(|member| member.lookup = None);
    }

    pub(super) fn on_arrival(
        &mut self,
        cx: &mut Cx<'_>,
        due: Nanos,
        is_in_call: impl Fn(u32) -> bool,
    ) -> Option<FoundCall> {
        let number = self.arrivals.as_mut()?.next()?.number;
        self.schedule_next(cx);
        let members = self.block.members;
        let random = &mut random::stream(cx.plan.seed, Stream::Lookups, number);
        let first = random.u32(..members - 1);
        let will_call = chance(random, self.config.call);
        let misses_one = chance(random, self.config.absent);

        let ue = self.take_seeker(|ue| will_call && is_in_call(ue));
        let group = self.block.members_of(self.block.group_of(ue));
        let other =
            |turn: u32| cx.net.user(group.start + (ue - group.start + 1 + (first + turn) % (members - 1)) % members);
        let mut targets: ArrayVec<User, MAX_TARGETS> =
            (0..self.config.targets.unwrap_or(0) as u32).map(other).collect();
        if misses_one && let Some(last) = targets.last_mut() {
            *last = ABSENT_USER;
        }
        let lookup = Lookup { number, planned: due, calls: will_call.then(|| other(0)), had_free_ue: !is_in_call(ue) };
        self.look_up(cx, ue, &targets, lookup)
    }

    /// The next member that has no lookup open and is not busy, or failing that the last one that was tried.
    fn take_seeker(&mut self, is_busy: impl Fn(u32) -> bool) -> u32 {
        let Block { groups, members, .. } = self.block;
        let mut ue = 0;
        for _ in 0..MOST_SEEKERS_TRIED.min(groups * members) {
            // One member of each group in turn, so that lookups spread over the groups.
            ue = self.next_seeker % groups * members + self.next_seeker / groups;
            self.next_seeker = (self.next_seeker + 1) % (groups * members);
            if !self.members[ue as usize].machine.is_looking() && !is_busy(ue) {
                break;
            }
        }
        ue
    }

    /// Every member asks for its whole group.
    pub(super) fn storm(&mut self, cx: &mut Cx<'_>, due: Nanos) {
        self.block.ues().for_each(|ue| {
            _ = self.look_up(cx, ue, &[], Lookup { number: 0, planned: due, calls: None, had_free_ue: true })
        });
    }

    pub(super) fn on_machine_timer(&mut self, cx: &mut Cx<'_>, ue: u32) -> Option<FoundCall> {
        let outputs = self.members[ue as usize].machine.expire(&cx.plan.discoverer, cx.now, &mut || self.random.f64());
        self.apply(cx, ue, &outputs)
    }

    pub(super) fn on_packet(&mut self, cx: &mut Cx<'_>, delivery: &Delivery<'_>) -> Option<FoundCall> {
        let (ue, message) =
            (delivery.ue, Message::parse(delivery.payload).map_err(|error| cx.malformed("discovery", error)).ok()?);
        let Header { kind, transaction, layer_2_id, lifetime_ms, address, user } = message.header;
        let (Some(member), Some(user)) = (self.members.get_mut(ue as usize), cx.net.directory.find(user)) else {
            cx.stray("a discovery message that no UE here can act on");
            return None;
        };
        let (lifetime, answers) =
            (Nanos::from(lifetime_ms) * MILLISECOND, (kind == Kind::Response).then_some(transaction));
        let outputs = member.machine.learn(delivery.arrival, user, Binding { layer_2_id, address }, lifetime, answers);
        let asked_for = match kind {
            Kind::UserRequest => Some(user_id(cx.net.user(ue))),
            Kind::GroupRequest => cx.net.group_id(Channel::Discovery, ue),
            _ => None,
        };
        if asked_for.is_some_and(|id| message.targets().any(|target| target == &id[..])) {
            self.write(cx, ue, Kind::Response, transaction);
            cx.count(Counter::DiscoveryResponses);
            let own_seeker = cx.net.ue(user).filter(|_| !delivery.from_outside);
            let to = own_seeker.map_or(delivery.source, |seeker| cx.net.address(Channel::Discovery, seeker));
            cx.send(Channel::Discovery, ue, to, 0);
        }
        self.apply(cx, ue, &outputs)
    }

    fn schedule_next(&mut self, cx: &mut Cx<'_>) {
        let next = self.arrivals.as_mut().and_then(Peekable::peek);
        cx.follow(Timer::DiscoveryArrival, 0, next.map(|arrival| (true, cx.origin + arrival.time)));
    }

    fn look_up(&mut self, cx: &mut Cx<'_>, ue: u32, targets: &[User], lookup: Lookup) -> Option<FoundCall> {
        cx.count(Counter::DiscoveryLookups);
        let member = &mut self.members[ue as usize];
        if member.machine.is_looking() {
            cx.count(Counter::DiscoveryNoFreeUe);
            return None;
        }
        (member.lookup, self.open_lookups) = (Some(lookup), self.open_lookups + 1);
        self.transaction = self.transaction.wrapping_add(1);
        self.seekers[usize::from(self.transaction)] = ue;
        let outputs = member.machine.find(&cx.plan.discoverer, cx.now, targets, self.transaction);
        self.apply(cx, ue, &outputs)
    }

    fn apply(&mut self, cx: &mut Cx<'_>, ue: u32, outputs: &[Output]) -> Option<FoundCall> {
        let mut call = None;
        for &output in outputs {
            let (kind, transaction, counter) = match output {
                Output::Announce => (Kind::Announcement, 0, Counter::DiscoveryAnnouncements),
                Output::Request { transaction } if self.members[ue as usize].machine.missing().is_empty() => {
                    (Kind::GroupRequest, transaction, Counter::DiscoveryRequests)
                }
                Output::Request { transaction } => (Kind::UserRequest, transaction, Counter::DiscoveryRequests),
                other => {
                    call = self.note(cx, ue, other);
                    continue;
                }
            };
            self.write(cx, ue, kind, transaction);
            cx.count(counter);
            cx.send_to_group(Channel::Discovery, ue, None);
        }
        cx.io.timers.update(Timer::DiscoveryMachine.key(ue), self.members[ue as usize].machine.deadline());
        call
    }

    /// Counts an output that sends nothing. One that ends a lookup may lead to a call.
    fn note(&mut self, cx: &mut Cx<'_>, ue: u32, output: Output) -> Option<FoundCall> {
        let outcome = match output {
            Output::Found { .. } => Counter::DiscoveryFound,
            Output::Known => Counter::DiscoveryKnown,
            Output::Unreachable => Counter::DiscoveryUnreachable,
            other => {
                cx.count(if other == Output::Stale { Counter::DiscoveryStale } else { Counter::DiscoveryRefreshes });
                return None;
            }
        };
        let lookup = self.members[ue as usize].lookup.take()?;
        self.open_lookups -= 1;
        cx.count(outcome);
        if let Output::Found { at } = output {
            cx.record(Hist::Discovery, lookup.planned, at);
        }
        let user = lookup.calls.filter(|_| output != Output::Unreachable)?;
        let binding = self.members[ue as usize].machine.binding(user, cx.now)?;
        let callee = if cx.net.is_shared() { cx.net.ue(user) } else { cx.net.ue_at(binding.address) }?;
        let outdated = self.members.get(callee as usize)?.machine.layer_2_id() != binding.layer_2_id;
        if outdated {
            cx.count(Counter::DiscoveryOutdated);
            self.members[ue as usize].machine.forget(user);
        }
        Some(FoundCall { number: lookup.number, caller: ue, callee, outdated, had_free_ue: lookup.had_free_ue })
    }

    fn write(&self, cx: &mut Cx<'_>, ue: u32, kind: Kind, transaction: u16) {
        let (machine, user) = (&self.members[ue as usize].machine, user_id(cx.net.user(ue)));
        let (lifetime_ms, address) =
            ((cx.plan.discoverer.lifetime / MILLISECOND) as u32, cx.net.address(Channel::Discovery, ue).ip());
        let header = Header { kind, transaction, layer_2_id: machine.layer_2_id(), lifetime_ms, address, user: &user };
        let group: Option<Id> = cx.net.group_id(Channel::Discovery, ue).filter(|_| kind == Kind::GroupRequest);
        let users = machine.missing().iter().filter(|_| kind == Kind::UserRequest).map(|&user| user_id(user));
        header.write(users.chain(group), cx.buffer).expect("our IDs are short, and each kind has its targets");
    }
}
