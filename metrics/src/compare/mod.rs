//! Holds one result, or one set of repeated runs, against another. `docs/comparing.md` has the method.

mod block;
pub(crate) mod measure;
pub(crate) mod noise;
pub(crate) mod setup;
mod text;

use std::collections::BTreeMap;
use std::path::Path;

use block::Block;
use mcptt_settings::{printable, suggestion};
use measure::Measure;
use noise::{Estimate, Noise};
use serde::Serialize;
pub use setup::Difference;

use crate::summary::{Curve, curve};
use crate::{FORMAT_VERSION, Hist, ReadError, Stored, Summary, Verdict};

const IN_STORM: &str = "during.";

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CompareError {
    #[error(transparent)]
    Read(#[from] ReadError),
    /// A run is invalid or partial.
    #[error("{0}")]
    Unusable(String),
    #[error("{0}")]
    Mismatch(String),
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rules {
    /// A change of up to this share is never a regression.
    pub tolerance: f64,
    /// Beginnings of the names of the only figures to judge. If there are none, all the target's figures are judged.
    pub only: Vec<String>,
    /// Leaves a set's invalid runs out, instead of refusing the set.
    pub skip_invalid: bool,
}

impl Default for Rules {
    fn default() -> Self {
        Self { tolerance: 0.1, only: Vec::new(), skip_invalid: false }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Judgement {
    Regression,
    Improvement,
    WithinTolerance,
    WithinNoise,
    /// There are too few samples, or too few stretches to show the noise.
    TooLittleData,
    /// It is the generator's own, was not asked for, or only one side has it.
    NotJudged,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Change {
    pub figure: String,
    /// `us`, `share`, `per_s`, `count` or `bytes`.
    pub unit: &'static str,
    /// Null with no samples.
    pub base: Option<f64>,
    pub new: Option<f64>,
    /// As a share of `base`. Null where that is zero.
    pub change: Option<f64>,
    /// The lowest and the highest `new` that would be within the noise.
    pub noise: Option<[f64; 2]>,
    pub judgement: Judgement,
    #[serde(skip)]
    pub(crate) is_linear: bool,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Side {
    pub path: String,
    pub profile: String,
    pub started_at: String,
    pub runs: usize,
    /// Runs that missed a threshold.
    pub failed: usize,
    #[serde(skip)]
    pub(crate) curves: BTreeMap<&'static str, Curve>,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Comparison {
    pub format_version: u32,
    pub regression: bool,
    pub tolerance: f64,
    pub base: Side,
    pub new: Side,
    pub differences: Vec<Difference>,
    pub notes: Vec<String>,
    pub figures: Vec<Change>,
}

/// A figure of both sides, before it is known how many are judged.
struct Candidate {
    name: String,
    measure: Measure,
    values: [Option<f64>; 2],
    noise: Option<Noise>,
    is_wanted: bool,
    has_enough: [bool; 2],
}

impl Comparison {
    /// Each path is a result folder, or a folder of repeated runs.
    pub fn new(base: &Path, new: &Path, rules: &Rules) -> Result<Self, CompareError> {
        let mut notes = Vec::new();
        let sets = [open_side(base, rules, &mut notes)?, open_side(new, rules, &mut notes)?];
        let differences = setup::differences(&sets[0][0], &sets[1][0])?;
        let blocks = |in_storm: bool| -> Result<_, ReadError> {
            Ok([block::blocks(&sets[0], in_storm)?, block::blocks(&sets[1], in_storm)?])
        };
        let (whole, calm) = (blocks(false)?, |run: &Stored| {
            run.summary.storm.as_ref().map(|storm| storm.before.figures.measured_s + storm.after.figures.measured_s)
        });
        let mut candidates = candidates("", &sets, &whole, rules);
        if sets.iter().all(|set| calm(&set[0]) > Some(0.0)) {
            candidates.extend(self::candidates(IN_STORM, &sets, &blocks(true)?, rules));
        }
        let names = || candidates.iter().map(|candidate| candidate.name.as_str());
        if let Some(wanted) = rules.only.iter().find(|wanted| !names().any(|name| name.starts_with(wanted.as_str()))) {
            let hint = suggestion(wanted, names());
            return Err(CompareError::Mismatch(format!("neither side has a figure {}{hint}", printable(wanted))));
        }
        let tests = candidates.iter().filter(|candidate| candidate.is_judged()).count();
        let is_same_load = !differences.iter().any(Difference::is_of_load);
        let figures: Vec<Change> =
            candidates.iter().map(|candidate| candidate.judge(tests, rules.tolerance, is_same_load)).collect();
        let regression = figures.iter().any(|change| change.judgement == Judgement::Regression);
        if tests == 0 && !regression {
            return Err(CompareError::Mismatch(
                "no figure can be judged: the sides have none in common with enough samples, or are too short to show \
                their noise; run for three intervals or more, or use run --repeat"
                    .to_owned(),
            ));
        }
        if sets.iter().all(|set| set.len() == 1) {
            let note = "single runs do not show how runs differ, so the noise is that between their intervals; \
                run --repeat 5 gives a finer answer";
            notes.push(note.to_owned());
        }
        let lag = figures.iter().find(|change| change.figure == "schedule_lag.p95").and_then(|change| change.change);
        notes.extend(lag.filter(|&rise| regression && rise >= 1.0).map(|rise| {
            let rise = crate::format::percent(rise);
            format!(
                "the generator's own lag rose by {rise} too, so its host may have been busier; run the new side again"
            )
        }));
        let (base, new) = (Side::of(base, &sets[0], &whole[0]), Side::of(new, &sets[1], &whole[1]));
        for (name, side) in [("base", &base), ("new", &new)].into_iter().filter(|(_, side)| side.failed > 0) {
            notes.push(format!("{} of the {name} side missed a threshold", crate::format::plural(side.failed, "run")));
        }
        let tolerance = rules.tolerance;
        Ok(Self { format_version: FORMAT_VERSION, regression, tolerance, base, new, differences, notes, figures })
    }

    pub fn to_json(&self) -> String {
        crate::to_json(self)
    }
}

impl Side {
    fn of(path: &Path, runs: &[Stored], blocks: &[Block]) -> Self {
        let curve = |&hist: &Hist| Some((hist.name(), curve(&block::merged(blocks, hist))?));
        Self {
            path: path.to_string_lossy().into_owned(),
            profile: runs[0].summary.run.profile.clone(),
            started_at: runs[0].summary.run.started_at.clone(),
            runs: runs.len(),
            failed: runs.iter().filter(|run| run.summary.verdict == Verdict::Fail).count(),
            curves: Hist::ALL.iter().filter_map(curve).collect(),
        }
    }
}

/// At least one run, all of one load.
fn open_side(path: &Path, rules: &Rules, notes: &mut Vec<String>) -> Result<Vec<Stored>, CompareError> {
    let (usable, unusable): (Vec<_>, Vec<_>) = Stored::open_set(path)?.into_iter().partition(Stored::is_usable);
    let name = |run: &Stored| printable(&run.path.to_string_lossy());
    for run in &unusable {
        let kind = if run.summary.run.partial { "partial" } else { "invalid" };
        let fault = format!("{} is {kind}: {}", name(run), printable(&run.summary.reasons.join("; ")));
        match (usable.is_empty(), rules.skip_invalid) {
            (false, true) => notes.push(format!("left out: {fault}")),
            (false, false) => return Err(CompareError::Unusable(fault + ". --skip-invalid leaves such runs out")),
            (true, _) => return Err(CompareError::Unusable(fault)),
        }
    }
    for run in &usable[1..] {
        for difference in setup::differences(&usable[0], run)? {
            let (first, other, of) = (name(&usable[0]), name(run), printable(&difference.of));
            if difference.is_of_load() {
                let cause = format!("{first} and {other} differ in {of}, so they are not repeats of one profile");
                return Err(CompareError::Mismatch(cause));
            }
            let note = format!("the runs in {} differ in {of}", printable(&path.to_string_lossy()));
            notes.extend((!notes.contains(&note)).then_some(note));
        }
    }
    Ok(usable)
}

fn candidates(prefix: &str, sets: &[Vec<Stored>; 2], blocks: &[Vec<Block>; 2], rules: &Rules) -> Vec<Candidate> {
    let summaries = sets.each_ref().map(|set| set.iter().map(|run| &run.summary).collect::<Vec<&Summary>>());
    let candidate = |measure: Measure| {
        let sides = [0, 1].map(|side| measure.estimate(&blocks[side], &summaries[side]));
        let name = format!("{prefix}{}", measure.name());
        let noise = match (&sides, sets.each_ref().map(Vec::len)) {
            ([Some(base), Some(new)], [1, 1]) => {
                Noise::within_runs(measure, [base, new], blocks[0].len() == blocks[1].len())
            }
            ([Some(base), Some(new)], runs) => Noise::between_runs(measure, [(base, runs[0]), (new, runs[1])]),
            _ => None,
        };
        let stem = name.rsplit_once('.').map_or(name.as_str(), |(stem, _)| stem);
        let has_threshold = summaries[1][0].thresholds.iter().any(|threshold| threshold.key.starts_with(stem));
        let is_wanted = match rules.only.is_empty() {
            true => !measure.is_of_generator() || has_threshold,
            false => rules.only.iter().any(|wanted| name.starts_with(wanted.as_str())),
        };
        let has_enough = |side: &Option<Estimate>| side.as_ref().is_some_and(|side| measure.has_enough(side.extent));
        let values = sides.each_ref().map(|side| Some(side.as_ref()?.value));
        let is_shown = values.iter().flatten().any(|&value| value > 0.0 || !matches!(measure, Measure::Faults(_)));
        is_shown.then(|| Candidate {
            name,
            measure,
            values,
            noise,
            is_wanted,
            has_enough: sides.each_ref().map(has_enough),
        })
    };
    let applies = |measure: &Measure| match measure {
        Measure::Percentile(hist, at) => prefix.is_empty() || *at == 95 && !hist.is_of_generator(),
        Measure::Share(_) => true,
        _ => prefix.is_empty(),
    };
    Measure::all().filter(applies).filter_map(candidate).collect()
}

impl Candidate {
    fn is_judged(&self) -> bool {
        self.is_wanted && self.noise.is_some() && self.has_enough == [true; 2]
    }

    fn judge(&self, tests: usize, tolerance: f64, is_same_load: bool) -> Change {
        let ([base, new], is_linear) = (self.values, self.measure.is_linear());
        let noise = base.zip(self.noise).filter(|_| self.has_enough == [true; 2]).map(|(base, noise)| {
            let width = noise.width(tests);
            // Past a factor of e to the 20th, the number says nothing more and would soon overflow.
            let factor = width.min(20.0).exp();
            if is_linear { [(base - width).max(0.0), base + width] } else { [base / factor, base * factor] }
        });
        let is_sampled = matches!(self.measure, Measure::Percentile(..) | Measure::Share(_) | Measure::Rate(_));
        let judgement = match (base, new, noise) {
            _ if !self.is_wanted => Judgement::NotJudged,
            // What the same load no longer brings about has stopped working.
            (Some(_), None, _) if is_same_load && is_sampled && self.has_enough[0] => Judgement::Regression,
            (None, ..) | (_, None, _) => Judgement::NotJudged,
            (.., None) => Judgement::TooLittleData,
            (_, Some(new), Some([low, high])) if (low..=high).contains(&new) => Judgement::WithinNoise,
            (Some(base), Some(new), _) => match self.measure.is_worse(base, new, tolerance) {
                Some(true) => Judgement::Regression,
                Some(false) => Judgement::Improvement,
                None => Judgement::WithinTolerance,
            },
        };
        let change = base.zip(new).filter(|&(base, _)| base > 0.0).map(|(base, new)| new / base - 1.0);
        Change { figure: self.name.clone(), unit: self.measure.unit(), base, new, change, noise, judgement, is_linear }
    }
}
