//! One leg of a call: its dialog, the transactions that it has open, and how it ends.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

use mcptt_codec::sip::{Message, Method, Name, Writer};

use super::dialog::{self, Dialog};
use super::session_timer::{SessionTimer, Terms};
use super::transaction::{Client, Repeater};
use super::{Config, Ending, Flow, Host, Notice};
use crate::Nanos;

pub(super) const ALLOWED: &str = "INVITE, ACK, CANCEL, BYE, UPDATE, INFO, OPTIONS";

/// What all sessions share.
#[derive(Debug)]
pub(super) struct Tools {
    pub(super) config: Config,
    pub(super) writer: Writer,
    pub(super) secret: u64,
    pub(super) draws: u64,
}

impl Tools {
    /// Nobody without the secret can foresee it.
    pub(super) fn keyed(&self, what: impl Hash) -> u64 {
        BuildHasherDefault::<DefaultHasher>::new().hash_one((self.secret, what))
    }

    pub(super) fn draw(&mut self) -> u64 {
        self.draws += 1;
        self.keyed(self.draws)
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
pub(super) struct Served {
    pub(super) flow: Flow,
    pub(super) sequence: u32,
    /// A hash of it.
    pub(super) branch: u64,
    pub(super) headers: Vec<u8>,
    pub(super) terms: Option<Terms>,
    /// Of the last response, or zero.
    pub(super) status: u16,
    pub(super) response: Repeater,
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
    pub(super) invite: Option<Client>,
    /// Any other request. A BYE takes the place of one that is still open.
    pub(super) other: Option<Client>,
    pub(super) served: Option<Served>,
    /// For the final response to our last INVITE, with its CSeq.
    pub(super) ack: Option<(u32, Vec<u8>)>,
    pub(super) timer: Option<SessionTimer>,
    pub(super) wants_end: bool,
}

impl Session {
    pub(super) fn new(owner: u32, tag: u64, state: State, flow: Flow, dialog: Dialog) -> Self {
        let (owner, is_caller) = (Some(owner), state != State::Called);
        Self {
            owner,
            tag,
            state,
            is_caller,
            flow,
            dialog,
            invite: None,
            other: None,
            served: None,
            ack: None,
            timer: None,
            wants_end: false,
        }
    }

    pub(super) fn is_done(&self) -> bool {
        self.state == State::Over && self.invite.is_none() && self.other.is_none() && self.served.is_none()
    }

    pub(super) fn deadline(&self) -> Option<(bool, Nanos)> {
        let clients = [&self.invite, &self.other].into_iter().flatten().filter_map(Client::deadline);
        let served = self.served.as_ref().and_then(|served| served.response.deadline());
        let timer = self.timer.map(|timer| (false, timer.refresh_at.unwrap_or(timer.end_at)));
        clients.chain(served).chain(timer).min_by_key(|&(_, due)| due)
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
        let key = (method, self.dialog.local_sequence, tools.draw());
        self.dialog.write(host, &self.flow, key, &mut tools.writer);
        if let (Some(timer), Method::Invite | Method::Update) = (self.timer, method) {
            timer.terms.write_in_request(&mut tools.writer);
        }
        add(&mut tools.writer);
        let client = Some(Client::start(host, &tools.config, &self.flow, tools.writer.finish(), key));
        *if method == Method::Invite { &mut self.invite } else { &mut self.other } = client;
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
        let (out, is_success) = (tools.writer.response_with(&served.headers, status), status / 100 == 2);
        if (101..300).contains(&status) {
            out.header(Name::Contact).add(&self.dialog.contact[..]);
        }
        if is_success {
            out.header(Name::Allow).add(ALLOWED);
            served.terms.iter().for_each(|terms| terms.write_in_response(out));
            self.timer = served.terms.map(|terms| terms.start(host.now()));
        }
        add(out);
        // A 2xx is repeated on any transport, since a later hop may be UDP (section 13.3.1.4).
        let repeats = is_success || !served.flow.is_tcp();
        (served.status, served.response) =
            (status, Repeater::start(host, &tools.config, &served.flow, out.finish(), repeats));
        match (status, self.state) {
            (..200, _) => served.response.stop(),
            (..300, State::Called) => self.state = State::Accepted,
            (_, State::Called) => self.state = State::Over,
            _ => {}
        }
    }

    /// Takes the next step towards the end that is wanted, if the state allows one now.
    pub(super) fn proceed_to_end(&mut self, host: &mut impl Host, tools: &mut Tools) {
        match (self.wants_end, self.state, &mut self.invite) {
            (true, State::Calling, Some(invite)) if invite.is_proceeding && invite.request.give_up_at.is_none() => {
                invite.request.give_up_at = Some(host.now() + tools.config.timeout());
                let Ok(request) = Message::parse(&invite.request.message) else { return };
                dialog::write_companion(&mut tools.writer, Method::Cancel, &request, &request);
                let key = (Method::Cancel, invite.sequence, invite.branch);
                self.other = Some(Client::start(host, &tools.config, &self.flow, tools.writer.finish(), key));
            }
            (true, State::Called, _) => self.respond(host, tools, 480, |_| {}),
            (true, State::Confirmed, _) => {
                self.close(host, tools);
                self.request(host, tools, Method::Bye, |_| {});
            }
            _ => {}
        }
    }

    /// Ends the dialog. A request of the peer's that is still open gets its answer (section 15.1.2).
    pub(super) fn close(&mut self, host: &mut impl Host, tools: &mut Tools) {
        self.served.take_if(|served| served.status / 100 == 2);
        self.respond(host, tools, 487, |_| {});
        self.invite.take_if(|invite| invite.retry_at.is_some());
        (self.state, self.timer, self.other) = (State::Over, None, None);
    }

    /// The peer is gone, or has forgotten us. It is told all the same.
    pub(super) fn lose(&mut self, host: &mut impl Host, tools: &mut Tools) -> Option<Notice> {
        if self.state == State::Over {
            return None;
        }
        (self.state, self.wants_end) = (State::Confirmed, true);
        self.proceed_to_end(host, tools);
        Some(Notice::Ended(Ending::Lost))
    }

    /// A failure of ours has been acknowledged, or never will be. If it was `hang_up` that sent it, that is done.
    pub(super) fn refusal_is_over(&self, acknowledged: bool) -> Option<Notice> {
        (self.wants_end && self.is_done()).then_some(Notice::Ended(Ending::HungUp { acknowledged }))
    }

    /// The first request has got no further than this.
    pub(super) fn fail(&mut self, ending: Ending) -> Option<Notice> {
        (self.state, self.invite, self.other) = (State::Over, None, None);
        Some(Notice::Ended(if self.wants_end {
            Ending::HungUp { acknowledged: ending == Ending::Response }
        } else {
            ending
        }))
    }

    /// Handles what is due.
    pub(super) fn expire(&mut self, host: &mut impl Host, tools: &mut Tools) -> Option<Notice> {
        let (now, flow) = (host.now(), self.flow);
        if let Some(waiting) = self.invite.as_mut().filter(|invite| invite.retry_at.is_some_and(|at| at <= now)) {
            waiting.retry_at = Some(now + tools.config.t1);
            if self.served.is_none() {
                self.retry(host, tools, Method::Invite, &[], |_, _| {});
            }
        }
        let mut has_timed_out = |client: &mut Client| client.request.expire(host, &flow);
        if let Some(client) = self.invite.take_if(&mut has_timed_out).or_else(|| self.other.take_if(has_timed_out)) {
            return match (self.state, client.method) {
                (_, Method::Bye) => Some(Notice::Ended(Ending::HungUp { acknowledged: false })),
                (State::Alone | State::Calling, _) => self.fail(Ending::NoResponse),
                _ => self.lose(host, tools),
            };
        }
        if let Some(served) = self.served.take_if(|served| served.response.expire(host, &served.flow)) {
            return if served.status < 300 { self.lose(host, tools) } else { self.refusal_is_over(false) };
        }
        let timer = self.timer.as_mut()?;
        match timer.refresh_at.take_if(|at| *at <= now) {
            Some(_) if self.dialog.allows_update => self.request(host, tools, Method::Update, |_| {}),
            Some(_) => return Some(Notice::RefreshDue),
            None if timer.end_at <= now => return self.lose(host, tools),
            None => {}
        }
        None
    }

    /// Sends an open request anew, as a new transaction, without the headers in `except` and with what `add` writes.
    pub(super) fn retry(
        &mut self,
        host: &mut impl Host,
        tools: &mut Tools,
        method: Method,
        except: &[Name],
        add: impl FnOnce(&Message<'_>, &mut Writer),
    ) -> Option<()> {
        let client = if method == Method::Invite { &mut self.invite } else { &mut self.other }.as_mut()?;
        let request = Message::parse(&client.request.message).ok()?;
        self.dialog.local_sequence += 1;
        let key = (method, self.dialog.local_sequence, tools.draw());
        let out = tools.writer.again(&request, &[except, &[Name::Via, Name::CSeq]].concat());
        dialog::write_via(out, host, &self.flow, key.2);
        add(&request, out.header(Name::CSeq).add(key.1).add(" ").add(method.as_str()));
        *client =
            Client { retries: client.retries + 1, ..Client::start(host, &tools.config, &self.flow, out.finish(), key) };
        Some(())
    }
}
