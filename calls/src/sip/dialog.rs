//! What a dialog remembers, and the requests that follow from it (RFC 3261 section 12).

use mcptt_codec::sip::{Address, Message, Method, Name, Piece, TLS_PORT, Uri, Writer, parameter};

use super::transaction::TransactionKey;
use super::{Contact, Flow, Host, Request, Transport};

const BRANCH_COOKIE: &str = "z9hG4bK";

#[derive(Clone, Debug, Default)]
pub(super) struct Dialog {
    pub(super) call_id: Vec<u8>,
    /// The values of our requests' From and To.
    local: Vec<u8>,
    remote: Vec<u8>,
    pub(super) remote_tag: Vec<u8>,
    pub(super) contact: Vec<u8>,
    target: Vec<u8>,
    routes: Vec<Vec<u8>>,
    pub(super) local_sequence: u32,
    pub(super) remote_sequence: Option<u32>,
    pub(super) allows_update: bool,
}

impl Dialog {
    pub(super) fn calling(host: &impl Host, request: &Request<'_>, call_id: Vec<u8>, tag: u64) -> Self {
        let routes = if request.route.is_empty() { Vec::new() } else { vec![request.route.to_vec()] };
        Self {
            call_id,
            local: join(&[&"<", &request.from, &">;tag=", &tag]),
            remote: join(&[&"<", &request.to, &">"]),
            contact: contact(host, &request.flow, request.contact),
            target: request.uri.to_vec(),
            routes,
            local_sequence: request.series.map_or(0, |(_, sequence)| sequence.saturating_sub(1)),
            ..Self::default()
        }
    }

    pub(super) fn called(host: &impl Host, flow: &Flow, invite: &Message<'_>, ours: Contact<'_>, tag: u64) -> Self {
        let mut dialog = Self {
            call_id: invite.call_id.to_vec(),
            local: join(&[&invite.header(Name::To).unwrap_or_default(), &";tag=", &tag]),
            remote: invite.header(Name::From).unwrap_or_default().to_vec(),
            remote_tag: invite.from.tag.to_vec(),
            contact: contact(host, flow, ours),
            routes: invite.items(Name::RecordRoute).map(<[u8]>::to_vec).collect(),
            remote_sequence: Some(invite.sequence),
            ..Self::default()
        };
        dialog.refresh_target(invite);
        dialog
    }

    pub(super) fn confirm(&mut self, response: &Message<'_>) {
        self.remote = response.header(Name::To).unwrap_or_default().to_vec();
        self.remote_tag = response.to.tag.to_vec();
        self.routes = response.items(Name::RecordRoute).map(<[u8]>::to_vec).collect();
        self.routes.reverse();
        self.refresh_target(response);
    }

    pub(super) fn refresh_target(&mut self, message: &Message<'_>) {
        if let Some(contact) = message.address(Name::Contact) {
            contact.uri.clone_into(&mut self.target);
        }
        self.allows_update |= message.lists(Name::Allow, "UPDATE");
    }

    /// To the first route or else the target, if that is an address. The transport stays, and so does a connection.
    pub(super) fn next_hop(&self, host: &impl Host, flow: Flow) -> Flow {
        let uri = self.first_route().unwrap_or(&self.target);
        let Some(uri) = Uri::parse(uri) else { return flow };
        let Some(mut next) = uri.socket_address() else { return flow };
        if uri.port.is_none() && host.uses_tls(flow.local) {
            next.set_port(TLS_PORT);
        }
        if !host.may_send_to(next.ip()) {
            return flow;
        }
        if flow.is_tcp() && next.ip() == flow.peer.ip() {
            return Flow { transport: Transport::Tcp { listens_on: next.port() }, ..flow };
        }
        Flow::to(flow.local, next, flow.is_tcp())
    }

    /// Starts a request with all that section 12.2.1.1 asks for, also through a strict router.
    pub(super) fn write(&self, host: &impl Host, flow: &Flow, key: TransactionKey, out: &mut Writer) {
        let strict_router = self.first_route().filter(|uri| is_strict_router(uri));
        out.request(key.method, strict_router.unwrap_or(&self.target));
        write_via(out, host, flow, key.branch);
        // A strict router is the Request-URI, and the target takes its place at the end of the route.
        let routes = if strict_router.is_some() { &self.routes[1..] } else { &self.routes[..] };
        for route in routes {
            out.header(Name::Route).add(&route[..]);
        }
        if strict_router.is_some() {
            out.header(Name::Route).add("<").add(&self.target[..]).add(">");
        }
        out.header(Name::MaxForwards).add("70");
        out.header(Name::From).add(&self.local[..]);
        out.header(Name::To).add(&self.remote[..]);
        out.header(Name::CallId).add(&self.call_id[..]);
        write_cseq(out, key.sequence, key.method);
        if matches!(key.method, Method::Invite | Method::Update | Method::Register) {
            out.header(Name::Contact).add(&self.contact[..]);
        }
    }

    fn first_route(&self) -> Option<&[u8]> {
        Some(Address::parse(self.routes.first()?)?.uri)
    }
}

fn is_strict_router(uri: &[u8]) -> bool {
    Uri::parse(uri).is_some_and(|uri| parameter(uri.parameters, "lr").is_none())
}

pub(super) fn write_via(out: &mut Writer, host: &impl Host, flow: &Flow, branch: u64) {
    let uses_tls = host.uses_tls(flow.local);
    let protocol = match flow.transport {
        Transport::Udp => "SIP/2.0/UDP ",
        Transport::Tcp { .. } if uses_tls => "SIP/2.0/TLS ",
        Transport::Tcp { .. } => "SIP/2.0/TCP ",
    };
    out.header(Name::Via).add(protocol).add(host.address(flow.local));
    out.add(";branch=").add(BRANCH_COOKIE).add(branch).add(";rport");
    if uses_tls {
        // The peer may send its own requests on this connection (RFC 5923).
        out.add(";alias");
    }
}

pub(super) fn write_cseq(out: &mut Writer, sequence: u32, method: Method) {
    out.header(Name::CSeq).add(sequence).add(" ").add(method.as_str());
}

/// A CANCEL, or the ACK of a failure, which belong to the INVITE's transaction (sections 9.1 and 17.1.1.3).
pub(super) fn write_companion(out: &mut Writer, method: Method, invite: &Message<'_>, to: &Message<'_>) {
    out.request(method, invite.uri());
    for name in [Name::Via, Name::Route, Name::MaxForwards, Name::From, Name::CallId] {
        out.copy(invite, name);
    }
    out.copy(to, Name::To);
    write_cseq(out, invite.sequence, method);
}

/// The number in a tag that we have made.
pub(super) fn own_number(text: &[u8]) -> Option<u64> {
    let digits: &[u8; 16] = text.try_into().ok()?;
    // With no early exit, this compiles to vector instructions.
    let is_hex = digits.iter().fold(true, |all, digit| all & digit.is_ascii_hexdigit());
    if !is_hex {
        return None;
    }
    let mut number = 0;
    for digit in digits {
        // In ASCII, only letters have bit 6 set, and a letter's value is nine more than its low four bits.
        let value = (digit & 15) + 9 * (digit >> 6);
        number = number << 4 | u64::from(value);
    }
    Some(number)
}

pub(super) fn own_branch(branch: &[u8]) -> Option<u64> {
    own_number(branch.strip_prefix(BRANCH_COOKIE.as_bytes())?)
}

fn contact(host: &impl Host, flow: &Flow, ours: Contact<'_>) -> Vec<u8> {
    let end = match flow.transport {
        Transport::Udp => ">",
        Transport::Tcp { .. } if host.uses_tls(flow.local) => ";transport=tls>",
        Transport::Tcp { .. } => ";transport=tcp>",
    };
    let at = if ours.user.is_empty() { "" } else { "@" };
    join(&[&"<sip:", &ours.user, &at, &host.address(flow.local), &end, &ours.parameters])
}

pub(super) fn join(pieces: &[&dyn Piece]) -> Vec<u8> {
    let mut text = Vec::with_capacity(64);
    for piece in pieces {
        piece.append_to(&mut text);
    }
    text
}
