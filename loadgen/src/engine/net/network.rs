//! A worker's sockets, and the addresses of its UEs on them.

use std::net::{IpAddr, SocketAddr};

use mcptt_calls::{Directory as _, User};
use mcptt_codec::sdp::{Abilities, Agreement};
use mcptt_metrics::Recorder;
use mcptt_netio::{Envelope, Io, Nanos, SocketId, SocketSpec};

use super::echoes::Echoes;
use super::groups::Groups;
use crate::analysis::monp::{Seen, Watcher};
use crate::model::directory::{self, Directory, Id};
use crate::model::{Channel, Lane, LegId, RelayId, UeId, UeRange};
use crate::profile::{Addressing, Block, Ues};

/// What a socket is for. Each datagram comes with its socket's tag.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SocketRole {
    Port(Channel),
    /// The ng protocol.
    Control,
    /// A place in [`Network::subscriptions`].
    Subscription(usize),
}

impl SocketRole {
    const CONTROL_TAG: u32 = Channel::ALL.len() as u32;
    const FIRST_SUBSCRIPTION_TAG: u32 = Self::CONTROL_TAG + 1;

    pub(crate) fn tag(self) -> u32 {
        match self {
            Self::Port(channel) => channel as u32,
            Self::Control => Self::CONTROL_TAG,
            Self::Subscription(index) => Self::FIRST_SUBSCRIPTION_TAG + index as u32,
        }
    }

    pub(crate) fn of_tag(tag: u32) -> Self {
        match tag {
            ..Self::CONTROL_TAG => Self::Port(Channel::ALL[tag as usize]),
            Self::CONTROL_TAG => Self::Control,
            _ => Self::Subscription((tag - Self::FIRST_SUBSCRIPTION_TAG) as usize),
        }
    }
}

/// A datagram, once it is known which UE it is for.
#[derive(Clone, Copy)]
pub(crate) struct Delivery<'a> {
    pub(crate) channel: Channel,
    pub(crate) ue: UeId,
    pub(crate) source: SocketAddr,
    /// It came by multicast, and not from one of this lane's UEs.
    pub(crate) from_outside: bool,
    pub(crate) arrival: Nanos,
    pub(crate) payload: &'a [u8],
}

impl Delivery<'_> {
    /// Of voice or floor control.
    pub(crate) fn leg(&self) -> LegId {
        match self.channel {
            Channel::GroupAudio | Channel::GroupFloor => LegId::Group(self.ue),
            _ => LegId::Private(self.ue),
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct Port {
    pub(super) number: u16,
    /// One for all UEs, or one for each.
    pub(super) sockets: Vec<SocketId>,
}

/// A socket on a multicast group or at a fixed pair's listener, each of whose datagrams is for all these UEs.
#[derive(Clone, Copy)]
pub(crate) struct Subscription {
    pub(super) socket: SocketId,
    pub(crate) channel: Channel,
    pub(crate) ues: UeRange,
}

/// Datagrams that a channel's sockets have dropped on receipt or failed to send.
#[derive(Clone, Copy, Default)]
pub(crate) struct OwnDrops {
    pub(crate) on_receipt: u64,
    pub(crate) on_sending: u64,
    /// The most deliveries to UEs that both kinds could have made.
    pub(crate) deliveries: u64,
}

/// Whom the UEs talk to, besides each other.
pub(crate) struct Servers {
    pub(crate) relays: Vec<SocketAddr>,
    /// The first hop of each MCPTT system.
    pub(crate) sip: Vec<SocketAddr>,
}

pub(crate) struct Network {
    pub(crate) lane: Lane,
    /// Its place among the workers that share this shard's UEs.
    pub(crate) ue_lane: Lane,
    /// How many UEs this lane has.
    pub(crate) ue_count: u32,
    pub(super) ues: Ues,
    pub(crate) directory: Directory,
    pub(crate) groups: Groups,
    pub(crate) echoes: Echoes,
    /// The socket for ng, and the relays that it talks to.
    pub(crate) control: Option<SocketId>,
    pub(crate) relays: Vec<SocketAddr>,
    pub(crate) sip_servers: Vec<SocketAddr>,
    /// Other people's UEs take part in private calls.
    pub(super) meets_outsiders: bool,
    /// Where other people's UEs can take part in any call.
    pub(crate) watcher: Option<Watcher>,
    /// To a flood's outside target.
    pub(crate) flood: Option<Envelope>,
    pub(super) ports: [Port; Channel::ALL.len()],
    pub(crate) subscriptions: Vec<Subscription>,
    /// The multicast addresses that announcements have named, each with the first UE that listens there.
    pub(super) announced: Vec<(SocketAddr, UeId)>,
    /// How to bind a socket to one of those.
    pub(super) subscription_spec: Option<SocketSpec>,
}

impl Network {
    /// Whether all UEs are behind one address.
    pub(crate) fn is_shared(&self) -> bool {
        self.ues.addressing == Addressing::Shared
    }

    /// A run on loopback stays there, whatever address a relay or a packet names.
    pub(crate) fn may_send_to(&self, ip: IpAddr) -> bool {
        let ours = self.ues.first_address;
        ip.is_ipv4() == ours.is_ipv4() && !ip.is_unspecified() && (ip.is_loopback() || !ours.is_loopback())
    }

    /// As `may_send_to`, for the other party of a private call.
    pub(crate) fn may_call(&self, ip: IpAddr) -> bool {
        self.may_send_to(ip) && !ip.is_multicast()
    }

    /// Of the call or the group with this number. The golden ratio spreads them evenly, also those of any one lane.
    pub(crate) fn relay_for(&self, number: u64) -> RelayId {
        let fraction = u128::from(number.wrapping_mul(0x9E37_79B9_7F4A_7C15));
        RelayId(((fraction * self.relays.len() as u128) >> 64) as u8)
    }

    pub(crate) fn user(&self, ue: UeId) -> User {
        User(self.ues.first_number + self.ue_lane.global(ue.0))
    }

    pub(crate) fn user_id(&self, ue: UeId) -> Id {
        self.directory.id(self.user(ue))
    }

    /// `None` for an ID that is not that of one of this lane's UEs.
    pub(crate) fn ue_with_id(&self, id: &[u8]) -> Option<UeId> {
        self.ue(self.directory.emulated_user(id)?)
    }

    /// `None` for a user that is not one of this lane's.
    pub(crate) fn ue(&self, user: User) -> Option<UeId> {
        let number = self.ue_lane.local(user.0.checked_sub(self.ues.first_number)?)?;
        (number < self.ue_count).then_some(UeId(number))
    }

    pub(crate) fn ue_at(&self, address: IpAddr) -> Option<UeId> {
        self.ue_lane.local(self.ues.number(address)?).map(UeId)
    }

    /// Behind one address, this is the first UE whichever of them has sent.
    pub(crate) fn sender_at(&self, channel: Channel, source: SocketAddr) -> Option<UeId> {
        let ue = if self.is_shared() { self.ues.number(source.ip()).map(UeId) } else { self.ue_at(source.ip()) }?;
        (self.address(channel, ue).port() == source.port()).then_some(ue)
    }

    pub(crate) fn ssrc(&self, leg: LegId) -> u32 {
        directory::ssrc(self.user(leg.ue()), leg.is_group())
    }

    /// `None` for an SSRC that is not one of this lane's.
    pub(crate) fn ue_with_ssrc(&self, ssrc: u32) -> Option<UeId> {
        self.ue(directory::ssrc_owner(ssrc))
    }

    /// Whether a UE of this run has this address.
    pub(crate) fn is_ours(&self, address: SocketAddr) -> bool {
        self.own_addresses()(address)
    }

    /// `is_ours`, for another owner to keep.
    pub(crate) fn own_addresses(&self) -> impl Fn(SocketAddr) -> bool + use<> {
        let ues = self.ues;
        let ports = self.ports.each_ref().map(|port| port.number);
        move |address| ues.number(address.ip()).is_some() && ports.contains(&address.port())
    }

    pub(crate) fn address(&self, channel: Channel, ue: UeId) -> SocketAddr {
        SocketAddr::new(self.ues.address(self.ue_lane.global(ue.0)), self.ports[channel as usize].number)
    }

    pub(crate) fn envelope(&self, channel: Channel, ue: UeId, to: SocketAddr, dscp: u8) -> Envelope {
        let index = if self.ues.addressing == Addressing::SocketPerUe { ue.index() } else { 0 };
        let socket = self.ports[channel as usize].sockets.get(index).copied().unwrap_or(SocketId::NONE);
        let source = (self.ues.addressing == Addressing::AddressPerUe).then(|| self.address(channel, ue).ip());
        Envelope::new(socket, to).with_source(source).with_dscp(dscp)
    }

    pub(crate) fn relay_of_group(&self, block: Block, member: UeId) -> RelayId {
        self.relay_for(self.groups.number(block, block.group_of(member)).into())
    }

    /// The relay that the voice of the UE's group goes through.
    pub(crate) fn relay_of_group_voice(&self, member: UeId) -> RelayId {
        match self.groups.relayed_block_of(Channel::GroupAudio, member) {
            Some(block) => self.relay_of_group(block, member),
            None => RelayId::NONE,
        }
    }

    /// The session that the UE announces to its group, with the addresses that the UE itself sends to.
    pub(crate) fn group_session(&self, ue: UeId, abilities: &Abilities, queueing: bool) -> Agreement {
        let address = |channel: Channel| self.groups.route(channel, ue).unwrap_or(self.address(channel, ue));
        Agreement::announced(abilities, address(Channel::GroupAudio), address(Channel::GroupFloor), queueing)
    }

    /// Shows the watcher a packet to or from somebody else's UE.
    pub(crate) fn show_watcher(&mut self, recorder: &mut Recorder, channel: Channel, seen: &Seen<'_>) {
        let Some(watcher) = &mut self.watcher else { return };
        match channel {
            Channel::Monp => watcher.on_monp(recorder, seen),
            Channel::Audio | Channel::Floor => {
                watcher.on_media(recorder, seen, channel == Channel::Floor);
            }
            _ => {}
        }
    }

    pub(crate) fn own_drops(&self, io: &Io, channel: Channel) -> OwnDrops {
        let mut drops = OwnDrops::default();
        let flood = if channel == Channel::Sap { self.flood.map(|flood| flood.socket) } else { None };
        for socket in self.ports[channel as usize].sockets.iter().copied().chain(flood) {
            drops.on_receipt += io.receive_drops(socket);
            drops.on_sending += io.send_failures(socket);
        }
        let audience = if channel == Channel::GroupAudio { self.groups.most_listeners() } else { 1 };
        drops.deliveries = drops.on_receipt + drops.on_sending * audience;
        for group in self.subscriptions.iter().filter(|subscription| subscription.channel == channel) {
            let dropped = io.receive_drops(group.socket);
            drops.on_receipt += dropped;
            drops.deliveries += dropped * group.ues.len() as u64;
        }
        drops
    }
}
