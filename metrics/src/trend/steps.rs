//! Finds where a series of nightly values stepped to another level and stayed there.
//!
//! The series is cut into short levels where they fit best. Then the least convincing cut is taken back, again and
//! again, until each one that is left passes a test between its neighbours. The noise of the better neighbour is enough
//! for that test, so that an erratic fault cannot hide in noise of its own making.

use std::ops::Range;

use statrs::statistics::Statistics;

use crate::compare::counts::{Bursts, Count, CountTest, assumed_dispersion, dispersion, with_faults};
use crate::compare::measure::Measure;
use crate::compare::noise::{LEAST_VARIANCE, critical_value, logarithm, median};

/// One night alone is a spike, not a level.
const SHORTEST_LEVEL: usize = 2;
/// In typical steps from night to night. Five are nearly five standard deviations.
const SPIKE: f64 = 5.0;
/// Faults on this many nights in a row are no chance burst.
const STEADY_NIGHTS: usize = 5;

/// One night.
pub(super) struct Point {
    pub(super) value: f64,
    /// What a count is out of.
    pub(super) total: f64,
}

pub(super) struct Step {
    /// The index of the first night at the new level.
    pub(super) at: usize,
    /// The median night's value at each level.
    pub(super) before: f64,
    pub(super) after: f64,
}

/// `figures` is how many series are searched in all.
pub(super) fn find(measure: Measure, points: &[Point], tolerance: f64, figures: usize) -> Vec<Step> {
    let scale = if measure.is_count() { f64::sqrt } else { logarithm };
    let scaled: Vec<f64> = points.iter().map(|point| scale(point.value)).collect();
    // Any place could have been chosen, in any figure.
    let tests = figures * points.len();
    let series = Series { measure, points, calm: without_spikes(&scaled), tolerance, tests };

    let mut edges = vec![0];
    cut(&series.calm, 0, &mut edges);
    edges.push(points.len());
    let mut strengths: Vec<f64> = edges.windows(3).map(|edges| series.strength(edges)).collect();
    while let Some(weakest) = least(&strengths)
        && strengths[weakest] < 1.0
    {
        edges.remove(weakest + 1);
        strengths.remove(weakest);
        for neighbour in weakest.saturating_sub(1)..(weakest + 1).min(strengths.len()) {
            strengths[neighbour] = series.strength(&edges[neighbour..neighbour + 3]);
        }
    }
    edges.windows(3).map(|edges| series.step(edges)).collect()
}

struct Series<'a> {
    measure: Measure,
    points: &'a [Point],
    /// The values without spikes, on a scale on which their noise is even: square roots of counts, or logarithms.
    calm: Vec<f64>,
    tolerance: f64,
    tests: usize,
}

impl Series<'_> {
    /// `edges` are where one level starts, where the next starts, and where that ends.
    fn step(&self, edges: &[usize]) -> Step {
        let level = |points: &[Point]| median(&points.iter().map(|point| point.value).collect::<Vec<_>>());
        let before = level(&self.points[edges[0]..edges[1]]);
        let after = level(&self.points[edges[1]..edges[2]]);
        Step { at: edges[1], before, after }
    }

    /// At least 1 if the step is beyond the noise and the tolerance.
    fn strength(&self, edges: &[usize]) -> f64 {
        let step = self.step(edges);
        let Some(is_worse) = self.measure.is_worse(step.before, step.after, self.tolerance) else { return 0.0 };
        let before = edges[0]..edges[1];
        let after = edges[1]..edges[2];
        let [better, worse] = if is_worse { [before, after] } else { [after, before] };
        if self.measure.is_count() {
            self.strength_of_counts(better, worse)
        } else {
            self.strength_of_levels(&self.calm[better], &self.calm[worse])
        }
    }

    /// A t test with the noise of both levels, or with that of the better one alone if that shows more.
    fn strength_of_levels(&self, better: &[f64], worse: &[f64]) -> f64 {
        let distance = (worse.mean() - better.mean()).abs();
        let weight = 1.0 / better.len() as f64 + 1.0 / worse.len() as f64;
        let strength = |variance: f64, freedom: usize| {
            let noise = (variance * weight).sqrt() * critical_value(freedom, self.tests);
            distance / noise.max(f64::MIN_POSITIVE)
        };
        let freedom = better.len() + worse.len() - 2;
        let by_both = strength((squares(better) + squares(worse)) / freedom as f64, freedom);
        let by_better = strength(better.variance().max(LEAST_VARIANCE), better.len() - 1);
        by_both.max(by_better)
    }

    fn strength_of_counts(&self, better: Range<usize>, worse: Range<usize>) -> f64 {
        let better = self.counts(better);
        let mut worse = self.counts(worse);
        worse.sort_by(|a, b| a.value().total_cmp(&b.value()));
        // The lower median stands for the level, so that it is most of its nights that must be bad.
        let typical = worse[(worse.len() - 1) / 2];
        let total = Count::sum(&worse).total;

        // The level was cut where its nights agree best, so it understates how they differ.
        let bursts = Bursts { dispersion: dispersion(self.measure, &better), seen: with_faults(&better) }.with_margin();
        let is_steady = worse.len() >= STEADY_NIGHTS && with_faults(&worse) == worse.len();
        let assumed = if is_steady { 1.0 } else { assumed_dispersion(self.measure, typical.total) };
        let base = Count::sum(&better);
        if typical.value() <= base.value() {
            return 0.0;
        }
        let test = CountTest::new(self.measure, base, bursts, assumed, self.tests);
        test.strength(Count { faults: typical.value() * total, total })
    }

    fn counts(&self, nights: Range<usize>) -> Vec<Count> {
        let count = |night: usize| {
            let total = self.points[night].total;
            Count { faults: self.calm[night].powi(2) * total, total }
        };
        nights.map(count).collect()
    }
}

/// One bad night would swell the variance until no change could be seen beside it.
fn without_spikes(series: &[f64]) -> Vec<f64> {
    let steps: Vec<f64> = series.windows(2).map(|pair| (pair[1] - pair[0]).abs()).collect();
    let typical_step = median(&steps);
    let mut calm = Vec::new();
    for (index, &value) in series.iter().enumerate() {
        let first = index.saturating_sub(1).min(series.len().saturating_sub(3));
        let around = median(&series[first..series.len().min(first + 3)]);
        let is_spike = (value - around).abs() > SPIKE * typical_step;
        calm.push(if is_spike { around } else { value });
    }
    calm
}

fn least(values: &[f64]) -> Option<usize> {
    (0..values.len()).min_by(|&a, &b| values[a].total_cmp(&values[b]))
}

/// Adds the places where `series` is best cut, down to the shortest levels. `offset` is the index of its first value.
fn cut(series: &[f64], offset: usize, edges: &mut Vec<usize>) {
    if series.len() < 2 * SHORTEST_LEVEL || squares(series) <= 0.0 {
        return;
    }
    let places = SHORTEST_LEVEL..=series.len() - SHORTEST_LEVEL;
    let misfits: Vec<f64> = places.map(|at| squares(&series[..at]) + squares(&series[at..])).collect();
    let Some(best) = least(&misfits) else { return };
    let at = best + SHORTEST_LEVEL;
    cut(&series[..at], offset, edges);
    edges.push(offset + at);
    cut(&series[at..], offset + at, edges);
}

fn squares(values: &[f64]) -> f64 {
    values.population_variance() * values.len() as f64
}
