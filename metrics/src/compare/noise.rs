//! How far a figure would move between two equal sides. It is read from the base, so that a fault cannot hide in noise
//! of its own making.

use statrs::distribution::{ContinuousCDF, StudentsT};
use statrs::statistics::{Data, Median, Statistics};

use super::counts::{Bursts, Count, CountTest, assumed_dispersion, dispersion, with_faults};
use super::measure::Measure;
use super::samples::{RunSamples, Samples};

/// The chance that some figure of two equal sides is beyond its noise, in either direction.
pub(crate) const FALSE_ALARMS: f64 = 0.05;
/// A few runs can agree by luck, so they are expected to differ by 2% at least.
pub(crate) const LEAST_VARIANCE: f64 = 0.02 * 0.02;
/// Multiplies a variance that is likely to be understated, such as one run's, whose neighbouring stretches are more
/// alike than two runs are.
pub(super) const MARGIN: f64 = 2.0;
/// With fewer pairs of neighbouring stretches than this, a single run shows nothing of its noise.
const LEAST_PAIRS: usize = 2;
/// What a set's stretches say counts as this many more runs. Without that, a set of two or three could show nothing.
const WEIGHT_OF_STRETCHES: usize = 2;
/// Faults are steady if this share of the stretches has some, and at least this many.
const STEADY_SHARE: f64 = 0.8;
const STEADY_STRETCHES: usize = 3;
/// The median of the square of a standard normal variable.
const MEDIAN_SQUARE: f64 = 0.455;
/// Keeps a logarithm finite. It is below one nanosecond, and below any rate.
const SMALLEST: f64 = 1e-4;

/// Times and rates change by a factor, so their noise is on this scale.
pub(crate) fn logarithm(value: f64) -> f64 {
    value.max(SMALLEST).ln()
}

pub(crate) fn median(values: &[f64]) -> f64 {
    Data::new(values.to_vec()).median()
}

/// How many standard deviations one of `tests` differences must be, by Student's t and Bonferroni's bound.
pub(crate) fn critical_value(freedom: usize, tests: usize) -> f64 {
    let student = StudentsT::new(0.0, 1.0, freedom.max(1) as f64).expect("the parameters are above zero");
    student.inverse_cdf(1.0 - FALSE_ALARMS / 2.0 / tests.max(1) as f64)
}

/// The noise of one figure around the base's value.
pub(super) enum Noise {
    /// Of a time, a rate or the relay's cost.
    Level { base: f64, base_runs: usize, spread: Spread },
    /// Of a share or a fault counter.
    Count { base: Count, bursts: Bursts },
}

/// Of the logarithm of one run's figure.
#[derive(Clone, Copy)]
pub(super) struct Spread {
    variance: f64,
    freedom: usize,
}

impl Noise {
    /// `None` if there is too little to read it from.
    pub(super) fn of(measure: Measure, base: &Samples, new: &Samples, is_same_seed: bool) -> Option<Self> {
        if measure.is_count() {
            let count = base.whole.count(measure)?;
            // A base too short to show its bursts may have had just one.
            let dispersion = measured_dispersion(measure, base).unwrap_or(count.faults);
            let seen = with_faults(&counts_of_stretches(measure, &base.runs));
            let mut bursts = Bursts { dispersion, seen };
            if base.runs.len() == 1 {
                // A run that had few faults by luck also had short bursts.
                bursts = bursts.with_margin();
            }
            return Some(Self::Count { base: count, bursts });
        }
        let spread = match Spread::of(measure, base, is_same_seed) {
            Some(spread) => spread,
            // Only where the base shows none is the new side's better than no judgement.
            None if new.runs.len() > 1 => Spread::of(measure, new, is_same_seed)?,
            None => return None,
        };
        Some(Self::Level { base: base.value(measure)?, base_runs: base.runs.len(), spread })
    }

    /// The lowest and the highest value of `new` that is still noise, when `tests` figures are judged together.
    pub(super) fn band(&self, measure: Measure, new: &[RunSamples], tests: usize) -> [f64; 2] {
        match *self {
            Self::Level { base, base_runs, spread } => {
                let variance = spread.variance * (1.0 / base_runs as f64 + 1.0 / new.len() as f64);
                let width = variance.sqrt() * critical_value(spread.freedom, tests);
                // Past a factor of e to the 20th, the number says nothing more and would soon overflow.
                let factor = width.min(20.0).exp();
                [base / factor, base * factor]
            }
            Self::Count { base, bursts } => {
                let total = Count::sum(&counts_of_runs(measure, new)).total;
                let assumed =
                    if is_steady(measure, new) { 1.0 } else { assumed_dispersion(measure, total / new.len() as f64) };
                CountTest::new(measure, base, bursts, assumed, tests).band(total)
            }
        }
    }
}

/// Whether the side has the runs or the stretches to show any noise.
pub(super) fn can_show_noise(side: &Samples) -> bool {
    side.runs.len() > 1 || side.neighbours().len() >= LEAST_PAIRS
}

/// As `can_show_noise`, but a storm may have cut the stretches into stages that are too short.
pub(super) fn is_long_enough(side: &Samples) -> bool {
    side.runs.len() > 1 || side.runs[0].stretches.len() > LEAST_PAIRS
}

impl Spread {
    fn of(measure: Measure, side: &Samples, is_same_seed: bool) -> Option<Self> {
        let stretches = Self::between_stretches(measure, side, is_same_seed);
        let Some(runs) = Self::between_runs(measure, side) else {
            // One run cannot show how runs differ, so its stretches stand in for them.
            let stretches = stretches?;
            return Some(Self { variance: (MARGIN * stretches.variance).max(LEAST_VARIANCE), ..stretches });
        };
        let least = stretches.map_or(0.0, |stretches| stretches.variance).max(LEAST_VARIANCE);
        let freedom = runs.freedom + WEIGHT_OF_STRETCHES;
        let squares = runs.variance * runs.freedom as f64 + runs.variance.max(least) * WEIGHT_OF_STRETCHES as f64;
        Some(Self { variance: squares / freedom as f64, freedom })
    }

    fn between_runs(measure: Measure, side: &Samples) -> Option<Self> {
        let values: Vec<f64> = side.runs.iter().filter_map(|run| run.value(measure)).map(logarithm).collect();
        if values.len() < 2 {
            return None;
        }
        Some(Self { freedom: values.len() - 1, variance: values.variance() })
    }

    fn between_stretches(measure: Measure, side: &Samples, is_same_seed: bool) -> Option<Self> {
        let mut variances = Vec::new();
        for [first, second] in side.neighbours() {
            let Some(first) = first.value(measure) else { continue };
            let Some(second) = second.value(measure) else { continue };
            let step = match measure {
                // A low rate can be zero in a stretch, which has no logarithm.
                Measure::Rate(_) => (second - first) / side.value(measure)?,
                _ => logarithm(second) - logarithm(first),
            };
            variances.push(step * step / 2.0);
        }
        if variances.len() < LEAST_PAIRS {
            return None;
        }
        let freedom = variances.len();
        if matches!(measure, Measure::Rate(_)) && is_same_seed {
            // The same seed plans the same load. The median leaves out its rise at the start, and the rest averages out.
            let stretches = side.runs[0].stretches.len() as f64;
            return Some(Self { variance: median(&variances) / MEDIAN_SQUARE / stretches, freedom });
        }
        Some(Self { variance: variances.mean(), freedom })
    }
}

/// The larger of the dispersions between runs and between neighbouring stretches.
fn measured_dispersion(measure: Measure, base: &Samples) -> Option<f64> {
    if !can_show_noise(base) {
        return None;
    }
    let mut weighted = 0.0;
    let mut faults = 0.0;
    for pair in base.neighbours() {
        let counts: Vec<Count> = pair.iter().filter_map(|stretch| stretch.count(measure)).collect();
        // Weighted by the faults, since a pair without any says nothing of their bursts.
        let weight = Count::sum(&counts).faults;
        weighted += weight * dispersion(measure, &counts);
        faults += weight;
    }
    let between_stretches = if faults > 0.0 { weighted / faults } else { 0.0 };
    Some(between_stretches.max(dispersion(measure, &counts_of_runs(measure, &base.runs))))
}

fn counts_of_runs(measure: Measure, runs: &[RunSamples]) -> Vec<Count> {
    runs.iter().filter_map(|run| run.whole.count(measure)).collect()
}

fn counts_of_stretches(measure: Measure, runs: &[RunSamples]) -> Vec<Count> {
    let stretches = runs.iter().flat_map(|run| &run.stretches);
    stretches.filter_map(|stretch| stretch.count(measure)).collect()
}

/// Faults throughout a run are no chance burst. More faults can make this true, but never false.
fn is_steady(measure: Measure, runs: &[RunSamples]) -> bool {
    let counts = counts_of_stretches(measure, runs);
    let faulty = with_faults(&counts);
    faulty >= STEADY_STRETCHES && faulty as f64 >= STEADY_SHARE * counts.len() as f64
}
