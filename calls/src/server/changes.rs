//! A user's re-INVITE: a refresh, a change of the media such as hold, an upgrade to an emergency call or its
//! cancellation (clauses 11.1.1.4.3 to 11.1.1.4.6).

use mcptt_codec::sip::{Message, Method, SDP};

use super::description::{Description, Purpose};
use super::emergency::EmergencyChange;
use super::own_offers::OwnOffer;
use super::{Count, Host, Refusal, Server};
use crate::network_floor::Side;
use crate::sip::Invitation;

/// A re-INVITE that waits for the other side.
#[derive(Debug)]
pub(super) struct Change {
    from: Side,
    emergency: Option<EmergencyChange>,
    /// What its offer has replaced, in case the other side refuses. `None` if it has no offer.
    previous: Option<Description>,
    changes_media: bool,
}

impl Server {
    pub(super) fn on_reinvite(&mut self, host: &mut impl Host, index: u32, side: Side, request: &Message<'_>) {
        if let Err(refusal) = self.begin_change(host, index, side, request) {
            self.refuse(host, index, side, refusal);
        }
    }

    fn begin_change(
        &mut self,
        host: &mut impl Host,
        index: u32,
        from: Side,
        request: &Message<'_>,
    ) -> Result<(), Refusal> {
        let call = &mut self.calls[index as usize];
        let invitation = Invitation::read(request).map_err(|_| Refusal::Unreadable)?;
        let offer = invitation.sdp.map(|text| call.read_offer(from, text)).transpose()?;
        self.system.check_emergency_change(&call.party(from).member, &invitation)?;
        Refusal::Pending.unless(call.change.is_none())?;
        let changes_media = offer.as_ref().is_some_and(|offer| call.is_changed_by(from, offer));
        let concerns_other = changes_media || invitation.info.emergency.is_some();
        if concerns_other {
            Refusal::Pending.unless(self.agent.is_steady(call.party(from.other()).session))?;
        }
        let previous = match &offer {
            Some(offer) => Some(call.take_offer(host, index, from, offer)?),
            None => None,
        };
        let emergency = call.read_emergency_change(from, &invitation);
        let change = Change { from, emergency, previous, changes_media };
        self.withdraw_own_offer(host, index, from);
        if concerns_other {
            self.pass_change_on(host, index, change, &invitation);
        } else {
            self.accept_change(host, index, &change);
        }
        Ok(())
    }

    fn pass_change_on(&mut self, host: &mut impl Host, index: u32, change: Change, received: &Invitation<'_>) {
        let call = &mut self.calls[index as usize];
        let from = change.from;
        let to = from.other();
        self.agent.respond(host, call.party(from).session, 100, |_| {});
        if change.previous.is_some() {
            call.describe(to, Purpose::PassedOffer, call.terms_for(to), &mut self.scratch);
        } else {
            call.describe(to, Purpose::OwnOffer, call.settled_terms(to), &mut self.scratch);
        }
        let is_emergency = received.info.emergency.unwrap_or(call.is_emergency);
        let mut onward = call.pass_on(&self.system.config, from, received, is_emergency);
        onward.sdp = Some(&call.party(to).sent);
        // A partner finds its user by the body (clause 11.1.1.3.3). For a UE, it says nothing new.
        if change.emergency.is_none() && call.party(to).member.rights.is_some() {
            onward.info = Default::default();
        }
        self.agent.request_in(host, call.party(to).session, Method::Invite, |out| onward.write(out));
        call.change = Some(change);
    }

    /// One side has sent the final response to our re-INVITE.
    pub(super) fn on_changed(&mut self, host: &mut impl Host, index: u32, side: Side, response: &Message<'_>) {
        let call = &mut self.calls[index as usize];
        let is_success = response.status().is_none_or(|status| status < 300);
        let Some(change) = call.change.take_if(|change| change.from != side) else {
            if is_success {
                self.on_own_offer_answered(host, index, side, response);
            } else {
                self.on_own_offer_refused(host, index, side);
            }
            return;
        };
        if !is_success {
            return self.undo_change(host, index, change, response);
        }
        let answered = match response.part(SDP) {
            Some(answer) => call.take_answer(host, index, side, answer),
            None => Refusal::NoCodec.unless(!change.changes_media),
        };
        if let Err(refusal) = answered {
            // An answer cannot be refused, and the two users no longer agree on the media.
            self.refuse(host, index, change.from, refusal);
            return self.end(host, index, &Side::BOTH);
        }
        self.accept_change(host, index, &change);
    }

    /// The call goes on as it was (RFC 3261 section 14.1).
    fn undo_change(&mut self, host: &mut impl Host, index: u32, change: Change, failure: &Message<'_>) {
        let call = &mut self.calls[index as usize];
        let session = call.party(change.from).session;
        if change.emergency.is_some() {
            call.party_mut(change.from).is_owed_info = false;
        }
        let is_restored = match change.previous {
            Some(previous) => call.restore(host, index, change.from, previous),
            None => true,
        };
        self.pass_back(host, session, Some(failure));
        if !is_restored {
            self.end(host, index, &Side::BOTH);
        }
    }

    /// Answers the re-INVITE with 200, and acts on it.
    fn accept_change(&mut self, host: &mut impl Host, index: u32, change: &Change) {
        let from = change.from;
        if let Some(emergency) = change.emergency {
            self.commit_emergency(host, index, from, emergency);
        }
        let call = &mut self.calls[index as usize];
        let config = &self.system.config;
        call.apply_terms(host, config, index);
        let has_offer = change.previous.is_some();
        // Clause 6.4: of all re-INVITEs, only an upgrade can ask for the floor.
        let declares = change.emergency.is_some_and(|emergency| emergency.declares);
        let requests_floor = has_offer && declares && call.has_implicit_request(from);
        if has_offer {
            let was_passed_on = change.changes_media || change.emergency.is_some();
            let terms = if requests_floor {
                call.terms_with_request(from)
            } else if was_passed_on {
                call.terms_for(from)
            } else {
                call.settled_terms(from)
            };
            call.describe(from, Purpose::Answer, terms, &mut self.scratch);
        } else {
            call.make_own_offer(from, OwnOffer::InResponse, &mut self.scratch);
        }
        let party = call.party(from);
        self.agent.respond(host, party.session, 200, |out| party.write_acceptance(config, out));
        if requests_floor && let Some(floor) = &mut call.floor {
            let outputs = floor.request_implicitly(&config.floor, host.now(), from);
            call.act(host, config, index, &outputs, &mut self.scratch);
        }
    }

    /// Refuses the INVITE or re-INVITE of this side that waits.
    pub(super) fn refuse(&mut self, host: &mut impl Host, index: u32, side: Side, refusal: Refusal) {
        host.count(Count::Refused(refusal));
        let session = self.calls[index as usize].party(side).session;
        self.agent.respond(host, session, refusal.status(), |out| refusal.write(&self.system.config, out));
    }
}
