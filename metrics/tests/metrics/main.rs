mod comparing;
mod detection;
mod merging;
mod runs;
mod stored;
mod target;
mod thresholds;
mod trends;
mod wording;

use std::cell::Cell;
use std::path::Path;
use std::time::SystemTime;

use fastrand::Rng;
use mcptt_metrics::*;
use mcptt_settings::Settings;

const SECOND: u64 = 1_000_000_000;

thread_local! {
    /// A recorder takes megabytes, so a test's runs share one.
    static RECORDER: Cell<Option<Recorder>> = const { Cell::new(None) };
}

/// A made-up run of ten seconds.
#[derive(Clone)]
struct Recipe {
    /// Multiplies every `call_setup`.
    slowdown: f64,
    /// The deviations of a whole run's level, and of each second's.
    between_runs: f64,
    between_seconds: f64,
    loss: f64,
    has_calls: bool,
    profile: &'static str,
    run: Run,
    faults: Vec<String>,
}

impl Default for Recipe {
    fn default() -> Self {
        Self {
            slowdown: 1.0,
            between_runs: 0.02,
            between_seconds: 0.01,
            loss: 0.001,
            has_calls: true,
            profile: "seed = 1\n",
            run: Run::default(),
            faults: Vec::new(),
        }
    }
}

fn lognormal(random: &mut Rng, deviation: f64) -> f64 {
    (deviation * (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (std::f64::consts::TAU * random.f64()).cos()).exp()
}

impl Recipe {
    /// Leaves the folder as a run that is still going has it.
    fn begin(&self, path: &Path, random: &mut Rng) -> (ResultFolder, Totals) {
        let mut folder = ResultFolder::create(path, self.profile).unwrap();
        folder.begin(SystemTime::now(), &self.run).unwrap();
        let setup_level = 2e5 * self.slowdown * lognormal(random, self.between_runs);
        let voice_level = 5e4 * lognormal(random, self.between_runs);
        let mut totals = Totals::default();
        let mut recorder = RECORDER.take().unwrap_or_default();
        for second in 0..10 {
            recorder.reset();
            let now = lognormal(random, self.between_seconds);
            for _ in 0..1000 {
                if self.has_calls {
                    recorder.record(Hist::CallSetup, (setup_level * now * lognormal(random, 0.3)) as u64);
                }
                recorder.record(Hist::MediaLatency, (voice_level * now * lognormal(random, 0.3)) as u64);
                let is_lost = random.f64() < self.loss;
                recorder.count(Counter::RtpExpected, 1);
                recorder.count(if is_lost { Counter::RtpLost } else { Counter::RtpReceived }, 1);
                recorder.count(Counter::RtpMissedByListeners, is_lost.into());
            }
            let interval = Interval::new(second * SECOND, (second + 1) * SECOND, Phase::Measure);
            folder.append(interval, &recorder).unwrap();
            totals.add(interval, &recorder);
        }
        RECORDER.set(Some(recorder));
        (folder, totals)
    }

    fn write(&self, path: &Path, random: &mut Rng) -> Summary {
        let (folder, totals) = self.begin(path, random);
        let summary = self.summary(&totals);
        folder.finish(&summary).unwrap();
        summary
    }

    /// Runs that have been written and read back, without their reports.
    fn runs(&self, count: usize, random: &mut Rng) -> Vec<LoadedRun> {
        let write = |path: &Path| {
            let (folder, totals) = self.begin(path, random);
            folder.save(&self.summary(&totals)).unwrap();
        };
        target::read_back(count, write, |run| LoadedRun::read(run).unwrap())
    }

    fn summary(&self, totals: &Totals) -> Summary {
        let criteria = Criteria::read(&mut Settings::parse("test", self.profile).unwrap());
        Summary::new(self.run.clone(), totals, &criteria, self.faults.clone())
    }
}
