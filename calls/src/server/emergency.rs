//! Emergencies: who may declare and cancel one, what the other user is told, and how long one is remembered
//! (clauses 6.3.3.1.17 and 11.1.1.4).

use mcptt_codec::sip::xml::{self, Info};
use mcptt_codec::sip::{Method, Name};

use super::admission::Member;
use super::call::Call;
use super::{Config, Count, Host, Refusal, Server, System};
use crate::Nanos;
use crate::network_floor::Side;
use crate::sip::Invitation;

/// An upgrade to an emergency call, or its cancellation.
#[derive(Clone, Copy, Debug)]
pub(super) struct EmergencyChange {
    /// True for an upgrade, and false for a cancellation.
    pub(super) declares: bool,
    /// Whether it raises an emergency alert that the user may raise.
    alerts: bool,
}

impl Member {
    fn may_declare(&self) -> bool {
        self.rights.is_none_or(|rights| rights.emergency)
    }

    fn may_alert(&self) -> bool {
        self.rights.is_none_or(|rights| rights.alert)
    }
}

/// Clause 6.3.3.1.17.
fn check_indicators(info: &Info<'_>) -> Result<(), Refusal> {
    if info.imminent_peril.is_some() {
        return Refusal::BadIndicators.unless(info.emergency.is_none() && info.alert.is_none());
    }
    match info.emergency {
        Some(true) => Refusal::BadIndicators.unless(info.alert.is_some()),
        Some(false) => Ok(()),
        None => Refusal::BadIndicators.unless(info.alert != Some(true)),
    }
}

impl System {
    /// The checks of a new call (clause 11.1.1.4.2, steps 6 to 8).
    pub(super) fn check_emergency(
        &self,
        now: Nanos,
        caller: &Member,
        callee_id: &str,
        invitation: &Invitation<'_>,
    ) -> Result<(), Refusal> {
        check_indicators(&invitation.info)?;
        if invitation.info.emergency == Some(true) {
            return Refusal::NoEmergency.unless(caller.may_declare());
        }
        if !self.has_emergency_priority(invitation) {
            return Ok(());
        }
        // Both users keep the priority until the emergency is cancelled, so a call back has it too.
        let is_in_progress =
            self.knows_emergency(now, &caller.id, callee_id) || self.knows_emergency(now, callee_id, &caller.id);
        Refusal::WrongPriority.unless(is_in_progress)
    }

    /// The checks of a re-INVITE (clauses 11.1.1.4.3 and 11.1.1.4.4).
    pub(super) fn check_emergency_change(&self, sender: &Member, invitation: &Invitation<'_>) -> Result<(), Refusal> {
        let Some(declares) = invitation.info.emergency else { return Ok(()) };
        check_indicators(&invitation.info)?;
        if declares {
            return Refusal::NoEmergency.unless(sender.may_declare());
        }
        Refusal::NoCancelling.unless(sender.may_declare())?;
        Refusal::WrongPriority.unless(!self.has_emergency_priority(invitation))
    }

    fn has_emergency_priority(&self, invitation: &Invitation<'_>) -> bool {
        let mut values = invitation.priority.unwrap_or_default().split(|&byte| byte == b',');
        values.any(|value| value.trim_ascii().eq_ignore_ascii_case(self.config.priorities.emergency.as_bytes()))
    }

    /// Whether we keep an emergency with `other_id` for this user.
    fn knows_emergency(&self, now: Nanos, id: &str, other_id: &str) -> bool {
        self.registry.with(now, id, |presence| presence.emergency_with(other_id).is_some()) == Some(true)
    }
}

impl Call {
    /// What the other side is told of a request, apart from the SDP. `is_emergency` is what the call is to be.
    pub(super) fn pass_on<'a>(
        &'a self,
        config: &'a Config,
        from: Side,
        received: &Invitation<'a>,
        is_emergency: bool,
    ) -> Invitation<'a> {
        let sender = &self.party(from).member;
        let receiver = &self.party(from.other()).member;
        let asked = &received.info;
        let mut onward = Invitation::default();
        onward.info.calling_user = Some(sender.id.as_str().into());
        onward.info.request_uri = Some(receiver.id.as_str().into());
        // Annex F.1 makes it optional, but the MCOP client reads no indicator from a body that lacks it.
        onward.info.called_party = Some(receiver.id.as_str().into());
        onward.info.emergency = asked.emergency;
        onward.info.alert = asked.alert.map(|alert| alert && sender.may_alert());
        onward.info.originated_by.clone_from(&asked.originated_by);
        if onward.info.alert == Some(true) {
            onward.location = received.location;
            let is_partners_user = sender.rights.is_none();
            if let Some(organisation) = &sender.organisation {
                onward.info.organisation = Some(organisation.as_str().into());
            } else if is_partners_user {
                onward.info.organisation.clone_from(&asked.organisation);
            }
        }
        if is_emergency {
            onward.priority = Some(config.priorities.emergency.as_bytes());
        } else if asked.emergency == Some(false) {
            onward.priority = Some(config.priorities.normal.as_bytes());
        } else if !self.is_up {
            onward.priority = received.priority;
        }
        onward
    }

    /// What a request changes of the emergency, if anything. An alert that is not allowed is noted for an INFO.
    pub(super) fn read_emergency_change(&mut self, from: Side, invitation: &Invitation<'_>) -> Option<EmergencyChange> {
        let declares = invitation.info.emergency?;
        let asks_for_alert = declares && invitation.info.alert == Some(true);
        let party = self.party_mut(from);
        party.is_owed_info = asks_for_alert && !party.member.may_alert();
        Some(EmergencyChange { declares, alerts: asks_for_alert && !party.is_owed_info })
    }
}

impl Server {
    /// A new call is an emergency if it says so, or if one between its two users was never cancelled.
    pub(super) fn recall_emergency(&mut self, host: &mut impl Host, index: u32, invitation: &Invitation<'_>) {
        let call = &mut self.calls[index as usize];
        debug_assert!(!call.is_emergency, "the call is new");
        let mut was_never_cancelled = false;
        for side in Side::BOTH {
            let own_id = &call.party(side).member.id;
            let other_id = call.party(side.other()).member.id.as_str();
            let mut in_emergency = false;
            self.system.registry.with(host.now(), own_id, |presence| {
                in_emergency = presence.emergencies.iter().any(|emergency| emergency.is_own);
                was_never_cancelled |= presence.emergency_with(other_id).is_some_and(|emergency| emergency.is_own);
            });
            call.party_mut(side).in_emergency = in_emergency;
        }
        if let Some(change) = call.read_emergency_change(Side::Caller, invitation)
            && change.declares
        {
            self.commit_emergency(host, index, Side::Caller, change);
        } else if was_never_cancelled || self.system.has_emergency_priority(invitation) {
            call.is_emergency = true;
            host.count(Count::Emergency);
        }
    }

    /// A cancellation ends the emergency of both users.
    pub(super) fn commit_emergency(&mut self, host: &mut impl Host, index: u32, from: Side, change: EmergencyChange) {
        let call = &mut self.calls[index as usize];
        let registry = &self.system.registry;
        if change.declares && !call.is_emergency {
            host.count(Count::Emergency);
        }
        if change.alerts {
            host.count(Count::Alert);
        }
        call.is_emergency = change.declares;
        if !change.declares {
            for party in &mut call.parties {
                party.in_emergency = false;
                registry.with(host.now(), &party.member.id, |presence| presence.emergencies.clear());
            }
            return;
        }
        call.party_mut(from).in_emergency = true;
        // We keep nothing for a partner's user, so its emergency is noted with ours.
        let is_own = call.party(from).member.rights.is_some();
        let keeper = if is_own { from } else { from.other() };
        let other_id = &call.party(keeper.other()).member.id;
        registry.with(host.now(), &call.party(keeper).member.id, |presence| presence.note_emergency(other_id, is_own));
    }

    /// Tells a user that its alert was not allowed (clause 6.3.3.1.18).
    pub(super) fn send_owed_info(&mut self, host: &mut impl Host, index: u32, side: Side) {
        let party = self.calls[index as usize].party_mut(side);
        if !party.is_owed_info {
            return;
        }
        party.is_owed_info = false;
        let mut info = Info::default();
        info.emergency = Some(true);
        info.alert = Some(false);
        self.agent.request_in(host, party.session, Method::Info, |out| {
            out.header(Name::InfoPackage).add("g.3gpp.mcptt-info");
            out.part(xml::INFO, |body| info.write(body));
        });
    }
}
