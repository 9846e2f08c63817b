//! A call that Kamailio forks, with its rtpengine module as the controller.

use std::process::{Child, Command};

use crate::conversations::stage::{Stage, Told};
use crate::*;

/// It ends its own children, which a kill would leave behind.
struct Kamailio(Child);

impl Drop for Kamailio {
    fn drop(&mut self) {
        _ = Command::new("sh").args(["-c", &format!("kill -TERM {}", self.0.id())]).status();
        _ = self.0.wait();
    }
}

/// The SIP side of a phone.
struct Agent {
    socket: UdpSocket,
    proxy: SocketAddr,
}

impl Agent {
    fn uri(&self) -> String {
        format!("sip:phone@{}", self.socket.local_addr().unwrap())
    }

    fn send(&self, head: &str, sdp: &str) {
        let content_type = if sdp.is_empty() { "" } else { "Content-Type: application/sdp\r\n" };
        let message = format!("{head}{content_type}Content-Length: {}\r\n\r\n{sdp}", sdp.len());
        self.socket.send_to(message.as_bytes(), self.proxy).unwrap();
    }

    fn request(&self, method: &str, uri: &str, to_parameters: &str, sdp: &str) {
        let own = self.socket.local_addr().unwrap();
        let head = format!(
            "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {own};branch=z9hG4bK{method}\r\nMax-Forwards: 9\r\n\
            From: <sip:a@test>;tag=a\r\nTo: <sip:b@test>{to_parameters}\r\nCall-ID: forked\r\nCSeq: 1 {method}\r\n"
        );
        self.send(&head, sdp);
    }

    fn respond(&self, request: &str, status: &str, tag: &str, sdp: &str) {
        let mut head = format!("SIP/2.0 {status}\r\n");
        for line in request.lines() {
            if line.starts_with("To:") {
                head += &format!("{line};tag={tag}\r\n");
            } else if ["Via:", "From:", "Call-ID:", "CSeq:"].iter().any(|name| line.starts_with(name)) {
                head += &format!("{line}\r\n");
            }
        }
        self.send(&head, sdp);
    }

    /// The next message that starts so.
    fn expect(&self, start: &str) -> String {
        loop {
            let (message, _) = receive(&self.socket);
            if message.starts_with(start) {
                return message;
            }
        }
    }
}

fn body(message: &str) -> Told {
    Told(message.split_once("\r\n\r\n").unwrap().1.to_owned())
}

/// It has started once it has pinged the relay.
fn start_kamailio(relay: &Relay, proxy: SocketAddr, callees: [&Agent; 2], folder: &std::path::Path) -> Kamailio {
    let mut command = Command::new("/usr/sbin/kamailio");
    command.args(["-DD", "-f", concat!(env!("CARGO_MANIFEST_DIR"), "/tests/relay/forking_proxy.cfg")]);
    command.args(["-Y", ".", "-w", ".", "-l", &format!("udp:{proxy}")]);
    command.args(["-A", &format!("RELAY=\"udp:{}\"", relay.control_address())]);
    command.args(["-A", &format!("FIRST=\"{}\"", callees[0].uri())]);
    command.args(["-A", &format!("SECOND=\"{}\"", callees[1].uri())]);
    let log = std::fs::File::create(folder.join("log")).unwrap();
    let kamailio = Kamailio(command.current_dir(folder).stderr(log).spawn().unwrap());
    for _ in 0..200 {
        if relay.counters().control_requests > 0 {
            return kamailio;
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    panic!("{}", std::fs::read_to_string(folder.join("log")).unwrap());
}

#[test]
#[ignore = "needs Kamailio"]
fn a_forked_call_outlives_its_cancelled_branch() {
    let (relay, controller) = start(|config| config.cores = vec![None]);
    let proxy = socket("127.0.0.1:0").local_addr().unwrap();
    let [caller, loser, winner] = [(); 3].map(|()| Agent { socket: socket("127.0.0.2:0"), proxy });
    let folder = tempfile::tempdir().unwrap();
    let _kamailio = start_kamailio(&relay, proxy, [&loser, &winner], folder.path());
    let s = Stage::new(&controller, "forked");

    // The caller is behind a NAT that keeps its ports.
    caller.request("INVITE", "sip:b@127.0.0.1", "", &s.a.sdp().replace("127.0.0.2", "127.9.9.9"));
    let to_loser = loser.expect("INVITE");
    let to_winner = winner.expect("INVITE");
    loser.respond(&to_loser, "183 Session Progress", "b", &s.b.sdp());
    s.connects(&s.a, &body(&caller.expect("SIP/2.0 183")), &s.b, &body(&to_loser));

    winner.respond(&to_winner, "200 OK", "c", &s.c.sdp());
    let for_caller = body(&caller.expect("SIP/2.0 200"));
    loser.respond(&loser.expect("CANCEL"), "200 OK", "b", "");
    // The second is a retransmission.
    for _ in 0..2 {
        loser.respond(&to_loser, "487 Request Terminated", "b", "");
        loser.expect("ACK");
    }
    // The proxy has one process, so it has dealt with the loser once a later message has passed.
    winner.respond(&to_winner, "200 OK", "c", &s.c.sdp());
    caller.expect("SIP/2.0 200");
    s.drops(&s.b.rtp, body(&to_loser).rtp());
    s.connects(&s.a, &for_caller, &s.c, &body(&to_winner));

    caller.request("BYE", &winner.uri(), ";tag=c", "");
    winner.expect("BYE");
    let counters = relay.stop().unwrap();
    assert_eq!([counters.sessions_created, counters.sessions_deleted], [1, 1]);
    assert_eq!([counters.control_errors, counters.own_ports_live], [0, 0]);
}
