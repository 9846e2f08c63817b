//! Responses to our requests.

use mcptt_codec::sip::digest::{Account, Fields};
use mcptt_codec::sip::{Message, Method, Name, Uri};

use super::dialog::{self, own_branch, own_number};
use super::session::{Session, State, Tools};
use super::session_timer::Terms;
use super::{Agent, Ending, Event, Host, Notice};
use crate::MILLISECOND;

const MAX_RETRIES: u8 = 8;

impl Agent {
    pub(super) fn on_response(&mut self, host: &mut impl Host, response: &Message<'_>, status: u16) -> Option<Event> {
        let tag = own_number(response.from.tag)?;
        if let Some(&id) = self.by_tag.get(&tag) {
            return self.with(host, id, |session, host, tools| session.on_response(host, tools, response, status));
        }
        if let (Some(ack), Method::Invite, 300..) = (self.remains.get(tag)?, response.method, status) {
            host.send(&ack.0, &ack.1);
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
        let slot = if method == Method::Invite { &mut self.invite } else { &mut self.other };
        let key = Some((method, response.sequence)).zip(own_branch(response.via.branch));
        let Some(client) = slot.as_mut().filter(|client| {
            key == Some(((client.method, client.sequence), client.branch)) && client.retry_at.is_none()
        }) else {
            (method == Method::Invite && status >= 200).then(|| self.acknowledge_again(host, tools, response, status));
            return None;
        };
        if status < 200 {
            client.proceed();
            // Only a first INVITE may ring, and so wait without a limit of ours.
            if self.state != State::Calling {
                client.request.give_up_at.get_or_insert(host.now() + tools.config.timeout());
            }
            self.proceed_to_end(host, tools);
            return (status > 100 && self.state == State::Calling).then_some(Notice::Progress);
        }
        if method == Method::Invite && status >= 300 {
            dialog::write_companion(
                &mut tools.writer,
                Method::Ack,
                &Message::parse(&client.request.message).ok()?,
                response,
            );
            self.send_ack(host, tools, response.sequence);
        }
        if status >= 300 && self.try_again(host, tools, response, status).is_some() {
            return None;
        }
        *if method == Method::Invite { &mut self.invite } else { &mut self.other } = None;
        match (self.state, method, status) {
            (_, Method::Cancel, _) => None,
            (_, Method::Bye, _) => Some(Notice::Ended(Ending::HungUp { acknowledged: true })),
            (State::Alone, ..) | (State::Calling, _, 300..) => self.fail(Ending::Response),
            (_, Method::Invite | Method::Update, ..300) => self.on_success(host, tools, response),
            (_, _, 408 | 481) => self.lose(host, tools),
            _ => (method == Method::Invite).then_some(Notice::Changed),
        }
    }

    fn on_success(&mut self, host: &mut impl Host, tools: &mut Tools, response: &Message<'_>) -> Option<Notice> {
        let is_first = self.state == State::Calling;
        if is_first {
            self.dialog.confirm(response);
            self.state = State::Confirmed;
        } else {
            self.dialog.refresh_target(response);
        }
        self.flow = self.dialog.next_hop(host, self.flow);
        self.timer =
            Terms::answered(response).filter(|_| self.state != State::Over).map(|terms| terms.start(host.now()));
        (response.method == Method::Invite).then_some(())?;
        self.dialog.write(host, &self.flow, (Method::Ack, response.sequence, tools.draw()), &mut tools.writer);
        self.send_ack(host, tools, response.sequence);
        self.proceed_to_end(host, tools);
        Some(if is_first { Notice::Answered } else { Notice::Changed })
    }

    fn send_ack(&mut self, host: &mut impl Host, tools: &mut Tools, sequence: u32) {
        let (_, ack) = self.ack.insert((sequence, tools.writer.finish().to_vec()));
        host.send(&self.flow, ack);
    }

    fn acknowledge_again(&mut self, host: &mut impl Host, tools: &mut Tools, response: &Message<'_>, status: u16) {
        if status < 300 && self.is_caller && self.state != State::Calling && response.to.tag != self.dialog.remote_tag {
            // A proxy has forked the call, and a second UE has answered. Each repeat of its 2xx ends it anew.
            let mut second = self.dialog.clone();
            second.confirm(response);
            let flow = second.next_hop(host, self.flow);
            for (method, sequence) in [(Method::Ack, response.sequence), (Method::Bye, response.sequence + 1)] {
                second.write(host, &flow, (method, sequence, tools.draw()), &mut tools.writer);
                host.send(&flow, tools.writer.finish());
            }
        } else if let Some((_, ack)) = self.ack.as_ref().filter(|(sequence, _)| *sequence == response.sequence) {
            host.send(&self.flow, ack);
        }
    }

    /// Makes the request anew, now or later, if the failure says how it could succeed.
    fn try_again(
        &mut self,
        host: &mut impl Host,
        tools: &mut Tools,
        response: &Message<'_>,
        status: u16,
    ) -> Option<()> {
        let method = response.method;
        let client = if method == Method::Invite { &mut self.invite } else { &mut self.other }.as_mut()?;
        let is_wanted = method == Method::Bye || !self.wants_end && self.state != State::Over;
        (client.retries < MAX_RETRIES && is_wanted).then_some(())?;
        let (asking, answering) = match status {
            401 => (Name::WwwAuthenticate, Name::Authorization),
            407 => (Name::ProxyAuthenticate, Name::ProxyAuthorization),
            422 => {
                let least = response.number(Name::MinSe)?;
                return self.retry(host, tools, method, &[Name::SessionExpires, Name::MinSe], |_, out| {
                    out.header(Name::SessionExpires).add(least).header(Name::MinSe).add(least);
                });
            }
            423 => {
                let least = response.number(Name::MinExpires)?;
                return self
                    .retry(host, tools, method, &[Name::Expires], |_, out| _ = out.header(Name::Expires).add(least));
            }
            491 if method == Method::Invite && self.state == State::Confirmed => {
                // RFC 3261 section 14.1, in steps of 10 ms.
                let steps = if self.is_caller { 210 + tools.draw() % 191 } else { tools.draw() % 201 };
                client.request.stop();
                client.retry_at = Some(host.now() + steps * 10 * MILLISECOND);
                return Some(());
            }
            _ => return None,
        };
        let challenge = response.headers(asking).find_map(Fields::parse)?;
        let has_tried = Message::parse(&client.request.message).ok()?.header(answering).is_some();
        (!has_tried || challenge.get("stale").eq_ignore_ascii_case(b"true")).then_some(())?;
        let (password, client_nonce) = (tools.config.password.clone()?, tools.draw());
        self.retry(host, tools, method, &[answering], |request, out| {
            let account = Account {
                user: Uri::parse(request.from.uri).map_or(&[], |uri| uri.user),
                password: password.as_bytes(),
            };
            challenge.answer(account, method, request.uri(), client_nonce, out.header(answering));
        })
    }
}
