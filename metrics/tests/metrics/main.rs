mod comparing;
mod detection;
mod merging;
mod runs;
mod stored;
mod target;
mod thresholds;
mod trends;

use std::path::Path;
use std::time::SystemTime;

use fastrand::Rng;
use mcptt_metrics::*;
use mcptt_settings::Settings;

const SECOND: u64 = 1_000_000_000;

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
        let (profile, run) = ("seed = 1\n", Run::default());
        let (between_runs, between_seconds) = (0.02, 0.01);
        Self {
            slowdown: 1.0,
            between_runs,
            between_seconds,
            loss: 0.001,
            has_calls: true,
            profile,
            run,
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
        let (mut folder, mut totals) = (ResultFolder::create(path, self.profile).unwrap(), Totals::default());
        folder.begin(SystemTime::now(), &self.run).unwrap();
        let levels = [(); 2].map(|()| lognormal(random, self.between_runs));
        for second in 0..10 {
            let (mut recorder, now) = (Recorder::default(), lognormal(random, self.between_seconds));
            for _ in 0..1000 {
                let (setup, voice) = (2e5 * self.slowdown * levels[0] * now, 5e4 * levels[1] * now);
                self.has_calls.then(|| recorder.record(Hist::CallSetup, (setup * lognormal(random, 0.3)) as u64));
                recorder.record(Hist::MediaLatency, (voice * lognormal(random, 0.3)) as u64);
                let is_lost = random.f64() < self.loss;
                recorder.count(Counter::RtpExpected, 1);
                recorder.count(if is_lost { Counter::RtpLost } else { Counter::RtpReceived }, 1);
                recorder.count(Counter::RtpMissedByListeners, is_lost.into());
            }
            let interval = Interval::new(second * SECOND, (second + 1) * SECOND, Phase::Measure);
            folder.append(interval, &recorder).unwrap();
            totals.add(interval, &recorder);
        }
        (folder, totals)
    }

    fn write(&self, path: &Path, random: &mut Rng) -> Summary {
        let (folder, totals) = self.begin(path, random);
        let criteria = Criteria::read(&mut Settings::parse("test", self.profile).unwrap());
        let summary = Summary::new(self.run.clone(), &totals, &criteria, self.faults.clone());
        folder.finish(&summary).unwrap();
        summary
    }
}
