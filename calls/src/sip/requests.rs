//! Requests that reach us.

use mcptt_codec::sip::{self, Message, Method, Name, Uri, Writer};

use super::dialog::own_number;
use super::session::{ALLOWED, Served, Session, State, Tools};
use super::session_timer::Terms;
use super::transaction::Repeater;
use super::{Agent, Ending, Event, Flow, Host, Notice, Transport};

const EXTENSIONS: [&[u8]; 3] = [b"timer", b"path", b"recipient-list-invite"];
/// A dialog keeps its INVITE's headers, so this bounds its memory.
const MAX_INVITE_HEADERS: usize = 8192;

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
    (status, tag): (u16, u64),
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
        reply(host, &mut self.tools, flow, request, (status, tag), add);
    }

    /// Reads a datagram, or a message of a stream. A faulty request gets its error if it can, and a keep-alive its pong.
    pub fn read<'a>(
        &mut self,
        host: &mut impl Host,
        flow: Flow,
        bytes: &'a [u8],
    ) -> Result<Option<Message<'a>>, sip::Error> {
        if bytes.trim_ascii_start().is_empty() {
            flow.is_tcp().then(|| host.send(&flow, b"\r\n"));
            return Ok(None);
        }
        let message = Message::parse(bytes).and_then(|message| match message.header(Name::ContentLength) {
            None if flow.is_tcp() => Err(sip::Error::Header(Name::ContentLength)),
            _ => Ok(Some(message)),
        });
        if let Some((error, request)) =
            message.as_ref().err().and_then(|&error| Some((error, Message::salvage(bytes)?)))
        {
            let (us, cause) = (host.address(flow.local), error.to_string());
            self.reply(host, flow, &request, error.status(), |out| {
                _ = out.header(Name::Warning).add("399 ").add(us).add(" ").quoted(cause.as_bytes())
            });
        }
        message
    }

    /// Our tag is the same for an INVITE, its repeats and its CANCEL, so it finds their session.
    pub(super) fn tag_for(&self, flow: Flow, request: &Message<'_>) -> u64 {
        self.tools.keyed((flow.local, request.call_id, request.from.tag, request.sequence))
    }

    pub(super) fn on_request(&mut self, host: &mut impl Host, flow: Flow, request: &Message<'_>) -> Option<Event> {
        let (method, is_outside) = (request.method, request.to.tag.is_empty());
        if !matches!(method, Method::Ack | Method::Cancel) && !self.is_acceptable(host, flow, request) {
            return None;
        }
        let tag = if is_outside { Some(self.tag_for(flow, request)) } else { own_number(request.to.tag) };
        let is_for = |session: &Session| {
            let is_peer = session.state == State::Calling || session.dialog.remote_tag == request.from.tag;
            session.dialog.call_id == request.call_id && is_peer && session.state != State::Alone
        };
        let id = tag.and_then(|tag| self.by_tag.get(&tag).copied()).filter(|id| is_for(&self.sessions[id.0 as usize]));
        let has_ended = || tag.is_some_and(|tag| self.remains.get(tag).is_some());
        let status = match (id, method) {
            (Some(id), _) if !is_outside || matches!(method, Method::Invite | Method::Cancel) => {
                return self.with(host, id, |session, host, tools| session.on_request(host, tools, flow, request));
            }
            (_, Method::Ack) => return None,
            (_, Method::Invite) if is_outside && has_ended() => return None,
            (_, Method::Invite) if is_outside && request.address(Name::Contact).is_none() => 400,
            (_, Method::Invite) if is_outside => return Some(Event::Invite),
            (_, Method::Register | Method::Publish) => return Some(Event::Request),
            (_, Method::Options) if is_outside => 200,
            (_, Method::Cancel) if has_ended() => 200,
            (_, Method::Bye) if !is_outside && has_ended() => 200,
            _ => 481,
        };
        self.reply(host, flow, request, status, |out| write_capabilities(method, out));
        None
    }

    /// The checks of RFC 3261 section 8.2, and that of RFC 4028. A request that fails one is answered here.
    fn is_acceptable(&mut self, host: &mut impl Host, flow: Flow, request: &Message<'_>) -> bool {
        let is_known = |option: &&[u8]| EXTENSIONS.iter().any(|known| known.eq_ignore_ascii_case(option));
        let unknown = || request.items(Name::Require).filter(|option| !is_known(option));
        let least = self.tools.config.min_session_expires;
        let status = match request.method {
            Method::Other => 501,
            _ if Uri::parse(request.uri()).is_none() => 416,
            _ if unknown().next().is_some() => 420,
            Method::Invite if request.header_length() > MAX_INVITE_HEADERS => 513,
            Method::Invite | Method::Update if Terms::asked(&self.tools.config, request).is_err() => 422,
            _ => return true,
        };
        self.reply(host, flow, request, status, |out| match status {
            501 => _ = out.header(Name::Allow).add(ALLOWED),
            420 => unknown().take(16).for_each(|option| _ = out.header(Name::Unsupported).add(option)),
            422 => _ = out.header(Name::MinSe).add(least),
            _ => {}
        });
        false
    }
}

fn write_capabilities(method: Method, out: &mut Writer) {
    if method == Method::Options {
        out.header(Name::Allow).add(ALLOWED).header(Name::Supported).add("timer");
        out.header(Name::Accept).add("application/sdp, multipart/mixed");
    }
}

impl Session {
    pub(super) fn serve(&mut self, tools: &mut Tools, flow: Flow, invite: &Message<'_>) {
        self.served = Some(Served {
            flow: way_back(flow, invite),
            sequence: invite.sequence,
            branch: tools.keyed(invite.via.branch),
            headers: tools.writer.response_headers(invite, flow.peer, self.tag).to_vec(),
            terms: Terms::asked(&tools.config, invite).unwrap_or(None),
            status: 0,
            response: Repeater::default(),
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
        let (last, mut notice, mut terms) = (self.dialog.remote_sequence, None, None);
        let is_repeat = last == Some(request.sequence);
        let status = match request.method {
            // It has overtaken the answer, and will be sent again.
            _ if self.state == State::Calling => return None,
            Method::Ack => return served.is_some().then(|| self.on_ack(host, tools))?,
            Method::Cancel if served.is_some() && !is_same_branch() => 481,
            Method::Cancel => 200,
            Method::Invite if is_same_branch() => {
                let answered = served.filter(|served| served.status != 0)?;
                host.send(&answered.flow, &answered.response.message);
                return None;
            }
            // It has come by two paths (section 8.2.2.2).
            Method::Invite if served.is_some() => 482,
            Method::Invite if is_repeat || request.to.tag.is_empty() => return None,
            _ if last > Some(request.sequence) => 500,
            Method::Bye => 200,
            _ if self.state == State::Over || self.wants_end => 481,
            Method::Invite if self.served.as_ref().is_some_and(|served| served.status < 200) => 500,
            Method::Invite if self.invite.as_ref().is_some_and(|invite| invite.retry_at.is_none()) => 491,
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
                notice = Some(Notice::Info).filter(|_| request.method == Method::Info && !is_repeat);
                self.dialog.remote_sequence = Some(request.sequence);
                200
            }
            _ => 405,
        };
        reply(host, tools, flow, request, (status, self.tag), |out| match (request.method, status) {
            (Method::Update, 200) => {
                out.header(Name::Contact).add(&self.dialog.contact[..]);
                terms.iter().for_each(|terms| terms.write_in_response(out));
            }
            (_, 500) => _ = out.header(Name::RetryAfter).add("1"),
            (_, 405) => _ = out.header(Name::Allow).add(ALLOWED),
            (method, _) => write_capabilities(method, out),
        });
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
