//! The SIP agent of a worker's UEs, and whose each of its sessions is.

use mcptt_calls::sip::{Agent, Contact, Flow, SessionId};
use mcptt_codec::sip::{Message, SDP, Writer};

use super::host::{Equipment, WorkerHost};
use super::status::OK;
use crate::engine::net::{Network, Turn};
use crate::engine::timer::Numbered;
use crate::model::{Channel, PartyId, UeId, random};

/// Whose a session is. The agent keeps it as one number.
#[derive(Clone, Copy)]
pub(crate) enum Owner {
    Party(PartyId),
    SignIn(UeId),
    /// A call from somebody else, by its place in the workload's table.
    Guest(usize),
}

const KINDS_OF_OWNER: u32 = 3;

impl From<Owner> for u32 {
    fn from(owner: Owner) -> Self {
        match owner {
            Owner::Party(party) => KINDS_OF_OWNER * party.number(),
            Owner::SignIn(ue) => KINDS_OF_OWNER * ue.0 + 1,
            Owner::Guest(guest) => KINDS_OF_OWNER * guest as u32 + 2,
        }
    }
}

impl From<u32> for Owner {
    fn from(packed: u32) -> Self {
        let number = packed / KINDS_OF_OWNER;
        match packed % KINDS_OF_OWNER {
            0 => Self::Party(PartyId::from_number(number)),
            1 => Self::SignIn(UeId(number)),
            _ => Self::Guest(number as usize),
        }
    }
}

pub(crate) struct SipAgent {
    agent: Agent,
    pub(super) equipment: Equipment,
}

impl SipAgent {
    pub(super) fn new(equipment: Equipment, run_id: u32, net: &Network) -> Self {
        // It keeps the tags and Call-IDs of workers, and of runs, apart.
        let secret = random::mix(u64::from(run_id) << 32 | u64::from(net.lane.index));
        let first_hop = net.sip_servers.first().copied().unwrap_or(net.address(Channel::Sip, UeId::FIRST));
        let mut config = equipment.config.agent.clone();
        config.max_udp = equipment.config.max_udp.unwrap_or_else(|| mcptt_relay::max_udp_at(first_hop.ip()));
        Self { agent: Agent::new(config, secret), equipment }
    }

    /// The agent, and the host that each of its methods takes.
    pub(crate) fn with<'a, 'turn>(&'a mut self, turn: &'a mut Turn<'turn>) -> (&'a mut Agent, WorkerHost<'a, 'turn>) {
        (&mut self.agent, WorkerHost { turn, equipment: &mut self.equipment })
    }

    /// Opens a session for an INVITE that has come.
    pub(crate) fn open(
        &mut self,
        turn: &mut Turn<'_>,
        owner: Owner,
        flow: Flow,
        request: &Message<'_>,
        contact: Contact<'_>,
    ) -> SessionId {
        let (agent, mut host) = self.with(turn);
        agent.open(&mut host, owner.into(), flow, request, contact)
    }

    /// Answers a request without opening a session.
    pub(crate) fn refuse(&mut self, turn: &mut Turn<'_>, flow: Flow, request: &Message<'_>, status: u16) {
        let (agent, mut host) = self.with(turn);
        agent.reply(&mut host, flow, request, status, |_| {});
    }

    /// Answers the request that waits in the session. `add` writes further headers and a body.
    pub(crate) fn respond(
        &mut self,
        turn: &mut Turn<'_>,
        session: SessionId,
        status: u16,
        add: impl FnOnce(&mut Writer),
    ) {
        let (agent, mut host) = self.with(turn);
        agent.respond(&mut host, session, status, add);
    }

    /// Answers the INVITE that waits with 200, and with the description that `write_sdp` writes.
    pub(crate) fn accept(&mut self, turn: &mut Turn<'_>, session: SessionId, write_sdp: impl FnOnce(&mut Vec<u8>)) {
        self.respond(turn, session, OK, |out| _ = out.part(SDP, write_sdp));
    }

    pub(crate) fn hang_up(&mut self, turn: &mut Turn<'_>, session: SessionId) {
        let (agent, mut host) = self.with(turn);
        agent.hang_up(&mut host, session);
    }

    /// The SDP that came in a reliable provisional response, from whoever has sent this 200.
    pub(crate) fn take_early_answer(&mut self, session: SessionId, response: &Message<'_>) -> Option<Vec<u8>> {
        self.agent.take_early_answer(session, response)
    }

    /// Whether the session can take a re-INVITE now.
    pub(crate) fn is_steady(&self, session: SessionId) -> bool {
        self.agent.is_steady(session)
    }

    #[cfg(test)]
    pub(crate) fn is_at_rest(&self) -> bool {
        self.agent.sessions() == 0
    }
}
