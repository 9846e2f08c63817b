//! A worker's groups, and how a packet gets to all of a group's members.

use std::net::SocketAddr;
use std::sync::Arc;

use mcptt_codec::{discovery, monp, sap};

use crate::model::directory::{self, GivenIds, Id};
use crate::model::{Channel, GroupId, Lane, UeId, UeRange};
use crate::plan::Plan;
use crate::profile::{Block, GroupKind, Multicast};

/// The most that a kind of group has.
pub(super) const MAX_CHANNELS: usize = 3;

/// One workload's groups.
pub(super) struct GroupSet {
    pub(super) block: Block,
    /// For each member and channel, where the relay wants its packets. Empty when there is no relay in between.
    pub(super) routes: Vec<[SocketAddr; MAX_CHANNELS]>,
}

/// A multicast address to listen on.
pub(super) struct MulticastGroup {
    pub(super) address: SocketAddr,
    pub(super) channel: Channel,
    pub(super) members: UeRange,
}

pub(crate) struct Groups {
    pub(super) sets: Vec<GroupSet>,
    lane: Lane,
    ids: Arc<GivenIds>,
    multicast: Option<Multicast>,
    /// With multicast, all SAP goes to one address, so every such UE of every lane hears it.
    sap_ues: u32,
}

impl Groups {
    pub(super) fn new(plan: &Plan, lane: Lane) -> Self {
        let sets = plan.blocks(lane).into_iter().map(|block| GroupSet { block, routes: Vec::new() }).collect();
        let mut sap_ues = 0;
        for block in plan.lanes().flat_map(|lane| plan.blocks(lane)) {
            if block.kind.channels().contains(&Channel::Sap) {
                sap_ues += block.ues().len() as u32;
            }
        }
        Self { sets, lane, ids: plan.ids.clone(), multicast: plan.groups_via.multicast().cloned(), sap_ues }
    }

    pub(crate) fn is_multicast(&self) -> bool {
        self.multicast.is_some()
    }

    pub(crate) fn block(&self, kind: GroupKind) -> Option<Block> {
        self.sets.iter().map(|set| set.block).find(|block| block.kind == kind)
    }

    /// The groups among which the UE uses this channel.
    pub(super) fn block_of(&self, channel: Channel, ue: UeId) -> Option<Block> {
        self.find(channel, ue).map(|(set, _)| set.block)
    }

    /// As `block_of`, if they have joined at a relay.
    pub(super) fn relayed_block_of(&self, channel: Channel, ue: UeId) -> Option<Block> {
        let (set, _) = self.find(channel, ue)?;
        if set.routes.is_empty() { None } else { Some(set.block) }
    }

    /// The ID of the group in which the UE uses this channel.
    pub(crate) fn id(&self, channel: Channel, ue: UeId) -> Option<Id> {
        let block = self.block_of(channel, ue)?;
        let group = block.group_of(ue);
        let given = self.ids.of_group(self.number(block, group));
        Some(given.unwrap_or_else(|| directory::group_id(block.kind.name(), self.lane.global(group.0))))
    }

    /// Among the groups of all workloads and lanes.
    pub(crate) fn number(&self, block: Block, group: GroupId) -> u32 {
        block.first_number + self.lane.global(group.0)
    }

    fn with_voice(&self) -> impl Iterator<Item = Block> {
        self.sets.iter().map(|set| set.block).filter(|block| block.kind.channels().contains(&Channel::GroupAudio))
    }

    /// How many of the lane's first UEs it takes to cover all who can be in a group's call.
    pub(crate) fn ues_with_voice(&self) -> u32 {
        self.with_voice().map(|block| block.ues().end()).max().unwrap_or(0)
    }

    /// The most UEs that one voice packet is for.
    pub(super) fn most_listeners(&self) -> u64 {
        self.with_voice().map(|block| u64::from(block.members)).max().unwrap_or(0)
    }

    /// How many UEs hear a member's packet.
    pub(super) fn listeners(&self, block: Block, channel: Channel) -> u64 {
        let with_sender = if self.is_multicast() && channel == Channel::Sap { self.sap_ues } else { block.members };
        u64::from(with_sender - 1)
    }

    pub(super) fn multicast_groups(&self) -> Vec<MulticastGroup> {
        let mut groups = Vec::new();
        for block in self.sets.iter().map(|set| set.block) {
            for group in block.group_ids() {
                for &channel in block.kind.channels() {
                    let Some(address) = self.multicast_address(block, group, channel) else { continue };
                    if channel != Channel::Sap {
                        groups.push(MulticastGroup { address, channel, members: block.members_of(group) });
                    } else if group == GroupId::FIRST {
                        groups.push(MulticastGroup { address, channel, members: block.ues() });
                    }
                }
            }
        }
        groups
    }

    /// The one address that reaches the whole group: the relay's, or a multicast one.
    pub(super) fn route(&self, channel: Channel, ue: UeId) -> Option<SocketAddr> {
        let (GroupSet { block, routes }, line) = self.find(channel, ue)?;
        match routes.get(block.ues().index_of(ue)) {
            Some(at_relay) => Some(at_relay[line]),
            None => self.multicast_address(*block, block.group_of(ue), channel),
        }
    }

    /// The set, and the channel's place among its `m=` lines.
    fn find(&self, channel: Channel, ue: UeId) -> Option<(&GroupSet, usize)> {
        for set in self.sets.iter().filter(|set| set.block.ues().contains(ue)) {
            if let Some(line) = set.block.kind.channels().iter().position(|&own| own == channel) {
                return Some((set, line));
            }
        }
        None
    }

    fn multicast_address(&self, block: Block, group: GroupId, channel: Channel) -> Option<SocketAddr> {
        let multicast = self.multicast.as_ref()?;
        let port = match channel {
            Channel::Sap => return Some((multicast.sap_address, sap::PORT).into()),
            Channel::GroupAudio => multicast.media_port,
            Channel::GroupFloor => multicast.media_port + 2,
            Channel::Discovery => discovery::PORT,
            _ => monp::PORT,
        };
        Some((multicast.address(self.number(block, group)), port).into())
    }
}
