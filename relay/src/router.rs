//! The packet path: which leg a datagram belongs to, and where its copies go.

use std::hash::BuildHasher;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use mcptt_calls::network_floor::Side;
use mcptt_netio::{Datagram, Envelope, Io, Nanos, SocketId};
use slab::Slab;

use crate::ports::{Pair, Ports};
use crate::{Config, Counters, PortMode};

/// Socket tags. The first two also index [`Router::by_source`], and a leg's own port is tagged with the leg.
const SHARED_MEDIA: u32 = 0;
const SHARED_RTCP: u32 = 1;
pub(crate) const CONTROL: u32 = 2;
pub(crate) const SIP: u32 = 3;
const FIRST_LEG: u32 = 4;

pub(crate) type LegId = u32;
pub(crate) type FanId = u32;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Route {
    Nowhere,
    Leg(LegId),
    Fan(FanId),
    /// The MCPTT server decides.
    Call(CallLeg),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct CallLeg {
    pub(crate) call: u32,
    pub(crate) side: Side,
    pub(crate) is_floor: bool,
}

/// One flow between the relay and one party, in both directions.
#[derive(Debug)]
pub(crate) struct Leg {
    socket: SocketId,
    /// The only source that is accepted, and where packets for the party go.
    pub(crate) peer: Option<SocketAddr>,
    /// The next packet sets `peer`.
    latching: bool,
    pub(crate) route: Route,
    pub(crate) dscp: u8,
    /// Group members behind the one address.
    pub(crate) members: u32,
    pub(crate) packets: u64,
    pub(crate) bytes: u64,
    pub(crate) errors: u64,
    pub(crate) last_packet: Nanos,
}

/// Where a party sends one `m=` line from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sources {
    pub(crate) media: Option<SocketAddr>,
    pub(crate) rtcp: Option<SocketAddr>,
}

/// The legs of one `m=` line of one party.
#[derive(Debug)]
pub(crate) struct Stream {
    pub(crate) media: LegId,
    pub(crate) rtcp: Option<LegId>,
    pub(crate) port: u16,
    own: Option<Pair>,
    latches: bool,
    signalled: Sources,
}

impl Stream {
    pub(crate) fn legs(&self) -> impl Iterator<Item = LegId> + use<> {
        [Some(self.media), self.rtcp].into_iter().flatten()
    }
}

/// The legs of a shared port, by their `peer`. It holds only their numbers, so that it stays in the cache.
#[derive(Default)]
struct BySource {
    table: HashTable<LegId>,
    hasher: RandomState,
}

impl BySource {
    fn get(&self, legs: &Slab<Leg>, source: SocketAddr) -> Option<LegId> {
        self.table.find(hash(&self.hasher, Some(source)), |&id| legs[id as usize].peer == Some(source)).copied()
    }

    fn set(&mut self, legs: &mut Slab<Leg>, id: LegId, peer: Option<SocketAddr>) {
        let (hasher, before) = (&self.hasher, std::mem::replace(&mut legs[id as usize].peer, peer));
        _ = self.table.find_entry(hash(hasher, before), |&other| other == id).map(|entry| entry.remove());
        if peer.is_some() {
            self.table.insert_unique(hash(hasher, peer), id, |&other| hash(hasher, legs[other as usize].peer));
        }
    }
}

fn hash(hasher: &RandomState, address: Option<SocketAddr>) -> u64 {
    match address {
        Some(SocketAddr::V4(address)) => hasher.hash_one((address.ip().to_bits(), address.port())),
        other => hasher.hash_one(other),
    }
}

/// The legs of all workers together, which `max_legs` bounds.
#[derive(Clone, Default)]
pub(crate) struct LegCount(Arc<AtomicUsize>);

pub(crate) struct Router {
    pub(crate) legs: Slab<Leg>,
    pub(crate) fans: Slab<Vec<LegId>>,
    pub(crate) ports: Ports,
    pub(crate) counters: Counters,
    by_source: [BySource; 2],
    shared: Option<Pair>,
    leg_count: LegCount,
    max_legs: usize,
}

impl Router {
    pub(crate) fn new(io: &mut Io, config: &Config, mut ports: Ports, leg_count: LegCount) -> io::Result<Self> {
        let open = || ports.open(io, (SHARED_MEDIA, Some(SHARED_RTCP)), Some(config.socket_buffer));
        let shared = (config.ports == PortMode::Shared).then(open).transpose()?;
        Ok(Self {
            legs: Slab::new(),
            fans: Slab::new(),
            ports,
            counters: Counters::default(),
            by_source: Default::default(),
            shared,
            leg_count,
            max_legs: config.max_legs,
        })
    }

    /// Whether the relay as a whole has as many legs as `max_legs` allows.
    pub(crate) fn is_full(&self) -> bool {
        self.leg_count.0.load(Ordering::Relaxed) >= self.max_legs
    }

    /// Returns the leg of a packet that is the server's to handle.
    pub(crate) fn forward(&mut self, io: &mut Io, datagram: &Datagram<'_>) -> Option<CallLeg> {
        self.counters.packets_received += 1;
        let id = match self.by_source.get(datagram.tag as usize) {
            Some(by_source) => by_source.get(&self.legs, datagram.source),
            None => Some(datagram.tag - FIRST_LEG),
        };
        let Some((id, leg)) = id.and_then(|id| Some((id, self.legs.get_mut(id as usize)?))) else {
            self.counters.dropped_unknown_source += 1;
            return None;
        };
        if leg.latching && !self.ports.is_ours(datagram.source) {
            (leg.peer, leg.latching) = (Some(datagram.source), false);
        }
        if leg.peer != Some(datagram.source) {
            leg.errors += 1;
            self.counters.dropped_wrong_source += 1;
            return None;
        }
        leg.packets += 1;
        leg.bytes += datagram.payload.len() as u64;
        leg.last_packet = datagram.arrival;
        let targets = match leg.route {
            Route::Call(leg) => return Some(leg),
            Route::Nowhere => &[],
            Route::Leg(to) => &[to][..],
            Route::Fan(fan) => &self.fans[fan as usize],
        };
        let (mut copies, mut to_self) = (0, 0);
        for &to in targets {
            let leg = &self.legs[to as usize];
            match leg.peer {
                // It was free when the SDP named it.
                Some(peer) if self.ports.is_ours(peer) => to_self += 1,
                Some(peer) => {
                    // One copy for each member behind the leg, except the sender itself.
                    let (envelope, members) = (
                        Envelope::new(leg.socket, peer).with_dscp(leg.dscp.max(datagram.dscp)),
                        leg.members - u32::from(id == to),
                    );
                    (0..members).for_each(|_| io.send(&envelope, datagram.payload));
                    copies += u64::from(members);
                }
                None => {}
            }
        }
        self.counters.packets_forwarded += copies;
        self.counters.dropped_to_self += to_self;
        self.counters.dropped_no_destination += u64::from(copies + to_self == 0);
        None
    }

    /// Returns how many packets that made, which is none if the leg has no address.
    pub(crate) fn send(&self, io: &mut Io, to: LegId, packet: &[u8]) -> u64 {
        let leg = &self.legs[to as usize];
        leg.peer
            .filter(|&peer| !self.ports.is_ours(peer))
            .inspect(|&peer| io.send(&Envelope::new(leg.socket, peer).with_dscp(leg.dscp), packet))
            .is_some()
            .into()
    }

    /// On the shared port if the sources tell the stream from all others there, and otherwise on a port of its own.
    pub(crate) fn open_stream(
        &mut self,
        io: &mut Io,
        sources: Sources,
        has_rtcp: bool,
        latches: bool,
    ) -> io::Result<Stream> {
        let is_known = sources.media.is_some() && !latches;
        self.open_stream_on(io, is_known && self.are_free(sources, None), sources, has_rtcp, latches)
    }

    /// On the shared port if there is one and the stream `shares` it.
    pub(crate) fn open_stream_on(
        &mut self,
        io: &mut Io,
        shares: bool,
        sources: Sources,
        has_rtcp: bool,
        latches: bool,
    ) -> io::Result<Stream> {
        let shared = self.shared.filter(|_| shares);
        let mut add_leg = || self.legs.insert(Leg::new()) as LegId;
        let (media, rtcp) = (add_leg(), has_rtcp.then(add_leg));
        let tags = (media + FIRST_LEG, rtcp.map(|leg| leg + FIRST_LEG));
        let pair = shared.map_or_else(|| self.ports.open(io, tags, None), Ok);
        let own = shared.is_none();
        let pair =
            pair.inspect_err(|_| rtcp.into_iter().chain([media]).for_each(|leg| _ = self.legs.remove(leg as usize)))?;
        self.counters.own_ports_live += u64::from(own);
        let signalled = Sources::default();
        let mut stream = Stream { media, rtcp, port: pair.port, own: own.then_some(pair), latches, signalled };
        for (id, socket) in stream.legs().zip([Some(pair.media), pair.rtcp]) {
            let leg = &mut self.legs[id as usize];
            (leg.socket, leg.latching) = (socket.unwrap_or(pair.media), latches);
        }
        self.set_sources(&mut stream, sources);
        self.leg_count.0.fetch_add(stream.legs().count(), Ordering::Relaxed);
        Ok(stream)
    }

    /// Returns false, and changes nothing, if another stream on the shared port has one of these sources.
    pub(crate) fn set_sources(&mut self, stream: &mut Stream, sources: Sources) -> bool {
        if stream.own.is_none() && !self.are_free(sources, Some(stream)) {
            return false;
        }
        let before = std::mem::replace(&mut stream.signalled, sources);
        let changes = [(before.media, sources.media), (before.rtcp, sources.rtcp)];
        // A leg keeps what it has latched through a repeated offer, and through an answer that its media outran.
        for ((id, (old, new)), by_source) in stream.legs().zip(changes).zip(&mut self.by_source) {
            let leg = &mut self.legs[id as usize];
            if old == new || old.is_none() && leg.peer.is_some() {
                continue;
            }
            leg.latching = stream.latches && new.is_some();
            match stream.own {
                Some(_) => leg.peer = new,
                None => by_source.set(&mut self.legs, id, new),
            }
        }
        true
    }

    /// No route may lead to the stream afterwards.
    pub(crate) fn close_stream(&mut self, io: &mut Io, mut stream: Stream) {
        self.set_sources(&mut stream, Sources::default());
        self.leg_count.0.fetch_sub(stream.legs().count(), Ordering::Relaxed);
        if let Some(pair) = stream.own {
            self.counters.dropped_socket_full += overflow(io, pair);
            self.counters.own_ports_live -= 1;
            self.ports.close(io, pair);
        }
        for id in stream.legs() {
            if let Route::Fan(fan) = self.legs.remove(id as usize).route
                && let Some(members) = self.fans.get_mut(fan as usize)
            {
                members.retain(|&member| member != id);
            }
        }
    }

    pub(crate) fn shared_port_overflow(&self, io: &Io) -> u64 {
        self.shared.map_or(0, |pair| overflow(io, pair))
    }

    fn are_free(&self, sources: Sources, except: Option<&Stream>) -> bool {
        let own = [except.map(|stream| stream.media), except.and_then(|stream| stream.rtcp)];
        let mut wanted = [sources.media, sources.rtcp].into_iter().zip(own).zip(&self.by_source);
        wanted.all(|((source, own), by_source)| {
            source.and_then(|at| by_source.get(&self.legs, at)).is_none_or(|id| Some(id) == own)
        })
    }
}

impl Leg {
    fn new() -> Self {
        Self {
            socket: SocketId::NONE,
            peer: None,
            latching: false,
            route: Route::Nowhere,
            dscp: 0,
            members: 1,
            packets: 0,
            bytes: 0,
            errors: 0,
            last_packet: 0,
        }
    }
}

fn overflow(io: &Io, pair: Pair) -> u64 {
    pair.rtcp.into_iter().chain([pair.media]).map(|socket| io.receive_drops(socket)).sum()
}
