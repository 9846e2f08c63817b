//! The groups' life at the relay.

use std::io::Write;

use mcptt_codec::ng::Dict;
use mcptt_codec::sdp::Sdp;

use super::groups::MAX_CHANNELS;
use super::network::Network;
use super::relay_client::{RelayClient, Reply, Request};
use super::turn::Turn;
use crate::model::{Channel, RelayId, UeId, UeRange};
use crate::profile::{Block, GroupsVia};

/// Requests in flight while groups are joined or deleted, which keeps the relay's control socket from overflowing.
const WINDOW: usize = 32;

/// A UE in one of the worker's sets of groups.
#[derive(Clone, Copy)]
struct Member {
    set: usize,
    ue: UeId,
}

/// Joins the groups at the relay before the run, and deletes them after it.
#[derive(Default)]
pub(crate) struct Membership {
    to_join: Vec<Member>,
    /// The first member of each group that the relay may have.
    to_delete: Vec<Member>,
}

impl Membership {
    pub(crate) fn new(via: &GroupsVia, net: &Network) -> Self {
        let mut membership = Self::default();
        if *via != GroupsVia::Relay {
            return membership;
        }
        for (set, block) in net.groups.sets.iter().map(|set| set.block).enumerate() {
            for group in block.group_ids() {
                let members = block.members_of(group);
                let first = Member { set, ue: members.first() };
                membership.to_delete.push(first);
                // Behind one address, one request joins the whole group.
                if net.is_shared() {
                    membership.to_join.push(first);
                } else {
                    membership.to_join.extend(members.iter().map(|ue| Member { set, ue }));
                }
            }
        }
        membership
    }

    /// Sends as many requests as the window allows. Returns whether all have been answered.
    pub(crate) fn join(&mut self, turn: &mut Turn<'_>, client: &mut RelayClient) -> bool {
        while client.outstanding() < WINDOW
            && let Some(Member { set, ue }) = self.to_join.pop()
        {
            let block = turn.net.groups.sets[set].block;
            let call_id = call_id(turn.net, client.run_id, block, ue);
            let tag = turn.net.user_id(ue);
            let sdp = join_sdp(turn.net, block, ue);
            let members = if turn.net.is_shared() { block.members } else { 1 };
            client.send(turn, turn.net.relay_of_group(block, ue), Request::Join { set, ue }, |request| {
                request.key("call-id").bytes(call_id).key("from-tag").bytes(tag).key("sdp").bytes(sdp);
                request.key("members").integer(members).key("TOS").integer(block.dscp << 2);
            });
        }
        client.outstanding() == 0
    }

    /// The relay that a member joins at.
    pub(crate) fn relay_of(net: &Network, set: usize, ue: UeId) -> RelayId {
        net.relay_of_group(net.groups.sets[set].block, ue)
    }

    /// Takes the ports to send to from the relay's reply. An error is what the reply lacks.
    pub(crate) fn on_joined(turn: &mut Turn<'_>, set: usize, ue: UeId, reply: Dict<'_>) -> Result<(), &'static str> {
        let block = turn.net.groups.sets[set].block;
        let sdp = reply.bytes("sdp").and_then(|sdp| Sdp::parse(sdp).ok()).ok_or("its reply has no SDP")?;
        let net = &*turn.net;
        let mut lines = sdp.media().map(|media| media.address).take_while(|address| net.may_send_to(address.ip()));
        let mut route = [lines.next().ok_or("its reply has no stream that the UEs can reach")?; MAX_CHANNELS];
        for address in &mut route[1..block.kind.channels().len()] {
            *address = lines.next().ok_or("its reply lacks a stream")?;
        }
        drop(lines);
        turn.reporter.sends_to(route[0].ip());
        let joined = if net.is_shared() { block.members_of(block.group_of(ue)) } else { UeRange::new(ue, 1) };
        let routes = &mut turn.net.groups.sets[set].routes;
        routes.resize(block.ues().len(), route);
        for member in joined.iter() {
            routes[block.ues().index_of(member)] = route;
        }
        Ok(())
    }

    /// As `join`.
    pub(crate) fn delete(&mut self, turn: &mut Turn<'_>, client: &mut RelayClient) -> bool {
        while client.outstanding() < WINDOW
            && let Some(Member { set, ue }) = self.to_delete.pop()
        {
            let block = turn.net.groups.sets[set].block;
            let call_id = call_id(turn.net, client.run_id, block, ue);
            client.send(turn, turn.net.relay_of_group(block, ue), Request::DeleteGroup, |request| {
                request.key("call-id").bytes(call_id);
            });
        }
        client.outstanding() == 0
    }

    pub(crate) fn on_deleted(&mut self, reply: Reply<'_>) {
        // A relay that is gone would make us wait for each group in turn.
        if matches!(reply, Reply::TimedOut) {
            self.to_delete.clear();
        }
    }
}

fn call_id(net: &Network, run_id: u32, block: Block, member: UeId) -> String {
    format!("{run_id}-{}-{}", block.kind.name(), net.lane.global(block.group_of(member).0))
}

fn join_sdp(net: &Network, block: Block, ue: UeId) -> Vec<u8> {
    let channels = block.kind.channels();
    let ip = net.address(channels[0], ue).ip();
    let address = format!("IN IP{} {ip}", if ip.is_ipv4() { 4 } else { 6 });
    let mut sdp = format!("v=0\r\no=- 1 1 {address}\r\ns=-\r\nc={address}\r\nt=0 0\r\n").into_bytes();
    for &channel in channels {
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
