//! The `[groups]` section, and which UEs are in which workload's groups.

use std::net::{IpAddr, Ipv6Addr};

use mcptt_settings::kind::Kind;
use mcptt_settings::{Form, Settings, kind, parse};

use super::environment::offset_address;
use super::{GroupSize, Profile, RelayMode, Ues};
use crate::model::{Channel, GroupId, Lane, UeId, UeRange};

/// How a packet reaches every member of a group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum GroupsVia {
    Relay,
    /// The sender sends a copy to each member itself.
    Unicast,
    Multicast(Multicast),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Multicast {
    pub(crate) interface: String,
    first_address: IpAddr,
    pub(crate) sap_address: IpAddr,
    /// For RTP. Floor control is two above it.
    pub(crate) media_port: u16,
}

impl Multicast {
    pub(crate) fn address(&self, number: u32) -> IpAddr {
        offset_address(self.first_address, number)
    }
}

impl GroupsVia {
    pub(super) fn read(settings: &mut Settings, relay: RelayMode, ues: &Ues) -> Self {
        let ways = ["auto", "relay", "unicast", "multicast"].map(|name| (name, name));
        let via = settings.read("groups.via", "auto", kind::choice(&ways));
        let interface = settings.read("groups.interface", "", kind::text());
        let usual_first_address = match ues.first_address {
            IpAddr::V4(_) => [239, 77, 0, 1].into(),
            IpAddr::V6(_) => [0xFF15, 0, 0, 0, 0, 0, 0x77, 1].into(),
        };
        let first_address =
            read_multicast_address(settings, "groups.first_address", ues).unwrap_or(usual_first_address);
        let sap_address =
            read_multicast_address(settings, "groups.sap_address", ues).unwrap_or(sap_address_for(first_address));
        let media_port = settings.read("groups.media_port", "20000", kind::integer(1024..=65_533));
        let has_relay = !matches!(relay, RelayMode::None | RelayMode::Fixed);
        if matches!(via, "auto" | "multicast") && !interface.is_empty() {
            if interface != "lo" && ues.first_address.is_loopback() {
                let cause = "UEs on loopback cannot send there; set ues.first_address to an address of it";
                settings.reject("groups.interface", cause);
            }
            return Self::Multicast(Multicast { interface, first_address, sap_address, media_port });
        }
        if via == "multicast" {
            settings.reject("groups.via", "multicast is sent only on an interface that groups.interface names");
        }
        if via == "relay" && !has_relay {
            settings.reject("groups.via", format!("there is no relay to join, as relay.mode is \"{}\"", relay.name()));
        }
        if matches!(via, "auto" | "relay") && has_relay { Self::Relay } else { Self::Unicast }
    }

    pub(crate) fn multicast(&self) -> Option<&Multicast> {
        if let Self::Multicast(multicast) = self { Some(multicast) } else { None }
    }
}

/// `None` stands for `auto`.
fn read_multicast_address(settings: &mut Settings, key: &str, ues: &Ues) -> Option<IpAddr> {
    let address = Kind::new(Form::Text, |text| {
        let ip = parse::ip(text)?;
        if !ip.is_multicast() || ip.is_ipv4() != ues.first_address.is_ipv4() {
            return Err(format!("{ip} is not a multicast address of the UEs' IP version"));
        }
        Ok(ip)
    });
    settings.read(key, "auto", kind::or_word("auto", address))
}

/// Announcements have the scope of their sessions (RFC 2974 section 3).
fn sap_address_for(group: IpAddr) -> IpAddr {
    match group {
        IpAddr::V4(group) if group.octets()[0] == 239 => [239, 255, 255, 255].into(),
        IpAddr::V4(_) => [224, 2, 127, 254].into(),
        IpAddr::V6(group) => Ipv6Addr::new(group.segments()[0] & 0xFF0F, 0, 0, 0, 0, 0, 2, 0x7FFE).into(),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum GroupKind {
    Broadcast,
    GroupCall,
    SapCall,
    /// A flood's sender and listeners, where there are no SAP calls for it to hit.
    Flood,
    Discovery,
}

impl GroupKind {
    /// What the members send to each other, in the order of their `m=` lines at a relay.
    pub(crate) fn channels(self) -> &'static [Channel] {
        match self {
            Self::Broadcast | Self::GroupCall => &[Channel::GroupAudio, Channel::GroupFloor, Channel::Monp],
            Self::SapCall => &[Channel::GroupAudio, Channel::GroupFloor, Channel::Sap],
            Self::Flood => &[Channel::Sap],
            Self::Discovery => &[Channel::Discovery],
        }
    }

    /// As in the groups' IDs.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Broadcast => "broadcast",
            Self::GroupCall => "group",
            Self::SapCall => "sap",
            Self::Flood => "flood",
            Self::Discovery => "discovery",
        }
    }
}

/// One workload's groups on one lane. Their members are consecutive UEs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Block {
    pub(crate) kind: GroupKind,
    pub(crate) first_ue: UeId,
    /// Of this lane.
    pub(crate) groups: u32,
    pub(crate) members: u32,
    /// Of the workload's first group, among the groups of all workloads and lanes.
    pub(crate) first_number: u32,
    pub(crate) dscp: u8,
}

impl Block {
    pub(crate) fn ues(&self) -> UeRange {
        UeRange::new(self.first_ue, self.groups.saturating_mul(self.members))
    }

    pub(crate) fn group_ids(&self) -> impl Iterator<Item = GroupId> + use<> {
        (0..self.groups).map(GroupId)
    }

    pub(crate) fn group_of(&self, member: UeId) -> GroupId {
        GroupId(self.ues().index_of(member) as u32 / self.members)
    }

    pub(crate) fn members_of(&self, group: GroupId) -> UeRange {
        debug_assert!(group.0 < self.groups, "{group:?} is not in {self:?}");
        UeRange::new(UeId(self.first_ue.0 + group.0 * self.members), self.members)
    }
}

impl Profile {
    /// A UE is in one call group at the most. It may be in a flood and in discovery besides, which have their own ports.
    pub(crate) fn blocks(&self, lane: Lane) -> Vec<Block> {
        let mut blocks = Vec::new();
        let mut next_ue = UeId::FIRST;
        let mut next_number = 0;
        let mut add = |kind: GroupKind, size: GroupSize, dscp: u8| {
            let first_ue = if matches!(kind, GroupKind::Flood | GroupKind::Discovery) { UeId::FIRST } else { next_ue };
            let groups = lane.share(size.groups);
            let block = Block { kind, first_ue, groups, members: size.members, first_number: next_number, dscp };
            next_ue = UeId(block.ues().end());
            next_number += size.groups;
            blocks.push(block);
        };
        if let Some(calls) = &self.broadcast_calls {
            add(GroupKind::Broadcast, calls.cycle.size, calls.dscp);
        }
        if let Some(calls) = &self.group_calls {
            add(GroupKind::GroupCall, calls.cycle.size, calls.dscp);
        }
        if let Some(calls) = &self.sap_calls {
            add(GroupKind::SapCall, calls.cycle.size, calls.dscp);
        }
        if let Some(discovery) = &self.discovery {
            add(GroupKind::Discovery, discovery.size, 0);
        }
        if let Some(flood) = &self.sap_flood
            && self.sap_calls.is_none()
            && flood.target.is_none()
        {
            add(GroupKind::Flood, GroupSize { groups: lane.count, members: 1 + flood.listeners }, flood.dscp);
        }
        blocks
    }
}
