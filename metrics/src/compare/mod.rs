//! Holds one result, or one set of repeated runs, against another. `docs/comparing.md` has the method.

pub(crate) mod counts;
mod figure;
mod loaded;
pub(crate) mod measure;
pub(crate) mod noise;
mod samples;
pub(crate) mod setup;
mod side;
pub(crate) mod text;
pub(crate) mod thresholds;

use std::path::Path;

use figure::{Figure, Terms};
pub use loaded::LoadedRun;
use loaded::LoadedSide;
use mcptt_settings::{printable, suggestion};
use samples::Scope;
use serde::Serialize;
pub use setup::Difference;
pub use side::Side;
pub use thresholds::ThresholdChange;

use crate::notes::steal_note;
use crate::{FORMAT_VERSION, ReadError, Run, Stored, format};

/// Why two sides cannot be compared.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CompareError {
    /// A result could not be read.
    #[error(transparent)]
    Read(#[from] ReadError),
    /// A run is invalid or partial.
    #[error("{0}")]
    Unusable(String),
    /// The runs do not fit together, or have nothing that can be judged.
    #[error("{0}")]
    Mismatch(String),
}

/// What counts as a regression.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rules {
    /// A change of up to this share is no regression, unless it misses a threshold.
    pub tolerance: f64,
    /// Beginnings of the names of the only figures and thresholds to judge. If there are none, all the target's are.
    pub only: Vec<String>,
    /// Leaves a set's invalid runs out, instead of refusing the set.
    pub skip_invalid: bool,
}

impl Default for Rules {
    fn default() -> Self {
        Self { tolerance: 0.1, only: Vec::new(), skip_invalid: false }
    }
}

impl Rules {
    /// Whether `only` asks for this figure or threshold.
    fn names(&self, name: &str) -> bool {
        self.only.iter().any(|wanted| name.starts_with(wanted.as_str()))
    }
}

/// What became of a figure or a threshold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Judgement {
    /// It got worse.
    Regression,
    /// It got better by more than the noise and the tolerance.
    Improvement,
    /// It changed by more than the noise, but within the tolerance.
    WithinTolerance,
    /// It changed by no more than the noise.
    WithinNoise,
    /// There are too few samples, or too few stretches to show the noise.
    TooLittleData,
    /// It is the generator's own, was not asked for, or only one side has it.
    NotJudged,
    /// A threshold that every run of the new side meets.
    Met,
    /// A threshold that the base misses too.
    AlreadyMissed,
}

/// One figure of both sides.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Change {
    /// The metric's name, such as `call_setup.p95`.
    pub figure: String,
    /// `us`, `share`, `per_s`, `count` or `bytes`.
    pub unit: &'static str,
    /// The base's value. Null with no samples.
    pub base: Option<f64>,
    /// The new side's value. Null with no samples.
    pub new: Option<f64>,
    /// The change as a fraction of `base`. Null where that is zero.
    pub change: Option<f64>,
    /// The lowest and the highest `new` that would be within the noise.
    pub noise: Option<[f64; 2]>,
    /// What the change amounts to.
    pub judgement: Judgement,
    /// Set if the new set as a whole is no regression, but this run of it is.
    pub bad_run: Option<BadRun>,
    #[serde(skip)]
    pub(crate) is_count: bool,
}

/// A run of a set that is a regression by itself.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct BadRun {
    /// Its result folder.
    pub path: String,
    /// Its value of the figure.
    pub value: f64,
}

/// The outcome of `compare`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Comparison {
    /// The [`FORMAT_VERSION`] that it was written with.
    pub format_version: u32,
    /// Whether any figure or threshold is a regression.
    pub regression: bool,
    /// The fraction by which a figure was allowed to change.
    pub tolerance: f64,
    /// The side that serves as the reference.
    pub base: Side,
    /// The side that is judged.
    pub new: Side,
    /// How the set-ups of the two sides differ.
    pub differences: Vec<Difference>,
    /// What a reader should know before trusting the outcome.
    pub notes: Vec<String>,
    /// Each metric that either side has.
    pub figures: Vec<Change>,
    /// The thresholds of the new side.
    pub thresholds: Vec<ThresholdChange>,
}

impl Comparison {
    /// Each path is a result folder, or a folder of repeated runs.
    pub fn new(base_path: &Path, new_path: &Path, rules: &Rules) -> Result<Self, CompareError> {
        let mut notes = Vec::new();
        let base_runs = side::open(base_path, rules, &mut notes)?;
        let new_runs = side::open(new_path, rules, &mut notes)?;
        let base = LoadedSide::read(base_runs)?;
        let new = LoadedSide::read(new_runs)?;
        let mut comparison = Self::of_sides(&base, &new, rules, notes)?;
        comparison.base.path = base_path.to_string_lossy().into_owned();
        comparison.new.path = new_path.to_string_lossy().into_owned();
        Ok(comparison)
    }

    /// As [`Self::new`], for runs that have been read. Each side must have at least one, and all of one load.
    #[doc(hidden)]
    pub fn of_runs(base: &[&LoadedRun], new: &[&LoadedRun], rules: &Rules) -> Result<Self, CompareError> {
        Self::of_sides(&LoadedSide::of(base), &LoadedSide::of(new), rules, Vec::new())
    }

    fn of_sides(base: &LoadedSide, new: &LoadedSide, rules: &Rules, notes: Vec<String>) -> Result<Self, CompareError> {
        let base_runs = base.whole_run.stored();
        let new_runs = new.whole_run.stored();
        let differences = setup::differences(base_runs[0], new_runs[0])?;
        let terms = Terms {
            rules,
            is_same_load: !differences.iter().any(Difference::is_of_load),
            is_same_seed: !differences.iter().any(Difference::is_of_seed),
        };

        let mut figures = figure::figures(Scope::WholeRun, &base.whole_run, &new.whole_run, terms);
        if let Some(base_storm) = &base.storm
            && let Some(new_storm) = &new.storm
        {
            figures.extend(figure::figures(Scope::Storm, base_storm, new_storm, terms));
        }
        let thresholds = thresholds::changes(&base_runs, &new_runs, rules)?;
        check_names(rules, &figures, &thresholds)?;

        let tests = figures.iter().filter(|figure| figure.is_tested()).count();
        let changes: Vec<Change> = figures.iter().map(|figure| figure.judge(tests)).collect();
        let regression = changes.iter().any(|change| change.judgement == Judgement::Regression)
            || thresholds.iter().any(|threshold| threshold.judgement == Judgement::Regression);
        let asks_for_thresholds_alone = !rules.only.is_empty() && !figures.iter().any(|figure| figure.is_wanted);
        if !regression && !asks_for_thresholds_alone && !figures.iter().any(Figure::can_pass) {
            return Err(CompareError::Mismatch(
                "no figure can be judged: the sides have none in common with enough samples, or are too short to show \
                their noise; run for three intervals or more, or use run --repeat"
                    .to_owned(),
            ));
        }

        let shows_noise = noise::can_show_noise(&base.whole_run) || noise::can_show_noise(&new.whole_run);
        let mut comparison = Self {
            format_version: FORMAT_VERSION,
            regression,
            tolerance: rules.tolerance,
            base: Side::of(&base.whole_run),
            new: Side::of(&new.whole_run),
            differences,
            notes,
            figures: changes,
            thresholds,
        };
        if !shows_noise {
            let note = "neither side has enough intervals to show its noise, so no time or rate is judged";
            comparison.notes.push(note.to_owned());
        }
        comparison.note_steal("base", &base_runs);
        comparison.note_steal("new", &new_runs);
        comparison.add_notes();
        Ok(comparison)
    }

    /// The document that `compare --json` prints.
    pub fn to_json(&self) -> String {
        crate::to_json(self)
    }

    fn note_steal(&mut self, side: &str, runs: &[&Stored]) {
        let runs: Vec<&Run> = runs.iter().map(|stored| &stored.summary.run).collect();
        if let Some(note) = steal_note(&runs) {
            self.notes.push(format!("{side}: {note}"));
        }
    }

    fn add_notes(&mut self) {
        if self.base.runs == 1 {
            let note = "the base is a single run, so the noise is estimated from how its intervals differ; \
                make each side with run --repeat 5 to find smaller changes";
            self.notes.push(note.to_owned());
        }
        for change in &self.figures {
            if let Some(run) = &change.bad_run {
                let value = format::in_unit(run.value, change.unit);
                self.notes.push(format!("{} is {value} in {}", change.figure, printable(&run.path)));
            }
        }
        let lag = self.figures.iter().find(|change| change.figure == "schedule_lag.p95");
        let rise = lag.and_then(|lag| lag.change).unwrap_or(0.0);
        if self.regression && rise >= 1.0 {
            let rise = format::percent(rise);
            self.notes.push(format!(
                "the generator's own lag rose by {rise} too, so its host may have been busier; run the new side again"
            ));
        }
        for (name, side) in [("base", &self.base), ("new", &self.new)] {
            if side.failed > 0 {
                let runs = format::plural(side.failed, "run");
                self.notes.push(format!("{runs} of the {name} side missed a threshold"));
            }
        }
    }
}

/// Refuses a name in `only` that matches nothing, which is most likely misspelt.
fn check_names(rules: &Rules, figures: &[Figure], thresholds: &[ThresholdChange]) -> Result<(), CompareError> {
    let mut names: Vec<&str> = figures.iter().map(|figure| figure.name.as_str()).collect();
    names.extend(thresholds.iter().map(|threshold| threshold.key.as_str()));
    for wanted in &rules.only {
        if !names.iter().any(|name| name.starts_with(wanted.as_str())) {
            let hint = printable(&suggestion(wanted, names.iter().copied()));
            return Err(CompareError::Mismatch(format!("neither side has a figure {}{hint}", printable(wanted))));
        }
    }
    Ok(())
}
