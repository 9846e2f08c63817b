//! A worker's ng sessions by their call-id, from the first request until they are deleted or expire.

use std::net::SocketAddr;

use foldhash::HashMap;
use mcptt_codec::sdp::Ports;
use mcptt_netio::{Io, Nanos, TimerKey};
use slab::Slab;

use crate::party::Refusal;
use crate::router::Router;
use crate::session::{Description, Kind, Session};
use crate::{Config, timers};

pub(crate) const UNKNOWN_CALL: Refusal = "Unknown call-id";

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

    /// Returns the ports for the other party. `expected` says where that party will send each `m=` line from.
    pub(crate) fn offer(
        &mut self,
        io: &mut Io,
        offer: &Description<'_>,
        expected: &[SocketAddr],
    ) -> Result<Vec<Ports>, Refusal> {
        self.change(io, offer, Kind::Call, |session, router, io, config| {
            session.offer(router, io, config, offer, expected)
        })
    }

    /// Returns the ports for the party that made the offer.
    pub(crate) fn answer(
        &mut self,
        io: &mut Io,
        answer: &Description<'_>,
        to_tag: &[u8],
    ) -> Result<Vec<Ports>, Refusal> {
        self.get(answer.call_id).ok_or(UNKNOWN_CALL)?;
        if to_tag == answer.from_tag {
            return Err("The to-tag equals the from-tag");
        }
        self.change(io, answer, Kind::Call, |session, router, _, config| session.answer(router, config, answer, to_tag))
    }

    /// Returns the ports for the party itself, behind whose address there are `members` members.
    pub(crate) fn join(&mut self, io: &mut Io, join: &Description<'_>, members: u32) -> Result<Vec<Ports>, Refusal> {
        self.change(io, join, Kind::Group, |session, router, io, config| {
            session.join(router, io, config, join, members)
        })
    }

    /// Returns whether there was such a member. The group goes with its last one.
    pub(crate) fn leave(&mut self, io: &mut Io, call_id: &[u8], tag: &[u8]) -> bool {
        let Some(&index) = self.by_id.get(call_id) else { return false };
        let session = &mut self.sessions[index];
        let was_member = session.leave(&mut self.router, io, tag);
        if session.parties.is_empty() {
            self.delete(io, call_id);
        }
        was_member
    }

    pub(crate) fn delete(&mut self, io: &mut Io, call_id: &[u8]) {
        if let Some(&index) = self.by_id.get(call_id) {
            self.router.counters.sessions_deleted += 1;
            self.remove(io, index);
        }
    }

    pub(crate) fn remove_all(&mut self, io: &mut Io) {
        let indices: Vec<usize> = self.by_id.values().copied().collect();
        for index in indices {
            self.remove(io, index);
        }
    }

    /// Packets do not touch the timer. When it fires, it is set again from the latest of them.
    pub(crate) fn check_idle(&mut self, io: &mut Io, index: usize) {
        let Some(session) = self.sessions.get(index) else { return };
        let deadline = session.last_activity(&self.router.table) + self.idle_timeout(session.kind);
        if deadline > io.now() {
            io.timers.set(idle_timer(index), deadline);
        } else {
            self.router.counters.sessions_expired += 1;
            self.remove(io, index);
        }
    }

    fn idle_timeout(&self, kind: Kind) -> Nanos {
        match kind {
            Kind::Call => self.config.idle_timeout,
            Kind::Group => self.config.group_idle_timeout,
        }
    }

    /// Runs `apply` on the session, which is made if need be and is not kept if its first request fails.
    fn change(
        &mut self,
        io: &mut Io,
        request: &Description<'_>,
        kind: Kind,
        apply: impl FnOnce(&mut Session, &mut Router, &mut Io, &Config) -> Result<Vec<Ports>, Refusal>,
    ) -> Result<Vec<Ports>, Refusal> {
        let now = io.now();
        let known = self.by_id.get(request.call_id).copied();
        let index = known.unwrap_or_else(|| self.sessions.insert(Session::new(request.call_id, kind, now)));
        let session = &mut self.sessions[index];
        if session.kind != kind {
            return Err(match session.kind {
                Kind::Call => "The call-id is that of a call",
                Kind::Group => "The call-id is that of a group",
            });
        }
        session.note(request, now);
        let result = apply(session, &mut self.router, io, &self.config);
        // A request that fails halfway may still have moved a stream.
        if kind == Kind::Call {
            session.connect_parties(&mut self.router.table);
        }
        if known.is_some() {
            return result;
        }
        if result.is_ok() {
            self.by_id.insert(request.call_id.into(), index);
            self.router.counters.sessions_created += 1;
            io.timers.set(idle_timer(index), now + self.idle_timeout(kind));
        } else {
            self.remove(io, index);
        }
        result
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
