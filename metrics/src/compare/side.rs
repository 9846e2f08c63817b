//! Opens one side of a comparison: a run, or a set of repeats.

use std::collections::BTreeMap;
use std::path::Path;

use mcptt_settings::printable;
use serde::Serialize;

use super::samples::Samples;
use super::{CompareError, Rules, setup};
use crate::summary::{Curve, curve};
use crate::{Hist, Stored, Verdict};

/// The base, or what is held against it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Side {
    /// The folder that was named for it.
    pub path: String,
    /// The profile's name.
    pub profile: String,
    /// When its first run began.
    pub started_at: String,
    /// How many of its runs were compared.
    pub runs: usize,
    /// Runs that missed a threshold.
    pub failed: usize,
    #[serde(skip)]
    pub(crate) curves: BTreeMap<&'static str, Curve>,
}

impl Side {
    /// Its path is that of its first run.
    pub(super) fn of(samples: &Samples) -> Self {
        let runs = samples.stored();
        let mut curves = BTreeMap::new();
        for (hist, histogram) in Hist::ALL.iter().zip(&samples.histograms) {
            if let Some(curve) = histogram.as_ref().and_then(curve) {
                curves.insert(hist.name(), curve);
            }
        }
        Self {
            path: runs[0].path.to_string_lossy().into_owned(),
            profile: runs[0].summary.run.profile.clone(),
            started_at: runs[0].summary.run.started_at.clone(),
            runs: runs.len(),
            failed: runs.iter().filter(|run| run.summary.verdict == Verdict::Fail).count(),
            curves,
        }
    }
}

/// Returns at least one run, all of one load.
pub(super) fn open(path: &Path, rules: &Rules, notes: &mut Vec<String>) -> Result<Vec<Stored>, CompareError> {
    let (usable, unusable): (Vec<_>, Vec<_>) = Stored::open_set(path)?.into_iter().partition(Stored::is_usable);
    for run in &unusable {
        let kind = if run.summary.run.partial { "partial" } else { "invalid" };
        let fault = format!("{} is {kind}: {}", name(&run.path), printable(&run.summary.reasons.join("; ")));
        if usable.is_empty() {
            return Err(CompareError::Unusable(fault));
        }
        if !rules.skip_invalid {
            return Err(CompareError::Unusable(fault + ". --skip-invalid leaves such runs out"));
        }
        notes.push(format!("left out: {fault}"));
    }
    for run in &usable[1..] {
        for difference in setup::differences(&usable[0], run)? {
            let of = printable(&difference.of);
            if difference.is_of_load() {
                let both = format!("{} and {}", name(&usable[0].path), name(&run.path));
                let cause = format!("{both} differ in {of}, so they are not repeats of one profile");
                return Err(CompareError::Mismatch(cause));
            }
            let note = format!("the runs in {} differ in {of}", name(path));
            if !notes.contains(&note) {
                notes.push(note);
            }
        }
    }
    Ok(usable)
}

fn name(path: &Path) -> String {
    printable(&path.to_string_lossy())
}
