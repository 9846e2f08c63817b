//! What the server keeps of a call, and how one ends.

use mcptt_codec::sdp::{self, FloorTerms, Sdp};
use mcptt_codec::sip::{Message, Name, xml};

use super::admission::Member;
use super::changes::Change;
use super::{Config, Count, Host, Ports, Refusal, Server};
use crate::Nanos;
use crate::network_floor::{self, ServerOutput, Side};
use crate::sip::{Ending, SessionId};

#[derive(Debug)]
pub(super) struct Party {
    pub(super) member: Member,
    pub(super) session: SessionId,
    /// Its latest description, whose lines ours follow. The callee's is the caller's until it has answered.
    pub(super) sdp: Vec<u8>,
    /// What it has said of floor control.
    pub(super) terms: Option<FloorTerms>,
    pub(super) ports: Ports,
    /// The session version of our last description for it.
    pub(super) version: u32,
    /// The SSRC of its RTP.
    pub(super) ssrc: u32,
    pub(super) in_emergency: bool,
    /// Its alert was not allowed, which an INFO tells it after its ACK.
    pub(super) is_owed_info: bool,
}

#[derive(Debug)]
pub(super) struct Call {
    pub(super) floor: Option<network_floor::Server>,
    pub(super) is_up: bool,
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
    pub(super) parties: [Party; 2],
}

impl Party {
    /// The highest floor priority that the user may have. A partner limits its own users.
    pub(super) fn max_priority(&self) -> u8 {
        self.member.rights.map_or(u8::MAX, |rights| rights.priority)
    }

    fn within_rights(&self, mut terms: FloorTerms) -> FloorTerms {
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

    /// Our description for one side, with these terms for floor control or with none.
    pub(super) fn describe<'a>(&mut self, side: Side, terms: Option<FloorTerms>, out: &'a mut Vec<u8>) -> &'a [u8] {
        let session = self.number >> 1;
        let party = self.party_mut(side);
        party.version += 1;
        let floor = party.ports.floor.zip(terms);
        let ours = sdp::Party { session, version: party.version, audio: party.ports.audio, ssrc: None, floor };
        out.clear();
        if let Ok(model) = Sdp::parse(&party.sdp) {
            ours.follow(&model, out);
        }
        out
    }

    /// What we say to one side of floor control, leaving aside any implicit request.
    pub(super) fn terms_for(&self, side: Side) -> Option<FloorTerms> {
        // There is floor control only if the other side has it too.
        let others_terms = self.party(side.other()).terms?;
        if !self.is_ours {
            // Where a partner controls the floor, each side gets the other's terms, within our user's rights.
            return Some(self.party(Side::Callee).within_rights(others_terms));
        }
        let party = self.party(side);
        let mut terms = party.within_rights(party.terms?);
        terms.granted = false;
        terms.implicit_request = false;
        terms.ssrc = None;
        if terms.floor_ssrc.is_some() {
            terms.floor_ssrc = Some(self.own_ssrc());
        }
        Some(terms)
    }

    /// Takes a user's description. False if its addresses cannot be used.
    pub(super) fn take_sdp(
        &mut self,
        host: &mut impl Host,
        index: u32,
        side: Side,
        text: &[u8],
        sdp: &Sdp<'_>,
    ) -> bool {
        if !host.direct_media(index, side, sdp) {
            return false;
        }
        let party = self.party_mut(side);
        party.sdp = text.to_vec();
        party.terms = FloorTerms::of(sdp);
        if let Some(ssrc) = sdp.audio_ssrc() {
            party.ssrc = ssrc;
        }
        true
    }

    /// Sets the host's timer, if the call's next deadline is earlier than the one that is set.
    pub(super) fn arm(&mut self, host: &mut impl Host, config: &Config, index: u32) {
        let mut next = self.last_moment(config);
        if let Some(floor) = &self.floor
            && let Some(due) = floor.deadline()
        {
            next = next.min(due);
        }
        if next < self.armed {
            self.armed = next;
            host.set_call_timer(index, Some(next));
        }
    }

    /// Without floor control there is no T4, so a call that is silent for as long is released in its place.
    fn last_moment(&self, config: &Config) -> Nanos {
        let watches_voice = self.is_up && self.is_ours && self.floor.is_none();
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
        if now < call.last_moment(config) && !outputs.contains(&ServerOutput::Inactive) {
            return call.act(host, config, index, outputs, &mut self.scratch);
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
