//! A worker's ng sessions by their call-id, from the first request until they are deleted or expire.

use std::net::SocketAddr;

use foldhash::HashMap;
use mcptt_codec::sdp::Ports;
use mcptt_netio::{Io, Nanos, TimerKey};
use slab::Slab;

use crate::call::Call;
use crate::description::{Description, DialogName};
use crate::group::Group;
use crate::party::Refusal;
use crate::router::Router;
use crate::session::{Kind, Session, Totals};
use crate::{Config, timers};

pub(crate) const UNKNOWN_CALL: Refusal = "Unknown call-id";
const IS_GROUP: Refusal = "The call-id is that of a group";
const IS_CALL: Refusal = "The call-id is that of a call";

pub(crate) struct Sessions {
    pub(crate) router: Router,
    pub(crate) config: Config,
    sessions: Slab<Session>,
    by_id: HashMap<Box<[u8]>, usize>,
}

impl Sessions {
    pub(crate) fn new(router: Router, config: Config) -> Self {
        Self { router, config, sessions: Slab::new(), by_id: HashMap::default() }
    }

    pub(crate) fn len(&self) -> usize {
        self.sessions.len()
    }

    pub(crate) fn get(&self, call_id: &[u8]) -> Option<&Session> {
        self.by_id.get(call_id).map(|&index| &self.sessions[index])
    }

    pub(crate) fn call_ids(&self) -> impl Iterator<Item = &[u8]> {
        self.by_id.keys().map(AsRef::as_ref)
    }

    /// Returns the ports for the other party. `expected` says where that party will send each `m=` line from.
    pub(crate) fn offer(
        &mut self,
        io: &mut Io,
        offer: &Description<'_>,
        expected: &[SocketAddr],
    ) -> Result<Vec<Ports>, Refusal> {
        let index = self.find_or_add(offer.call_id, Kind::Call(Call::default()), io.now());
        let Kind::Call(call) = &mut self.sessions[index].kind else { return Err(IS_GROUP) };
        let result = call.offer(&mut self.router, io, &self.config, offer, expected);
        self.settle(io, index, offer, result.is_ok());
        result
    }

    /// Returns the ports for the party that made the offer.
    pub(crate) fn answer(
        &mut self,
        io: &mut Io,
        answer: &Description<'_>,
        to_tag: &[u8],
    ) -> Result<Vec<Ports>, Refusal> {
        let index = *self.by_id.get(answer.call_id).ok_or(UNKNOWN_CALL)?;
        if to_tag == answer.name.from_tag {
            return Err("The to-tag equals the from-tag");
        }
        let Kind::Call(call) = &mut self.sessions[index].kind else { return Err(IS_GROUP) };
        let result = call.answer(&mut self.router, io, answer, to_tag);
        self.settle(io, index, answer, result.is_ok());
        result
    }

    /// Returns the ports for the party itself, behind whose address there are `members` members.
    pub(crate) fn join(&mut self, io: &mut Io, join: &Description<'_>, members: u32) -> Result<Vec<Ports>, Refusal> {
        let index = self.find_or_add(join.call_id, Kind::Group(Group::default()), io.now());
        let session = &mut self.sessions[index];
        let Kind::Group(group) = &mut session.kind else { return Err(IS_CALL) };
        let dscp = join.dscp.unwrap_or(session.dscp);
        let result = group.join(&mut self.router, io, &self.config, join, members, dscp);
        self.settle(io, index, join, result.is_ok());
        result
    }

    /// Returns whether there was such a member. The group goes with its last one.
    pub(crate) fn leave(&mut self, io: &mut Io, call_id: &[u8], tag: &[u8]) -> bool {
        let Some(&index) = self.by_id.get(call_id) else { return false };
        let Kind::Group(group) = &mut self.sessions[index].kind else { return false };
        let was_member = group.leave(&mut self.router, io, tag);
        if group.parties().is_empty() {
            self.remove_deleted(io, index);
        }
        was_member
    }

    /// Deletes a group at once, or after `delay` the dialogs of a call that `name` stands for.
    /// Returns what they have carried, or `None` if there is no such thing.
    pub(crate) fn delete(
        &mut self,
        io: &mut Io,
        call_id: &[u8],
        name: Option<DialogName<'_>>,
        delay: Option<Nanos>,
    ) -> Option<Totals> {
        let index = *self.by_id.get(call_id)?;
        let session = &mut self.sessions[index];
        match &mut session.kind {
            Kind::Call(call) => {
                let now = io.now();
                let totals = call.delete(&mut self.router, name, now, delay)?;
                call.connect(&mut self.router.table, session.dscp);
                session.last_signal = now;
                self.check(io, index);
                Some(totals)
            }
            Kind::Group(group) => {
                if name.is_some_and(|name| !group.has_party(name.from_tag)) {
                    return None;
                }
                let totals = session.totals(&self.router.table);
                self.remove_deleted(io, index);
                Some(totals)
            }
        }
    }

    pub(crate) fn remove_all(&mut self, io: &mut Io) {
        let indices: Vec<usize> = self.by_id.values().copied().collect();
        for index in indices {
            self.remove(io, index);
        }
    }

    /// Ends what is due to end. Packets do not touch the timer, so it is set again here from the latest of them.
    pub(crate) fn check(&mut self, io: &mut Io, index: usize) {
        let Some(session) = self.sessions.get_mut(index) else { return };
        let now = io.now();
        if let Kind::Call(call) = &mut session.kind {
            call.end_deleted(&mut self.router, io, now);
            if call.is_empty() {
                self.remove_deleted(io, index);
                return;
            }
        }
        let next_check = session.next_check(session.last_activity(&self.router.table), &self.config);
        if next_check > now {
            io.timers.set(idle_timer(index), next_check);
        } else {
            self.router.counters.sessions_expired += 1;
            self.remove(io, index);
        }
    }

    /// A new session is of this `kind`. It has no call-id in `by_id` until [`Sessions::settle`].
    fn find_or_add(&mut self, call_id: &[u8], kind: Kind, now: Nanos) -> usize {
        match self.by_id.get(call_id) {
            Some(&index) => index,
            None => self.sessions.insert(Session::new(call_id, kind, now)),
        }
    }

    /// Follows every request with a description. A session whose first request fails is not kept.
    fn settle(&mut self, io: &mut Io, index: usize, request: &Description<'_>, has_succeeded: bool) {
        let is_new = !self.by_id.contains_key(request.call_id);
        let session = &mut self.sessions[index];
        if has_succeeded {
            session.note(request, io.now());
            io.timers.set(idle_timer(index), session.next_check(session.last_signal, &self.config));
        }
        // A request that fails halfway may still have moved a stream.
        if let Kind::Call(call) = &session.kind {
            call.connect(&mut self.router.table, session.dscp);
        }
        if is_new && has_succeeded {
            self.by_id.insert(request.call_id.into(), index);
            self.router.counters.sessions_created += 1;
        } else if is_new {
            self.remove(io, index);
        } else if session.is_empty() {
            // The last member of a group has tried to join again, and failed.
            self.remove_deleted(io, index);
        }
    }

    fn remove_deleted(&mut self, io: &mut Io, index: usize) {
        self.router.counters.sessions_deleted += 1;
        self.remove(io, index);
    }

    fn remove(&mut self, io: &mut Io, index: usize) {
        let session = self.sessions.remove(index);
        self.by_id.remove(&session.call_id);
        io.timers.cancel(idle_timer(index));
        session.close(&mut self.router, io);
    }
}

fn idle_timer(index: usize) -> TimerKey {
    TimerKey { kind: timers::IDLE, index: index as u32 }
}
