//! Who is in which group, and how a packet gets to all of a group's members.

use std::io::Write;
use std::net::SocketAddr;
use std::ops::Range;

use mcptt_codec::ng::Dict;
use mcptt_codec::sdp::Sdp;
use mcptt_netio::Io;

use super::context::Cx;
use super::directory::{self, Id};
use super::network::{Channel, Network};
use super::relay_client::{Owner, RelayClient, Reply};
use crate::plan::{Lane, Plan};
use crate::profile::GroupsVia;

const MAX_CHANNELS: usize = 3;
/// Requests in flight while groups are joined or deleted, which keeps the relay's control socket from overflowing.
const WINDOW: usize = 32;

/// One workload's groups on one lane. Their members are consecutive UEs.
pub(super) struct GroupSet {
    workload: &'static str,
    channels: &'static [Channel],
    ues: Range<u32>,
    members: u32,
    dscp: u8,
    /// For each member and channel, where the relay wants its packets. Empty when there is no relay in between.
    routes: Vec<[SocketAddr; MAX_CHANNELS]>,
    /// Behind one address: for each group and channel, the member who got the last copy.
    cursors: Vec<[u32; MAX_CHANNELS]>,
}

impl GroupSet {
    pub(super) fn all(plan: &Plan, lane: Lane) -> Vec<Self> {
        let new = |workload: &'static str, channels: &'static [Channel], groups: u32, members: u32, dscp: u8| {
            let cursors = vec![[0; MAX_CHANNELS]; groups as usize];
            Self { workload, channels, ues: 0..groups * members, members, dscp, routes: Vec::new(), cursors }
        };
        let call_channels = &[Channel::GroupAudio, Channel::GroupFloor, Channel::Monp];
        let broadcasts = plan.broadcast_calls.map(|calls| {
            new("broadcast", call_channels, lane.share(calls.size.groups), calls.size.members, calls.dscp)
        });
        let flood = plan.sap_flood.filter(|flood| flood.target.is_none());
        broadcasts
            .into_iter()
            .chain(flood.map(|flood| new("flood", &[Channel::Sap], 1, flood.ues(), flood.dscp)))
            .collect()
    }

    fn group_of(&self, ue: u32) -> u32 {
        (ue - self.ues.start) / self.members
    }

    fn members_with(&self, ue: u32) -> Range<u32> {
        let first = self.ues.start + self.group_of(ue) * self.members;
        first..first + self.members
    }
}

impl Network {
    /// The set's place in `groups`, and the channel's place in the set.
    fn find_group(&self, channel: Channel, ue: u32) -> Option<(usize, usize)> {
        let mut sets = self.groups.iter().enumerate().filter(|(_, set)| set.ues.contains(&ue));
        sets.find_map(|(index, set)| Some((index, set.channels.iter().position(|&own| own == channel)?)))
    }

    /// The ID of the group in which the UE uses this channel.
    pub(super) fn group_id(&self, channel: Channel, ue: u32) -> Option<Id> {
        let set = &self.groups[self.find_group(channel, ue)?.0];
        Some(directory::group_id(set.workload, self.lane.global(set.group_of(ue))))
    }

    /// Where the UE sends to reach its group, as its SDP gives it.
    pub(super) fn group_address(&self, channel: Channel, ue: u32) -> SocketAddr {
        self.relay_route(channel, ue).unwrap_or(self.address(channel, ue))
    }

    fn relay_route(&self, channel: Channel, ue: u32) -> Option<SocketAddr> {
        let (set, line) = self.find_group(channel, ue)?;
        Some(self.groups[set].routes.get((ue - self.groups[set].ues.start) as usize)?[line])
    }

    pub(super) fn send_to_group(&self, io: &mut Io, channel: Channel, ue: u32, payload: &[u8]) {
        let Some(set) = self.find_group(channel, ue).map(|(set, _)| &self.groups[set]) else { return };
        let mut send = |to: SocketAddr| io.send(&self.envelope(channel, ue, to, set.dscp), payload);
        match self.relay_route(channel, ue) {
            Some(relay) => send(relay),
            None => set.members_with(ue).filter(|&to| to != ue).for_each(|to| send(self.address(channel, to))),
        }
    }

    /// Behind one address the copies of a packet are all alike, so they are dealt to the other members in turn.
    pub(super) fn next_listener(&mut self, channel: Channel, sender: u32) -> Option<u32> {
        let (set, line) = self.find_group(channel, sender)?;
        let set = &mut self.groups[set];
        let (first, group) = (set.members_with(sender).start, set.group_of(sender));
        let cursor = &mut set.cursors[group as usize][line];
        *cursor = (*cursor + 1) % set.members;
        if first + *cursor == sender {
            *cursor = (*cursor + 1) % set.members;
        }
        Some(first + *cursor)
    }
}

/// Joins the groups at the relay before the run, and deletes them after it.
#[derive(Default)]
pub(super) struct Membership {
    /// Sets and members that have yet to join.
    to_join: Vec<(u8, u32)>,
    /// Sets, and the first members of groups, that the relay may have.
    to_delete: Vec<(u8, u32)>,
}

impl Membership {
    pub(super) fn new(plan: &Plan, net: &Network) -> Self {
        let every = |stride: &dyn Fn(&GroupSet) -> u32| -> Vec<(u8, u32)> {
            let sets = (0..).zip(&net.groups).filter(|_| plan.groups_via == GroupsVia::Relay);
            sets.flat_map(|(index, set)| set.ues.clone().step_by(stride(set) as usize).map(move |ue| (index, ue)))
                .collect()
        };
        Self {
            to_join: every(&|set| if net.is_shared() { set.members } else { 1 }),
            to_delete: every(&|set| set.members),
        }
    }

    /// Sends as many requests as the window allows. Returns whether all have been answered.
    pub(super) fn join(&mut self, cx: &mut Cx<'_>, relay: &mut RelayClient) -> bool {
        while let Some((set, ue)) = self.to_join.pop_if(|_| relay.outstanding() < WINDOW) {
            let group = &cx.net.groups[usize::from(set)];
            let (sdp, dscp) = (join_sdp(cx.net, group, ue), group.dscp);
            let (call_id, tag) = (call_id(cx, set, ue), directory::user_id(cx.net.user(ue)));
            let members = if cx.net.is_shared() { group.members } else { 1 };
            relay.request(cx, Owner::Join { set, ue }, "join", |request| {
                request.key("call-id").bytes(call_id).key("from-tag").bytes(tag).key("sdp").bytes(sdp);
                request.key("members").integer(members).key("TOS").integer(dscp << 2);
            });
        }
        relay.outstanding() == 0
    }

    pub(super) fn on_joined(cx: &mut Cx<'_>, set: u8, ue: u32, reply: Dict<'_>) -> Result<(), &'static str> {
        let (is_shared, set) = (cx.net.is_shared(), &mut cx.net.groups[usize::from(set)]);
        let sdp = reply.bytes("sdp").and_then(|sdp| Sdp::parse(sdp).ok()).ok_or("its reply has no SDP")?;
        let mut lines = sdp.media().map(|media| media.address).take_while(|address| cx.plan.may_send_to(address.ip()));
        let mut route = [lines.next().ok_or("its reply has no stream that the UEs can reach")?; MAX_CHANNELS];
        for address in &mut route[1..set.channels.len()] {
            *address = lines.next().ok_or("its reply lacks a stream")?;
        }
        set.routes.resize(set.ues.len(), route);
        let joined = if is_shared { set.members_with(ue) } else { ue..ue + 1 };
        joined.for_each(|ue| set.routes[(ue - set.ues.start) as usize] = route);
        Ok(())
    }

    /// As `join`.
    pub(super) fn delete(&mut self, cx: &mut Cx<'_>, relay: &mut RelayClient) -> bool {
        while let Some((set, ue)) = self.to_delete.pop_if(|_| relay.outstanding() < WINDOW) {
            let call_id = call_id(cx, set, ue);
            relay.request(cx, Owner::DeleteGroup, "delete", |request| _ = request.key("call-id").bytes(call_id));
        }
        relay.outstanding() == 0
    }

    pub(super) fn on_deleted(&mut self, reply: &Reply<'_>) {
        // A relay that is gone would make us wait for each group in turn.
        if matches!(reply, Reply::TimedOut) {
            self.to_delete.clear();
        }
    }
}

fn call_id(cx: &Cx<'_>, set: u8, ue: u32) -> String {
    let set = &cx.net.groups[usize::from(set)];
    format!("{}-{}-{}", cx.plan.run_id, set.workload, cx.net.lane.global(set.group_of(ue)))
}

fn join_sdp(net: &Network, set: &GroupSet, ue: u32) -> Vec<u8> {
    let ip = net.address(set.channels[0], ue).ip();
    let address = format!("IN IP{} {ip}", if ip.is_ipv4() { 4 } else { 6 });
    let mut sdp = format!("v=0\r\no=- 1 1 {address}\r\ns=-\r\nc={address}\r\nt=0 0\r\n").into_bytes();
    for &channel in set.channels {
        let (kind, format) = match channel {
            Channel::GroupAudio => ("audio", "RTP/AVP 97"),
            Channel::GroupFloor => ("application", "udp MCPTT"),
            Channel::Sap => ("application", "udp SAP"),
            _ => ("application", "udp MONP"),
        };
        write!(sdp, "m={kind} {} {format}\r\n", net.address(channel, ue).port()).expect("a Vec accepts every write");
    }
    sdp
}
