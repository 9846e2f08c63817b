//! The groups' life at the relay.

use std::io::Write;

use mcptt_codec::ng::Dict;
use mcptt_codec::sdp::Sdp;

use super::context::Cx;
use super::directory;
use super::groups::{GroupSet, MAX_CHANNELS, channels_of, name_of};
use super::network::{Channel, Network};
use super::relay_client::{Owner, RelayClient, Reply};
use crate::plan::Plan;
use crate::profile::GroupsVia;

/// Requests in flight while groups are joined or deleted, which keeps the relay's control socket from overflowing.
const WINDOW: usize = 32;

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
            let sets = (0..).zip(&net.groups.sets).filter(|_| plan.groups_via == GroupsVia::Relay);
            sets.flat_map(|(index, set)| set.block.ues().step_by(stride(set) as usize).map(move |ue| (index, ue)))
                .collect()
        };
        Self {
            to_join: every(&|set| if net.is_shared() { set.block.members } else { 1 }),
            to_delete: every(&|set| set.block.members),
        }
    }

    /// Sends as many requests as the window allows. Returns whether all have been answered.
    pub(super) fn join(&mut self, cx: &mut Cx<'_>, relay: &mut RelayClient) -> bool {
        while let Some((set, ue)) = self.to_join.pop_if(|_| relay.outstanding() < WINDOW) {
            let group = &cx.net.groups.sets[usize::from(set)];
            let (sdp, dscp) = (join_sdp(cx.net, group, ue), group.block.dscp);
            let (call_id, tag) = (call_id(cx, set, ue), directory::user_id(cx.net.user(ue)));
            let members = if cx.net.is_shared() { group.block.members } else { 1 };
            let target = cx.net.relay_of_group(group.block, ue);
            relay.request(cx, target, Owner::Join { set, ue }, "join", |request| {
                request.key("call-id").bytes(call_id).key("from-tag").bytes(tag).key("sdp").bytes(sdp);
                request.key("members").integer(members).key("TOS").integer(dscp << 2);
            });
        }
        relay.outstanding() == 0
    }

    pub(super) fn on_joined(cx: &mut Cx<'_>, set: u8, ue: u32, reply: Dict<'_>) -> Result<(), &'static str> {
        let (is_shared, set) = (cx.net.is_shared(), &mut cx.net.groups.sets[usize::from(set)]);
        let sdp = reply.bytes("sdp").and_then(|sdp| Sdp::parse(sdp).ok()).ok_or("its reply has no SDP")?;
        let mut lines = sdp.media().map(|media| media.address).take_while(|address| cx.plan.may_send_to(address.ip()));
        let mut route = [lines.next().ok_or("its reply has no stream that the UEs can reach")?; MAX_CHANNELS];
        for address in &mut route[1..channels_of(set.block.kind).len()] {
            *address = lines.next().ok_or("its reply lacks a stream")?;
        }
        cx.reporter.sends_to(route[0].ip());
        set.routes.resize(set.block.ues().len(), route);
        let joined = if is_shared { set.block.members_of(set.block.group_of(ue)) } else { ue..ue + 1 };
        joined.for_each(|ue| set.routes[(ue - set.block.first_ue) as usize] = route);
        Ok(())
    }

    /// As `join`.
    pub(super) fn delete(&mut self, cx: &mut Cx<'_>, relay: &mut RelayClient) -> bool {
        while let Some((set, ue)) = self.to_delete.pop_if(|_| relay.outstanding() < WINDOW) {
            let call_id = call_id(cx, set, ue);
            let target = cx.net.relay_of_group(cx.net.groups.sets[usize::from(set)].block, ue);
            relay
                .request(cx, target, Owner::DeleteGroup, "delete", |request| _ = request.key("call-id").bytes(call_id));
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
    let set = &cx.net.groups.sets[usize::from(set)];
    format!("{}-{}-{}", cx.plan.run_id, name_of(set.block.kind), cx.net.lane.global(set.block.group_of(ue)))
}

fn join_sdp(net: &Network, set: &GroupSet, ue: u32) -> Vec<u8> {
    let ip = net.address(channels_of(set.block.kind)[0], ue).ip();
    let address = format!("IN IP{} {ip}", if ip.is_ipv4() { 4 } else { 6 });
    let mut sdp = format!("v=0\r\no=- 1 1 {address}\r\ns=-\r\nc={address}\r\nt=0 0\r\n").into_bytes();
    for &channel in channels_of(set.block.kind) {
        let (kind, format) = match channel {
            Channel::GroupAudio => ("audio", "RTP/AVP 97"),
            Channel::GroupFloor => ("application", "udp MCPTT"),
            Channel::Sap => ("application", "udp SAP"),
            Channel::Discovery => ("application", "udp DISCOVERY"),
            _ => ("application", "udp MONP"),
        };
        write!(sdp, "m={kind} {} {format}\r\n", net.address(channel, ue).port()).expect("a Vec accepts every write");
    }
    sdp
}
