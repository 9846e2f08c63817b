//! A folder of nightly results: each profile's figures over time, and where they changed.

mod steps;

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use mcptt_settings::printable;
use serde::Serialize;

use crate::compare::measure::Measure;
use crate::compare::setup::differences;
use crate::stored::subfolders;
use crate::table::cells;
use crate::{Difference, FORMAT_VERSION, Ratio, ReadError, Rules, Search, Series, Stored, Verdict, format};

/// Enough for `history/profile/night/run`.
const MAX_DEPTH: usize = 3;

/// One night of one profile: a run, or a set of repeats.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TrendRun {
    pub folder: String,
    pub profile: String,
    pub started_at: String,
    /// Of each run. Invalid ones are in no figure.
    pub verdicts: Vec<Verdict>,
    /// From the profile's night before.
    pub differences: Vec<Difference>,
    /// Each valid run's value.
    pub figures: BTreeMap<String, Vec<f64>>,
    /// Of the first run, for each ratio.
    #[serde(skip)]
    wholes: Vec<u64>,
}

/// A figure went to another level, and stayed there.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Shift {
    pub profile: String,
    pub figure: String,
    pub unit: &'static str,
    /// The first night at the new level.
    pub folder: String,
    pub started_at: String,
    /// The median night's value at each level.
    pub before: f64,
    pub after: f64,
    pub worse: bool,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Trend {
    pub format_version: u32,
    pub shifts: Vec<Shift>,
    pub notes: Vec<String>,
    /// By profile, and then by time.
    pub nights: Vec<TrendRun>,
}

impl Trend {
    /// Only the tolerance of `rules` applies. A result that cannot be read is named in the notes.
    pub fn open(folder: &Path, rules: &Rules) -> Result<Self, ReadError> {
        let (mut found, mut notes) = (Vec::new(), Vec::new());
        gather(folder, 0, &mut found, &mut notes)?;
        if found.is_empty() {
            let causes: String = notes.iter().take(1).map(|note| format!("; {note}")).collect();
            return Err(ReadError::new(folder, format!("there is no result in it{causes}")));
        }
        found.sort_by(|(a, ..), (b, ..)| (&a.profile, &a.started_at).cmp(&(&b.profile, &b.started_at)));
        let mut trend = Self { format_version: FORMAT_VERSION, shifts: Vec::new(), notes, nights: Vec::new() };
        for (index, (night, first)) in found.iter().enumerate() {
            let before = found[..index].last().filter(|(before, _)| before.profile == night.profile);
            let differences = before.map_or(Ok(Vec::new()), |(_, before)| differences(before, first))?;
            let name = Path::new(&night.folder).strip_prefix(folder).map(|name| name.to_string_lossy().into_owned());
            trend.nights.push(TrendRun { folder: name.unwrap_or_default(), differences, ..night.clone() });
        }
        trend.shifts = trend.profiles().flat_map(|nights| shifts(nights, rules.tolerance)).collect();
        Ok(trend)
    }

    pub fn to_json(&self) -> String {
        crate::to_json(self)
    }

    pub(crate) fn profiles(&self) -> impl Iterator<Item = &[TrendRun]> {
        self.nights.chunk_by(|a, b| a.profile == b.profile)
    }

    pub(crate) fn headline(&self) -> String {
        let (worse, results) = (self.shifts.iter().filter(|shift| shift.worse).count(), self.nights.len());
        let among = format!(
            "in {} of {}",
            format::plural(results, "result"),
            format::plural(self.profiles().count(), "profile")
        );
        match self.shifts.len() {
            0 => format!("no lasting change {among}"),
            all => format!("{} {among}, {worse} for the worse", format::plural(all, "lasting change")),
        }
    }

    pub(crate) fn shift_rows(&self) -> Vec<Vec<String>> {
        let row = |shift: &Shift| {
            let [before, after] = [shift.before, shift.after].map(|value| format::in_unit(value, shift.unit));
            let (name, since) = (printable(&format!("{} {}", shift.profile, shift.figure)), printable(&shift.folder));
            cells([&name, &since, &before, &after, if shift.worse { "WORSE" } else { "better" }])
        };
        [cells(["figure", "since", "before", "after", ""])].into_iter().chain(self.shifts.iter().map(row)).collect()
    }
}

impl TrendRun {
    fn of(folder: &Path, runs: &[Stored]) -> Self {
        let values = |measure: Measure| {
            let usable = runs.iter().filter(|run| run.is_usable());
            let values: Vec<f64> = usable.filter_map(|run| measure.of_run(&run.summary)).collect();
            (!values.is_empty()).then(|| (measure.name(), values))
        };
        Self {
            folder: folder.to_string_lossy().into_owned(),
            profile: runs[0].summary.run.profile.clone(),
            started_at: runs[0].summary.run.started_at.clone(),
            verdicts: runs.iter().map(|run| run.summary.verdict).collect(),
            differences: Vec::new(),
            wholes: Ratio::ALL.iter().map(|ratio| ratio.terms(|counter| runs[0].summary.counter(counter)).1).collect(),
            figures: Measure::all().filter_map(values).collect(),
        }
    }

    /// The median run's. The runs of one night share its weather, so they count as one.
    pub(crate) fn value(&self, measure: Measure) -> Option<f64> {
        self.figures.get(&measure.name()).map(|values| steps::median(values))
    }
}

/// Those of the target that some night has, and that are not always zero faults.
pub(crate) fn followed(nights: &[TrendRun]) -> Vec<Measure> {
    let has = |measure: Measure| {
        let mut values = nights.iter().filter_map(|night| night.value(measure));
        values.any(|value| value > 0.0 || matches!(measure, Measure::Share(_)))
    };
    Measure::all().filter(|&measure| !measure.is_of_generator() && has(measure)).collect()
}

fn shifts(nights: &[TrendRun], tolerance: f64) -> Vec<Shift> {
    let (measures, mut shifts) = (followed(nights), Vec::new());
    for &measure in &measures {
        let (nights, values): (Vec<_>, Vec<_>) =
            nights.iter().filter_map(|night| Some((night, night.value(measure)?))).unzip();
        let one_event = match measure {
            Measure::Share(ratio) => {
                1.0 / steps::median(&Vec::from_iter(nights.iter().map(|night| night.wholes[ratio as usize] as f64)))
                    .max(1.0)
            }
            _ => f64::from(measure.is_linear()),
        };
        let edges =
            [vec![0], steps::find(measure, &values, one_event, tolerance, measures.len()), vec![values.len()]].concat();
        shifts.extend(edges.windows(3).map(|edges| {
            let (before, after) =
                (steps::median(&values[edges[0]..edges[1]]), steps::median(&values[edges[1]..edges[2]]));
            let TrendRun { profile, folder, started_at, .. } = nights[edges[1]].clone();
            let worse = measure.is_worse(before, after, tolerance) == Some(true);
            Shift { profile, figure: measure.name(), unit: measure.unit(), folder, started_at, before, after, worse }
        }));
    }
    shifts
}

/// Each night comes with its first run, for the differences. Links are not followed, so `latest` counts once.
fn gather(
    folder: &Path,
    depth: usize,
    found: &mut Vec<(TrendRun, Stored)>,
    notes: &mut Vec<String>,
) -> Result<(), ReadError> {
    for child in subfolders(folder)?.into_iter().filter(|child| !child.is_symlink()) {
        let series = Series::open(&child);
        let is_sweep = series.as_ref().is_some_and(|series| series.as_ref().is_ok_and(Series::is_sweep));
        let is_hidden = child.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        let outcome = if is_sweep || Search::open(&child).is_some() {
            Err(ReadError::new(&child, "it is a sweep or a search, whose load varies"))
        } else if series.is_some() || Stored::is_at(&child) {
            Stored::open_set(&child).map(|mut runs| found.push((TrendRun::of(&child, &runs), runs.swap_remove(0))))
        } else if depth < MAX_DEPTH && !is_hidden {
            gather(&child, depth + 1, found, notes)
        } else {
            Ok(())
        };
        notes.extend(outcome.err().map(|error| format!("left out {error}")));
    }
    Ok(())
}

impl fmt::Display for Trend {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.shifts.is_empty() {
            writeln!(out, "{}", format::columns(&self.shift_rows()))?;
        }
        self.notes.iter().try_for_each(|note| writeln!(out, "note: {}", printable(note)))?;
        writeln!(out, "trend: {}", self.headline())
    }
}
