//! Finds where a series of nightly values stepped to another level and stayed there.
//!
//! The series is cut into short stretches where they fit best. Then the least convincing cut is taken back, again and
//! again, until each one that is left passes a t test between its neighbours.

use statrs::statistics::{Data, Median, Statistics};

use crate::compare::measure::Measure;
use crate::compare::noise::{critical_value, scaled};

/// One night alone is a spike, not a level.
const SHORTEST_LEVEL: usize = 2;
/// In typical steps from night to night. Five are nearly five standard deviations.
const SPIKE: f64 = 5.0;

pub(super) fn median(values: &[f64]) -> f64 {
    Data::new(values.to_vec()).median()
}

/// Returns the index of the first value of each new level. `figures` is how many series are searched in all.
/// `one_event` is how far one lost packet or failed call moves a value, and zero for a time or a rate.
pub(super) fn find(measure: Measure, values: &[f64], one_event: f64, tolerance: f64, figures: usize) -> Vec<usize> {
    let series = without_spikes(values.iter().map(|&value| scaled(measure, value)).collect());
    let mut edges = vec![0];
    cut(&series, 0, &mut edges);
    edges.push(series.len());
    // Any place could have been chosen, in any figure.
    let tests = figures * series.len();
    let strength = |edges: &[usize]| {
        let (before, after) = (edges[0]..edges[1], edges[1]..edges[2]);
        let matters = measure.is_worse(median(&values[before.clone()]), median(&values[after.clone()]), tolerance);
        let freedom = before.len() + after.len() - 2;
        matters.map_or(0.0, |_| t_value(&series[before], &series[after], one_event) / critical_value(freedom, tests))
    };
    let mut strengths: Vec<f64> = edges.windows(3).map(strength).collect();
    while let Some(weakest) = least(&strengths).filter(|&weakest| strengths[weakest] < 1.0) {
        edges.remove(weakest + 1);
        strengths.remove(weakest);
        for neighbour in weakest.saturating_sub(1)..(weakest + 1).min(strengths.len()) {
            strengths[neighbour] = strength(&edges[neighbour..neighbour + 3]);
        }
    }
    edges[1..edges.len() - 1].to_vec()
}

/// One bad night would swell the variance until no change could be seen beside it.
fn without_spikes(series: Vec<f64>) -> Vec<f64> {
    let typical_step = median(&series.windows(2).map(|pair| (pair[1] - pair[0]).abs()).collect::<Vec<_>>());
    let calm = |(index, &value): (usize, &f64)| {
        let first = index.saturating_sub(1).min(series.len().saturating_sub(3));
        let around = median(&series[first..series.len().min(first + 3)]);
        if (value - around).abs() > SPIKE * typical_step { around } else { value }
    };
    series.iter().enumerate().map(calm).collect()
}

fn least(values: &[f64]) -> Option<usize> {
    (0..values.len()).min_by(|&a, &b| values[a].total_cmp(&values[b]))
}

fn cut(series: &[f64], offset: usize, edges: &mut Vec<usize>) {
    let Some(last) = series.len().checked_sub(SHORTEST_LEVEL).filter(|&last| last >= SHORTEST_LEVEL) else { return };
    let misfits: Vec<f64> = (SHORTEST_LEVEL..=last).map(|at| squares(&series[..at]) + squares(&series[at..])).collect();
    if let Some(at) = least(&misfits).map(|best| best + SHORTEST_LEVEL).filter(|_| squares(series) > 0.0) {
        cut(&series[..at], offset, edges);
        edges.push(offset + at);
        cut(&series[at..], offset + at, edges);
    }
}

fn squares(values: &[f64]) -> f64 {
    values.population_variance() * values.len() as f64
}

fn t_value(before: &[f64], after: &[f64], one_event: f64) -> f64 {
    let (first, second) = (before.len() as f64, after.len() as f64);
    // Rare events can agree for some nights by luck, so their variance is at least Poisson's.
    let chance = one_event * before.mean().max(after.mean());
    let variance = ((squares(before) + squares(after)) / (first + second - 2.0)).max(chance);
    (after.mean() - before.mean()).abs() / (variance * (1.0 / first + 1.0 / second)).sqrt().max(f64::MIN_POSITIVE)
}
