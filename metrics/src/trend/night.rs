//! What a trend keeps of one night.

use std::collections::BTreeMap;
use std::path::Path;

use serde::Serialize;

use crate::compare::counts::Count;
use crate::compare::measure::Measure;
use crate::compare::noise::median;
use crate::{Difference, Stored, ThresholdResult, Verdict};

/// One night of one profile: a run, or a set of repeats.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TrendRun {
    /// Its folder, relative to the folder of all the nights.
    pub folder: String,
    /// The profile's name.
    pub profile: String,
    /// When its first run began.
    pub started_at: String,
    /// The verdict of each run. Invalid runs are in no figure.
    pub verdicts: Vec<Verdict>,
    /// How its set-up differs from that of the profile's previous night.
    pub differences: Vec<Difference>,
    /// Each valid run's value.
    pub figures: BTreeMap<String, Vec<f64>>,
    /// Of all valid runs together, for each figure that is a count.
    #[serde(skip)]
    counts: BTreeMap<String, Count>,
    /// Of each valid run.
    #[serde(skip)]
    pub(super) thresholds: Vec<Vec<ThresholdResult>>,
}

impl TrendRun {
    /// The night that these runs make. There must be at least one.
    #[doc(hidden)]
    pub fn of(folder: &Path, runs: &[Stored]) -> Self {
        let valid: Vec<_> = runs.iter().filter(|run| run.is_usable()).map(|run| &run.summary).collect();
        let mut figures = BTreeMap::new();
        let mut counts = BTreeMap::new();
        for measure in Measure::all() {
            let values: Vec<f64> = valid.iter().filter_map(|run| measure.of_run(run)).collect();
            if values.is_empty() {
                continue;
            }
            figures.insert(measure.name(), values);
            let of_runs: Vec<Count> =
                valid.iter().filter_map(|run| measure.count(|counter| run.counter(counter), 1.0)).collect();
            if !of_runs.is_empty() {
                counts.insert(measure.name(), Count::sum(&of_runs));
            }
        }
        Self {
            folder: folder.to_string_lossy().into_owned(),
            profile: runs[0].summary.run.profile.clone(),
            started_at: runs[0].summary.run.started_at.clone(),
            verdicts: runs.iter().map(|run| run.summary.verdict).collect(),
            differences: Vec::new(),
            figures,
            counts,
            thresholds: valid.iter().map(|run| run.thresholds.clone()).collect(),
        }
    }

    /// The runs of one night share the state of the host, so they count as one: by their median, or for a count by
    /// their sum.
    pub(crate) fn value(&self, measure: Measure) -> Option<f64> {
        if measure.is_count() {
            return self.count(measure).map(Count::value);
        }
        self.figures.get(&measure.name()).map(|values| median(values))
    }

    pub(super) fn count(&self, measure: Measure) -> Option<Count> {
        self.counts.get(&measure.name()).copied()
    }

    /// Whether any of its runs is.
    pub(super) fn is_valid(&self) -> bool {
        !self.thresholds.is_empty()
    }
}
