//! From the caller's INVITE to the established call.

use std::net::IpAddr;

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

impl Server {
    pub(super) fn on_invite(&mut self, host: &mut impl Host, flow: Flow, request: &Message<'_>) -> Result<(), Refusal> {
        let invitation = Invitation::read(request).map_err(|_| Refusal::Unreadable)?;
        let declares = invitation.info.emergency == Some(true);
        // Calls that have ended but still wait for a response count too, or a deaf peer could use up our memory.
        let is_cluttered = self.sessions() / 8 > self.system.config.max_calls;
        Refusal::Overloaded.unless(!is_cluttered && self.system.take_call_slot(declares))?;
        let admitted = self.system.admit(host.now(), flow, request, &invitation);
        let opened = admitted.and_then(|Admitted { members, offer, target }| {
            let index = self.calls.vacant_key() as u32;
            let callee = Uri::parse(&target.uri).and_then(|uri| uri.socket_address()).unwrap_or(target.flow.peer);
            let speech =
                Speech::of(&offer).ok().filter(|speech| speech.floor.is_none_or(|floor| floor.address != speech.audio));
            let peers = [speech.map(|speech| speech.audio.ip()), members[1].rights.map(|_| callee.ip())];
            let ports = open_media(host, index, peers, FloorTerms::of(&offer).is_some());
            let call = ports.and_then(|ports| {
                let mut call = self.new_call(host.now(), members, ports);
                Refusal::NoCodec
                    .unless(call.take_sdp(host, index, Side::Caller, invitation.sdp.unwrap_or_default(), &offer))
                    .map(|()| call)
            });
            call.map(|call| (self.calls.insert(call) as u32, target)).inspect_err(|_| host.close_media(index))
        });
        let (index, target) = opened.inspect_err(|_| self.system.free_call_slot())?;
        host.count(Count::CallAdmitted);
        self.recall_emergency(host, index, &invitation);
        let name = format!("{:016x}", self.calls[index as usize].number);
        let contact = Contact { user: name.as_bytes(), parameters: FOCUS_TAGS };
        let session = self.agent.open(host, owner(index, Side::Caller), flow, request, contact);
        self.calls[index as usize].party(Side::Caller).session = session;
        self.agent.respond(host, session, if self.system.config.progress { 183 } else { 100 }, |_| {});
        self.invite_callee(host, index, &target, contact, &invitation);
        Ok(())
    }

    fn new_call(&mut self, now: Nanos, members: [Member; 2], ports: [Ports; 2]) -> Call {
        let (number, is_ours, mut sides) = (self.agent.draw(), members[0].rights.is_some(), Side::BOTH.into_iter());
        let parties = members.map(|member| {
            let side = sides.next().unwrap_or(Side::Callee) as usize;
            Party {
                member,
                session: SessionId(u32::MAX),
                sdp: Vec::new(),
                terms: None,
                ports: ports[side],
                version: 0,
                ssrc: (number as u32).wrapping_add(1 + side as u32),
                in_emergency: false,
                is_owed_info: false,
            }
        });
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
        let (call, config) = (&mut self.calls[index as usize], &self.system.config);
        // Until the callee has spoken for itself, it is offered what the caller was.
        (call.parties[1].sdp, call.parties[1].terms) = (call.parties[0].sdp.clone(), call.parties[0].terms);
        let mut terms = call.terms_for(Side::Callee);
        if let Some(terms) = terms.as_mut().filter(|_| call.is_ours) {
            let most = call.parties[1].member.rights.map_or(u8::MAX, |rights| rights.priority);
            // The MCOP client reads only the first digit of a priority.
            (terms.queueing, terms.priority, terms.floor_ssrc) = (true, Some(most.min(9)), Some(call.number as u32));
        }
        let sdp = call.describe(Side::Callee, terms, &mut self.scratch);
        let mut onward = call.pass_on(config, Side::Caller, received);
        let published =
            target.automatic.map(|automatic| if automatic { AnswerMode::Automatic } else { AnswerMode::Manual });
        (onward.sdp, onward.mode, onward.info.session_type) =
            (Some(sdp), received.mode.or(published), Some("private".into()));
        let service = format!("sip:{}@{}", config.service, config.domain);
        let (from, to) = (service.as_bytes(), call.parties[1].member.id.as_bytes());
        let request =
            Request { flow: target.flow, uri: &target.uri, from, to, contact, route: &target.route, series: None };
        let session = self.agent.request(host, owner(index, Side::Callee), Method::Invite, &request, |out| {
            write_identity(config, out);
            onward.write(out.header(Name::PAssertedService).add(SERVICE));
        });
        call.party(Side::Callee).session = session;
        call.arm(host, config, index);
    }

    pub(super) fn on_progress(&mut self, host: &mut impl Host, index: u32, response: &Message<'_>) {
        if response.status() == Some(180) {
            self.agent.respond(host, self.calls[index as usize].parties[0].session, 180, |out| {
                write_identity(&self.system.config, out)
            });
        }
    }

    pub(super) fn on_answered(&mut self, host: &mut impl Host, index: u32, response: &Message<'_>) {
        let (call, config, now) = (&mut self.calls[index as usize], &self.system.config, host.now());
        let text = response.part(SDP);
        if !usable(text).is_ok_and(|sdp| call.take_sdp(host, index, Side::Callee, text.unwrap_or_default(), &sdp)) {
            host.count(Count::Refused(Refusal::NoCodec));
            self.agent.respond(host, call.parties[0].session, Refusal::NoCodec.status(), |_| {});
            return self.end(host, index, &[Side::Callee]);
        }
        host.count(Count::CallEstablished);
        (call.is_up, call.last_voice, call.ends_at) = (true, now, call.began + config.max_duration);
        let (mut terms, asked) = (call.terms_for(Side::Caller), call.parties[0].terms.unwrap_or_default());
        if let Some(terms) = terms.as_mut().filter(|_| call.is_ours) {
            (terms.implicit_request, terms.granted) = (asked.implicit_request, asked.implicit_request && asked.granted);
            terms.ssrc = asked.implicit_request.then_some(call.parties[0].ssrc);
            call.floor = Some(network_floor::Server::default());
        }
        call.apply_terms(host, config, index);
        let (sdp, caller) = (call.describe(Side::Caller, terms, &mut self.scratch), &call.parties[0]);
        self.agent.respond(host, caller.session, 200, |out| {
            write_identity(config, out.copy(response, Name::Warning));
            caller.write_answer(config, sdp, out);
        });
        let outputs = call.floor.as_mut().map(|floor| floor.start(&config.floor, now, asked.implicit_request));
        call.act(host, config, index, outputs.as_deref().unwrap_or_default(), &mut self.scratch);
    }
}

impl Party {
    pub(super) fn write_answer(&self, config: &Config, sdp: &[u8], out: &mut Writer) {
        if self.is_owed_info {
            write_warning(config, "149 SIP INFO request pending", out);
        }
        out.part(SDP, |body| body.extend_from_slice(sdp));
    }
}

fn open_media(
    host: &mut impl Host,
    index: u32,
    peers: [Option<IpAddr>; 2],
    has_floor: bool,
) -> Result<[Ports; 2], Refusal> {
    let mut open =
        |side: Side| host.open_media(index, side, peers[side as usize], has_floor).ok_or(Refusal::Overloaded);
    Ok([open(Side::Caller)?, open(Side::Callee)?])
}

fn write_identity(config: &Config, out: &mut Writer) {
    out.header(Name::PAssertedIdentity)
        .add("<sip:")
        .add(config.service.as_str())
        .add("@")
        .add(config.domain.as_str())
        .add(">");
}
