use std::time::SystemTime;

use base64::Engine;
use hdrhistogram::serialization::Deserializer;
use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};
use mcptt_metrics::Counter::*;
use mcptt_metrics::*;
use mcptt_settings::Settings;

const MS: u64 = 1_000_000;
const S: u64 = 1_000 * MS;

fn recorder(counts: &[(Counter, u64)], samples: &[(Hist, u64, usize)]) -> Recorder {
    let mut recorder = Recorder::default();
    counts.iter().for_each(|&(counter, amount)| recorder.count(counter, amount));
    samples.iter().for_each(|&(hist, time, times)| (0..times).for_each(|_| recorder.record(hist, time)));
    recorder
}

fn criteria(profile: &str) -> Result<Criteria, String> {
    let mut settings = Settings::parse("p", profile).unwrap();
    let criteria = Criteria::read(&mut settings);
    settings.finish().map(|_| criteria).map_err(|error| error.to_string())
}

fn judge(profile: &str, recorder: &Recorder) -> Summary {
    let mut totals = Totals::default();
    totals.add(Interval::new(0, 2 * S, Phase::Measure), recorder);
    Summary::new(Run::default(), &totals, &criteria(profile).unwrap(), Vec::new())
}

#[test]
fn histograms_are_merged_before_they_are_read() {
    let mut total = recorder(&[], &[(Hist::CallSetup, MS, 9_900)]);
    total.add(&recorder(&[], &[(Hist::CallSetup, 500 * MS, 100), (Hist::FloorAccess, 2 * 3600 * S, 1)]));
    let figures = total.figures(Hist::CallSetup);
    assert_eq!((figures.count, format::micros(figures.p95_us.unwrap())), (10_000, "1 ms".to_owned()));
    assert_eq!(format::micros(figures.p999_us.unwrap()), "500 ms");
    assert_eq!((total.figures(Hist::FloorAccess).count, total.figures(Hist::FloorAccess).out_of_range), (1, 1));
    assert_eq!(total.figures(Hist::DriftT1), Percentiles::default());
}

#[test]
fn each_kind_of_threshold_is_met_or_missed() {
    let counts = [(CallsPlanned, 100), (CallsEstablished, 98), (CallsFailed, 2), (CallsFailedBusy, 2)];
    let run = recorder(&counts, &[(Hist::CallSetup, MS, 990), (Hist::CallSetup, 50 * MS, 10)]);
    for (line, reason) in [
        ("'call_setup.p99' = '2ms'", None),
        ("call_setup.p999 = '2ms'", Some("call_setup.p999 is 50 ms, above the limit of 2 ms")),
        ("'call_setup.p99.9' = '51ms'", None),
        ("call_setup.mean = '< 1ms'", Some("call_setup.mean is 1.49 ms, not below the limit of 1 ms")),
        ("call_setup.count = '>= 1k'", None),
        ("call_failure = '2%'", None),
        ("call_failure = 0.01", Some("call_failure is 2%, above the limit of 1%")),
        ("calls_failed_rejected = 0", None),
        ("calls_established.rate = '>= 50'", Some("calls_established.rate is 49/s, below the limit of 50/s")),
        ("drift_t1.p50 = '1s'", Some("drift_t1.p50 has no samples, so it cannot meet its limit of 1 s")),
        ("rtp_lost = 0", Some("rtp_lost has no samples, so it cannot meet its limit of 0")),
        ("rtp_loss = 1", Some("rtp_loss has no samples, so it cannot meet its limit of 100%")),
    ] {
        let summary = judge(&format!("[thresholds]\n{line}"), &run);
        assert_eq!(summary.reasons, Vec::from_iter(reason));
        assert_eq!(summary.verdict, if reason.is_some() { Verdict::Fail } else { Verdict::Pass });
    }
}

#[test]
fn a_counter_above_its_limit_is_said_to_be_so_whatever_else_happened() {
    for counter in [RtpMisrouted, RtpChanged, CallsLost, SipBrokenConnections, RelayOutages, WireFindings, SapEvictions]
    {
        let name = counter.name();
        let summary = judge(&format!("[thresholds]\n{name} = 0"), &recorder(&[(counter, 3)], &[]));
        assert_eq!(summary.reasons, [format!("{name} is 3, above the limit of 0")]);
    }
}

#[test]
fn the_drops_of_a_flood_that_brings_nothing_back_are_a_share_of_what_was_sent() {
    let flood = |drops| judge("", &recorder(&[(OwnDrops, drops), (PacketsSent, 100_000), (SapSent, 100_000)], &[]));
    assert_eq!(flood(10).verdict, Verdict::Pass);
    assert!(flood(500).reasons[0].contains("dropped 500 datagrams (0.5%)"));
}

#[test]
fn a_bad_threshold_names_the_nearest_figure() {
    for (line, cause) in [
        ("'call_stup.p95' = '1s'", "did you mean call_setup.p95?"),
        ("call_setup = '1s'", "did you mean call_setup."),
        ("'call_setup.p950' = '1s'", "no figure has this name"),
        ("'call_setup.p95' = 300", "300 needs a unit"),
    ] {
        let error = criteria(&format!("[thresholds]\n{line}")).unwrap_err();
        assert!(error.contains("line 2") && error.contains(cause), "{error}");
    }
}

#[test]
fn a_generator_that_lagged_dropped_or_miscounted_makes_the_run_invalid() {
    let lost = [(RtpExpected, 5), (RtpReceived, 4), (RtpLost, 1)];
    for (run, reason, lenient) in [
        (recorder(&[], &[(Hist::ScheduleLag, 21 * MS, 1)]), "schedule_lag p99 is 21 ms", Some("lag_p99 = '22ms'")),
        (
            recorder(&[], &[(Hist::ScheduleLag, 1, 999), (Hist::ScheduleLag, S, 1)]),
            "max is 1 s",
            Some("lag_max = '2s'"),
        ),
        (recorder(&[(OwnDrops, 1), (PacketsReceived, 99)], &[]), "dropped 1 datagrams (1%)", Some("own_drops = '1%'")),
        (recorder(&[(CallsPlanned, 1)], &[]), "calls_planned is 1, but calls_established + calls_failed is 0", None),
        (recorder(&lost, &[]), "rtp_missed_by_listeners is 0", None),
    ] {
        let summary = judge("[thresholds]\nrtp_lost = 0", &run);
        assert!(summary.verdict == Verdict::Invalid && summary.reasons[0].contains(reason), "{:?}", summary.reasons);
        lenient.inspect(|line| assert_eq!(judge(&format!("[validity]\n{line}"), &run).verdict, Verdict::Pass));
    }
    assert_eq!(judge("", &recorder(&[(OwnDrops, 9), (SapOwnDrops, 9)], &[])).verdict, Verdict::Pass);
}

#[test]
fn the_files_agree_with_the_summary_and_leave_the_ramp_up_out() {
    let parent = tempfile::tempdir().unwrap();
    let path = parent.path().join("a/b");
    let (mut folder, mut totals) = (ResultFolder::create(&path, "seed = 1\n").unwrap(), Totals::default());
    folder.begin(SystemTime::now(), &Run::default()).unwrap();
    for (second, (phase, sent, time)) in (0..).zip([
        (Phase::RampUp, 1, S),
        (Phase::Measure, 10, MS),
        (Phase::Measure, 30, 2 * MS),
        (Phase::Drain, 100, 3 * MS),
    ]) {
        let interval = Interval::new(second * S, (second + 1) * S, phase);
        let recorder = recorder(&[(PacketsSent, sent)], &[(Hist::CallSetup, time, 1)]);
        folder.append(interval, &recorder).unwrap();
        totals.add(interval, &recorder);
    }
    let summary = Summary::new(Run::default(), &totals, &criteria("").unwrap(), Vec::new());
    folder.finish(&summary).unwrap();
    let rate = summary.rates["packets_sent"];
    assert_eq!(
        (summary.counter(PacketsSent), rate.mean_per_s, rate.peak_per_s, summary.measured_s),
        (141, 20.0, 30.0, 2.0)
    );

    let read = |name| std::fs::read_to_string(path.join(name)).unwrap();
    assert_eq!(serde_json::from_str::<Summary>(&read("summary.json")).unwrap(), summary);
    let csv = read("intervals.csv");
    let rows: Vec<Vec<_>> = csv.lines().map(|line| line.split(',').collect()).collect();
    let column = rows[0].iter().position(|&name| name == "packets_sent").unwrap();
    assert_eq!(rows[1..].iter().map(|row| row[column]).collect::<Vec<_>>(), ["1", "10", "30", "100"]);
    assert!(rows.iter().all(|row| row.len() == rows[0].len()));

    let (log, mut merged) = (read("histograms.hlog"), hdrhistogram::Histogram::<u64>::new(3).unwrap());
    for entry in IntervalLogIterator::new(log.as_bytes()) {
        if let LogEntry::Interval(line) = entry.unwrap() {
            assert_eq!(line.tag().unwrap().as_str(), "call_setup");
            let bytes = base64::engine::general_purpose::STANDARD.decode(line.encoded_histogram()).unwrap();
            merged += Deserializer::new().deserialize::<u64, _>(&mut &bytes[..]).unwrap();
        }
    }
    let figures = summary.histogram(Hist::CallSetup);
    assert_eq!((3, Some(merged.value_at_percentile(50.0) as f64 / 1e3)), (figures.count, figures.p50_us));
    assert!(matches!(ResultFolder::create(&path, ""), Err(FolderError::InUse(_))));
}

#[test]
fn figures_keep_three_digits_and_text_stays_text() {
    assert_eq!(
        [0.04, 12.34, 999.4, 999.6, 1.5e6].map(format::micros),
        ["0.04 µs", "12.3 µs", "999 µs", "1 ms", "1.5 s"]
    );
    assert_eq!([0.0, 1e-7, 0.1, 1.0].map(format::percent), ["0%", "0.00001%", "10%", "100%"]);
    assert_eq!([0, 999, 1_000, 1_234_567].map(format::count), ["0", "999", "1,000", "1,234,567"]);
    let mut summary = judge("", &Recorder::default());
    (summary.run.profile, summary.run.notes) = ("\x1b[2J".into(), vec!["a\x1b[1m\rb".into()]);
    assert!(!summary.to_string().contains(['\x1b', '\r']));
}

#[test]
fn a_storm_has_its_figures_by_stage_and_recovery_waits_for_two_calm_intervals() {
    use StormPhase::*;
    let run = |after: &[u64], limits: &str| {
        let mut totals = Totals::default();
        let stages =
            [(Before, 1), (During, 80), (During, 80)].into_iter().chain(after.iter().map(|&millis| (After, millis)));
        for (second, (stage, millis)) in (0..).zip(stages) {
            let mut interval = Interval::new(second * S, (second + 1) * S, Phase::Measure);
            interval.storm = Some(stage);
            totals.add(interval, &recorder(&[(PacketsSent, millis)], &[(Hist::MediaLatency, millis * MS, 100)]));
        }
        Summary::new(Run::default(), &totals, &criteria(&format!("[thresholds]\n{limits}")).unwrap(), Vec::new())
    };
    let summary =
        run(&[40, 1, 9, 1, 1, 30], "recovery = '2s'\nbefore.media_latency.max = '2ms'\nduring.packets_sent = 100");
    let storm = summary.storm.as_ref().unwrap();
    assert_eq!((storm.start_s, storm.stop_s, storm.recovery_s), (1.0, 3.0, Some(3.0)));
    assert_eq!(
        [&storm.before, &storm.during, &storm.after].map(|stage| stage.figures.counter(PacketsSent)),
        [1, 160, 82]
    );
    assert_eq!(
        summary.reasons,
        ["recovery is 3 s, above the limit of 2 s", "during.packets_sent is 160, above the limit of 100"]
    );
    assert_eq!(serde_json::from_str::<Summary>(&summary.to_json()).unwrap(), summary);
    assert!(summary.to_string().contains("recovery: 3 s from the end of the storm until"), "{summary}");
    assert!(run(&[1, 1], "").to_string().contains("recovery: 0 s, as latency and loss were normal"));
    assert_eq!(
        [&[1, 1][..], &[40, 40], &[]].map(|after| run(after, "").storm.unwrap().recovery_s),
        [Some(0.0), None, None]
    );
}

#[test]
fn every_histogram_holds_an_hour_after_a_reset_and_a_merge() {
    for &hist in Hist::ALL {
        let (mut recorder, mut sum) = (Recorder::default(), Recorder::default());
        recorder.record(hist, 5);
        recorder.reset();
        [7, u64::MAX].into_iter().for_each(|time| recorder.record(hist, time));
        sum.add(&recorder);
        assert_eq!(
            [50.0, 100.0].map(|at| sum.percentile(hist, at).unwrap().min(3_600_000_000_000)),
            [7, 3_600_000_000_000]
        );
    }
}
