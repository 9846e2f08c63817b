//! The requests that a client sends outside any dialog.

use mcptt_codec::sip::xml::{self, Info};
use mcptt_codec::sip::{Method, Name, Uri, Writer, digest};

use crate::Nanos;
use crate::sip::{Agent, Contact, FEATURE_TAGS, Flow, Host, Invitation, Request, SERVICE, SessionId};

/// How clients sign in.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    /// False for a plain SIP phone, whose Contact has no feature tags.
    pub is_mcptt: bool,
    /// Whether the PUBLISH of the settings follows the REGISTER.
    pub authorises: bool,
    /// The access token goes in the REGISTER (clause 7.2.1), and not in the PUBLISH (clause 7.2.2).
    pub token_in_register: bool,
    /// The lifetime that a REGISTER asks for, in seconds.
    pub expires: u32,
    /// How long to wait after a failure that has no Retry-After.
    pub retry: Nanos,
}

/// Who a client is, and where its server is.
#[derive(Clone, Copy)]
pub struct Client<'a> {
    /// The MCPTT ID.
    pub user_id: &'a str,
    /// The public user identity.
    pub public_id: &'a str,
    /// The private user identity of a client that names it in every REGISTER, as in IMS.
    pub private_id: Option<&'a str>,
    /// The MCPTT client ID, which tells a user's UEs apart.
    pub client_id: &'a str,
    /// The access token.
    pub token: Option<&'a str>,
    /// The public service identity of its participating function.
    pub service: &'a str,
    /// The path to its server or proxy.
    pub flow: Flow,
    /// How it signs in.
    pub plan: Plan,
}

/// What a PUBLISH of the settings is to do.
#[derive(Clone, Copy)]
pub(super) struct Publishing<'a> {
    /// Zero removes them.
    pub(super) seconds: u32,
    /// The SIP-ETag of the last PUBLISH, or empty.
    pub(super) tag: &'a [u8],
    pub(super) route: &'a [u8],
}

impl<'a> Client<'a> {
    /// The client's Contact in a call.
    pub fn contact(&self) -> Contact<'a> {
        let user = Uri::parse(self.public_id.as_bytes()).map_or(&[][..], |uri| uri.user);
        Contact { user, parameters: if self.plan.is_mcptt { FEATURE_TAGS } else { "" } }
    }

    /// The value of `+sip.instance`, by which a registrar knows a UE that has moved (RFC 5626 section 4.1).
    pub(super) fn instance(&self) -> Option<&'a str> {
        (self.plan.is_mcptt && self.client_id.starts_with("urn:")).then_some(self.client_id)
    }

    /// `series` is the Call-ID and the CSeq. Zero `seconds` ends the registration.
    pub(super) fn register(
        &self,
        agent: &mut Agent,
        host: &mut impl Host,
        owner: u32,
        series: (u64, u32),
        seconds: u32,
    ) {
        let domain = Uri::parse(self.public_id.as_bytes()).map_or(&[][..], |uri| uri.host);
        let registrar = [b"sip:", domain].concat();
        let mut request = self.request(&registrar, self.public_id.as_bytes(), &[]);
        request.series = Some(series);
        let parameters = self.instance().map(|instance| [FEATURE_TAGS, ";+sip.instance=\"<", instance, ">\""].concat());
        if let Some(parameters) = &parameters {
            request.contact.parameters = parameters;
        }
        agent.request(host, owner, Method::Register, &request, |out| {
            out.header(Name::Expires).add(seconds);
            out.header(Name::Supported).add("path");
            if let Some(private_id) = self.private_id {
                digest::introduce(private_id.as_bytes(), domain, &registrar, out.header(Name::Authorization));
            }
            if self.plan.token_in_register
                && seconds > 0
                && let Some(token) = self.token
            {
                let mut info = Info::default();
                info.access_token = Some(token.into());
                info.client_id = Some(self.client_id.into());
                out.part(xml::INFO, |body| info.write(body));
            }
        });
    }

    /// With the token, it also asks for service authorisation (clauses 7.2.2 and 7.2.3).
    pub(super) fn publish(
        &self,
        agent: &mut Agent,
        host: &mut impl Host,
        owner: u32,
        publishing: Publishing<'_>,
    ) -> SessionId {
        let mut info = Info::default();
        match self.token {
            Some(token) if !self.plan.token_in_register => info.access_token = Some(token.into()),
            _ => info.request_uri = Some(self.user_id.into()),
        }
        if publishing.seconds == 0 {
            info.request_uri = Some(self.user_id.into());
        }
        info.client_id = Some(self.client_id.into());
        let request = self.request(self.service.as_bytes(), self.public_id.as_bytes(), publishing.route);
        agent.request(host, owner, Method::Publish, &request, |out| {
            self.ask_for_service(out);
            out.header(Name::Event).add("poc-settings");
            out.header(Name::Expires).add(publishing.seconds);
            if !publishing.tag.is_empty() {
                out.header(Name::SipIfMatch).add(publishing.tag);
            }
            out.part(xml::INFO, |body| info.write(body));
            out.part(xml::SETTINGS, |body| xml::write_settings(self.client_id, true, body));
        })
    }

    /// Starts a private call. `invitation` has the SDP, the callee, the mode and any emergency.
    pub fn call(
        &self,
        agent: &mut Agent,
        host: &mut impl Host,
        owner: u32,
        route: &[u8],
        invitation: Invitation<'_>,
    ) -> SessionId {
        let mut invitation: Invitation<'_> = invitation;
        invitation.info.session_type = Some("private".into());
        // The clause for private calls does not list it, but servers tell a user's UEs apart by it.
        invitation.info.client_id = Some(self.client_id.into());
        let service = self.service.as_bytes();
        agent.request(host, owner, Method::Invite, &self.request(service, service, route), |out| {
            self.ask_for_service(out);
            invitation.write(out);
        })
    }

    /// A request from this client.
    pub fn request<'b>(&'b self, uri: &'b [u8], to: &'b [u8], route: &'b [u8]) -> Request<'b> {
        let from = self.public_id.as_bytes();
        Request { flow: self.flow, uri, from, to, contact: self.contact(), route, series: None }
    }

    fn ask_for_service(&self, out: &mut Writer) {
        out.header(Name::PPreferredService).add(SERVICE);
        out.header(Name::PPreferredIdentity).add("<").add(self.public_id).add(">");
    }
}
