//! A folder of nightly results: each profile's figures over time, and where they changed.

mod misses;
mod night;
mod steps;
mod text;

use std::path::Path;

pub use misses::MissedThreshold;
pub use night::TrendRun;
use serde::Serialize;

use crate::compare::measure::Measure;
use crate::compare::setup::differences;
use crate::stored::subfolders;
use crate::{Difference, FORMAT_VERSION, ReadError, Rules, Search, Series, Stored};

/// Enough for `history/profile/night/run`.
const MAX_DEPTH: usize = 3;

/// A figure went to another level, and stayed there.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Shift {
    /// The profile's name.
    pub profile: String,
    /// The metric's name, such as `call_setup.p95`.
    pub figure: String,
    /// `us`, `share`, `per_s`, `count` or `bytes`.
    pub unit: &'static str,
    /// The first night at the new level.
    pub folder: String,
    /// When that night began.
    pub started_at: String,
    /// The median night's value at the old level.
    pub before: f64,
    /// The median night's value at the new level.
    pub after: f64,
    /// Whether the new level is the worse one.
    pub worse: bool,
}

/// The outcome of `report` on a folder of results.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Trend {
    /// The [`FORMAT_VERSION`] that it was written with.
    pub format_version: u32,
    /// Whether some figure's last shift is for the worse, or a newly missed threshold is still missed.
    pub regression: bool,
    /// The lasting changes, by profile, metric and time.
    pub shifts: Vec<Shift>,
    /// Each time that a threshold went from met to missed.
    pub missed_thresholds: Vec<MissedThreshold>,
    /// The results that were left out, and why.
    pub notes: Vec<String>,
    /// By profile, and then by time.
    pub nights: Vec<TrendRun>,
}

impl Trend {
    /// Only the tolerance of `rules` applies. A result that cannot be read is named in the notes.
    pub fn open(folder: &Path, rules: &Rules) -> Result<Self, ReadError> {
        let mut notes = Vec::new();
        let nights = read_nights(folder, &mut notes)?;
        Ok(Self { notes, ..Self::of_nights(nights, rules) })
    }

    /// As [`Self::open`], for nights that have been read. They must be in order of profile, and then of time.
    #[doc(hidden)]
    pub fn of_nights(nights: Vec<TrendRun>, rules: &Rules) -> Self {
        let mut shifts = Vec::new();
        let mut missed_thresholds = Vec::new();
        for profile in profiles(&nights) {
            let measures = followed(profile);
            for &measure in &measures {
                shifts.extend(shifts_of(measure, profile, rules.tolerance, measures.len()));
            }
            missed_thresholds.extend(misses::find(profile));
        }
        let regression = ends_worse(&shifts) || missed_thresholds.iter().any(|threshold| threshold.still_missed);
        Self { format_version: FORMAT_VERSION, regression, shifts, missed_thresholds, notes: Vec::new(), nights }
    }

    /// The document that `report --json` prints.
    pub fn to_json(&self) -> String {
        crate::to_json(self)
    }

    pub(crate) fn profiles(&self) -> impl Iterator<Item = &[TrendRun]> {
        profiles(&self.nights)
    }
}

fn profiles(nights: &[TrendRun]) -> impl Iterator<Item = &[TrendRun]> {
    nights.chunk_by(|a, b| a.profile == b.profile)
}

fn ends_worse(shifts: &[Shift]) -> bool {
    let mut by_figure = shifts.chunk_by(|a, b| a.profile == b.profile && a.figure == b.figure);
    by_figure.any(|shifts| shifts.last().is_some_and(|last| last.worse))
}

/// Those of the target that some night has, and that are not always zero faults.
pub(crate) fn followed(nights: &[TrendRun]) -> Vec<Measure> {
    let has = |measure: Measure| {
        let mut values = nights.iter().filter_map(|night| night.value(measure));
        values.any(|value| value > 0.0 || measure.is_share())
    };
    let mut measures = Measure::all();
    measures.retain(|&measure| !measure.is_of_generator() && has(measure));
    measures
}

/// `figures` is how many are searched in all.
fn shifts_of(measure: Measure, nights: &[TrendRun], tolerance: f64, figures: usize) -> Vec<Shift> {
    let mut with_value = Vec::new();
    let mut points = Vec::new();
    let mut is_expected = false;
    for night in nights {
        if night.differences.iter().any(Difference::is_of_load) {
            is_expected = false;
        }
        let value = match night.value(measure) {
            Some(value) => value,
            // What the same load no longer brings about has stopped working.
            None if is_expected && night.is_valid() && matches!(measure, Measure::Rate(_)) => 0.0,
            None => continue,
        };
        is_expected = true;
        with_value.push(night);
        points.push(steps::Point { value, total: night.count(measure).map_or(0.0, |count| count.total) });
    }
    let mut shifts = Vec::new();
    for step in steps::find(measure, &points, tolerance, figures) {
        let night = with_value[step.at];
        shifts.push(Shift {
            profile: night.profile.clone(),
            figure: measure.name(),
            unit: measure.unit(),
            folder: night.folder.clone(),
            started_at: night.started_at.clone(),
            before: step.before,
            after: step.after,
            worse: measure.is_worse(step.before, step.after, tolerance) == Some(true),
        });
    }
    shifts
}

/// By profile, and then by time.
fn read_nights(folder: &Path, notes: &mut Vec<String>) -> Result<Vec<TrendRun>, ReadError> {
    let mut found = Vec::new();
    gather(folder, 0, &mut found, notes)?;
    if found.is_empty() {
        let cause = notes.first().map(|note| format!("; {note}")).unwrap_or_default();
        return Err(ReadError::new(folder, format!("there is no result in it{cause}")));
    }
    found.sort_by(|(a, _), (b, _)| (&a.profile, &a.started_at).cmp(&(&b.profile, &b.started_at)));
    let mut nights = Vec::new();
    let mut before: Option<Stored> = None;
    for (mut night, first_run) in found {
        if let Some(before) = &before
            && before.summary.run.profile == night.profile
        {
            night.differences = differences(before, &first_run)?;
        }
        let name = Path::new(&night.folder).strip_prefix(folder).unwrap_or(Path::new(""));
        night.folder = name.to_string_lossy().into_owned();
        nights.push(night);
        before = Some(first_run);
    }
    Ok(nights)
}

/// Each night comes with its first run, for the differences. Links are not followed, so `latest` counts once.
fn gather(
    folder: &Path,
    depth: usize,
    found: &mut Vec<(TrendRun, Stored)>,
    notes: &mut Vec<String>,
) -> Result<(), ReadError> {
    for child in subfolders(folder)?.into_iter().filter(|child| !child.is_symlink()) {
        if let Err(error) = visit(&child, depth, found, notes) {
            notes.push(format!("left out {error}"));
        }
    }
    Ok(())
}

/// Takes `folder` as a night if it is one, and otherwise looks for nights inside it.
fn visit(
    folder: &Path,
    depth: usize,
    found: &mut Vec<(TrendRun, Stored)>,
    notes: &mut Vec<String>,
) -> Result<(), ReadError> {
    let series = Series::open(folder);
    let is_sweep = matches!(&series, Some(Ok(series)) if series.is_sweep());
    if is_sweep || Search::open(folder).is_some() {
        return Err(ReadError::new(folder, "it is a sweep or a search, whose load varies"));
    }
    if series.is_some() || Stored::is_at(folder) {
        let mut runs = Stored::open_set(folder)?;
        let night = TrendRun::of(folder, &runs);
        found.push((night, runs.swap_remove(0)));
        return Ok(());
    }
    let is_hidden = folder.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
    if depth < MAX_DEPTH && !is_hidden {
        gather(folder, depth + 1, found, notes)?;
    }
    Ok(())
}
