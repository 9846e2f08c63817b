//! From the caller's INVITE to the established call.

use mcptt_codec::sdp::{FloorTerms, Speech};
use mcptt_codec::sip::{Message, Method, Name, SDP, Uri, Writer};

use super::admission::{Admitted, Member, Target, usable};
use super::call::{Call, Party};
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
        if !call.take_sdp(host, index, Side::Caller, invitation.sdp.unwrap_or_default(), &offer) {
            host.close_media(index);
            return Err(Refusal::NoCodec);
        }
        let key = self.calls.insert(call);
        debug_assert_eq!(key, index as usize, "the ports were opened under the call's index");
        Ok((index, target))
    }

    fn new_call(&mut self, now: Nanos, caller: Member, callee: Member, ports: [Ports; 2]) -> Call {
        let number = self.agent.draw();
        let is_ours = caller.rights.is_some();
        // The SSRCs after our own stand for the users' until their descriptions give any.
        let own_ssrc = number as u32;
        let [caller_ports, callee_ports] = ports;
        let parties = [
            Party::new(caller, caller_ports, own_ssrc.wrapping_add(1)),
            Party::new(callee, callee_ports, own_ssrc.wrapping_add(2)),
        ];
        let ends_at = now + self.system.config.ring_timeout;
        Call {
            floor: None,
            is_up: false,
            is_ours,
            is_emergency: false,
            last_voice: 0,
            ends_at,
            began: now,
            armed: Nanos::MAX,
            number,
            change: None,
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
        callee.sdp = caller.sdp.clone();
        callee.terms = caller.terms;
        let mut terms = call.terms_for(Side::Callee);
        if call.is_ours
            && let Some(terms) = &mut terms
        {
            terms.queueing = true;
            terms.priority = Some(call.party(Side::Callee).max_priority().min(MAX_OFFERED_PRIORITY));
            terms.floor_ssrc = Some(call.own_ssrc());
        }
        let sdp = call.describe(Side::Callee, terms, &mut self.scratch);
        let published_mode =
            target.automatic.map(|automatic| if automatic { AnswerMode::Automatic } else { AnswerMode::Manual });
        let mut onward = call.pass_on(config, Side::Caller, received);
        onward.sdp = Some(sdp);
        onward.mode = received.mode.or(published_mode);
        onward.info.session_type = Some("private".into());
        let service = format!("sip:{}@{}", config.service, config.domain);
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
        let config = &self.system.config;
        let now = host.now();
        let text = response.part(SDP);
        let is_usable = match usable(text) {
            Ok(answer) => call.take_sdp(host, index, Side::Callee, text.unwrap_or_default(), &answer),
            Err(_) => false,
        };
        if !is_usable {
            host.count(Count::Refused(Refusal::NoCodec));
            self.agent.respond(host, call.party(Side::Caller).session, Refusal::NoCodec.status(), |_| {});
            return self.end(host, index, &[Side::Callee]);
        }
        host.count(Count::CallEstablished);
        call.is_up = true;
        call.last_voice = now;
        call.ends_at = call.began + config.max_duration;
        let asked = call.party(Side::Caller).terms.unwrap_or_default();
        let mut terms = call.terms_for(Side::Caller);
        if call.is_ours
            && let Some(terms) = &mut terms
        {
            if asked.implicit_request {
                terms.implicit_request = true;
                terms.granted = asked.granted;
                terms.ssrc = Some(call.party(Side::Caller).ssrc);
            }
            call.floor = Some(network_floor::Server::default());
        }
        call.apply_terms(host, config, index);
        let sdp = call.describe(Side::Caller, terms, &mut self.scratch);
        let caller = call.party(Side::Caller);
        self.agent.respond(host, caller.session, 200, |out| {
            out.copy(response, Name::Warning);
            write_identity(config, out);
            caller.write_answer(config, sdp, out);
        });
        let outputs = call.floor.as_mut().map(|floor| floor.start(&config.floor, now, asked.implicit_request));
        call.act(host, config, index, outputs.as_deref().unwrap_or_default(), &mut self.scratch);
    }
}

impl Party {
    /// Its session is set once the agent has opened one.
    fn new(member: Member, ports: Ports, ssrc: u32) -> Self {
        Self {
            member,
            session: SessionId(u32::MAX),
            sdp: Vec::new(),
            terms: None,
            ports,
            version: 0,
            ssrc,
            in_emergency: false,
            is_owed_info: false,
        }
    }

    pub(super) fn write_answer(&self, config: &Config, sdp: &[u8], out: &mut Writer) {
        if self.is_owed_info {
            write_warning(config, "149 SIP INFO request pending", out);
        }
        out.part(SDP, |body| body.extend_from_slice(sdp));
    }
}

/// The caller's ports and the callee's. After a failure, the caller's may still be open.
fn open_media(host: &mut impl Host, index: u32, admitted: &Admitted<'_>) -> Option<[Ports; 2]> {
    let Admitted { callee, offer, target, .. } = admitted;
    // The source of a packet tells voice from floor control only if the two come from different ports.
    let caller_ip = match Speech::of(offer) {
        Ok(speech) if speech.floor.is_none_or(|floor| floor.address != speech.audio) => Some(speech.audio.ip()),
        _ => None,
    };
    let contact_address = Uri::parse(&target.uri).and_then(|uri| uri.socket_address());
    let callee_address = contact_address.unwrap_or(target.flow.peer);
    let is_our_user = callee.rights.is_some();
    let callee_ip = if is_our_user { Some(callee_address.ip()) } else { None };
    let has_floor = FloorTerms::of(offer).is_some();
    let caller_ports = host.open_media(index, Side::Caller, caller_ip, has_floor)?;
    let callee_ports = host.open_media(index, Side::Callee, callee_ip, has_floor)?;
    Some([caller_ports, callee_ports])
}

fn write_identity(config: &Config, out: &mut Writer) {
    out.header(Name::PAssertedIdentity);
    out.add("<sip:").add(config.service.as_str()).add("@").add(config.domain.as_str()).add(">");
}
