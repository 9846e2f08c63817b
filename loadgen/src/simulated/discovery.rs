use mcptt_metrics::Counter::*;

use super::*;

/// A thousand lookups, and no entry lives long enough to be used again.
const LOOKUPS: &str = "duration=10s discovery.groups=4 discovery.members=25 discovery.lifetime=1ms";

#[test]
fn one_user_several_or_the_group_are_found_in_one_round_trip() {
    for (transport, (targets, responses)) in
        TRANSPORTS.into_iter().zip([("1", 1), ("3", 3), ("group", 24)].into_iter().cycle())
    {
        let outcome = Scenario::new(LOOKUPS).set(transport).set(&format!("discovery.targets={targets}")).run();
        let counts = [DiscoveryFound, DiscoveryRequests, DiscoveryResponses].map(|counter| outcome.get(counter));
        assert_eq!(counts, [1000, 1000, 1000 * responses], "{transport}");
        let hops = if transport.contains("none") || transport.contains("interface") { 2 } else { 3 };
        assert_eq!((outcome.micros(Hist::Discovery), outcome.get(Stray)), ([50 * hops; 2], 0));
        assert!(outcome.get(DiscoveryStale) > 0 || targets == "group");
    }
}

#[test]
fn an_absent_user_is_unreachable_after_three_requests() {
    let outcome = Scenario::new(LOOKUPS).set("discovery.absent=20%").run();
    outcome.has_share(DiscoveryUnreachable, 0.2, 1000);
    assert_eq!(outcome.get(DiscoveryRequests), 1000 + 2 * outcome.get(DiscoveryUnreachable));
}

#[test]
fn with_announcements_a_lookup_needs_no_request() {
    let outcome =
        Scenario::new(LOOKUPS).set("discovery.mode=unsolicited discovery.lifetime=3s discovery.start=1s").run();
    assert_eq!([DiscoveryKnown, DiscoveryRequests].map(|counter| outcome.get(counter)), [900, 0]);
    assert!((950..1050).contains(&outcome.get(DiscoveryAnnouncements)) && outcome.samples(Hist::Discovery) == 0);
}

#[test]
fn the_call_goes_to_the_address_found_and_fails_if_the_layer_2_id_has_moved_on() {
    let calling = |options: &str| {
        Scenario::new(LOOKUPS)
            .set("discovery.call=1 private_calls.rate=0 private_calls.hold=1ms private_calls.media=false")
            .set(options)
            .run()
    };
    assert_eq!(calling("").get(CallsEstablished), 1000);
    let outdated = calling("discovery.lifetime=1min discovery.refresh=3s");
    let [outdated, unreachable, unplaced] =
        [DiscoveryOutdated, CallsFailedUnreachable, CallsFailedNoFreeUe].map(|counter| outdated.get(counter));
    assert!(unreachable > 100 && (unreachable..=unreachable + unplaced).contains(&outdated));
    assert_eq!(calling("discovery.lifetime=1min discovery.refresh=3s discovery.mode=both").get(DiscoveryOutdated), 0);
}
