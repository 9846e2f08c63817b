//! Peers that answer no ARP or neighbour discovery, in a network namespace of the test's own making.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::process::Command;
use std::time::Duration;

use mcptt_netio::{Envelope, Io, SocketId, SocketSpec};

const LINK: [&str; 6] = [
    "link set lo up",
    "link add near type veth peer name far",
    "address add 10.9.0.1/24 dev near",
    "address add fd09::1/64 dev near nodad",
    "link set near up",
    "link set far up",
];

/// One address family's hosts on the link.
struct Hosts {
    any: IpAddr,
    own: IpAddr,
    absent: Vec<IpAddr>,
}

fn on_a_link(test: impl Fn(&Hosts) + Send + 'static) {
    let in_own_namespace = std::thread::spawn(move || {
        // SAFETY: the call takes no pointer, and changes only this thread.
        #[allow(unsafe_code, reason = "the test needs a network of its own")]
        let result = unsafe { libc::unshare(libc::CLONE_NEWNET) };
        assert_eq!(result, 0);
        for command in LINK {
            assert!(Command::new("ip").args(command.split(' ')).status().unwrap().success(), "ip {command}");
        }
        for (any, prefix) in [("0.0.0.0", "10.9.0."), ("::", "fd09::")] {
            let host = |number: u8| format!("{prefix}{number}").parse().unwrap();
            test(&Hosts { any: any.parse().unwrap(), own: host(1), absent: (100..200).map(host).collect() });
        }
    });
    in_own_namespace.join().unwrap();
}

fn small_socket(ip: IpAddr) -> SocketSpec {
    let mut spec = SocketSpec::new((ip, 0).into(), 0);
    spec.buffer_bytes = Some(1);
    spec
}

/// Sends far more to the absent hosts than any buffer holds, and between them to a listener who is there.
fn reaches_the_listener(io: &mut Io, socket: SocketId, source: Option<IpAddr>, hosts: &Hosts) {
    let listener = UdpSocket::bind((hosts.own, 0)).unwrap();
    listener.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    let own_address = SocketAddr::new(hosts.own, io.local_address(socket).port());
    for number in 0..=255_u8 {
        for &absent in &hosts.absent {
            io.send(&Envelope::new(socket, (absent, 4000).into()).with_source(source), &[0; 100]);
        }
        io.send(&Envelope::new(socket, listener.local_addr().unwrap()).with_source(source), &[number]);
        io.flush();
        assert_eq!(io.stats().send_failures, 0, "{:?}", io.stats().last_send_error);
        let mut payload = [0];
        assert_eq!(listener.recv_from(&mut payload).unwrap(), (1, own_address));
        assert_eq!(payload, [number]);
    }
    assert!(io.stats().full_send_buffers > 1, "a spare socket has filled too");
}

#[test]
#[ignore = "needs root, iproute2 and IPv6, for a network namespace"]
fn a_socket_on_one_address_still_reaches_those_who_are_there() {
    on_a_link(|hosts| {
        for separate_sender in [false, true] {
            let mut io = Io::new().unwrap();
            let mut spec = small_socket(hosts.own);
            spec.separate_sender = separate_sender;
            let socket = io.bind(&spec).unwrap();
            reaches_the_listener(&mut io, socket, None, hosts);
        }
    });
}

#[test]
#[ignore = "needs root, iproute2 and IPv6, for a network namespace"]
fn so_does_a_port_on_all_addresses_and_it_stays_closed_to_other_programs() {
    on_a_link(|hosts| {
        for workers in [1, 2] {
            let mut ios: Vec<Io> = (0..workers).map(|_| Io::new().unwrap()).collect();
            let sockets = Io::bind_steered(&mut ios, &small_socket(hosts.any), hosts.own).unwrap();
            for (io, &socket) in ios.iter_mut().zip(&sockets) {
                reaches_the_listener(io, socket, Some(hosts.own), hosts);
            }
            let port = SocketAddr::new(hosts.own, ios[0].local_address(sockets[0]).port());
            let other = socket2::Socket::new(socket2::Domain::for_address(port), socket2::Type::DGRAM, None).unwrap();
            other.set_reuse_address(true).unwrap();
            assert!(other.bind(&port.into()).is_err());
        }
    });
}
