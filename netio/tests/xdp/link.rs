use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::mpsc::{Sender, channel};
use std::time::Duration;

use mcptt_netio::host::PrivateLink;
use mcptt_netio::xdp::{Addresses, Bypass, BypassSpec, Card, Flow, Forwarder, ForwarderSpec, Role, Rule};
use mcptt_netio::*;

/// Tells of each datagram, and sends it back. It ends with the datagram "end".
struct Echo {
    heard: Sender<(Vec<u8>, Nanos, Stats)>,
    is_finished: bool,
}

impl Worker for Echo {
    fn on_datagram(&mut self, io: &mut Io, datagram: &Datagram<'_>) {
        let envelope = Envelope::new(datagram.socket, datagram.source).with_source(Some(datagram.destination));
        io.send(&envelope, datagram.payload);
        io.flush();
        self.is_finished = datagram.payload == b"end";
        self.heard.send((datagram.payload.to_vec(), datagram.arrival, io.stats())).unwrap();
    }

    fn on_timer(&mut self, _: &mut Io, _: TimerKey, _: Nanos) {}

    fn is_finished(&self) -> bool {
        self.is_finished
    }
}

fn socket_at(address: IpAddr) -> UdpSocket {
    let socket = UdpSocket::bind((address, 0)).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    socket
}

fn receive(socket: &UdpSocket) -> (Vec<u8>, SocketAddr) {
    let mut buffer = vec![0; 65_536];
    loop {
        match socket.recv_from(&mut buffer) {
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
            result => return result.map(|(len, source)| (buffer[..len].to_vec(), source)).unwrap(),
        }
    }
}

fn bypass(link: &PrivateLink, first: IpAddr, ios: &mut [Io], buffer_bytes: usize) -> Bypass {
    let card = Card::find(link.generator.interface, Role::Bypass { workers: ios.len() }).unwrap();
    let spec = BypassSpec { addresses: Addresses { first, count: 4 }, sockets: 16, buffer_bytes };
    Bypass::attach(&card, &spec, ios).unwrap()
}

fn bind_any(io: &mut Io, first: IpAddr) -> SocketAddr {
    let any = if first.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" };
    let mut spec = SocketSpec::new(any.parse().unwrap(), 0);
    spec.bypasses_kernel = true;
    spec.large = true;
    spec.free_bind = true;
    let socket = io.bind(&spec).unwrap();
    SocketAddr::new(first, io.local_address(socket).port())
}

#[test]
#[ignore = "needs root and the feature xdp"]
fn a_socket_of_the_kernels_talks_with_af_xdp_on_either_driver() {
    for (prefix, backend) in [("10.1.0.4/30", Backend::Uring), ("fd00:1::4/126", Backend::Mio)] {
        let prefix: ipnet::IpNet = prefix.parse().unwrap();
        let link = PrivateLink::new(prefix, 1).unwrap();
        let peer = link.target.namespace.inside(|| socket_at(link.target.address)).unwrap();
        let _visit = link.generator.namespace.enter().unwrap();
        let mut ios = [Io::new().unwrap()];
        let _bypass = bypass(&link, prefix.addr(), &mut ios, 1 << 20);
        let ue = bind_any(&mut ios[0], prefix.addr());

        // Its arrival is when it came, and not when the worker read it.
        let before = now();
        peer.send_to(b"early", ue).unwrap();
        std::thread::sleep(Duration::from_millis(300));
        let read_after = now();
        let (heard, told) = channel();
        let driver = Drivers::new(BackendChoice::Only(backend), 1).unwrap().drivers.remove(0);
        let [io] = ios;
        let thread = spawn("echo".into(), Tuning::default(), driver, io, Echo { heard, is_finished: false }).unwrap();
        assert!((before..read_after).contains(&told.recv().unwrap().1));
        assert_eq!(receive(&peer), (b"early".to_vec(), ue));

        std::thread::sleep(Duration::from_millis(300));
        let mut last = Stats::default();
        for len in (0..40).chain([1400, 3000]) {
            let payload: Vec<u8> = (0..len).map(|index| (index * 7) as u8).collect();
            peer.send_to(&payload, ue).unwrap();
            assert_eq!(receive(&peer), (payload, ue));
            last = told.recv().unwrap().2;
        }
        // The longest came and went in fragments, and the first left before the next hop was known.
        assert_eq!((last.received, last.xdp_received, last.sent), (43, 42, 43));
        assert!((41..=42).contains(&last.xdp_sent), "{last:?}");
        peer.send_to(b"end", ue).unwrap();
        thread.join().unwrap().unwrap();
    }
}

#[test]
#[ignore = "needs root and the feature xdp"]
fn a_full_ring_counts_its_drops_and_other_ports_stay_the_kernels() {
    let first = "10.1.0.4".parse().unwrap();
    let link = PrivateLink::new("10.1.0.4/30".parse().unwrap(), 1).unwrap();
    let peer = link.target.namespace.inside(|| socket_at(link.target.address)).unwrap();
    let _visit = link.generator.namespace.enter().unwrap();
    let mut ios = [Io::new().unwrap()];
    let bypass = bypass(&link, first, &mut ios, 64 << 10);
    let ue = bind_any(&mut ios[0], first);
    for _ in 0..100 {
        peer.send_to(b"unread", ue).unwrap();
    }
    let other = socket_at(first);
    peer.send_to(b"not ours", other.local_addr().unwrap()).unwrap();
    assert_eq!(receive(&other).0, b"not ours");
    assert_eq!((bypass.drops(), bypass.is_zero_copy()), (36, false));
    let refusal = Card::find(link.generator.interface, Role::Forwarder).unwrap_err();
    assert_eq!(refusal.found, "ues0 has an XDP program already");
}

/// The kernel checks the checksum of what XDP has forwarded, so each arrival shows a right one.
#[test]
#[ignore = "needs root and the feature xdp"]
fn the_program_forwards_every_length_and_only_what_its_rule_allows() {
    for prefix in ["10.1.0.4/30", "fd00:1::4/126"] {
        let prefix: ipnet::IpNet = prefix.parse().unwrap();
        let link = PrivateLink::new(prefix, 1).unwrap();
        let near = link.generator.namespace.enter().unwrap();
        let _takes_frames = bypass(&link, prefix.addr(), &mut [Io::new().unwrap()], 0);
        let [talker, listener] = [(); 2].map(|()| socket_at(link.generator.address));
        drop(near);

        let _far = link.target.namespace.enter().unwrap();
        let relay = socket_at(link.target.address);
        let port = relay.local_addr().unwrap();
        let card = Card::find(link.target.interface, Role::Forwarder).unwrap();
        let spec = ForwarderSpec { address: port.ip(), trusts_dscp: false, rules_per_worker: 2 };
        let (forwarder, mut rules) = Forwarder::attach(&card, &spec, &mut [Io::new().unwrap()]).unwrap();
        let from = Flow { peer: talker.local_addr().unwrap(), local_port: port.port() };
        let to = Flow { peer: listener.local_addr().unwrap(), local_port: 5000 };
        let mut rule = Rule { from, to, dscp: 0, is_voice_only: false };
        assert!(!rules[0].insert(&rule, 2) && rules[0].insert(&rule, 1));
        std::thread::sleep(Duration::from_millis(300));

        let lens = || (0..40).chain([1399, 1400]);
        for len in lens() {
            let payload: Vec<u8> = (0..len).map(|index| (index * 7 + len) as u8).collect();
            talker.send_to(&payload, port).unwrap();
            assert_eq!(receive(&listener), (payload, SocketAddr::new(port.ip(), 5000)));
        }
        let tally = rules[0].tally(1);
        assert_eq!((forwarder.forwarded(), tally.packets, tally.bytes), (42, 42, lens().sum()));

        rule.is_voice_only = true;
        assert!(rules[0].insert(&rule, 1));
        let rtp = |first: u8, second: u8, rest: &[u8]| [&[first, second][..], &[0; 10], rest].concat();
        for (packet, is_voice) in [
            (rtp(0x80, 97, b"v"), true),
            (rtp(0x91, 97, b"csrc\xBE\xDE\x00\x01ext.v"), true),
            (rtp(0x91, 97, b"csrc\xBE\xDE\x00\x01ext."), false),
            (rtp(0x80, 97, b""), false),
            (rtp(0x80, 200, b"report"), false),
            (rtp(0xA0, 97, b"\x01"), false),
            (b"\r\n".to_vec(), false),
        ] {
            talker.send_to(&packet, port).unwrap();
            assert_eq!(receive(if is_voice { &listener } else { &relay }).0, packet);
        }
        rules[0].remove(from);
        talker.send_to(&rtp(0x80, 97, b"v"), port).unwrap();
        assert_eq!(receive(&relay).0, rtp(0x80, 97, b"v"));
    }
}
