use crate::target::regressions;
use crate::*;

fn compare(base: Recipe, new: Recipe, rules: &Rules) -> Result<Comparison, CompareError> {
    let (folder, mut random) = (tempfile::tempdir().unwrap(), Rng::with_seed(1));
    let paths = ["base", "new"].map(|name| folder.path().join(name));
    base.write(&paths[0], &mut random);
    new.write(&paths[1], &mut random);
    Comparison::new(&paths[0], &paths[1], rules)
}

#[test]
fn equal_sets_rarely_alarm_and_a_shift_of_a_fifth_is_caught() {
    let mut random = Rng::with_seed(7);
    let usual = Recipe::default().runs(300, &mut random);
    let slow = Recipe { slowdown: 1.2, ..Recipe::default() }.runs(20, &mut random);
    let mut usual = Vec::from_iter(&usual);
    let mut slow = Vec::from_iter(&slow);
    // With no tolerance, only the estimate of the noise stands between equal runs and an alarm.
    let mut strict = Rules::default();
    strict.tolerance = 0.0;
    // Four runs say little of their spread, so their noise is often wider than the shift.
    for (base_runs, new_runs, least_caught) in [(5, 5, 19), (8, 1, 19), (4, 1, 14), (1, 1, 19)] {
        let mut false_alarms = 0;
        let mut caught = 0;
        for round in 0..200 {
            random.shuffle(&mut usual);
            random.shuffle(&mut slow);
            let base = &usual[..base_runs];
            let equal = Comparison::of_runs(base, &usual[base_runs..][..new_runs], &strict).unwrap();
            false_alarms += u32::from(equal.regression);
            if round < 20 {
                let comparison = Comparison::of_runs(base, &slow[..new_runs], &Rules::default()).unwrap();
                caught += u32::from(regressions(&comparison).iter().any(|name| name.starts_with("call_setup.")));
            }
        }
        assert!(
            false_alarms < 10 && caught >= least_caught,
            "{base_runs} against {new_runs}: {false_alarms} of 200, {caught} of 20"
        );
    }
}

#[test]
fn a_regression_is_beyond_both_the_noise_and_the_tolerance() {
    let judge = |slowdown: f64, between_seconds: f64, tolerance: f64| {
        let (base, mut rules) = (Recipe { between_runs: 0.0, between_seconds, ..Recipe::default() }, Rules::default());
        rules.tolerance = tolerance;
        let comparison = compare(base.clone(), Recipe { slowdown, ..base }, &rules).unwrap();
        let median = comparison.figures.iter().find(|change| change.figure == "call_setup.p50").unwrap();
        assert_eq!(comparison.regression, median.judgement == Judgement::Regression);
        median.judgement
    };
    assert_eq!(judge(1.3, 0.0, 0.1), Judgement::Regression);
    assert_eq!(judge(1.3, 0.0, 0.5), Judgement::WithinTolerance);
    assert_eq!(judge(1.3, 0.3, 0.1), Judgement::WithinNoise);
    assert_eq!(judge(0.7, 0.0, 0.1), Judgement::Improvement);
    assert_eq!(judge(3.0, 2.0, 0.1), Judgement::TooLittleData);
}

#[test]
fn a_large_rise_that_the_noise_hides_gets_no_all_clear() {
    let base = Recipe { between_runs: 0.0, between_seconds: 2.0, ..Recipe::default() };
    let comparison = compare(base.clone(), Recipe { slowdown: 3.0, ..base }, &Rules::default()).unwrap();
    let text = comparison.to_string();
    assert!(!comparison.regression && text.contains("result: cannot tell: call_setup.p50"), "{text}");
}

#[test]
fn loss_from_nothing_and_a_figure_that_is_gone_are_regressions() {
    let (clean, rules) = (Recipe { loss: 0.0, ..Recipe::default() }, Rules::default());
    let with_loss = |loss| compare(clean.clone(), Recipe { loss, ..clean.clone() }, &rules).unwrap();
    assert_eq!(regressions(&with_loss(0.03)), ["rtp_loss"]);
    assert!(!with_loss(0.0003).regression, "three packets are chance");
    let silent = Recipe { has_calls: false, ..clean.clone() };
    assert_eq!(regressions(&compare(clean.clone(), silent.clone(), &rules).unwrap()).len(), 3);
    assert!(!compare(clean, Recipe { profile: "duration = '1s'", ..silent }, &rules).unwrap().regression);
}

#[test]
fn differences_of_profile_backend_and_host_are_named_and_stay_text() {
    let mut other = Recipe { profile: "seed = 1\n[relay]\nmode = 'none'\npid = 7", ..Recipe::default() };
    (other.run.backend, other.run.host.cpu) = ("mio".into(), Some("<b>|@all [x](y)\x1b[2J".into()));
    let comparison = compare(Recipe::default(), other, &Rules::default()).unwrap();
    let names: Vec<&str> = comparison.differences.iter().map(|difference| difference.of.as_str()).collect();
    assert_eq!(names, ["backend", "host.cpu", "profile.relay.mode"]);
    assert!(
        comparison.to_markdown().contains(r"| host.cpu | not set | &#60;b&#62;\|@&#8288;all \[x\](y)\\u{1b}\[2J |")
    );
    assert!(!comparison.to_html().contains("<b>|") && !comparison.to_string().contains('\x1b'));
}

#[test]
fn invalid_partial_and_mixed_sides_are_refused() {
    let (folder, mut random) = (tempfile::tempdir().unwrap(), Rng::with_seed(1));
    let (path, usual) = (|name: &str| folder.path().join(name), Recipe::default());
    ["set/1", "set/2", "mixed/1"].into_iter().for_each(|name| _ = usual.write(&path(name), &mut random));
    Recipe { faults: vec!["it ran late".into()], ..usual.clone() }.write(&path("set/3"), &mut random);
    Recipe { profile: "duration = '1s'", ..usual.clone() }.write(&path("mixed/2"), &mut random);
    usual.begin(&path("killed"), &mut random);
    let mut rules = Rules::default();
    let refusal =
        |new: &str, rules: &Rules| Comparison::new(&path("set/1"), &path(new), rules).unwrap_err().to_string();
    assert!(refusal("set", &rules).contains("set/3 is invalid: it ran late"));
    rules.skip_invalid = true;
    assert!(refusal("set/3", &rules).contains("is invalid") && refusal("killed", &rules).contains("is partial"));
    assert!(refusal("mixed", &rules).contains("differ in profile.duration"));
    assert!(refusal("absent", &rules).contains("cannot read it") && refusal("", &rules).contains("is partial"));
    let skipping = Comparison::new(&path("set/1/summary.json"), &path("set"), &rules).unwrap();
    assert!(skipping.new.runs == 2 && skipping.notes[0].starts_with("left out"));
    rules.only = vec!["call_setpu".into()];
    assert!(refusal("set/2", &rules).contains("did you mean call_setup"));
}

#[test]
fn runs_that_were_read_beforehand_are_judged_as_their_folders_are() {
    let folder = tempfile::tempdir().unwrap();
    let mut random = Rng::with_seed(1);
    let mut write_set = |name: &str, slowdown: f64| {
        let mut runs = Vec::new();
        for number in 0..3 {
            let path = folder.path().join(name).join(number.to_string());
            Recipe { slowdown, ..Recipe::default() }.write(&path, &mut random);
            runs.push(LoadedRun::read(Stored::open(&path).unwrap()).unwrap());
        }
        runs
    };
    let base = write_set("base", 1.0);
    let new = write_set("new", 1.5);
    let rules = Rules::default();
    let of_runs = Comparison::of_runs(&Vec::from_iter(&base), &Vec::from_iter(&new), &rules).unwrap();
    let of_folders = Comparison::new(&folder.path().join("base"), &folder.path().join("new"), &rules).unwrap();
    assert_eq!(regressions(&of_folders), ["call_setup.p50", "call_setup.p95", "call_setup.p99"]);
    assert_eq!(format!("{:?}", of_runs.figures), format!("{:?}", of_folders.figures));
}
