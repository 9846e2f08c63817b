//! Finds the nights on which a threshold went from met to missed.

use serde::Serialize;

use super::TrendRun;
use crate::Judgement;
use crate::compare::ThresholdChange;
use crate::compare::thresholds::{Value, distinct, stored_value};

/// A threshold that one night missed after an earlier night had met it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct MissedThreshold {
    /// The profile's name.
    pub profile: String,
    /// The first night that missed it.
    pub folder: String,
    /// When that night began.
    pub started_at: String,
    /// Whether the newest valid night misses it too.
    pub still_missed: bool,
    /// The first night that missed it, held against the last that met it.
    #[serde(flatten)]
    pub change: ThresholdChange,
}

/// `nights` are of one profile, in order.
pub(super) fn find(nights: &[TrendRun]) -> Vec<MissedThreshold> {
    let results = nights.iter().flat_map(|night| night.thresholds.iter().flatten());
    distinct(results).into_iter().flat_map(|threshold| misses_of(&threshold.key, nights)).collect()
}

fn misses_of(key: &str, nights: &[TrendRun]) -> Vec<MissedThreshold> {
    let mut misses: Vec<MissedThreshold> = Vec::new();
    // Each run's value on the last night that met it, until a miss is found.
    let mut last_met: Option<Vec<Value>> = None;
    for night in nights.iter().filter(|night| night.is_valid()) {
        let values: Option<Vec<Value>> = night.thresholds.iter().map(|run| stored_value(run, key)).collect();
        let missed = night.thresholds.iter().flatten().find(|result| result.key == key && !result.met);
        let Some(threshold) = missed else {
            last_met = values;
            if let Some(miss) = misses.last_mut() {
                miss.still_missed = false;
            }
            continue;
        };
        let Some(base) = &last_met else { continue };
        let Some(new) = &values else { continue };
        let change = ThresholdChange::new(threshold, base, new);
        if change.judgement == Judgement::Regression {
            misses.push(MissedThreshold {
                profile: night.profile.clone(),
                folder: night.folder.clone(),
                started_at: night.started_at.clone(),
                still_missed: true,
                change,
            });
            last_met = None;
        }
    }
    misses
}
