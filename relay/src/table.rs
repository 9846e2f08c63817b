//! The forwarding table: the only owner of legs, fans and the routes between them.
//!
//! Its fields are private, so every change passes through one of the methods below. They note the leg for
//! the copy of the table in the kernel, which `update_kernel` then brings up to date:
//!
//! | What changes | Methods |
//! |---|---|
//! | Which legs there are, and their sockets | `add_leg`, `attach`, `remove_leg` |
//! | A leg's peer, whether signalled, latched or taken back | `set_peer` |
//! | A leg's route | `set_route`, `set_voice_route` |
//! | A leg's DSCP | `set_dscp` |
//! | Which fans there are, and their members | `add_fan`, `join_fan`, `remove_fan`, `remove_leg` |

use std::hash::BuildHasher;
use std::net::SocketAddr;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use mcptt_calls::network_floor::Side;
use mcptt_codec::keep_alive::is_keep_alive;
use mcptt_netio::xdp::{Flow, Rule, Rules};
use mcptt_netio::{Datagram, Nanos, SocketId};
use slab::Slab;

use crate::offload::{Offload, Wanted};
use crate::tags;

/// Names a [`Leg`] of one worker. The number is used again once the leg is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct LegId(u32);

impl LegId {
    /// The tag for the socket of a leg that has a port of its own.
    pub(crate) fn tag(self) -> u32 {
        tags::FIRST_LEG + self.0
    }

    /// The first so many, whether they are in use or not.
    pub(crate) fn all(count: usize) -> impl Iterator<Item = Self> {
        (0..count as u32).map(Self)
    }

    pub(crate) fn number(self) -> u32 {
        self.0
    }

    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

/// Names a fan: the legs of a group that all get a copy of what any of them sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FanId(u32);

impl FanId {
    fn index(self) -> usize {
        self.0 as usize
    }
}

/// The number that the MCPTT server has given to one of this worker's calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CallNumber(pub(crate) u32);

impl CallNumber {
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

/// Where the packets that come in on a leg go.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Route {
    Nowhere,
    Leg(LegId),
    Fan(FanId),
    /// The MCPTT server decides.
    Call(CallLeg),
}

/// The part that a leg has in a call of the MCPTT server.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CallLeg {
    pub(crate) call: CallNumber,
    pub(crate) side: Side,
    pub(crate) channel: Channel,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Channel {
    Voice,
    FloorControl,
}

/// One of a worker's two shared ports, on which the source address names the leg.
#[derive(Clone, Copy, Debug)]
pub(crate) enum SharedPort {
    Media,
    Rtcp,
}

/// What has come in on a leg.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Traffic {
    pub(crate) packets: u64,
    pub(crate) bytes: u64,
    /// Packets from another address than the peer's, other than keep-alives.
    pub(crate) errors: u64,
    pub(crate) last_packet: Nanos,
}

/// One flow between the relay and one party, in both directions. Only the table hands one out, and only to be read.
#[derive(Debug)]
pub(crate) struct Leg {
    socket: SocketId,
    port: u16,
    /// `None` on a port of its own.
    shared_port: Option<SharedPort>,
    peer: Option<SocketAddr>,
    /// The next packet sets `peer`.
    latching: bool,
    route: Route,
    /// Where the MCPTT server lets the leg's voice go for now, so that the kernel need not show it each packet.
    voice_route: Option<LegId>,
    dscp: u8,
    members: u32,
    traffic: Traffic,
}

impl Leg {
    pub(crate) fn socket(&self) -> SocketId {
        self.socket
    }

    /// The only source that is accepted, and where packets for the party go.
    pub(crate) fn peer(&self) -> Option<SocketAddr> {
        self.peer
    }

    pub(crate) fn dscp(&self) -> u8 {
        self.dscp
    }

    /// Group members behind the one address. It is 1 in a call.
    pub(crate) fn members(&self) -> u32 {
        self.members
    }

    fn flow(&self) -> Option<Flow> {
        Some(Flow { peer: self.peer?, local_port: self.port })
    }
}

/// What the table makes of a datagram.
pub(crate) enum Admission {
    Accepted(LegId, Route),
    /// No leg of the shared port has its source.
    UnknownSource,
    /// It came to a leg's own port, but not from that leg's peer.
    WrongSource,
}

#[derive(Default)]
pub(crate) struct Table {
    legs: Slab<Leg>,
    fans: Slab<Vec<LegId>>,
    /// For each [`SharedPort`], its legs by their peer. It holds only their numbers, so that it stays in the cache.
    by_source: [HashTable<LegId>; 2],
    hasher: RandomState,
    /// For each leg whose party has offered to move and has had no answer, the address that is not its peer now.
    other_addresses: HashMap<LegId, SocketAddr>,
    by_other_address: HashMap<(SocketId, SocketAddr), LegId>,
    /// `None` without XDP.
    offload: Option<Offload>,
}

impl Table {
    /// With `rules`, the kernel forwards the one-to-one legs.
    pub(crate) fn new(rules: Option<Rules>) -> Self {
        Self { offload: rules.map(Offload::new), ..Self::default() }
    }

    /// What has come in on the leg, also in the kernel.
    pub(crate) fn traffic(&self, id: LegId) -> Traffic {
        let mut traffic = self.leg(id).traffic;
        if let Some(offload) = &self.offload {
            let tally = offload.tally(id);
            traffic.packets += tally.packets;
            traffic.bytes += tally.bytes;
            traffic.last_packet = traffic.last_packet.max(tally.last_arrival);
        }
        traffic
    }

    /// When the kernel last forwarded a packet from the leg.
    pub(crate) fn last_in_kernel(&self, id: LegId) -> Option<Nanos> {
        let tally = self.offload.as_ref()?.tally(id);
        (tally.packets > 0).then_some(tally.last_arrival)
    }

    pub(crate) fn is_offloaded(&self) -> bool {
        self.offload.is_some()
    }

    /// Every change so far is in force in the kernel when this returns.
    #[inline]
    pub(crate) fn update_kernel(&mut self) {
        if let Some(offload) = &mut self.offload {
            offload.update(|id| wanted_in_kernel(&self.legs, id));
        }
    }

    /// The leg, to be changed.
    fn change(&mut self, id: LegId) -> &mut Leg {
        if let Some(offload) = &mut self.offload {
            offload.note_change(id);
        }
        &mut self.legs[id.index()]
    }

    pub(crate) fn leg(&self, id: LegId) -> &Leg {
        &self.legs[id.index()]
    }

    pub(crate) fn fan(&self, id: FanId) -> &[LegId] {
        &self.fans[id.index()]
    }

    /// The leg on a shared port whose peer is `source`.
    pub(crate) fn find(&self, port: SharedPort, source: SocketAddr) -> Option<LegId> {
        let has_source = |&id: &LegId| self.leg(id).peer == Some(source);
        self.by_source[port as usize].find(hash(&self.hasher, source), has_source).copied()
    }

    /// Finds the datagram's leg, checks its source, and counts it. `may_latch` says which sources a leg may latch to.
    pub(crate) fn admit(&mut self, datagram: &Datagram<'_>, may_latch: impl FnOnce(SocketAddr) -> bool) -> Admission {
        if !self.by_other_address.is_empty() {
            self.follow_other_address(datagram);
        }
        let Some(id) = self.leg_of(datagram) else { return Admission::UnknownSource };
        let Some(mut leg) = self.legs.get_mut(id.index()) else { return Admission::UnknownSource };
        if leg.latching && may_latch(datagram.source) {
            self.set_peer(id, Some(datagram.source), false);
            leg = &mut self.legs[id.index()];
        }
        if leg.peer != Some(datagram.source) {
            debug_assert!(leg.shared_port.is_none(), "a leg on a shared port is found by its peer");
            if !is_keep_alive(datagram.payload) {
                leg.traffic.errors += 1;
            }
            return Admission::WrongSource;
        }
        leg.traffic.packets += 1;
        leg.traffic.bytes += datagram.payload.len() as u64;
        leg.traffic.last_packet = datagram.arrival;
        Admission::Accepted(id, leg.route)
    }

    #[cold]
    fn follow_other_address(&mut self, datagram: &Datagram<'_>) {
        let Some(&id) = self.by_other_address.get(&(datagram.socket, datagram.source)) else { return };
        let leg = self.leg(id);
        // Another leg may have been given the address meanwhile.
        if leg.shared_port.is_some_and(|port| self.find(port, datagram.source).is_some()) {
            return;
        }
        let before = leg.peer;
        self.set_peer(id, Some(datagram.source), false);
        self.set_other_address(id, before);
    }

    /// A packet from this address makes it the leg's peer, and the peer the other address.
    pub(crate) fn set_other_address(&mut self, id: LegId, address: Option<SocketAddr>) {
        let socket = self.leg(id).socket;
        if let Some(before) = self.other_addresses.remove(&id) {
            self.by_other_address.remove(&(socket, before));
        }
        let Some(address) = address else { return };
        if let Some(displaced) = self.by_other_address.insert((socket, address), id) {
            self.other_addresses.remove(&displaced);
        }
        self.other_addresses.insert(id, address);
    }

    pub(crate) fn other_address(&self, id: LegId) -> Option<SocketAddr> {
        self.other_addresses.get(&id).copied()
    }

    fn leg_of(&self, datagram: &Datagram<'_>) -> Option<LegId> {
        let port = match datagram.tag {
            tags::SHARED_MEDIA => SharedPort::Media,
            tags::SHARED_RTCP => SharedPort::Rtcp,
            tag => {
                debug_assert!(tag >= tags::FIRST_LEG, "the datagram is from a media port");
                return Some(LegId(tag - tags::FIRST_LEG));
            }
        };
        self.find(port, datagram.source)
    }

    /// A leg without a peer or a route. It has no socket until `attach`, since that socket's tag may be the leg's.
    pub(crate) fn add_leg(&mut self) -> LegId {
        let index = self.legs.insert(Leg {
            socket: SocketId::NONE,
            port: 0,
            shared_port: None,
            peer: None,
            latching: false,
            route: Route::Nowhere,
            voice_route: None,
            dscp: 0,
            members: 1,
            traffic: Traffic::default(),
        });
        let id = LegId(index as u32);
        if let Some(offload) = &mut self.offload {
            offload.add(id);
        }
        id
    }

    /// Gives a new leg its socket, which is either that of `shared_port` or its own.
    pub(crate) fn attach(&mut self, id: LegId, socket: SocketId, port: u16, shared_port: Option<SharedPort>) {
        let leg = self.change(id);
        assert!(leg.socket == SocketId::NONE && leg.peer.is_none(), "a leg gets its socket first, and only once");
        leg.socket = socket;
        leg.port = port;
        leg.shared_port = shared_port;
    }

    /// Also takes it out of its fan. The caller must end any [`Route::Leg`] to it before the next packet.
    pub(crate) fn remove_leg(&mut self, id: LegId) {
        self.set_peer(id, None, false);
        self.set_other_address(id, None);
        if let Some(offload) = &mut self.offload {
            offload.remove(id);
        }
        let leg = self.legs.remove(id.index());
        if let Route::Fan(fan) = leg.route
            && let Some(legs) = self.fans.get_mut(fan.index())
        {
            legs.retain(|&other| other != id);
        }
    }

    /// With `latching`, the source of the leg's next packet replaces `peer`.
    /// On a shared port, no other leg may have that peer.
    pub(crate) fn set_peer(&mut self, id: LegId, peer: Option<SocketAddr>, latching: bool) {
        let leg = self.change(id);
        let before = leg.peer;
        leg.peer = peer;
        leg.latching = latching;
        let Some(port) = leg.shared_port else { return };
        assert!(!latching, "on a shared port, a packet from a new source has no leg to latch");
        if let Some(before) = before {
            let entry = self.by_source[port as usize].find_entry(hash(&self.hasher, before), |&other| other == id);
            entry.expect("a leg on a shared port is listed under its peer").remove();
        }
        if let Some(peer) = peer {
            debug_assert_eq!(self.find(port, peer), None, "a source names only one leg");
            let rehash = |other: &LegId| {
                let peer = self.legs[other.index()].peer.expect("only legs with a peer are listed");
                hash(&self.hasher, peer)
            };
            self.by_source[port as usize].insert_unique(hash(&self.hasher, peer), id, rehash);
        }
    }

    /// For the legs of a call. Those of a group get their route from `join_fan`, and keep it.
    pub(crate) fn set_route(&mut self, id: LegId, route: Route) {
        match route {
            Route::Leg(to) => assert!(self.legs.contains(to.index()), "a route leads to a leg that exists"),
            Route::Fan(_) => panic!("a fan must know its legs"),
            Route::Nowhere | Route::Call(_) => {}
        }
        let leg = self.change(id);
        assert!(!matches!(leg.route, Route::Fan(_)), "a leg stays in its fan until it is removed");
        leg.route = route;
    }

    /// For a leg whose route is a [`Route::Call`]. Only the kernel follows it.
    #[inline]
    pub(crate) fn set_voice_route(&mut self, id: LegId, to: Option<LegId>) {
        if self.leg(id).voice_route != to {
            self.change(id).voice_route = to;
        }
    }

    /// For the packets that are sent on the leg.
    pub(crate) fn set_dscp(&mut self, id: LegId, dscp: u8) {
        self.change(id).dscp = dscp;
    }

    pub(crate) fn add_fan(&mut self) -> FanId {
        FanId(self.fans.insert(Vec::new()) as u32)
    }

    /// Routes a new leg, behind whose address there are so many `members`, to the fan, and the fan to it.
    pub(crate) fn join_fan(&mut self, id: LegId, fan: FanId, members: u32) {
        let leg = &mut self.legs[id.index()];
        assert!(matches!(leg.route, Route::Nowhere), "a leg is in one fan at most");
        assert!(members > 0, "whoever sends on the leg is a member");
        leg.route = Route::Fan(fan);
        leg.members = members;
        self.fans[fan.index()].push(id);
    }

    /// The caller must remove the fan's legs before the next packet, and before it adds another fan.
    pub(crate) fn remove_fan(&mut self, fan: FanId) {
        self.fans.remove(fan.index());
    }
}

fn wanted_in_kernel(legs: &Slab<Leg>, id: LegId) -> Wanted {
    let Some(leg) = legs.get(id.index()) else { return Wanted::default() };
    let (target, is_voice_only) = match leg.route {
        Route::Leg(to) => (Some(to), false),
        Route::Call(_) => (leg.voice_route, true),
        Route::Nowhere | Route::Fan(_) => (None, false),
    };
    // A leg that is about to latch must show user space its next packet.
    if let Some(other) = target.and_then(|to| legs.get(to.index()))
        && let Some((from, to)) = leg.flow().zip(other.flow())
        && !leg.latching
    {
        return Wanted { target, rule: Some(Rule { from, to, dscp: other.dscp, is_voice_only }) };
    }
    Wanted { target, rule: None }
}

fn hash(hasher: &RandomState, address: SocketAddr) -> u64 {
    match address {
        SocketAddr::V4(address) => hasher.hash_one((address.ip().to_bits(), address.port())),
        SocketAddr::V6(address) => hasher.hash_one(address),
    }
}
