//! What one side measured: in all, in each run, and in each stretch of a run.

use std::rc::Rc;

use hdrhistogram::Histogram;

use super::counts::Count;
use super::measure::{Measure, PERCENTILES};
use crate::recorder::{HIGHEST, growing_histogram};
use crate::stored::{Entries, Entry, Rows};
use crate::{Counter, Hist, Interval, Phase, ReadError, Stored, StormPhase, seconds};

const STRETCHES: usize = 10;

/// The intervals of a run that are read.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scope {
    WholeRun,
    Storm,
}

impl Scope {
    fn includes(self, interval: Interval) -> bool {
        self == Self::WholeRun || interval.storm == Some(StormPhase::During)
    }
}

/// The figures of some intervals together. It keeps no histograms, since a set may have hundreds of runs.
#[derive(Clone)]
pub(super) struct Block {
    /// How many runs it is, which for a stretch is a fraction.
    runs: f64,
    measured_s: f64,
    counters: [u64; Counter::ALL.len()],
    /// Of the measuring phase alone.
    measured_counters: [u64; Counter::ALL.len()],
    /// Which stages of a storm it has a part of.
    stages: [bool; StormPhase::ALL.len()],
    samples: [u64; Hist::ALL.len()],
    percentiles_us: [[f64; PERCENTILES.len()]; Hist::ALL.len()],
}

impl Block {
    /// `None` with no samples, and for the relay's figures, which only a summary has.
    pub(super) fn value(&self, measure: Measure) -> Option<f64> {
        match measure {
            Measure::Percentile(hist, at) if self.samples(hist) > 0 => {
                let index = PERCENTILES.iter().position(|&known| known == at)?;
                Some(self.percentiles_us[hist as usize][index])
            }
            Measure::Share(_) | Measure::Faults(_) => Some(self.count(measure)?.value()),
            Measure::Rate(counter) if self.measured_s > 0.0 => {
                Some(self.measured_counters[counter as usize] as f64 / self.measured_s)
            }
            _ => None,
        }
    }

    pub(super) fn count(&self, measure: Measure) -> Option<Count> {
        measure.count(|counter| self.counter(counter), self.runs)
    }

    pub(super) fn counter(&self, counter: Counter) -> u64 {
        self.counters[counter as usize]
    }

    pub(super) fn has_enough(&self, measure: Measure) -> bool {
        match measure {
            Measure::Percentile(hist, _) => measure.has_enough(self.samples(hist)),
            _ => true,
        }
    }

    fn samples(&self, hist: Hist) -> u64 {
        self.samples[hist as usize]
    }
}

/// A block that intervals are still being added to.
struct OpenBlock {
    block: Block,
    /// `None` until there is a sample.
    histograms: Vec<Option<Histogram<u64>>>,
}

impl OpenBlock {
    fn new(runs: f64) -> Self {
        let block = Block {
            runs,
            measured_s: 0.0,
            counters: [0; _],
            measured_counters: [0; _],
            stages: [false; _],
            samples: [0; _],
            percentiles_us: [[0.0; _]; _],
        };
        Self { block, histograms: vec![None; Hist::ALL.len()] }
    }

    fn add_counters(&mut self, entry: &Entry) {
        let is_measured = entry.interval.phase == Phase::Measure;
        for (index, count) in entry.counters.into_iter().enumerate() {
            self.block.counters[index] += count;
            if is_measured {
                self.block.measured_counters[index] += count;
            }
        }
        if is_measured {
            self.block.measured_s += seconds(entry.interval.len());
            if let Some(stage) = entry.interval.storm {
                self.block.stages[stage as usize] = true;
            }
        }
    }

    /// `samples` are values, each with how often it occurred.
    fn add_samples(&mut self, hist: Hist, samples: &[(u64, u64)]) {
        let histogram = self.histograms[hist as usize].get_or_insert_with(growing_histogram);
        for &(value, count) in samples {
            histogram.record_n(value.min(HIGHEST), count).expect("the histogram grows to hold an hour");
        }
    }

    /// Adds the intervals of `other`. The number of runs stays as it is.
    fn add_block(&mut self, other: &Self) {
        self.block.measured_s += other.block.measured_s;
        for index in 0..Counter::ALL.len() {
            self.block.counters[index] += other.block.counters[index];
            self.block.measured_counters[index] += other.block.measured_counters[index];
        }
        for (ours, theirs) in self.block.stages.iter_mut().zip(other.block.stages) {
            *ours |= theirs;
        }
        for (ours, theirs) in self.histograms.iter_mut().zip(&other.histograms) {
            let Some(theirs) = theirs else { continue };
            match ours {
                Some(ours) => ours.add(theirs).expect("the histogram grows to hold an hour"),
                None => *ours = Some(theirs.clone()),
            }
        }
    }

    fn close(&self) -> Block {
        let mut block = self.block.clone();
        for (index, histogram) in self.histograms.iter().enumerate() {
            let Some(histogram) = histogram else { continue };
            block.samples[index] = histogram.len();
            block.percentiles_us[index] = PERCENTILES.map(|at| histogram.value_at_percentile(at.into()) as f64 / 1e3);
        }
        block
    }
}

#[derive(Clone)]
pub(super) struct RunSamples {
    pub(super) stored: Rc<Stored>,
    pub(super) whole: Block,
    pub(super) stretches: Vec<Block>,
}

impl RunSamples {
    pub(super) fn value(&self, measure: Measure) -> Option<f64> {
        if measure.is_of_relay() { measure.of_run(&self.stored.summary) } else { self.whole.value(measure) }
    }
}

/// One scope of a run as it was read, with the histograms that its side will merge.
pub(super) struct Reading {
    samples: RunSamples,
    whole: OpenBlock,
}

impl Reading {
    /// The ramp-up joins the first stretch, and the drain the last.
    pub(super) fn of(stored: &Rc<Stored>, scope: Scope) -> Result<Self, ReadError> {
        let measured = measured_intervals(stored, scope)?.max(1);
        let count = measured.min(STRETCHES);
        let mut stretches: Vec<OpenBlock> = (0..count).map(|_| OpenBlock::new(1.0 / count as f64)).collect();
        let mut whole = OpenBlock::new(1.0);
        let mut passed = 0;
        let mut entries = Entries::open(&stored.path)?;
        while let Some(entry) = entries.advance()? {
            if !scope.includes(entry.interval) {
                continue;
            }
            let stretch = (passed * count / measured).min(count - 1);
            add_to_each(&mut [&mut stretches[stretch], &mut whole], &entry);
            if entry.interval.phase == Phase::Measure {
                passed += 1;
            }
        }
        let stretches = stretches.iter().map(OpenBlock::close).collect();
        let samples = RunSamples { stored: Rc::clone(stored), whole: whole.close(), stretches };
        Ok(Self { samples, whole })
    }
}

/// A side that runs are still being added to.
pub(super) struct OpenSamples {
    runs: Vec<RunSamples>,
    whole: OpenBlock,
}

impl OpenSamples {
    pub(super) fn new() -> Self {
        Self { runs: Vec::new(), whole: OpenBlock::new(0.0) }
    }

    pub(super) fn add(&mut self, run: &Reading) {
        self.runs.push(run.samples.clone());
        self.whole.add_block(&run.whole);
        self.whole.block.runs += 1.0;
    }

    /// `None` if it has no run.
    pub(super) fn close(self) -> Option<Samples> {
        if self.runs.is_empty() {
            return None;
        }
        Some(Samples { runs: self.runs, whole: self.whole.close(), histograms: self.whole.histograms })
    }
}

pub(super) struct Samples {
    /// At least one.
    pub(super) runs: Vec<RunSamples>,
    pub(super) whole: Block,
    /// Of all runs, merged.
    pub(super) histograms: Vec<Option<Histogram<u64>>>,
}

impl Samples {
    pub(super) fn stored(&self) -> Vec<&Stored> {
        self.runs.iter().map(|run| &*run.stored).collect()
    }

    /// From all runs together. `None` with no samples.
    pub(super) fn value(&self, measure: Measure) -> Option<f64> {
        let value = if measure.is_of_relay() {
            let total: Option<f64> = self.runs.iter().map(|run| run.value(measure)).sum();
            total? / self.runs.len() as f64
        } else {
            self.whole.value(measure)?
        };
        let never_happened = value == 0.0 && !measure.is_count() && !matches!(measure, Measure::Percentile(..));
        if never_happened { None } else { Some(value) }
    }

    /// The stretches that should be alike: neighbours in the same stage of a storm. What the profile itself varies over
    /// time hardly shows between them.
    pub(super) fn neighbours(&self) -> Vec<[&Block; 2]> {
        let mut pairs = Vec::new();
        for run in &self.runs {
            for pair in run.stretches.windows(2) {
                if pair[0].stages == pair[1].stages {
                    pairs.push([&pair[0], &pair[1]]);
                }
            }
        }
        pairs
    }
}

fn add_to_each(blocks: &mut [&mut OpenBlock], entry: &Entry) {
    for block in blocks.iter_mut() {
        block.add_counters(entry);
    }
    for (hist, histogram) in &entry.histograms {
        // Most of a histogram's buckets are empty, so they are walked only once.
        let recorded = histogram.iter_recorded();
        let samples: Vec<_> = recorded.map(|bucket| (bucket.value_iterated_to(), bucket.count_at_value())).collect();
        for block in blocks.iter_mut() {
            block.add_samples(*hist, &samples);
        }
    }
}

fn measured_intervals(stored: &Stored, scope: Scope) -> Result<usize, ReadError> {
    let mut rows = Rows::open(&stored.path)?;
    let mut count = 0;
    while let Some(interval) = rows.advance()? {
        if scope.includes(interval) && interval.phase == Phase::Measure {
            count += 1;
        }
    }
    Ok(count)
}
