//! A lookup from its arrival to its outcome, and the call that may follow it.

use arrayvec::ArrayVec;
use mcptt_calls::User;
use mcptt_calls::discovery::{MAX_TARGETS, Output};
use mcptt_codec::discovery::Kind;
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::Nanos;

use super::{DiscoveryWorkload, wire};
use crate::engine::net::Turn;
use crate::engine::workloads::pool::UePool;
use crate::engine::workloads::workload::FoundCall;
use crate::model::random::{self, Stream, chance};
use crate::model::{Channel, GroupId, UeId};

/// A number that no UE has.
const ABSENT_USER: User = User(i32::MAX as u32);
/// Members that a lookup asks in turn before it finds none free. It bounds the cost of one when all are busy.
const MOST_SEEKERS_TRIED: u32 = 64;

pub(super) struct Lookup {
    number: u64,
    planned: Nanos,
    /// Whom the seeker will call, once that user has been found.
    pub(super) calls: Option<User>,
    had_free_ue: bool,
}

impl DiscoveryWorkload {
    pub(super) fn on_arrival(&mut self, turn: &mut Turn<'_>, pool: &UePool, due: Nanos) -> Option<FoundCall> {
        let number = self.arrivals.as_mut()?.next()?.number;
        self.schedule_next(turn);
        let others = self.block.members - 1;
        let random = &mut random::stream(self.seed, Stream::Lookups, number);
        let first = random.u32(..others);
        let will_call = chance(random, self.config.call);
        let misses_one = chance(random, self.config.absent);

        let seeker = self.take_seeker(|ue| will_call && pool.is_in_call(ue));
        let group = self.block.members_of(self.block.group_of(seeker));
        // The other members, from a random one on.
        let other = |place: u32| {
            let after_seeker = 1 + (first + place) % others;
            turn.net.user(group.nth(group.index_of(seeker) as u64 + u64::from(after_seeker)))
        };
        let mut targets: ArrayVec<User, MAX_TARGETS> =
            (0..self.config.targets.unwrap_or(0) as u32).map(other).collect();
        if misses_one && let Some(last) = targets.last_mut() {
            *last = ABSENT_USER;
        }
        let calls = will_call.then_some(other(0));
        self.look_up(
            turn,
            seeker,
            &targets,
            Lookup { number, planned: due, calls, had_free_ue: !pool.is_in_call(seeker) },
        )
    }

    /// Every member asks for its whole group.
    pub(super) fn look_up_everywhere(&mut self, turn: &mut Turn<'_>, due: Nanos) {
        for ue in self.block.ues().iter() {
            self.look_up(turn, ue, &[], Lookup { number: 0, planned: due, calls: None, had_free_ue: true });
        }
    }

    /// The next member that has no lookup open and is not busy, or failing that the last one that was tried.
    fn take_seeker(&mut self, is_busy: impl Fn(UeId) -> bool) -> UeId {
        let groups = self.block.groups;
        let all = groups * self.block.members;
        let mut ue = UeId::FIRST;
        for _ in 0..MOST_SEEKERS_TRIED.min(all) {
            // One member of each group in turn, so that lookups spread over the groups.
            let group = GroupId(self.next_seeker % groups);
            ue = self.block.members_of(group).nth((self.next_seeker / groups).into());
            self.next_seeker = (self.next_seeker + 1) % all;
            if !self.members[ue.index()].machine.is_looking() && !is_busy(ue) {
                break;
            }
        }
        ue
    }

    /// Without `targets` it is for the whole group.
    fn look_up(&mut self, turn: &mut Turn<'_>, ue: UeId, targets: &[User], lookup: Lookup) -> Option<FoundCall> {
        turn.count(Counter::DiscoveryLookups);
        let member = &mut self.members[ue.index()];
        if member.machine.is_looking() {
            turn.count(Counter::DiscoveryNoFreeUe);
            return None;
        }
        member.lookup = Some(lookup);
        self.open_lookups += 1;
        self.transaction = self.transaction.wrapping_add(1);
        self.seekers[usize::from(self.transaction)] = ue;
        let outputs = member.machine.find(&self.machine_config, turn.now, targets, self.transaction);
        self.apply(turn, ue, &outputs)
    }

    /// Acts on a machine's outputs, and follows its next deadline. A lookup that ends may lead to a call.
    pub(super) fn apply(&mut self, turn: &mut Turn<'_>, ue: UeId, outputs: &[Output]) -> Option<FoundCall> {
        let mut call = None;
        for &output in outputs {
            match output {
                Output::Announce => {
                    turn.count(Counter::DiscoveryAnnouncements);
                    self.send_to_group(turn, ue, Kind::Announcement, 0);
                }
                Output::Request { transaction } => {
                    let names_users = !self.members[ue.index()].machine.missing().is_empty();
                    turn.count(Counter::DiscoveryRequests);
                    self.send_to_group(
                        turn,
                        ue,
                        if names_users { Kind::UserRequest } else { Kind::GroupRequest },
                        transaction,
                    );
                }
                Output::Found { at } => {
                    let Some(lookup) = self.end_lookup(turn, ue, Counter::DiscoveryFound) else { continue };
                    turn.reporter.record(Hist::Discovery, lookup.planned, at);
                    call = self.call_after(turn, ue, &lookup);
                }
                Output::Known => {
                    let Some(lookup) = self.end_lookup(turn, ue, Counter::DiscoveryKnown) else { continue };
                    call = self.call_after(turn, ue, &lookup);
                }
                Output::Unreachable => _ = self.end_lookup(turn, ue, Counter::DiscoveryUnreachable),
                Output::Stale => turn.count(Counter::DiscoveryStale),
                _ => turn.count(Counter::DiscoveryRefreshes),
            }
        }
        turn.update(self.machine_timer, ue, self.members[ue.index()].machine.deadline());
        call
    }

    fn send_to_group(&self, turn: &mut Turn<'_>, ue: UeId, kind: Kind, transaction: u16) {
        wire::write(turn, &self.machine_config, &self.members[ue.index()].machine, ue, kind, transaction);
        turn.send_to_group(Channel::Discovery, ue, None);
    }

    fn end_lookup(&mut self, turn: &mut Turn<'_>, ue: UeId, outcome: Counter) -> Option<Lookup> {
        let lookup = self.members[ue.index()].lookup.take()?;
        self.open_lookups -= 1;
        turn.count(outcome);
        Some(lookup)
    }

    fn call_after(&mut self, turn: &mut Turn<'_>, caller: UeId, lookup: &Lookup) -> Option<FoundCall> {
        let user = lookup.calls?;
        let binding = self.members[caller.index()].machine.binding(user, turn.now)?;
        let callee = if turn.net.is_shared() { turn.net.ue(user) } else { turn.net.ue_at(binding.address) }?;
        let outdated = self.members.get(callee.index())?.machine.layer_2_id() != binding.layer_2_id;
        if outdated {
            turn.count(Counter::DiscoveryOutdated);
            self.members[caller.index()].machine.forget(user);
        }
        Some(FoundCall { number: lookup.number, caller, callee, outdated, had_free_ue: lookup.had_free_ue })
    }
}
