//! A worker's sockets, and the addresses of its UEs on them.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use mcptt_calls::User;
use mcptt_netio::{Envelope, Io, SocketId};

use super::directory::Directory;
use super::groups::Groups;
use crate::plan::Lane;
use crate::profile::{Addressing, Ues};
use crate::watch::Watcher;

/// A port that UEs have. Private calls and groups have their own media ports, so a relay can tell them apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Channel {
    Monp,
    /// Behind one address, a callee sends MONP from here. Nothing in a message says which party it is for.
    MonpFromCallee,
    Audio,
    Floor,
    GroupAudio,
    GroupFloor,
    Sap,
    Discovery,
    Sip,
    /// TCP on the SIP port. It has no sockets of its own.
    SipStream,
}

impl Channel {
    pub(super) const ALL: [Self; 10] = [
        Self::Monp,
        Self::MonpFromCallee,
        Self::Audio,
        Self::Floor,
        Self::GroupAudio,
        Self::GroupFloor,
        Self::Sap,
        Self::Discovery,
        Self::Sip,
        Self::SipStream,
    ];
}

/// Socket tags. Below these, a tag is a channel.
pub(super) const CONTROL_TAG: u32 = Channel::ALL.len() as u32;
/// This and each tag above it is a [`Subscription`].
pub(super) const FIRST_SUBSCRIPTION_TAG: u32 = CONTROL_TAG + 1;

/// A place in [`Network::relays`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct RelayId(pub(super) u8);

impl RelayId {
    pub(super) const NONE: Self = Self(u8::MAX);
}

impl Default for RelayId {
    fn default() -> Self {
        Self::NONE
    }
}

#[derive(Clone, Default)]
pub(super) struct Port {
    pub(super) number: u16,
    /// One for all UEs, or one for each.
    pub(super) sockets: Vec<SocketId>,
}

/// A socket on a multicast group or at a fixed pair's listener, each of whose datagrams is for all these UEs.
pub(super) struct Subscription {
    pub(super) socket: SocketId,
    pub(super) channel: Channel,
    pub(super) ues: Range<u32>,
}

/// Datagrams that a channel's sockets have dropped on receipt or failed to send.
#[derive(Clone, Copy, Default)]
pub(super) struct OwnDrops {
    pub(super) datagrams: u64,
    /// Those of them that were dropped on receipt.
    pub(super) on_receipt: u64,
    /// The most deliveries to UEs that they could have made.
    pub(super) deliveries: u64,
}

/// Whom the UEs talk to, besides each other.
pub(crate) struct Servers {
    pub(crate) relays: Vec<SocketAddr>,
    /// The first hop of each MCPTT system.
    pub(crate) sip: Vec<SocketAddr>,
}

pub(crate) struct Network {
    pub(super) lane: Lane,
    /// Its place among the workers that share this shard's UEs.
    pub(super) ue_lane: Lane,
    /// How many UEs this lane has.
    pub(super) ue_count: u32,
    pub(super) ues: Ues,
    pub(super) directory: Directory,
    pub(super) groups: Groups,
    /// The socket for ng, and the relays that it talks to.
    pub(super) control: Option<SocketId>,
    pub(super) relays: Vec<SocketAddr>,
    pub(super) sip_servers: Vec<SocketAddr>,
    /// Where other people's UEs can take part.
    pub(super) watcher: Option<Watcher>,
    /// To a flood's outside target.
    pub(super) flood: Option<Envelope>,
    pub(super) ports: [Port; Channel::ALL.len()],
    pub(super) subscriptions: Vec<Subscription>,
}

impl Network {
    pub(super) fn is_shared(&self) -> bool {
        self.ues.addressing == Addressing::Shared
    }

    /// Of the call or the group with this number. The golden ratio spreads them evenly, also those of any one lane.
    pub(super) fn relay_for(&self, number: u64) -> RelayId {
        RelayId(((u128::from(number.wrapping_mul(0x9E37_79B9_7F4A_7C15)) * self.relays.len() as u128) >> 64) as u8)
    }

    pub(super) fn user(&self, ue: u32) -> User {
        User(self.ues.first_number + self.ue_lane.global(ue))
    }

    /// `None` for a user that is not one of this lane's.
    pub(super) fn ue(&self, user: User) -> Option<u32> {
        self.ue_lane.local(user.0.checked_sub(self.ues.first_number)?).filter(|&ue| ue < self.ue_count)
    }

    pub(super) fn ue_at(&self, address: IpAddr) -> Option<u32> {
        self.ue_lane.local(self.ues.number(address)?)
    }

    /// Whether a UE of this run has this address.
    pub(super) fn is_ours(&self, address: SocketAddr) -> bool {
        self.own_addresses()(address)
    }

    /// `is_ours`, for another owner to keep.
    pub(crate) fn own_addresses(&self) -> impl Fn(SocketAddr) -> bool + use<> {
        let (ues, ports) = (self.ues, self.ports.each_ref().map(|port| port.number));
        move |address| ues.number(address.ip()).is_some() && ports.contains(&address.port())
    }

    pub(super) fn address(&self, channel: Channel, ue: u32) -> SocketAddr {
        SocketAddr::new(self.ues.address(self.ue_lane.global(ue)), self.ports[channel as usize].number)
    }

    pub(super) fn envelope(&self, channel: Channel, ue: u32, to: SocketAddr, dscp: u8) -> Envelope {
        let index = if self.ues.addressing == Addressing::SocketPerUe { ue as usize } else { 0 };
        let socket = self.ports[channel as usize].sockets.get(index).copied().unwrap_or(SocketId::NONE);
        let source = (self.ues.addressing == Addressing::AddressPerUe).then(|| self.address(channel, ue).ip());
        Envelope::new(socket, to).with_source(source).with_dscp(dscp)
    }

    pub(super) fn own_drops(&self, io: &Io, channel: Channel) -> OwnDrops {
        let audience = if channel == Channel::GroupAudio { self.groups.most_listeners() } else { 1 };
        let flood = self.flood.filter(|_| channel == Channel::Sap).map(|flood| flood.socket);
        let unicast = self.ports[channel as usize].sockets.iter().copied().chain(flood);
        let mut drops = OwnDrops::default();
        for socket in unicast {
            drops.on_receipt += io.receive_drops(socket);
            drops.datagrams += io.send_failures(socket);
        }
        drops.deliveries = drops.on_receipt + drops.datagrams * audience;
        for group in self.subscriptions.iter().filter(|subscription| subscription.channel == channel) {
            let dropped = io.receive_drops(group.socket);
            drops.on_receipt += dropped;
            drops.deliveries += dropped * group.ues.len() as u64;
        }
        drops.datagrams += drops.on_receipt;
        drops
    }
}
