//! One leg of a call: its dialog, the transactions that it has open, and how it ends.

use std::net::IpAddr;

use mcptt_codec::sip::{Message, Method, Name, Writer};

use super::dialog::{self, Dialog};
use super::prack::{Provisionals, Reliability};
use super::session_timer::{SessionTimer, Terms};
use super::tools::Tools;
use super::transaction::{ClientTransaction, ClientTransactions, Retransmitter, Slot, TransactionKey};
use super::{Ending, Flow, Host, Notice};
use crate::Nanos;

/// The value of Allow.
pub(super) fn allowed_methods(reliability: Reliability) -> &'static str {
    match reliability {
        Reliability::Off => "INVITE, ACK, CANCEL, BYE, UPDATE, INFO, OPTIONS",
        _ => "INVITE, ACK, CANCEL, BYE, UPDATE, INFO, OPTIONS, PRACK",
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// A request outside any dialog.
    Alone,
    Calling,
    Called,
    /// Our first 2xx waits for its ACK, before which we may send no BYE (RFC 3261 section 15).
    Accepted,
    Confirmed,
    /// Only transactions are left.
    Over,
}

/// An INVITE server transaction.
#[derive(Debug)]
pub(super) struct ServerTransaction {
    pub(super) flow: Flow,
    pub(super) sequence: u32,
    /// A hash of the INVITE's Via branch.
    pub(super) branch: u64,
    pub(super) headers: Vec<u8>,
    pub(super) terms: Option<Terms>,
    /// Without an offer in the INVITE, ours is in the 2xx and the ACK has the answer (RFC 3261 section 13.2.1).
    pub(super) has_offer: bool,
    /// The status of our last response, or zero before the first.
    pub(super) status: u16,
    pub(super) response: Retransmitter,
}

impl ServerTransaction {
    pub(super) fn awaits_answer(&self) -> bool {
        !self.has_offer && (200..300).contains(&self.status)
    }
}

/// Our ACK for the final response to an INVITE, which is sent again if that response is.
#[derive(Debug)]
pub(super) struct SentAck {
    /// The INVITE's CSeq.
    pub(super) sequence: u32,
    pub(super) flow: Flow,
    pub(super) message: Vec<u8>,
}

#[derive(Debug)]
pub(super) struct Session {
    /// `None` once the owner has been told of the end, or has let go.
    pub(super) owner: Option<u32>,
    pub(super) tag: u64,
    pub(super) state: State,
    pub(super) is_caller: bool,
    pub(super) flow: Flow,
    pub(super) dialog: Dialog,
    pub(super) clients: ClientTransactions,
    pub(super) served: Option<ServerTransaction>,
    /// That of our last INVITE.
    pub(super) ack: Option<SentAck>,
    pub(super) timer: Option<SessionTimer>,
    pub(super) provisionals: Option<Box<Provisionals>>,
    /// The peer under which the agent has listed it, while it has a request under way on a connection.
    pub(super) at_risk_with: Option<IpAddr>,
    pub(super) wants_end: bool,
}

impl Session {
    pub(super) fn new(owner: u32, tag: u64, state: State, flow: Flow, dialog: Dialog) -> Self {
        Self {
            owner: Some(owner),
            tag,
            state,
            is_caller: state != State::Called,
            flow,
            dialog,
            clients: ClientTransactions::default(),
            served: None,
            ack: None,
            timer: None,
            provisionals: None,
            at_risk_with: None,
            wants_end: false,
        }
    }

    pub(super) fn is_done(&self) -> bool {
        self.state == State::Over && self.clients.iter().next().is_none() && self.served.is_none()
    }

    /// The earliest timer, and whether it is for a retransmission.
    pub(super) fn deadline(&self) -> Option<(bool, Nanos)> {
        let deadlines = [
            self.served.as_ref().and_then(|served| served.response.deadline()),
            self.timer.map(|timer| (false, timer.refresh_at.unwrap_or(timer.end_at))),
        ];
        self.clients.iter().map(ClientTransaction::deadline).chain(deadlines).flatten().min_by_key(|&(_, due)| due)
    }

    /// Sends the dialog's next request.
    pub(super) fn request(
        &mut self,
        host: &mut impl Host,
        tools: &mut Tools,
        method: Method,
        add: impl FnOnce(&mut Writer),
    ) {
        self.dialog.local_sequence += 1;
        let key = TransactionKey { method, sequence: self.dialog.local_sequence, branch: tools.draw() };
        self.dialog.write(host, &self.flow, key, &mut tools.writer);
        if let Some(timer) = self.timer
            && matches!(method, Method::Invite | Method::Update)
        {
            timer.terms.write_in_request(&mut tools.writer);
        }
        tools.add_extra_headers();
        add(&mut tools.writer);
        *self.clients.at(Slot::of(method)) = Some(ClientTransaction::start(host, tools, self.flow, key));
    }

    /// Responds to the INVITE that waits for it, if there is one.
    pub(super) fn respond(
        &mut self,
        host: &mut impl Host,
        tools: &mut Tools,
        status: u16,
        add: impl FnOnce(&mut Writer),
    ) {
        let Some(served) = self.served.as_mut().filter(|served| served.status < 200) else { return };
        let reliable = match self.provisionals.as_deref() {
            Some(Provisionals::Sent(sent)) if status < 200 && self.state == State::Called => Some(sent),
            _ => None,
        };
        // A reliable one would have to bring our offer (RFC 3262 section 5), which we make only in the 200.
        let status = if reliable.is_some() && !served.has_offer { 100 } else { status };
        let out = tools.writer.response_with(&served.headers, status);
        let is_success = (200..300).contains(&status);
        if (101..300).contains(&status) {
            out.header(Name::Contact).add(&self.dialog.contact[..]);
        }
        if is_success {
            out.header(Name::Allow).add(allowed_methods(tools.config.reliability));
            if let Some(terms) = served.terms {
                terms.write_in_response(out);
            }
            self.timer = served.terms.map(|terms| terms.start(host.now()));
        }
        add(out);
        if let Some(sent) = reliable
            && status > 100
        {
            sent.mark(out);
            let message = out.finish().to_vec();
            return self.send_reliably(host, &tools.config, status, message);
        }
        // A 2xx is repeated on any transport, since a later hop may be UDP (section 13.3.1.4).
        let repeats = is_success || !served.flow.is_tcp();
        served.status = status;
        served.response = Retransmitter::start(host, &tools.config, &served.flow, out.finish().to_vec(), repeats);
        if status < 200 {
            served.response.stop();
        } else if self.state == State::Called {
            self.state = if is_success { State::Accepted } else { State::Over };
        }
    }

    /// Takes the next step towards the end that is wanted, if the state allows one now.
    pub(super) fn proceed_to_end(&mut self, host: &mut impl Host, tools: &mut Tools) {
        if !self.wants_end {
            return;
        }
        match self.state {
            State::Calling => self.cancel(host, tools),
            State::Called => self.respond(host, tools, 480, |_| {}),
            State::Confirmed => {
                self.close(host, tools);
                self.request(host, tools, Method::Bye, |_| {});
            }
            State::Alone | State::Accepted | State::Over => {}
        }
    }

    /// Sends CANCEL once, and not before a provisional response has come (section 9.1).
    fn cancel(&mut self, host: &mut impl Host, tools: &mut Tools) {
        let Some(invite) = &mut self.clients.invite else { return };
        // An INVITE that is proceeding has no time limit until it is cancelled.
        if !invite.is_proceeding || invite.request.give_up_at.is_some() {
            return;
        }
        invite.request.give_up_at = Some(host.now() + tools.config.timeout());
        let Ok(request) = Message::parse(&invite.request.message) else { return };
        dialog::write_companion(&mut tools.writer, Method::Cancel, &request, &request);
        let key = TransactionKey { method: Method::Cancel, ..invite.key };
        self.clients.other = Some(ClientTransaction::start(host, tools, invite.flow, key));
    }

    /// Ends the dialog. A request of the peer's that is still open gets its answer (section 15.1.2).
    pub(super) fn close(&mut self, host: &mut impl Host, tools: &mut Tools) {
        if self.served.as_ref().is_some_and(|served| (200..300).contains(&served.status)) {
            self.served = None;
        }
        self.respond(host, tools, 487, |_| {});
        if self.clients.invite.as_ref().is_some_and(|invite| invite.retry_at.is_some()) {
            self.clients.invite = None;
        }
        self.clients.other = None;
        self.clients.pracks.clear();
        self.timer = None;
        self.state = State::Over;
    }

    /// The peer is gone, or has forgotten us. It is told all the same.
    pub(super) fn lose(&mut self, host: &mut impl Host, tools: &mut Tools) -> Option<Notice> {
        if self.state == State::Over {
            return None;
        }
        self.state = State::Confirmed;
        self.wants_end = true;
        self.proceed_to_end(host, tools);
        Some(Notice::Ended(Ending::Lost))
    }

    /// A failure of ours has been acknowledged, or never will be. If it was `hang_up` that sent it, that is done.
    pub(super) fn refusal_is_over(&self, acknowledged: bool) -> Option<Notice> {
        if self.wants_end && self.is_done() {
            return Some(Notice::Ended(Ending::HungUp { acknowledged }));
        }
        None
    }

    /// The first request has got no further than this.
    pub(super) fn fail(&mut self, ending: Ending) -> Option<Notice> {
        self.state = State::Over;
        self.clients = ClientTransactions::default();
        if self.wants_end {
            return Some(Notice::Ended(Ending::HungUp { acknowledged: ending == Ending::Response }));
        }
        Some(Notice::Ended(ending))
    }

    /// Handles what is due.
    pub(super) fn expire(&mut self, host: &mut impl Host, tools: &mut Tools) -> Option<Notice> {
        let now = host.now();
        if let Some(invite) = &mut self.clients.invite
            && invite.retry_at.is_some_and(|at| at <= now)
        {
            // While an INVITE of the peer's is open, ours has to wait some more.
            invite.retry_at = Some(now + tools.config.t1);
            if self.served.is_none() {
                self.retry(host, tools, Slot::Invite, &[], |_, _| {});
            }
        }
        if let Some(timed_out) = self.clients.expire(host, tools) {
            return match (self.state, timed_out.key.method) {
                (_, Method::Bye) => Some(Notice::Ended(Ending::HungUp { acknowledged: false })),
                (State::Alone | State::Calling, _) => self.fail(Ending::NoResponse),
                _ => self.lose(host, tools),
            };
        }
        if let Some(served) = &mut self.served
            && served.response.expire(host, &served.flow)
        {
            return self.on_unacknowledged(host, tools);
        }
        let timer = self.timer.as_mut()?;
        if timer.refresh_at.is_some_and(|at| at <= now) {
            timer.refresh_at = None;
            if !self.dialog.allows_update {
                return Some(Notice::RefreshDue);
            }
            self.request(host, tools, Method::Update, |_| {});
        } else if timer.end_at <= now {
            return self.lose(host, tools);
        }
        None
    }

    /// Our response to an INVITE has had no ACK or PRACK in all its time.
    fn on_unacknowledged(&mut self, host: &mut impl Host, tools: &mut Tools) -> Option<Notice> {
        if self.served.as_ref()?.status < 200 {
            // RFC 3262 section 3.
            self.respond(host, tools, 504, |_| {});
            return Some(Notice::Ended(Ending::Lost));
        }
        let served = self.served.take()?;
        if served.status < 300 { self.lose(host, tools) } else { self.refusal_is_over(false) }
    }

    /// Sends an open request anew, as a new transaction, without the headers in `except` and with what `add` writes.
    /// Returns whether it was sent.
    pub(super) fn retry(
        &mut self,
        host: &mut impl Host,
        tools: &mut Tools,
        slot: Slot,
        except: &[Name],
        add: impl FnOnce(&Message<'_>, &mut Writer),
    ) -> bool {
        let Some(client) = self.clients.at(slot) else { return false };
        let Ok(request) = Message::parse(&client.request.message) else { return false };
        self.dialog.local_sequence += 1;
        let key = TransactionKey { sequence: self.dialog.local_sequence, branch: tools.draw(), ..client.key };
        // A PRACK's early dialog may have a route of its own.
        let flow = if key.method == Method::Prack { client.usual_flow() } else { self.flow };
        let out = tools.writer.again(&request, &[except, &[Name::Via, Name::CSeq]].concat());
        dialog::write_via(out, host, &flow, key.branch);
        dialog::write_cseq(out, key.sequence, key.method);
        add(&request, out);
        drop(request);
        let mut again = ClientTransaction::start(host, tools, flow, key);
        again.retries = client.retries + 1;
        again.challenges = client.challenges;
        *client = again;
        true
    }
}
