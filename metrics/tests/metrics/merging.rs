use std::path::PathBuf;

use crate::*;

const MILLISECOND: u64 = 1_000_000;
const PROFILE: &str =
    "[relay]\nmode = 'external'\n[thresholds]\n'call_setup.p95' = '2ms'\n'packets_sent.rate' = '>= 10000'";

struct Part {
    shard: Shard,
    profile: String,
    started_at: &'static str,
    /// The end of each interval in seconds, its samples and their time.
    intervals: Vec<(u64, u64, u64)>,
}

impl Part {
    fn new(index: u32, intervals: &[(u64, u64, u64)]) -> Self {
        let started_at = "2026-01-01T00:00:00.000Z";
        Self { shard: Shard::new(index, 2), profile: PROFILE.to_owned(), started_at, intervals: intervals.to_vec() }
    }

    fn write(&self, path: PathBuf) -> PathBuf {
        let (mut folder, mut totals, mut run) =
            (ResultFolder::create(&path, &self.profile).unwrap(), Totals::default(), Run::default());
        (run.shard, run.started_at, run.ues) = (Some(self.shard), self.started_at.into(), 10);
        folder.begin(SystemTime::now(), &run).unwrap();
        let mut start = 0;
        for &(end, samples, time) in &self.intervals {
            let (interval, mut recorder) = (
                Interval::new(std::mem::replace(&mut start, end) * SECOND, end * SECOND, Phase::Measure),
                Recorder::default(),
            );
            (0..samples).for_each(|_| recorder.record(Hist::CallSetup, time));
            recorder.count(Counter::PacketsSent, samples);
            folder.append(interval, &recorder).unwrap();
            totals.add(interval, &recorder);
        }
        folder.finish(&Summary::new(run, &totals, &Criteria::read(&mut Settings::default()), Vec::new())).unwrap();
        path
    }
}

/// With each merged interval's end and its packets.
fn merged(parts: &[Part]) -> (Summary, Vec<(u64, u64)>) {
    let folder = tempfile::tempdir().unwrap();
    let paths: Vec<_> =
        (0..).zip(parts).map(|(number, part)| part.write(folder.path().join(format!("part{number}")))).collect();
    let summary = merge(&paths, &folder.path().join("out")).unwrap();
    let intervals = Stored::open(&folder.path().join("out")).unwrap().intervals().unwrap().map(Result::unwrap);
    (
        summary,
        intervals.map(|(interval, recorder)| (interval.end / SECOND, recorder.get(Counter::PacketsSent))).collect(),
    )
}

#[test]
fn histograms_are_added_and_the_whole_is_judged_once() {
    let (summary, _) = merged(&[Part::new(1, &[(1, 100, 500 * MILLISECOND)]), Part::new(0, &[(1, 9900, MILLISECOND)])]);
    let setup = summary.histogram(Hist::CallSetup);
    assert_eq!(
        (setup.count, setup.p95_us.unwrap().round(), (setup.p999_us.unwrap() / 1e3).round()),
        (10_000, 1000.0, 500.0)
    );
    assert_eq!((summary.verdict, summary.run.ues, summary.run.shards[1].packets_sent), (Verdict::Pass, 20, 100));
    assert_eq!(
        merged(&[Part::new(0, &[(1, 9000, MILLISECOND)]), Part::new(1, &[(1, 1000, 500 * MILLISECOND)])]).0.verdict,
        Verdict::Fail
    );
}

#[test]
fn intervals_line_up_also_where_a_shard_made_one_of_two() {
    let (summary, intervals) = merged(&[
        Part::new(0, &[(1, 1, 1), (3, 2, 1), (4, 4, 1)]),
        Part::new(1, &[(1, 10, 1), (2, 20, 1), (3, 40, 1), (4, 80, 1)]),
    ]);
    assert_eq!((intervals, summary.measured_s), (vec![(1, 11), (3, 62), (4, 84)], 4.0));
}

#[test]
fn a_missing_repeated_or_mismatched_shard_is_named() {
    let part = |index| Part::new(index, &[(1, 5000, MILLISECOND)]);
    for (second, cause, samples) in [
        (vec![], "shard 1/2 is missing", 5000),
        (vec![part(1), part(1)], "part2 repeats shard 1/2", 10_000),
        (
            vec![Part { profile: format!("seed = 2\n{PROFILE}"), ..part(1) }],
            "profile.seed is 2 here, and not set there",
            5000,
        ),
        (vec![Part { shard: Shard::new(1, 3), ..part(1) }], "part1 is shard 1/3", 5000),
        (vec![Part { started_at: "2026-01-01T00:00:02.000Z", ..part(1) }], "started up to 2 s apart", 10_000),
    ] {
        let (summary, _) = merged(&Vec::from_iter([part(0)].into_iter().chain(second)));
        assert!(summary.verdict == Verdict::Invalid && summary.reasons[0].contains(cause), "{:?}", summary.reasons);
        assert_eq!(summary.histogram(Hist::CallSetup).count, samples);
    }
    let other_host = Part { profile: format!("workers = 7\nues.first_address = '10.2.0.1'\n{PROFILE}"), ..part(1) };
    assert_eq!(merged(&[part(0), other_host]).0.verdict, Verdict::Pass);
}
