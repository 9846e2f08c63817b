//! What the server keeps of a call, and how one ends.

use mcptt_codec::sdp::FloorTerms;
use mcptt_codec::sip::{Message, Name, xml};

use super::admission::Member;
use super::changes::Change;
use super::description::Description;
use super::own_offers::OwnOffer;
use super::{Config, Count, Host, Ports, Refusal, Server};
use crate::Nanos;
use crate::network_floor::{self, ServerOutput, Side};
use crate::sip::{Ending, SessionId};

#[derive(Debug)]
pub(super) struct Party {
    pub(super) member: Member,
    pub(super) session: SessionId,
    pub(super) description: Description,
    pub(super) ports: Ports,
    /// Our last description for it.
    pub(super) sent: Vec<u8>,
    /// The session version of `sent`.
    pub(super) version: u32,
    /// Set while `sent` is an offer of our own that has no answer yet.
    pub(super) own_offer: Option<OwnOffer>,
    /// When to tell it that the other user has changed the speech in an answer.
    pub(super) follow_up_at: Option<Nanos>,
    pub(super) in_emergency: bool,
    /// Its alert was not allowed, which an INFO tells it after its ACK.
    pub(super) is_owed_info: bool,
}

#[derive(Debug)]
pub(super) struct Call {
    pub(super) floor: Option<network_floor::Server>,
    /// Whether the descriptions have floor control, be it ours or a partner's.
    pub(super) has_floor_control: bool,
    pub(super) is_up: bool,
    /// Whether voice may not flow in one direction, or in either. Silence is then no sign of an abandoned call.
    pub(super) is_held: bool,
    /// False where a partner controls the call.
    pub(super) is_ours: bool,
    pub(super) is_emergency: bool,
    pub(super) last_voice: Nanos,
    /// When the ringing times out, and later when the call reaches its maximum duration.
    pub(super) ends_at: Nanos,
    pub(super) began: Nanos,
    /// When the host will next call. Deadlines that move later leave that as it is, so voice sets no timers.
    pub(super) armed: Nanos,
    /// The session of our descriptions. Its low bits are our SSRC.
    pub(super) number: u64,
    pub(super) change: Option<Change>,
    /// How many offers of our own have followed one from another.
    pub(super) follow_ups: u8,
    pub(super) parties: [Party; 2],
}

impl Party {
    /// The highest floor priority that the user may have. A partner limits its own users.
    pub(super) fn max_priority(&self) -> u8 {
        self.member.rights.map_or(u8::MAX, |rights| rights.priority)
    }

    pub(super) fn within_rights(&self, mut terms: FloorTerms) -> FloorTerms {
        terms.priority = terms.priority.map(|wanted| wanted.min(self.max_priority()));
        terms
    }
}

impl Call {
    pub(super) fn party(&self, side: Side) -> &Party {
        &self.parties[side as usize]
    }

    pub(super) fn party_mut(&mut self, side: Side) -> &mut Party {
        &mut self.parties[side as usize]
    }

    /// The SSRC of our floor control messages.
    pub(super) fn own_ssrc(&self) -> u32 {
        self.number as u32
    }

    /// Brings the floor, the DSCP and the watch for inactivity into line with what has been agreed.
    pub(super) fn apply_terms(&mut self, host: &mut impl Host, config: &Config, index: u32) {
        host.set_dscp(index, if self.is_emergency { config.emergency_dscp } else { config.dscp });
        for side in Side::BOTH {
            let terms = self.terms_for(side).unwrap_or_default();
            let in_emergency = self.party(side).in_emergency;
            let may_send = self.may_send(side);
            if let Some(floor) = &mut self.floor {
                let seat = &mut floor.seats[side as usize];
                seat.queueing = terms.queueing;
                seat.max_priority = terms.priority.unwrap_or(0);
                seat.in_emergency = in_emergency;
                seat.receive_only = !may_send;
            }
        }
        let was_held = self.is_held;
        self.is_held = !self.may_send(Side::Caller) || !self.may_send(Side::Callee);
        if was_held && !self.is_held {
            self.last_voice = host.now();
            if let Some(floor) = &mut self.floor {
                floor.restart_inactivity(&config.floor, host.now());
            }
            self.arm(host, config, index);
        }
    }

    /// Sets the host's timer, if the call's next deadline is earlier than the one that is set.
    pub(super) fn arm(&mut self, host: &mut impl Host, config: &Config, index: u32) {
        let mut next = self.last_moment(config);
        if let Some(floor) = &self.floor
            && let Some(due) = floor.deadline()
        {
            next = next.min(due);
        }
        for party in &self.parties {
            if let Some(due) = party.follow_up_at {
                next = next.min(due);
            }
        }
        if next < self.armed {
            self.armed = next;
            host.set_call_timer(index, Some(next));
        }
    }

    /// Without floor control there is no T4, so a call that is silent for as long is released in its place.
    fn last_moment(&self, config: &Config) -> Nanos {
        let watches_voice = self.is_up && self.is_ours && self.floor.is_none() && !self.is_held;
        if watches_voice { self.ends_at.min(self.last_voice + config.floor.t4) } else { self.ends_at }
    }
}

impl Server {
    /// Handles the timer that [`Host::set_call_timer`] set for this call.
    pub fn expire_call(&mut self, host: &mut impl Host, index: u32) {
        let Some(call) = self.calls.get_mut(index as usize) else { return };
        let config = &self.system.config;
        let now = host.now();
        call.armed = Nanos::MAX;
        let outputs = call.floor.as_mut().map(|floor| floor.expire(&config.floor, now));
        let outputs = outputs.as_deref().unwrap_or_default();
        let is_inactive = outputs.contains(&ServerOutput::Inactive) && !call.is_held;
        if now < call.last_moment(config) && !is_inactive {
            call.send_floor_messages(host, config, index, outputs, &mut self.scratch);
            return self.follow_up(host, index);
        }
        host.count(if call.is_up { Count::Released } else { Count::Refused(Refusal::Unavailable) });
        self.end(host, index, &Side::BOTH);
    }

    pub(super) fn on_ended(
        &mut self,
        host: &mut impl Host,
        index: u32,
        side: Side,
        ending: Ending,
        message: Option<&Message<'_>>,
    ) {
        let call = &self.calls[index as usize];
        if side == Side::Caller || call.is_up {
            return self.end(host, index, &[side.other()]);
        }
        let failure = if ending == Ending::Response { message } else { None };
        self.pass_back(host, call.party(Side::Caller).session, failure);
        self.end(host, index, &[]);
    }

    /// Gives one side the failure that the other has sent, or a timeout.
    pub(super) fn pass_back(&mut self, host: &mut impl Host, to: SessionId, failure: Option<&Message<'_>>) {
        let status = match failure.and_then(Message::status) {
            None => 408,
            // These were meant for us, and would mislead a client.
            Some(300..=399 | 401 | 407 | 420..=423 | 481 | 503) => 500,
            Some(status) => status,
        };
        self.agent.respond(host, to, status, |out| {
            let Some(failure) = failure else { return };
            out.copy(failure, Name::Warning);
            out.copy(failure, Name::RetryAfter);
            if let Some(info) = failure.part(xml::INFO) {
                out.part(xml::INFO, |body| body.extend_from_slice(info));
            }
        });
    }

    /// Frees the call, and ends the sessions of the sides that are still `open`.
    pub(super) fn end(&mut self, host: &mut impl Host, index: u32, open: &[Side]) {
        let call = self.calls.remove(index as usize);
        host.close_media(index);
        host.set_call_timer(index, None);
        self.system.free_call_slot();
        for &side in open {
            self.agent.abandon(host, call.party(side).session);
        }
    }
}
