//! One server in virtual time, and UEs whose messages are in the forms of the MCOP client and of baresip.

use std::net::SocketAddr;
use std::sync::Arc;

use mcptt_calls::network_floor::Side;
use mcptt_calls::server::{Config, Server, System, User, Users, Verdict};
use mcptt_calls::sip::Flow;
use mcptt_codec::sip::{Message, SDP};

use super::Place;
use crate::S;

pub const ALICE: usize = 0;
pub const BOB: usize = 1;

/// With neither `a=ssrc` nor `mc_floor_ssrc`, and with capability negotiation.
pub const MCOP_OFFER: &str = "v=0\r\no=organization 1983 678901 IN IP4 127.0.0.2\r\ns=-\r\nc=IN IP4 127.0.0.2\r\n\
    t=0 0\r\nm=audio 4000 RTP/AVP 104 105 8 101\r\ni=speech\r\nb=RS:600\r\nb=RR:2000\r\na=ptime:20\r\n\
    a=rtpmap:104 AMR-WB/16000/1\r\na=fmtp:104 octet-align=0\r\na=rtpmap:105 AMR-WB/16000/1\r\n\
    a=fmtp:105 octet-align=1\r\na=rtpmap:8 PCMA/8000/1\r\na=rtpmap:101 telephone-event/16000/1\r\na=fmtp:101 0-16\r\n\
    a=tcap:1 RTP/AVPF\r\na=pcfg:1 t=1\r\na=sendrecv\r\na=rtcp-mux\r\n\
    m=application 4002 udp MCPTT\r\na=fmtp:MCPTT mc_priority=7;mc_granted;mc_implicit_request\r\n";

pub const MCOP_ANSWER: &str = "v=0\r\no=organization 1983 678901 IN IP4 127.0.0.3\r\ns=-\r\nc=IN IP4 127.0.0.3\r\n\
    t=0 0\r\nm=audio 5000 RTP/AVP 105 101\r\nb=RS:0\r\nb=RR:800\r\na=ptime:40\r\na=maxptime:80\r\n\
    a=rtpmap:105 AMR-WB/16000/1\r\na=fmtp:105 octet-align=1; mode-set=0,1,2\r\n\
    a=rtpmap:101 telephone-event/16000/1\r\na=fmtp:101 0-15\r\na=sendrecv\r\n\
    m=application 5002 udp MCPTT\r\na=fmtp:MCPTT mc_priority=7\r\n";

/// A phone, which has no floor control.
pub const BARESIP_ANSWER: &str = "v=0\r\no=- 2890 17 IN IP4 127.0.0.3\r\ns=-\r\nc=IN IP4 127.0.0.3\r\nt=0 0\r\n\
    a=tool:baresip 1.0.0\r\nm=audio 5000 RTP/AVP 8\r\na=rtpmap:8 PCMA/8000\r\na=sendrecv\r\na=label:1\r\n\
    a=ssrc:77 cname:sip:bob@x\r\na=minptime:20\r\na=ptime:20\r\nm=application 0 udp 0\r\n";

const TAGS: &str = ";+g.3gpp.mcptt;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\"";

pub fn header<'a>(message: &'a str, name: &str) -> &'a str {
    message.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap_or_default()
}

/// The method of a request, or the status of a response.
pub fn kind(message: &str) -> &str {
    message.trim_start_matches("SIP/2.0 ").split(' ').next().unwrap()
}

pub fn sdp_of(message: &str) -> &str {
    str::from_utf8(Message::parse(message.as_bytes()).unwrap().part(SDP).unwrap()).unwrap()
}

/// The lines of a message's description from `m=audio` on.
pub fn media_of(message: &str) -> &str {
    let sdp = sdp_of(message);
    &sdp[sdp.find("m=audio").unwrap()..]
}

/// An `mcptt-info` part with these parameters.
pub fn info(parameters: &str) -> (&'static str, String) {
    let text = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\">\n\
        <mcptt-Params>{parameters}</mcptt-Params>\n</mcpttinfo>"
    );
    ("application/vnd.3gpp.mcptt-info+xml", text)
}

pub fn sdp(text: &str) -> (&'static str, String) {
    (SDP, text.to_owned())
}

fn with_body(head: &str, parts: &[(&str, String)]) -> String {
    let mut body = String::new();
    let mut content_type = String::new();
    if let [(kind, text)] = parts {
        content_type = format!("Content-Type: {kind}\r\n");
        body.clone_from(text);
    } else if !parts.is_empty() {
        content_type = "Content-Type: multipart/mixed;boundary=8f1c\r\n".to_owned();
        for (kind, text) in parts {
            body += &format!("--8f1c\r\nContent-Type: {kind}\r\n\r\n{text}\r\n");
        }
        body += "--8f1c--\r\n";
    }
    format!("{head}{content_type}Content-Length: {}\r\n\r\n{body}", body.len())
}

pub struct Ue {
    name: &'static str,
    /// What its Via and its Contact say.
    pub address: SocketAddr,
    /// Where its packets come from, which is a proxy's address if it is behind one.
    pub source: SocketAddr,
    pub contact_parameters: &'static str,
    /// The From, To and Call-ID of its requests in its last call.
    dialog: [String; 3],
}

pub struct Bench {
    pub server: Server,
    pub(super) place: Place,
    pub ues: Vec<Ue>,
    /// The Request-URI of the UEs' requests.
    pub service: &'static str,
    sequence: u32,
}

impl Bench {
    /// With Alice and Bob, who have not registered.
    pub fn with(change: impl FnOnce(&mut Config)) -> Self {
        let mut users = Users::default();
        for id in ["sip:alice@x", "sip:bob@x", "sip:carol@x"] {
            users.add(id, None, User::default()).unwrap();
        }
        let mut config = Config::default();
        config.users = Arc::new(users);
        config.domain = "x".to_owned();
        change(&mut config);
        let system = System::new(config, 1);
        system.add_partner("partner", "127.0.0.9:5060".parse().unwrap());
        let server = Server::new(Arc::new(system), 0);
        let mut bench =
            Self { server, place: Place::default(), ues: Vec::new(), service: "sip:mcptt-pf@x", sequence: 0 };
        bench.add_ue("alice", "127.0.0.2:5060");
        bench.add_ue("bob", "127.0.0.3:5060");
        bench
    }

    /// With Alice and Bob signed in.
    pub fn new() -> Self {
        let mut bench = Self::with(|_| {});
        bench.sign_in(ALICE, "urn:uuid:a");
        bench.sign_in(BOB, "urn:uuid:b");
        bench
    }

    /// With a call from Alice to Bob that is up.
    pub fn in_call(answer: &str) -> Self {
        let mut bench = Self::new();
        bench.call(MCOP_OFFER, answer);
        bench
    }

    pub fn add_ue(&mut self, name: &'static str, address: &str) -> usize {
        let address = address.parse().unwrap();
        self.ues.push(Ue { name, address, source: address, contact_parameters: "", dialog: Default::default() });
        self.ues.len() - 1
    }

    pub fn wait(&mut self, seconds: u64) {
        self.place.wait(&mut self.server, seconds * S);
    }

    pub fn deliver(&mut self, from: usize, bytes: &[u8]) {
        let flow = Flow::to(0, self.ues[from].source, false);
        if let Some(message) = self.server.read(&mut self.place, flow, bytes) {
            self.server.receive(&mut self.place, flow, &message);
        }
    }

    /// Takes the oldest message for this UE, passing over any 100 Trying.
    pub fn poll(&mut self, ue: usize) -> Option<String> {
        self.place.sent.retain(|(_, message)| kind(message) != "100");
        let index = self.place.sent.iter().position(|(to, _)| *to == self.ues[ue].source)?;
        Some(self.place.sent.remove(index).1)
    }

    /// Takes the next message for this UE, which must have this method or status.
    #[track_caller]
    pub fn expect(&mut self, ue: usize, wanted: &str) -> String {
        let message = self.poll(ue).unwrap_or_default();
        assert_eq!(kind(&message), wanted, "{message}");
        message
    }

    fn head(&self, ue: usize, method: &str, sequence: u32, dialog: &[String; 3]) -> String {
        let Ue { name, address, source, contact_parameters, .. } = &self.ues[ue];
        let [from, to, call_id] = dialog;
        let mut head = format!("{method} {} SIP/2.0\r\n", self.service);
        if source != address {
            head += &format!("Via: SIP/2.0/UDP {source};branch=z9hG4bKp{sequence}\r\n");
        }
        head + &format!(
            "Via: SIP/2.0/UDP {address};branch=z9hG4bK{sequence};rport\r\nFrom: {from}\r\nTo: {to}\r\n\
            Contact: <sip:{name}@{address};transport=udp>{TAGS}{contact_parameters}\r\nCall-ID: {call_id}\r\n\
            CSeq: {sequence} {method}\r\nMax-Forwards: 70\r\n"
        )
    }

    /// Sends a request outside any dialog.
    pub fn begin(&mut self, ue: usize, method: &str, headers: &str, parts: &[(&str, String)]) {
        self.sequence += 1;
        let user = format!("<sip:{}@x>", self.ues[ue].name);
        let to = if method == "INVITE" { format!("<{}>", self.service) } else { user.clone() };
        let dialog = [format!("{user};tag=1"), to, format!("call-{}", self.sequence)];
        let head = self.head(ue, method, self.sequence, &dialog) + headers;
        self.deliver(ue, with_body(&head, parts).as_bytes());
    }

    /// Sends a request in the UE's last call.
    pub fn request(&mut self, ue: usize, method: &str, headers: &str, parts: &[(&str, String)]) {
        self.sequence += 1;
        let head = self.head(ue, method, self.sequence, &self.ues[ue].dialog) + headers;
        self.deliver(ue, with_body(&head, parts).as_bytes());
    }

    /// Takes the final response to the UE's INVITE, which must have this status, and acknowledges it with these bodies.
    #[track_caller]
    pub fn acknowledge(&mut self, ue: usize, status: &str, parts: &[(&str, String)]) -> String {
        let response = self.expect(ue, status);
        let dialog = ["From", "To", "Call-ID"].map(|name| header(&response, name).to_owned());
        let head = self.head(ue, "ACK", Message::parse(response.as_bytes()).unwrap().sequence, &dialog);
        self.ues[ue].dialog = dialog;
        self.deliver(ue, with_body(&head, parts).as_bytes());
        response
    }

    /// Gives an INVITE a final response, and takes the ACK.
    #[track_caller]
    pub fn respond(&mut self, ue: usize, invite: &str, status: u16, parts: &[(&str, String)]) {
        let mut to = header(invite, "To").to_owned();
        if !to.contains(";tag=") {
            to += ";tag=2";
        }
        let mut head = format!("SIP/2.0 {status} Reason\r\nTo: {to}\r\nContact: <sip:{}>\r\n", self.ues[ue].address);
        for name in ["Via", "From", "Call-ID", "CSeq"] {
            head += &format!("{name}: {}\r\n", header(invite, name));
        }
        self.ues[ue].dialog = [to, header(invite, "From").to_owned(), header(invite, "Call-ID").to_owned()];
        self.deliver(ue, with_body(&head, parts).as_bytes());
        self.expect(ue, "ACK");
    }

    /// Answers the INVITE that has come with this description, and returns that INVITE.
    #[track_caller]
    pub fn answer(&mut self, ue: usize, answer: &str) -> String {
        let invite = self.expect(ue, "INVITE");
        self.respond(ue, &invite, 200, &[sdp(answer)]);
        invite
    }

    pub fn publish(&mut self, ue: usize, client_id: &str, headers: &str) {
        let id = format!("<mcptt-client-id type=\"Normal\"><mcpttString>{client_id}</mcpttString></mcptt-client-id>");
        let settings = "<poc-settings><entity><am-settings><answer-mode>automatic</answer-mode></am-settings></entity>\
            </poc-settings>";
        let parts = [info(&id), ("application/poc-settings+xml", settings.to_owned())];
        self.begin(ue, "PUBLISH", &format!("Event: poc-settings\r\n{headers}"), &parts);
    }

    /// Registers without a body, and gives the client ID in the PUBLISH.
    #[track_caller]
    pub fn sign_in(&mut self, ue: usize, client_id: &str) {
        self.begin(ue, "REGISTER", "Expires: 600000\r\n", &[]);
        self.expect(ue, "200");
        self.publish(ue, client_id, "Expires: 4294967295\r\n");
        self.expect(ue, "200");
    }

    /// Sends the INVITE of a private call. `offer` may be empty.
    pub fn invite(&mut self, caller: usize, callee: &str, offer: &str, headers: &str, indicators: &str) {
        let list = format!("<resource-lists><list><entry uri=\"sip:{callee}\"/></list></resource-lists>");
        let mut parts = vec![
            ("application/resource-lists+xml", list),
            info(&format!("<session-type>private</session-type>{indicators}")),
        ];
        if !offer.is_empty() {
            parts.push(sdp(offer));
        }
        self.begin(caller, "INVITE", headers, &parts);
    }

    /// Alice calls Bob. Returns the INVITE that Bob gets, and the 200 that Alice gets.
    #[track_caller]
    pub fn call(&mut self, offer: &str, answer: &str) -> [String; 2] {
        self.invite(ALICE, "bob@x", offer, "", "");
        [self.answer(BOB, answer), self.acknowledge(ALICE, "200", &[])]
    }

    /// A re-INVITE that the other user answers. Returns what that user gets, and the 200.
    #[track_caller]
    pub fn change(&mut self, from: usize, offer: &str, answer: &str) -> [String; 2] {
        self.request(from, "INVITE", "", &[sdp(offer)]);
        [self.answer(1 - from, answer), self.acknowledge(from, "200", &[])]
    }

    pub fn on_rtp_port(&mut self, from: Side, packet: &[u8]) -> Verdict {
        self.server.on_rtp_port(&mut self.place, 0, from, packet)
    }

    /// What becomes of a voice packet of the caller's, and of one of the callee's.
    pub fn voices(&mut self) -> [Verdict; 2] {
        Side::BOTH.map(|side| self.on_rtp_port(side, b"\x80\x08\0\x01\0\0\0\0\xDE\xAD\xBE\xEFvoice"))
    }
}
