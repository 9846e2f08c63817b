//! Emergencies, and the re-INVITEs that change or refresh a call (clauses 11.1.1.4.3 to 11.1.1.4.6).

use mcptt_codec::sdp::FloorTerms;
use mcptt_codec::sip::xml::{self, Info};
use mcptt_codec::sip::{Message, Method, Name, SDP};

use super::admission::usable;
use super::call::Call;
use super::{Config, Count, Host, Refusal, Server};
use crate::Outputs;
use crate::network_floor::Side;
use crate::sip::Invitation;

/// An upgrade or a cancellation that waits for the other side.
#[derive(Clone, Copy, Debug)]
pub(super) struct Change {
    from: Side,
    /// True for an upgrade to an emergency call, and false for a cancellation.
    declares: bool,
    /// Whether it raises an emergency alert that the user may raise.
    alerts: bool,
}

impl Call {
    /// What the other side is told of a request.
    pub(super) fn pass_on<'a>(&'a self, config: &'a Config, from: Side, received: &Invitation<'a>) -> Invitation<'a> {
        let sender = self.party(from);
        let receiver = self.party(from.other());
        let asked = &received.info;
        let mut onward = Invitation::default();
        onward.info.calling_user = Some(sender.member.id.as_str().into());
        onward.info.request_uri = Some(receiver.member.id.as_str().into());
        onward.info.emergency = asked.emergency;
        onward.info.alert = asked.alert.map(|alert| alert && !sender.is_owed_info);
        onward.info.originated_by.clone_from(&asked.originated_by);
        if onward.info.alert == Some(true) {
            onward.location = received.location;
            let is_partners_user = sender.member.rights.is_none();
            if let Some(organisation) = &sender.member.organisation {
                onward.info.organisation = Some(organisation.as_str().into());
            } else if is_partners_user {
                onward.info.organisation.clone_from(&asked.organisation);
            }
        }
        onward.priority = if asked.emergency.unwrap_or(self.is_emergency) {
            Some(config.priorities.emergency.as_bytes())
        } else if asked.emergency == Some(false) {
            Some(config.priorities.normal.as_bytes())
        } else {
            received.priority
        };
        onward
    }

    /// Brings the floor and the DSCP into line with what has been agreed.
    pub(super) fn apply_terms(&mut self, host: &mut impl Host, config: &Config, index: u32) {
        host.set_dscp(index, if self.is_emergency { config.emergency_dscp } else { config.dscp });
        for side in Side::BOTH {
            let terms = self.terms_for(side).unwrap_or_default();
            let in_emergency = self.party(side).in_emergency;
            if let Some(floor) = &mut self.floor {
                let seat = &mut floor.seats[side as usize];
                seat.queueing = terms.queueing;
                seat.max_priority = terms.priority.unwrap_or(0);
                seat.in_emergency = in_emergency;
            }
        }
    }

    /// Returns whether the user raises an alert that it may raise.
    fn check_alert(&mut self, side: Side, invitation: &Invitation<'_>) -> bool {
        let alerts = invitation.info.alert == Some(true);
        let party = self.party_mut(side);
        party.is_owed_info = alerts && party.member.rights.is_some_and(|rights| !rights.alert);
        alerts && !party.is_owed_info
    }

    /// The floor control terms for a description that changes nothing.
    fn settled_terms(&self, side: Side) -> Option<FloorTerms> {
        let mut terms = self.terms_for(side)?;
        terms.granted = false;
        terms.implicit_request = false;
        Some(terms)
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
                in_emergency = presence.emergency_with.is_some();
                was_never_cancelled |= presence.emergency_with.as_deref() == Some(other_id);
            });
            call.party_mut(side).in_emergency = in_emergency;
        }
        let alerts = call.check_alert(Side::Caller, invitation);
        if invitation.info.emergency == Some(true) {
            self.commit(host, index, Change { from: Side::Caller, declares: true, alerts });
        } else if was_never_cancelled || (!call.is_ours && self.system.has_emergency_priority(invitation)) {
            call.is_emergency = true;
            host.count(Count::Emergency);
        }
    }

    pub(super) fn on_reinvite(&mut self, host: &mut impl Host, index: u32, side: Side, request: &Message<'_>) {
        if let Err(refusal) = self.begin_change(host, index, side, request) {
            host.count(Count::Refused(refusal));
            let session = self.calls[index as usize].party(side).session;
            self.agent.respond(host, session, refusal.status(), |out| refusal.write(&self.system.config, out));
        }
    }

    fn begin_change(
        &mut self,
        host: &mut impl Host,
        index: u32,
        side: Side,
        request: &Message<'_>,
    ) -> Result<(), Refusal> {
        let call = &mut self.calls[index as usize];
        let config = &self.system.config;
        let invitation = Invitation::read(request).map_err(|_| Refusal::Unreadable)?;
        let own_session = call.party(side).session;
        let other_session = call.party(side.other()).session;
        if let Some(declares) = invitation.info.emergency {
            let is_allowed = call.party(side).member.rights.is_none_or(|rights| rights.emergency);
            self.system.check_emergency(is_allowed, &invitation)?;
            Refusal::NoCancelling.unless(declares || is_allowed)?;
            Refusal::Pending.unless(call.change.is_none() && self.agent.is_steady(other_session))?;
        }
        // Without an offer, our description is one, and the user's addresses stay as they are.
        if let Some(text) = invitation.sdp {
            let offer = usable(invitation.sdp)?;
            if !call.take_sdp(host, index, side, text, &offer) {
                return Err(Refusal::NoCodec);
            }
        }
        let Some(declares) = invitation.info.emergency else {
            call.apply_terms(host, config, index);
            let terms = call.settled_terms(side);
            let sdp = call.describe(side, terms, &mut self.scratch);
            self.agent.respond(host, own_session, 200, |out| {
                out.part(SDP, |body| body.extend_from_slice(sdp));
            });
            return Ok(());
        };
        let alerts = call.check_alert(side, &invitation);
        call.change = Some(Change { from: side, declares, alerts });
        self.agent.respond(host, own_session, 100, |_| {});
        let terms = call.terms_for(side.other());
        let sdp = call.describe(side.other(), terms, &mut self.scratch);
        let onward = Invitation { sdp: Some(sdp), ..call.pass_on(config, side, &invitation) };
        self.agent.request_in(host, other_session, Method::Invite, |out| onward.write(out));
        Ok(())
    }

    /// One side has answered our re-INVITE.
    pub(super) fn on_changed(&mut self, host: &mut impl Host, index: u32, side: Side, response: &Message<'_>) {
        let call = &mut self.calls[index as usize];
        let text = response.part(SDP);
        let is_success = response.status().is_none_or(|status| status < 300);
        if is_success && let Ok(sdp) = usable(text) {
            call.take_sdp(host, index, side, text.unwrap_or_default(), &sdp);
        }
        let Some(change) = call.change.take_if(|change| change.from != side) else { return };
        let session = call.party(change.from).session;
        if !is_success {
            call.party_mut(change.from).is_owed_info = false;
            return self.pass_back(host, session, Some(response));
        }
        self.commit(host, index, change);
        let call = &mut self.calls[index as usize];
        let config = &self.system.config;
        call.apply_terms(host, config, index);
        let has_implicit_request = call.party(change.from).terms.is_some_and(|terms| terms.implicit_request);
        let requests_floor = change.declares && call.is_ours && has_implicit_request;
        let mut terms = call.terms_for(change.from);
        if requests_floor && let Some(terms) = &mut terms {
            terms.implicit_request = true;
        }
        let sdp = call.describe(change.from, terms, &mut self.scratch);
        self.agent.respond(host, session, 200, |out| call.party(change.from).write_answer(config, sdp, out));
        let outputs = match &mut call.floor {
            Some(floor) if requests_floor => floor.request_implicitly(&config.floor, host.now(), change.from),
            _ => Outputs::none(),
        };
        call.act(host, config, index, &outputs, &mut self.scratch);
    }

    /// A cancellation ends the emergency of both users.
    fn commit(&mut self, host: &mut impl Host, index: u32, Change { from, declares, alerts }: Change) {
        let call = &mut self.calls[index as usize];
        if declares && !call.is_emergency {
            host.count(Count::Emergency);
        }
        if alerts {
            host.count(Count::Alert);
        }
        call.is_emergency = declares;
        for side in Side::BOTH {
            if declares && side != from {
                continue;
            }
            call.party_mut(side).in_emergency = declares;
            let own_id = &call.party(side).member.id;
            let other_id = call.party(side.other()).member.id.as_str();
            self.system.registry.with(host.now(), own_id, |presence| {
                presence.emergency_with = if declares { Some(other_id.into()) } else { None };
            });
        }
    }

    pub(super) fn on_confirmed(&mut self, host: &mut impl Host, index: u32, side: Side) {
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

    pub(super) fn refresh(&mut self, host: &mut impl Host, index: u32, side: Side) {
        let call = &mut self.calls[index as usize];
        let terms = call.settled_terms(side);
        let sdp = call.describe(side, terms, &mut self.scratch);
        self.agent.request_in(host, call.party(side).session, Method::Invite, |out| {
            out.part(SDP, |body| body.extend_from_slice(sdp));
        });
    }
}
