use crate::*;

/// Writes a night for each level, with that much noise on each percentile.
fn trend(levels: &[f64], noise: f64, seed: u64) -> Trend {
    let (folder, mut random) = (tempfile::tempdir().unwrap(), Rng::with_seed(seed));
    let mut summary =
        Summary::new(Run::default(), &Totals::default(), &Criteria::read(&mut Settings::default()), Vec::new());
    for (night, level) in levels.iter().enumerate() {
        let figures = summary.figures.histograms.get_mut("call_setup").unwrap();
        figures.count = 10_000;
        [figures.p50_us, figures.p95_us, figures.p99_us] =
            [1.0, 2.0, 3.0].map(|at| Some(at * level * lognormal(&mut random, noise)));
        // One call in a thousand fails on the last nights, which is chance.
        summary.figures.counters.insert("calls_planned".into(), 1000);
        summary.figures.ratios.insert("call_failure".into(), Some(if night < 22 { 0.0 } else { 0.001 }));
        summary.verdict = if level.is_nan() { Verdict::Invalid } else { Verdict::Pass };
        summary.run.started_at = format!("2026-01-{:02}T02:00:00.000Z", night + 1);
        summary.run.version = if night < 12 { "1" } else { "2" }.into();
        // The names sort the other way round, since only the time may decide the order.
        let path = folder.path().join(format!("night-{}", 99 - night));
        std::fs::create_dir(&path).unwrap();
        std::fs::write(path.join("summary.json"), summary.to_json()).unwrap();
        std::fs::write(path.join("profile.toml"), "").unwrap();
    }
    Trend::open(folder.path(), &Rules::default()).unwrap()
}

fn steps(trend: &Trend) -> Vec<(&str, bool)> {
    let shifts = trend.shifts.iter().filter(|shift| shift.figure == "call_setup.p95");
    shifts.map(|shift| (&shift.started_at[8..10], shift.worse)).collect()
}

#[test]
fn a_lasting_change_is_marked_at_its_first_night() {
    let mut levels = [&[100.0; 12][..], &[125.0; 9], &[90.0; 8]].concat();
    levels[5] = f64::NAN;
    let found = trend(&levels, 0.02, 1);
    assert_eq!(steps(&found), [("13", true), ("22", false)]);
    assert_eq!(found.nights.iter().position(|night| !night.differences.is_empty()), Some(12));
    assert!(found.nights[5].figures.is_empty() && found.to_html().contains("band bad edge"));
    assert_eq!(steps(&trend(&[100.0, 100.0, 100.0, 200.0, 200.0, 200.0], 0.02, 1)), [("04", true)]);
}

#[test]
fn a_spike_does_not_hide_a_change_or_make_one() {
    let mut levels = [[100.0; 10], [130.0; 10]].concat();
    levels[4] = 900.0;
    assert_eq!(steps(&trend(&levels, 0.02, 1)), [("11", true)]);
    assert_eq!(steps(&trend(&levels[..10], 0.02, 1)), []);
}

#[test]
fn noise_and_small_changes_are_not_marked() {
    let alarms = (0..100).filter(|&seed| !trend(&[100.0; 25], 0.15, seed).shifts.is_empty()).count();
    assert!(alarms < 5, "{alarms}");
    assert_eq!(steps(&trend(&[[100.0; 10], [105.0; 10]].concat(), 0.001, 1)), []);
}
