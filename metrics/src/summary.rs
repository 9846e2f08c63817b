//! The contents of `summary.json`.

use std::collections::BTreeMap;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::{Counter, Criteria, Hist, Host, Percentiles, Ratio, Storm, ThresholdResult, Totals, Verdict, seconds};

/// Goes up only when a field changes its meaning or goes away. New fields and figures do not change it.
pub const FORMAT_VERSION: u32 = 1;

/// These sort the same as text and as numbers.
const CURVE: [f64; 20] = [
    0.0, 10.0, 25.0, 50.0, 65.0, 75.0, 85.0, 90.0, 95.0, 98.0, 99.0, 99.5, 99.8, 99.9, 99.95, 99.98, 99.99, 99.995,
    99.999, 99.9999,
];

pub(crate) type Curve = BTreeMap<String, f64>;

/// It ends at the last percentile that has a sample beyond it. `None` with no samples.
pub(crate) fn curve(histogram: &Histogram<u64>) -> Option<Curve> {
    let known = CURVE.into_iter().take_while(|at| histogram.len() as f64 * (100.0 - at) >= 99.999);
    let points = known.map(|at| (at.to_string(), histogram.value_at_percentile(at) as f64 / 1e3));
    (!histogram.is_empty()).then(|| points.collect())
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rate {
    pub mean_per_s: f64,
    /// In the busiest interval.
    pub peak_per_s: f64,
}

/// What was run, where and how.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Run {
    /// The run was cut short.
    pub partial: bool,
    /// What a reader should know before trusting or comparing the figures.
    pub notes: Vec<String>,
    /// Settings that did not do what they say. They are the first of `notes` too.
    pub warnings: Vec<String>,
    pub profile: String,
    pub version: String,
    /// RFC 3339, in UTC.
    pub started_at: String,
    pub backend: String,
    pub workers: usize,
    pub ues: u64,
    pub addressing: String,
    pub relay_mode: String,
    pub host: Host,
    /// Of the embedded relay.
    pub relay_counters: Option<BTreeMap<String, u64>>,
    /// The counter `malformed`, by format and cause.
    pub malformed: BTreeMap<String, u64>,
    /// Failed SIP calls by status and MCPTT warning code, as in `403 107`.
    pub refusals: BTreeMap<String, u64>,
    /// Absent where no UE but our own could take part.
    pub wire: Option<crate::Wire>,
    /// The worst first.
    pub worst_streams: Vec<crate::Stream>,
    pub relay_process: Option<crate::RelayProcess>,
    /// Empty unless the run had several.
    pub relays: Vec<crate::RelayFigures>,
    /// Of one shard's own result, which has judged no threshold.
    pub shard: Option<crate::Shard>,
    /// Of a merged result.
    pub shards: Vec<crate::ShardRow>,
}

impl Run {
    /// Adds a warning, which is shown at the head of the result.
    #[doc(hidden)]
    pub fn warn(&mut self, warning: String) {
        if !self.warnings.contains(&warning) {
            self.notes.insert(self.warnings.len().min(self.notes.len()), warning.clone());
            self.warnings.push(warning);
        }
    }
}

/// Every figure of a run, or of a part of one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Figures {
    pub measured_s: f64,
    pub histograms: BTreeMap<String, Percentiles>,
    pub counters: BTreeMap<String, u64>,
    pub ratios: BTreeMap<String, Option<f64>>,
    /// Of the counters that are above zero, over the measuring phase.
    pub rates: BTreeMap<String, Rate>,
}

impl Figures {
    pub(crate) fn of(totals: &Totals) -> Self {
        let (recorder, counters) = (totals.recorder(), || Counter::ALL.iter().copied());
        let rate = |counter: Counter| Some((counter.name().to_owned(), totals.rate(counter)?));
        Self {
            measured_s: seconds(totals.measured()),
            histograms: Hist::ALL.iter().map(|&hist| (hist.name().to_owned(), recorder.figures(hist))).collect(),
            counters: counters().map(|counter| (counter.name().to_owned(), recorder.get(counter))).collect(),
            ratios: Ratio::ALL.iter().map(|&ratio| (ratio.name().to_owned(), recorder.ratio(ratio))).collect(),
            rates: counters().filter(|&counter| recorder.get(counter) > 0).filter_map(rate).collect(),
        }
    }

    /// Zero for a counter that an older result does not have.
    pub fn counter(&self, counter: Counter) -> u64 {
        self.counters.get(counter.name()).copied().unwrap_or(0)
    }

    pub fn histogram(&self, hist: Hist) -> Percentiles {
        self.histograms.get(hist.name()).cloned().unwrap_or_default()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Summary {
    pub format_version: u32,
    pub verdict: Verdict,
    /// Why the verdict is not `pass`.
    pub reasons: Vec<String>,
    #[serde(flatten)]
    pub run: Run,

    /// Of the whole process, with the embedded relay.
    pub peak_memory_bytes: Option<u64>,
    pub thresholds: Vec<ThresholdResult>,
    #[serde(flatten)]
    pub figures: Figures,
    /// Null in a run without one.
    pub storm: Option<Storm>,
    /// For each histogram with samples, microseconds by percentile.
    #[serde(default)]
    pub curves: BTreeMap<String, Curve>,
}

impl Summary {
    /// Judges a run. `faults` are reasons that the caller already has for calling it invalid.
    pub fn new(mut run: Run, totals: &Totals, criteria: &Criteria, faults: Vec<String>) -> Self {
        run.notes.extend(criteria.notes(totals));
        let (verdict, reasons, thresholds) = criteria.judge(totals, faults);
        Self {
            format_version: FORMAT_VERSION,
            verdict,
            reasons,
            run,
            peak_memory_bytes: crate::host::peak_memory(),
            thresholds,
            figures: Figures::of(totals),
            storm: totals.storm.as_deref().map(Storm::of),
            curves: Hist::ALL
                .iter()
                .filter_map(|&hist| Some((hist.name().to_owned(), curve(totals.recorder().histogram(hist))?)))
                .collect(),
        }
    }

    pub fn to_json(&self) -> String {
        crate::to_json(self)
    }
}

impl std::ops::Deref for Summary {
    type Target = Figures;

    fn deref(&self) -> &Figures {
        &self.figures
    }
}
