//! A side's samples, cut into blocks whose spread shows the noise: its runs, or stretches of its only run.

use hdrhistogram::Histogram;

use crate::recorder::growing_histogram;
use crate::{Counter, Hist, Interval, Phase, ReadError, Recorder, Stored, StormPhase, seconds};

const STRETCHES: usize = 10;

#[derive(Clone)]
pub(super) struct Block {
    /// How many runs it is, which for a stretch is a fraction.
    pub(super) runs: f64,
    pub(super) measured_s: f64,
    pub(super) counters: [u64; Counter::ALL.len()],
    /// Of the measuring phase alone.
    pub(super) measured_counters: [u64; Counter::ALL.len()],
    /// Each is only as large as its values need, since a set may have hundreds of runs.
    pub(super) histograms: Vec<Histogram<u64>>,
}

impl Block {
    fn new(runs: f64) -> Self {
        let histograms = vec![growing_histogram(); Hist::ALL.len()];
        Self { runs, measured_s: 0.0, counters: [0; _], measured_counters: [0; _], histograms }
    }

    fn add(&mut self, interval: Interval, recorder: &Recorder) {
        let is_measured = interval.phase == Phase::Measure;
        self.measured_s += if is_measured { seconds(interval.len()) } else { 0.0 };
        for &counter in Counter::ALL {
            self.counters[counter as usize] += recorder.get(counter);
            self.measured_counters[counter as usize] += if is_measured { recorder.get(counter) } else { 0 };
        }
        for &hist in Hist::ALL.iter().filter(|&&hist| !recorder.histogram(hist).is_empty()) {
            self.histograms[hist as usize] += recorder.histogram(hist);
        }
    }
}

/// Of the whole runs, or with `in_storm` of their storms alone.
pub(super) fn blocks(runs: &[Stored], in_storm: bool) -> Result<Vec<Block>, ReadError> {
    let is_wanted = |interval: &Interval| !in_storm || interval.storm == Some(StormPhase::During);
    let is_measured = |interval: &Interval| is_wanted(interval) && interval.phase == Phase::Measure;
    let mut all = Vec::new();
    for run in runs {
        let (mut rows, mut intervals, mut passed) = (crate::stored::Rows::open(&run.path)?, 0, 0);
        while let Some(interval) = rows.advance()? {
            intervals += usize::from(is_measured(&interval));
        }
        let count = if runs.len() == 1 { intervals.clamp(1, STRETCHES) } else { 1 };
        let mut blocks = vec![Block::new(1.0 / count as f64); count];
        for next in run.intervals()? {
            let (interval, recorder) = next?;
            if is_wanted(&interval) {
                blocks[(passed * count / intervals.max(1)).min(count - 1)].add(interval, &recorder);
            }
            passed += usize::from(is_measured(&interval));
        }
        all.extend(blocks);
    }
    Ok(all)
}

pub(super) fn merged(blocks: &[Block], hist: Hist) -> Histogram<u64> {
    let mut whole = growing_histogram();
    blocks.iter().for_each(|block| whole += &block.histograms[hist as usize]);
    whole
}
