//! What `compare` makes of thresholds, and how it shows them.

use crate::target::*;
use crate::*;

const AT_210: &str = "[thresholds]\n'call_setup.p50' = '2100ns'";

/// Each side is a profile, and each run's median call set-up in tens of nanoseconds.
fn compare(base: (&'static str, &[u32]), new: (&'static str, &[u32]), rules: &Rules) -> Comparison {
    let folder = tempfile::tempdir().unwrap();
    let mut random = Rng::with_seed(1);
    for (name, (profile, medians)) in [("base", base), ("new", new)] {
        for (number, &median) in medians.iter().enumerate() {
            let health = Health { slowdown: f64::from(median) / 200.0, jitter: 0.0, ..WELL };
            let target = Target { profile, time_spread: 0.0, ..always(health) };
            target.write(&folder.path().join(name).join(number.to_string()), 0, &mut random);
        }
    }
    Comparison::new(&folder.path().join("base"), &folder.path().join("new"), rules).unwrap()
}

fn judge(base: (&'static str, &[u32]), new: (&'static str, &[u32])) -> Judgement {
    compare(base, new, &Rules::default()).thresholds[0].judgement
}

#[test]
fn both_sides_are_held_to_the_new_limit() {
    let at_300 = "[thresholds]\n'call_setup.p50' = '3000ns'";
    assert_eq!(judge((at_300, &[200]), (AT_210, &[215])), Judgement::Regression);
    assert_eq!(judge((at_300, &[215]), (AT_210, &[215])), Judgement::AlreadyMissed);
    assert_eq!(judge((AT_210, &[200]), (at_300, &[215])), Judgement::Met);
    assert_eq!(judge((AT_210, &[215]), (AT_210, &[200])), Judgement::Improvement);
    assert_eq!(judge(("", &[200]), (AT_210, &[215])), Judgement::Regression);
    assert_eq!(judge(("", &[215]), (AT_210, &[215])), Judgement::AlreadyMissed);
    let at_least = "[thresholds]\n'call_setup.p50' = '>= 1950ns'";
    assert_eq!(judge((at_least, &[200]), (at_least, &[190])), Judgement::Regression);
}

#[test]
fn a_set_in_which_some_runs_miss() {
    let judge = |base: &[u32], new: &[u32]| judge((AT_210, base), (AT_210, new));
    let scattered = [192, 196, 200, 204, 207];
    assert_eq!(judge(&scattered, &[200, 200, 200, 200, 213]), Judgement::WithinNoise);
    assert_eq!(judge(&scattered, &[200, 200, 200, 200, 260]), Judgement::Regression);
    assert_eq!(judge(&scattered, &[200, 200, 213, 213, 213]), Judgement::Regression);
    assert_eq!(judge(&[200; 5], &[200, 200, 200, 200, 215]), Judgement::Regression);
    let one_miss = [200, 200, 200, 200, 213];
    assert_eq!(judge(&one_miss, &[200, 200, 213, 213, 213]), Judgement::AlreadyMissed);
    assert_eq!(judge(&one_miss, &[213; 5]), Judgement::Regression);
}

#[test]
fn only_narrows_the_thresholds_and_the_tolerance_excuses_none() {
    let profile = "[thresholds]\n'call_setup.mean' = '2100ns'";
    let found = |only: &[&str]| {
        let mut rules = Rules::default();
        rules.tolerance = 9.0;
        rules.only = only.iter().map(|name| name.to_string()).collect();
        regressions(&compare((profile, &[200]), (profile, &[215]), &rules))
    };
    for only in [&[][..], &["call_setup"], &["call_setup.mean"]] {
        assert_eq!(found(only), ["threshold call_setup.mean"]);
    }
    for only in ["rtp_loss", "rtp_misrouted", "call_setup.p50"] {
        assert!(found(&[only]).is_empty());
    }
}

#[test]
fn every_output_names_a_newly_missed_threshold_and_a_bad_run() {
    let comparison = compare((AT_210, &[200; 3]), (AT_210, &[200, 200, 200, 200, 300]), &Rules::default());
    for output in [comparison.to_string(), comparison.to_markdown().replace('\\', ""), comparison.to_html()] {
        for words in ["1 newly missed threshold: call_setup.p50", "missed in 1 of 5", "REGRESSION in one run", "new/4"]
        {
            assert!(output.contains(words), "{words} is not in {output}");
        }
    }
    let json: serde_json::Value = serde_json::from_str(&comparison.to_json()).unwrap();
    let threshold = &json["thresholds"][0];
    assert!(threshold["judgement"] == "regression" && threshold["limit"] == 2.1, "{threshold}");
    assert!(threshold["base_missed"] == 0 && threshold["new_missed"] == 1, "{threshold}");
    assert!(json["figures"][0]["bad_run"]["path"].as_str().unwrap().ends_with("new/4"));
}
