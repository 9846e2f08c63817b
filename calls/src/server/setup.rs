//! From the caller's INVITE to the established call.

use mcptt_codec::sip::{Message, Method, Name, SDP, Uri, Writer};

use super::admission::{Admitted, Member, Target};
use super::call::{Call, Party};
use super::description::{Description, Purpose};
use super::refusal::write_warning;
use super::{Config, Count, Host, Ports, Refusal, Server, owner};
use crate::Nanos;
use crate::network_floor::{self, Side};
use crate::sip::{AnswerMode, Contact, Flow, Invitation, Request, SERVICE, SessionId};

const FOCUS_TAGS: &str = ";+g.3gpp.mcptt;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\";isfocus";
/// The MCOP client reads only the first digit of a priority.
const MAX_OFFERED_PRIORITY: u8 = 9;
/// How many SIP sessions there may be for each call that is allowed.
const MAX_SESSIONS_PER_CALL: usize = 8;

impl Server {
    pub(super) fn on_invite(&mut self, host: &mut impl Host, flow: Flow, request: &Message<'_>) -> Result<(), Refusal> {
        let invitation = Invitation::read(request).map_err(|_| Refusal::Unreadable)?;
        let declares = invitation.info.emergency == Some(true);
        // Calls that have ended but still wait for a response count too, or a deaf peer could use up our memory.
        let is_cluttered = self.sessions() / MAX_SESSIONS_PER_CALL > self.system.config.max_calls;
        if is_cluttered || !self.system.take_call_slot(declares) {
            return Err(Refusal::Overloaded);
        }
        let (index, target) = match self.open_call(host, flow, request, &invitation) {
            Ok(opened) => opened,
            Err(refusal) => {
                self.system.free_call_slot();
                return Err(refusal);
            }
        };
        host.count(Count::CallAdmitted);
        self.recall_emergency(host, index, &invitation);
        let name = format!("{:016x}", self.calls[index as usize].number);
        let contact = Contact { user: name.as_bytes(), parameters: FOCUS_TAGS };
        let session = self.agent.open(host, owner(index, Side::Caller), flow, request, contact);
        self.calls[index as usize].party_mut(Side::Caller).session = session;
        let status = if self.system.config.progress { 183 } else { 100 };
        self.agent.respond(host, session, status, |_| {});
        self.invite_callee(host, index, &target, contact, &invitation);
        Ok(())
    }

    /// Checks the INVITE, opens the media ports and stores the call. Returns its index, and where the callee is.
    fn open_call(
        &mut self,
        host: &mut impl Host,
        flow: Flow,
        request: &Message<'_>,
        invitation: &Invitation<'_>,
    ) -> Result<(u32, Target), Refusal> {
        let admitted = self.system.admit(host.now(), flow, request, invitation)?;
        let index = self.calls.vacant_key() as u32;
        let Some(ports) = open_media(host, index, &admitted) else {
            host.close_media(index);
            return Err(Refusal::Overloaded);
        };
        let Admitted { caller, callee, offer, target } = admitted;
        let mut call = self.new_call(host.now(), caller, callee, ports);
        call.has_floor_control = offer.audio.floor.is_some();
        if let Err(refusal) = call.take_offer(host, index, Side::Caller, &offer) {
            host.close_media(index);
            return Err(refusal);
        }
        let key = self.calls.insert(call);
        debug_assert_eq!(key, index as usize, "the ports were opened under the call's index");
        Ok((index, target))
    }

    fn new_call(&mut self, now: Nanos, caller: Member, callee: Member, ports: [Ports; 2]) -> Call {
        let number = self.agent.draw();
        let is_ours = caller.rights.is_some();
        // The SSRCs after our own are the users', unless their descriptions propose any.
        let own_ssrc = number as u32;
        let [caller_ports, callee_ports] = ports;
        let parties = [
            Party::new(caller, caller_ports, own_ssrc.wrapping_add(1)),
            Party::new(callee, callee_ports, own_ssrc.wrapping_add(2)),
        ];
        let ends_at = now + self.system.config.ring_timeout;
        Call {
            floor: None,
            has_floor_control: false,
            is_up: false,
            is_held: false,
            is_ours,
            is_emergency: false,
            last_voice: 0,
            ends_at,
            began: now,
            armed: Nanos::MAX,
            number,
            change: None,
            follow_ups: 0,
            parties,
        }
    }

    fn invite_callee(
        &mut self,
        host: &mut impl Host,
        index: u32,
        target: &Target,
        contact: Contact<'_>,
        received: &Invitation<'_>,
    ) {
        let call = &mut self.calls[index as usize];
        let config = &self.system.config;
        // Until the callee has spoken for itself, it is offered what the caller was.
        let [caller, callee] = &mut call.parties;
        callee.description.terms = caller.description.terms;
        let mut terms = call.terms_for(Side::Callee);
        if call.is_ours
            && let Some(terms) = &mut terms
        {
            terms.queueing = true;
            terms.priority = Some(call.party(Side::Callee).max_priority().min(MAX_OFFERED_PRIORITY));
            terms.floor_ssrc = Some(call.own_ssrc());
        }
        call.describe(Side::Callee, Purpose::PassedOffer, terms, &mut self.scratch);
        let published_mode =
            target.automatic.map(|automatic| if automatic { AnswerMode::Automatic } else { AnswerMode::Manual });
        let mut onward = call.pass_on(config, Side::Caller, received, call.is_emergency);
        onward.sdp = Some(&call.party(Side::Callee).sent);
        onward.mode = received.mode.or(published_mode);
        onward.info.session_type = Some("private".into());
        let service = config.identity();
        let request = Request {
            flow: target.flow,
            uri: &target.uri,
            from: service.as_bytes(),
            to: call.party(Side::Callee).member.id.as_bytes(),
            contact,
            route: &target.route,
            series: None,
        };
        let session = self.agent.request(host, owner(index, Side::Callee), Method::Invite, &request, |out| {
            write_identity(config, out);
            out.header(Name::PAssertedService).add(SERVICE);
            onward.write(out);
        });
        call.party_mut(Side::Callee).session = session;
        call.arm(host, config, index);
    }

    pub(super) fn on_progress(&mut self, host: &mut impl Host, index: u32, response: &Message<'_>) {
        if response.status() == Some(180) {
            let session = self.calls[index as usize].party(Side::Caller).session;
            self.agent.respond(host, session, 180, |out| write_identity(&self.system.config, out));
        }
    }

    pub(super) fn on_answered(&mut self, host: &mut impl Host, index: u32, response: &Message<'_>) {
        let call = &mut self.calls[index as usize];
        debug_assert!(!call.is_up, "a session is answered only once");
        let early_answer = self.agent.take_early_answer(call.party(Side::Callee).session, response);
        let answer = early_answer.as_deref().or(response.part(SDP)).unwrap_or_default();
        if let Err(refusal) = call.take_answer(host, index, Side::Callee, answer) {
            self.refuse(host, index, Side::Caller, refusal);
            return self.end(host, index, &[Side::Callee]);
        }
        let config = &self.system.config;
        let now = host.now();
        host.count(Count::CallEstablished);
        call.is_up = true;
        call.last_voice = now;
        call.ends_at = call.began + config.max_duration;
        call.has_floor_control &= call.party(Side::Callee).description.terms.is_some();
        if call.is_ours && call.has_floor_control {
            call.floor = Some(network_floor::Server::default());
        }
        call.apply_terms(host, config, index);
        let requests_floor = call.has_implicit_request(Side::Caller);
        let mut terms =
            if requests_floor { call.terms_with_request(Side::Caller) } else { call.terms_for(Side::Caller) };
        if requests_floor && let Some(terms) = &mut terms {
            // TS 24.380 clause 14.3.4.
            let takes_grant = call.party(Side::Caller).description.terms.is_some_and(|asked| asked.granted);
            terms.granted = takes_grant && call.may_send(Side::Caller);
        }
        call.describe(Side::Caller, Purpose::Answer, terms, &mut self.scratch);
        let caller = call.party(Side::Caller);
        self.agent.respond(host, caller.session, 200, |out| {
            out.copy(response, Name::Warning);
            write_identity(config, out);
            caller.write_acceptance(config, out);
        });
        let outputs = call.floor.as_mut().map(|floor| floor.start(&config.floor, now, requests_floor));
        call.act(host, config, index, outputs.as_deref().unwrap_or_default(), &mut self.scratch);
    }
}

impl Party {
    /// Its session is set once the agent has opened one.
    fn new(member: Member, ports: Ports, ssrc: u32) -> Self {
        Self {
            member,
            session: SessionId(u32::MAX),
            description: Description::new(ssrc),
            ports,
            sent: Vec::new(),
            version: 1,
            own_offer: None,
            follow_up_at: None,
            in_emergency: false,
            is_owed_info: false,
        }
    }

    /// Adds our last description to a 200.
    pub(super) fn write_acceptance(&self, config: &Config, out: &mut Writer) {
        if self.is_owed_info {
            write_warning(config, "149 SIP INFO request pending", out);
        }
        out.part(SDP, |body| body.extend_from_slice(&self.sent));
    }
}

/// The caller's ports and the callee's. After a failure, the caller's may still be open.
fn open_media(host: &mut impl Host, index: u32, admitted: &Admitted<'_>) -> Option<[Ports; 2]> {
    let Admitted { callee, offer, target, .. } = admitted;
    // The source of a packet tells voice from floor control only if the two come from different ports.
    let audio = offer.audio.media.address;
    let is_distinct = !audio.ip().is_unspecified() && offer.audio.floor.is_none_or(|floor| floor.address != audio);
    let caller_ip = if is_distinct { Some(audio.ip()) } else { None };
    let contact_address = Uri::parse(&target.uri).and_then(|uri| uri.socket_address());
    let callee_address = contact_address.unwrap_or(target.flow.peer);
    let is_our_user = callee.rights.is_some();
    let callee_ip = if is_our_user { Some(callee_address.ip()) } else { None };
    let has_floor = offer.audio.floor.is_some();
    let caller_ports = host.open_media(index, Side::Caller, caller_ip, has_floor)?;
    let callee_ports = host.open_media(index, Side::Callee, callee_ip, has_floor)?;
    Some([caller_ports, callee_ports])
}

fn write_identity(config: &Config, out: &mut Writer) {
    out.header(Name::PAssertedIdentity).add("<").add(config.identity().as_str()).add(">");
}
