//! The agent against literal messages, in virtual time.

mod challenges;
mod prack;
mod released_registration;
mod sign_in;
mod transports;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use mcptt_calls::sip::*;
use mcptt_codec::sip::aka::Keys;
use mcptt_codec::sip::{Message, Method, SDP};

const MS: u64 = 1_000_000;
const CONTACT: Contact = Contact { user: b"us", parameters: "" };

#[derive(Default)]
struct Wire {
    now: u64,
    sent: Vec<(u64, Flow, String)>,
    timers: BTreeMap<u32, u64>,
    /// With it, our end is `a@ims` and has no password.
    sim: Option<(Keys, Sim)>,
    incidents: Vec<Incident>,
}

impl Host for Wire {
    fn now(&self) -> u64 {
        self.now
    }
    fn address(&self, _: u32) -> SocketAddr {
        "127.0.0.1:5060".parse().unwrap()
    }
    fn may_send_to(&self, ip: IpAddr) -> bool {
        ip.is_loopback()
    }
    fn send(&mut self, flow: &Flow, message: &[u8]) {
        self.sent.push((self.now / MS, *flow, String::from_utf8(message.to_vec()).unwrap()));
    }
    fn repeated(&mut self, due: u64) {
        assert_eq!(due, self.now);
    }
    fn set_timer(&mut self, session: SessionId, next: Option<(bool, u64)>) {
        self.timers.remove(&session.0);
        self.timers.extend(next.map(|(_, due)| (session.0, due)));
    }
    fn credentials(&mut self, _: u32) -> Option<Credentials<'_>> {
        let (keys, sim) = self.sim.as_mut()?;
        Some(Credentials { user: "a@ims".into(), password: None, sim: Some((keys.clone(), sim)) })
    }
    fn tell(&mut self, _: u32, incident: Incident) {
        self.incidents.push(incident);
    }
}

struct Ua {
    agent: Agent,
    wire: Wire,
    flow: Flow,
}

impl Ua {
    fn new(tcp: bool) -> Self {
        Self::with(tcp, |_| {})
    }

    fn with(tcp: bool, change: impl FnOnce(&mut Config)) -> Self {
        let mut config = Config::default();
        config.password = Some("secret".into());
        change(&mut config);
        Self {
            agent: Agent::new(config, 1),
            wire: Wire::default(),
            flow: Flow::to(0, "127.0.0.2:5060".parse().unwrap(), tcp),
        }
    }

    fn request(&mut self, method: Method) -> SessionId {
        let request = Request {
            flow: self.flow,
            uri: b"sip:b@x",
            from: b"sip:a@x",
            to: b"sip:b@x",
            contact: CONTACT,
            route: b"",
            series: None,
        };
        self.agent.request(&mut self.wire, 7, method, &request, |_| {})
    }

    /// Answers a new INVITE with 200, and returns our tag.
    fn answer(&mut self, headers: &str) -> (SessionId, String) {
        let text = request("INVITE", 5, "", headers);
        assert_eq!(self.gets(&text), Some(Event::Invite));
        let session = self.agent.open(&mut self.wire, 7, self.flow, &Message::parse(text.as_bytes()).unwrap(), CONTACT);
        self.agent.respond(&mut self.wire, session, 200, |_| {});
        (session, format!(";tag={}", Message::parse(self.last().as_bytes()).unwrap().to.tag.escape_ascii()))
    }

    fn gets(&mut self, text: &str) -> Option<Event> {
        self.agent.receive(&mut self.wire, self.flow, &Message::parse(text.as_bytes()).unwrap())
    }

    fn last(&self) -> &str {
        &self.wire.sent.last().unwrap().2
    }

    #[track_caller]
    fn assert_last_has(&self, text: &str) {
        assert!(self.last().contains(text), "no {text:?} in:\n{}", self.last());
    }

    #[track_caller]
    fn assert_last_lacks(&self, text: &str) {
        assert!(!self.last().contains(text), "{text:?} is in:\n{}", self.last());
    }

    /// The peer's response to the last request that we sent with this method.
    fn response(&self, method: &str, status: u16, headers: &str) -> String {
        let request = &self.wire.sent.iter().rfind(|sent| sent.2.starts_with(method)).unwrap().2;
        let copied =
            request.lines().filter(|line| ["Via", "From", "Call-ID", "CSeq"].iter().any(|name| line.starts_with(name)));
        format!("SIP/2.0 {status} X\n{}\nTo: <sip:b@x>;tag=b\n{headers}\n", copied.collect::<Vec<_>>().join("\n"))
    }

    fn responds(&mut self, method: &str, status: u16, headers: &str) -> Option<Event> {
        self.gets(&self.response(method, status, headers))
    }

    /// The notices up to this millisecond, and when.
    fn until(&mut self, end: u64) -> Vec<(u64, Notice)> {
        let mut notices = Vec::new();
        while let Some((due, session)) =
            self.wire.timers.iter().map(|(&session, &due)| (due, session)).min().filter(|next| next.0 <= end * MS)
        {
            self.wire.now = due;
            if let Some(Event::Session(7, notice)) = self.agent.expire(&mut self.wire, SessionId(session)) {
                notices.push((due / MS, notice));
            }
        }
        self.wire.now = end * MS;
        notices
    }

    fn times(&self, start: &str) -> Vec<u64> {
        self.wire.sent.iter().filter(|sent| sent.2.starts_with(start)).map(|sent| sent.0).collect()
    }

    /// The status with which a request is answered.
    fn status(&mut self, request: &str) -> Option<u16> {
        let before = self.wire.sent.len();
        self.gets(request);
        Message::parse(self.wire.sent.get(before)?.2.as_bytes()).unwrap().status()
    }
}

fn request(method: &str, sequence: u32, to_tag: &str, headers: &str) -> String {
    format!(
        "{method} sip:us@127.0.0.1 SIP/2.0\nVia: SIP/2.0/UDP 127.0.0.2:5070;branch=z9hG4bK{sequence}\nFrom: <sip:b@x>;tag=b\n\
        To: <sip:a@x>{to_tag}\nCall-ID: c\nCSeq: {sequence} {method}\nContact: <sip:b@127.0.0.3:5080>\n{headers}\n"
    )
}

fn notice(notice: Notice) -> Option<Event> {
    Some(Event::Session(7, notice))
}

const CAPPED: [u64; 11] = [0, 500, 1500, 3500, 7500, 11_500, 15_500, 19_500, 23_500, 27_500, 31_500];

#[test]
fn requests_are_repeated_as_timers_a_and_e_say_and_not_over_tcp() {
    for (method, tcp, times) in [
        (Method::Invite, false, &[0, 500, 1500, 3500, 7500, 15_500, 31_500][..]),
        (Method::Register, false, &CAPPED),
        (Method::Invite, true, &[0]),
    ] {
        let mut ua = Ua::new(tcp);
        ua.request(method);
        assert_eq!(ua.until(99_000), [(32_000, Notice::Ended(Ending::NoResponse))]);
        assert_eq!((&ua.times(method.as_str())[..], ua.agent.sessions()), (times, 0));
    }
}

#[test]
fn an_answer_is_repeated_on_any_transport_and_without_an_ack_the_call_is_ended() {
    for tcp in [false, true] {
        let mut ua = Ua::new(tcp);
        ua.answer("");
        assert_eq!(ua.until(32_000), [(32_000, Notice::Ended(Ending::Lost))]);
        assert_eq!((ua.times("SIP/2.0 200"), ua.times("BYE sip:b@127.0.0.3:5080")), (CAPPED.to_vec(), vec![32_000]));
        assert_eq!(
            ua.wire.sent[0].1.peer.port(),
            if tcp { 5060 } else { 5070 },
            "without rport, to the port in the Via"
        );
    }
}

#[test]
fn requests_follow_the_route_set_of_loose_and_strict_routers() {
    for (routes, start, route, hop) in [
        (
            "<sip:127.0.0.8;lr>, <sip:127.0.0.9:7;lr>",
            "ACK sip:b@127.0.0.3",
            "<sip:127.0.0.9:7;lr>\r\nRoute: <sip:127.0.0.8;lr>",
            "127.0.0.9:7",
        ),
        ("<sip:127.0.0.9>", "ACK sip:127.0.0.9 ", "<sip:b@127.0.0.3>", "127.0.0.9:5060"),
        ("<sip:192.0.2.1;lr>", "ACK sip:b@127.0.0.3", "<sip:192.0.2.1;lr>", "127.0.0.2:5060"),
    ] {
        let mut ua = Ua::new(false);
        ua.request(Method::Invite);
        assert_eq!(
            ua.responds("INVITE", 200, &format!("Record-Route: {routes}\nContact: <sip:b@127.0.0.3>\n")),
            notice(Notice::Answered)
        );
        assert!(
            ua.last().starts_with(start) && ua.last().contains(&format!("\r\nRoute: {route}\r\nMax")),
            "{}",
            ua.last()
        );
        assert_eq!(ua.wire.sent[1].1.peer, hop.parse().unwrap());
    }
}

#[test]
fn each_copy_of_a_final_response_is_acknowledged_and_a_second_answerer_is_sent_away() {
    for status in [200, 486] {
        let mut ua = Ua::new(false);
        ua.request(Method::Invite);
        let response = ua.response("INVITE", status, "");
        assert!(ua.gets(&response).is_some() && ua.gets(&response).is_none() && ua.times("ACK").len() == 2);
        ua.gets(&response.replace("tag=b", "tag=second"));
        assert_eq!(ua.last().starts_with("BYE") && ua.last().contains("tag=second"), status == 200);
    }
}

#[test]
fn a_cancel_waits_for_a_provisional_response() {
    let mut ua = Ua::new(false);
    let session = ua.request(Method::Invite);
    ua.agent.hang_up(&mut ua.wire, session);
    ua.until(100);
    assert_eq!((ua.responds("INVITE", 180, ""), ua.times("CANCEL")), (None, vec![100]));
    assert_eq!(ua.responds("CANCEL", 200, ""), None);
    assert_eq!(ua.until(99_000), [(32_100, Notice::Ended(Ending::HungUp { acknowledged: false }))]);
}

#[test]
fn a_challenge_is_answered_once_unless_the_nonce_was_stale() {
    let (mut ua, challenge) = (Ua::new(false), "Proxy-Authenticate: Digest realm=\"x\", nonce=\"n\"");
    ua.request(Method::Invite);
    assert_eq!(ua.responds("INVITE", 407, &format!("{challenge}\n")), None);
    assert!(
        ua.last().contains("CSeq: 2 INVITE\r\nProxy-Authorization: Digest username=\"a\", realm=\"x\""),
        "{}",
        ua.last()
    );
    assert_eq!(ua.responds("INVITE", 407, &format!("{challenge}, stale=TRUE\n")), None);
    assert_eq!(ua.last().matches("Proxy-Authorization").count(), 1);
    assert_eq!(
        (ua.responds("INVITE", 407, &format!("{challenge}\n")), ua.times("ACK").len()),
        (notice(Notice::Ended(Ending::Response)), 3)
    );
}

#[test]
fn only_the_peer_can_act_in_a_dialog_and_late_copies_start_nothing() {
    let mut ua = Ua::new(false);
    let (session, tag) = ua.answer("");
    assert_eq!(ua.gets(&request("ACK", 5, &tag, "")), notice(Notice::Confirmed));
    for method in ["BYE", "INVITE", "UPDATE"] {
        let good = request(method, 6, &tag, "");
        for forged in [
            good.replace("tag=b", "tag=z"),
            good.replace("ID: c", "ID: d"),
            good.replace(&tag, ";tag=0123456789abcdef"),
        ] {
            assert_eq!(ua.status(&forged), Some(481));
        }
        assert_eq!(ua.status(&request(method, 4, &tag, "")), Some(500));
    }
    assert_eq!([ua.status(&request("BYE", 5, "", "")), ua.status(&request("INVITE", 5, "", ""))], [Some(481), None]);
    assert!(ua.agent.is_steady(session));
    assert_eq!(ua.gets(&request("BYE", 6, &tag, "")), notice(Notice::Ended(Ending::Bye)));
    assert_eq!(
        (ua.status(&request("BYE", 6, &tag, "")), ua.gets(&request("INVITE", 5, "", "")), ua.agent.sessions()),
        (Some(200), None, 0)
    );
}

#[test]
fn crossing_reinvites_get_491_and_are_sent_again() {
    let mut ua = Ua::new(false);
    let (session, tag) = ua.answer("");
    assert!(!ua.agent.request_in(&mut ua.wire, session, Method::Invite, |_| {}), "not before the ACK");
    ua.gets(&request("ACK", 5, &tag, ""));
    assert!(ua.agent.request_in(&mut ua.wire, session, Method::Invite, |_| {}));
    assert_eq!((ua.status(&request("INVITE", 6, &tag, "")), ua.responds("INVITE", 491, "")), (Some(491), None));
    ua.until(2000);
    assert!(ua.last().contains("CSeq: 2 INVITE"));
    assert_eq!(ua.responds("INVITE", 200, ""), notice(Notice::Changed));
}

#[test]
fn a_session_is_refreshed_by_whoever_was_named_or_else_it_ends() {
    let run = |headers: &str| {
        let mut ua = Ua::new(false);
        let (_, tag) = ua.answer(headers);
        ua.gets(&request("ACK", 5, &tag, ""));
        (ua.until(100_000), ua.times("UPDATE").first().copied())
    };
    let lost = |at: u64| (at, Notice::Ended(Ending::Lost));
    assert_eq!(run("k: timer\nx: 120;refresher=uac\n"), (vec![lost(88_000)], None));
    assert_eq!(run("k: timer\nx: 120\n"), (vec![(60_000, Notice::RefreshDue), lost(88_000)], None));
    assert_eq!(run("x: 100\nAllow: BYE, UPDATE\n"), (vec![lost(68_000)], Some(50_000)));
    assert_eq!(run(""), (vec![], None));
}

#[test]
fn what_we_cannot_do_gets_its_status() {
    let mut ua = Ua::new(false);
    for (text, status, header) in [
        (request("OPTIONS", 1, "", ""), 200, "Allow: INVITE"),
        (request("FOO", 1, "", ""), 501, "Allow: INVITE"),
        (request("CANCEL", 1, "", ""), 481, ""),
        (request("INVITE", 1, "", "Require: timer, 100rel\n"), 420, "Unsupported: 100rel\r\nContent"),
        (request("INVITE", 1, "", "k: timer\nx: 89\n"), 422, "Min-SE: 90"),
        (request("INVITE", 1, "", "").replace("sip:us@127.0.0.1", "tel:+1"), 416, ""),
        (request("INVITE", 1, "", "").replace("Contact", "X"), 400, ""),
        (request("INVITE", 1, "", &format!("X: {}\n", "x".repeat(9000))), 513, ""),
    ] {
        assert!(ua.status(&text) == Some(status) && ua.last().contains(header), "{status}: {}", ua.last());
    }
    assert_eq!((ua.agent.sessions(), ua.wire.timers.len()), (0, 0));
}

const DESCRIPTION: &str =
    "v=0\r\no=- 1 1 IN IP4 127.0.0.3\r\ns=-\r\nc=IN IP4 127.0.0.3\r\nt=0 0\r\nm=audio 4000 RTP/AVP 8\r\n";

fn with_description(method: &str, sequence: u32, to_tag: &str) -> String {
    request(method, sequence, to_tag, "Content-Type: application/sdp\n") + DESCRIPTION
}

#[test]
fn an_invite_without_a_body_gets_our_offer_and_each_ack_is_reported_with_the_answer() {
    let mut ua = Ua::new(false);
    let text = request("INVITE", 5, "", "Content-Length: 0\n");
    let invite = Message::parse(text.as_bytes()).unwrap();
    assert_eq!(ua.gets(&text), Some(Event::Invite));
    assert_eq!(Invitation::read(&invite).unwrap().sdp, None);
    let session = ua.agent.open(&mut ua.wire, 7, ua.flow, &invite, CONTACT);
    for sequence in [5, 7, 9] {
        ua.agent.respond(&mut ua.wire, session, 200, |out| {
            out.part(SDP, |body| body.extend_from_slice(b"our offer"));
        });
        let ok = Message::parse(ua.last().as_bytes()).unwrap();
        assert_eq!(ok.part(SDP), Some(&b"our offer"[..]));
        let tag = format!(";tag={}", ok.to.tag.escape_ascii());
        assert_eq!(ua.status(&request("INVITE", sequence + 1, &tag, "")), Some(491), "it has overtaken the answer");
        assert_eq!(ua.gets(&request("ACK", sequence + 1, &tag, "")), None);
        let ack = with_description("ACK", sequence, &tag);
        assert_eq!([ua.gets(&ack), ua.gets(&ack)], [notice(Notice::Confirmed), None]);
        assert_eq!(ua.gets(&request("INVITE", sequence + 2, &tag, "")), notice(Notice::Reinvite));
    }
}

#[test]
fn the_ack_of_a_reinvite_with_an_offer_is_reported_unless_the_next_overtakes_it() {
    let mut ua = Ua::new(false);
    let (session, tag) = ua.answer("");
    ua.gets(&request("ACK", 5, &tag, ""));
    for sequence in [6, 7] {
        assert_eq!(ua.gets(&with_description("INVITE", sequence, &tag)), notice(Notice::Reinvite));
        ua.agent.respond(&mut ua.wire, session, 200, |_| {});
    }
    assert_eq!(ua.gets(&request("ACK", 6, &tag, "")), None);
    assert_eq!(ua.gets(&request("ACK", 7, &tag, "")), notice(Notice::Confirmed));
}

#[test]
fn an_offer_in_an_update_is_refused_and_the_call_goes_on() {
    let mut ua = Ua::new(false);
    let (session, tag) = ua.answer("");
    ua.gets(&request("ACK", 5, &tag, ""));
    assert_eq!(ua.status(&with_description("UPDATE", 6, &tag)), Some(488));
    assert!(ua.last().contains("\r\nWarning: 399 127.0.0.1:5060 \"send the offer in a re-INVITE\""));
    assert_eq!(ua.status(&request("UPDATE", 7, &tag, "")), Some(200));
    assert!(ua.agent.is_steady(session));
}

#[test]
fn a_keep_alive_is_no_fault_and_only_a_ping_on_tcp_is_answered() {
    let mut ua = Ua::new(false);
    for datagram in [&b""[..], b"\r\n", b"\r\n\r\n", b"\0\0\0\0", b"\0\x01\0\0\x21\x12\xA4\x42transaction!"] {
        assert!(matches!(ua.agent.read(&mut ua.wire, ua.flow, datagram), Ok(None)), "{datagram:?}");
    }
    assert!(ua.wire.sent.is_empty());
    assert!(ua.agent.read(&mut ua.wire, ua.flow, b"ping").is_err());
    let mut ua = Ua::new(true);
    assert!(matches!(ua.agent.read(&mut ua.wire, ua.flow, b"\r\n\r\n"), Ok(None)));
    assert_eq!(ua.last(), "\r\n");
}
