//! Calls and groups: the parties, their streams, and the routes between them.

use std::net::SocketAddr;

use foldhash::HashMap;
use mcptt_codec::sdp::{Ports, Sdp};
use mcptt_netio::{Io, Nanos, TimerKey};
use slab::Slab;

use crate::Config;
use crate::party::{Party, describe, open, ports_of, slot, sources_of};
use crate::router::{FanId, Route, Router, Sources, Stream};

pub(crate) const IDLE_TIMER: u8 = 0;
pub(crate) const MAX_STREAMS: usize = 16;
/// Bounds the copies that one datagram can cause.
pub(crate) const MAX_GROUP_MEMBERS: u32 = 100_000;

/// The `error-reason` of a reply.
pub(crate) type Refusal = &'static str;
pub(crate) const UNKNOWN_CALL: Refusal = "Unknown call-id";

/// The tag of the called party until it answers.
const UNANSWERED: &[u8] = b"";

pub(crate) struct Session {
    id: Box<[u8]>,
    /// By tag. A call has the party that made the first offer and then the other, and a group's are sorted.
    pub(crate) parties: Vec<(Box<[u8]>, Party)>,
    /// The kind of each `m=` line, such as `audio`.
    pub(crate) kinds: Vec<Box<[u8]>>,
    group: Option<Group>,
    dscp: u8,
    pub(crate) created: Nanos,
    pub(crate) last_signal: Nanos,
}

#[derive(Default)]
struct Group {
    /// For each `m=` line, the media's fan and RTCP's.
    fans: Vec<[FanId; 2]>,
    members: u32,
}

/// A request that carries a party's description.
pub(crate) struct Description<'a> {
    pub(crate) call_id: &'a [u8],
    pub(crate) from_tag: &'a [u8],
    pub(crate) sdp: Sdp<'a>,
    pub(crate) dscp: Option<u8>,
}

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
        self.change(io, offer, false, |router, io, config, session| {
            if session.parties.is_empty() {
                session.parties = [offer.from_tag, UNANSWERED].map(|tag| (tag.into(), Party::new())).into();
            }
            let [offerer, other] = session.both(offer.from_tag)?;
            for (line, media) in offer.sdp.media().enumerate() {
                describe(router, io, config, slot(offerer, line), &media)?;
                if slot(other, line).is_none() && media.address.port() != 0 {
                    let from = expected.get(line).copied();
                    let next_port = |from: SocketAddr| Some((from.ip(), from.port().checked_add(1)?).into());
                    let sources = Sources { media: from, rtcp: media.rtcp_address().and(from).and_then(next_port) };
                    *slot(other, line) = Some(open(router, io, config, &media, sources)?);
                }
            }
            Ok(ports_of(other, &offer.sdp))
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
        self.change(io, answer, false, |router, _, config, session| {
            let [offerer, answerer] = session.both(answer.from_tag)?;
            for (line, media) in answer.sdp.media().enumerate() {
                let sources = sources_of(router, config, &media)?;
                match slot(answerer, line) {
                    // The offer has told this party its port, so the stream cannot move to another.
                    Some(stream) => router.set_sources(stream, sources).then_some(()).ok_or("Source address in use")?,
                    None if media.address.port() == 0 => {}
                    None => return Err("The answer has a stream that was not offered"),
                }
            }
            let ports = ports_of(offerer, &answer.sdp);
            // After forking, the latest answer is the one that counts.
            session
                .parties
                .iter_mut()
                .filter(|(tag, _)| **tag != *answer.from_tag)
                .for_each(|(tag, _)| *tag = to_tag.into());
            Ok(ports)
        })
    }

    /// Returns the ports for the party itself, behind whose address there are `members` members.
    pub(crate) fn join(&mut self, io: &mut Io, join: &Description<'_>, members: u32) -> Result<Vec<Ports>, Refusal> {
        self.change(io, join, true, |router, io, config, session| {
            session.remove_party(router, io, join.from_tag);
            let Some(group) = &mut session.group else { return Err(UNKNOWN_CALL) };
            if group.members + members > MAX_GROUP_MEMBERS {
                return Err("The group is full");
            }
            let mut party = Party::new();
            let described = (0..)
                .zip(join.sdp.media())
                .try_for_each(|(line, media)| describe(router, io, config, slot(&mut party, line), &media));
            if let Err(refusal) = described.and(party.iter().flatten().next().ok_or("The SDP has no active stream")) {
                party.into_iter().flatten().for_each(|stream| router.close_stream(io, stream));
                return Err(refusal);
            }
            let lines = group.fans.len().max(party.len());
            group.fans.resize_with(lines, || [(); 2].map(|()| router.fans.insert(Vec::new()) as FanId));
            for (stream, fans) in party.iter().zip(&group.fans) {
                for (id, &fan) in stream.iter().flat_map(Stream::legs).zip(fans) {
                    let leg = &mut router.legs[id as usize];
                    (leg.route, leg.members, leg.dscp) = (Route::Fan(fan), members, session.dscp);
                    router.fans[fan as usize].push(id);
                }
            }
            group.members += members;
            let ports = ports_of(&party, &join.sdp);
            let place = session.parties.partition_point(|(tag, _)| **tag < *join.from_tag);
            session.parties.insert(place, (join.from_tag.into(), party));
            Ok(ports)
        })
    }

    /// Returns whether there was such a member. The group goes with its last one.
    pub(crate) fn leave(&mut self, io: &mut Io, call_id: &[u8], tag: &[u8]) -> bool {
        let Some(&index) = self.by_id.get(call_id) else { return false };
        let session = &mut self.sessions[index];
        let was_member = session.remove_party(&mut self.router, io, tag);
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
        indices.into_iter().for_each(|index| self.remove(io, index));
    }

    /// Packets do not touch the timer. When it fires, it is set again from the latest of them.
    pub(crate) fn check_idle(&mut self, io: &mut Io, index: usize) {
        let Some(session) = self.sessions.get(index) else { return };
        let packets = session.streams().flat_map(Stream::legs).map(|id| self.router.legs[id as usize].last_packet);
        let deadline = packets.fold(session.last_signal, Nanos::max) + self.idle_timeout(session);
        if deadline > io.now() {
            io.timers.set(idle_timer(index), deadline);
        } else {
            self.router.counters.sessions_expired += 1;
            self.remove(io, index);
        }
    }

    fn idle_timeout(&self, session: &Session) -> Nanos {
        if session.group.is_some() { self.config.group_idle_timeout } else { self.config.idle_timeout }
    }

    /// Runs `apply` on the session, which is made if need be and is not kept if its first request fails.
    fn change(
        &mut self,
        io: &mut Io,
        request: &Description<'_>,
        is_group: bool,
        apply: impl FnOnce(&mut Router, &mut Io, &Config, &mut Session) -> Result<Vec<Ports>, Refusal>,
    ) -> Result<Vec<Ports>, Refusal> {
        let (now, known) = (io.now(), self.by_id.get(request.call_id).copied());
        let index = known.unwrap_or_else(|| self.sessions.insert(Session::new(request.call_id, is_group, now)));
        let session = &mut self.sessions[index];
        match (session.group.is_some(), is_group) {
            (true, false) => return Err("The call-id is that of a group"),
            (false, true) => return Err("The call-id is that of a call"),
            _ => {}
        }
        session.last_signal = now;
        session.dscp = request.dscp.unwrap_or(session.dscp);
        session.kinds.extend(request.sdp.media().skip(session.kinds.len()).map(|media| media.kind.into()));
        let result = apply(&mut self.router, io, &self.config, session);
        if !is_group {
            session.link(&mut self.router);
        }
        if known.is_none() && result.is_err() {
            self.remove(io, index);
        } else if known.is_none() {
            self.by_id.insert(request.call_id.into(), index);
            self.router.counters.sessions_created += 1;
            io.timers.set(idle_timer(index), now + self.idle_timeout(&self.sessions[index]));
        }
        result
    }

    fn remove(&mut self, io: &mut Io, index: usize) {
        let session = self.sessions.remove(index);
        self.by_id.remove(&session.id);
        io.timers.cancel(idle_timer(index));
        // The fans go first, so that the legs need not be taken out of them one by one.
        for fan in session.group.into_iter().flat_map(|group| group.fans).flatten() {
            self.router.fans.remove(fan as usize);
        }
        session
            .parties
            .into_iter()
            .flat_map(|(_, party)| party)
            .flatten()
            .for_each(|stream| self.router.close_stream(io, stream));
    }
}

impl Session {
    fn new(id: &[u8], is_group: bool, now: Nanos) -> Self {
        let (parties, group) = (Vec::new(), is_group.then(Group::default));
        Self { id: id.into(), parties, kinds: Vec::new(), group, dscp: 0, created: now, last_signal: now }
    }

    pub(crate) fn streams(&self) -> impl Iterator<Item = &Stream> {
        self.parties.iter().flat_map(|(_, party)| party).flatten()
    }

    /// The party of a call that has this tag, and then the other one.
    fn both(&mut self, tag: &[u8]) -> Result<[&mut Party; 2], Refusal> {
        match &mut self.parties[..] {
            [(first_tag, first), (second_tag, second)] if **first_tag == *tag || **second_tag == *tag => {
                Ok(if **first_tag == *tag { [first, second] } else { [second, first] })
            }
            _ => Err("Unknown from-tag"),
        }
    }

    /// Routes each leg of a call to its counterpart.
    fn link(&self, router: &mut Router) {
        for ((_, from), (_, to)) in self.parties.iter().zip(self.parties.iter().rev()) {
            for (line, stream) in from.iter().enumerate() {
                let mut counterparts = to.get(line).into_iter().flatten().flat_map(Stream::legs);
                for id in stream.iter().flat_map(Stream::legs) {
                    let leg = &mut router.legs[id as usize];
                    (leg.route, leg.dscp) = (counterparts.next().map_or(Route::Nowhere, Route::Leg), self.dscp);
                }
            }
        }
    }

    fn remove_party(&mut self, router: &mut Router, io: &mut Io, tag: &[u8]) -> bool {
        let place = self.parties.binary_search_by(|(own, _)| (**own).cmp(tag));
        let (Some(group), Ok(place)) = (&mut self.group, place) else { return false };
        let (_, party) = self.parties.remove(place);
        group.members -= party.iter().flatten().next().map_or(0, |stream| router.legs[stream.media as usize].members);
        party.into_iter().flatten().for_each(|stream| router.close_stream(io, stream));
        true
    }
}

fn idle_timer(index: usize) -> TimerKey {
    TimerKey { kind: IDLE_TIMER, index: index as u32 }
}
