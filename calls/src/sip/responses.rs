//! Responses to our requests.

use mcptt_codec::sip::{Message, Method, Name};

use super::authentication::Challenges;
use super::dialog::{self, own_number};
use super::session::{SentAck, Session, State};
use super::session_timer::Terms;
use super::tools::Tools;
use super::transaction::{ClientTransaction, Slot, TransactionKey};
use super::{Agent, Ending, Event, Flow, Host, Notice};
use crate::MILLISECOND;

/// How often a request is made anew, after a challenge or the like.
pub(crate) const MAX_RETRIES: u8 = 8;

impl Agent {
    pub(super) fn on_response(&mut self, host: &mut impl Host, response: &Message<'_>, status: u16) -> Option<Event> {
        let tag = own_number(response.from.tag)?;
        if let Some(&id) = self.by_tag.get(&tag) {
            return self.with(host, id, |session, host, tools| session.on_response(host, tools, response, status));
        }
        if response.method == Method::Invite
            && status >= 300
            && let Some(ack) = self.remains.failure_ack(tag)
        {
            host.send(&ack.flow, &ack.message);
        }
        None
    }
}

impl Session {
    fn on_response(
        &mut self,
        host: &mut impl Host,
        tools: &mut Tools,
        response: &Message<'_>,
        status: u16,
    ) -> Option<Notice> {
        let method = response.method;
        let Some(slot) = self.clients.find(response) else {
            if method == Method::Invite && status >= 200 {
                self.acknowledge_again(host, tools, response, status);
            }
            return None;
        };
        let client = self.clients.at(slot).as_mut()?;
        if status < 200 {
            client.proceed();
            // Only a first INVITE may ring, and so wait without a limit of ours.
            if self.state != State::Calling {
                client.request.give_up_at.get_or_insert(host.now() + tools.config.timeout());
            }
            let is_progress = status > 100 && self.state == State::Calling && method == Method::Invite;
            let is_news = is_progress && self.acknowledge_provisional(host, tools, response);
            self.proceed_to_end(host, tools);
            return is_news.then_some(Notice::Progress);
        }
        if method == Method::Invite && status >= 300 {
            let invite = Message::parse(&client.request.message).ok()?;
            dialog::write_companion(&mut tools.writer, Method::Ack, &invite, response);
            drop(invite);
            let flow = client.flow;
            self.send_ack(host, tools, flow, response.sequence);
        }
        if status >= 300 && self.try_again(host, tools, slot, response, status) {
            return None;
        }
        let client = self.clients.at(slot).take()?;
        match (self.state, method, status) {
            (_, Method::Cancel | Method::Prack, _) => None,
            (_, Method::Bye, _) => Some(Notice::Ended(Ending::HungUp { acknowledged: true })),
            (State::Alone, ..) | (State::Calling, _, 300..) => self.fail(Ending::Response),
            (_, Method::Invite | Method::Update, ..300) => self.on_success(host, tools, &client, response),
            (_, _, 408 | 481) => self.lose(host, tools),
            (_, Method::Invite, _) => Some(Notice::Changed),
            _ => None,
        }
    }

    fn on_success(
        &mut self,
        host: &mut impl Host,
        tools: &mut Tools,
        client: &ClientTransaction,
        response: &Message<'_>,
    ) -> Option<Notice> {
        let is_first = self.state == State::Calling;
        if is_first {
            self.dialog.confirm(response);
            self.state = State::Confirmed;
        } else {
            self.dialog.refresh_target(response);
        }
        self.flow = self.dialog.next_hop(host, self.flow);
        self.timer = match Terms::answered(response) {
            Some(terms) if self.state != State::Over => Some(terms.start(host.now())),
            _ => None,
        };
        if response.method != Method::Invite {
            return None;
        }
        let key = TransactionKey { method: Method::Ack, sequence: response.sequence, branch: tools.draw() };
        self.dialog.write(host, &self.flow, key, &mut tools.writer);
        // Only a request that was made anew has credentials, which its ACK repeats (RFC 3261 section 22.1).
        if client.retries > 0
            && let Ok(invite) = Message::parse(&client.request.message)
        {
            tools.writer.copy(&invite, Name::Authorization).copy(&invite, Name::ProxyAuthorization);
        }
        self.send_ack(host, tools, self.flow, response.sequence);
        self.proceed_to_end(host, tools);
        Some(if is_first { Notice::Answered } else { Notice::Changed })
    }

    fn send_ack(&mut self, host: &mut impl Host, tools: &mut Tools, flow: Flow, sequence: u32) {
        let message = tools.writer.finish().to_vec();
        host.send(&flow, &message);
        self.ack = Some(SentAck { sequence, flow, message });
    }

    fn acknowledge_again(&mut self, host: &mut impl Host, tools: &mut Tools, response: &Message<'_>, status: u16) {
        if status < 300 && self.is_caller && self.state != State::Calling && response.to.tag != self.dialog.remote_tag {
            // A proxy has forked the call, and a second UE has answered. Each repeat of its 2xx ends it anew.
            let mut second = self.dialog.clone();
            second.confirm(response);
            let flow = second.next_hop(host, self.flow);
            // A PRACK may have taken the number after the INVITE's.
            let next = response.sequence.max(self.dialog.local_sequence) + 1;
            for (method, sequence) in [(Method::Ack, response.sequence), (Method::Bye, next)] {
                let key = TransactionKey { method, sequence, branch: tools.draw() };
                second.write(host, &flow, key, &mut tools.writer);
                host.send(&flow, tools.writer.finish());
            }
        } else if let Some(ack) = &self.ack
            && ack.sequence == response.sequence
        {
            host.send(&ack.flow, &ack.message);
        }
    }

    /// Makes the request anew, now or later, if the failure says how it could succeed. Returns whether it does.
    fn try_again(
        &mut self,
        host: &mut impl Host,
        tools: &mut Tools,
        slot: Slot,
        response: &Message<'_>,
        status: u16,
    ) -> bool {
        let method = response.method;
        let Some(client) = self.clients.at(slot) else { return false };
        let is_ending = self.wants_end || self.state == State::Over;
        if client.retries >= MAX_RETRIES || (is_ending && method != Method::Bye) {
            return false;
        }
        if !matches!(status, 401 | 407) {
            // The credentials were good, so a further challenge only says that their nonce is used up.
            client.challenges = Challenges::default();
        }
        match status {
            401 | 407 if method != Method::Cancel => self.authenticate(host, tools, slot, response),
            422 => {
                let Some(seconds) = response.number(Name::MinSe) else { return false };
                self.retry(host, tools, slot, &[Name::SessionExpires, Name::MinSe], |_, out| {
                    out.header(Name::SessionExpires).add(seconds);
                    out.header(Name::MinSe).add(seconds);
                })
            }
            423 => {
                let Some(seconds) = response.number(Name::MinExpires) else { return false };
                self.retry(host, tools, slot, &[Name::Expires], |_, out| {
                    out.header(Name::Expires).add(seconds);
                })
            }
            491 if method == Method::Invite && self.state == State::Confirmed => {
                // RFC 3261 section 14.1: the caller waits 2.1 to 4 s and the callee up to 2 s, in steps of 10 ms.
                let steps = if self.is_caller { 210 + tools.draw() % 191 } else { tools.draw() % 201 };
                client.request.stop();
                client.retry_at = Some(host.now() + steps * 10 * MILLISECOND);
                true
            }
            _ => false,
        }
    }
}
