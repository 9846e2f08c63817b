//! One call or group of the ng protocol: its parties, and the routes between them.

use std::net::SocketAddr;

use mcptt_codec::sdp::{Media, Ports, Sdp};
use mcptt_netio::{Io, Nanos};

use crate::Config;
use crate::party::{self, Party, Refusal, is_active};
use crate::router::Router;
use crate::streams::{Sources, Stream};
use crate::table::{FanId, Route, Table};

/// Bounds the copies that one datagram can cause.
pub(crate) const MAX_GROUP_MEMBERS: u32 = 100_000;

/// The tag of the called party until it answers.
const UNANSWERED: &[u8] = b"";

/// A request that carries a party's description.
pub(crate) struct Description<'a> {
    pub(crate) call_id: &'a [u8],
    pub(crate) from_tag: &'a [u8],
    pub(crate) sdp: Sdp<'a>,
    pub(crate) dscp: Option<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Call,
    Group,
}

pub(crate) struct Session {
    pub(crate) call_id: Box<[u8]>,
    pub(crate) kind: Kind,
    /// A call has the party that made the first offer and then the other. A group's are sorted by tag.
    pub(crate) parties: Vec<Party>,
    /// The media type of each `m=` line, such as `audio`.
    pub(crate) media_types: Vec<Box<[u8]>>,
    pub(crate) created: Nanos,
    pub(crate) last_signal: Nanos,
    dscp: u8,
    /// In a group, the media's fan and RTCP's for each `m=` line.
    fans: Vec<[FanId; 2]>,
    /// In a group, the members behind all of its parties.
    members: u32,
}

impl Session {
    pub(crate) fn new(call_id: &[u8], kind: Kind, now: Nanos) -> Self {
        Self {
            call_id: call_id.into(),
            kind,
            parties: Vec::new(),
            media_types: Vec::new(),
            created: now,
            last_signal: now,
            dscp: 0,
            fans: Vec::new(),
            members: 0,
        }
    }

    pub(crate) fn streams(&self) -> impl Iterator<Item = &Stream> {
        self.parties.iter().flat_map(Party::streams)
    }

    pub(crate) fn has_party(&self, tag: &[u8]) -> bool {
        self.parties.iter().any(|party| *party.tag == *tag)
    }

    /// When the latest request or packet came.
    pub(crate) fn last_activity(&self, table: &Table) -> Nanos {
        let mut latest = self.last_signal;
        for leg in self.streams().flat_map(Stream::legs) {
            latest = latest.max(table.leg(leg).traffic().last_packet);
        }
        latest
    }

    /// Takes what a request says of the session as a whole.
    pub(crate) fn note(&mut self, request: &Description<'_>, now: Nanos) {
        self.last_signal = now;
        if let Some(dscp) = request.dscp {
            self.dscp = dscp;
        }
        for media in request.sdp.media().skip(self.media_types.len()) {
            self.media_types.push(media.kind.into());
        }
    }

    /// Returns the ports for the other party. `expected` says where that party will send each `m=` line from.
    pub(crate) fn offer(
        &mut self,
        router: &mut Router,
        io: &mut Io,
        config: &Config,
        offer: &Description<'_>,
        expected: &[SocketAddr],
    ) -> Result<Vec<Ports>, Refusal> {
        if self.parties.is_empty() {
            self.parties = vec![Party::new(offer.from_tag), Party::new(UNANSWERED)];
        }
        let [offerer, other] = self.party_and_other(offer.from_tag)?;
        for (line, media) in offer.sdp.media().enumerate() {
            offerer.describe(router, io, config, line, &media)?;
            let slot = other.slot(line);
            if slot.is_none() && is_active(&media) {
                let sources = expected_sources(expected.get(line).copied(), &media);
                *slot = Some(party::open(router, io, config, &media, sources)?);
            }
        }
        Ok(other.ports(&offer.sdp))
    }

    /// Returns the ports for the party that made the offer.
    pub(crate) fn answer(
        &mut self,
        router: &mut Router,
        config: &Config,
        answer: &Description<'_>,
        to_tag: &[u8],
    ) -> Result<Vec<Ports>, Refusal> {
        let [offerer, answerer] = self.party_and_other(answer.from_tag)?;
        for (line, media) in answer.sdp.media().enumerate() {
            let sources = party::sources_of(router, config, &media)?;
            if let Some(stream) = answerer.slot(line) {
                // The offer has told this party its port, so the stream cannot move to another.
                if !router.set_sources(stream, sources) {
                    return Err("Source address in use");
                }
            } else if is_active(&media) {
                return Err("The answer has a stream that was not offered");
            }
        }
        // After forking, the latest answer is the one that counts.
        answerer.tag = to_tag.into();
        Ok(offerer.ports(&answer.sdp))
    }

    /// Routes each leg of a call to its counterpart.
    pub(crate) fn connect_parties(&self, table: &mut Table) {
        let [first, second] = &self.parties[..] else { panic!("a call has two parties from its first offer on") };
        route_party(table, first, second, self.dscp);
        route_party(table, second, first, self.dscp);
    }

    /// Returns the ports for the party itself, behind whose address there are `members` members.
    pub(crate) fn join(
        &mut self,
        router: &mut Router,
        io: &mut Io,
        config: &Config,
        join: &Description<'_>,
        members: u32,
    ) -> Result<Vec<Ports>, Refusal> {
        assert!(self.kind == Kind::Group, "only a group is joined");
        self.leave(router, io, join.from_tag);
        if self.members + members > MAX_GROUP_MEMBERS {
            return Err("The group is full");
        }
        let party = open_member(router, io, config, join)?;
        while self.fans.len() < party.line_count() {
            self.fans.push([router.table.add_fan(), router.table.add_fan()]);
        }
        for (line, fans) in self.fans.iter().enumerate() {
            let Some(stream) = party.stream(line) else { continue };
            for (leg, &fan) in stream.legs().zip(fans) {
                router.table.set_dscp(leg, self.dscp);
                router.table.join_fan(leg, fan, members);
            }
        }
        self.members += members;
        let ports = party.ports(&join.sdp);
        let position = self.parties.partition_point(|other| other.tag < party.tag);
        self.parties.insert(position, party);
        Ok(ports)
    }

    /// Returns whether this is a group that had such a party.
    pub(crate) fn leave(&mut self, router: &mut Router, io: &mut Io, tag: &[u8]) -> bool {
        if self.kind != Kind::Group {
            return false;
        }
        let Ok(position) = self.parties.binary_search_by(|party| (*party.tag).cmp(tag)) else { return false };
        let party = self.parties.remove(position);
        let stream = party.streams().next().expect("a party joins only with an active stream");
        self.members -= router.table.leg(stream.media).members();
        party.close(router, io);
        true
    }

    pub(crate) fn close(self, router: &mut Router, io: &mut Io) {
        // The fans go first, so that the legs need not be taken out of them one by one.
        for fan in self.fans.into_iter().flatten() {
            router.table.remove_fan(fan);
        }
        for party in self.parties {
            party.close(router, io);
        }
    }

    /// The party of a call that has this tag, and then the other one.
    fn party_and_other(&mut self, tag: &[u8]) -> Result<[&mut Party; 2], Refusal> {
        if let [first, second] = &mut self.parties[..] {
            if *first.tag == *tag {
                return Ok([first, second]);
            }
            if *second.tag == *tag {
                return Ok([second, first]);
            }
        }
        Err("Unknown from-tag")
    }
}

/// Before the answer, RTCP is expected from the port above the media's (RFC 3550, section 11).
fn expected_sources(source: Option<SocketAddr>, offered: &Media<'_>) -> Sources {
    let mut sources = Sources { media: source, rtcp: None };
    if offered.rtcp_address().is_some()
        && let Some(source) = source
        && let Some(port) = source.port().checked_add(1)
    {
        sources.rtcp = Some(SocketAddr::new(source.ip(), port));
    }
    sources
}

/// Routes what `from` sends to the same `m=` line of `to`.
fn route_party(table: &mut Table, from: &Party, to: &Party, dscp: u8) {
    for line in 0..from.line_count() {
        let Some(stream) = from.stream(line) else { continue };
        let mut counterparts = to.stream(line).into_iter().flat_map(Stream::legs);
        for leg in stream.legs() {
            table.set_route(leg, counterparts.next().map_or(Route::Nowhere, Route::Leg));
            table.set_dscp(leg, dscp);
        }
    }
}

/// Opens all streams of a party that joins a group, or none.
fn open_member(router: &mut Router, io: &mut Io, config: &Config, join: &Description<'_>) -> Result<Party, Refusal> {
    let mut party = Party::new(join.from_tag);
    for (line, media) in join.sdp.media().enumerate() {
        if let Err(refusal) = party.describe(router, io, config, line, &media) {
            party.close(router, io);
            return Err(refusal);
        }
    }
    if party.streams().next().is_none() {
        return Err("The SDP has no active stream");
    }
    Ok(party)
}
