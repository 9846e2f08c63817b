//! False alarms and detection rates of `compare`, for each kind of figure and each pairing. `--nocapture` shows them.

use crate::target::*;
use crate::*;

/// The runs in the base, and in the new side.
const PAIRINGS: [(usize, usize); 5] = [(5, 5), (3, 3), (5, 1), (1, 5), (1, 1)];

fn compare(base: &[&LoadedRun], new: &[&LoadedRun]) -> Comparison {
    Comparison::of_runs(base, new, &Rules::default()).unwrap()
}

fn assert_few_false_alarms(title: &str, target: Target) {
    const ROUNDS: usize = 100;
    let mut random = Rng::with_seed(1);
    let runs = target.runs(100, &mut random);
    let mut runs = Vec::from_iter(&runs);
    let mut causes = Vec::new();
    let alarms = PAIRINGS.map(|(base, new)| {
        let mut alarms = 0;
        for _ in 0..ROUNDS {
            random.shuffle(&mut runs);
            let comparison = compare(&runs[..base], &runs[base..][..new]);
            alarms += usize::from(comparison.regression);
            causes.extend(regressions(&comparison));
        }
        alarms
    });
    println!("false alarms, {title}: {alarms:?} of {ROUNDS}");
    assert!(alarms.iter().all(|&alarms| alarms * 20 < ROUNDS), "{title}: {alarms:?} of {ROUNDS}, on {causes:?}");
}

/// At most `faulty_runs` of the new side's runs are faulty. A regression whose name begins with `name` must be found
/// four times in five.
fn assert_found_in(faulty_runs: usize, title: &str, name: &str, base: Target, new: Target) {
    const ROUNDS: usize = 20;
    let mut random = Rng::with_seed(2);
    let usual = base.runs(20, &mut random);
    let faulty = new.runs(10, &mut random);
    let mut usual = Vec::from_iter(&usual);
    let mut faulty = Vec::from_iter(&faulty);
    let found = PAIRINGS.map(|(base_runs, new_runs)| {
        let mut found = 0;
        for _ in 0..ROUNDS {
            random.shuffle(&mut usual);
            random.shuffle(&mut faulty);
            let mut new = faulty[..faulty_runs.min(new_runs)].to_vec();
            new.extend_from_slice(&usual[base_runs..][..new_runs - new.len()]);
            let comparison = compare(&usual[..base_runs], &new);
            found += usize::from(regressions(&comparison).iter().any(|found| found.starts_with(name)));
        }
        found
    });
    println!("found, {title}: {found:?} of {ROUNDS}");
    assert!(found.iter().all(|&found| found * 5 >= ROUNDS * 4), "{title}: {found:?} of {ROUNDS} in {PAIRINGS:?}");
}

fn assert_found(title: &str, name: &str, base: Target, new: Target) {
    assert_found_in(usize::MAX, title, name, base, new);
}

fn bursty() -> Target {
    always(Health { loss: bursts(0.01, 10.0), failures: bursts(0.02, 2.0), misrouted: bursts(0.003, 3.0), ..WELL })
}

fn stormy(failures: f64, loss: f64) -> Target {
    let storm = Health { slowdown: 20.0, failures: steady(failures), loss: steady(loss), ..WELL };
    Target { episode_is_storm: true, ..for_a_while(storm) }
}

#[test]
fn equal_runs_without_faults_rarely_alarm() {
    let profile = "[thresholds]\n'call_setup.p50' = '2200ns'\nrtp_loss = 0";
    assert_few_false_alarms("no faults, thresholds", Target { profile, ..always(WELL) });
    assert_few_false_alarms("erratic times", always(Health { jitter: 0.3, ..WELL }));
}

#[test]
fn equal_runs_with_bursty_faults_rarely_alarm() {
    assert_few_false_alarms("bursts", bursty());
    assert_few_false_alarms("one burst of loss a run", always(Health { loss: bursts(0.002, 20.0), ..WELL }));
}

#[test]
fn equal_runs_with_uneven_faults_rarely_alarm() {
    assert_few_false_alarms("bursts that vary by run", Target { fault_spread: 0.3, ..bursty() });
    assert_few_false_alarms("a storm", stormy(0.1, 0.02));
}

#[test]
fn longer_times_are_found() {
    let well = always(WELL);
    assert_found("30% slower", "call_setup.", well, always(Health { slowdown: 1.3, ..WELL }));
    assert_found("erratic", "call_setup.p95", well, always(Health { jitter: 1.0, ..WELL }));
    assert_found("a stall", "call_setup.p95", well, for_a_while(Health { slowdown: 100.0, ..WELL }));
    assert_found_in(1, "one slow run", "call_setup.p50", well, always(Health { slowdown: 1.5, ..WELL }));
}

#[test]
fn lower_rates_are_found() {
    let well = always(WELL);
    let rate = "rtp_received.rate";
    assert_found("20% less", rate, well, always(Health { throughput: 0.8, ..WELL }));
    assert_found("silence", rate, well, for_a_while(Health { throughput: 0.0, ..WELL }));
    assert_found_in(1, "one weak run", rate, well, always(Health { throughput: 0.7, ..WELL }));
}

#[test]
fn loss_is_found() {
    let outage = for_a_while(Health { loss: steady(1.0), ..WELL });
    assert_found("loss 0% to 30%", "rtp_loss", always(WELL), outage);
    assert_found("loss 0% to 0.3%", "rtp_loss", always(WELL), always(Health { loss: steady(0.003), ..WELL }));
    assert_found("loss 1% to 10%", "rtp_loss", bursty(), always(Health { loss: bursts(0.1, 10.0), ..WELL }));
    assert_found_in(1, "one run with an outage", "rtp_loss", bursty(), outage);
}

#[test]
fn failed_calls_are_found() {
    let name = "call_failure";
    let fifth = always(Health { failures: steady(0.2), ..WELL });
    assert_found("failure 0% to 20%", name, always(WELL), fifth);
    assert_found("failure 2% to 30%", name, bursty(), for_a_while(Health { failures: steady(1.0), ..WELL }));
    assert_found_in(1, "one run with failures", name, always(WELL), fifth);
}

#[test]
fn fault_counters_are_found() {
    let name = "rtp_misrouted";
    assert_found("misrouted 0 to 30", name, always(WELL), for_a_while(Health { misrouted: steady(0.01), ..WELL }));
    assert_found("misrouted 30 to 300", name, bursty(), for_a_while(Health { misrouted: steady(0.1), ..WELL }));
}

#[test]
fn faults_in_a_storm_are_found() {
    assert_found("storm failure 10% to 70%", "during.call_failure", stormy(0.1, 0.0), stormy(0.7, 0.0));
    assert_found("storm loss 0% to 5%", "during.rtp_loss", stormy(0.1, 0.0), stormy(0.1, 0.05));
}

#[test]
fn a_threshold_that_is_missed_within_the_tolerance_is_found() {
    let profile = "[thresholds]\n'call_setup.p50' = '2080ns'";
    let base = Target { profile, time_spread: 0.005, ..always(WELL) };
    let new = Target { profile, time_spread: 0.005, ..always(Health { slowdown: 1.08, ..WELL }) };
    assert_found("threshold", "threshold call_setup.p50", base, new);
    assert_found_in(1, "threshold in one run", "threshold call_setup.p50", base, new);
}

#[test]
fn a_fault_does_not_widen_its_noise() {
    let mut random = Rng::with_seed(3);
    let usual = bursty().runs(10, &mut random);
    let usual = Vec::from_iter(&usual);
    let disaster = Health { slowdown: 50.0, jitter: 1.0, loss: steady(1.0), failures: steady(1.0), ..WELL };
    let erratic = Target { episode: disaster, time_spread: 1.0, ..bursty() };
    let faulty = erratic.runs(5, &mut random);
    let faulty = Vec::from_iter(&faulty);
    for (base, new) in PAIRINGS {
        let calm = compare(&usual[..base], &usual[5..][..new]);
        let wild = compare(&usual[..base], &faulty[..new]);
        assert_eq!(calm.figures.len(), 8);
        for (calm, wild) in calm.figures.iter().zip(&wild.figures) {
            // The totals differ a little from run to run.
            assert!(wild.noise.unwrap()[1] <= 1.03 * calm.noise.unwrap()[1], "{calm:?} {wild:?}");
        }
    }
}
