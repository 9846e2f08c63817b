//! Emergencies, and the re-INVITEs that change or refresh a call (clauses 11.1.1.4.3 to 11.1.1.4.6).

use mcptt_codec::sip::xml::{self, Info};
use mcptt_codec::sip::{Message, Method, Name, SDP};

use super::admission::usable;
use super::call::Call;
use super::{Config, Count, Host, Refusal, Server};
use crate::network_floor::Side;
use crate::sip::Invitation;

/// An upgrade or a cancellation that waits for the other side.
#[derive(Clone, Copy, Debug)]
pub(super) struct Change {
    from: Side,
    declares: bool,
    alerts: bool,
}

impl Call {
    /// What the other side is told of a request.
    pub(super) fn pass_on<'a>(&'a self, config: &'a Config, from: Side, received: &Invitation<'a>) -> Invitation<'a> {
        let [sender, receiver] = [from, from.other()].map(|side| &self.parties[side as usize]);
        let (mut onward, asked) = (Invitation::default(), &received.info);
        (onward.info.calling_user, onward.info.request_uri) =
            (Some(sender.member.id.as_str().into()), Some(receiver.member.id.as_str().into()));
        (onward.info.emergency, onward.info.alert) =
            (asked.emergency, asked.alert.map(|alert| alert && !sender.is_owed_info));
        onward.info.originated_by.clone_from(&asked.originated_by);
        if onward.info.alert == Some(true) {
            let partners = asked.organisation.clone().filter(|_| sender.member.rights.is_none());
            (onward.location, onward.info.organisation) =
                (received.location, sender.member.organisation.as_deref().map(Into::into).or(partners));
        }
        onward.priority = match (asked.emergency, self.is_emergency) {
            (Some(true), _) | (None, true) => Some(config.priorities.emergency.as_bytes()),
            (Some(false), _) => Some(config.priorities.normal.as_bytes()),
            (None, false) => received.priority,
        };
        onward
    }

    /// Brings the floor and the DSCP into line with what has been agreed.
    pub(super) fn apply_terms(&mut self, host: &mut impl Host, config: &Config, index: u32) {
        host.set_dscp(index, if self.is_emergency { config.emergency_dscp } else { config.dscp });
        let terms = Side::BOTH.map(|side| self.terms_for(side).unwrap_or_default());
        for ((seat, terms), party) in
            self.floor.iter_mut().flat_map(|floor| &mut floor.seats).zip(terms).zip(&self.parties)
        {
            (seat.queueing, seat.max_priority, seat.in_emergency) =
                (terms.queueing, terms.priority.unwrap_or(0), party.in_emergency);
        }
    }

    /// Returns whether the user raises an alert that it may raise.
    fn check_alert(&mut self, side: Side, invitation: &Invitation<'_>) -> bool {
        let (party, alerts) = (self.party(side), invitation.info.alert == Some(true));
        party.is_owed_info = alerts && party.member.rights.is_some_and(|rights| !rights.alert);
        alerts && !party.is_owed_info
    }
}

impl Server {
    /// A new call is an emergency if it says so, or if one between its two users was never cancelled.
    pub(super) fn recall_emergency(&mut self, host: &mut impl Host, index: u32, invitation: &Invitation<'_>) {
        let call = &mut self.calls[index as usize];
        for side in Side::BOTH {
            let [own, other] = [side, side.other()].map(|side| &call.parties[side as usize].member.id);
            let state = self
                .system
                .registry
                .with(host.now(), own, |presence| presence.emergency_with.as_deref().map(|with| with == other));
            call.is_emergency |= state.flatten() == Some(true);
            call.party(side).in_emergency = state.flatten().is_some();
        }
        let (declares, alerts) = (invitation.info.emergency == Some(true), call.check_alert(Side::Caller, invitation));
        let is_kept =
            std::mem::take(&mut call.is_emergency) || !call.is_ours && self.system.has_emergency_priority(invitation);
        if declares {
            self.commit(host, index, Change { from: Side::Caller, declares, alerts });
        } else if is_kept {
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
        let (call, config) = (&mut self.calls[index as usize], &self.system.config);
        let invitation = Invitation::read(request).map_err(|_| Refusal::Unreadable)?;
        let [own, other] = [side, side.other()].map(|side| call.parties[side as usize].session);
        if let Some(declares) = invitation.info.emergency {
            let may = call.party(side).member.rights.is_none_or(|rights| rights.emergency);
            self.system.check_emergency(may, &invitation)?;
            Refusal::NoCancelling.unless(declares || may)?;
            Refusal::Pending.unless(call.change.is_none() && self.agent.is_steady(other))?;
        }
        // Without an offer, our description is one, and the user's addresses stay as they are.
        if let Some(text) = invitation.sdp {
            Refusal::NoCodec.unless(call.take_sdp(host, index, side, text, &usable(invitation.sdp)?))?;
        }
        let Some(declares) = invitation.info.emergency else {
            call.apply_terms(host, config, index);
            let terms = call.settled_terms(side);
            let sdp = call.describe(side, terms, &mut self.scratch);
            self.agent.respond(host, own, 200, |out| _ = out.part(SDP, |body| body.extend_from_slice(sdp)));
            return Ok(());
        };
        call.change = Some(Change { from: side, declares, alerts: call.check_alert(side, &invitation) });
        self.agent.respond(host, own, 100, |_| {});
        let terms = call.terms_for(side.other());
        let sdp = call.describe(side.other(), terms, &mut self.scratch);
        let onward = Invitation { sdp: Some(sdp), ..call.pass_on(config, side, &invitation) };
        self.agent.request_in(host, other, Method::Invite, |out| onward.write(out));
        Ok(())
    }

    /// One side has answered our re-INVITE.
    pub(super) fn on_changed(&mut self, host: &mut impl Host, index: u32, side: Side, response: &Message<'_>) {
        let (call, text) = (&mut self.calls[index as usize], response.part(SDP));
        let is_success = response.status() < Some(300);
        if let (Ok(sdp), true) = (usable(text), is_success) {
            call.take_sdp(host, index, side, text.unwrap_or_default(), &sdp);
        }
        let Some(change) = call.change.take_if(|change| change.from != side) else { return };
        let session = call.party(change.from).session;
        if !is_success {
            call.party(change.from).is_owed_info = false;
            return self.pass_back(host, session, Some(response));
        }
        self.commit(host, index, change);
        let (call, config) = (&mut self.calls[index as usize], &self.system.config);
        call.apply_terms(host, config, index);
        let requests = change.declares
            && call.is_ours
            && call.party(change.from).terms.is_some_and(|terms| terms.implicit_request);
        let mut terms = call.terms_for(change.from);
        terms.iter_mut().for_each(|terms| terms.implicit_request |= requests);
        let sdp = call.describe(change.from, terms, &mut self.scratch);
        self.agent.respond(host, session, 200, |out| call.party(change.from).write_answer(config, sdp, out));
        let outputs = call
            .floor
            .as_mut()
            .filter(|_| requests)
            .map(|floor| floor.request_implicitly(&config.floor, host.now(), change.from));
        call.act(host, config, index, outputs.as_deref().unwrap_or_default(), &mut self.scratch);
    }

    /// A cancellation ends the emergency of both users.
    fn commit(&mut self, host: &mut impl Host, index: u32, Change { from, declares, alerts }: Change) {
        let call = &mut self.calls[index as usize];
        let counts = [(declares && !call.is_emergency, Count::Emergency), (alerts, Count::Alert)];
        counts.into_iter().filter(|&(applies, _)| applies).for_each(|(_, what)| host.count(what));
        call.is_emergency = declares;
        for side in Side::BOTH.into_iter().filter(|&side| side == from || !declares) {
            call.party(side).in_emergency = declares;
            let [own, other] = [side, side.other()].map(|side| call.parties[side as usize].member.id.as_str());
            self.system
                .registry
                .with(host.now(), own, |presence| presence.emergency_with = declares.then(|| other.into()));
        }
    }

    pub(super) fn on_confirmed(&mut self, host: &mut impl Host, index: u32, side: Side) {
        let party = self.calls[index as usize].party(side);
        if std::mem::take(&mut party.is_owed_info) {
            let mut info = Info::default();
            (info.emergency, info.alert) = (Some(true), Some(false));
            self.agent.request_in(host, party.session, Method::Info, |out| {
                out.header(Name::InfoPackage).add("g.3gpp.mcptt-info").part(xml::INFO, |body| info.write(body));
            });
        }
    }

    pub(super) fn refresh(&mut self, host: &mut impl Host, index: u32, side: Side) {
        let call = &mut self.calls[index as usize];
        let terms = call.settled_terms(side);
        let sdp = call.describe(side, terms, &mut self.scratch);
        self.agent.request_in(host, call.party(side).session, Method::Invite, |out| {
            _ = out.part(SDP, |body| body.extend_from_slice(sdp))
        });
    }
}

impl Call {
    /// For a description that changes nothing.
    fn settled_terms(&self, side: Side) -> Option<mcptt_codec::sdp::FloorTerms> {
        let mut terms = self.terms_for(side)?;
        (terms.granted, terms.implicit_request) = (false, false);
        Some(terms)
    }
}
