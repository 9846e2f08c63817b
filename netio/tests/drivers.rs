//! The drivers against the standard library's sockets. Each test runs on mio, and on io_uring where the host allows it.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use mcptt_netio::sim::{Faults, Simulator};
use mcptt_netio::*;

const GIVE_UP: TimerKey = TimerKey { kind: 0, index: 0 };

#[derive(Debug, PartialEq)]
struct Seen {
    source: SocketAddr,
    destination: IpAddr,
    arrival: Nanos,
    payload: Vec<u8>,
}

/// Echoes until it has seen `wanted` datagrams, or for ten seconds.
#[derive(Default)]
struct Echo {
    wanted: usize,
    seen: Vec<Seen>,
    timers: Vec<(u32, Nanos, Nanos)>,
    stats: Stats,
    stopped: bool,
}

impl Worker for Echo {
    fn on_start(&mut self, io: &mut Io) {
        io.timers.set(GIVE_UP, io.now() + 10 * SECOND);
    }

    fn on_datagram(&mut self, io: &mut Io, datagram: &Datagram<'_>) {
        let Datagram { source, destination, arrival, payload, .. } = *datagram;
        io.send(&Envelope::new(datagram.socket, source).with_source(Some(destination)), payload);
        if payload == b"close" {
            io.close(datagram.socket);
        }
        self.seen.push(Seen { source, destination, arrival, payload: payload.to_vec() });
        if self.seen.len() == self.wanted {
            io.flush();
            (self.stats, self.stopped) = (io.stats(), true);
        }
    }

    fn on_timer(&mut self, io: &mut Io, key: TimerKey, due: Nanos) {
        self.timers.push((key.index, due, io.now()));
        self.stopped |= key == GIVE_UP || self.timers.len() == self.wanted;
    }

    fn on_wake(&mut self, _: &mut Io) {
        self.stopped = true;
    }

    fn is_finished(&self) -> bool {
        self.stopped
    }
}

const CHOICES: [BackendChoice; 2] = [BackendChoice::Auto, BackendChoice::Only(Backend::Mio)];

fn start(choice: BackendChoice, io: Io, wanted: usize) -> impl FnOnce() -> Echo {
    // On a thread of its own, since closing a ring interrupts the receives of the thread that made it.
    let driver = std::thread::spawn(move || Drivers::new(choice, 1).unwrap().drivers.remove(0)).join().unwrap();
    let thread = spawn("echo".into(), Tuning::default(), driver, io, Echo { wanted, ..Echo::default() }).unwrap();
    move || thread.join().unwrap().unwrap()
}

fn client() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    socket
}

fn bound(change: impl FnOnce(&mut SocketSpec)) -> (Io, SocketId, SocketAddr) {
    let (mut io, mut spec) = (Io::new().unwrap(), SocketSpec::new("127.0.0.1:0".parse().unwrap(), 0));
    change(&mut spec);
    let id = io.bind(&spec).unwrap();
    let address = io.local_address(id);
    (io, id, address)
}

#[test]
#[ignore = "needs a host that allows io_uring; the other tests fall back to mio without it"]
fn the_default_backend_is_io_uring() {
    assert_eq!(Drivers::new(BackendChoice::Auto, 2).unwrap().backend, Backend::Uring);
}

#[test]
fn one_port_serves_many_addresses_on_two_workers() {
    for choice in CHOICES {
        let mut ios = [Io::new().unwrap(), Io::new().unwrap()];
        let mut spec = SocketSpec::new("0.0.0.0:0".parse().unwrap(), 0);
        spec.device = Some("lo".into());
        let ids = Io::bind_steered(&mut ios, &spec, [127, 9, 0, 255].into()).unwrap();
        let port = ios[0].local_address(ids[0]).port();
        let workers = ios.map(|io| start(choice, io, 2));
        let addresses: [IpAddr; 4] =
            [[127, 9, 0, 255], [127, 9, 1, 0], [127, 9, 1, 1], [127, 9, 1, 2]].map(IpAddr::from);
        let client = client();
        for address in addresses {
            client.send_to(b"hello", (address, port)).unwrap();
            assert_eq!(client.recv_from(&mut [0; 16]).unwrap(), (5, (address, port).into()));
        }
        for (worker, finish) in workers.into_iter().enumerate() {
            let destinations: Vec<_> = finish().seen.iter().map(|seen| seen.destination).collect();
            assert_eq!(destinations, [addresses[worker], addresses[worker + 2]]);
        }
    }
}

#[test]
fn arrival_is_when_the_kernel_got_the_datagram() {
    for choice in CHOICES {
        let (io, _, address) = bound(|spec| spec.timestamps = true);
        // The kernel turns timestamps on a moment after the first socket asks.
        std::thread::sleep(Duration::from_millis(200));
        let before = now();
        client().send_to(b"x", address).unwrap();
        std::thread::sleep(Duration::from_millis(100));
        let read_after = now();
        assert!((before..read_after).contains(&start(choice, io, 1)().seen[0].arrival));
    }
}

#[test]
fn a_backlog_larger_than_the_buffer_ring_arrives_whole_and_in_order() {
    for choice in CHOICES {
        let (io, _, address) = bound(|spec| (spec.large, spec.buffer_bytes) = (true, Some(200_000)));
        let client = client();
        (0..200_u8).for_each(|number| assert_eq!(client.send_to(&[number; 3], address).unwrap(), 3));
        let echo = start(choice, io, 200)();
        assert!(echo.seen.iter().map(|seen| seen.payload[0]).eq(0..200));
        assert!(echo.stats.segmented > 0 || echo.stats.segmentation_refused);
        for number in 0..200 {
            let mut buffer = [0; 16];
            assert_eq!((client.recv(&mut buffer).unwrap(), buffer[2]), (3, number), "segments arrive one by one");
        }
    }
}

#[test]
fn only_a_large_socket_takes_a_large_datagram() {
    for choice in CHOICES {
        for (large, lengths, oversized) in [(false, vec![2048, 0], 2), (true, vec![2049, 60_000, 2048, 0], 0)] {
            let (io, _, address) = bound(|spec| spec.large = large);
            for length in [2049, 60_000, 2048, 0] {
                client().send_to(&vec![7; length], address).unwrap();
            }
            let echo = start(choice, io, lengths.len())();
            assert_eq!(echo.seen.iter().map(|seen| seen.payload.len()).collect::<Vec<_>>(), lengths);
            assert_eq!(echo.stats.oversized, oversized);
        }
    }
}

#[test]
fn a_full_socket_counts_its_drops() {
    let (io, id, address) = bound(|spec| spec.buffer_bytes = Some(1));
    let client = client();
    (0..50).for_each(|_| assert_eq!(client.send_to(b"x", address).unwrap(), 1));
    let drops = io.receive_drops(id) as usize;
    assert!((1..50).contains(&drops));
    assert_eq!(start(BackendChoice::Auto, io, 50 - drops)().seen.len(), 50 - drops);
}

#[test]
fn a_send_that_fails_is_counted_and_the_rest_still_go() {
    let (mut io, id, _) = bound(|_| {});
    let client = client();
    for port in [0, 0, client.local_addr().unwrap().port()] {
        io.send(&Envelope::new(id, ([127, 0, 0, 1], port).into()), b"x");
    }
    io.flush();
    assert_eq!(client.recv(&mut [0; 4]).unwrap(), 1);
    assert_eq!((io.stats().sent, io.send_failures(id), io.stats().segmentation_refused), (1, 2, false));
}

#[test]
fn closing_a_socket_frees_its_port_and_a_wake_ends_the_wait() {
    for choice in CHOICES {
        let (io, _, address) = bound(|spec| spec.address = "127.9.9.9:0".parse().unwrap());
        let waker = io.waker();
        let finish = start(choice, io, 0);
        let client = client();
        client.send_to(b"close", address).unwrap();
        assert_eq!(client.recv(&mut [0; 16]).unwrap(), 5);
        let is_free = |_| {
            std::thread::sleep(Duration::from_millis(10));
            UdpSocket::bind(address).is_ok()
        };
        assert!((0..500).any(is_free));
        waker.wake();
        assert_eq!(finish().timers, []);
    }
}

#[test]
fn timers_fire_in_order_and_never_early() {
    for choice in CHOICES {
        let (mut io, start_at) = (Io::new().unwrap(), now());
        io.timers.set(TimerKey { kind: 1, index: 3 }, start_at + 30 * MILLISECOND);
        io.timers.set_precise(TimerKey { kind: 1, index: 1 }, start_at + 10 * MILLISECOND);
        io.timers.set(TimerKey { kind: 1, index: 2 }, start_at + 20 * MILLISECOND);
        let fired = start(choice, io, 3)().timers;
        assert!(fired.iter().map(|timer| timer.0).eq(1..=3));
        assert!(fired.iter().all(|&(_, due, at)| at >= due));
    }
}

#[test]
fn the_simulator_repeats_itself_for_a_seed() {
    let run = |seed| {
        let mut faults = Faults::default();
        (faults.loss, faults.duplication, faults.delay) = (0.3, 0.1, 0..=MILLISECOND);
        let mut simulator = Simulator::new(seed, faults);
        let (mut sender, mut receiver, mut echo) = (simulator.io().unwrap(), simulator.io().unwrap(), Echo::default());
        let spec = SocketSpec::new("127.0.0.1:0".parse().unwrap(), 0);
        let (from, to) = (sender.bind(&spec).unwrap(), receiver.bind(&spec).unwrap());
        (0..1000_u16)
            .for_each(|number| sender.send(&Envelope::new(from, receiver.local_address(to)), &number.to_be_bytes()));
        sender.flush();
        simulator.run_until(simulator.now() + SECOND, &mut [(&mut receiver, &mut echo)]);
        echo.seen
    };
    let seen = run(1);
    assert!((720..820).contains(&seen.len()), "{}", seen.len());
    assert!(!seen.is_sorted_by_key(|seen| &seen.payload));
    assert_eq!(seen, run(1));
    assert_ne!(seen, run(2));
}

#[test]
fn datagrams_carry_their_dscp_and_a_ttl_of_255() {
    use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
    let ((mut io, id, _), client) = (bound(|_| {}), client());
    setsockopt(&client, sockopt::IpRecvTos, &true).unwrap();
    setsockopt(&client, sockopt::Ipv4RecvTtl, &true).unwrap();
    io.send(&Envelope::new(id, client.local_addr().unwrap()).with_dscp(46), b"x");
    io.flush();
    let (mut payload, mut control) = ([0; 4], vec![0; 128]);
    let buffers = &mut [std::io::IoSliceMut::new(&mut payload)];
    let message =
        recvmsg::<()>(std::os::fd::AsRawFd::as_raw_fd(&client), buffers, Some(&mut control), MsgFlags::empty())
            .unwrap();
    let told: Vec<_> = message.cmsgs().unwrap().collect();
    assert_eq!(told, [ControlMessageOwned::Ipv4Ttl(255), ControlMessageOwned::Ipv4Tos(0xB8)]);
}

#[test]
fn a_separate_sender_shares_the_port_with_nobody_else_and_takes_none_of_its_datagrams() {
    let (io, _, address) = bound(|spec| spec.separate_sender = true);
    let (finish, client) = (start(BackendChoice::Auto, io, 1), client());
    let intruder = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::DGRAM, None).unwrap();
    intruder.set_reuse_address(true).unwrap();
    assert!(intruder.bind(&address.into()).is_err());
    client.send_to(b"x", address).unwrap();
    assert_eq!((client.recv_from(&mut [0; 4]).unwrap(), finish().seen.len()), ((1, address), 1));
}

#[test]
fn a_connected_socket_keeps_sending_to_a_closed_port_and_says_so() {
    let closed = UdpSocket::bind("127.9.9.8:0").unwrap().local_addr().unwrap();
    let (mut io, id, _) = bound(|spec| spec.peer = Some(closed));
    for _ in 0..3 {
        io.send(&Envelope::new(id, closed), b"x");
        io.flush();
    }
    assert_eq!((io.stats().sent, io.stats().refusals, io.stats().send_failures), (3, 2, 0));
}

#[test]
fn a_worker_that_ticks_or_polls_still_gets_every_datagram_and_timer() {
    for (choice, pace) in
        CHOICES.into_iter().flat_map(|choice| [(choice, (MILLISECOND, 0)), (choice, (0, MILLISECOND))])
    {
        let ((mut io, _, address), client, mut tuning) = (bound(|_| {}), client(), Tuning::default());
        (tuning.tick, tuning.busy_poll) = pace;
        io.timers.set_precise(TimerKey { kind: 0, index: 1 }, io.now());
        (0..100).for_each(|_| _ = client.send_to(b"x", address).unwrap());
        let driver = Drivers::new(choice, 1).unwrap().drivers.remove(0);
        let echo = spawn("echo".into(), tuning, driver, io, Echo { wanted: 100, ..Echo::default() })
            .unwrap()
            .join()
            .unwrap()
            .unwrap();
        assert_eq!((echo.seen.len(), echo.timers.len()), (100, 1));
    }
}

#[test]
fn a_coalesced_buffer_comes_as_its_datagrams() {
    for choice in CHOICES {
        let (io, _, address) = bound(|spec| (spec.large, spec.coalesces) = (true, true));
        let (mut sender, socket, _) = bound(|spec| spec.never_fragments = true);
        (0..100).for_each(|number| sender.send(&Envelope::new(socket, address), &[number; 45]));
        sender.flush();
        let seen = start(choice, io, 100)().seen;
        assert!(seen.iter().map(|seen| seen.payload.clone()).eq((0..100).map(|number| vec![number; 45])));
    }
}

#[test]
fn drops_of_coalesced_buffers_are_not_understated() {
    let (io, id, address) = bound(|spec| (spec.large, spec.coalesces, spec.buffer_bytes) = (true, true, Some(1)));
    let (mut sender, socket, _) = bound(|_| {});
    (0..6400).for_each(|_| sender.send(&Envelope::new(socket, address), &[0; 45]));
    sender.flush();
    assert!(io.receive_drops(id) >= 6000, "{}", io.receive_drops(id));
}
