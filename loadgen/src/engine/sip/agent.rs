//! The SIP agent of a worker's UEs, on the worker's sockets and timers.

use std::net::{IpAddr, SocketAddr};

use mcptt_calls::sip::{Agent, Contact, Flow, Host, SessionId, Transport};
use mcptt_codec::sip::{Message, Name, SDP, Warning, Writer};
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::Nanos;

use super::status::OK;
use crate::engine::net::{Network, Turn};
use crate::engine::timer::{Numbered, Timer, TimerKinds};
use crate::model::{Channel, PartyId, UeId, random};
use crate::profile::Sip;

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
    dscp: u8,
    pub(super) session_timer: Timer<SessionId>,
}

impl SipAgent {
    pub(super) fn new(config: &Sip, dscp: u8, run_id: u32, net: &Network, timers: &mut TimerKinds<'_>) -> Self {
        // It keeps the tags and Call-IDs of workers, and of runs, apart.
        let secret = random::mix(u64::from(run_id) << 32 | u64::from(net.lane.index));
        Self { agent: Agent::new(config.agent.clone(), secret), dscp, session_timer: timers.add(net.ue_count) }
    }

    /// The agent, and the host that each of its methods takes.
    pub(crate) fn with<'a, 'turn>(&'a mut self, turn: &'a mut Turn<'turn>) -> (&'a mut Agent, WorkerHost<'a, 'turn>) {
        (&mut self.agent, WorkerHost { turn, dscp: self.dscp, session_timer: self.session_timer })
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

    /// Whether the session can take a re-INVITE now.
    pub(crate) fn is_steady(&self, session: SessionId) -> bool {
        self.agent.is_steady(session)
    }

    #[cfg(test)]
    pub(crate) fn is_at_rest(&self) -> bool {
        self.agent.sessions() == 0
    }
}

pub(crate) struct WorkerHost<'a, 'turn> {
    turn: &'a mut Turn<'turn>,
    dscp: u8,
    session_timer: Timer<SessionId>,
}

impl Host for WorkerHost<'_, '_> {
    fn now(&self) -> Nanos {
        self.turn.now
    }

    fn address(&self, ue: u32) -> SocketAddr {
        self.turn.net.address(Channel::Sip, UeId(ue))
    }

    fn may_send_to(&self, ip: IpAddr) -> bool {
        self.turn.net.may_call(ip)
    }

    fn send(&mut self, flow: &Flow, message: &[u8]) {
        let turn = &mut *self.turn;
        let envelope = turn.net.envelope(Channel::Sip, UeId(flow.local), flow.peer, self.dscp);
        match flow.transport {
            Transport::Udp => {
                turn.reporter.sent_sip_datagram(message.len());
                turn.io.send(&envelope, message);
            }
            Transport::Tcp { listens_on } => turn.io.send_on_stream(&envelope, listens_on, message),
        }
        if turn.has_started() {
            turn.count(Counter::SipSent);
        }
    }

    fn repeated(&mut self, due: Nanos) {
        self.turn.count(Counter::SipRepeats);
        self.turn.record_drift(Hist::DriftSip, due);
    }

    fn set_timer(&mut self, session: SessionId, next: Option<(bool, Nanos)>) {
        match next {
            Some((true, retransmission)) => self.turn.update_precise(self.session_timer, session, Some(retransmission)),
            Some((false, due)) => self.turn.set(self.session_timer, session, due),
            None => self.turn.cancel(self.session_timer, session),
        }
    }
}

/// The MCPTT code in a response's Warning header (TS 24.379 clause 4.4).
pub(crate) fn warning_code(response: &Message<'_>) -> Option<u16> {
    response.items(Name::Warning).find_map(Warning::parse).map(|warning| warning.code)
}

/// The status and any warning code, as in `403 107`.
pub(crate) fn describe_failure(response: &Message<'_>) -> String {
    let status = response.status().unwrap_or_default();
    match warning_code(response) {
        Some(code) => format!("{status} {code}"),
        None => status.to_string(),
    }
}
