//! A made-up target with faults to choose from, and the runs that it gives.

use crate::Counter::*;
use crate::*;

const PACKETS: u64 = 1000;
const CALLS: u64 = 50;

/// Faults that start at random, each as a burst of geometric length.
#[derive(Clone, Copy, Default)]
pub struct Bursts {
    pub share: f64,
    pub mean_length: f64,
}

pub fn steady(share: f64) -> Bursts {
    Bursts { share, mean_length: 1.0 }
}

pub fn bursts(share: f64, mean_length: f64) -> Bursts {
    Bursts { share, mean_length }
}

impl Bursts {
    fn among(self, total: u64, weather: f64, random: &mut Rng) -> u64 {
        let mut faults = 0;
        for _ in 0..total {
            if random.f64() * self.mean_length < self.share * weather {
                faults += 1;
                while random.f64() > 1.0 / self.mean_length {
                    faults += 1;
                }
            }
        }
        faults.min(total)
    }
}

/// One second of the target.
#[derive(Clone, Copy)]
pub struct Health {
    pub slowdown: f64,
    /// The deviation of the logarithm of the slowdown, from second to second.
    pub jitter: f64,
    pub throughput: f64,
    pub loss: Bursts,
    pub failures: Bursts,
    pub misrouted: Bursts,
}

pub const WELL: Health = Health {
    slowdown: 1.0,
    jitter: 0.01,
    throughput: 1.0,
    loss: Bursts { share: 0.0, mean_length: 1.0 },
    failures: Bursts { share: 0.0, mean_length: 1.0 },
    misrouted: Bursts { share: 0.0, mean_length: 1.0 },
};

/// Its runs take ten seconds. Call set-up takes about 2 µs, since histograms of short times are quicker to read.
#[derive(Clone, Copy)]
pub struct Target {
    pub usual: Health,
    /// In the three seconds from the fifth.
    pub episode: Health,
    pub episode_is_storm: bool,
    /// The deviations of the logarithms of a whole run's times, and of its faults.
    pub time_spread: f64,
    pub fault_spread: f64,
    pub profile: &'static str,
}

pub fn always(health: Health) -> Target {
    Target {
        usual: health,
        episode: health,
        episode_is_storm: false,
        time_spread: 0.02,
        fault_spread: 0.0,
        profile: "",
    }
}

pub fn for_a_while(health: Health) -> Target {
    Target { episode: health, ..always(WELL) }
}

impl Target {
    /// `night` orders the runs of a trend.
    pub fn write(&self, path: &Path, night: usize, random: &mut Rng) {
        let mut run = Run::default();
        run.started_at = format!("2026-01-{:02}T02:00:00.000Z", night + 1);
        let mut folder = ResultFolder::create(path, self.profile).unwrap();
        folder.begin(SystemTime::now(), &run).unwrap();
        let pace = lognormal(random, self.time_spread);
        let weather = lognormal(random, self.fault_spread);
        let mut totals = Totals::default();
        let mut recorder = RECORDER.take().unwrap_or_default();
        for second in 0..10 {
            let (health, stage) = match second {
                ..4 => (self.usual, StormPhase::Before),
                4..7 => (self.episode, StormPhase::During),
                _ => (self.usual, StormPhase::After),
            };
            let mut interval = Interval::new(second * SECOND, (second + 1) * SECOND, Phase::Measure);
            interval.storm = self.episode_is_storm.then_some(stage);
            recorder.reset();
            health.record(&mut recorder, pace, weather, random);
            folder.append(interval, &recorder).unwrap();
            totals.add(interval, &recorder);
        }
        RECORDER.set(Some(recorder));
        let criteria = Criteria::read(&mut Settings::parse("test", self.profile).unwrap());
        folder.save(&Summary::new(run, &totals, &criteria, Vec::new())).unwrap();
    }

    /// Writes runs, and reads them back. A test compares each many times, and most of a comparison's time is reading.
    pub fn runs(&self, count: usize, random: &mut Rng) -> Vec<LoadedRun> {
        read_back(count, |path| self.write(path, 0, random), |run| LoadedRun::read(run).unwrap())
    }

    /// The same, for a trend in which each night is one run.
    pub fn nights(&self, count: usize, random: &mut Rng) -> Vec<TrendRun> {
        read_back(count, |path| self.write(path, 0, random), |run| TrendRun::of(&run.path.clone(), &[run]))
    }
}

pub fn read_back<T>(count: usize, mut write: impl FnMut(&Path), read: impl Fn(Stored) -> T) -> Vec<T> {
    let folder = tempfile::tempdir().unwrap();
    let mut runs = Vec::new();
    for number in 0..count {
        let path = folder.path().join(number.to_string());
        write(&path);
        runs.push(read(Stored::open(&path).unwrap()));
    }
    runs
}

impl Health {
    fn record(&self, recorder: &mut Recorder, pace: f64, weather: f64, random: &mut Rng) {
        let level = 2e3 * self.slowdown * pace * lognormal(random, self.jitter);
        for _ in 0..200 {
            recorder.record(Hist::CallSetup, (level * lognormal(random, 0.1)) as u64);
        }
        let packets = (PACKETS as f64 * self.throughput * lognormal(random, 0.03)) as u64;
        let lost = self.loss.among(packets, weather, random);
        recorder.count(PacketsSent, packets);
        recorder.count(RtpExpected, packets);
        recorder.count(RtpReceived, packets - lost);
        recorder.count(RtpLost, lost);
        recorder.count(RtpMissedByListeners, lost);
        recorder.count(RtpMisrouted, self.misrouted.among(packets, weather, random));
        let failed = self.failures.among(CALLS, weather, random);
        recorder.count(CallsPlanned, CALLS);
        recorder.count(CallsEstablished, CALLS - failed);
        recorder.count(CallsFailed, failed);
        recorder.count(CallsFailedBusy, failed);
    }
}

/// The figures that are regressions, and then the thresholds, as `threshold KEY`.
pub fn regressions(comparison: &Comparison) -> Vec<String> {
    let figures = comparison.figures.iter().filter(|change| change.judgement == Judgement::Regression);
    let thresholds = comparison.thresholds.iter().filter(|change| change.judgement == Judgement::Regression);
    let mut names: Vec<String> = figures.map(|change| change.figure.clone()).collect();
    names.extend(thresholds.map(|change| format!("threshold {}", change.key)));
    assert_eq!(comparison.regression, !names.is_empty());
    names
}
