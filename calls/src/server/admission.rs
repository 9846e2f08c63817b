//! Who may call whom, in the order of the checks in clauses 11.1.1.3 and 11.1.1.4.

use std::net::SocketAddr;

use mcptt_codec::sdp::{Sdp, Speech};
use mcptt_codec::sip::{Message, Name, parameter};

use super::registry::Presence;
use super::users::canonical;
use super::{Refusal, System, User};
use crate::Nanos;
use crate::sip::{AnswerMode, Flow, Invitation};

/// A call keeps each side's description, so this bounds its memory.
const MAX_SDP: usize = 4096;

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
    pub(super) offer: Sdp<'a>,
    pub(super) target: Target,
}

/// The description, if it is there, is not too long, and has AMR-WB speech.
pub(super) fn usable(text: Option<&[u8]>) -> Result<Sdp<'_>, Refusal> {
    let text = text.ok_or(Refusal::NoCodec)?;
    Refusal::NoCodec.unless(text.len() <= MAX_SDP)?;
    let sdp = Sdp::parse(text).map_err(|_| Refusal::NoCodec)?;
    Refusal::NoCodec.unless(Speech::of(&sdp).is_ok())?;
    Ok(sdp)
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
        let offer = usable(invitation.sdp)?;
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

    /// The caller, once it has passed its checks, and the callee's MCPTT ID.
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
        Refusal::UnknownBody.unless(request.body.is_empty() || invitation.sdp.is_some())?;
        let is_private = info.session_type.as_deref().is_none_or(|kind| kind == "private");
        Refusal::NoCallee.unless(is_private)?;
        let callee_id = mcptt_id(invitation.callee.as_deref()).ok_or(Refusal::NoCallee)?;
        self.check_caller(user, invitation)?;
        Ok((Member::new(caller_id, Some(user)), callee_id))
    }

    fn partner_target(&self, domain: &str, address: SocketAddr) -> Target {
        let uri = format!("sip:{}@{domain}", self.config.service);
        Target {
            flow: Flow::to(0, address, self.config.partners_by_tcp),
            uri: uri.into_bytes().into(),
            route: Box::default(),
            automatic: None,
        }
    }

    /// A connection comes from any port, so over TCP the address alone must match.
    fn check_partner(&self, flow: Flow, request: &Message<'_>, caller: &str) -> Result<(), Refusal> {
        let (_, partner) = self.partner_of(caller).ok_or(Refusal::NotAPartner)?;
        let is_partner = if flow.is_tcp() { partner.ip() == flow.peer.ip() } else { partner == flow.peer };
        Refusal::NotAPartner.unless(is_partner)?;
        let contact = request.address(Name::Contact).ok_or(Refusal::NoFocus)?;
        Refusal::NoFocus.unless(parameter(contact.parameters, "isfocus").is_some())
    }

    fn check_caller(&self, User { rights, .. }: &User, invitation: &Invitation<'_>) -> Result<(), Refusal> {
        Refusal::MayNotCall.unless(rights.call)?;
        Refusal::NoAutomatic.unless(rights.automatic || invitation.mode != Some(AnswerMode::Automatic))?;
        Refusal::NoManual.unless(rights.manual || invitation.mode != Some(AnswerMode::Manual))?;
        usable(invitation.sdp)?;
        Refusal::NoForcing.unless(rights.force_answer || invitation.mode != Some(AnswerMode::Forced))?;
        self.check_emergency(rights.emergency, invitation)
    }

    pub(super) fn check_emergency(&self, is_allowed: bool, invitation: &Invitation<'_>) -> Result<(), Refusal> {
        let info = &invitation.info;
        if info.imminent_peril.is_some() && (info.emergency.is_some() || info.alert.is_some()) {
            return Err(Refusal::BadIndicators);
        }
        if info.emergency == Some(true) {
            // An emergency must say whether it raises an alert.
            Refusal::BadIndicators.unless(info.alert.is_some())?;
            Refusal::NoEmergency.unless(is_allowed)
        } else {
            Refusal::BadIndicators.unless(info.alert != Some(true))?;
            Refusal::WrongPriority.unless(!self.has_emergency_priority(invitation))
        }
    }

    pub(super) fn has_emergency_priority(&self, invitation: &Invitation<'_>) -> bool {
        let mut values = invitation.priority.unwrap_or_default().split(|&byte| byte == b',');
        values.any(|value| value.trim_ascii().eq_ignore_ascii_case(self.config.priorities.emergency.as_bytes()))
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
    Refusal::NoSettings.unless(clients().any(|device| device.automatic.is_some()))?;
    for device in clients().rev() {
        let is_eligible = match &user.designated {
            Some(designated) => device.client_id.as_ref().is_some_and(|id| id.eq_ignore_ascii_case(designated)),
            None => true,
        };
        if is_eligible && device.automatic.is_some() {
            return Ok(Target {
                flow: device.flow,
                uri: device.contact.clone(),
                route: device.path.clone(),
                automatic: device.automatic,
            });
        }
    }
    Err(Refusal::Unavailable)
}
