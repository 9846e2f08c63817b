//! Reads the intervals of a side's runs. Once that is done, judging them needs no more files.

use std::rc::Rc;

use super::samples::{OpenSamples, Reading, Samples, Scope};
use crate::{ReadError, Stored};

/// A run with its intervals read, so that it can take part in many comparisons.
pub struct LoadedRun {
    whole_run: Reading,
    storm: Option<Reading>,
}

impl LoadedRun {
    /// Reads the intervals of a run that is neither invalid nor partial.
    pub fn read(stored: Stored) -> Result<Self, ReadError> {
        let stored = Rc::new(stored);
        let whole_run = Reading::of(&stored, Scope::WholeRun)?;
        let storm = if has_storm_and_calm(&stored) { Some(Reading::of(&stored, Scope::Storm)?) } else { None };
        Ok(Self { whole_run, storm })
    }
}

/// A storm that fills the run has no figures of its own.
fn has_storm_and_calm(run: &Stored) -> bool {
    let Some(storm) = &run.summary.storm else { return false };
    storm.before.figures.measured_s + storm.after.figures.measured_s > 0.0
}

/// The runs of one side, added up.
pub(super) struct LoadedSide {
    pub(super) whole_run: Samples,
    pub(super) storm: Option<Samples>,
}

impl LoadedSide {
    /// It holds only one run's histograms at a time, since a set may have hundreds of runs.
    pub(super) fn read(runs: Vec<Stored>) -> Result<Self, ReadError> {
        let mut side = OpenSide::new();
        for stored in runs {
            side.add(&LoadedRun::read(stored)?);
        }
        Ok(side.close())
    }

    pub(super) fn of(runs: &[&LoadedRun]) -> Self {
        let mut side = OpenSide::new();
        for run in runs {
            side.add(run);
        }
        side.close()
    }
}

struct OpenSide {
    whole_run: OpenSamples,
    storm: OpenSamples,
}

impl OpenSide {
    fn new() -> Self {
        Self { whole_run: OpenSamples::new(), storm: OpenSamples::new() }
    }

    fn add(&mut self, run: &LoadedRun) {
        self.whole_run.add(&run.whole_run);
        if let Some(storm) = &run.storm {
            self.storm.add(storm);
        }
    }

    fn close(self) -> LoadedSide {
        let whole_run = self.whole_run.close().expect("a side has at least one run");
        LoadedSide { whole_run, storm: self.storm.close() }
    }
}
