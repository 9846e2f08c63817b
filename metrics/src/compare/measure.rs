//! The figures that comparisons and trends follow, and how each is read.

use hdrhistogram::Histogram;

use super::block::{Block, merged};
use super::noise::Estimate;
use crate::Counter::{self, *};
use crate::{Figures, Hist, Percentiles, Ratio, Summary};

/// A percentile with fewer samples beyond it than this is chance.
const SAMPLES_BEYOND: f64 = 5.0;
/// One packet or call in ten thousand. From a base of zero, any change would be beyond a relative tolerance.
const LEAST_SHARE_CHANGE: f64 = 1e-4;
const RATES: [Counter; 6] = [CallsEstablished, GroupJoins, DiscoveryFound, RtpReceived, SapSent, SapReceived];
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
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        let times = Hist::ALL.iter().flat_map(|&hist| [50, 95, 99].map(|at| Self::Percentile(hist, at)));
        let shares = Ratio::ALL.iter().copied().map(Self::Share);
        times
            .chain(shares)
            .chain(RATES.map(Self::Rate))
            .chain(FAULTS.map(Self::Faults))
            .chain([Self::RelayCpu, Self::RelayMemory])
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
    pub(crate) fn is_linear(self) -> bool {
        matches!(self, Self::Share(_) | Self::Faults(_))
    }

    pub(crate) fn is_of_generator(self) -> bool {
        matches!(self, Self::Percentile(hist, _) if hist.is_of_generator())
    }

    /// Whether the change is beyond the tolerance and, if it is, whether it is for the worse.
    pub(crate) fn is_worse(self, base: f64, new: f64, tolerance: f64) -> Option<bool> {
        let least = if matches!(self, Self::Share(_)) { LEAST_SHARE_CHANGE } else { 0.0 };
        ((new - base).abs() > (tolerance * base).max(least)).then_some((new > base) != matches!(self, Self::Rate(_)))
    }

    pub(crate) fn has_enough(self, samples: f64) -> bool {
        match self {
            Self::Percentile(_, at) => samples * f64::from(100 - at) >= 100.0 * SAMPLES_BEYOND,
            _ => true,
        }
    }

    /// `None` where the run has nothing, or too little, to read it from.
    pub(crate) fn of_run(self, run: &Summary) -> Option<f64> {
        let figures: &Figures = run;
        match self {
            Self::Percentile(hist, at) => {
                let Percentiles { count, p50_us, p95_us, p99_us, .. } = figures.histogram(hist);
                let value = if at == 50 {
                    p50_us
                } else if at == 95 {
                    p95_us
                } else {
                    p99_us
                };
                value.filter(|_| self.has_enough(count as f64))
            }
            Self::Share(ratio) => *figures.ratios.get(ratio.name())?,
            Self::Rate(counter) => Some(figures.rates.get(counter.name())?.mean_per_s),
            Self::Faults(counter) => Some(figures.counter(counter) as f64),
            Self::RelayCpu => match &run.run.relay_process {
                Some(process) => process.cores_used,
                None => {
                    let micros = *run.run.relay_counters.as_ref()?.get("cpu_us")?;
                    (run.measured_s > 0.0).then(|| micros as f64 / 1e6 / run.measured_s)
                }
            },
            Self::RelayMemory => Some(run.run.relay_process.as_ref()?.peak_memory_bytes as f64),
        }
    }

    /// `None` with no samples.
    pub(super) fn estimate(self, blocks: &[Block], runs: &[&Summary]) -> Option<Estimate> {
        let of_blocks = |pair: &dyn Fn(&Block) -> (f64, f64)| blocks.iter().map(pair).collect::<Vec<_>>();
        match self {
            Self::Percentile(hist, at) => percentile(blocks, hist, at.into()),
            Self::Share(ratio) => Estimate::of_quotient(&of_blocks(&|block| {
                let (part, whole) = ratio.terms(|counter| block.counters[counter as usize]);
                (part as f64, whole as f64)
            })),
            Self::Rate(counter) => {
                let pairs = of_blocks(&|block| (block.measured_counters[counter as usize] as f64, block.measured_s));
                Estimate::of_quotient(&pairs).filter(|estimate| estimate.value > 0.0)
            }
            Self::Faults(counter) => {
                Estimate::of_quotient(&of_blocks(&|block| (block.counters[counter as usize] as f64, block.runs)))
            }
            Self::RelayCpu | Self::RelayMemory => {
                let pairs: Vec<_> = runs.iter().map(|run| Some((self.of_run(run)?, 1.0))).collect::<Option<_>>()?;
                Estimate::of_quotient(&pairs).filter(|estimate| estimate.value > 0.0)
            }
        }
    }
}

fn percentile(blocks: &[Block], hist: Hist, at: f64) -> Option<Estimate> {
    let read = |samples: &Histogram<u64>| (!samples.is_empty()).then(|| samples.value_at_percentile(at) as f64 / 1e3);
    let (whole, parts) = (merged(blocks, hist), blocks.iter().map(|block| &block.histograms[hist as usize]));
    let without = |part: &Histogram<u64>| {
        let mut rest = whole.clone();
        rest -= part;
        read(&rest)
    };
    Some(Estimate {
        value: read(&whole)?,
        each: parts.clone().map(read).collect(),
        without_each: parts.map(without).collect(),
        events: whole.len() as f64,
        extent: whole.len() as f64,
    })
}
