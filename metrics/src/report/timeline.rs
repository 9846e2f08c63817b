//! A run's figures over time, from `intervals.csv`.

use super::axis::{Axis, Scale};
use super::chart::{Chart, Point, Style};
use crate::recorder::shows_percentile;
use crate::stored::Rows;
use crate::{Counter, Hist, Interval, Phase, Ratio, ReadError, Stored, StormPhase, seconds};

/// About as many as a chart has pixels.
const MAX_POINTS: usize = 400;
/// Each one's name in `intervals.csv`. The maximum is one whatever the number of samples.
const PERCENTILES: [(&str, Option<f64>); 4] =
    [("p50", Some(50.0)), ("p95", Some(95.0)), ("p99", Some(99.0)), ("max", None)];
/// The maximum's index in `PERCENTILES`.
const MAX: usize = 3;
/// A run has only a few phases, so only a damaged file needs a stride as long as this to fit them into a chart.
const MAX_STRIDE_WITH_PHASES: usize = 1 << 24;

/// One interval, or several in a row. It makes one point of each chart.
struct Slice {
    span: Interval,
    intervals: usize,
    counters: [u64; Counter::ALL.len()],
    /// Percentiles cannot be added, so a slice of several intervals has the worst one's.
    times: [[Option<f64>; PERCENTILES.len()]; Hist::ALL.len()],
}

impl Slice {
    fn of_row(row: &Rows, span: Interval) -> Self {
        let mut times = [[None; _]; _];
        for &hist in Hist::ALL {
            times[hist as usize] = percentiles_of(row, hist);
        }
        Self { span, intervals: 1, counters: row.counters(), times }
    }

    fn count(&self, counter: Counter) -> u64 {
        self.counters[counter as usize]
    }

    fn seconds(&self) -> f64 {
        seconds(self.span.len())
    }

    fn absorb(&mut self, next: &Self) {
        self.span = self.span.spanning(self.span.start, next.span.end);
        self.intervals += next.intervals;
        for (sum, count) in self.counters.iter_mut().zip(next.counters) {
            *sum = sum.saturating_add(count);
        }
        for (worst, &time) in self.times.as_flattened_mut().iter_mut().zip(next.times.as_flattened()) {
            if time > *worst {
                *worst = time;
            }
        }
    }
}

/// Those that the row's interval has enough samples for.
fn percentiles_of(row: &Rows, hist: Hist) -> [Option<f64>; PERCENTILES.len()] {
    let samples = row.of_histogram(hist, "count").unwrap_or(0.0) as u64;
    PERCENTILES.map(|(name, percentile)| {
        if percentile.is_some_and(|percentile| !shows_percentile(samples, percentile)) {
            return None;
        }
        row.of_histogram(hist, &format!("{name}_us"))
    })
}

pub(super) struct Timeline {
    slices: Vec<Slice>,
    /// How many intervals make a slice.
    pub(super) stride: usize,
}

impl Timeline {
    pub(super) fn read(stored: &Stored) -> Result<Self, ReadError> {
        let mut rows = Rows::open(&stored.path)?;
        let mut timeline = Self { slices: Vec::new(), stride: 1 };
        while let Some(span) = rows.advance()? {
            timeline.push(Slice::of_row(&rows, span));
            if timeline.slices.len() > MAX_POINTS {
                timeline.double_stride();
            }
        }
        Ok(timeline)
    }

    fn double_stride(&mut self) {
        self.stride = self.stride.saturating_mul(2);
        for slice in std::mem::take(&mut self.slices) {
            self.push(slice);
        }
    }

    /// Joins it to the last slice, if that has room and is of the same phase.
    fn push(&mut self, next: Slice) {
        if let Some(last) = self.slices.last_mut() {
            let has_room = last.intervals + next.intervals <= self.stride;
            let is_same_phase = last.span.phase == next.span.phase && last.span.storm == next.span.storm;
            if has_room && (is_same_phase || self.stride > MAX_STRIDE_WITH_PHASES) {
                last.absorb(&next);
                return;
            }
        }
        self.slices.push(next);
    }

    pub(super) fn rates(&self, title: &str, counters: &[Counter]) -> Chart {
        let mut chart = self.chart(title, Axis::new("per second", "per_s", Scale::Linear));
        for &counter in counters {
            if self.slices.iter().any(|slice| slice.count(counter) > 0) {
                let rates = self.points(|slice| Some(slice.count(counter) as f64 / slice.seconds()));
                chart.trace(counter.name(), Style::Line, rates);
            }
        }
        chart
    }

    pub(super) fn times(&self, hist: Hist) -> Chart {
        let mut chart = self.chart(hist.name(), Axis::of_times());
        for (index, (name, _)) in PERCENTILES.into_iter().enumerate() {
            chart.trace(name, Style::Line, self.points(|slice| slice.times[hist as usize][index]));
        }
        chart
    }

    pub(super) fn drift(&self) -> Chart {
        let mut chart = self.chart("Timer drift, the largest", Axis::of_times());
        for &hist in Hist::ALL {
            if hist.name().contains("drift_") {
                chart.trace(hist.name(), Style::Line, self.points(|slice| slice.times[hist as usize][MAX]));
            }
        }
        chart
    }

    pub(super) fn loss(&self) -> Chart {
        let mut chart = self.chart("Voice loss", Axis::new("share of the packets", "share", Scale::Linear));
        let shares = self.points(|slice| Ratio::RtpLoss.terms(|counter| slice.count(counter)).fraction());
        chart.trace(Ratio::RtpLoss.name(), Style::Line, shares);
        chart
    }

    pub(super) fn cpu(&self, workers: usize) -> Chart {
        let mut chart = self.chart("Workers' CPU", Axis::new("share of a core each", "share", Scale::Linear));
        if workers > 0 {
            let shares = self.points(|slice| {
                let busy_s = slice.count(Counter::GeneratorCpuUs) as f64 / 1e6;
                Some(busy_s / slice.seconds() / workers as f64)
            });
            chart.trace("CPU", Style::Line, shares);
        }
        chart
    }

    /// A point in the middle of each slice.
    fn points(&self, value: impl Fn(&Slice) -> Option<f64>) -> Vec<Point> {
        let mut points = Vec::new();
        for slice in &self.slices {
            if !slice.span.is_empty() {
                let middle = slice.span.start.midpoint(slice.span.end);
                points.push(Point { x: seconds(middle), y: value(slice) });
            }
        }
        points
    }

    /// An empty chart, with the run's phases shaded.
    fn chart(&self, title: &str, y: Axis) -> Chart {
        let mut chart = Chart::new(title, Axis::new("time into the run", "s", Scale::Linear), y);
        self.shade(&mut chart, "ramp-up", "aside", |span| span.phase == Phase::RampUp);
        self.shade(&mut chart, "storm", "storm", |span| span.storm == Some(StormPhase::During));
        self.shade(&mut chart, "drain", "aside", |span| span.phase == Phase::Drain);
        chart
    }

    fn shade(&self, chart: &mut Chart, label: &str, tone: &'static str, is_inside: fn(Interval) -> bool) {
        if let Some(first) = self.slices.iter().find(|slice| is_inside(slice.span))
            && let Some(last) = self.slices.iter().rfind(|slice| is_inside(slice.span))
        {
            chart.band(seconds(first.span.start), seconds(last.span.end), label, tone);
        }
    }
}
