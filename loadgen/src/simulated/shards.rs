use std::collections::BTreeSet;
use std::net::IpAddr;

use mcptt_metrics::Counter::*;

use super::*;

const EVERYTHING: &str = "duration=3s ues.count=1001 private_calls.rate=70 private_calls.arrivals=poisson private_calls.hold=500ms \
    private_calls.manual=30% private_calls.reject=50% broadcast_calls.groups=4 broadcast_calls.members=5 group_calls.groups=2 \
    group_calls.members=7 discovery.groups=5 discovery.rate=33 sap_flood.rate=1000 call_storm.calls=20";

/// Each shard has another number of workers.
fn shards(profile: &str, count: u32) -> Vec<Outcome> {
    let run = |index| Scenario {
        shard: Some((index, count)),
        ..Scenario::new(profile).set(&format!("workers={}", 1 + index % 3))
    };
    (0..count).map(|index| run(index).run()).collect()
}

#[test]
fn the_shards_add_up_to_the_whole_whatever_their_workers() {
    let whole = Scenario::new(EVERYTHING).run().summary;
    for count in [1, 3, 7] {
        let parts = shards(EVERYTHING, count);
        for counter in [
            CallsPlanned,
            CallsEstablished,
            CallsFailedRejected,
            BroadcastCalls,
            BroadcastJoins,
            GroupJoins,
            DiscoveryLookups,
            SapSent,
        ] {
            let sum: u64 = parts.iter().map(|part| part.summary.counter(counter)).sum();
            assert!(
                sum > 0 && sum == whole.counter(counter),
                "{count} shards: {counter:?} is {sum}, not {}",
                whole.counter(counter)
            );
        }
    }
}

#[test]
fn every_stream_finds_its_ues_however_the_workers_divide_them() {
    for (streams, workers) in [(2, 2), (6, 2), (10, 3), (22, 8), (170, 2), (170, 64)] {
        let outcome = Scenario::new(&format!("streams={streams} workers={workers} duration=100ms")).run();
        assert_eq!(
            [CallsEstablished, CallsFailed].map(|counter| outcome.get(counter)),
            [streams / 2, 0],
            "{workers} workers"
        );
    }
    let parts = shards("streams=46 duration=100ms", 3);
    assert_eq!(parts.iter().map(|part| part.get(CallsEstablished)).sum::<u64>(), 23);
}

#[test]
fn no_address_user_or_ssrc_is_in_two_shards() {
    // Every UE talks, and the groups need more than an even share of them on the first shard.
    let profile = "duration=2s ues.count=40 relay.mode=none private_calls.rate=40 private_calls.hold=100ms private_calls.floor_control=false \
        broadcast_calls.groups=4 broadcast_calls.members=8";
    let (mut addresses, mut ssrcs, mut users) = (Vec::new(), Vec::new(), Vec::new());
    for part in (0..3).map(|index| Scenario { shard: Some((index, 3)), ..Scenario::new(profile) }.capture().run()) {
        let voice = part.packets.iter().filter_map(|packet| mcptt_codec::rtp::Packet::parse(&packet.payload).ok());
        ssrcs.extend(
            voice.filter(|packet| packet.payload_type == 97).map(|packet| packet.ssrc).collect::<BTreeSet<_>>(),
        );
        addresses.extend(part.packets.iter().map(|packet| packet.source.ip()).collect::<BTreeSet<_>>());
        let calls = part
            .packets
            .iter()
            .filter_map(|packet| Some(crate::model::PrivateMessage::of(&Message::parse(&packet.payload).ok()?)?.call));
        users.extend(calls.flat_map(|call| [call.caller.to_vec(), call.callee.to_vec()]).collect::<BTreeSet<_>>());
    }
    assert!(addresses.into_iter().eq((1..=40).map(|last| IpAddr::from([127, 1, 0, last]))));
    assert_eq!(
        BTreeSet::from_iter(users.clone()),
        (0..40).map(|number| format!("sip:ue{number}@mcptt.test").into_bytes()).collect()
    );
    assert_eq!((users.len(), ssrcs.len(), BTreeSet::from_iter(ssrcs).len()), (40, 44, 44));
}

#[test]
fn a_plan_that_cannot_be_split_is_refused() {
    for (assignments, cause) in [
        ("ues.count=5", "3 shards need at least 6 UEs"),
        ("ues.first_address=127.1.0.1,127.2.0.1", "lists 2 addresses"),
        ("ues.first_address=127.1.0.1,127.1.0.9,127.2.0.1", "overlaps that of shard 1"),
        ("voice.same_clock=true", "clocks of different hosts"),
    ] {
        let whole = Profile::read(Scenario::new("private_calls.rate=1").set(assignments).settings).unwrap();
        assert!(whole.shard(0, 3).unwrap_err().to_string().contains(cause), "{assignments}");
    }
}
