//! An on-network MCPTT client (3GPP TS 24.379 clauses 7.2 and 11.1.1.2): its registration, and what it asks of a call.

use mcptt_codec::sip::xml::{self, Info};
use mcptt_codec::sip::{Address, Message, Method, Name, Uri, Writer};

use crate::sip::{
    Agent, AnswerMode, Contact, FEATURE_TAGS, Flow, Host, Invitation, Priorities, Request, SERVICE, SessionId,
};
use crate::{Nanos, SECOND};

/// How long to wait after a registration has failed, unless the response says.
const RETRY: Nanos = 30 * SECOND;
/// In seconds, where the registrar's response does not say.
const DEFAULT_EXPIRES: u32 = 3600;

/// Who a client is, and where its server is.
#[derive(Clone, Copy, Debug)]
pub struct Identity<'a> {
    /// Both its public user identity and its MCPTT ID.
    pub user: &'a str,
    /// The MCPTT client ID, which tells a user's UEs apart.
    pub client_id: &'a str,
    /// The public service identity of its participating function.
    pub service: &'a str,
    /// The path to its server or proxy.
    pub flow: Flow,
}

impl<'a> Identity<'a> {
    /// The client's Contact, with the MCPTT feature tags.
    pub fn contact(&self) -> Contact<'a> {
        Contact { user: Uri::parse(self.user.as_bytes()).map_or(&[], |uri| uri.user), parameters: FEATURE_TAGS }
    }

    fn request(&self, uri: &'a [u8], to: &'a [u8], route: &'a [u8]) -> Request<'a> {
        Request { flow: self.flow, uri, from: self.user.as_bytes(), to, contact: self.contact(), route, series: None }
    }

    fn ask_for_service(&self, out: &mut Writer) {
        out.header(Name::PPreferredService).add(SERVICE);
        out.header(Name::PPreferredIdentity).add("<").add(self.user).add(">");
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Unregistered,
    Registering,
    Publishing,
    Registered,
    Refreshing,
    Republishing,
    Leaving,
}

/// How a registration, a refresh or a de-registration has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The client can be called from now on.
    Registered,
    /// The registration has been extended.
    Refreshed,
    /// A REGISTER or the PUBLISH was refused or timed out. [`Registration::deadline`] says when to try again.
    Failed,
    /// The de-registration is over, whether or not the server answered.
    Left,
}

/// Settings that have to be published again before they expire (RFC 3903 section 4.3).
#[derive(Clone, Debug)]
struct Publication {
    refresh_at: Nanos,
    /// The value of SIP-ETag, or empty.
    tag: Box<[u8]>,
}

/// REGISTER and then the PUBLISH of the settings, and the refreshes.
#[derive(Clone, Debug, Default)]
pub struct Registration {
    stage: Stage,
    /// The Call-ID, and the next CSeq.
    series: Option<(u64, u32)>,
    /// When the next REGISTER is due.
    register_at: Option<Nanos>,
    /// `None` unless the server has limited the lifetime of the settings.
    publication: Option<Box<Publication>>,
    /// The Service-Route (RFC 3608).
    route: Box<[u8]>,
}

impl Registration {
    /// When to call `register` again.
    pub fn deadline(&self) -> Option<Nanos> {
        match (self.stage, &self.publication) {
            (Stage::Republishing, _) => None,
            (Stage::Registered, Some(publication)) => Some(self.register_at?.min(publication.refresh_at)),
            _ => self.register_at,
        }
    }

    /// Whether the REGISTER and the PUBLISH have succeeded, and no refresh has failed since.
    pub fn is_registered(&self) -> bool {
        matches!(self.stage, Stage::Registered | Stage::Refreshing | Stage::Republishing)
    }

    /// Asks for so many `seconds`. Zero ends the registration. If only the settings are due for a refresh, it publishes
    /// those instead.
    pub fn register(&mut self, agent: &mut Agent, host: &mut impl Host, owner: u32, who: &Identity<'_>, seconds: u32) {
        if seconds > 0 && self.only_settings_are_due(host.now()) {
            self.stage = Stage::Republishing;
            return self.publish(agent, host, owner, who);
        }
        self.stage = if seconds == 0 {
            Stage::Leaving
        } else if self.is_registered() {
            Stage::Refreshing
        } else {
            Stage::Registering
        };
        let (call_id, sequence) = self.series.unwrap_or_else(|| (agent.draw(), 1));
        // If no response tells where the sequence has got to, this is past a retry with credentials.
        self.series = Some((call_id, sequence + 2));
        self.register_at = None;
        let domain = Uri::parse(who.user.as_bytes()).map_or(&[][..], |uri| uri.host);
        let registrar = [b"sip:", domain].concat();
        let mut request = who.request(&registrar, who.user.as_bytes(), &[]);
        request.series = Some((call_id, sequence));
        agent.request(host, owner, Method::Register, &request, |out| {
            out.header(Name::Expires).add(seconds);
            out.header(Name::Supported).add("path");
        });
    }

    /// The open request has ended, with this final response or with none.
    pub fn on_response(
        &mut self,
        agent: &mut Agent,
        host: &mut impl Host,
        owner: u32,
        who: &Identity<'_>,
        response: Option<&Message<'_>>,
    ) -> Option<Outcome> {
        if let Some(response) = response
            && response.method == Method::Register
            && let Some((_, sequence)) = &mut self.series
        {
            *sequence = response.sequence + 1;
        }
        let success = response.filter(|response| response.status().is_none_or(|status| status < 300));
        let status = response.and_then(Message::status);
        match (self.stage, success) {
            (Stage::Unregistered | Stage::Registered, _) => None,
            (Stage::Leaving, _) => {
                self.stage = Stage::Unregistered;
                Some(Outcome::Left)
            }
            (Stage::Republishing, None) if self.publication.is_some() && status == Some(412) => {
                // The server has forgotten the settings, and needs them as new ones (RFC 3903 section 5).
                self.publication = None;
                self.publish(agent, host, owner, who);
                None
            }
            (_, None) => {
                self.register_at = Some(host.now() + retry_delay(response));
                self.stage = Stage::Unregistered;
                Some(Outcome::Failed)
            }
            (Stage::Registering, Some(response)) => {
                self.take_terms(host, who, response);
                self.publication = None;
                self.publish(agent, host, owner, who);
                self.stage = Stage::Publishing;
                None
            }
            (Stage::Publishing, Some(response)) => {
                self.publication = read_publication(host.now(), response);
                self.stage = Stage::Registered;
                Some(Outcome::Registered)
            }
            (Stage::Republishing, Some(response)) => {
                self.publication = read_publication(host.now(), response);
                self.stage = Stage::Registered;
                None
            }
            (Stage::Refreshing, Some(response)) => {
                self.take_terms(host, who, response);
                self.stage = Stage::Registered;
                Some(Outcome::Refreshed)
            }
        }
    }

    /// Starts a private call. `invitation` has the SDP, the callee, the mode and any emergency.
    pub fn call(
        &self,
        agent: &mut Agent,
        host: &mut impl Host,
        owner: u32,
        who: &Identity<'_>,
        mut invitation: Invitation<'_>,
    ) -> SessionId {
        invitation.info.session_type = Some("private".into());
        let service = who.service.as_bytes();
        agent.request(host, owner, Method::Invite, &who.request(service, service, &self.route), |out| {
            who.ask_for_service(out);
            invitation.write(out);
        })
    }

    fn only_settings_are_due(&self, now: Nanos) -> bool {
        let Some(publication) = &self.publication else { return false };
        self.stage == Stage::Registered
            && publication.refresh_at <= now
            && self.register_at.is_some_and(|register_at| now < register_at)
    }

    fn take_terms(&mut self, host: &impl Host, who: &Identity<'_>, response: &Message<'_>) {
        let ours = Some(host.address(who.flow.local));
        let mut contacts = response.items(Name::Contact).filter_map(Address::parse);
        let own = contacts.find(|contact| Uri::parse(contact.uri).and_then(|uri| uri.socket_address()) == ours);
        let granted = own.and_then(|own| own.expires()).or(response.number(Name::Expires));
        self.register_at = Some(host.now() + refresh_delay(granted.unwrap_or(DEFAULT_EXPIRES)));
        let routes: Vec<&[u8]> = response.headers(Name::ServiceRoute).collect();
        self.route = routes.join(&b',').into();
    }

    fn publish(&self, agent: &mut Agent, host: &mut impl Host, owner: u32, who: &Identity<'_>) {
        let mut info = Info::default();
        info.request_uri = Some(who.user.into());
        info.client_id = Some(who.client_id.into());
        let request = who.request(who.service.as_bytes(), who.user.as_bytes(), &self.route);
        agent.request(host, owner, Method::Publish, &request, |out| {
            who.ask_for_service(out);
            out.header(Name::Event).add("poc-settings");
            out.header(Name::Expires).add(u32::MAX);
            if let Some(publication) = &self.publication
                && !publication.tag.is_empty()
            {
                out.header(Name::SipIfMatch).add(&publication.tag[..]);
            }
            out.part(xml::INFO, |body| info.write(body));
            out.part(xml::SETTINGS, |body| xml::write_settings(who.client_id, true, body));
        });
    }
}

/// When to refresh what was granted for so many seconds (TS 24.229 clause 5.1.1.4.1).
fn refresh_delay(seconds: u32) -> Nanos {
    let seconds = Nanos::from(seconds.max(1));
    if seconds > 1200 { (seconds - 600) * SECOND } else { seconds * SECOND / 2 }
}

/// The failure's Retry-After (RFC 3261 section 20.33), but at least a second.
fn retry_delay(failure: Option<&Message<'_>>) -> Nanos {
    match failure.and_then(|failure| failure.number(Name::RetryAfter)) {
        Some(seconds) => Nanos::from(seconds.max(1)) * SECOND,
        None => RETRY,
    }
}

/// `None` if the 2xx to a PUBLISH grants all the time that we asked for.
fn read_publication(now: Nanos, response: &Message<'_>) -> Option<Box<Publication>> {
    let seconds = response.number(Name::Expires)?;
    if seconds == u32::MAX {
        return None;
    }
    let tag = response.header(Name::SipEtag).unwrap_or_default();
    Some(Box::new(Publication { refresh_at: now + refresh_delay(seconds), tag: tag.into() }))
}

impl<'a> Invitation<'a> {
    /// Declares an emergency, with or without an alert.
    pub fn declare(&mut self, priorities: &'a Priorities, alert: bool) {
        self.info.emergency = Some(true);
        self.info.alert = Some(alert);
        self.priority = Some(priorities.emergency.as_bytes());
        self.location = if alert { Some(xml::NO_LOCATION.as_bytes()) } else { None };
    }

    /// Cancels the emergency, and its alert if it has one.
    pub fn cancel(&mut self, priorities: &'a Priorities, alert: bool) {
        self.info.emergency = Some(false);
        self.info.alert = if alert { Some(false) } else { None };
        self.priority = Some(priorities.normal.as_bytes());
    }

    /// For a client that is set to answer by itself, and agrees to ring when asked (clause 11.1.1.2.1.2).
    pub fn rings(&self) -> bool {
        self.mode == Some(AnswerMode::Manual)
    }
}
