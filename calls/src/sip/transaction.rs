//! The timers of a transaction (RFC 3261 section 17), and the transport that its request takes (section 18.1.1).

use std::net::SocketAddr;

use mcptt_codec::sip::{Message, Method};

use super::authentication::Challenges;
use super::dialog::own_branch;
use super::tools::Tools;
use super::{Config, Flow, Host, Incident, Transport};
use crate::Nanos;

/// After so many times T1 with no response, a request that took TCP for its size goes by UDP after all. A firewall
/// that drops the connection's packets gives no other sign.
const PATIENCE_WITH_TCP: Nanos = 4;

/// A message that is sent until something stops it: timers A and B, E and F, or G and H, or those of a 2xx.
#[derive(Debug, Default)]
pub(super) struct Retransmitter {
    pub(super) message: Vec<u8>,
    /// False where the transport sees to that.
    repeats: bool,
    repeat_at: Option<Nanos>,
    interval: Nanos,
    longest_interval: Nanos,
    pub(super) give_up_at: Option<Nanos>,
}

impl Retransmitter {
    /// Sends the message.
    pub(super) fn start(host: &mut impl Host, config: &Config, flow: &Flow, message: Vec<u8>, repeats: bool) -> Self {
        host.send(flow, &message);
        Self {
            message,
            repeats,
            repeat_at: repeats.then_some(host.now() + config.t1),
            interval: config.t1,
            longest_interval: config.t2,
            give_up_at: Some(host.now() + config.timeout()),
        }
    }

    /// Lets the interval go on doubling past T2, as timer A does.
    pub(super) fn uncapped(self) -> Self {
        Self { longest_interval: Nanos::MAX, ..self }
    }

    pub(super) fn stop(&mut self) {
        self.repeat_at = None;
        self.give_up_at = None;
    }

    /// The next timer, and whether it is for a retransmission.
    pub(super) fn deadline(&self) -> Option<(bool, Nanos)> {
        let give_up_at = self.give_up_at?;
        match self.repeat_at {
            Some(repeat_at) if repeat_at < give_up_at => Some((true, repeat_at)),
            _ => Some((false, give_up_at)),
        }
    }

    /// Retransmits the message if that is due. Returns whether the transaction has timed out.
    pub(super) fn expire(&mut self, host: &mut impl Host, flow: &Flow) -> bool {
        let Some((is_retransmission, due)) = self.deadline() else { return false };
        if due > host.now() {
            return false;
        }
        if !is_retransmission {
            return true;
        }
        host.send(flow, &self.message);
        host.repeated(due);
        self.interval = (2 * self.interval).min(self.longest_interval);
        self.repeat_at = self.repeats.then_some(host.now() + self.interval);
        false
    }
}

/// What ties a response to its request: the CSeq, and the number in our Via branch.
#[derive(Clone, Copy, Debug)]
pub(super) struct TransactionKey {
    pub(super) method: Method,
    pub(super) sequence: u32,
    pub(super) branch: u64,
}

/// A request of ours that waits for its final response.
#[derive(Debug)]
pub(super) struct ClientTransaction {
    pub(super) request: Retransmitter,
    pub(super) key: TransactionKey,
    pub(super) flow: Flow,
    /// It has taken TCP only because it is too large for UDP.
    is_detour: bool,
    /// Whether a provisional response has come.
    pub(super) is_proceeding: bool,
    /// Whether a connection has broken under it.
    has_lost_connection: bool,
    /// How often the request has been made anew, after a challenge or the like.
    pub(super) retries: u8,
    pub(super) challenges: Challenges,
    /// After a 491, the request waits until then.
    pub(super) retry_at: Option<Nanos>,
}

impl ClientTransaction {
    /// Sends the request that the writer has.
    pub(super) fn start(host: &mut impl Host, tools: &mut Tools, mut flow: Flow, key: TransactionKey) -> Self {
        let mut message = tools.writer.finish().to_vec();
        let is_too_large = !flow.is_tcp() && message.len() > tools.config.max_udp;
        // A CANCEL goes the way of its INVITE.
        let is_detour = is_too_large && key.method != Method::Cancel && tools.may_try_tcp(host.now(), flow.peer);
        if is_detour {
            flow = Flow::to(flow.local, flow.peer, true);
            set_via_transport(&mut message, b"TCP");
            host.tell(flow.local, Incident::TooLargeForUdp);
        }
        let mut request = Retransmitter::start(host, &tools.config, &flow, message, !flow.is_tcp());
        if key.method == Method::Invite {
            request = request.uncapped();
        }
        if is_detour {
            request.repeat_at = Some(host.now() + PATIENCE_WITH_TCP * tools.config.t1);
        }
        Self {
            request,
            key,
            flow,
            is_detour,
            is_proceeding: false,
            has_lost_connection: false,
            retries: 0,
            challenges: Challenges::default(),
            retry_at: None,
        }
    }

    /// The flow that it was asked to take.
    pub(super) fn usual_flow(&self) -> Flow {
        if self.is_detour { Flow { transport: Transport::Udp, ..self.flow } } else { self.flow }
    }

    /// Whether the response is for this transaction, and the transaction has had no final one yet.
    pub(super) fn awaits(&self, response: &Message<'_>) -> bool {
        self.retry_at.is_none()
            && response.method == self.key.method
            && response.sequence == self.key.sequence
            && own_branch(response.via.branch) == Some(self.key.branch)
    }

    /// A provisional response has come.
    pub(super) fn proceed(&mut self) {
        if self.key.method == Method::Invite && !self.is_proceeding {
            self.request.stop();
        } else if self.flow.is_tcp() {
            self.request.repeat_at = None;
        } else {
            self.request.interval = self.request.longest_interval;
        }
        self.is_proceeding = true;
    }

    pub(super) fn deadline(&self) -> Option<(bool, Nanos)> {
        match self.retry_at {
            Some(retry_at) => Some((false, retry_at)),
            None => self.request.deadline(),
        }
    }

    /// Whether it would be lost with a connection. An INVITE that rings has arrived.
    pub(super) fn depends_on_connection(&self) -> bool {
        let has_arrived = self.key.method == Method::Invite && self.is_proceeding;
        self.flow.is_tcp() && !has_arrived && self.retry_at.is_none()
    }

    /// The connection with `peer` has ended. With `is_final`, another would fare no better.
    pub(super) fn on_broken_connection(&mut self, now: Nanos, peer: SocketAddr, is_final: bool) {
        let Transport::Tcp { listens_on } = self.flow.transport else { return };
        let is_ours = peer.ip() == self.flow.peer.ip() && [self.flow.peer.port(), listens_on].contains(&peer.port());
        if !is_ours || !self.depends_on_connection() {
            return;
        }
        if is_final && !self.is_detour {
            self.request.repeat_at = None;
            self.request.give_up_at = Some(now);
            return;
        }
        // The first time it is at once, as the peer may only have closed an idle connection.
        let pause = if self.has_lost_connection { self.request.interval / 2 } else { 0 };
        self.has_lost_connection = true;
        self.request.repeat_at = Some(now + pause);
    }

    /// Sends the request again if that is due. Returns whether the transaction has timed out.
    fn expire(&mut self, host: &mut impl Host, tools: &mut Tools) -> bool {
        let now = host.now();
        let is_due = self.request.repeat_at.is_some_and(|at| at <= now);
        if !self.is_detour || !is_due {
            return self.request.expire(host, &self.flow);
        }
        tools.avoid_tcp(now, self.flow.peer);
        self.flow = self.usual_flow();
        self.is_detour = false;
        set_via_transport(&mut self.request.message, b"UDP");
        host.tell(self.flow.local, Incident::BackToUdp);
        host.send(&self.flow, &self.request.message);
        self.request.repeats = true;
        self.request.repeat_at = Some(now + self.request.interval);
        false
    }
}

/// In a request that we have written.
fn set_via_transport(message: &mut [u8], transport: &[u8; 3]) {
    const START: &[u8] = b"\r\nVia: SIP/2.0/";
    let via = message.windows(START.len()).position(|text| text == START).expect("every request of ours has a Via");
    message[via + START.len()..][..transport.len()].copy_from_slice(transport);
}

/// Where a session keeps one of its transactions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Slot {
    Invite,
    Other,
    /// By the early dialog's place.
    Prack(usize),
}

impl Slot {
    /// For any request but PRACK.
    pub(super) fn of(method: Method) -> Self {
        if method == Method::Invite { Self::Invite } else { Self::Other }
    }
}

/// The requests that one session has open.
#[derive(Debug, Default)]
pub(super) struct ClientTransactions {
    pub(super) invite: Option<ClientTransaction>,
    /// Any other request. A BYE takes the place of one that is still open.
    pub(super) other: Option<ClientTransaction>,
    /// One for each early dialog.
    pub(super) pracks: Vec<Option<ClientTransaction>>,
}

impl ClientTransactions {
    pub(super) fn at(&mut self, slot: Slot) -> &mut Option<ClientTransaction> {
        match slot {
            Slot::Invite => &mut self.invite,
            Slot::Other => &mut self.other,
            Slot::Prack(place) => &mut self.pracks[place],
        }
    }

    /// Where the transaction is that awaits this response.
    pub(super) fn find(&self, response: &Message<'_>) -> Option<Slot> {
        let awaits = |client: &Option<ClientTransaction>| client.as_ref().is_some_and(|client| client.awaits(response));
        match response.method {
            Method::Invite => awaits(&self.invite).then_some(Slot::Invite),
            Method::Prack => self.pracks.iter().position(awaits).map(Slot::Prack),
            _ => awaits(&self.other).then_some(Slot::Other),
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &ClientTransaction> {
        [&self.invite, &self.other].into_iter().chain(&self.pracks).flatten()
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut ClientTransaction> {
        [&mut self.invite, &mut self.other].into_iter().chain(&mut self.pracks).flatten()
    }

    /// Retransmits what is due. It stops at the first transaction that has timed out, and takes that out. A PRACK that
    /// times out is only dropped, since the peer then fails the INVITE (RFC 3262 section 3).
    pub(super) fn expire(&mut self, host: &mut impl Host, tools: &mut Tools) -> Option<ClientTransaction> {
        for slot in &mut self.pracks {
            slot.take_if(|client| client.expire(host, tools));
        }
        for slot in [&mut self.invite, &mut self.other] {
            if let Some(timed_out) = slot.take_if(|client| client.expire(host, tools)) {
                return Some(timed_out);
            }
        }
        None
    }
}
