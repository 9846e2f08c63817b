use mcptt_metrics::Counter::*;

use super::*;

/// Ordinary calls, and a storm of this kind from 2.1 s to 4 s.
fn beside_calls(storm: &str, options: &str) -> Outcome {
    let window = format!("duration=8s interval=250ms private_calls.hold=500ms {storm}.start=2100ms {storm}.stop=50%");
    Scenario::new(&window).set(options).run()
}

fn by_stage(outcome: &Outcome, counter: Counter) -> [u64; 3] {
    let storm = outcome.summary.storm.as_ref().unwrap();
    [&storm.before, &storm.during, &storm.after].map(|stage| stage.figures.counter(counter))
}

#[test]
fn everyone_calls_at_once_in_waves() {
    let outcome = beside_calls("call_storm", "call_storm.calls=600 ramp_up=1s workers=2");
    assert_eq!((by_stage(&outcome, CallsPlanned), outcome.get(CallsFailed)), ([210, 190 + 1200, 400], 0));
    let storm = outcome.summary.storm.as_ref().unwrap();
    assert_eq!((storm.start_s, storm.stop_s, storm.recovery_s), (3.1, 5.0, Some(0.0)));
}

#[test]
fn heavy_loss_makes_the_timers_fire_and_the_calls_recover_soon_after() {
    let outcome = beside_calls("retransmission_storm", "private_calls.rate=1000");
    let storm = outcome.summary.storm.as_ref().unwrap();
    let repeats = [&storm.before, &storm.during].map(|stage| stage.figures.histogram(Hist::DriftT1).count);
    assert!(repeats[0] == 0 && repeats[1] > 1000 && by_stage(&outcome, CallsFailed)[1] > 200);
    assert_eq!((by_stage(&outcome, DroppedOnPurpose)[2], storm.recovery_s), (0, Some(0.25)));
    assert_eq!(outcome.get(DeliveriesOffered), outcome.get(Deliveries) + outcome.get(DroppedOnPurpose));
}

#[test]
fn everyone_asks_for_the_whole_group() {
    let outcome = beside_calls("discovery_storm", "");
    assert_eq!(
        (by_stage(&outcome, DiscoveryFound), by_stage(&outcome, DiscoveryResponses)),
        ([0, 400, 0], [0, 400 * 19, 0])
    );
}

#[test]
fn everyone_presses_and_one_talks() {
    let groups = "private_calls.rate=0 group_calls.groups=1 group_calls.hold=1h group_calls.talk=300ms group_calls.pause=1h floor_storm.every=1h";
    let outcome = beside_calls("floor_storm", groups);
    assert_eq!(
        [FloorRequests, FloorQueued, FloorGranted, FloorDenied].map(|counter| outcome.get(counter)),
        [20, 8, 9, 11]
    );
    assert!(outcome.per_interval(RtpSent).iter().all(|&sent| sent <= 13), "one talker at a time");
}

#[test]
fn a_reply_storm_keeps_to_its_window() {
    let outcome = beside_calls("sap_calls", "sap_calls.groups=1 sap_calls.reply=always sap_calls.media=false");
    assert_eq!(by_stage(&outcome, SapReplies), [0, 199, 0]);
    assert!(outcome.get(SapRepliesCapped) > 3000);
}
