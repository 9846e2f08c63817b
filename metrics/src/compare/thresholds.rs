//! Finds the thresholds that the base met and the new side misses. Both are held to the new side's limits, so that a
//! limit that was only tightened is no regression.

use serde::Serialize;
use statrs::distribution::{DiscreteCDF, Hypergeometric};
use statrs::statistics::Statistics;

use super::noise::{FALSE_ALARMS, critical_value};
use super::{Judgement, Rules};
use crate::{Counter, ReadError, Stored, Threshold, ThresholdResult, Totals};

/// One threshold of the new side, and how both sides fare against its limit.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ThresholdChange {
    /// As in the profile, such as `call_setup.p95`.
    pub key: String,
    /// `<=`, `>=`, `<` or `>`.
    pub comparison: String,
    /// The new side's.
    pub limit: f64,
    /// `us`, `count`, `per_s` or `share`.
    pub unit: String,
    /// The value of the base's worst run. Null if that has no samples.
    pub base: Option<f64>,
    /// The same, of the new side.
    pub new: Option<f64>,
    /// How many of the base's runs miss the limit.
    pub base_missed: usize,
    /// How many of the new side's runs do.
    pub new_missed: usize,
    /// A regression if the threshold is newly missed.
    pub judgement: Judgement,
}

/// A run's value of a threshold's figure. `None` is no samples, which misses every limit.
pub(crate) type Value = Option<f64>;

pub(super) fn changes(base: &[&Stored], new: &[&Stored], rules: &Rules) -> Result<Vec<ThresholdChange>, ReadError> {
    let thresholds = distinct(new.iter().flat_map(|run| &run.summary.thresholds));
    let base = values(base, &thresholds)?;
    let new = values(new, &thresholds)?;
    let mut changes = Vec::new();
    for (index, threshold) in thresholds.iter().enumerate() {
        let mut change = ThresholdChange::new(threshold, &base[index], &new[index]);
        if !rules.only.is_empty() && !rules.names(&threshold.key) {
            change.judgement = Judgement::NotJudged;
        }
        changes.push(change);
    }
    Ok(changes)
}

/// The first with each key.
pub(crate) fn distinct<'a>(results: impl Iterator<Item = &'a ThresholdResult>) -> Vec<&'a ThresholdResult> {
    let mut distinct: Vec<&ThresholdResult> = Vec::new();
    for result in results {
        if !distinct.iter().any(|known| known.key == result.key) {
            distinct.push(result);
        }
    }
    distinct
}

/// From a run's own results. `None` if it did not have the threshold.
pub(crate) fn stored_value(results: &[ThresholdResult], key: &str) -> Option<Value> {
    match results.iter().find(|result| result.key == key) {
        Some(result) => Some(result.value),
        // Every run has this threshold, and lists it only if there was an outage.
        None if key == Counter::RelayOutages.name() => Some(Some(0.0)),
        None => None,
    }
}

/// For each threshold, each run's value. That of a threshold that the run did not have is read from its intervals.
fn values(runs: &[&Stored], thresholds: &[&ThresholdResult]) -> Result<Vec<Vec<Value>>, ReadError> {
    let mut values = vec![Vec::new(); thresholds.len()];
    for run in runs {
        let stored: Option<Vec<Value>> =
            thresholds.iter().map(|threshold| stored_value(&run.summary.thresholds, &threshold.key)).collect();
        let of_run = match stored {
            Some(stored) => stored,
            None => values_from_intervals(run, thresholds)?,
        };
        for (values, value) in values.iter_mut().zip(of_run) {
            values.push(value);
        }
    }
    Ok(values)
}

/// For a run that lacks some of the thresholds. The values that it does have are kept.
fn values_from_intervals(run: &Stored, thresholds: &[&ThresholdResult]) -> Result<Vec<Value>, ReadError> {
    let mut totals = Totals::default();
    for next in run.intervals()? {
        let (interval, recorder) = next?;
        totals.add(interval, &recorder);
    }
    let mut values = Vec::new();
    for threshold in thresholds {
        let measured = || Threshold::parse(&threshold.key, "0").ok()?.check(&totals).value;
        values.push(stored_value(&run.summary.thresholds, &threshold.key).unwrap_or_else(measured));
    }
    Ok(values)
}

impl ThresholdChange {
    /// `base` and `new` have a value for each run.
    pub(crate) fn new(threshold: &ThresholdResult, base: &[Value], new: &[Value]) -> Self {
        let mut change = Self {
            key: threshold.key.clone(),
            comparison: threshold.comparison.clone(),
            limit: threshold.limit,
            unit: threshold.unit.clone(),
            base: worst(threshold, base),
            new: worst(threshold, new),
            base_missed: misses(threshold, base),
            new_missed: misses(threshold, new),
            judgement: Judgement::NotJudged,
        };
        change.judgement = change.judge(base, new.len());
        change
    }

    fn judge(&self, base: &[Value], new_runs: usize) -> Judgement {
        if self.new_missed == 0 {
            return if 2 * self.base_missed >= base.len() { Judgement::Improvement } else { Judgement::Met };
        }
        if self.base_missed > 0 {
            let is_worse = self.is_missed_more_often(base.len(), new_runs);
            return if is_worse { Judgement::Regression } else { Judgement::AlreadyMissed };
        }
        // Where the limit lies within the scatter of equal runs, a large set is bound to have a run that misses it.
        if 2 * self.new_missed < new_runs && is_within_scatter(self.new, base, new_runs) {
            return Judgement::WithinNoise;
        }
        Judgement::Regression
    }

    /// By Fisher's exact test.
    fn is_missed_more_often(&self, base_runs: usize, new_runs: usize) -> bool {
        let runs = (base_runs + new_runs) as u64;
        let missed = (self.base_missed + self.new_missed) as u64;
        let by_chance = Hypergeometric::new(runs, missed, new_runs as u64).expect("no part is above the whole");
        by_chance.sf(self.new_missed as u64 - 1) <= FALSE_ALARMS / 2.0
    }
}

/// Whether the worst of `new_runs` runs like the base's could have this value.
fn is_within_scatter(value: Value, base: &[Value], new_runs: usize) -> bool {
    let Some(value) = value else { return false };
    let base: Vec<f64> = base.iter().flatten().copied().collect();
    if base.len() < 2 {
        return false;
    }
    let deviation = (base.iter().variance() * (1.0 + 1.0 / base.len() as f64)).sqrt();
    (value - base.iter().mean()).abs() <= deviation * critical_value(base.len() - 1, new_runs)
}

fn misses(threshold: &ThresholdResult, values: &[Value]) -> usize {
    let meets = |value: f64| match threshold.comparison.as_str() {
        ">=" => value >= threshold.limit,
        ">" => value > threshold.limit,
        "<" => value < threshold.limit,
        _ => value <= threshold.limit,
    };
    values.iter().filter(|value| !value.is_some_and(meets)).count()
}

fn worst(threshold: &ThresholdResult, values: &[Value]) -> Value {
    let values: Vec<f64> = values.iter().copied().collect::<Option<_>>()?;
    let is_lower_limit = threshold.comparison.starts_with('>');
    values.into_iter().reduce(if is_lower_limit { f64::min } else { f64::max })
}
