//! The result of a capacity search: its trials, and what they show.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use mcptt_settings::printable;
use serde::{Deserialize, Serialize};

use crate::notes::without_warnings;
use crate::stored::read_document;
use crate::table::{cells, write_warnings};
use crate::{FORMAT_VERSION, FolderError, Percentiles, ReadError, Run, Summary, ThresholdResult, format, write_whole};

const FILE: &str = "search.json";

/// What one trial says of its load.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Outcome {
    Pass,
    /// The target missed a threshold.
    Fail,
    /// The generator could not make the load, so nothing is known of the target.
    Generator,
    /// It was interrupted, or too short for some threshold to have its samples.
    Undecided,
}

impl Outcome {
    pub fn name(self) -> &'static str {
        ["pass", "fail", "generator", "undecided"][self as usize]
    }
}

/// What kept the search from going higher.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Limit {
    Target,
    Generator,
    /// The highest value that the search or the profile allows.
    Range,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Trial {
    pub value: f64,
    pub duration_s: f64,
    pub outcome: Outcome,
    pub reasons: Vec<String>,
    pub folder: String,
    pub thresholds: Vec<ThresholdResult>,
    /// Those that have samples.
    pub histograms: BTreeMap<String, Percentiles>,
}

impl Trial {
    pub fn new(value: f64, folder: String, summary: &Summary, outcome: Outcome, reasons: Vec<String>) -> Self {
        let mut histograms = summary.histograms.clone();
        histograms.retain(|_, figures| figures.count > 0);
        let thresholds = summary.thresholds.clone();
        Self { value, duration_s: summary.measured_s, outcome, reasons, folder, thresholds, histograms }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Search {
    pub format_version: u32,
    pub key: String,
    /// The search did not reach its end, so the bracket may be wide, and may rest on short trials.
    pub partial: bool,
    /// The highest value that passed.
    pub lower: Option<f64>,
    /// The lowest value that did not.
    pub upper: Option<f64>,
    pub limit: Option<Limit>,
    /// The key of the threshold that was missed by most at `upper`.
    pub first_broken: Option<String>,
    /// Why the search went no higher.
    pub reasons: Vec<String>,
    /// 70% of `lower`.
    pub planning: Option<f64>,
    pub notes: Vec<String>,
    /// Of the first trial.
    pub run: Run,
    pub trials: Vec<Trial>,
}

impl Search {
    pub fn new(key: &str) -> Self {
        Self { format_version: FORMAT_VERSION, key: key.to_owned(), partial: true, ..Self::default() }
    }

    /// `None` if the folder is not a search's.
    pub fn open(folder: &Path) -> Option<Result<Self, ReadError>> {
        folder.join(FILE).is_file().then(|| read_document(&folder.join(FILE)))
    }

    pub fn save(&self, folder: &Path) -> Result<(), FolderError> {
        write_whole(&folder.join(FILE), &self.to_json())?;
        write_whole(&folder.join(crate::folder::REPORT), &self.to_html())
    }

    pub fn to_json(&self) -> String {
        crate::to_json(self)
    }

    /// The answer, in one sentence.
    pub(crate) fn headline(&self) -> String {
        let (key, lower, upper) = (printable(&self.key), self.lower.map(format::load), self.upper.map(format::load));
        let answer = match (lower, upper, self.limit) {
            (Some(lower), Some(upper), Some(Limit::Target)) => format!("{key} passes at {lower} and fails at {upper}"),
            (None, Some(upper), Some(Limit::Target)) => format!("no value of {key} passed, down to {upper}"),
            (Some(lower), Some(upper), Some(Limit::Generator)) => format!(
                "the generator, not the target, was the limit at {key} = {upper}; the target carries at least {lower}"
            ),
            (None, Some(upper), Some(Limit::Generator)) => {
                format!("the generator, not the target, was the limit at every value of {key} down to {upper}")
            }
            (Some(lower), ..) => format!("{key} passes at {lower}, and no higher value was seen to fail"),
            (None, ..) => format!("no value of {key} has been decided"),
        };
        if self.partial { format!("unfinished: {answer}") } else { answer }
    }

    pub(crate) fn planning_line(&self) -> Option<String> {
        let (planning, at_least) = (self.planning?, if self.limit == Some(Limit::Target) { "" } else { "at least " });
        let doubt = match self.trials.iter().rfind(|trial| trial.value == planning).map(|trial| trial.outcome) {
            Some(Outcome::Pass) => "",
            _ => "; no trial has confirmed it",
        };
        let value = format::load(planning);
        Some(format!("plan for {at_least}{value}, which is 70% of that, where the limits of TS 22.179 apply{doubt}"))
    }

    /// The latest decided trial at each value, by value. Later trials are the longer ones.
    pub(crate) fn curve(&self) -> Vec<&Trial> {
        let mut trials: Vec<&Trial> = self.trials.iter().rev().filter(|t| t.outcome != Outcome::Undecided).collect();
        trials.sort_by(|a, b| a.value.total_cmp(&b.value));
        trials.dedup_by_key(|trial| trial.value);
        trials
    }

    pub(crate) fn rows<'a>(&self, trials: impl IntoIterator<Item = &'a Trial>) -> Vec<Vec<String>> {
        let mut rows = vec![cells([&printable(&self.key), "trial", "length", "outcome"])];
        rows[0].extend(self.trials.iter().take(1).flat_map(|trial| &trial.thresholds).map(|t| printable(&t.key)));
        for trial in trials {
            let (value, length) = (format::load(trial.value), format::micros(trial.duration_s * 1e6));
            let mut row = cells([&value, &printable(&trial.folder), &length, trial.outcome.name()]);
            let mark = |result: &ThresholdResult| if result.met { "" } else { "! " };
            row.extend(trial.thresholds.iter().map(|result| format!("{}{}", mark(result), result.cells()[0])));
            rows.push(row);
        }
        rows
    }
}

impl fmt::Display for Search {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_warnings(out, &self.run.warnings)?;
        writeln!(out, "{}", format::columns(&self.rows(self.curve())))?;
        for note in without_warnings(&self.notes, &self.run.warnings) {
            writeln!(out, "note: {}", printable(&note))?;
        }
        writeln!(out, "capacity: {}", self.headline())?;
        self.planning_line().iter().try_for_each(|line| writeln!(out, "  {line}"))?;
        self.first_broken.iter().try_for_each(|key| writeln!(out, "  first to break: {}", printable(key)))?;
        self.reasons.iter().try_for_each(|reason| writeln!(out, "  {}", printable(reason)))
    }
}
