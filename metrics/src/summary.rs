//! The contents of `summary.json`.

use std::collections::BTreeMap;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::verdict::Ruling;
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
    if histogram.is_empty() {
        return None;
    }
    let mut curve = Curve::new();
    for percentile in CURVE {
        let has_sample_beyond = histogram.len() as f64 * (100.0 - percentile) >= 99.999;
        if !has_sample_beyond {
            break;
        }
        curve.insert(percentile.to_string(), histogram.value_at_percentile(percentile) as f64 / 1e3);
    }
    Some(curve)
}

/// How fast a counter rose during the measuring phase.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rate {
    /// The mean over the whole phase.
    pub mean_per_s: f64,
    /// The rate in the busiest interval.
    pub peak_per_s: f64,
}

/// How a run on the XDP backend reached its interface.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct XdpSetup {
    /// The interface's name.
    pub interface: String,
    /// `zero-copy` or `copy`.
    pub mode: String,
    /// The interface's receive queues.
    pub queues: usize,
    /// Whether it is a veth, and not a network card.
    pub veth: bool,
    /// Whether the run made the link for itself.
    pub private: bool,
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
    /// The profile's name.
    pub profile: String,
    /// The version of the program that made the run.
    pub version: String,
    /// When the run began, in RFC 3339 form and UTC.
    pub started_at: String,
    /// The I/O backend that the workers used.
    pub backend: String,
    /// Absent on any other backend than `xdp`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub xdp: Option<XdpSetup>,
    /// The number of worker threads.
    pub workers: usize,
    /// The number of emulated UEs.
    pub ues: u64,
    /// How the UEs were given their addresses.
    pub addressing: String,
    /// The kind of relay that was used, as `relay.mode` names it.
    pub relay_mode: String,
    /// The machine that made the run.
    pub host: Host,
    /// The embedded relay's counters, by name.
    pub relay_counters: Option<BTreeMap<String, u64>>,
    /// The counter `malformed`, by format and cause.
    pub malformed: BTreeMap<String, u64>,
    /// Failed SIP calls by status and MCPTT warning code, as in `403 107`.
    pub refusals: BTreeMap<String, u64>,
    /// Failed steps of sign-ins by step, status and MCPTT warning code, as in `authorise 403 101`.
    pub sign_in_failures: BTreeMap<String, u64>,
    /// What was seen of outside UEs. Absent where no UE but our own could take part.
    pub wire: Option<crate::Wire>,
    /// The voice streams that fared worst, the worst first.
    pub worst_streams: Vec<crate::Stream>,
    /// The CPU time and memory of the relay's process, if it was watched.
    pub relay_process: Option<crate::RelayProcess>,
    /// Each relay's own figures. Empty unless the run had several.
    pub relays: Vec<crate::RelayFigures>,
    /// Which shard this is, in a shard's own result. Such a result has judged no threshold.
    pub shard: Option<crate::Shard>,
    /// The shards that a merged result is made of.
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

    /// As in `uring`, or `xdp (copy mode)`.
    pub(crate) fn backend_with_mode(&self) -> String {
        match &self.xdp {
            Some(xdp) => format!("{} ({} mode)", self.backend, mcptt_settings::printable(&xdp.mode)),
            None => self.backend.clone(),
        }
    }

    /// Whether the relay is somebody else's, and so is what the run tests.
    pub(crate) fn tests_a_relay(&self) -> bool {
        matches!(self.relay_mode.as_str(), "external" | "fixed")
    }
}

/// Every figure of a run, or of a part of one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Figures {
    /// The length of the measuring phase.
    pub measured_s: f64,
    /// Each [`Hist`], by name.
    pub histograms: BTreeMap<String, Percentiles>,
    /// Each [`Counter`], by name.
    pub counters: BTreeMap<String, u64>,
    /// Each [`Ratio`], by name. It is null if there was nothing to divide by.
    pub ratios: BTreeMap<String, Option<f64>>,
    /// The rates of the counters that are above zero, by name.
    pub rates: BTreeMap<String, Rate>,
}

impl Figures {
    pub(crate) fn of(totals: &Totals) -> Self {
        let recorder = totals.recorder();
        let mut counters = BTreeMap::new();
        let mut rates = BTreeMap::new();
        for &counter in Counter::ALL {
            let count = recorder.get(counter);
            counters.insert(counter.name().to_owned(), count);
            if count > 0
                && let Some(rate) = totals.rate(counter)
            {
                rates.insert(counter.name().to_owned(), rate);
            }
        }
        Self {
            measured_s: seconds(totals.measured()),
            histograms: Hist::ALL.iter().map(|&hist| (hist.name().to_owned(), recorder.figures(hist))).collect(),
            counters,
            ratios: Ratio::ALL.iter().map(|&ratio| (ratio.name().to_owned(), recorder.ratio(ratio))).collect(),
            rates,
        }
    }

    /// A counter's value. Zero for a counter that an older result does not have.
    pub fn counter(&self, counter: Counter) -> u64 {
        self.counters.get(counter.name()).copied().unwrap_or(0)
    }

    /// A histogram's percentiles. They are empty for a histogram that an older result does not have.
    pub fn histogram(&self, hist: Hist) -> Percentiles {
        self.histograms.get(hist.name()).cloned().unwrap_or_default()
    }
}

/// The result of a run, as `summary.json` holds it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Summary {
    /// The [`FORMAT_VERSION`] that it was written with.
    pub format_version: u32,
    /// Whether the run passed, failed or was invalid.
    pub verdict: Verdict,
    /// Why the verdict is not `pass`.
    pub reasons: Vec<String>,
    /// What was run, where and how.
    #[serde(flatten)]
    pub run: Run,

    /// The peak resident memory of the whole process, including the embedded relay.
    pub peak_memory_bytes: Option<u64>,
    /// How the run did against each threshold.
    pub thresholds: Vec<ThresholdResult>,
    /// The figures of the whole run.
    #[serde(flatten)]
    pub figures: Figures,
    /// The figures around the storm. Null in a run without one.
    pub storm: Option<Storm>,
    /// For each histogram with samples, microseconds by percentile.
    #[serde(default)]
    pub curves: BTreeMap<String, Curve>,
}

impl Summary {
    /// Judges a run. `faults` are reasons that the caller already has for calling it invalid.
    pub fn new(mut run: Run, totals: &Totals, criteria: &Criteria, faults: Vec<String>) -> Self {
        run.notes.extend(criteria.notes(totals));
        let Ruling { verdict, reasons, thresholds } = criteria.judge(totals, faults);
        let mut curves = BTreeMap::new();
        for &hist in Hist::ALL {
            if let Some(curve) = curve(totals.recorder().histogram(hist)) {
                curves.insert(hist.name().to_owned(), curve);
            }
        }
        Self {
            format_version: FORMAT_VERSION,
            verdict,
            reasons,
            run,
            peak_memory_bytes: crate::host::peak_memory(),
            thresholds,
            figures: Figures::of(totals),
            storm: totals.storm.as_deref().map(Storm::of),
            curves,
        }
    }

    /// The contents of `summary.json`.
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
