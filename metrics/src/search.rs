//! The result of a capacity search: its trials, and what they show.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use mcptt_settings::printable;
use serde::{Deserialize, Serialize};

use crate::legend::MISS_LEGEND;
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
    /// The target met every threshold.
    Pass,
    /// The target missed a threshold.
    Fail,
    /// The generator could not make the load, so nothing is known of the target.
    Generator,
    /// It was interrupted, or too short for some threshold to have its samples.
    Undecided,
}

impl Outcome {
    /// The name that `search.json` uses.
    pub fn name(self) -> &'static str {
        match self {
            Self::Pass => "pass",
            Self::Fail => "fail",
            Self::Generator => "generator",
            Self::Undecided => "undecided",
        }
    }
}

/// What kept the search from going higher.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Limit {
    /// The target missed a threshold.
    Target,
    /// The generator could not make more load.
    Generator,
    /// The highest value that the search or the profile allows.
    Range,
}

/// One run of a search, at one load.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Trial {
    /// The value of the searched key.
    pub value: f64,
    /// The length of the measuring phase.
    pub duration_s: f64,
    /// What the trial says of its load.
    pub outcome: Outcome,
    /// Why it did not pass.
    pub reasons: Vec<String>,
    /// The name of the trial's subfolder.
    pub folder: String,
    /// How it did against each threshold.
    pub thresholds: Vec<ThresholdResult>,
    /// The histograms that have samples, by name.
    pub histograms: BTreeMap<String, Percentiles>,
}

impl Trial {
    /// Takes from a run's summary what the search keeps.
    pub fn new(value: f64, folder: String, summary: &Summary, outcome: Outcome, reasons: Vec<String>) -> Self {
        let mut histograms = summary.histograms.clone();
        histograms.retain(|_, figures| figures.count > 0);
        let thresholds = summary.thresholds.clone();
        Self { value, duration_s: summary.measured_s, outcome, reasons, folder, thresholds, histograms }
    }
}

/// A capacity search, as `search.json` holds it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Search {
    /// The [`FORMAT_VERSION`] that it was written with.
    pub format_version: u32,
    /// The profile key whose value was varied.
    pub key: String,
    /// The search did not reach its end, so the bracket may be wide, and may rest on short trials.
    pub partial: bool,
    /// The highest value that passed.
    pub lower: Option<f64>,
    /// The lowest value that did not.
    pub upper: Option<f64>,
    /// What kept the search from going higher, if that is known.
    pub limit: Option<Limit>,
    /// The key of the threshold that was missed by most at `upper`.
    pub first_broken: Option<String>,
    /// Why the search went no higher.
    pub reasons: Vec<String>,
    /// The load to plan for, which is 70% of `lower`.
    pub planning: Option<f64>,
    /// What a reader should know before trusting the answer.
    pub notes: Vec<String>,
    /// The set-up of the first trial.
    pub run: Run,
    /// The trials, in the order in which they were run.
    pub trials: Vec<Trial>,
}

impl Search {
    /// An unfinished search over `key`, with no trials yet.
    pub fn new(key: &str) -> Self {
        Self { format_version: FORMAT_VERSION, key: key.to_owned(), partial: true, ..Self::default() }
    }

    /// Reads a stored search. `None` if the folder is not a search's.
    pub fn open(folder: &Path) -> Option<Result<Self, ReadError>> {
        let file = folder.join(FILE);
        if file.is_file() { Some(read_document(&file)) } else { None }
    }

    /// Writes `search.json` and the HTML report.
    pub fn save(&self, folder: &Path) -> Result<(), FolderError> {
        write_whole(&folder.join(FILE), &self.to_json())?;
        write_whole(&folder.join(crate::folder::REPORT), &self.to_html())
    }

    /// The contents of `search.json`.
    pub fn to_json(&self) -> String {
        crate::to_json(self)
    }

    /// The answer, in one sentence.
    pub(crate) fn headline(&self) -> String {
        let key = printable(&self.key);
        let lower = self.lower.map(format::load);
        let upper = self.upper.map(format::load);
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
            (None, ..) => format!("no value of {key} has yet been shown to pass or to fail"),
        };
        if self.partial { format!("unfinished: {answer}") } else { answer }
    }

    /// The load to plan with, and why. Empty if there is none.
    pub(crate) fn planning_lines(&self) -> Vec<String> {
        let Some(planning) = self.planning else { return Vec::new() };
        let value = format::load(planning);
        let mut lines = vec![
            format!("load the target with at most {value}, which is 70% of the highest load that passed"),
            "TS 22.179 sets its latency limits for nodes that run at no more than 70% of their capacity".to_owned(),
        ];
        if self.limit != Some(Limit::Target) {
            lines
                .push("the search did not reach the target's own limit, so that figure is on the safe side".to_owned());
        }
        let latest_trial = self.trials.iter().rfind(|trial| trial.value == planning);
        let is_confirmed = latest_trial.is_some_and(|trial| trial.outcome == Outcome::Pass);
        if !is_confirmed {
            lines.push(format!("no trial has confirmed that {value} passes"));
        }
        lines
    }

    /// The latest decided trial at each value, by value. Later trials are the longer ones.
    pub(crate) fn curve(&self) -> Vec<&Trial> {
        let mut trials: Vec<&Trial> = self.trials.iter().rev().collect();
        trials.retain(|trial| trial.outcome != Outcome::Undecided);
        // The sort is stable, so each value's latest trial stays its first, and is the one that is kept.
        trials.sort_by(|a, b| a.value.total_cmp(&b.value));
        trials.dedup_by_key(|trial| trial.value);
        trials
    }

    pub(crate) fn rows<'a>(&self, trials: impl IntoIterator<Item = &'a Trial>) -> Vec<Vec<String>> {
        let mut head = cells([&printable(&self.key), "trial", "length", "outcome"]);
        if let Some(first) = self.trials.first() {
            head.extend(first.thresholds.iter().map(|result| printable(&result.key)));
        }
        let mut rows = vec![head];
        for trial in trials {
            let value = format::load(trial.value);
            let length = format::micros(trial.duration_s * 1e6);
            let mut row = cells([&value, &printable(&trial.folder), &length, trial.outcome.name()]);
            row.extend(trial.thresholds.iter().map(ThresholdResult::marked_cell));
            rows.push(row);
        }
        rows
    }
}

/// Explains the marks and the outcomes that a table of these trials has.
pub(crate) fn legend<'a>(trials: impl IntoIterator<Item = &'a Trial>) -> Vec<&'static str> {
    let trials: Vec<&Trial> = trials.into_iter().collect();
    let has_outcome = |outcome: Outcome| trials.iter().any(|trial| trial.outcome == outcome);
    let mut lines = Vec::new();
    if trials.iter().flat_map(|trial| &trial.thresholds).any(|result| !result.met) {
        lines.push(MISS_LEGEND);
    }
    if has_outcome(Outcome::Generator) {
        lines.push("generator = the generator was the limit, so the trial says nothing about the target");
    }
    if has_outcome(Outcome::Undecided) {
        lines.push("undecided = the trial was interrupted, or had too few samples for a threshold");
    }
    lines
}

impl fmt::Display for Search {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_warnings(out, &self.run.warnings)?;
        out.write_str(&format::columns(&self.rows(self.curve())))?;
        for line in legend(self.curve()) {
            writeln!(out, "({line})")?;
        }
        writeln!(out)?;
        for note in without_warnings(&self.notes, &self.run.warnings) {
            writeln!(out, "note: {}", printable(&note))?;
        }
        writeln!(out, "capacity: {}", self.headline())?;
        if let Some(key) = &self.first_broken {
            writeln!(out, "  the threshold that was missed by most: {}", printable(key))?;
        }
        for reason in &self.reasons {
            writeln!(out, "  {}", printable(reason))?;
        }
        for (index, line) in self.planning_lines().iter().enumerate() {
            let lead = if index == 0 { "planning: " } else { "  " };
            writeln!(out, "{lead}{line}")?;
        }
        Ok(())
    }
}
