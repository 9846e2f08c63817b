//! A UE behind a real NAT, in network namespaces of the test's own making.

use std::process::Command;

use crate::*;

struct Hosts([String; 3]);

fn ip(arguments: &str) {
    assert!(Command::new("ip").args(arguments.split(' ')).status().unwrap().success(), "ip {arguments}");
}

impl Hosts {
    fn new() -> Self {
        let hosts = Self(["private", "nat", "public"].map(|name| format!("mcptt-{name}-{}", std::process::id())));
        hosts.0.iter().for_each(|host| ip(&format!("netns add {host}")));
        let [private, nat, public] = &hosts.0;
        for (host, link, network) in [(private, "inside", "192.168.7"), (public, "outside", "10.7.0")] {
            ip(&format!("link add {link} netns {nat} type veth peer name {link} netns {host}"));
            for (host, number) in [(nat, 1), (host, 2)] {
                [
                    format!("address add {network}.{number}/24 dev {link}"),
                    format!("link set {link} up"),
                    "link set lo up".into(),
                ]
                .iter()
                .for_each(|command| ip(&format!("-n {host} {command}")));
            }
        }
        ip(&format!("-n {private} route add default via 192.168.7.1"));
        ip(&format!(
            "netns exec {nat} nft add table nat ; add chain nat out {{ type nat hook postrouting priority 100 ; }} ; add rule nat out masquerade random"
        ));
        hosts.on(1, || std::fs::write("/proc/sys/net/ipv4/ip_forward", "1").unwrap());
        hosts
    }

    /// What is opened there stays there.
    fn on<T: Send>(&self, host: usize, open: impl FnOnce() -> T + Send) -> T {
        let namespace = std::fs::File::open(format!("/run/netns/{}", self.0[host])).unwrap();
        std::thread::scope(|scope| {
            scope
                .spawn(|| nix::sched::setns(namespace, nix::sched::CloneFlags::CLONE_NEWNET).map(|()| open()).unwrap())
                .join()
                .unwrap()
        })
    }
}

impl Drop for Hosts {
    fn drop(&mut self) {
        self.0.iter().for_each(|host| _ = Command::new("ip").args(["netns", "delete", host]).status());
    }
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn behind_nat_the_floor_is_granted_before_any_voice_if_the_relay_latches() {
    let hosts = Hosts::new();
    for latches in [true, false] {
        let configure = |config: &mut Config| {
            (config.interface, config.latch_audio, config.latch_floor) = ([10, 7, 0, 2].into(), latches, latches)
        };
        let ((relay, controller), talker) = hosts.on(2, || (start(configure), socket("10.7.0.2:0")));
        let requester = hosts.on(0, || socket("192.168.7.2:0"));
        let describe = |command: &str, socket: &UdpSocket| {
            let own = socket.local_addr().unwrap();
            let sdp = format!(
                "v=0\r\nc=IN IP4 {}\r\nm=audio 4000 RTP/AVP 97\r\nm=application {} udp MCPTT\r\n",
                own.ip(),
                own.port()
            );
            let entries = [("command", command), ("call-id", "x"), ("from-tag", "a"), ("to-tag", "b"), ("sdp", &sdp)];
            controller.socket.send(format!("{command} {}", bencode(&entries)).as_bytes()).unwrap();
            let reply = receive(&controller.socket).0;
            (
                "10.7.0.2",
                reply.split("m=application ").nth(1).unwrap().split(' ').next().unwrap().parse::<u16>().unwrap(),
            )
        };
        let (for_requester, for_talker) = (describe("offer", &talker), describe("answer", &requester));
        requester.send_to(b"Floor Request", for_requester).unwrap();
        if latches {
            assert_eq!(receive(&talker).0, "Floor Request");
            talker.send_to(b"Floor Granted", for_talker).unwrap();
            assert_eq!(receive(&requester).0, "Floor Granted");
        }
        assert!(
            (0..1000)
                .any(|_| relay.counters().packets_received > 0
                    || (std::thread::sleep(Duration::from_millis(10)), false).1)
        );
        let counters = relay.stop().unwrap();
        assert_eq!((counters.packets_forwarded, counters.dropped_wrong_source), if latches { (2, 0) } else { (0, 1) });
        requester.set_nonblocking(true).unwrap();
        assert!(requester.recv(&mut [0; 16]).is_err(), "a stranger gets no answer");
    }
}
