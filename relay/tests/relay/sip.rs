//! The MCPTT server on real sockets, against clients that are made of literal text.

mod baresip;
mod xdp;

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::*;

pub fn server(change: impl FnOnce(&mut mcptt_settings::Settings)) -> (Relay, SocketAddr) {
    let mut settings = mcptt_settings::Settings::default();
    ["listen_sip=127.0.0.1:0", "listen_ng=127.0.0.1:0", "workers=2", "pin=false", "server.password=", "server.t1=1min"]
        .into_iter()
        .for_each(|key| settings.assign(key));
    change(&mut settings);
    let config = Config::read(&mut settings);
    settings.finish().unwrap();
    let relay = place::start_relay(config);
    let address = relay.shards().sip_address().unwrap();
    (relay, address)
}

pub struct Client {
    user: String,
    sip: UdpSocket,
    audio: UdpSocket,
    /// It is not the port above the audio's, so the description names it.
    rtcp: UdpSocket,
    floor: UdpSocket,
    sequence: std::cell::Cell<u32>,
}

fn header<'a>(message: &'a str, name: &str) -> &'a str {
    message.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap_or_default()
}

/// The status, and the MCPTT warning code if there is one.
pub fn verdict(response: &str) -> String {
    let warning = header(response, "Warning").split('"').nth(1).filter(|text| text.starts_with('1'));
    format!("{} {}", &response[8..11], warning.map_or("", |text| &text[..3])).trim().to_owned()
}

fn info(parameters: &str) -> String {
    format!(
        "--b\r\nContent-Type: application/vnd.3gpp.mcptt-info+xml\r\n\r\n<mcpttinfo><mcptt-Params>{parameters}</mcptt-Params></mcpttinfo>\r\n"
    )
}

impl Client {
    pub fn at(ip: &str, user: &str, server: SocketAddr) -> Self {
        let [sip, audio, rtcp, floor] = [(); 4].map(|()| socket((place::ue_ip(ip), 0)));
        sip.connect(server).unwrap();
        Self { user: user.to_owned(), sip, audio, rtcp, floor, sequence: 0.into() }
    }

    /// Without a `to`, it starts a new call.
    fn text(&self, method: &str, to: Option<&str>, headers: &str, parts: &str) -> String {
        let (address, user, sequence) =
            (self.sip.local_addr().unwrap(), &self.user, self.sequence.replace(self.sequence.get() + 1) + 1);
        let (to, call) = to.map_or((format!("<sip:{user}>"), format!("{address}-{sequence}")), |ok| {
            (header(ok, "To").into(), header(ok, "Call-ID").into())
        });
        let body = if parts.is_empty() { String::new() } else { format!("{parts}--b--\r\n") };
        format!(
            "{method} sip:mcptt-pf@mcptt.test SIP/2.0\r\nv: SIP/2.0/UDP {address};branch=z9hG4bK{sequence}\r\nf: <sip:{user}>;tag=1\r\nt: {to}\r\n\
            i: {call}\r\nCSeq: {sequence} {method}\r\n{headers}m: <sip:me@{address}>;+g.3gpp.mcptt\r\nc: multipart/mixed;boundary=b\r\nl: {}\r\n\r\n{body}",
            body.len()
        )
    }

    fn ask(&self, text: &str) -> String {
        self.sip.send(text.as_bytes()).unwrap();
        receive(&self.sip).0
    }

    pub fn register(&self, headers: &str) -> String {
        verdict(&self.ask(&self.text("REGISTER", None, headers, "")))
    }

    pub fn publish(self, client_id: &str) -> Self {
        let settings =
            "--b\r\nContent-Type: application/poc-settings+xml\r\n\r\n<s><answer-mode>manual</answer-mode></s>\r\n";
        let parts = info(&format!("<mcptt-client-id>{client_id}</mcptt-client-id>")) + settings;
        assert_eq!(
            [self.register(""), verdict(&self.ask(&self.text("PUBLISH", None, "o: poc-settings\r\n", &parts)))],
            ["200", "200"]
        );
        self
    }

    fn sdp(&self) -> String {
        let (audio, floor) = (self.audio.local_addr().unwrap(), self.floor.local_addr().unwrap().port());
        let rtcp = self.rtcp.local_addr().unwrap().port();
        format!(
            "v=0\r\no=- 1 1 IN IP4 {0}\r\ns=-\r\nc=IN IP4 {0}\r\nt=0 0\r\nm=audio {1} RTP/AVP 99\r\na=rtpmap:99 AMR-WB/16000\r\n\
            a=rtcp:{rtcp}\r\na=rtcp-mux\r\nm=application {floor} udp MCPTT\r\na=fmtp:MCPTT mc_implicit_request\r\n",
            audio.ip(),
            audio.port()
        )
    }

    pub fn invite(&self, callee: &str, headers: &str, parameters: &str) -> String {
        let list = format!(
            "--b\r\nContent-Type: application/resource-lists+xml\r\n\r\n<l><entry uri='sip:{callee}'/></l>\r\n"
        );
        let sdp = format!("--b\r\nContent-Type: application/sdp\r\n\r\n{}\r\n", self.sdp());
        self.text("INVITE", None, headers, &(sdp + &info(parameters) + if callee.is_empty() { "" } else { &list }))
    }

    pub fn tries(&self, text: &str) -> String {
        verdict(&self.ask(text))
    }

    /// Answers the INVITE that comes, and returns it.
    fn accept(&self) -> String {
        self.accept_with(&self.sdp())
    }

    fn accept_with(&self, sdp: &str) -> String {
        let invite = receive(&self.sip).0;
        let copied =
            ["Via", "From", "Call-ID", "CSeq"].map(|name| format!("{name}: {}\r\n", header(&invite, name))).concat();
        let ack =
            self.ask(&format!("SIP/2.0 200 OK\r\n{copied}To: <sip:x@y>;tag=2\r\nc: application/sdp\r\n\r\n{sdp}"));
        assert!(ack.starts_with("ACK "), "{ack}");
        invite
    }

    fn acknowledge(&self, response: &str) {
        let sequence: u32 = header(response, "CSeq").trim_end_matches(" INVITE").parse().unwrap();
        let latest = self.sequence.replace(sequence - 1);
        self.sip.send(self.text("ACK", Some(response), "", "").as_bytes()).unwrap();
        self.sequence.set(latest);
    }

    /// Returns the INVITE as the callee got it, and the caller's answer.
    fn calls(&self, callee: &Client, headers: &str, parameters: &str) -> (String, String) {
        assert_eq!(self.tries(&self.invite(&callee.user, headers, parameters)), "100");
        (callee.accept(), receive(&self.sip).0)
    }
}

fn audio_port(message: &str) -> (std::net::IpAddr, u16) {
    (place::relay_ip(), message.split("m=audio ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap())
}

fn pair(server: SocketAddr) -> [Client; 2] {
    [1, 2]
        .map(|number| Client::at(&format!("127.0.8.{number}"), &format!("ue{number}@mcptt.test"), server).publish("x"))
}

#[test]
pub fn only_the_talkers_voice_is_forwarded_and_a_stranger_cannot_end_the_call() {
    let (relay, address) = server(|_| {});
    let [alice, bob] = pair(address);
    let (invite, answer) = alice.calls(&bob, "", "");
    assert_eq!(header(&invite, "Answer-Mode"), "Manual", "the callee's setting decides");
    assert!(
        invite.contains("<mcpttURI>sip:ue1@mcptt.test</mcpttURI></mcptt-calling-user-id>")
            && answer.contains("mc_implicit_request")
    );
    bob.audio.send_to(b"voice without the floor", audio_port(&invite)).unwrap();
    assert_eq!(
        [(); 2].map(|()| {
            let mut bytes = [0; 99];
            bob.floor.recv(&mut bytes).map_or(0, |_| bytes[0])
        }),
        [0x82, 0x86],
        "Taken, and Revoke"
    );
    let mallory = Client::at("127.0.8.3", "ue1@mcptt.test", address);
    mallory.sequence.set(9);
    for method in ["BYE", "INVITE"] {
        assert_eq!(mallory.tries(&mallory.text(method, Some(&answer.replace(";tag=", ";tag=0")), "", "")), "481");
    }
    alice.audio.send_to(b"voice with the floor", audio_port(&answer)).unwrap();
    assert_eq!(receive(&bob.audio).0, "voice with the floor");
    let counters = relay.stop().unwrap();
    assert_eq!((counters.packets_forwarded, counters.dropped_without_floor, counters.calls_live), (1, 1, 1));
}

#[test]
pub fn a_packet_of_a_sip_call_keeps_a_higher_dscp_only_if_that_is_trusted() {
    for ports in ["ports=shared", "ports=per-leg"] {
        for (trust, expected) in [("trust_dscp=false", [34, 34, 34]), ("trust_dscp=true", [34, 48, 34])] {
            let (_relay, address) = server(|settings| {
                settings.assign(ports);
                settings.assign(trust);
            });
            let [alice, bob] = pair(address);
            let (_, answer) = alice.calls(&bob, "", "");
            let marks = dscp::after_the_relay(&alice.audio, audio_port(&answer), &bob.audio);
            assert_eq!(marks, expected, "{ports}, {trust}");
        }
    }
}

#[test]
fn each_refusal_has_its_status_and_warning() {
    let (relay, address) = server(|settings| settings.assign("server.partners=partner.test=127.0.8.9:5060"));
    let [alice, _bob] = pair(address);
    let (bob, unpublished) = ("ue2@mcptt.test", Client::at("127.0.8.3", "ue3@mcptt.test", address));
    assert_eq!(unpublished.register(""), "200");
    let (emergency, from_partner) = (
        "<emergency-ind>true</emergency-ind>",
        "<mcptt-request-uri>sip:ue2@mcptt.test</mcptt-request-uri><mcptt-calling-user-id>sip:x@partner.test</mcptt-calling-user-id>",
    );
    for (text, expected) in [
        (alice.invite(bob, "", "").replace("sip:mcptt-pf", "sip:other"), "404"),
        (alice.invite(bob, "P-Asserted-Identity: <sip:ue2@mcptt.test>\r\n", ""), "404 141"),
        (alice.invite(bob, "P-Preferred-Identity: <sip:ue4@mcptt.test>\r\n", ""), "404 141"),
        (alice.invite("", "", ""), "403 145"),
        (alice.invite(bob, "", "<session-type>chat</session-type>"), "403 145"),
        (alice.invite(bob, "", "<open>"), "400"),
        (alice.invite(bob, "", "").replace("AMR-WB", "AMR-NB"), "488"),
        (alice.invite(bob, "", "").replace("application/sdp", "application/xyz"), "415"),
        (alice.invite(bob, "", emergency), "403 150"),
        (alice.invite(bob, "Resource-Priority: MCPTTP.15\r\n", ""), "403"),
        (alice.invite("ue3@mcptt.test", "", ""), "480 146"),
        (alice.invite("ue4@mcptt.test", "", ""), "404"),
        (alice.invite("", "", from_partner), "403"),
        (alice.text("PUBLISH", None, "Event: presence\r\n", ""), "489"),
        (alice.text("REGISTER", None, "", "").replace("ue1@", "nobody@"), "403 101"),
        (alice.text("OPTIONS", None, "", "").replace("\r\ni: ", "\r\nx: "), "400"),
    ] {
        assert_eq!(alice.tries(&text), expected, "{text}");
    }
    assert_eq!([alice.register("Expires: 0\r\n"), alice.tries(&alice.invite(bob, "", ""))], ["200", "404 141"]);
    let counters = relay.stop().unwrap();
    assert_eq!((counters.calls_admitted, counters.sip_refused, counters.malformed, counters.users_live), (0, 16, 1, 2));
}

#[test]
fn an_emergency_is_remembered_for_the_pair_until_it_is_cancelled() {
    let (_relay, address) = server(|_| {});
    let ([alice, bob], carol) = (pair(address), Client::at("127.0.8.3", "ue3@mcptt.test", address).publish("x"));
    let priority = |caller: &Client, callee: &Client, headers: &str, parameters: &str, cancels: bool| {
        let (invite, answer) = caller.calls(callee, headers, parameters);
        if cancels {
            assert_eq!(
                caller.tries(&caller.text("INVITE", Some(&answer), "", &info("<emergency-ind>false</emergency-ind>"))),
                "100"
            );
            assert_eq!(
                (header(&callee.accept(), "Resource-Priority"), verdict(&receive(&caller.sip).0).as_str()),
                ("mcpttp.0", "200")
            );
        }
        assert!(
            caller.tries(&caller.text("BYE", Some(&answer), "", "")) == "200"
                && receive(&callee.sip).0.starts_with("BYE")
        );
        header(&invite, "Resource-Priority").to_owned()
    };
    let emergency = "<emergency-ind>true</emergency-ind><alert-ind>false</alert-ind>";
    assert_eq!(priority(&alice, &bob, "Resource-Priority: mcpttp.15\r\n", emergency, false), "mcpttp.15");
    assert_eq!(
        [
            priority(&alice, &carol, "", "", false),
            priority(&bob, &alice, "", "", true),
            priority(&alice, &bob, "", "", false)
        ],
        ["", "mcpttp.15", ""]
    );
}

#[test]
fn max_legs_is_for_all_workers_together() {
    let (_relay, server) = server(|settings| {
        settings.assign("workers=8");
        settings.assign("max_legs=12");
    });
    let [alice, bob] = pair(server);
    let statuses: Vec<String> = (0..8).map(|_| verdict(&alice.ask(&alice.invite(&bob.user, "", "")))).collect();
    assert_eq!(statuses, ["100", "100", "500", "500", "500", "500", "500", "500"]);
}

#[test]
fn a_call_reaches_only_the_designated_ue() {
    let list = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&list, "user_id,designated\nsip:ue1@mcptt.test\nsip:ue2@mcptt.test,urn:uuid:AB").unwrap();
    let (_relay, address) = server(|settings| settings.set("server.users", list.path().to_str().unwrap(), ""));
    let [alice, _first] = pair(address);
    let [designated, _last, _fourth] =
        ["urn:uuid:ab", "y", "z"].map(|id| Client::at("127.0.8.2", "ue2@mcptt.test", address).publish(id));
    assert_eq!(verdict(&alice.calls(&designated, "", "").1), "200");
    assert_eq!(Client::at("127.0.8.2", "ue2@mcptt.test", address).register(""), "486 164");
}

#[test]
fn tcp_messages_are_read_wherever_they_are_split_beside_a_stalled_connection() {
    let (relay, address) = server(|_| {});
    let connect = |text: &str| {
        let mut stream = TcpStream::connect(address).unwrap();
        stream
            .set_read_timeout(Some(Duration::from_secs(10)))
            .and(stream.set_nodelay(true))
            .and(stream.write_all(text.as_bytes()))
            .unwrap();
        stream
    };
    let response = |stream: &mut TcpStream, end: &str| {
        let mut text = String::new();
        while !text.ends_with(end) {
            assert_eq!(stream.take(1).read_to_string(&mut text).unwrap(), 1, "{text}");
        }
        text
    };
    let client = Client::at("127.0.0.1", "ue1@mcptt.test", address);
    let (_stalled, mut stream, options) =
        (connect("INVITE sip:x SIP/2.0\r\nl: 9"), connect(""), client.text("OPTIONS", None, "", &info("")));
    for cut in 0..options.len() {
        // The answer to a whole message in front of the first part shows that the server has read that part.
        for part in [format!("{options}{}", &options[..cut]), options[cut..].to_owned()] {
            stream.write_all(part.as_bytes()).unwrap();
            assert_eq!(verdict(&response(&mut stream, "\r\n\r\n")), "200");
        }
    }
    assert_eq!(response(&mut connect("\r\n\r\n"), "\n"), "\r\n");
    for (fault, status) in [("l: 70000\r\nx: ", "513"), ("x: ", "400")] {
        let mut broken = connect(&client.text("OPTIONS", None, "", "").replace("l: ", fault));
        assert_eq!(
            (verdict(&response(&mut broken, "\r\n\r\n")).as_str(), broken.read_to_end(&mut Vec::new()).unwrap()),
            (status, 0)
        );
    }
    client.sip.send(b"\xFF not SIP").unwrap();
    assert_eq!(client.tries(&options), "200");
    let counters = relay.stop().unwrap();
    assert_eq!((counters.malformed, counters.sip_broken_connections), (3, 2));
}

#[test]
fn reports_reach_the_other_user_whoever_has_the_floor_and_keep_alives_go_nowhere() {
    const REPORT: &[u8] = b"\x80\xC9\0\x03ssrc a report";
    for ports in ["ports=shared", "ports=per-leg"] {
        let (relay, address) = server(|settings| settings.assign(ports));
        let [alice, bob] = pair(address);
        let (invite, answer) = alice.calls(&bob, "", "");
        assert!(!invite.contains("a=rtcp") && !answer.contains("a=rtcp"), "no multiplexing, and the port above");
        for (sender, description, receiver) in [(&bob, &invite, &alice), (&alice, &answer, &bob)] {
            let (ip, port) = audio_port(description);
            for keep_alive in [&b"\0\0\0\0"[..], b"\0\x11\0\0\x21\x12\xA4\x42transaction!"] {
                sender.sip.send(keep_alive).unwrap();
                sender.audio.send_to(keep_alive, (ip, port)).unwrap();
            }
            sender.rtcp.send_to(REPORT, (ip, port + 1)).unwrap();
            sender.audio.send_to(REPORT, (ip, port)).unwrap();
            for _ in 0..2 {
                assert!(receive(&receiver.rtcp).0.ends_with("a report"));
            }
            assert_eq!(sender.tries(&sender.text("OPTIONS", None, "", "")), "200");
        }
        let counters = relay.stop().unwrap();
        assert_eq!(counters.packets_forwarded, 4);
        assert_eq!([counters.malformed, counters.dropped_without_floor, counters.floor_revokes], [0; 3]);
    }
}

#[test]
fn voice_flows_again_after_a_hold_at_no_address() {
    for latching in ["latch_audio=false", "latch_audio=true"] {
        let (_relay, address) = server(|settings| {
            settings.assign(latching);
            settings.assign("server.floor_t1=1min");
        });
        let [alice, bob] = pair(address);
        let (_, answer) = alice.calls(&bob, "", "");
        alice.acknowledge(&answer);
        for (offer, direction) in [(alice.sdp().replace("127.0.8.1", "0.0.0.0"), "inactive"), (alice.sdp(), "sendrecv")]
        {
            let part = format!("--b\r\nContent-Type: application/sdp\r\n\r\n{offer}\r\n");
            assert_eq!(alice.tries(&alice.text("INVITE", Some(&answer), "", &part)), "100");
            assert!(bob.accept().contains(direction));
            let ok = receive(&alice.sip).0;
            assert!(ok.contains(direction) && audio_port(&ok) == audio_port(&answer), "{ok}");
            alice.acknowledge(&ok);
        }
        alice.audio.send_to(b"voice after the hold", audio_port(&answer)).unwrap();
        assert_eq!(receive(&bob.audio).0, "voice after the hold");
    }
}

#[test]
fn the_service_setting_takes_a_uri_without_a_user_part() {
    let (_relay, address) = server(|settings| settings.assign("server.service=sip:pf.mcptt.test"));
    let alice = Client::at("127.0.8.1", "ue1@mcptt.test", address);
    let invite = alice.invite("ue2@mcptt.test", "", "");
    assert_eq!(alice.tries(&invite), "404");
    assert_eq!(alice.tries(&invite.replace("sip:mcptt-pf@", "sip:pf.")), "404 141");
}
