//! Who may call whom, in the order of the checks in clauses 11.1.1.3 and 11.1.1.4.

use mcptt_codec::sdp::{Sdp, Speech};
use mcptt_codec::sip::{Message, Name, parameter};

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
    pub(super) members: [Member; 2],
    pub(super) offer: Sdp<'a>,
    pub(super) target: Target,
}

pub(super) fn usable(sdp: Option<&[u8]>) -> Result<Sdp<'_>, Refusal> {
    let sdp = sdp.filter(|sdp| sdp.len() <= MAX_SDP).and_then(|sdp| Sdp::parse(sdp).ok());
    sdp.filter(|sdp| Speech::of(sdp).is_ok()).ok_or(Refusal::NoCodec)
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
        let info = &invitation.info;
        let named = |uri: Option<&str>| canonical(uri?.as_bytes());
        let (caller, callee) = match named(info.calling_user.as_deref()).zip(named(info.request_uri.as_deref())) {
            // Only a controlling function names both.
            Some((caller, callee)) if invitation.callee.is_none() || self.partner_of(&caller).is_some() => {
                self.check_partner(flow, request, &caller)?;
                (Member::new(caller, None), callee)
            }
            _ => {
                let (caller, user) = self.sender(now, flow, request)?;
                Refusal::UnknownBody.unless(request.body.is_empty() || invitation.sdp.is_some())?;
                let is_private = info.session_type.as_deref().is_none_or(|kind| kind == "private");
                let callee = named(invitation.callee.as_deref()).filter(|_| is_private).ok_or(Refusal::NoCallee)?;
                self.check_caller(user, invitation)?;
                (Member::new(caller, Some(user)), callee)
            }
        };
        let (offer, partner) = (usable(invitation.sdp)?, self.partner_of(&callee));
        let user = self.config.users.get(&callee).filter(|_| partner.is_none());
        // We carry no calls from one partner to another.
        let target = match (user, partner.filter(|_| caller.rights.is_some())) {
            (Some(user), _) => self.find(now, &callee, user)?,
            (None, Some((domain, address))) => Target {
                flow: Flow::to(0, address, self.config.partners_by_tcp),
                uri: format!("sip:{}@{domain}", self.config.service).into_bytes().into(),
                route: Box::default(),
                automatic: None,
            },
            (None, None) => return Err(Refusal::UnknownCallee),
        };
        Ok(Admitted { members: [caller, Member::new(callee, user)], offer, target })
    }

    /// A connection comes from any port, so over TCP the address alone must match.
    fn check_partner(&self, flow: Flow, request: &Message<'_>, caller: &str) -> Result<(), Refusal> {
        let (_, partner) = self.partner_of(caller).ok_or(Refusal::NotAPartner)?;
        Refusal::NotAPartner.unless(partner == flow.peer || flow.is_tcp() && partner.ip() == flow.peer.ip())?;
        Refusal::NoFocus.unless(
            request.address(Name::Contact).is_some_and(|contact| parameter(contact.parameters, "isfocus").is_some()),
        )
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
        let (info, declares) = (&invitation.info, invitation.info.emergency == Some(true));
        let is_mixed = info.imminent_peril.is_some() && info.emergency.or(info.alert).is_some();
        Refusal::BadIndicators
            .unless(!is_mixed && (!declares || info.alert.is_some()) && (declares || info.alert != Some(true)))?;
        Refusal::NoEmergency.unless(is_allowed || !declares)?;
        Refusal::WrongPriority.unless(declares || !self.has_emergency_priority(invitation))
    }

    pub(super) fn has_emergency_priority(&self, invitation: &Invitation<'_>) -> bool {
        let mut values = invitation.priority.unwrap_or_default().split(|&byte| byte == b',');
        values.any(|value| value.trim_ascii().eq_ignore_ascii_case(self.config.priorities.emergency.as_bytes()))
    }

    /// The designated UE, or else the one that registered last of those that can be called.
    fn find(&self, now: Nanos, id: &str, user: &User) -> Result<Target, Refusal> {
        let found = self.registry.with(now, id, |presence| {
            let mut devices = presence.devices.iter().filter(|device| device.is_mcptt).peekable();
            devices.peek().ok_or(Refusal::UnknownCallee)?;
            let mut devices = devices.filter(|device| device.automatic.is_some()).peekable();
            devices.peek().ok_or(Refusal::NoSettings)?;
            let is_designated = |id: Option<&str>| {
                user.designated.as_deref().is_none_or(|wanted| id.is_some_and(|id| id.eq_ignore_ascii_case(wanted)))
            };
            let device =
                devices.rfind(|device| is_designated(device.client_id.as_deref())).ok_or(Refusal::Unavailable)?;
            Ok(Target {
                flow: device.flow,
                uri: device.contact.clone(),
                route: device.path.clone(),
                automatic: device.automatic,
            })
        });
        let target = found.ok_or(Refusal::UnknownCallee)??;
        Refusal::MayNotBeCalled.unless(user.rights.be_called).map(|()| target)
    }
}
