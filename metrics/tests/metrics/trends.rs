use crate::target::*;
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

/// Each night is a set, with a run of each of its targets.
fn trend_of_sets(nights: &[Vec<Target>]) -> Trend {
    let folder = tempfile::tempdir().unwrap();
    let mut random = Rng::with_seed(1);
    for (night, targets) in nights.iter().enumerate() {
        let path = folder.path().join(format!("night-{night}"));
        for (number, target) in targets.iter().enumerate() {
            target.write(&path.join(number.to_string()), night, &mut random);
        }
        Series::new(targets.len()).save(&path).unwrap();
    }
    Trend::open(folder.path(), &Rules::default()).unwrap()
}

fn trend_of_runs(nights: &[Target]) -> Trend {
    trend_of_sets(&nights.iter().map(|&target| vec![target]).collect::<Vec<_>>())
}

/// How many of `rounds` histories have a shift that `is_wanted`. Each has so many nights of each target in turn.
fn histories_with(is_wanted: impl Fn(&Shift) -> bool, rounds: usize, levels: &[(usize, Target)]) -> usize {
    let mut random = Rng::with_seed(4);
    let mut pools = Vec::new();
    for (nights, target) in levels {
        pools.push(target.nights(4 * nights, &mut random));
    }
    let mut found = 0;
    for _ in 0..rounds {
        let mut history = Vec::new();
        for (pool, (nights, _)) in pools.iter_mut().zip(levels) {
            random.shuffle(pool);
            history.extend_from_slice(&pool[..*nights]);
        }
        found += usize::from(Trend::of_nights(history, &Rules::default()).shifts.iter().any(&is_wanted));
    }
    found
}

#[test]
fn equal_nights_with_bursty_faults_are_rarely_marked() {
    let bursty =
        Health { loss: bursts(0.01, 10.0), failures: bursts(0.02, 2.0), misrouted: bursts(0.003, 3.0), ..WELL };
    let targets = [
        ("bursts", always(bursty)),
        ("bursts that vary by night", Target { fault_spread: 0.3, ..always(bursty) }),
        ("one burst of loss a night", always(Health { loss: bursts(0.002, 20.0), ..WELL })),
        ("erratic times", Target { time_spread: 0.2, ..always(WELL) }),
    ];
    let alarms = targets.map(|(title, target)| (title, histories_with(|_| true, 100, &[(20, target)])));
    println!("false alarms in a trend, of 100: {alarms:?}");
    assert!(alarms.iter().all(|&(_, alarms)| alarms < 5), "{alarms:?}");
}

#[test]
fn a_fault_that_lasts_is_marked_however_erratic() {
    let well = always(WELL);
    let lossy = always(Health { loss: bursts(0.01, 10.0), ..WELL });
    let erratic = |health: Health| Target { fault_spread: 1.0, ..always(health) };
    let cases = [
        ("rtp_loss", [(2, well), (2, for_a_while(Health { loss: steady(1.0), ..WELL }))]),
        ("rtp_loss", [(6, well), (4, erratic(Health { loss: steady(0.1), ..WELL }))]),
        ("rtp_loss", [(6, lossy), (4, erratic(Health { loss: steady(0.3), ..WELL }))]),
        ("call_failure", [(2, well), (2, always(Health { failures: steady(0.2), ..WELL }))]),
        ("rtp_misrouted", [(6, well), (4, erratic(Health { misrouted: steady(0.01), ..WELL }))]),
        ("call_setup.p95", [(6, well), (4, Target { time_spread: 1.0, ..always(Health { slowdown: 8.0, ..WELL }) })]),
        ("rtp_received.rate", [(6, well), (2, always(Health { throughput: 0.7, ..WELL }))]),
        ("rtp_received.rate", [(6, well), (2, always(Health { throughput: 0.0, ..WELL }))]),
    ];
    let found = cases
        .map(|(figure, levels)| (figure, histories_with(|shift| shift.worse && shift.figure == figure, 20, &levels)));
    println!("found in a trend, of 20: {found:?}");
    assert!(found.iter().all(|&(_, found)| found >= 16), "{found:?}");
}

#[test]
fn one_bad_run_in_each_set_is_marked() {
    let well = always(WELL);
    let spoilt = vec![well, for_a_while(Health { loss: steady(1.0), ..WELL }), well];
    let found = trend_of_sets(&[vec![well; 3], vec![well; 3], spoilt.clone(), spoilt]);
    assert!(found.regression);
    assert!(found.shifts.iter().any(|shift| shift.figure == "rtp_loss" && shift.folder == "night-2"));
}

#[test]
fn a_newly_missed_threshold_is_marked_on_its_first_night() {
    let profile = "thresholds.rtp_loss = '1%'";
    let met = Target { profile, ..always(WELL) };
    let missed = Target { profile, ..always(Health { loss: steady(0.02), ..WELL }) };
    let misses = |trend: &Trend| -> Vec<(String, bool)> {
        trend.missed_thresholds.iter().map(|miss| (miss.folder.clone(), miss.still_missed)).collect()
    };

    let newest = trend_of_runs(&[met, missed]);
    assert_eq!(misses(&newest), [("night-1".to_owned(), true)]);
    assert!(newest.regression && newest.to_json().contains(r#""key": "rtp_loss""#));
    assert!(newest.to_string().contains("trend: 1 newly missed threshold"));
    assert!(newest.to_html().contains("changed for the worse") && newest.to_html().contains("MISSED"));

    let mended = trend_of_runs(&[met, missed, met]);
    assert_eq!(misses(&mended), [("night-1".to_owned(), false)]);
    assert!(!mended.regression);
    assert_eq!(misses(&trend_of_runs(&[met, missed, missed])), [("night-1".to_owned(), true)]);

    let lenient = Target { profile: "thresholds.rtp_loss = '5%'", ..missed };
    assert_eq!(misses(&trend_of_runs(&[lenient, missed, missed])), []);
    assert_eq!(misses(&trend_of_runs(&[missed, missed])), []);
}
