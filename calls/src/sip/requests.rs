//! Requests that reach us.

use mcptt_codec::keep_alive::is_keep_alive;
use mcptt_codec::sip::{self, Message, Method, Name, SDP, Uri, Writer};

use super::dialog::own_number;
use super::prack::{self, Reliability};
use super::session::{ServerTransaction, Session, State, allowed_methods};
use super::session_timer::Terms;
use super::tools::Tools;
use super::transaction::Retransmitter;
use super::{Agent, Ending, Event, Flow, Host, Notice, SessionId, Transport};

const EXTENSIONS: [&[u8]; 3] = [b"timer", b"path", b"recipient-list-invite"];
/// A dialog keeps its INVITE's headers, so this bounds its memory.
const MAX_INVITE_HEADERS: usize = 8192;
/// How many of a request's unknown extensions a 420 names.
const MAX_UNSUPPORTED: usize = 16;

/// Where the responses to a request go (RFC 3261 section 18.2.2, RFC 3581).
pub(crate) fn way_back(mut flow: Flow, request: &Message<'_>) -> Flow {
    let port = request.via.port.unwrap_or(sip::PORT);
    match flow.transport {
        Transport::Tcp { .. } => flow.transport = Transport::Tcp { listens_on: port },
        Transport::Udp if !request.via.rport => flow.peer.set_port(port),
        Transport::Udp => {}
    }
    flow
}

fn reply(
    host: &mut impl Host,
    tools: &mut Tools,
    flow: Flow,
    request: &Message<'_>,
    status: u16,
    tag: u64,
    add: impl FnOnce(&mut Writer),
) {
    if request.method != Method::Ack {
        add(tools.writer.response(request, flow.peer, status, tag));
        host.send(&way_back(flow, request), tools.writer.finish());
    }
}

impl Agent {
    /// Answers a request and keeps nothing of it. A repeat of the request comes as a new event.
    pub fn reply(
        &mut self,
        host: &mut impl Host,
        flow: Flow,
        request: &Message<'_>,
        status: u16,
        add: impl FnOnce(&mut Writer),
    ) {
        let tag = self.tag_for(flow, request);
        reply(host, &mut self.tools, flow, request, status, tag, add);
    }

    /// Reads a datagram, or a message of a stream. A faulty request gets an error response if it can be answered.
    /// A keep-alive gives `None`. Over TCP, a ping gets its pong (RFC 5626 section 3.5.1).
    pub fn read<'a>(
        &mut self,
        host: &mut impl Host,
        flow: Flow,
        bytes: &'a [u8],
    ) -> Result<Option<Message<'a>>, sip::Error> {
        if bytes.trim_ascii_start().is_empty() {
            if flow.is_tcp() {
                host.send(&flow, b"\r\n");
            }
            return Ok(None);
        }
        if is_keep_alive(bytes) {
            return Ok(None);
        }
        let error = match Message::parse(bytes) {
            Ok(message) if !flow.is_tcp() || message.header(Name::ContentLength).is_some() => return Ok(Some(message)),
            Ok(_) => sip::Error::Header(Name::ContentLength),
            Err(error) => error,
        };
        if let Some(request) = Message::salvage(bytes) {
            let own_address = host.address(flow.local);
            let cause = error.to_string();
            self.reply(host, flow, &request, error.status(), |out| {
                out.header(Name::Warning).add("399 ").add(own_address).add(" ").quoted(cause.as_bytes());
            });
        }
        Err(error)
    }

    /// Our tag is the same for an INVITE, its repeats and its CANCEL, so it finds their session.
    pub(super) fn tag_for(&self, flow: Flow, request: &Message<'_>) -> u64 {
        self.tools.keyed((flow.local, request.call_id, request.from.tag, request.sequence))
    }

    pub(super) fn on_request(&mut self, host: &mut impl Host, flow: Flow, request: &Message<'_>) -> Option<Event> {
        let method = request.method;
        let is_outside = request.to.tag.is_empty();
        if !matches!(method, Method::Ack | Method::Cancel) && !self.is_acceptable(host, flow, request) {
            return None;
        }
        let tag = if is_outside { Some(self.tag_for(flow, request)) } else { own_number(request.to.tag) };
        if let Some(id) = tag.and_then(|tag| self.session_of(tag, request))
            && (!is_outside || matches!(method, Method::Invite | Method::Cancel))
        {
            return self.with(host, id, |session, host, tools| session.on_request(host, tools, flow, request));
        }
        let has_ended = || tag.is_some_and(|tag| self.remains.contains(tag));
        let status = match method {
            Method::Ack => return None,
            Method::Invite if is_outside && has_ended() => return None,
            Method::Invite if is_outside && request.address(Name::Contact).is_none() => 400,
            Method::Invite if is_outside => return Some(Event::Invite),
            Method::Register | Method::Publish => return Some(Event::Request),
            Method::Options if is_outside => 200,
            Method::Cancel if has_ended() => 200,
            Method::Bye if !is_outside && has_ended() => 200,
            _ => 481,
        };
        let reliability = self.tools.config.reliability;
        self.reply(host, flow, request, status, |out| write_capabilities(method, reliability, out));
        None
    }

    /// The session with this tag of ours, if the request belongs to its dialog.
    fn session_of(&self, tag: u64, request: &Message<'_>) -> Option<SessionId> {
        let id = *self.by_tag.get(&tag)?;
        let session = &self.sessions[id.0 as usize];
        if session.state == State::Alone || session.dialog.call_id != request.call_id {
            return None;
        }
        // The peer's tag is not known until it has answered.
        let is_from_peer = session.state == State::Calling || session.dialog.remote_tag == request.from.tag;
        is_from_peer.then_some(id)
    }

    /// The checks of RFC 3261 section 8.2, and that of RFC 4028. A request that fails one is answered here.
    fn is_acceptable(&mut self, host: &mut impl Host, flow: Flow, request: &Message<'_>) -> bool {
        let min_session_expires = self.tools.config.min_session_expires;
        let reliability = self.tools.config.reliability;
        let status = match request.method {
            Method::Other => 501,
            Method::Prack if reliability == Reliability::Off => 501,
            _ if Uri::parse(request.uri()).is_none() => 416,
            _ if unknown_extensions(request, reliability).next().is_some() => 420,
            Method::Invite if request.header_length() > MAX_INVITE_HEADERS => 513,
            Method::Invite | Method::Update if Terms::asked(&self.tools.config, request).is_err() => 422,
            _ => return true,
        };
        self.reply(host, flow, request, status, |out| match status {
            501 => {
                out.header(Name::Allow).add(allowed_methods(reliability));
            }
            420 => {
                for extension in unknown_extensions(request, reliability).take(MAX_UNSUPPORTED) {
                    out.header(Name::Unsupported).add(extension);
                }
            }
            422 => {
                out.header(Name::MinSe).add(min_session_expires);
            }
            _ => {}
        });
        false
    }
}

/// The option tags in Require that we do not implement.
fn unknown_extensions<'a>(request: &Message<'a>, reliability: Reliability) -> impl Iterator<Item = &'a [u8]> {
    let is_known = move |option: &[u8]| {
        if option.eq_ignore_ascii_case(prack::OPTION_TAG.as_bytes()) {
            return reliability != Reliability::Off;
        }
        EXTENSIONS.iter().any(|known| known.eq_ignore_ascii_case(option))
    };
    request.items(Name::Require).filter(move |option| !is_known(option))
}

fn write_capabilities(method: Method, reliability: Reliability, out: &mut Writer) {
    if method == Method::Options {
        out.header(Name::Allow).add(allowed_methods(reliability));
        out.header(Name::Supported).add(if reliability == Reliability::Off { "timer" } else { "timer, 100rel" });
        out.header(Name::Accept).add("application/sdp, multipart/mixed");
    }
}

impl Session {
    pub(super) fn serve(&mut self, tools: &mut Tools, flow: Flow, invite: &Message<'_>) {
        self.served = Some(ServerTransaction {
            flow: way_back(flow, invite),
            sequence: invite.sequence,
            branch: tools.keyed(invite.via.branch),
            headers: tools.writer.response_headers(invite, flow.peer, self.tag).to_vec(),
            terms: Terms::asked(&tools.config, invite).unwrap_or(None),
            has_offer: invite.part(SDP).is_some(),
            status: 0,
            response: Retransmitter::default(),
        });
    }

    fn on_request(
        &mut self,
        host: &mut impl Host,
        tools: &mut Tools,
        flow: Flow,
        request: &Message<'_>,
    ) -> Option<Notice> {
        let served = self.served.as_ref().filter(|served| served.sequence == request.sequence);
        let is_same_branch = || served.is_some_and(|served| served.branch == tools.keyed(request.via.branch));
        let last_sequence = self.dialog.remote_sequence;
        let is_repeat = last_sequence == Some(request.sequence);
        let mut notice = None;
        let mut terms = None;
        let status = match request.method {
            // It has overtaken the answer, and will be sent again.
            _ if self.state == State::Calling => return None,
            Method::Ack if served.is_some() => return self.on_ack(host, tools),
            Method::Ack => return None,
            Method::Cancel if served.is_some() && !is_same_branch() => 481,
            Method::Cancel => 200,
            Method::Invite if is_same_branch() => {
                if let Some(served) = served
                    && served.status != 0
                {
                    host.send(&served.flow, &served.response.message);
                }
                return None;
            }
            // It has come by two paths (section 8.2.2.2).
            Method::Invite if served.is_some() => 482,
            Method::Invite if is_repeat || request.to.tag.is_empty() => return None,
            Method::Prack if self.knows_prack(request) => {
                self.dialog.remote_sequence = last_sequence.max(Some(request.sequence));
                200
            }
            Method::Prack => 481,
            _ if last_sequence > Some(request.sequence) => 500,
            Method::Bye => 200,
            _ if self.state == State::Over || self.wants_end => 481,
            Method::Invite if self.served.as_ref().is_some_and(|served| served.status < 200) => 500,
            Method::Invite if self.clients.invite.as_ref().is_some_and(|invite| invite.retry_at.is_none()) => 491,
            // RFC 5407 section 3.1.5: it has overtaken the ACK that answers our offer.
            Method::Invite if self.served.as_ref().is_some_and(ServerTransaction::awaits_answer) => 491,
            Method::Invite => {
                // It shows that our last response has arrived.
                self.on_ack(host, tools);
                self.follow_peer(host, request);
                self.serve(tools, flow, request);
                return Some(Notice::Reinvite);
            }
            Method::Update if !request.body.is_empty() => 488,
            Method::Update if self.state != State::Called => {
                terms = Terms::asked(&tools.config, request).unwrap_or(None);
                self.timer = terms.map(|terms| terms.start(host.now()));
                self.follow_peer(host, request);
                200
            }
            Method::Update | Method::Info | Method::Options => {
                if request.method == Method::Info && !is_repeat {
                    notice = Some(Notice::Info);
                }
                self.dialog.remote_sequence = Some(request.sequence);
                200
            }
            _ => 405,
        };
        let own_address = host.address(flow.local);
        let reliability = tools.config.reliability;
        reply(host, tools, flow, request, status, self.tag, |out| match (request.method, status) {
            (Method::Update, 200) => {
                out.header(Name::Contact).add(&self.dialog.contact[..]);
                if let Some(terms) = terms {
                    terms.write_in_response(out);
                }
            }
            (Method::Update, 488) => {
                // RFC 3311 section 5.2.
                out.header(Name::Warning)
                    .add("399 ")
                    .add(own_address)
                    .add(" ")
                    .quoted(b"send the offer in a re-INVITE");
            }
            (_, 500) => {
                out.header(Name::RetryAfter).add("1");
            }
            (_, 405) => {
                out.header(Name::Allow).add(allowed_methods(reliability));
            }
            (method, _) => write_capabilities(method, reliability, out),
        });
        if request.method == Method::Prack {
            self.on_prack(host, &tools.config, request);
        }
        let ending = match (request.method, status, self.state) {
            (Method::Cancel, 200, State::Called) => Ending::Cancelled,
            (Method::Bye, 200, state) if state != State::Over => Ending::Bye,
            _ => return notice,
        };
        self.close(host, tools);
        Some(Notice::Ended(ending))
    }

    fn on_ack(&mut self, host: &mut impl Host, tools: &mut Tools) -> Option<Notice> {
        let served = self.served.take_if(|served| served.status >= 200)?;
        if self.state == State::Accepted {
            self.state = State::Confirmed;
            self.proceed_to_end(host, tools);
        }
        if served.status < 300 { Some(Notice::Confirmed) } else { self.refusal_is_over(true) }
    }

    fn follow_peer(&mut self, host: &impl Host, request: &Message<'_>) {
        self.dialog.remote_sequence = Some(request.sequence);
        self.dialog.refresh_target(request);
        self.flow = self.dialog.next_hop(host, self.flow);
    }
}
