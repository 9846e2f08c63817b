//! What the relay refuses to do, whoever asks.

use std::process::Command;

use crate::*;

fn offer(controller: &Controller, call: &str, address: SocketAddr) -> String {
    let sdp = format!("v=0\r\nc=IN IP4 {}\r\nm=application {} udp MCPTT\r\n", address.ip(), address.port());
    controller.ask(&[("command", "offer"), ("call-id", call), ("from-tag", "a"), ("sdp", &sdp)])
}

#[test]
fn control_beyond_loopback_needs_an_allow_list() {
    let mut config = Config::default();
    config.listen_ng = "0.0.0.0:0".parse().unwrap();
    assert!(Relay::start(&config).err().unwrap().to_string().contains("allow_control must list"));
    assert!("10.0.0.0/33".parse::<mcptt_relay::Networks>().unwrap_err().contains("not an address or a prefix"));
}

#[test]
#[ignore = "needs root and iproute2, for a network namespace"]
fn a_stranger_gets_no_answer_and_changes_nothing() {
    let in_own_namespace = std::thread::spawn(|| {
        nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNET).unwrap();
        for command in ["link set lo up", "route add local 10.0.0.0/8 dev lo"] {
            assert!(Command::new("ip").args(command.split(' ')).status().unwrap().success());
        }
        let (relay, controller) = start(|config| {
            (config.interface, config.listen_ng) = ([10, 1, 0, 1].into(), "10.1.0.1:0".parse().unwrap());
            config.allow_control = "10.9.9.9, 10.1.0.0/16".parse().unwrap();
        });
        let stranger = socket("10.2.0.1:0");
        assert!(offer(&controller, "x", "10.3.0.1:4000".parse().unwrap()).ends_with("6:result2:oke"));
        stranger.send_to(b"1 d7:command6:delete7:call-id1:xe", relay.control_address()).unwrap();
        assert_eq!(
            offer(&controller, "y", "127.0.0.1:53".parse().unwrap()),
            error("The address is a loopback one, and the interface is not")
        );
        let counters = relay.stop().unwrap();
        stranger.set_nonblocking(true).unwrap();
        assert!(stranger.recv(&mut [0; 64]).is_err() && (counters.control_denied, counters.sessions_live) == (1, 1));
    });
    in_own_namespace.join().unwrap();
}

#[test]
fn no_description_can_name_the_control_port_or_the_sip_port() {
    let (relay, controller) = start(|config| config.listen_sip = Some("127.0.0.1:0".parse().unwrap()));
    for own in [relay.control_address(), relay.shards().sip_address().unwrap()] {
        assert_eq!(offer(&controller, "x", own), error("The address is the relay's own"));
    }
    assert_eq!(
        offer(&controller, "x", "255.255.255.255:9".parse().unwrap()),
        error("The address is not a unicast one")
    );
}

#[test]
fn a_port_that_is_named_before_the_relay_takes_it_gets_nothing() {
    let (relay, controller) = start(|config| {
        (config.interface, config.ports, config.cores) =
            ([127, 0, 7, 9].into(), mcptt_relay::PortMode::PerLeg, vec![None]);
    });
    // Ports are taken in order from 30000, so the call's own second port is 30002.
    assert!(offer(&controller, "x", "127.0.7.9:30002".parse().unwrap()).contains("m=application 30002 "));
    let callee = socket("127.0.0.1:0");
    let sdp =
        format!("v=0\r\nc=IN IP4 127.0.0.1\r\nm=application {} udp MCPTT\r\n", callee.local_addr().unwrap().port());
    controller.ask(&[("command", "answer"), ("call-id", "x"), ("from-tag", "a"), ("to-tag", "b"), ("sdp", &sdp)]);
    callee.send_to(b"round and round", "127.0.7.9:30002").unwrap();
    assert!((0..1000).any(|_| relay.counters().packets_received > 0));
    let counters = relay.stop().unwrap();
    assert_eq!((counters.packets_received, counters.packets_forwarded, counters.dropped_to_self), (1, 0, 1));
}

#[test]
#[ignore = "needs root and iproute2, for a network namespace"]
fn a_control_port_on_all_addresses_replies_from_the_one_that_was_asked() {
    peers::in_own_namespace(&[], || {
        let mut config = Config::default();
        config.listen_ng = "0.0.0.0:2223".parse().unwrap();
        config.allow_control = "127.0.0.1".parse().unwrap();
        config.cores = vec![None; 2];
        let _relay = Relay::start(&config).unwrap();
        let controller = Controller::new("127.0.0.1:2223".parse().unwrap());
        controller.socket.connect("127.0.0.2:2223").unwrap();
        // The first worker answers one of them, and the last worker the other.
        assert_eq!(controller.ask(&[("command", "ping")]), "d6:result4:ponge");
        assert_eq!(controller.ask(&[("command", "list")]), "d5:callsle6:result2:oke");
    });
}
