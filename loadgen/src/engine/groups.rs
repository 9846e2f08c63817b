//! How a packet gets to all of a group's members.

use std::net::SocketAddr;
use std::ops::Range;

use mcptt_codec::{discovery, monp, sap};

use super::context::Cx;
use super::directory::{self, Id};
use super::echoes::Echoes;
use super::network::{Channel, Network, RelayId};
use crate::plan::{Lane, Plan};
use crate::profile::{Block, GroupKind, Multicast};

pub(super) const MAX_CHANNELS: usize = 3;

pub(super) fn channels_of(kind: GroupKind) -> &'static [Channel] {
    match kind {
        GroupKind::Broadcast | GroupKind::GroupCall => &[Channel::GroupAudio, Channel::GroupFloor, Channel::Monp],
        GroupKind::SapCall => &[Channel::GroupAudio, Channel::GroupFloor, Channel::Sap],
        GroupKind::Flood => &[Channel::Sap],
        GroupKind::Discovery => &[Channel::Discovery],
    }
}

/// As in the groups' IDs.
pub(super) fn name_of(kind: GroupKind) -> &'static str {
    ["broadcast", "group", "sap", "flood", "discovery"][kind as usize]
}

pub(super) struct GroupSet {
    pub(super) block: Block,
    /// For each member and channel, where the relay wants its packets. Empty when there is no relay in between.
    pub(super) routes: Vec<[SocketAddr; MAX_CHANNELS]>,
}

pub(super) struct Groups {
    pub(super) sets: Vec<GroupSet>,
    pub(super) echoes: Echoes,
    lane: Lane,
    multicast: Option<Multicast>,
    /// With multicast, all SAP goes to one address, so every such UE of every lane hears it.
    sap_ues: u32,
}

impl Groups {
    pub(super) fn new(plan: &Plan, lane: Lane) -> Self {
        let sets = plan.blocks(lane).into_iter().map(|block| GroupSet { block, routes: Vec::new() }).collect();
        let hears_sap = |block: &Block| channels_of(block.kind).contains(&Channel::Sap);
        let sap_ues = plan
            .lanes()
            .flat_map(|lane| plan.blocks(lane))
            .filter(hears_sap)
            .map(|block| block.ues().len() as u32)
            .sum();
        Self { sets, echoes: Echoes::default(), lane, multicast: plan.groups_via.multicast().cloned(), sap_ues }
    }

    pub(super) fn block(&self, kind: GroupKind) -> Option<Block> {
        self.sets.iter().map(|set| set.block).find(|block| block.kind == kind)
    }

    /// The most UEs that one voice packet is for.
    pub(super) fn most_listeners(&self) -> u64 {
        let with_voice = self.sets.iter().filter(|set| channels_of(set.block.kind).contains(&Channel::GroupAudio));
        with_voice.map(|set| u64::from(set.block.members)).max().unwrap_or(0)
    }

    /// The addresses to listen on, and the UEs that each is for.
    pub(super) fn multicast_groups(&self) -> Vec<(SocketAddr, Channel, Range<u32>)> {
        let mut groups = Vec::new();
        for block in self.sets.iter().map(|set| set.block) {
            for (group, &channel) in
                (0..block.groups).flat_map(|group| channels_of(block.kind).iter().map(move |channel| (group, channel)))
            {
                let ues = if channel == Channel::Sap {
                    (group == 0).then_some(block.ues())
                } else {
                    Some(block.members_of(group))
                };
                groups.extend(
                    self.multicast_address(block, group, channel)
                        .zip(ues)
                        .map(|(address, ues)| (address, channel, ues)),
                );
            }
        }
        groups
    }

    /// The set, and the channel's place in it.
    fn find(&self, channel: Channel, ue: u32) -> Option<(&GroupSet, usize)> {
        let mut sets = self.sets.iter().filter(|set| set.block.ues().contains(&ue));
        sets.find_map(|set| Some((set, channels_of(set.block.kind).iter().position(|&own| own == channel)?)))
    }

    /// The one address that reaches the whole group: the relay's, or a multicast one.
    fn route(&self, channel: Channel, ue: u32) -> Option<SocketAddr> {
        let (GroupSet { block, routes }, line) = self.find(channel, ue)?;
        let relay = routes.get((ue - block.first_ue) as usize).map(|route| route[line]);
        relay.or_else(|| self.multicast_address(*block, block.group_of(ue), channel))
    }

    fn multicast_address(&self, block: Block, group: u32, channel: Channel) -> Option<SocketAddr> {
        let multicast = self.multicast.as_ref()?;
        let port = match channel {
            Channel::Sap => return Some((multicast.sap_address, sap::PORT).into()),
            Channel::GroupAudio => multicast.media_port,
            Channel::GroupFloor => multicast.media_port + 2,
            Channel::Discovery => discovery::PORT,
            _ => monp::PORT,
        };
        Some((multicast.address(block.first_number + self.lane.global(group)), port).into())
    }
}

impl Network {
    /// The ID of the group in which the UE uses this channel.
    pub(super) fn group_id(&self, channel: Channel, ue: u32) -> Option<Id> {
        let block = self.groups.find(channel, ue)?.0.block;
        Some(directory::group_id(name_of(block.kind), self.lane.global(block.group_of(ue))))
    }

    pub(super) fn relay_of_group(&self, block: Block, ue: u32) -> RelayId {
        self.relay_for((block.first_number + self.lane.global(block.group_of(ue))).into())
    }

    /// The relay that the voice of the UE's group goes through.
    pub(super) fn relay_of_group_voice(&self, ue: u32) -> RelayId {
        let set = self.groups.find(Channel::GroupAudio, ue).filter(|(set, _)| !set.routes.is_empty());
        set.map_or(RelayId::NONE, |(set, _)| self.relay_of_group(set.block, ue))
    }

    /// Where the UE sends to reach its group, as its SDP gives it.
    pub(super) fn group_address(&self, channel: Channel, ue: u32) -> SocketAddr {
        self.groups.route(channel, ue).unwrap_or(self.address(channel, ue))
    }
}

impl Cx<'_> {
    /// Sends the buffer, with the group's DSCP unless one is given. Returns how many deliveries to expect.
    pub(super) fn send_to_group(&mut self, channel: Channel, ue: u32, dscp: Option<u8>) -> u64 {
        let Some(block) = self.net.groups.find(channel, ue).map(|(set, _)| set.block) else { return 0 };
        let (members, route) = (block.members_of(block.group_of(ue)), self.net.groups.route(channel, ue));
        let is_multicast = self.net.groups.multicast.is_some();

        let mut send =
            |to: SocketAddr| self.io.send(&self.net.envelope(channel, ue, to, dscp.unwrap_or(block.dscp)), self.buffer);
        match route {
            Some(route) => send(route),
            None => members.clone().filter(|&to| to != ue).for_each(|to| send(self.net.address(channel, to))),
        }
        if self.net.is_shared() {
            // Multicast comes back as one datagram, whose record need only name the sender.
            let (addressees, sender) = if is_multicast { (ue..ue + 1, None) } else { (members.clone(), Some(ue)) };
            self.net.groups.echoes.expect(self.now, channel, self.buffer, addressees, sender);
        }
        self.buffer.clear();
        let audience = if is_multicast && channel == Channel::Sap { self.net.groups.sap_ues } else { block.members };
        let deliveries = u64::from(audience - 1);
        self.add(mcptt_metrics::Counter::DeliveriesOffered, deliveries);
        deliveries
    }
}
