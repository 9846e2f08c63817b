//! A run that did not offer its load says nothing of its target.

use mcptt_metrics::Counter::*;

use super::*;

const TOO_FEW_UES: &str = "duration=1s ues.count=80 private_calls.hold=5s";

#[test]
fn calls_that_find_no_free_ue_make_the_run_invalid_whatever_its_thresholds() {
    for more in ["", "thresholds.call_setup.p95=300ms", "thresholds.call_failure=1%", "sip.server=embedded"] {
        let summary = Scenario::new(TOO_FEW_UES).set(more).run_unchecked().summary;
        assert_eq!(summary.verdict, Verdict::Invalid, "{more}");
        assert!(summary.reasons[0].contains("60 of 100 calls (60%) found no free UE"), "{summary}");
    }
    assert_eq!(Scenario::new(TOO_FEW_UES).set("validity.not_placed=60%").run().summary.verdict, Verdict::Pass);
}

#[test]
fn a_server_that_hangs_fails_although_its_calls_use_up_the_ues() {
    let hangs = |packet: &Packet| if packet.payload.starts_with(b"INVITE") { Fate::Lose } else { Fate::Deliver };
    let calls = "duration=1s ues.count=80 private_calls.hold=100ms sip.server=embedded thresholds.call_failure=1%";
    let outcome = Scenario::new(calls).filter(hangs).run();
    assert_eq!((outcome.summary.verdict, outcome.get(CallsFailedNoFreeUe)), (Verdict::Fail, 60));
}

#[test]
fn refused_registrations_fail_a_run_unless_a_threshold_allows_them() {
    let listed = "duration=1s ues.count=100 private_calls.rate=2 server.users=sip:ue{0..9}@mcptt.test";
    let refused = Scenario::new(listed).run();
    assert_eq!(refused.get(CallsFailed), 0);
    assert_eq!(refused.summary.reasons, ["sip_registrations_failed is 90, above the limit of 0"]);
    let allowed = Scenario::new(listed).set("thresholds.sip_registrations_failed=90").run();
    assert_eq!(allowed.summary.verdict, Verdict::Pass);
}

#[test]
fn registrations_are_judged_in_a_run_without_calls() {
    let idle = "duration=1s ues.count=100 private_calls.rate=0 thresholds.sip_registrations_failed=0";
    assert_eq!(Scenario::new(idle).set("sip.server=embedded").run().summary.verdict, Verdict::Pass);
    let refused = Scenario::new(idle).set("server.users=sip:ue{0..9}@mcptt.test").run();
    assert_eq!(refused.summary.reasons, ["sip_registrations_failed is 90, above the limit of 0"]);
}

#[test]
fn a_lookup_goes_to_a_free_member_while_there_is_one() {
    let lookups = "duration=5s discovery.groups=2 discovery.members=50 discovery.rate=20 discovery.call=100%";
    let roomy = Scenario::new(lookups).set("private_calls.rate=0 private_calls.hold=1s").run();
    assert_eq!([CallsPlanned, CallsFailedNoFreeUe].map(|counter| roomy.get(counter)), [100, 0]);
    let pairs = "discovery.groups=10 discovery.members=2 private_calls.rate=0 private_calls.hold=1h";
    let all_in_calls = Scenario::new(lookups).set(pairs).run_unchecked();
    assert!(all_in_calls.summary.reasons[0].contains("90 of 100 calls"), "{}", all_in_calls.summary);

    let all_looking = "duration=1s discovery.groups=1 discovery.members=5 discovery.rate=200 discovery.absent=100%";
    assert!(Scenario::new(all_looking).run_unchecked().summary.reasons[0].contains("of 200 lookups"));
}

#[test]
fn a_percentile_of_a_handful_of_samples_is_named() {
    let limits = "duration=1s thresholds.call_setup.p99=1s thresholds.call_setup.p50=1s thresholds.call_setup.max=1s";
    let notes = |rate: &str| Scenario::new(limits).set(rate).run().summary.run.notes;
    assert_eq!(notes("private_calls.rate=12"), ["call_setup.p99 is the largest of only 12 samples"]);
    assert!(notes("private_calls.rate=100").is_empty());
}
