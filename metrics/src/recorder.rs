//! One set of histograms and counters.

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::{Counter, Hist, Nanos, Ratio};

pub(crate) const HIGHEST: Nanos = 3_600_000_000_000;
const SIGNIFICANT_DIGITS: u8 = 3;

/// One set of histograms and counters. Recording neither locks nor allocates. Each worker has its own, and they are
/// added up before they are read.
#[derive(Clone, Debug)]
pub struct Recorder {
    histograms: Vec<Histogram<u64>>,
    out_of_range: [u64; Hist::ALL.len()],
    counters: [u64; Counter::ALL.len()],
}

/// A histogram in a few figures. Times are in microseconds, and null with no samples.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Percentiles {
    /// The number of samples.
    pub count: u64,
    /// The shortest time.
    pub min_us: Option<f64>,
    /// The mean time.
    pub mean_us: Option<f64>,
    /// The median.
    pub p50_us: Option<f64>,
    /// The 95th percentile.
    pub p95_us: Option<f64>,
    /// The 99th percentile.
    pub p99_us: Option<f64>,
    /// The 99.9th percentile.
    pub p999_us: Option<f64>,
    /// The longest time.
    pub max_us: Option<f64>,
    /// Samples above one hour. They are in `count`, as one hour.
    pub out_of_range: u64,
}

/// Whether so many samples show this percentile, which above the median takes a few that lie beyond it.
pub(crate) fn shows_percentile(samples: u64, percentile: f64) -> bool {
    const LEAST_BEYOND: f64 = 5.0;
    percentile <= 50.0 || samples as f64 * (100.0 - percentile) / 100.0 >= LEAST_BEYOND - 1e-9
}

impl Percentiles {
    pub(crate) fn of(histogram: &Histogram<u64>) -> Self {
        if histogram.is_empty() {
            return Self::default();
        }
        let at = |percentile: f64| Some(histogram.value_at_percentile(percentile) as f64 / 1e3);
        Self {
            count: histogram.len(),
            min_us: at(0.0),
            mean_us: Some(histogram.mean().round() / 1e3),
            p50_us: at(50.0),
            p95_us: at(95.0),
            p99_us: at(99.0),
            p999_us: at(99.9),
            max_us: at(100.0),
            out_of_range: 0,
        }
    }
}

/// It starts small, and grows to its values.
pub(crate) fn growing_histogram() -> Histogram<u64> {
    Histogram::new(SIGNIFICANT_DIGITS).expect("the precision is a constant")
}

/// Those that only some runs fill start small and grow a few times, since each takes 270 kB at its full size.
fn empty_histogram(hist: Hist) -> Histogram<u64> {
    if hist.is_occasional() {
        return growing_histogram();
    }
    Histogram::new_with_bounds(1, HIGHEST, SIGNIFICANT_DIGITS).expect("the bounds are constants")
}

impl Default for Recorder {
    fn default() -> Self {
        let histograms = Hist::ALL.iter().copied().map(empty_histogram).collect();
        Self { histograms, out_of_range: [0; _], counters: [0; _] }
    }
}

impl Recorder {
    /// One whose histograms all start small. It allocates as they grow, so it is for sums and not for a worker.
    pub(crate) fn growing() -> Self {
        Self { histograms: vec![growing_histogram(); Hist::ALL.len()], out_of_range: [0; _], counters: [0; _] }
    }

    /// Adds one sample. A time above one hour counts as one hour.
    pub fn record(&mut self, hist: Hist, time: Nanos) {
        if time > HIGHEST {
            self.out_of_range[hist as usize] += 1;
        }
        self.histograms[hist as usize].record(time.min(HIGHEST)).expect("every histogram holds an hour, or grows to");
    }

    /// Raises a counter by `amount`.
    pub fn count(&mut self, counter: Counter, amount: u64) {
        self.counters[counter as usize] += amount;
    }

    /// Moves up to `most` from one counter to another, and returns how much that was.
    #[doc(hidden)]
    pub fn recount(&mut self, from: Counter, to: Counter, most: u64) -> u64 {
        let moved = most.min(self.get(from));
        self.counters[from as usize] -= moved;
        self.counters[to as usize] += moved;
        moved
    }

    /// A counter's value.
    pub fn get(&self, counter: Counter) -> u64 {
        self.counters[counter as usize]
    }

    /// A ratio's value. `None` when there was nothing to take a share of.
    pub fn ratio(&self, ratio: Ratio) -> Option<f64> {
        ratio.terms(|counter| self.get(counter)).fraction()
    }

    /// The time at a percentile from 0 to 100. `None` with no samples.
    pub fn percentile(&self, hist: Hist, percentile: f64) -> Option<Nanos> {
        let histogram = self.histogram(hist);
        if histogram.is_empty() {
            return None;
        }
        Some(histogram.value_at_percentile(percentile))
    }

    /// A histogram's count and percentiles.
    pub fn figures(&self, hist: Hist) -> Percentiles {
        Percentiles { out_of_range: self.out_of_range[hist as usize], ..Percentiles::of(self.histogram(hist)) }
    }

    /// Adds all the samples and counts of `other`.
    pub fn add(&mut self, other: &Self) {
        for (ours, theirs) in self.histograms.iter_mut().zip(&other.histograms) {
            if !theirs.is_empty() {
                ours.add(theirs).expect("every histogram holds an hour, or grows to");
            }
        }
        for (ours, theirs) in self.out_of_range.iter_mut().zip(other.out_of_range) {
            *ours += theirs;
        }
        self.add_counters(other);
    }

    /// Empties the histograms and sets the counters to zero.
    pub fn reset(&mut self) {
        for histogram in &mut self.histograms {
            if !histogram.is_empty() {
                histogram.reset();
            }
        }
        self.out_of_range.fill(0);
        self.counters.fill(0);
    }

    pub(crate) fn add_counters(&mut self, other: &Self) {
        for (ours, theirs) in self.counters.iter_mut().zip(other.counters) {
            *ours += theirs;
        }
    }

    /// False, with nothing added, if it has values that no recorder could have held.
    pub(crate) fn add_histogram(&mut self, hist: Hist, other: &Histogram<u64>) -> bool {
        let top = self.histogram(hist).highest_equivalent(HIGHEST);
        let fits = other.max() <= top && self.histograms[hist as usize].add(other).is_ok();
        if fits && other.max() >= HIGHEST {
            self.out_of_range[hist as usize] += other.count_at(HIGHEST);
        }
        fits
    }

    pub(crate) fn add_ramp_up(&mut self, other: &Self) {
        self.add_counters(other);
        for &hist in Hist::ALL {
            if hist.counts_in(crate::Phase::RampUp) {
                self.histograms[hist as usize] += other.histogram(hist);
            }
        }
    }

    pub(crate) fn histogram(&self, hist: Hist) -> &Histogram<u64> {
        &self.histograms[hist as usize]
    }
}
