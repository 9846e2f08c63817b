//! Which UEs need which of their ports, and how many descriptors that takes.

use super::Plan;
use crate::model::{Channel, Lane};
use crate::profile::Addressing;

impl Plan {
    /// How many of a lane's first UEs it takes to cover all who use the channel.
    pub(crate) fn users_of(&self, channel: Channel, lane: Lane) -> u32 {
        let callers = if self.private_calls.is_some() { lane.in_shard().share(self.ues.count) } else { 0 };
        let mut members = 0;
        for block in self.blocks(lane) {
            if block.kind.channels().contains(&channel) {
                members = members.max(block.ues().end());
            }
        }
        match channel {
            Channel::Sip if self.sip.is_some() => callers,
            Channel::Monp | Channel::MonpFromCallee if self.sip.is_some() => members,
            Channel::MonpFromCallee if self.ues.addressing != Addressing::Shared => 0,
            Channel::Floor if self.private_calls.is_some_and(|calls| !calls.floor_control) => 0,
            Channel::Monp | Channel::MonpFromCallee | Channel::Audio | Channel::Floor => callers.max(members),
            Channel::Rtcp if self.has_rtcp() => callers,
            _ => members,
        }
    }

    /// How many descriptors the UEs' sockets and connections take.
    pub(crate) fn sockets_needed(&self) -> u64 {
        let sockets: u64 = self.lanes().map(|lane| self.sockets_of(lane)).sum();
        let connections_for_each_ue = match &self.sip {
            // The embedded server's end is in this process too.
            Some(sip) if sip.transport.has_connections() && sip.is_embedded() => 2,
            Some(sip) if sip.transport.has_connections() => 1,
            _ => 0,
        };
        sockets + connections_for_each_ue * u64::from(self.ues.count)
    }

    fn sockets_of(&self, lane: Lane) -> u64 {
        let mut sockets = lane.items(&self.pairs).count() as u64;
        for channel in Channel::ALL {
            let users = u64::from(self.users_of(channel, lane));
            sockets += if self.ues.addressing == Addressing::SocketPerUe { users } else { users.min(1) };
        }
        if self.groups_via.multicast().is_some() {
            for block in self.blocks(lane) {
                for &channel in block.kind.channels() {
                    // All SAP goes to one address.
                    sockets += u64::from(if channel == Channel::Sap { block.groups.min(1) } else { block.groups });
                }
            }
        }
        sockets
    }
}
