//! Adds a run's intervals up.

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::recorder::growing_histogram;
use crate::storm::StormTotals;
use crate::{Counter, Hist, Nanos, Rate, Recorder, StormPhase, seconds};

/// The part of a run that an interval belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Phase {
    /// The load is rising to its planned level.
    RampUp,
    /// The planned load is held and measured.
    Measure,
    /// No new calls start, and those in progress end.
    Drain,
}

impl Phase {
    pub(crate) const ALL: [Self; 3] = [Self::RampUp, Self::Measure, Self::Drain];

    /// The name that `intervals.csv` uses.
    pub fn name(self) -> &'static str {
        match self {
            Self::RampUp => "ramp-up",
            Self::Measure => "measure",
            Self::Drain => "drain",
        }
    }
}

/// A stretch of the run, counted from its start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Interval {
    /// When it began.
    pub start: Nanos,
    /// When it ended.
    pub end: Nanos,
    /// The part of the run that it belongs to.
    pub phase: Phase,
    /// Absent in a run without a storm.
    pub storm: Option<StormPhase>,
}

impl Interval {
    /// An interval of a run without a storm. An `end` before `start` makes it empty.
    pub fn new(start: Nanos, end: Nanos, phase: Phase) -> Self {
        Self { start, end: end.max(start), phase, storm: None }
    }

    /// The same phases over another stretch.
    pub fn spanning(self, start: Nanos, end: Nanos) -> Self {
        Self { start, end: end.max(start), ..self }
    }

    /// How long it lasted.
    pub fn len(&self) -> Nanos {
        self.end - self.start
    }

    /// Whether it lasted no time.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

/// The sum of a run's intervals.
#[derive(Clone, Debug)]
pub struct Totals {
    /// Counters of the whole run, so that the sums balance. Histograms without the ramp-up.
    recorder: Recorder,
    /// With the ramp-up, since a stall there also spoils the counters.
    pub(crate) lag: Histogram<u64>,
    measured: Nanos,
    measured_counts: [u64; Counter::ALL.len()],
    peak_rates: [f64; Counter::ALL.len()],
    longest_interval: Nanos,
    pub(crate) storm: Option<Box<StormTotals>>,
}

impl Default for Totals {
    fn default() -> Self {
        Self {
            recorder: Recorder::growing(),
            lag: growing_histogram(),
            measured: 0,
            measured_counts: [0; _],
            peak_rates: [0.0; _],
            longest_interval: 0,
            storm: None,
        }
    }
}

impl Totals {
    /// Adds one interval, and what was measured in it.
    pub fn add(&mut self, interval: Interval, recorder: &Recorder) {
        if let Some(phase) = interval.storm
            && interval.phase != Phase::RampUp
        {
            self.storm.get_or_insert_default().add(phase, interval, recorder);
        }
        self.lag += recorder.histogram(Hist::ScheduleLag);
        match interval.phase {
            Phase::RampUp => self.recorder.add_ramp_up(recorder),
            _ => self.recorder.add(recorder),
        }
        if interval.phase != Phase::Measure {
            return;
        }
        self.measured += interval.len();
        self.longest_interval = self.longest_interval.max(interval.len());
        // A stub of an interval would turn a few packets into a high rate.
        let shows_peak = !interval.is_empty() && interval.len() * 2 >= self.longest_interval;
        for (index, &counter) in Counter::ALL.iter().enumerate() {
            let count = recorder.get(counter);
            self.measured_counts[index] += count;
            if shows_peak {
                let rate = count as f64 / seconds(interval.len());
                self.peak_rates[index] = self.peak_rates[index].max(rate);
            }
        }
    }

    /// The counters of the whole run, and its histograms. Only those of the sign-in include the ramp-up.
    pub fn recorder(&self) -> &Recorder {
        &self.recorder
    }

    /// The length of the measuring phase.
    pub fn measured(&self) -> Nanos {
        self.measured
    }

    /// A counter's rate over the measuring phase. `None` if there was no such phase.
    pub fn rate(&self, counter: Counter) -> Option<Rate> {
        if self.measured == 0 {
            return None;
        }
        let mean = self.measured_counts[counter as usize] as f64 / seconds(self.measured);
        let rounded = |rate: f64| (rate * 1e3).round() / 1e3;
        let peak = self.peak_rates[counter as usize].max(mean);
        Some(Rate { mean_per_s: rounded(mean), peak_per_s: rounded(peak) })
    }
}
