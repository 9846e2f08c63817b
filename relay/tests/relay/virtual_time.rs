use std::sync::{Arc, Mutex};

use mcptt_netio::sim::{Fate, Faults, Packet, Simulator};
use mcptt_netio::{Envelope, Io, SECOND, SocketId, SocketSpec};
use mcptt_relay::{Shard, Shards};

use crate::*;

struct Bench {
    simulator: Simulator,
    relay: (Io, Shard, Shards),
    client: (Io, SocketId),
    sent: Arc<Mutex<Vec<Packet>>>,
}

impl Bench {
    fn new() -> Self {
        Self::with(&Config::default())
    }

    fn with(config: &Config) -> Self {
        let mut simulator = Simulator::new(1, Faults::default());
        let (mut ios, mut client) = ([simulator.io().unwrap()], simulator.io().unwrap());
        let (shards, mut workers) = Shards::new(config, &mut ios).unwrap();
        let socket = client.bind(&SocketSpec::new("127.0.0.2:4000".parse().unwrap(), 0)).unwrap();
        let ([io], sent) = (ios, Arc::new(Mutex::new(Vec::new())));
        let log = sent.clone();
        simulator.set_filter(move |packet| {
            log.lock().unwrap().push(packet.clone());
            Fate::Deliver
        });
        Self { simulator, relay: (io, workers.remove(0), shards), client: (client, socket), sent }
    }

    /// Sends, waits, and returns the last datagram on the network.
    fn send(&mut self, to: SocketAddr, payload: &str, wait_seconds: u64) -> Packet {
        self.client.0.send(&Envelope::new(self.client.1, to), payload.as_bytes());
        self.client.0.flush();
        self.simulator
            .run_until(self.simulator.now() + wait_seconds * SECOND, &mut [(&mut self.relay.0, &mut self.relay.1)]);
        self.sent.lock().unwrap().pop().unwrap()
    }

    fn ask(&mut self, cookie: &str, entries: &[(&str, &str)], wait_seconds: u64) -> String {
        let reply = self.send(self.relay.2.control_address(), &format!("{cookie} {}", bencode(entries)), wait_seconds);
        String::from_utf8(reply.payload).unwrap()
    }

    fn describe(&mut self, cookie: &str, command: &str, sdp: &str, more: &[(&str, &str)]) {
        let names = [("command", command), ("call-id", "x"), ("from-tag", "a"), ("to-tag", "b"), ("sdp", sdp)];
        let reply = self.ask(cookie, &[&names, more].concat(), 1);
        assert!(reply.ends_with("6:result2:oke"), "{reply}");
    }

    /// The seconds until no session is left, counted from a request that was sent a second ago.
    fn lifetime(&mut self) -> u64 {
        for seconds in 1..20_000 {
            let half_a_second_on = self.simulator.now() + SECOND / 2;
            self.simulator.run_until(half_a_second_on, &mut [(&mut self.relay.0, &mut self.relay.1)]);
            if self.relay.2.counters().sessions_live == 0 {
                return seconds;
            }
            self.simulator.run_until(half_a_second_on + SECOND / 2, &mut [(&mut self.relay.0, &mut self.relay.1)]);
        }
        panic!("the session does not end");
    }

    fn connect(&mut self) -> SocketAddr {
        let sdp = |host| sdp([4000, 4001, 4002].map(|port| ([127, 0, 0, host], port).into()));
        let (call, from) = (("call-id", "x"), ("from-tag", "a"));
        self.ask("1", &[("command", "offer"), call, from, ("sdp", &sdp(2)), ("TOS", "!i184e")], 1);
        targets(&self.ask("2", &[("command", "answer"), call, from, ("to-tag", "b"), ("sdp", &sdp(3))], 1))[0]
    }
}

#[test]
fn a_session_lives_while_packets_come_and_expires_a_minute_after_the_last() {
    let mut bench = Bench::new();
    let port = bench.connect();
    for wait in [59, 59, 61] {
        let forwarded = bench.send(port, "voice", wait);
        assert_eq!((forwarded.destination.to_string(), forwarded.dscp), ("127.0.0.3:4000".to_owned(), 46));
    }
    let counters = bench.relay.2.counters();
    assert_eq!((counters.sessions_expired, counters.sessions_live, counters.own_ports_live), (1, 0, 0));
    assert_eq!(bench.relay.0.timers.earliest(), None, "an idle relay sleeps");
}

#[test]
fn a_higher_dscp_is_not_trusted_by_default_though_the_simulator_reports_it() {
    let mut bench = Bench::new();
    let port = bench.connect();
    let (io, socket) = &mut bench.client;
    io.send(&Envelope::new(*socket, port).with_dscp(48), b"voice");
    io.flush();
    bench.simulator.run_until(bench.simulator.now() + SECOND, &mut [(&mut bench.relay.0, &mut bench.relay.1)]);
    let forwarded = bench.sent.lock().unwrap().pop().unwrap();
    assert_eq!((forwarded.destination.to_string(), forwarded.dscp), ("127.0.0.3:4000".to_owned(), 46));
}

#[test]
fn a_cookie_is_remembered_for_30_seconds_and_forgotten_after_60() {
    let mut bench = Bench::new();
    assert_eq!(bench.ask("c", &[("command", "ping")], 30), "c d6:result4:ponge");
    assert_eq!(bench.ask("c", &[("command", "other")], 31), "c d6:result4:ponge");
    assert!(bench.ask("c", &[("command", "other")], 1).contains("Unrecognized"));
}

const OFFER: &str = "v=0\r\nc=IN IP4 127.0.0.2\r\nm=audio 4000 RTP/AVP 0\r\n";
const ANSWER: &str = "v=0\r\nc=IN IP4 127.0.0.3\r\nm=audio 4000 RTP/AVP 0\r\n";

#[test]
fn calls_that_ring_or_are_held_have_timeouts_of_their_own() {
    let mut config = Config::default();
    config.offer_timeout = Some(200 * SECOND);
    config.silent_timeout = Some(300 * SECOND);
    let inactive = format!("{OFFER}a=inactive\r\n");
    let sendonly_session = OFFER.replace("m=", "a=sendonly\r\nm=");
    let overridden = format!("{sendonly_session}a=sendrecv\r\n");
    let recvonly = format!("{ANSWER}a=recvonly\r\n");
    let zero = OFFER.replace("127.0.0.2", "0.0.0.0");
    let refused_and_inactive = format!("{OFFER}m=video 0 RTP/AVP 96\r\na=inactive\r\n");
    let cases: [(&[&str], &str, u64); 10] = [
        (&[OFFER], "200", 200),
        (&[OFFER, ANSWER], "183", 200),
        (&[OFFER, ANSWER], "200", 60),
        (&[OFFER, &recvonly], "200", 300),
        (&[OFFER, ANSWER, &inactive, ANSWER], "200", 300),
        (&[OFFER, ANSWER, &zero, ANSWER], "200", 300),
        (&[&sendonly_session, ANSWER], "200", 300),
        (&[&overridden, ANSWER], "200", 60),
        (&[&refused_and_inactive, ANSWER], "200", 60),
        (&[&inactive, &recvonly, OFFER, ANSWER], "200", 60),
    ];
    for (descriptions, code, lifetime) in cases {
        let mut bench = Bench::with(&config);
        for (step, sdp) in descriptions.iter().enumerate() {
            let command = if step % 2 == 0 { "offer" } else { "answer" };
            bench.describe(&step.to_string(), command, sdp, &[("SIP-code", code)]);
        }
        assert_eq!(bench.lifetime(), lifetime, "{descriptions:?}");
        assert_eq!(bench.relay.2.counters().sessions_expired, 1);
    }
}

#[test]
fn a_call_rings_for_an_hour_or_for_a_longer_idle_timeout() {
    for (idle_timeout, lifetime) in [(60, 3600), (5000, 5000)] {
        let mut config = Config::default();
        config.idle_timeout = idle_timeout * SECOND;
        let mut bench = Bench::with(&config);
        bench.describe("1", "offer", OFFER, &[]);
        assert_eq!(bench.lifetime(), lifetime);
    }
}

#[test]
fn a_delayed_delete_carries_packets_until_it_is_due_and_an_offer_cancels_it() {
    let delete = [("command", "delete"), ("call-id", "x"), ("from-tag", "a"), ("delete delay", "!i10e")];
    let mut bench = Bench::new();
    let port = bench.connect();
    bench.ask("3", &delete, 3);
    assert_eq!(bench.send(port, "voice", 1).destination.to_string(), "127.0.0.3:4000");
    assert_eq!(bench.lifetime(), 7);
    assert_eq!(bench.relay.2.counters().sessions_deleted, 1);

    let mut bench = Bench::new();
    bench.connect();
    bench.ask("3", &delete, 3);
    bench.describe("4", "offer", OFFER, &[]);
    assert_eq!(bench.lifetime(), 60);
}

#[test]
fn a_deleted_via_branch_is_remembered_while_its_response_can_be_retransmitted() {
    let mut bench = Bench::new();
    for branch in ["0", "1"] {
        let offer = [("command", "offer"), ("call-id", "x"), ("from-tag", "a"), ("via-branch", branch), ("sdp", OFFER)];
        bench.ask(branch, &offer, 1);
    }
    let delete = [("command", "delete"), ("call-id", "x"), ("from-tag", "a"), ("via-branch", "0")];
    assert!(bench.ask("2", &delete, 31).contains("totals"));
    assert!(bench.ask("3", &delete, 2).contains("not found"));
    assert_eq!(bench.relay.2.counters().sessions_live, 1);
    bench.ask("4", &delete, 1);
    assert_eq!(bench.relay.2.counters().sessions_live, 0);
}

/// The table asserts that every route leads to a leg, and that only legs which were counted are given back.
#[test]
fn any_order_of_requests_leaves_nothing_behind() {
    let mut random = fastrand::Rng::with_seed(16);
    let mut config = Config::default();
    config.max_legs = 40;
    let mut bench = Bench::with(&config);
    let lines = ["audio 4000 RTP/AVP 0", "audio 0 RTP/AVP 0", "image 4000 udptl t38", "message 9 TCP/MSRP *"];
    let mut successes = 0;
    for cookie in 0..5000 {
        let mut sdp = format!("v=0\r\nc=IN IP4 {}\r\n", random.choice(["127.0.0.2", "127.0.0.3", "0.0.0.0"]).unwrap());
        for _ in 0..random.usize(0..3) {
            sdp += &format!("m={}\r\n", random.choice(lines).unwrap());
        }
        let request = [
            ("command", random.choice(["offer", "offer", "answer", "answer", "delete", "query", "join"]).unwrap()),
            ("call-id", random.choice(["x", "y"]).unwrap()),
            ("from-tag", random.choice(["a", "a", "a", "b", "c"]).unwrap()),
            ("to-tag", random.choice(["", "a", "b", "c", "d"]).unwrap()),
            ("via-branch", random.choice(["", "0", "1", "2"]).unwrap()),
            ("delete-delay", random.choice(["0", "3"]).unwrap()),
            ("sdp", &sdp),
        ];
        let reply = bench.ask(&cookie.to_string(), &request, 1);
        if let Some((_, rest)) = reply.split_once("m=audio ")
            && let Ok(port @ 1..) = rest.split(' ').next().unwrap().parse::<u16>()
        {
            successes += 1;
            bench.send(([127, 0, 0, 1], port).into(), "voice", 1);
        }
    }
    bench.lifetime();
    let counters = bench.relay.2.counters();
    assert!(successes > 300 && counters.packets_forwarded > 10, "{successes} {counters:?}");
    assert_eq!(counters.own_ports_live, 0);
    assert_eq!(counters.sessions_created, counters.sessions_deleted + counters.sessions_expired);
    for number in 0..41 {
        let call_id = number.to_string();
        let offer = [("command", "offer"), ("call-id", &call_id), ("from-tag", "a"), ("sdp", "v=0")];
        let reply = bench.ask(&format!("last{number}"), &offer, 1);
        assert_eq!(reply.contains("limit reached"), number == 40, "every leg was given back");
    }
}
