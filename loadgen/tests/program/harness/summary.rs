//! Reads the figures of a `summary.json`.

use serde_json::Value;

#[track_caller]
pub fn counter(summary: &Value, name: &str) -> u64 {
    let Some(count) = summary["counters"][name].as_u64() else { panic!("no counter {name} in {summary:#}") };
    count
}

/// How many values a histogram has.
#[track_caller]
pub fn samples(summary: &Value, name: &str) -> u64 {
    let Some(count) = summary["histograms"][name]["count"].as_u64() else {
        panic!("no histogram {name} in {summary:#}")
    };
    count
}

/// Checks a run of [`crate::SMALL_MIX`].
#[track_caller]
pub fn did_everything(summary: &Value) {
    assert_eq!(counter(summary, "calls_planned"), 150, "{summary:#}");
    assert!(counter(summary, "calls_established") > 100, "{summary:#}");
    assert!(counter(summary, "rtp_received") > 2000, "{summary:#}");
    assert!(counter(summary, "rtp_lost") < 100, "{summary:#}");
    assert!(counter(summary, "sap_received") > 500, "{summary:#}");
    assert_eq!(counter(summary, "malformed"), 0, "{summary:#}");
    assert_eq!(counter(summary, "stray"), 0, "{summary:#}");
    for name in ["call_setup", "call_ringing", "drift_t1", "drift_t4", "drift_tbb", "floor_access", "media_latency"] {
        assert!(samples(summary, name) > 0, "{name}");
    }
}
