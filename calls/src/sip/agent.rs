//! The table of sessions, and what an owner can do with one.

use foldhash::HashMap;
use mcptt_codec::sip::{Message, Method, Name, Writer};
use slab::Slab;

use super::connections::AtRisk;
use super::dialog::{Dialog, join};
use super::prack::{Provisionals, Sent};
use super::remains::{FailureAck, Remains};
use super::session::{Session, State, allowed_methods};
use super::tools::Tools;
use super::{Config, Contact, Event, Flow, Host, Notice, Request, SessionId};

/// A SIP user agent that holds the sessions of any number of UEs, or of one server.
#[derive(Debug)]
pub struct Agent {
    pub(super) tools: Tools,
    pub(super) sessions: Slab<Session>,
    pub(super) by_tag: HashMap<u64, SessionId>,
    pub(super) remains: Remains,
    pub(super) at_risk: AtRisk,
}

impl Agent {
    /// An agent with no sessions. Tags, branches and Call-IDs follow from `secret`, and are what keeps strangers out of
    /// a dialog.
    pub fn new(config: Config, secret: u64) -> Self {
        Self {
            tools: Tools::new(config, secret),
            sessions: Slab::new(),
            by_tag: HashMap::default(),
            remains: Remains::default(),
            at_risk: AtRisk::default(),
        }
    }

    /// How many sessions there are, including those that only wait for their last transaction to end.
    pub fn sessions(&self) -> usize {
        self.sessions.len()
    }

    /// A number that nobody else can foresee.
    pub fn draw(&mut self) -> u64 {
        self.tools.draw()
    }

    /// Handles a request or a response that arrived on `flow`.
    pub fn receive(&mut self, host: &mut impl Host, flow: Flow, message: &Message<'_>) -> Option<Event> {
        match message.status() {
            Some(status) => self.on_response(host, message, status),
            None => self.on_request(host, flow, message),
        }
    }

    /// Handles the timer that [`Host::set_timer`] set for this session.
    pub fn expire(&mut self, host: &mut impl Host, id: SessionId) -> Option<Event> {
        self.with(host, id, |session, host, tools| session.expire(host, tools))
    }

    /// Sends an INVITE, or a request that makes no dialog. `add` writes its own headers and its bodies.
    pub fn request(
        &mut self,
        host: &mut impl Host,
        owner: u32,
        method: Method,
        request: &Request<'_>,
        add: impl FnOnce(&mut Writer),
    ) -> SessionId {
        let call_id = match request.series {
            Some((number, _)) => join(&[&number]),
            None => self.new_call_id(host),
        };
        let tag = self.tools.draw();
        let seconds = self.tools.config.session_expires;
        let reliability = self.tools.config.reliability;
        let state = if method == Method::Invite { State::Calling } else { State::Alone };
        let dialog = Dialog::calling(host, request, call_id, tag);
        let id = self.insert(Session::new(owner, tag, state, request.flow, dialog));
        self.act(host, id, |session, host, tools| {
            session.request(host, tools, method, |out| {
                if method == Method::Invite {
                    out.header(Name::Allow).add(allowed_methods(reliability));
                    reliability.offer(out);
                }
                if method == Method::Invite && seconds > 0 {
                    out.header(Name::Supported).add("timer");
                    out.header(Name::SessionExpires).add(seconds);
                }
                add(out);
            });
        });
        id
    }

    /// Takes on the call of an [`Event::Invite`], which then waits for `respond`.
    pub fn open(
        &mut self,
        host: &mut impl Host,
        owner: u32,
        flow: Flow,
        invite: &Message<'_>,
        contact: Contact<'_>,
    ) -> SessionId {
        let tag = self.tag_for(flow, invite);
        let dialog = Dialog::called(host, &flow, invite, contact, tag);
        let next_hop = dialog.next_hop(host, super::requests::way_back(flow, invite));
        let mut session = Session::new(owner, tag, State::Called, next_hop, dialog);
        session.serve(&mut self.tools, flow, invite);
        if self.tools.config.reliability.applies_to(invite) {
            session.provisionals = Some(Box::new(Provisionals::Sent(Sent::new(invite.sequence))));
        }
        self.insert(session)
    }

    /// Responds to the INVITE or re-INVITE that waits. A failure of the first INVITE ends the session, with no notice.
    pub fn respond(&mut self, host: &mut impl Host, id: SessionId, status: u16, add: impl FnOnce(&mut Writer)) {
        self.act(host, id, |session, host, tools| {
            session.respond(host, tools, status, add);
            if session.state == State::Over && !session.wants_end {
                session.owner = None;
            }
        });
    }

    /// Whether the call is up, with no INVITE open in either direction.
    pub fn is_steady(&self, id: SessionId) -> bool {
        let Some(session) = self.sessions.get(id.0 as usize) else { return false };
        session.state == State::Confirmed && session.clients.invite.is_none() && session.served.is_none()
    }

    /// Sends a re-INVITE or an INFO. Returns false, and sends nothing, unless the session `is_steady`.
    pub fn request_in(
        &mut self,
        host: &mut impl Host,
        id: SessionId,
        method: Method,
        add: impl FnOnce(&mut Writer),
    ) -> bool {
        if !self.is_steady(id) {
            return false;
        }
        self.act(host, id, |session, host, tools| session.request(host, tools, method, add));
        true
    }

    /// Gives up a re-INVITE that waits for its turn after a 491. There is no notice of it.
    pub(crate) fn withdraw_invite(&mut self, id: SessionId) {
        if let Some(session) = self.sessions.get_mut(id.0 as usize) {
            session.clients.invite.take_if(|invite| invite.retry_at.is_some());
        }
    }

    /// Ends a call with CANCEL, 480 or BYE, as soon as its state allows, and with a BYE too if the CANCEL crosses the
    /// answer. The only notice after this is that of the end.
    pub fn hang_up(&mut self, host: &mut impl Host, id: SessionId) {
        self.act(host, id, |session, host, tools| {
            session.wants_end = true;
            session.proceed_to_end(host, tools);
        });
    }

    /// As `hang_up`, in any state and with no further notice.
    pub(crate) fn abandon(&mut self, host: &mut impl Host, id: SessionId) {
        if let Some(session) = self.sessions.get_mut(id.0 as usize) {
            session.owner = None;
        }
        self.hang_up(host, id);
    }

    pub(crate) fn t1(&self) -> crate::Nanos {
        self.tools.config.t1
    }

    /// Gives a session one event, then follows its timer or removes it.
    pub(super) fn with<H: Host>(
        &mut self,
        host: &mut H,
        id: SessionId,
        event: impl FnOnce(&mut Session, &mut H, &mut Tools) -> Option<Notice>,
    ) -> Option<Event> {
        let session = self.sessions.get_mut(id.0 as usize)?;
        let notice = event(session, host, &mut self.tools);
        let owner = match notice {
            Some(Notice::Ended(_)) => session.owner.take(),
            _ if session.wants_end => None,
            _ => session.owner,
        };
        host.set_timer(id, session.deadline());
        let is_done = session.is_done();
        self.at_risk.follow(id, session);
        if is_done {
            self.remove(host, id);
        }
        Some(Event::Session(owner?, notice?))
    }

    /// Keeps only what is needed to answer late retransmissions.
    fn remove(&mut self, host: &impl Host, id: SessionId) {
        let Session { tag, ack, dialog, .. } = self.sessions.remove(id.0 as usize);
        self.by_tag.remove(&tag);
        if ack.is_none() && dialog.remote_sequence.is_none() {
            return;
        }
        // Over UDP, the peer retransmits the failure of our INVITE until our ACK arrives.
        let ack = match ack {
            Some(ack) if dialog.remote_tag.is_empty() && !ack.flow.is_tcp() => {
                Some(Box::new(FailureAck { flow: ack.flow, message: ack.message }))
            }
            _ => None,
        };
        self.remains.add(host.now(), self.tools.config.timeout(), tag, ack);
    }

    /// Draws Call-IDs until it finds one whose messages the host brings to this agent.
    fn new_call_id(&mut self, host: &impl Host) -> Vec<u8> {
        loop {
            let call_id = join(&[&self.tools.draw()]);
            if host.owns(&call_id) {
                return call_id;
            }
        }
    }

    fn act<H: Host>(&mut self, host: &mut H, id: SessionId, action: impl FnOnce(&mut Session, &mut H, &mut Tools)) {
        self.with(host, id, |session, host, tools| {
            action(session, host, tools);
            None
        });
    }

    fn insert(&mut self, session: Session) -> SessionId {
        let tag = session.tag;
        let id = SessionId(self.sessions.insert(session) as u32);
        self.by_tag.insert(tag, id);
        id
    }
}
