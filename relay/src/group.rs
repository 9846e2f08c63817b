//! A group of the ng protocol: its members, each of whom gets a copy of what any other sends.

use mcptt_codec::sdp::Ports;
use mcptt_netio::Io;

use crate::Config;
use crate::description::Description;
use crate::party::{Party, Refusal};
use crate::router::Router;
use crate::table::FanId;

/// Bounds the copies that one datagram can cause.
pub(crate) const MAX_GROUP_MEMBERS: u32 = 100_000;

#[derive(Default)]
pub(crate) struct Group {
    /// Sorted by tag.
    parties: Vec<Party>,
    /// The media's fan and RTCP's for each `m=` line.
    fans: Vec<[FanId; 2]>,
    /// The members behind all of its parties.
    members: u32,
}

impl Group {
    pub(crate) fn parties(&self) -> &[Party] {
        &self.parties
    }

    pub(crate) fn has_party(&self, tag: &[u8]) -> bool {
        self.position(tag).is_ok()
    }

    /// Returns the ports for the party itself, behind whose address there are `members` members.
    pub(crate) fn join(
        &mut self,
        router: &mut Router,
        io: &mut Io,
        config: &Config,
        join: &Description<'_>,
        members: u32,
        dscp: u8,
    ) -> Result<Vec<Ports>, Refusal> {
        self.leave(router, io, join.name.from_tag);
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
                router.table.set_dscp(leg, dscp);
                router.table.join_fan(leg, fan, members);
            }
        }
        self.members += members;
        let ports = party.ports(&join.lines);
        let position = self.parties.partition_point(|other| other.tag < party.tag);
        self.parties.insert(position, party);
        Ok(ports)
    }

    /// Returns whether it had such a party.
    pub(crate) fn leave(&mut self, router: &mut Router, io: &mut Io, tag: &[u8]) -> bool {
        let Ok(position) = self.position(tag) else { return false };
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

    fn position(&self, tag: &[u8]) -> Result<usize, usize> {
        self.parties.binary_search_by(|party| (*party.tag).cmp(tag))
    }
}

/// Opens all streams of a party that joins a group, or none.
fn open_member(router: &mut Router, io: &mut Io, config: &Config, join: &Description<'_>) -> Result<Party, Refusal> {
    let mut party = Party::new(join.name.from_tag);
    if let Err(refusal) = party.offer(router, io, config, &join.lines) {
        party.close(router, io);
        return Err(refusal);
    }
    if party.streams().next().is_none() {
        return Err("The SDP has no active stream");
    }
    Ok(party)
}
