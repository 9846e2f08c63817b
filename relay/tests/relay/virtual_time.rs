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
        let mut simulator = Simulator::new(1, Faults::default());
        let (mut ios, mut client) = ([simulator.io().unwrap()], simulator.io().unwrap());
        let (shards, mut workers) = Shards::new(&Config::default(), &mut ios).unwrap();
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
