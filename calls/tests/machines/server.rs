//! The server against clients that are made of literal text, and against ones that say well-formed things at random.

mod authentication;
mod authorisation;
mod bench;
mod emergencies;
mod media;
mod offers;
mod registration;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use mcptt_calls::network_floor::Side;
use mcptt_calls::server::{self, Config, Count, Ports, Server, System, User, Users};
use mcptt_calls::sip::{self, Flow, SessionId};
use mcptt_codec::sdp::Sdp;
use mcptt_codec::sip::{Message, Name};

const MS: u64 = 1_000_000;
const SDP: &str = "--b\nc: application/sdp\n\nv=0\nc=IN IP4 127.0.0.2\nm=audio 2 RTP/AVP 97\na=rtpmap:97 AMR-WB/16000\nm=application 4 udp MCPTT\n\
    a=fmtp:MCPTT mc_implicit_request\n\n";

#[derive(Default)]
struct Place {
    now: u64,
    sent: Vec<(SocketAddr, String)>,
    floor_sent: Vec<(Side, Vec<u8>)>,
    /// Where the voice of the last caller and the last callee goes.
    voice_to: [Option<SocketAddr>; 2],
    /// Whether it takes no description at some instants.
    is_flaky: bool,
    /// By whether it is a call's, and its number.
    timers: BTreeMap<(bool, u32), u64>,
    media: BTreeSet<u32>,
    counts: Vec<Count>,
}

impl Place {
    fn set(&mut self, key: (bool, u32), due: Option<u64>) {
        self.timers.remove(&key);
        self.timers.extend(due.map(|due| (key, due)));
    }

    fn wait(&mut self, server: &mut Server, span: u64) {
        let end = self.now + span;
        while let Some((due, key)) =
            self.timers.iter().map(|(&key, &due)| (due, key)).min().filter(|next| next.0 <= end)
        {
            self.now = self.now.max(due);
            self.timers.remove(&key);
            if key.0 { server.expire_call(self, key.1) } else { server.expire_session(self, SessionId(key.1)) }
        }
        self.now = end;
    }

    fn say(&mut self, server: &mut Server, head: &str, parts: &str) {
        let text = format!("{head}m: <sip:u@127.0.0.2>;+g.3gpp.mcptt\nc: multipart/mixed;boundary=b\n\n{parts}--b--");
        server.receive(
            self,
            Flow::to(0, "127.0.0.2:5060".parse().unwrap(), false),
            &Message::parse(text.as_bytes()).unwrap(),
        );
    }
}

impl sip::Host for Place {
    fn now(&self) -> u64 {
        self.now
    }
    fn address(&self, _: u32) -> SocketAddr {
        "127.0.0.1:5060".parse().unwrap()
    }
    fn may_send_to(&self, _: IpAddr) -> bool {
        true
    }
    fn send(&mut self, flow: &Flow, message: &[u8]) {
        self.sent.push((flow.peer, String::from_utf8(message.to_vec()).unwrap()));
    }
    fn repeated(&mut self, _: u64) {
        self.sent.pop();
    }
    fn set_timer(&mut self, session: SessionId, next: Option<(bool, u64)>) {
        self.set((false, session.0), next.map(|(_, due)| due));
    }
}

impl server::Host for Place {
    fn open_media(&mut self, call: u32, _: Side, _: Option<IpAddr>, has_floor: bool) -> Option<Ports> {
        self.media.insert(call);
        Some(Ports { audio: "127.0.0.1:2".parse().unwrap(), floor: has_floor.then_some(4) })
    }
    fn direct_media(&mut self, call: u32, side: Side, sdp: &Sdp<'_>) -> bool {
        assert!(self.media.contains(&call));
        self.voice_to[side as usize] = sdp.media().find(|media| media.kind == b"audio").map(|media| media.address);
        !self.is_flaky || !(self.now / MS).is_multiple_of(50)
    }
    fn set_dscp(&mut self, call: u32, _: u8) {
        assert!(self.media.contains(&call));
    }
    fn close_media(&mut self, call: u32) {
        assert!(self.media.remove(&call));
    }
    fn send_floor(&mut self, call: u32, to: Side, packet: &[u8]) {
        assert!(self.media.contains(&call));
        self.floor_sent.push((to, packet.to_vec()));
    }
    fn set_call_timer(&mut self, call: u32, due: Option<u64>) {
        self.set((true, call), due);
    }
    fn count(&mut self, what: Count) {
        self.counts.push(what);
    }
}

fn request(method: &str, sequence: u32, from: &str, to: &str, call_id: &str) -> String {
    format!(
        "{method} sip:mcptt-pf@x SIP/2.0\nv: SIP/2.0/UDP 127.0.0.2;branch=b{sequence}\nf: {from}\nt: {to}\ni: {call_id}\nCSeq: {sequence} {method}\n"
    )
}

#[test]
fn no_order_of_messages_panics_it_or_leaves_anything_behind() {
    let (mut config, mut users, mut user, mut random) =
        (Config::default(), Users::default(), User::default(), fastrand::Rng::with_seed(1));
    user.rights.alert = false;
    users.add("sip:u{0..1}@x", None, user).unwrap();
    (config.users, config.max_calls, config.sip.min_session_expires) = (Arc::new(users), 20, 1);
    let (server, place) = (&mut Server::new(Arc::new(System::new(config, 1)), 0), &mut Place::default());
    place.is_flaky = true;
    for user in ["<sip:u0@x>", "<sip:u1@x>"] {
        place.say(server, &(request("REGISTER", 1, user, user, "r") + "Expires: 600000\n"), "");
        let settings = "--b\nc: application/poc-settings+xml\n\n<answer-mode>automatic</answer-mode>\n";
        place.say(server, &(request("PUBLISH", 1, user, user, "p") + "o: poc-settings\nExpires: 600000\n"), settings);
    }
    let info = |emergency: bool, alert: bool| {
        format!(
            "{SDP}--b\nc: application/vnd.3gpp.mcptt-info+xml\n\n<a><emergency-ind>{emergency}</emergency-ind><alert-ind>{alert}</alert-ind></a>\n"
        )
    };
    let bodies = [
        String::new(),
        SDP.to_owned(),
        SDP.to_owned(),
        SDP.replace("MCPTT", "OTHER"),
        SDP.replace("m=application", "a=sendonly\nm=application"),
        SDP.replace("127.0.0.2", "0.0.0.0"),
        info(true, false),
        info(true, true),
        info(false, false),
    ];
    for step in 2..60_000 {
        let (body, timer) = (
            random.choice(&bodies).unwrap(),
            random.choice(["", "", "k: timer\nx: 2\n", "x: 2\nAllow: UPDATE\n"]).unwrap(),
        );
        let recent = place.sent[random.usize(place.sent.len().saturating_sub(8)..place.sent.len())].1.clone();
        let message = Message::parse(recent.as_bytes()).unwrap();
        let [via, from, to, call_id, sequence] = [Name::Via, Name::From, Name::To, Name::CallId, Name::CSeq]
            .map(|name| str::from_utf8(message.header(name).unwrap()).unwrap());
        let to = if message.to.tag.is_empty() { format!("{to};tag=1") } else { to.to_owned() };
        match (random.u8(..20), message.status()) {
            (0..2, _) => {
                let list =
                    format!("--b\nc: application/resource-lists+xml\n\n<entry uri='sip:u{}@x'/>\n", random.u8(..2));
                place.say(
                    server,
                    &(request("INVITE", step, "<sip:u0@x>;tag=1", "<sip:pf@x>", &step.to_string()) + timer),
                    &(body.clone() + &list),
                );
            }
            (2, _) => place.wait(server, random.u64(..3000) * MS),
            (3, _) => {
                let (call, side) = (random.u32(..8), Side::BOTH[random.usize(..2)]);
                server.on_voice(place, call, side, &[0; 20]);
                server.on_floor(
                    place,
                    call,
                    side,
                    &[random.choice([0x80, 0x94, 0x88]).unwrap(), 204, 0, 2, 0, 0, 0, 0, b'M', b'C', b'P', b'T'],
                );
            }
            (..16, None) => {
                let status = random.choice([100, 180, 200, 200, 200, 200, 200, 408, 481, 486, 491]).unwrap();
                place.say(
                    server,
                    &format!(
                        "SIP/2.0 {status} X\nv: {via}\nf: {from}\nt: {to}\ni: {call_id}\nCSeq: {sequence}\n{timer}"
                    ),
                    body,
                );
            }
            (_, status) => {
                let method = random
                    .choice([
                        "ACK", "ACK", "ACK", "ACK", "INVITE", "INVITE", "INVITE", "CANCEL", "BYE", "UPDATE", "INFO",
                    ])
                    .unwrap();
                let sequence =
                    if matches!(method, "ACK" | "CANCEL") || random.u8(..9) == 0 { message.sequence } else { step };
                let (from, to) = if status.is_some() { (from, to.as_str()) } else { (to.as_str(), from) };
                place.say(server, &(request(method, sequence, from, to, call_id) + timer), body);
            }
        }
    }
    place.wait(server, 2 * 3_600_000 * MS);
    assert_eq!((server.live_calls(), server.sessions(), place.media.len(), place.timers.len()), (0, 0, 0, 0));
    for what in [Count::CallEstablished, Count::Emergency, Count::Released, Count::FloorRevoked] {
        assert!(place.counts.iter().filter(|&&count| count == what).count() > 20, "{what:?}");
    }
}
