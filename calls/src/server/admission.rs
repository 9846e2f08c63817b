//! Who may call whom, in the order of the checks in clauses 11.1.1.3 and 11.1.1.4.

use std::net::SocketAddr;

use mcptt_codec::sip::{Message, Name, SDP, parameter, xml};

use super::description::Parsed;
use super::registry::Presence;
use super::{Refusal, System, User, comes_from};
use crate::Nanos;
use crate::sip::{AnswerMode, Flow, Invitation};
use crate::subscribers::canonical;

/// The bodies of an INVITE that we read.
const KNOWN_BODIES: [&str; 4] = [SDP, xml::INFO, xml::RESOURCE_LISTS, xml::LOCATION];

/// A user of a call.
#[derive(Clone, Debug)]
pub(super) struct Member {
    pub(super) id: String,
    /// `None` for a partner's user, whom the partner checks.
    pub(super) rights: Option<super::Rights>,
    pub(super) organisation: Option<String>,
}

impl Member {
    fn new(id: String, user: Option<&User>) -> Self {
        Self { id, rights: user.map(|user| user.rights), organisation: user.and_then(|user| user.organisation.clone()) }
    }
}

/// Where the INVITE goes on to.
pub(super) struct Target {
    pub(super) flow: Flow,
    pub(super) uri: Box<[u8]>,
    pub(super) route: Box<[u8]>,
    /// The callee's published answer mode.
    pub(super) automatic: Option<bool>,
}

pub(super) struct Admitted<'a> {
    pub(super) caller: Member,
    pub(super) callee: Member,
    pub(super) offer: Parsed<'a>,
    pub(super) target: Target,
}

fn mcptt_id(uri: Option<&str>) -> Option<String> {
    canonical(uri?.as_bytes())
}

impl System {
    pub(super) fn admit<'a>(
        &self,
        now: Nanos,
        flow: Flow,
        request: &Message<'a>,
        invitation: &Invitation<'a>,
    ) -> Result<Admitted<'a>, Refusal> {
        self.check_service(request)?;
        let (caller, callee_id) = self.identify_users(now, flow, request, invitation)?;
        let offer = self.check_request(now, &caller, &callee_id, invitation)?;
        if let Some((domain, address)) = self.partner_of(&callee_id) {
            // We carry no calls from one partner to another.
            Refusal::UnknownCallee.unless(caller.rights.is_some())?;
            let target = self.partner_target(&domain, address);
            return Ok(Admitted { caller, callee: Member::new(callee_id, None), offer, target });
        }
        let user = self.config.users.get(&callee_id).ok_or(Refusal::UnknownCallee)?;
        let target = self.find(now, &callee_id, user)?;
        Ok(Admitted { caller, callee: Member::new(callee_id, Some(user)), offer, target })
    }

    /// The caller, and the callee's MCPTT ID.
    fn identify_users(
        &self,
        now: Nanos,
        flow: Flow,
        request: &Message<'_>,
        invitation: &Invitation<'_>,
    ) -> Result<(Member, String), Refusal> {
        let info = &invitation.info;
        // Only a controlling function names both.
        if let Some(caller_id) = mcptt_id(info.calling_user.as_deref())
            && let Some(callee_id) = mcptt_id(info.request_uri.as_deref())
            && (invitation.callee.is_none() || self.partner_of(&caller_id).is_some())
        {
            self.check_partner(flow, request, &caller_id)?;
            return Ok((Member::new(caller_id, None), callee_id));
        }
        let (caller_id, user) = self.sender(now, flow, request)?;
        Refusal::UnknownBody.unless(invitation.sdp.is_some() || !request.has_part_other_than(&KNOWN_BODIES))?;
        let is_private = info.session_type.as_deref().is_none_or(|kind| kind == "private");
        Refusal::NoCallee.unless(is_private)?;
        let callee_id = mcptt_id(invitation.callee.as_deref()).ok_or(Refusal::NoCallee)?;
        Ok((Member::new(caller_id, Some(user)), callee_id))
    }

    fn partner_target(&self, domain: &str, address: SocketAddr) -> Target {
        let uri = self.config.identity_in(domain);
        Target {
            flow: Flow::to(0, address, self.config.partners_by_tcp),
            uri: uri.into_bytes().into(),
            route: Box::default(),
            automatic: None,
        }
    }

    fn check_partner(&self, flow: Flow, request: &Message<'_>, caller: &str) -> Result<(), Refusal> {
        let (_, partner) = self.partner_of(caller).ok_or(Refusal::NotAPartner)?;
        Refusal::NotAPartner.unless(comes_from(flow, partner))?;
        let contact = request.address(Name::Contact).ok_or(Refusal::NoFocus)?;
        Refusal::NoFocus.unless(parameter(contact.parameters, "isfocus").is_some())
    }

    /// Checks what the caller asks for, and returns its offer. A partner has checked its own users' rights.
    fn check_request<'a>(
        &self,
        now: Nanos,
        caller: &Member,
        callee_id: &str,
        invitation: &Invitation<'a>,
    ) -> Result<Parsed<'a>, Refusal> {
        let Some(rights) = caller.rights else { return Parsed::first_offer(invitation.sdp) };
        Refusal::MayNotCall.unless(rights.call)?;
        Refusal::NoAutomatic.unless(rights.automatic || invitation.mode != Some(AnswerMode::Automatic))?;
        Refusal::NoManual.unless(rights.manual || invitation.mode != Some(AnswerMode::Manual))?;
        let offer = Parsed::first_offer(invitation.sdp)?;
        Refusal::NoForcing.unless(rights.force_answer || invitation.mode != Some(AnswerMode::Forced))?;
        self.check_emergency(now, caller, callee_id, invitation)?;
        Ok(offer)
    }

    /// Where a call to one of our own users goes.
    fn find(&self, now: Nanos, id: &str, user: &User) -> Result<Target, Refusal> {
        let found = self.registry.with(now, id, |presence| choose_device(presence, user));
        let target = found.unwrap_or(Err(Refusal::UnknownCallee))?;
        Refusal::MayNotBeCalled.unless(user.rights.be_called)?;
        Ok(target)
    }
}

/// The designated UE, or else the one that registered last of those that can be called.
fn choose_device(presence: &Presence, user: &User) -> Result<Target, Refusal> {
    let clients = || presence.devices.iter().filter(|device| device.is_mcptt);
    Refusal::UnknownCallee.unless(clients().next().is_some())?;
    Refusal::NoSettings.unless(clients().any(|device| device.settings.is_some()))?;
    for device in clients().rev() {
        let is_eligible = match &user.designated {
            Some(designated) => device.has_client_id(designated),
            None => true,
        };
        if is_eligible && let Some(settings) = device.settings {
            return Ok(Target {
                flow: device.flow,
                uri: device.contact.clone(),
                route: device.path.clone(),
                automatic: Some(settings.automatic),
            });
        }
    }
    Err(Refusal::Unavailable)
}
