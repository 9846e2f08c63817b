use std::collections::HashSet;

use mcptt_netio::{Backend, BackendChoice};
use mcptt_relay::PortMode;

use crate::*;

pub fn talk(caller: &Ue, callee: &Ue, [for_caller, for_callee]: [Targets; 2], text: &str) {
    caller.say(for_caller, text);
    callee.hears(for_callee, text);
    callee.say(for_callee, text);
    caller.hears(for_caller, text);
}

#[test]
pub fn rtp_rtcp_and_floor_go_both_ways_in_every_mode() {
    for backend in [BackendChoice::Auto, BackendChoice::Only(Backend::Mio)] {
        for (ports, hint, distinct_ports) in
            [(PortMode::Shared, true, 2), (PortMode::Shared, false, 22), (PortMode::PerLeg, true, 40)]
        {
            let (relay, controller) = start(|config| (config.backend, config.ports) = (backend, ports));
            let calls = (0..20).map(|number| {
                let (caller, callee) = (Ue::new(), Ue::new());
                let sources = if hint { callee.as_hint() } else { "!le".to_owned() };
                let targets =
                    controller.connect(&format!("call{number}"), &caller, &callee, &[("answer-sources", &sources)]);
                (caller, callee, targets)
            });
            let calls: Vec<_> = calls.collect();
            for (number, (caller, callee, targets)) in calls.iter().enumerate() {
                talk(caller, callee, *targets, &format!("call {number}"));
            }
            let audio_ports: HashSet<_> =
                calls.iter().flat_map(|call| call.2).map(|targets| targets[0].port()).collect();
            assert_eq!(audio_ports.len(), distinct_ports);
            let counters = relay.stop().unwrap();
            assert_eq!((counters.packets_received, counters.packets_forwarded, counters.sessions_live), (120, 120, 20));
        }
    }
}

#[test]
pub fn a_source_that_is_in_use_gets_a_port_of_its_own() {
    let (_relay, controller) = start(|config| config.cores = vec![None]);
    let (caller, callee) = (Ue::new(), Ue::new());
    let hint = callee.as_hint();
    let calls = ["x", "y"].map(|call| controller.connect(call, &caller, &callee, &[("answer-sources", &hint)]));
    assert_ne!(calls[0][0], calls[1][0]);
    calls.into_iter().for_each(|targets| talk(&caller, &callee, targets, "only mine"));
}

#[test]
pub fn strangers_early_packets_and_deleted_calls_are_dropped_by_reason() {
    let (relay, controller) = start(|config| config.cores = vec![None]);
    let (caller, callee, stranger) = (Ue::new(), Ue::new(), Ue::new());
    let targets @ [shared, own] = controller.connect("x", &caller, &callee, &[]);
    stranger.say(shared, "stranger");
    stranger.say(own, "stranger");
    caller.0[0].send_to(&[0; 3000], shared[0]).unwrap();
    talk(&caller, &callee, targets, "first");

    let (unanswered, gone) = (Ue::new(), Ue::new());
    controller.describe("offer", "y", "a", &unanswered, &[]);
    controller.connect("z", &gone, &Ue::new(), &[]);
    controller.ask(&[("command", "delete"), ("call-id", "z")]);
    unanswered.say(shared, "too early");
    gone.say(shared, "too late");
    talk(&caller, &callee, targets, "second");

    assert!(controller.ask(&[("command", "statistics")]).contains("22:dropped_unknown_sourcei6e"));
    let counters = relay.stop().unwrap();
    let drops = (counters.dropped_wrong_source, counters.dropped_no_destination, counters.dropped_oversized);
    assert_eq!((drops, counters.packets_forwarded), ((3, 3, 1), 12));
}

#[test]
pub fn a_new_offer_from_either_side_moves_its_source() {
    let (_relay, controller) = start(|_| {});
    let (caller, callee, moved_caller, moved_callee) = (Ue::new(), Ue::new(), Ue::new(), Ue::new());
    let ports = controller.connect("x", &caller, &callee, &[]);
    assert_eq!(controller.connect("x", &moved_caller, &callee, &[]), ports);
    assert_eq!(targets(&controller.describe("offer", "x", "b", &moved_callee, &[])), ports[0]);
    caller.say(ports[0], "old address");
    talk(&moved_caller, &moved_callee, ports, "new address");
}

#[test]
pub fn latching_is_separate_for_audio_and_floor_and_happens_once() {
    let (_relay, controller) = start(|config| config.latch_floor = true);
    let (signalled, behind_nat, callee, stranger) = (Ue::new(), Ue::new(), Ue::new(), Ue::new());
    let [for_caller, for_callee] = controller.connect("x", &signalled, &callee, &[]);
    behind_nat.say(for_caller, "request");
    assert_eq!(receive(&callee.0[2]).0, "request");
    controller.connect("x", &signalled, &callee, &[]);
    stranger.say(for_caller, "stranger");
    callee.say(for_callee, "granted");
    assert_eq!([&signalled.0[0], &behind_nat.0[2]].map(|socket| receive(socket).0), ["granted"; 2]);
    signalled.0[0].send_to(b"next", for_caller[0]).unwrap();
    behind_nat.0[2].send_to(b"next", for_caller[2]).unwrap();
    assert_eq!([&callee.0[0], &callee.0[2]].map(|socket| receive(socket).0), ["next"; 2]);
}

#[test]
#[ignore = "needs a host with IPv6"]
pub fn ipv6_calls_are_relayed_and_ipv4_ones_refused() {
    let (relay, controller) = start(|config| config.interface = "::1".parse().unwrap());
    let (caller, callee) = (Ue::at("::1"), Ue::at("::1"));
    talk(&caller, &callee, controller.connect("x", &caller, &callee, &[]), "over IPv6");
    let ipv4 = sdp([4000, 4001, 4002].map(|port| SocketAddr::from(([127, 0, 0, 2], port))));
    assert_eq!(
        controller.ask(&[("command", "offer"), ("call-id", "y"), ("from-tag", "a"), ("sdp", &ipv4)]),
        error("The address family is not that of the interface")
    );
    assert_eq!(relay.counters().packets_forwarded, 6);
}
