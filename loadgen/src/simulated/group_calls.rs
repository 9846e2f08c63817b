use std::collections::BTreeSet;

use mcptt_metrics::Counter::*;

use super::*;

const GROUPS: &str = "duration=6s group_calls.groups=2 group_calls.members=30 group_calls.talk=500ms";

#[test]
fn four_probes_and_one_announcement_bring_everyone_in_however_they_travel() {
    for transport in TRANSPORTS {
        let outcome = Scenario::new(GROUPS).set(transport).run();
        assert_eq!(
            [GroupCalls, GroupProbes, GroupAnnouncements, GroupJoins].map(|counter| outcome.get(counter)),
            [2, 8, 2, 60],
            "{transport}"
        );
        assert_eq!(
            [Hist::GroupSetup, Hist::GroupJoin].map(|hist| (outcome.samples(hist), outcome.micros(hist)[1] / 1000)),
            [(2, 150), (58, 150)]
        );
        assert_eq!(
            outcome.get(Deliveries),
            outcome.get(DeliveriesOffered),
            "once each, and never to the sender: {transport}"
        );
        assert!(outcome.get(FloorGranted) > 5 && outcome.get(RtpLost) == 0 && outcome.at_rest, "{}", outcome.summary);
    }
}

#[test]
fn suppression_keeps_the_announcements_as_few_in_a_large_group_as_in_a_small_one() {
    for members in [3, 300] {
        let long = format!(
            "duration=10min group_calls.groups=1 group_calls.members={members} group_calls.hold=1h group_calls.media=false"
        );
        assert!((60..=91).contains(&Scenario::new(&long).run().get(GroupAnnouncements)));
    }
}

#[test]
fn confirm_makes_every_member_answer() {
    let outcome = Scenario::new(GROUPS).set("group_calls.confirm=true").run();
    assert_eq!((outcome.get(GroupConfirmations), outcome.get(GroupPackets)), (58, 68));
}

#[test]
fn calls_that_start_at_once_merge_into_one_that_everyone_hears() {
    let outcome = Scenario::new(GROUPS).set("group_calls.starters=3 timers.refresh=1s").capture().run();
    let later = outcome.packets.iter().filter(|packet| packet.sent > SECOND).filter_map(monp);
    let calls: BTreeSet<_> = later
        .filter_map(|message| if let Message::Announcement(heard) = message { Some(heard.call.id) } else { None })
        .collect();
    assert!(outcome.get(GroupMerges) >= 4 && calls.len() == 2 && outcome.get(GroupJoins) == 60, "{}", outcome.summary);
}

#[test]
fn a_latecomer_probes_and_enters_within_a_twelfth_of_a_second() {
    let outcome = Scenario::new(GROUPS).set("group_calls.late=30%").run();
    let late = outcome.samples(Hist::GroupLateEntry);
    assert!((5..35).contains(&late) && outcome.micros(Hist::GroupLateEntry)[1] < 84_000);
    assert_eq!((outcome.get(GroupJoins), outcome.get(GroupMerges)), (60, 0));
    assert!(outcome.get(GroupAnnouncements) <= 2 + 2 * late, "one answer suppresses the others");
}

#[test]
fn users_accept_reject_ignore_and_leave() {
    let users = "group_calls.groups=30 group_calls.acknowledge=true group_calls.reject=0.1 group_calls.no_answer=0.2 group_calls.leave=0.5 \
        timers.tfg4=1s group_calls.hold=4s group_calls.media=false";
    let outcome = Scenario::new(GROUPS).set(users).run();
    for (counter, share) in [(GroupRejected, 0.1), (GroupUnanswered, 0.2), (GroupLeft, 0.35)] {
        outcome.has_share(counter, share, 870);
    }
    assert_eq!(outcome.get(GroupJoins) + outcome.get(GroupRejected) + outcome.get(GroupUnanswered), 900);
}

#[test]
fn an_emergency_reaches_every_member_and_raises_the_dscp_for_as_long_as_it_lasts() {
    let outcome =
        Scenario::new(GROUPS).set("group_calls.groups=1 group_calls.emergency=1 group_calls.alert=1").capture().run();
    assert_eq!([GroupTypeChanges, GroupAlerts, GroupAlertsHeard].map(|counter| outcome.get(counter)), [60, 1, 29]);
    let voice = outcome
        .packets
        .iter()
        .filter(|packet| is_rtp(packet) && is_from_relay(packet) && packet.sent % (2 * SECOND) > MS);
    let marks: BTreeSet<_> = voice.map(|packet| (packet.sent / (2 * SECOND), packet.dscp)).collect();
    assert_eq!(marks, [(0, 34), (1, 48), (2, 34)].into());
}

#[test]
fn all_twenty_message_types_are_sent_and_understood() {
    let everything = "duration=6s group_calls.groups=20 group_calls.members=3 group_calls.confirm=true group_calls.emergency=0.5 \
        group_calls.imminent_peril=0.5 group_calls.alert=1 broadcast_calls.groups=1 broadcast_calls.hold=1s private_calls.rate=20 \
        private_calls.manual=0.5 private_calls.reject=0.3 private_calls.upgrade=0.5";
    let outcome = Scenario::new(everything).capture().run();
    let types: BTreeSet<u8> =
        outcome.packets.iter().filter(|packet| monp(packet).is_some()).map(|packet| packet.payload[0]).collect();
    assert_eq!((types, outcome.get(Malformed), outcome.get(Stray)), ((1..=20).collect(), 0, 0));
}

#[test]
fn private_calls_become_emergencies_and_go_back() {
    let calls = "duration=6s private_calls.stop=1s private_calls.hold=3s private_calls.emergency=0.3 private_calls.upgrade=0.7 \
        private_calls.emergency_cancel=1 private_calls.floor_control=false";
    for addressing in ["address-per-ue", "shared"] {
        let outcome = Scenario::new(calls).set(&format!("ues.addressing={addressing}")).capture().run();
        assert_eq!(
            (outcome.get(CallsEmergency) + outcome.get(CallsUpgraded), outcome.get(CallsEmergencyCancelled)),
            (100, 100)
        );
        assert_eq!(
            (outcome.micros(Hist::EmergencyUpgrade), outcome.get(CallsChangeUnacknowledged), outcome.get(RtpLost)),
            ([100, 100], 0, 0)
        );
        let marks = |millis: std::ops::Range<u64>| -> BTreeSet<u8> {
            let voice = outcome.packets.iter().filter(|packet| is_rtp(packet) && is_from_relay(packet));
            voice.filter(|packet| millis.contains(&(packet.sent / MS))).map(|packet| packet.dscp).collect()
        };
        assert_eq!([marks(1992..2000), marks(3010..4000)], [[48].into(), [34].into()]);
    }
}

#[test]
fn every_workload_comes_to_rest_with_the_sums_balanced_under_loss() {
    let everything = "duration=6s drain=10s timers.t2=2s timers.tfg5=200ms timers.refresh=500ms private_calls.rate=50 private_calls.upgrade=0.5 \
        private_calls.emergency=0.2 group_calls.hold=2s group_calls.gap=300ms group_calls.starters=2 group_calls.late=0.2 group_calls.emergency=0.5 \
        group_calls.alert=0.5 group_calls.talk=200ms group_calls.contend=0.1 sap_calls.hold=1s sap_calls.groups=3 sap_calls.modify=0.5 \
        sap.interval=300ms sap.bandwidth=1000M discovery.call=0.3 discovery.mode=both discovery.refresh=2s floor_storm.start=2s floor_storm.stop=4s \
        validity.not_placed=5%";
    for (seed, (loss, transport)) in
        (0..).zip([0.1, 0.3, 0.5].into_iter().zip(["", "relay.mode=none", "groups.interface=lo"]))
    {
        let mut scenario = Scenario::new(everything).set(transport).set(&format!("seed={seed}"));
        scenario = scenario
            .set(&["signalling", "floor", "media"].map(|class| format!("impair.{class}_loss={loss}")).join(" "));
        (scenario.faults.duplication, scenario.faults.delay) = (0.05, MS / 10..=30 * MS);
        let outcome = scenario.run();
        assert!(
            outcome.at_rest && outcome.get(CallsLiveAtEnd) + outcome.get(Malformed) + outcome.get(RtpLost) == 0,
            "{}",
            outcome.summary
        );
    }
}

#[test]
fn the_lowest_modes_voice_is_not_changed_for_a_member_who_is_out_of_the_call() {
    let keys =
        "duration=5s ues.count=20 group_calls.groups=1 group_calls.late=50% group_calls.leave=50% voice.bitrate=6.6";
    let outcome = Scenario::new(keys).run();
    assert!(outcome.get(RtpIgnored) > 50, "{}", outcome.summary);
    assert_eq!(outcome.get(RtpChanged), 0);
}
