//! The timers of a transaction (RFC 3261 section 17).

use mcptt_codec::sip::{Message, Method};

use super::dialog::own_branch;
use super::{Config, Flow, Host};
use crate::Nanos;

/// A message that is sent until something stops it: timers A and B, E and F, or G and H, or those of a 2xx.
#[derive(Debug, Default)]
pub(super) struct Retransmitter {
    pub(super) message: Vec<u8>,
    repeat_at: Option<Nanos>,
    interval: Nanos,
    longest_interval: Nanos,
    pub(super) give_up_at: Option<Nanos>,
}

impl Retransmitter {
    /// Sends the message. `repeats` is false where the transport sees to that.
    pub(super) fn start(host: &mut impl Host, config: &Config, flow: &Flow, message: &[u8], repeats: bool) -> Self {
        host.send(flow, message);
        Self {
            message: message.to_vec(),
            repeat_at: repeats.then_some(host.now() + config.t1),
            interval: config.t1,
            longest_interval: config.t2,
            give_up_at: Some(host.now() + config.timeout()),
        }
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
        self.repeat_at = Some(host.now() + self.interval);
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
    /// Whether a provisional response has come.
    pub(super) is_proceeding: bool,
    /// How often the request has been made anew, after a challenge or the like.
    pub(super) retries: u8,
    /// After a 491, the request waits until then.
    pub(super) retry_at: Option<Nanos>,
}

impl ClientTransaction {
    pub(super) fn start(
        host: &mut impl Host,
        config: &Config,
        flow: &Flow,
        message: &[u8],
        key: TransactionKey,
    ) -> Self {
        let mut request = Retransmitter::start(host, config, flow, message, !flow.is_tcp());
        if key.method == Method::Invite {
            // Timer A goes on doubling, where timer E stops at T2.
            request.longest_interval = Nanos::MAX;
        }
        Self { request, key, is_proceeding: false, retries: 0, retry_at: None }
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
}

/// The requests that one session has open.
#[derive(Debug, Default)]
pub(super) struct ClientTransactions {
    pub(super) invite: Option<ClientTransaction>,
    /// Any other request. A BYE takes the place of one that is still open.
    pub(super) other: Option<ClientTransaction>,
}

impl ClientTransactions {
    /// Where the transaction of a request with this method is kept.
    pub(super) fn of(&mut self, method: Method) -> &mut Option<ClientTransaction> {
        if method == Method::Invite { &mut self.invite } else { &mut self.other }
    }

    /// Retransmits what is due. It stops at the first transaction that has timed out, and takes that out.
    pub(super) fn expire(&mut self, host: &mut impl Host, flow: &Flow) -> Option<ClientTransaction> {
        for slot in [&mut self.invite, &mut self.other] {
            if let Some(client) = slot
                && client.request.expire(host, flow)
            {
                return slot.take();
            }
        }
        None
    }
}
