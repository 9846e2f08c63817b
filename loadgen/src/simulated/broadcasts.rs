use mcptt_metrics::Counter::*;

use super::*;

const GROUPS: &str = "duration=5s broadcast_calls.groups=4 broadcast_calls.members=50 broadcast_calls.hold=4s broadcast_calls.gap=2s timers.tbb=1500ms";

#[test]
fn every_listener_hears_the_whole_call_however_the_copies_are_made() {
    for (options, own_copies) in [
        ("", 1),
        ("workers=3 relay.workers=2", 1),
        ("ues.addressing=shared", 1),
        ("ues.addressing=socket-per-ue relay.ports=per-leg", 1),
        ("relay.mode=none", 49),
        ("relay.mode=none ues.addressing=shared", 49),
    ] {
        let outcome = Scenario::new(GROUPS).set(options).capture().run();
        assert_eq!(
            [BroadcastCalls, BroadcastJoins, RtpSent].map(|counter| outcome.get(counter)),
            [4, 196, 800],
            "{options}"
        );
        assert_eq!(
            (outcome.get(RtpReceived), outcome.get(RtpDuplicates), outcome.samples(Hist::DriftTbb)),
            (800 * 49, 0, 8)
        );
        let from_ues = outcome.packets.iter().filter(|packet| is_rtp(packet) && !is_from_relay(packet));
        assert_eq!(from_ues.count(), 800 * own_copies);
        assert!(outcome.at_rest && outcome.relay.sessions_live == 0);
    }
}

#[test]
fn a_listener_that_misses_the_first_message_enters_on_the_repeat() {
    let mut first_copies = 0..10;
    let lose_ten = move |packet: &Packet| match monp(packet) {
        Some(Message::Broadcast { .. }) if is_from_relay(packet) && first_copies.next().is_some() => Fate::Lose,
        _ => Fate::Deliver,
    };
    let outcome = Scenario::new(GROUPS).filter(lose_ten).run();
    assert_eq!(
        [BroadcastJoins, BroadcastLateEntries, RtpIgnored, RtpLost].map(|counter| outcome.get(counter)),
        [196, 10, 750, 0]
    );
}

#[test]
fn users_accept_reject_ignore_and_leave() {
    let users = "broadcast_calls.groups=20 broadcast_calls.acknowledge=true broadcast_calls.reject=0.1 broadcast_calls.no_answer=0.2 \
        broadcast_calls.leave=0.5 timers.tby=1s";
    let outcome = Scenario::new(GROUPS).set(users).run();
    for (counter, share) in
        [(BroadcastRejected, 0.1), (BroadcastUnanswered, 0.2), (BroadcastJoins, 0.7), (BroadcastLeft, 0.35)]
    {
        outcome.has_share(counter, share, 980);
    }
    assert_eq!(outcome.get(RtpReceived) + outcome.get(RtpIgnored), outcome.get(RtpSent) * 49);
    assert!(outcome.at_rest);
}

#[test]
fn a_lost_end_does_not_keep_listeners_from_the_next_call() {
    let lose_ends = |packet: &Packet| {
        if matches!(monp(packet), Some(Message::BroadcastEnd(_))) { Fate::Lose } else { Fate::Deliver }
    };
    let outcome = Scenario::new(GROUPS).set("duration=17s").filter(lose_ends).run();
    assert_eq!([BroadcastCalls, BroadcastJoins, RtpLost].map(|counter| outcome.get(counter)), [12, 12 * 49, 0]);
}

#[test]
fn the_originator_stops_at_tbz_and_asks_for_the_floor_again_after_30_seconds() {
    let long =
        "duration=100s broadcast_calls.groups=1 broadcast_calls.members=2 broadcast_calls.hold=1h timers.tbz=50s";
    let outcome = Scenario::new(long).run();
    assert!((2490..2500).contains(&outcome.get(RtpReceived)) && outcome.get(FloorGranted) == 1);
    assert_eq!(outcome.micros(Hist::FloorAccess)[1] / 1000, 120);
}

#[test]
fn a_flood_keeps_to_its_window_and_reaches_each_listener() {
    for options in ["", "workers=2", "ues.addressing=shared", "relay.mode=none"] {
        let flood = "duration=4s sap_flood.rate=1000 sap_flood.start=25% sap_flood.stop=3s sap_flood.listeners=3";
        let outcome = Scenario::new(flood).set(options).run();
        assert_eq!(
            (outcome.per_interval(SapSent), outcome.get(SapReceived)),
            (vec![0, 1000, 1000, 0, 0], 6000),
            "{options}"
        );
    }
}
