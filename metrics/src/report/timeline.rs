//! A run's figures over time, from `intervals.csv`.

use super::axis::{Axis, Scale};
use super::chart::{Chart, Style};
use crate::recorder::shows_percentile;
use crate::stored::Rows;
use crate::{Counter, Hist, Interval, Phase, Ratio, ReadError, Stored, StormPhase, seconds};

/// About as many as a chart has pixels.
const MAX_POINTS: usize = 400;
/// Each one's name in `intervals.csv`. The maximum is one whatever the number of samples.
const PERCENTILES: [(&str, Option<f64>); 4] =
    [("p50", Some(50.0)), ("p95", Some(95.0)), ("p99", Some(99.0)), ("max", None)];
const MAX: usize = 3;

#[derive(Clone)]
struct Point {
    span: Interval,
    intervals: usize,
    counters: [u64; Counter::ALL.len()],
    /// Percentiles cannot be added, so a point of several intervals has the worst one's.
    times: [[Option<f64>; PERCENTILES.len()]; Hist::ALL.len()],
}

impl Point {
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
    points: Vec<Point>,
    /// How many intervals make a point.
    pub(super) stride: usize,
}

impl Timeline {
    pub(super) fn read(stored: &Stored) -> Result<Self, ReadError> {
        let mut rows = Rows::open(&stored.path)?;
        let mut timeline = Self { points: Vec::new(), stride: 1 };
        while let Some(span) = rows.advance()? {
            let times = |index: usize| percentiles_of(&rows, Hist::ALL[index]);
            let counters = std::array::from_fn(|index| rows.count(Counter::ALL[index]));
            timeline.push(Point { span, intervals: 1, counters, times: std::array::from_fn(times) });
            if timeline.points.len() > MAX_POINTS {
                timeline.stride = timeline.stride.saturating_mul(2);
                for point in std::mem::take(&mut timeline.points) {
                    timeline.push(point);
                }
            }
        }
        Ok(timeline)
    }

    fn push(&mut self, point: Point) {
        // A run has only a few stages, so only a damaged file fills the chart with them.
        let is_crowded = self.stride > 1 << 24;
        match self.points.last_mut() {
            Some(last)
                if last.intervals + point.intervals <= self.stride
                    && (is_crowded || (last.span.phase, last.span.storm) == (point.span.phase, point.span.storm)) =>
            {
                last.absorb(&point);
            }
            _ => self.points.push(point),
        }
    }

    pub(super) fn rates(&self, title: &str, counters: &[Counter]) -> Chart {
        let mut chart = self.chart(title, Axis::new("a second", "per_s", Scale::Linear));
        for &counter in
            counters.iter().filter(|&&counter| self.points.iter().any(|at| at.counters[counter as usize] > 0))
        {
            let rate = |point: &Point| Some(point.counters[counter as usize] as f64 / seconds(point.span.len()));
            chart.trace(counter.name(), Style::Line, self.along(rate));
        }
        chart
    }

    pub(super) fn times(&self, title: &str, hist: Hist) -> Chart {
        let mut chart = self.chart(title, Axis::new("time, log scale", "us", Scale::Log));
        for (index, (name, _)) in PERCENTILES.into_iter().enumerate() {
            chart.trace(name, Style::Line, self.along(|point| point.times[hist as usize][index]));
        }
        chart
    }

    pub(super) fn drift(&self) -> Chart {
        let mut chart = self.chart("Timer drift, the largest", Axis::new("time, log scale", "us", Scale::Log));
        for &hist in Hist::ALL.iter().filter(|hist| hist.name().contains("drift_")) {
            chart.trace(hist.name(), Style::Line, self.along(|point| point.times[hist as usize][MAX]));
        }
        chart
    }

    pub(super) fn loss(&self) -> Chart {
        let mut chart = self.chart("Voice loss", Axis::new("share of the packets", "share", Scale::Linear));
        let share = |point: &Point| Ratio::RtpLoss.terms(|counter| point.counters[counter as usize]).fraction();
        chart.trace(Ratio::RtpLoss.name(), Style::Line, self.along(share));
        chart
    }

    pub(super) fn cpu(&self, workers: usize) -> Chart {
        let mut chart = self.chart("Workers' CPU", Axis::new("share of a core each", "share", Scale::Linear));
        let share = |point: &Point| {
            let busy = point.counters[Counter::GeneratorCpuUs as usize] as f64 / 1e6;
            (workers > 0).then(|| busy / seconds(point.span.len()) / workers as f64)
        };
        chart.trace("CPU", Style::Line, self.along(share));
        chart
    }

    fn along(&self, value: impl Fn(&Point) -> Option<f64>) -> impl Iterator<Item = (f64, Option<f64>)> {
        let points = self.points.iter().filter(|point| !point.span.is_empty());
        points.map(move |point| (seconds(point.span.start.midpoint(point.span.end)), value(point)))
    }

    fn chart(&self, title: &str, y: Axis) -> Chart {
        let mut chart = Chart::new(title, Axis::new("time into the run", "s", Scale::Linear), y);
        let mut shade = |label: &str, tone: &'static str, is_in: &dyn Fn(Interval) -> bool| {
            let mut spans = self.points.iter().map(|point| point.span).filter(|&span| is_in(span));
            if let Some(first) = spans.next() {
                chart.band(seconds(first.start), seconds(spans.next_back().unwrap_or(first).end), label, tone);
            }
        };
        shade("ramp-up", "aside", &|span| span.phase == Phase::RampUp);
        shade("storm", "storm", &|span| span.storm == Some(StormPhase::During));
        shade("drain", "aside", &|span| span.phase == Phase::Drain);
        chart
    }
}
