//! The relay with `--xdp`. It passes the forwarding tests of the socket path, and some of its own.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::Instant;

use mcptt_netio::host::PrivateLink;

use crate::place::{ip_at_relay, on_xdp};
use crate::*;

/// Repeats `exchange` until the kernel forwards it, which it does once it has the next hop's address.
#[track_caller]
pub fn until_in_kernel(relay: &Relay, exchange: impl Fn()) {
    let before = relay.counters().packets_forwarded_in_kernel;
    for _ in 0..500 {
        exchange();
        if relay.counters().packets_forwarded_in_kernel > before {
            return;
        }
        sleep(Duration::from_millis(10));
    }
    panic!("the kernel forwards nothing");
}

/// A call whose packets the kernel forwards. Returns the caller, the callee, and where each sends.
fn call_in_kernel(relay: &Relay, controller: &Controller) -> (Ue, Ue, [Targets; 2]) {
    let (caller, callee) = (Ue::new(), Ue::at("127.0.0.3"));
    let targets = controller.connect("x", &caller, &callee, &[]);
    until_in_kernel(relay, || forwarding::talk(&caller, &callee, targets, "warm"));
    (caller, callee, targets)
}

#[test]
#[ignore = "needs root, ethtool and the feature xdp"]
fn the_forwarding_tests_pass_on_xdp() {
    let [in_kernel, by_af_xdp] = on_xdp(|| {
        forwarding::rtp_rtcp_and_floor_go_both_ways_in_every_mode();
        forwarding::a_source_that_is_in_use_gets_a_port_of_its_own();
        forwarding::strangers_early_packets_and_deleted_calls_are_dropped_by_reason();
        forwarding::a_new_offer_from_either_side_moves_its_source();
        forwarding::latching_is_separate_for_audio_and_floor_and_happens_once();
        forwarding::ipv6_calls_are_relayed_and_ipv4_ones_refused();
        groups::each_member_but_the_sender_gets_one_copy_until_it_leaves();
        groups::members_behind_one_address_get_a_copy_each();
        dscp::a_packet_of_an_ng_call_keeps_a_higher_dscp_only_if_that_is_trusted();
        conversations::our_relay_carries_what_the_conversations_expect();
        forks::a_party_whose_move_is_refused_goes_on_from_its_old_address();
        sip::only_the_talkers_voice_is_forwarded_and_a_stranger_cannot_end_the_call();
        sip::a_packet_of_a_sip_call_keeps_a_higher_dscp_only_if_that_is_trusted();
    });
    assert!(in_kernel > 200 && by_af_xdp > 0, "{in_kernel}, {by_af_xdp}");
}

#[test]
#[ignore = "needs root, ethtool and the feature xdp"]
fn query_statistics_and_delete_count_the_kernels_packets_and_nothing_passes_a_delete() {
    on_xdp(|| {
        let (relay, controller) = start(|config| config.cores = vec![None]);
        let (caller, callee, targets) = call_in_kernel(&relay, &controller);
        let before = relay.counters();
        for _ in 0..10 {
            forwarding::talk(&caller, &callee, targets, "warm");
        }
        let after = relay.counters();
        assert_eq!(after.packets_forwarded_in_kernel - before.packets_forwarded_in_kernel, 60);
        assert_eq!([after.packets_received, after.packets_forwarded], [before.packets_forwarded + 60; 2]);

        let packets = after.packets_forwarded;
        assert!(controller.ask(&[("command", "statistics")]).contains(&format!("17:packets_forwardedi{packets}e")));
        let rtcp = format!("4:RTCPd7:packetsi{}e5:bytesi{}e", packets / 3, 4 * packets / 3);
        for command in ["query", "delete"] {
            let reply = controller.ask(&[("command", command), ("call-id", "x")]);
            assert!(reply.contains(&rtcp), "{reply}");
        }
        caller.say(targets[0], "too late");
        controller.catch_up();
        assert!(callee.0.iter().all(is_silent));
        assert_eq!(relay.stop().unwrap().dropped_unknown_source, 3);
    });
}

#[test]
#[ignore = "needs root, ethtool and the feature xdp"]
fn the_kernel_marks_packets_as_user_space_does() {
    on_xdp(|| {
        for (trust_dscp, expected) in [(false, [34, 34, 34]), (true, [34, 48, 34])] {
            let (relay, controller) = start(|config| config.trust_dscp = trust_dscp);
            let (caller, callee, [for_caller, _]) = call_in_kernel(&relay, &controller);
            controller.connect("x", &caller, &callee, &[("TOS", "!i136e")]);
            let before = relay.counters().packets_forwarded_in_kernel;
            assert_eq!(dscp::after_the_relay(&caller.0[0], for_caller[0], &callee.0[0]), expected);
            assert_eq!(relay.counters().packets_forwarded_in_kernel - before, 3);
        }
    });
}

#[test]
#[ignore = "needs root, ethtool and the feature xdp"]
fn packets_that_only_the_kernel_sees_keep_a_call_alive() {
    on_xdp(|| {
        let (relay, controller) = start(|config| config.idle_timeout = 1_500_000_000);
        let (caller, callee, targets) = call_in_kernel(&relay, &controller);
        let began = Instant::now();
        while began.elapsed() < Duration::from_millis(3300) {
            forwarding::talk(&caller, &callee, targets, "still here");
            sleep(Duration::from_millis(20));
        }
        assert_eq!(relay.counters().sessions_live, 1);
        while relay.counters().sessions_expired == 0 {
            assert!(began.elapsed() < Duration::from_secs(30));
            sleep(Duration::from_millis(50));
        }
    });
}

#[test]
#[ignore = "needs root, iproute2, ethtool and the feature xdp"]
fn the_kernel_follows_the_hosts_routes_and_neighbours() {
    on_xdp(|| {
        let (relay, controller) = start(|_| {});
        let (caller, callee, targets) = call_in_kernel(&relay, &controller);
        let talk = || forwarding::talk(&caller, &callee, targets, "warm");
        let stops_forwarding = || {
            let is_forwarded = || {
                sleep(Duration::from_millis(10));
                let before = relay.counters().packets_forwarded_in_kernel;
                caller.0[0].send_to(b"warm", targets[0][0]).unwrap();
                controller.catch_up();
                relay.counters().packets_forwarded_in_kernel > before
            };
            assert!((0..500).any(|_| !is_forwarded()));
            while !is_silent(&callee.0[0]) {
                receive(&callee.0[0]);
            }
        };
        ip_at_relay("route add blackhole 10.0.0.3");
        stops_forwarding();
        ip_at_relay("route delete blackhole 10.0.0.3");
        until_in_kernel(&relay, || caller.say(targets[0], "warm"));
        for socket in &callee.0 {
            receive(socket);
        }

        // The peer comes back with another Ethernet address, and ARP must find it.
        assert!(
            Command::new("ip").args("link set ues0 address 02:00:00:00:00:99".split(' ')).status().unwrap().success()
        );
        ip_at_relay("neighbour delete 198.51.100.1 dev relay0");
        sleep(Duration::from_millis(500));
        controller.catch_up();
        for socket in &callee.0 {
            while !is_silent(socket) {
                receive(socket);
            }
        }
        until_in_kernel(&relay, talk);
    });
}

#[test]
#[ignore = "needs root, ethtool and the feature xdp"]
fn legs_beyond_the_kernels_table_are_forwarded_in_user_space() {
    on_xdp(|| {
        let (relay, controller) = start(|config| (config.cores, config.xdp_legs) = (vec![None], 6));
        let _first = call_in_kernel(&relay, &controller);
        let before = relay.counters().packets_forwarded_in_kernel;
        let (caller, callee) = (Ue::new(), Ue::new());
        forwarding::talk(&caller, &callee, controller.connect("y", &caller, &callee, &[]), "no room");
        assert_eq!(relay.counters().packets_forwarded_in_kernel, before);
    });
}

#[test]
#[ignore = "needs root, iproute2, ethtool and the feature xdp"]
fn the_program_names_what_is_missing_and_leaves_nothing_attached_when_it_is_killed() {
    let link = PrivateLink::new("10.0.0.0/8".parse().unwrap(), 1).unwrap();
    let relay = |interface: &str| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mcptt-relay"));
        command.args(["--interface", "198.51.100.2", "--listen-ng", "127.0.0.1:0", "--xdp", interface]);
        command
    };
    let is_refused = |interface: &str, cause: &str| {
        let output = relay(interface).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && said.contains(cause), "{said}");
    };
    let has_program = || {
        let shown = Command::new("ip").args(["link", "show", "relay0"]).output().unwrap().stdout;
        String::from_utf8_lossy(&shown).contains("prog/xdp")
    };
    let _visit = link.target.namespace.enter().unwrap();
    is_refused("eth9", "there is no interface \"eth9\"");
    is_refused("lo", "lo is not an Ethernet interface");
    is_refused("relay0", "turn GRO on at that end");
    let gro = link.generator.namespace.inside(|| Command::new("ethtool").args(["-K", "ues0", "gro", "on"]).status());
    assert!(gro.unwrap().unwrap().success());

    let mut running = program::Running(relay("relay0").stderr(Stdio::piped()).spawn().unwrap());
    let mut said = BufReader::new(running.0.stderr.take().unwrap()).lines();
    assert!(said.any(|line| line.unwrap().starts_with("forwarding with XDP on relay0")));
    assert!(has_program());
    is_refused("relay0", "relay0 has an XDP program already");
    drop(running);
    assert!(!has_program());
}
