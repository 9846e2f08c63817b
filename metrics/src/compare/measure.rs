//! The figures that comparisons and trends follow, and how each is read.

use super::counts::Count;
use crate::Counter::{self, *};
use crate::figures::RatioTerms;
use crate::{Hist, Ratio, Summary};

pub(super) const PERCENTILES: [u8; 3] = [50, 95, 99];
/// A percentile with fewer samples beyond it than this is chance.
const SAMPLES_BEYOND: u64 = 5;
/// One packet or call in ten thousand. From a base of zero, any change would be beyond a relative tolerance.
const LEAST_SHARE_CHANGE: f64 = 1e-4;
const RATES: [Counter; 7] =
    [CallsEstablished, SignInsCompleted, GroupJoins, DiscoveryFound, RtpReceived, SapSent, SapReceived];
const FAULTS: [Counter; 7] =
    [CallsLost, RtpDuplicates, RtpReordered, RtpMisrouted, RtpChanged, WireFindings, Malformed];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Measure {
    Percentile(Hist, u8),
    Share(Ratio),
    /// The only kind of which more is better.
    Rate(Counter),
    /// In one run.
    Faults(Counter),
    RelayCpu,
    RelayMemory,
}

impl Measure {
    pub(crate) fn all() -> Vec<Self> {
        let mut all = Vec::new();
        for &hist in Hist::ALL {
            all.extend(PERCENTILES.map(|at| Self::Percentile(hist, at)));
        }
        all.extend(Ratio::ALL.iter().copied().map(Self::Share));
        all.extend(RATES.map(Self::Rate));
        all.extend(FAULTS.map(Self::Faults));
        all.extend([Self::RelayCpu, Self::RelayMemory]);
        all
    }

    /// As a threshold would name it.
    pub(crate) fn name(self) -> String {
        match self {
            Self::Percentile(hist, at) => format!("{}.p{at}", hist.name()),
            Self::Share(ratio) => ratio.name().to_owned(),
            Self::Rate(counter) => format!("{}.rate", counter.name()),
            Self::Faults(counter) => counter.name().to_owned(),
            Self::RelayCpu => "relay_cpu".to_owned(),
            Self::RelayMemory => "relay_memory".to_owned(),
        }
    }

    pub(crate) fn unit(self) -> &'static str {
        match self {
            Self::Percentile(..) => "us",
            Self::Share(_) | Self::RelayCpu => "share",
            Self::Rate(_) => "per_s",
            Self::Faults(_) => "count",
            Self::RelayMemory => "bytes",
        }
    }

    /// Zero is a usual value of these, so they change by a difference. The others change by a factor.
    pub(crate) fn is_count(self) -> bool {
        matches!(self, Self::Share(_) | Self::Faults(_))
    }

    pub(crate) fn is_share(self) -> bool {
        matches!(self, Self::Share(_))
    }

    /// Only a whole run has these.
    pub(crate) fn is_of_relay(self) -> bool {
        matches!(self, Self::RelayCpu | Self::RelayMemory)
    }

    pub(crate) fn is_followed_in_storm(self) -> bool {
        self.is_share() || matches!(self, Self::Percentile(_, 95)) && !self.is_of_generator()
    }

    pub(crate) fn is_of_generator(self) -> bool {
        matches!(self, Self::Percentile(hist, _) if hist.is_of_generator())
    }

    /// Whether the change is beyond the tolerance and, if it is, whether it is for the worse.
    pub(crate) fn is_worse(self, base: f64, new: f64, tolerance: f64) -> Option<bool> {
        let least = if self.is_share() { LEAST_SHARE_CHANGE } else { 0.0 };
        if (new - base).abs() <= (tolerance * base).max(least) {
            return None;
        }
        Some(if matches!(self, Self::Rate(_)) { new < base } else { new > base })
    }

    pub(crate) fn has_enough(self, samples: u64) -> bool {
        match self {
            Self::Percentile(_, at) => samples.saturating_mul(u64::from(100 - at)) >= 100 * SAMPLES_BEYOND,
            _ => true,
        }
    }

    /// From the counters of `runs` runs. `None` if the figure is no count, or has nothing to be a share of.
    pub(crate) fn count(self, get: impl Fn(Counter) -> u64, runs: f64) -> Option<Count> {
        match self {
            Self::Share(ratio) => {
                let RatioTerms { part, whole } = ratio.terms(get);
                // A call can fail in a later interval than the one in which it was planned.
                let total = whole.max(part) as f64;
                (total > 0.0).then_some(Count { faults: part as f64, total })
            }
            Self::Faults(counter) => Some(Count { faults: get(counter) as f64, total: runs }),
            _ => None,
        }
    }

    /// `None` where the run has nothing, or too little, to read it from.
    pub(crate) fn of_run(self, run: &Summary) -> Option<f64> {
        match self {
            Self::Percentile(hist, at) => {
                let percentiles = run.histogram(hist);
                if !self.has_enough(percentiles.count) {
                    return None;
                }
                match at {
                    50 => percentiles.p50_us,
                    95 => percentiles.p95_us,
                    _ => percentiles.p99_us,
                }
            }
            Self::Share(ratio) => *run.ratios.get(ratio.name())?,
            Self::Rate(counter) => Some(run.rates.get(counter.name())?.mean_per_s),
            Self::Faults(counter) => Some(run.counter(counter) as f64),
            Self::RelayCpu => match &run.run.relay_process {
                Some(process) => process.cores_used,
                None => {
                    let micros = *run.run.relay_counters.as_ref()?.get("cpu_us")?;
                    if run.measured_s > 0.0 { Some(micros as f64 / 1e6 / run.measured_s) } else { None }
                }
            },
            Self::RelayMemory => Some(run.run.relay_process.as_ref()?.peak_memory_bytes as f64),
        }
    }
}
