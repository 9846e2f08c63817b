//! A client's way into the service and out of it: each step, its refreshes, and its undoing.

use mcptt_codec::sip::{Message, Method, Name};

use super::Client;
use super::requests::Publishing;
use super::terms::{granted_seconds, refresh_delay, retry_after};
use crate::sip::{Agent, Host, MAX_RETRIES, SessionId};
use crate::{Nanos, SECOND};

/// A step that is not due at any time.
const NEVER: Nanos = Nanos::MAX;

/// One step of a sign-in, in the order in which they are taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Step {
    /// REGISTER, with its challenges.
    Register,
    /// The PUBLISH of the settings, which has the access token unless the REGISTER had it.
    Authorise,
}

impl Step {
    /// As a profile names it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Register => "register",
            Self::Authorise => "authorise",
        }
    }

    /// That of its request.
    pub fn method(self) -> Method {
        match self {
            Self::Register => Method::Register,
            Self::Authorise => Method::Publish,
        }
    }
}

/// How a request has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum News {
    /// The step is done. If it was the last, the client [is in](SignIn::is_in).
    Done(Step),
    /// The step has been repeated before its time ran out.
    Refreshed(Step),
    /// The step was refused or timed out, so the client is not in. [`SignIn::deadline`] says when it tries again.
    Failed {
        /// The step that failed.
        step: Step,
        /// Whether the server said when to come back.
        is_deferred: bool,
    },
    /// All steps have been undone.
    SignedOut {
        /// False if the registrar may still have the binding.
        is_confirmed: bool,
    },
}

/// What the registrar has of the client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Binding {
    #[default]
    Absent,
    /// A REGISTER has had no answer, a refresh has failed, or the connection ended on the way in.
    Doubtful,
    Held,
}

/// The request that is under way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Open {
    Doing(Step),
    Undoing(Step),
}

/// One client's sign-in. It has one request open at a time.
#[derive(Clone, Debug)]
pub struct SignIn {
    open: Option<Open>,
    wants_in: bool,
    is_in: bool,
    pub(super) binding: Binding,
    /// Whether the server has settings of ours.
    pub(super) has_published: bool,
    /// The Call-ID of every REGISTER. It is drawn with the first.
    call_id: u64,
    /// The CSeq of the last REGISTER, or zero.
    sequence: u32,
    pub(super) register_at: Nanos,
    pub(super) publish_at: Nanos,
    /// When the server stops serving the client, unless the step has been repeated by then.
    registered_until: Nanos,
    published_until: Nanos,
    /// The PUBLISH that removes the settings, and when the client stops waiting for its response.
    unpublishing: Option<(SessionId, Nanos)>,
    /// The SIP-ETag of the settings (RFC 3903), or empty.
    tag: Box<[u8]>,
    /// The Service-Route (RFC 3608).
    route: Box<[u8]>,
}

impl Default for SignIn {
    fn default() -> Self {
        Self {
            open: None,
            wants_in: false,
            is_in: false,
            binding: Binding::Absent,
            has_published: false,
            call_id: 0,
            sequence: 0,
            register_at: NEVER,
            publish_at: NEVER,
            registered_until: NEVER,
            published_until: NEVER,
            unpublishing: None,
            tag: Box::default(),
            route: Box::default(),
        }
    }
}

impl SignIn {
    /// Whether every step is done, and no refresh has failed since.
    pub fn is_in(&self) -> bool {
        self.is_in
    }

    /// Whether the client has been in, and a time that it was granted has run out since.
    pub fn has_lapsed(&self, now: Nanos) -> bool {
        now > self.registered_until.min(self.published_until)
    }

    /// Whether nothing is set up, under way or planned.
    pub fn is_out(&self) -> bool {
        !self.wants_in && self.open.is_none() && self.binding == Binding::Absent
    }

    /// Whether the client is in or on its way in, and not on its way out.
    pub fn wants_in(&self) -> bool {
        self.wants_in
    }

    /// The step whose request is under way on the way in.
    pub fn open_step(&self) -> Option<Step> {
        if let Some(Open::Doing(step)) = self.open { Some(step) } else { None }
    }

    /// The Route of the client's requests, or empty.
    pub fn route(&self) -> &[u8] {
        &self.route
    }

    /// When to call `advance`.
    pub fn deadline(&self) -> Option<Nanos> {
        if let Some((_, gives_up_at)) = self.unpublishing {
            return Some(gives_up_at);
        }
        if self.open.is_some() || !self.wants_in {
            return None;
        }
        let next = if self.binding == Binding::Held { self.register_at.min(self.publish_at) } else { self.register_at };
        (next != NEVER).then_some(next)
    }

    /// Makes every step due at this time, also those that are done: a server that has restarted has forgotten them.
    pub fn begin_at(&mut self, time: Nanos) {
        self.wants_in = true;
        self.register_at = time;
        if self.has_published {
            self.publish_at = time;
        }
    }

    /// The connection to the server has ended, and the registration is bound to it (RFC 5626 section 4.5). Has the
    /// client register again by this time, and returns whether that takes a further REGISTER. If that has not
    /// succeeded `patience` later, the registration counts as lapsed.
    pub fn on_connection_lost(&mut self, time: Nanos, patience: Nanos) -> bool {
        if self.is_in {
            self.registered_until = self.registered_until.min(time + patience);
        }
        // A REGISTER that is under way is sent again on the new connection.
        if !self.wants_in || self.binding != Binding::Held || self.open_step() == Some(Step::Register) {
            return false;
        }
        let time = time.min(self.register_at);
        if self.is_in {
            self.begin_at(time.min(self.publish_at));
        } else {
            self.binding = Binding::Doubtful;
            self.register_at = time;
        }
        true
    }

    /// Has `advance` undo whatever has been set up, once the request that is under way has ended.
    pub fn end(&mut self) {
        self.wants_in = false;
        self.is_in = false;
        self.registered_until = NEVER;
        self.published_until = NEVER;
    }

    /// Sends the next request, if one is due.
    pub fn advance(&mut self, agent: &mut Agent, host: &mut impl Host, owner: u32, client: &Client<'_>) {
        // The registrar may well be there while the MCPTT server behind it is not.
        if let Some((session, gives_up_at)) = self.unpublishing
            && gives_up_at <= host.now()
        {
            agent.abandon(host, session);
            self.forget_settings();
            self.open = None;
        }
        if self.open.is_some() {
            return;
        }
        self.open = self.next_request(host.now());
        match self.open {
            Some(Open::Doing(Step::Register)) => self.register(agent, host, owner, client, client.plan.expires),
            Some(Open::Undoing(Step::Register)) => self.register(agent, host, owner, client, 0),
            Some(Open::Doing(Step::Authorise)) => _ = client.publish(agent, host, owner, self.publishing(u32::MAX)),
            Some(Open::Undoing(Step::Authorise)) => {
                let session = client.publish(agent, host, owner, self.publishing(0));
                self.unpublishing = Some((session, host.now() + 2 * agent.t1()));
            }
            None => {}
        }
    }

    /// The open request has ended, with this final response or with none. Call `advance` after it.
    pub fn on_response(
        &mut self,
        host: &impl Host,
        client: &Client<'_>,
        response: Option<&Message<'_>>,
    ) -> Option<News> {
        let open = self.open.take()?;
        if let Some(response) = response
            && response.method == Method::Register
        {
            self.sequence = response.sequence;
        }
        let success = response.filter(|response| response.status() < Some(300));
        let news = match (open, success) {
            (Open::Doing(Step::Register), Some(response)) => self.on_registered(host, client, response),
            (Open::Doing(Step::Authorise), Some(response)) => self.on_published(host.now(), client, response),
            (Open::Doing(step), None) => self.on_failure(host.now(), client, step, response),
            (Open::Undoing(Step::Authorise), _) => {
                self.forget_settings();
                return None;
            }
            (Open::Undoing(Step::Register), _) => {
                self.forget_settings();
                self.binding = Binding::Absent;
                return Some(News::SignedOut { is_confirmed: success.is_some() });
            }
        };
        if self.wants_in {
            return news;
        }
        self.is_in = false;
        self.is_out().then_some(News::SignedOut { is_confirmed: true })
    }

    fn next_request(&self, now: Nanos) -> Option<Open> {
        if self.wants_in {
            if self.register_at <= now {
                return Some(Open::Doing(Step::Register));
            }
            return (self.binding == Binding::Held && self.publish_at <= now).then_some(Open::Doing(Step::Authorise));
        }
        match self.binding {
            Binding::Absent => None,
            Binding::Held if self.has_published => Some(Open::Undoing(Step::Authorise)),
            Binding::Held | Binding::Doubtful => Some(Open::Undoing(Step::Register)),
        }
    }

    fn register(&mut self, agent: &mut Agent, host: &mut impl Host, owner: u32, client: &Client<'_>, seconds: u32) {
        if self.sequence == 0 {
            self.call_id = agent.draw();
        }
        client.register(agent, host, owner, (self.call_id, self.sequence + 1), seconds);
        // If no response tells where the sequence has got to, this is past any retry with credentials.
        self.sequence += 1 + u32::from(MAX_RETRIES);
    }

    fn publishing(&self, seconds: u32) -> Publishing<'_> {
        Publishing { seconds, tag: &self.tag, route: &self.route }
    }

    fn on_registered(&mut self, host: &impl Host, client: &Client<'_>, response: &Message<'_>) -> Option<News> {
        let now = host.now();
        let seconds = granted_seconds(client, host.address(client.flow.local), response);
        if seconds == 0 {
            return self.on_failure(now, client, Step::Register, Some(response));
        }
        self.binding = Binding::Held;
        self.register_at = now + refresh_delay(seconds);
        self.registered_until = if self.wants_in { now + Nanos::from(seconds) * SECOND } else { NEVER };
        let routes: Vec<&[u8]> = response.headers(Name::ServiceRoute).collect();
        self.route = routes.join(&b',').into();
        if self.is_in {
            return Some(News::Refreshed(Step::Register));
        }
        if !client.plan.authorises {
            self.is_in = true;
        } else if self.publish_at == NEVER {
            self.publish_at = now;
        }
        Some(News::Done(Step::Register))
    }

    fn on_published(&mut self, now: Nanos, client: &Client<'_>, response: &Message<'_>) -> Option<News> {
        let seconds = response.number(Name::Expires).filter(|&seconds| seconds != u32::MAX);
        if seconds == Some(0) {
            return self.on_failure(now, client, Step::Authorise, Some(response));
        }
        self.has_published = true;
        self.tag = response.header(Name::SipEtag).unwrap_or_default().into();
        if self.binding != Binding::Held {
            // The server cannot reach the client yet. The step follows the next REGISTER again.
            self.publish_at = NEVER;
            return None;
        }
        self.publish_at = seconds.map_or(NEVER, |seconds| now + refresh_delay(seconds));
        self.published_until = match seconds {
            Some(seconds) if self.wants_in => now + Nanos::from(seconds) * SECOND,
            _ => NEVER,
        };
        let was_in = std::mem::replace(&mut self.is_in, true);
        Some(if was_in { News::Refreshed(Step::Authorise) } else { News::Done(Step::Authorise) })
    }

    fn on_failure(
        &mut self,
        now: Nanos,
        client: &Client<'_>,
        step: Step,
        response: Option<&Message<'_>>,
    ) -> Option<News> {
        if step == Step::Authorise && !self.tag.is_empty() && response.and_then(Message::status) == Some(412) {
            // The server has forgotten the settings, and needs them as new ones (RFC 3903 section 5).
            self.forget_settings();
            self.publish_at = now;
            return None;
        }
        let wait = response.and_then(retry_after);
        let retry_at = now + wait.unwrap_or(client.plan.retry);
        self.is_in = false;
        match step {
            Step::Register => {
                if self.binding == Binding::Held || response.is_none() {
                    self.binding = Binding::Doubtful;
                }
                self.register_at = retry_at;
                self.publish_at = NEVER;
            }
            Step::Authorise => {
                self.publish_at = retry_at;
                // A server that names no time may have lost the registration too.
                if wait.is_none() {
                    self.register_at = self.register_at.min(retry_at);
                }
            }
        }
        Some(News::Failed { step, is_deferred: wait.is_some() })
    }

    fn forget_settings(&mut self) {
        self.has_published = false;
        self.unpublishing = None;
        self.tag = Box::default();
        self.publish_at = NEVER;
    }
}
