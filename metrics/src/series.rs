//! Runs that were made by one command: a sweep over some keys' values, or repeats of one profile.

use std::fmt;
use std::path::Path;

use mcptt_settings::printable;
use serde::{Deserialize, Serialize};

use crate::compare::thresholds::distinct;
use crate::legend::MISS_LEGEND;
use crate::notes::{steal_note, without_warnings};
use crate::stored::read_document;
use crate::{
    Counter, FORMAT_VERSION, FolderError, Hist, ReadError, Run, Steal, Summary, ThresholdResult, format, write_whole,
};

const FILE: &str = "sweep.json";
/// A column is shown if some run has something in it.
pub(crate) const COUNTERS: [Counter; 9] = [
    Counter::CallsEstablished,
    Counter::CallsFailed,
    Counter::SignInsCompleted,
    Counter::SignInsFailed,
    Counter::GroupJoins,
    Counter::GroupPackets,
    Counter::SapSent,
    Counter::Deliveries,
    Counter::RtpLost,
];
pub(crate) const TIMES: [Hist; 8] = [
    Hist::CallSetup,
    Hist::Registration,
    Hist::SignedInAfter,
    Hist::GroupSetup,
    Hist::GroupJoin,
    Hist::Discovery,
    Hist::FloorAccess,
    Hist::MediaLatency,
];

/// One run of a series.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SeriesRun {
    /// The values of the swept keys, as text, in the order of the command line.
    pub values: serde_json::Map<String, serde_json::Value>,
    /// The name of the run's subfolder.
    pub folder: String,
    /// The run's result.
    pub summary: Summary,
}

impl SeriesRun {
    pub(crate) fn settings(&self) -> impl DoubleEndedIterator<Item = (&str, &str)> {
        self.values.iter().map(|(key, value)| (key.as_str(), value.as_str().unwrap_or_default()))
    }
}

/// A sweep or a set of repeats, as `sweep.json` holds it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Series {
    /// The [`FORMAT_VERSION`] that it was written with.
    pub format_version: u32,
    /// How many runs were to be made.
    pub planned_runs: usize,
    /// The runs that were made, in order.
    pub runs: Vec<SeriesRun>,
}

impl Series {
    /// A series with no runs yet.
    pub fn new(planned_runs: usize) -> Self {
        Self { format_version: FORMAT_VERSION, planned_runs, runs: Vec::new() }
    }

    /// Reads a stored series. `None` if the folder is not a sweep's or a set's.
    pub fn open(folder: &Path) -> Option<Result<Self, ReadError>> {
        let file = folder.join(FILE);
        if file.is_file() { Some(read_document(&file)) } else { None }
    }

    /// The subfolder for the next run.
    pub fn next_folder(&self) -> String {
        format!("{:03}", self.runs.len() + 1)
    }

    /// Adds a finished run, with the swept keys and their values.
    pub fn add(&mut self, values: &[(&str, &str)], summary: Summary) {
        let values = values.iter().map(|&(key, value)| (key.to_owned(), value.into())).collect();
        self.runs.push(SeriesRun { values, folder: self.next_folder(), summary });
    }

    /// Writes `sweep.json` and the HTML report.
    pub fn save(&self, folder: &Path) -> Result<(), FolderError> {
        write_whole(&folder.join(FILE), &self.to_json())?;
        write_whole(&folder.join(crate::folder::REPORT), &self.to_html())
    }

    /// The contents of `sweep.json`.
    pub fn to_json(&self) -> String {
        crate::to_json(self)
    }

    pub(crate) fn is_sweep(&self) -> bool {
        self.runs.iter().any(|run| !run.values.is_empty())
    }

    pub(crate) fn rows(&self) -> Vec<Vec<String>> {
        let mut head = vec!["run".to_owned()];
        if let Some(first) = self.runs.first() {
            head.extend(first.settings().map(|(key, _)| printable(key)));
        }
        let mut rows = vec![head];
        for run in &self.runs {
            let mut row = vec![printable(&run.folder)];
            row.extend(run.settings().map(|(_, value)| printable(value)));
            rows.push(row);
        }
        self.add_column(&mut rows, "verdict", |run| Some(run.verdict.name().to_owned()));
        let keys = self.threshold_keys();
        // A figure that has a threshold is shown once, among the thresholds.
        let mut add_figure = |name: &str, cell: &dyn Fn(&Summary) -> Option<String>| {
            if !keys.contains(&name) {
                self.add_column(&mut rows, name, cell);
            }
        };
        for counter in COUNTERS {
            add_figure(counter.name(), &|run| Some(format::count(run.counter(counter))));
        }
        for hist in TIMES {
            add_figure(&format!("{}.p95", hist.name()), &|run| run.histogram(hist).p95_us.map(format::micros));
        }
        add_figure("recovery", &|run| Some(format::micros(run.storm.as_ref()?.recovery_s? * 1e6)));
        for key in keys {
            self.add_threshold_column(&mut rows, key);
        }
        rows
    }

    fn threshold_results(&self) -> impl Iterator<Item = &ThresholdResult> {
        self.runs.iter().flat_map(|run| &run.summary.thresholds)
    }

    /// Of the thresholds that any run has.
    fn threshold_keys(&self) -> Vec<&str> {
        distinct(self.threshold_results()).into_iter().map(|result| result.key.as_str()).collect()
    }

    fn add_threshold_column(&self, rows: &mut [Vec<String>], key: &str) {
        rows[0].push(printable(key));
        for (row, run) in rows[1..].iter_mut().zip(&self.runs) {
            let result = run.summary.thresholds.iter().find(|result| result.key == key);
            row.push(result.map_or("-".to_owned(), ThresholdResult::marked_cell));
        }
    }

    /// Explains the marks that the table has.
    pub(crate) fn legend(&self) -> Vec<&'static str> {
        if self.threshold_results().any(|result| !result.met) { vec![MISS_LEGEND] } else { Vec::new() }
    }

    /// A column with nothing but blanks and zeros is left out.
    fn add_column(&self, rows: &mut [Vec<String>], title: &str, cell: impl Fn(&Summary) -> Option<String>) {
        debug_assert_eq!(rows.len(), self.runs.len() + 1, "there is a heading, and a row for each run");
        let cells: Vec<Option<String>> = self.runs.iter().map(|run| cell(&run.summary)).collect();
        if cells.iter().flatten().all(|cell| cell == "0") {
            return;
        }
        rows[0].push(title.to_owned());
        for (row, cell) in rows[1..].iter_mut().zip(cells) {
            row.push(cell.unwrap_or("-".to_owned()));
        }
    }

    /// Those that every run has. A sweep may switch a key off in some of its runs on purpose.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let mut warnings = self.runs.first().map(|run| run.summary.run.warnings.clone()).unwrap_or_default();
        warnings.retain(|warning| self.runs.iter().all(|run| run.summary.run.warnings.contains(warning)));
        warnings
    }

    pub(crate) fn notes(&self) -> Vec<String> {
        let runs: Vec<_> = self.runs.iter().map(|run| (format!("run {}", run.folder), &run.summary.run)).collect();
        crate::combined_notes(&runs)
    }

    /// For a terminal, where each note of each run would bury the table: those that all runs have, and stolen time.
    fn short_notes(&self) -> Vec<String> {
        let runs: Vec<&Run> = self.runs.iter().map(|run| &run.summary.run).collect();
        let mut notes = Vec::new();
        let mut has_more = false;
        for run in &runs {
            for note in &run.notes {
                if Steal::share_in(note).is_some() || notes.contains(note) {
                    continue;
                }
                if runs.iter().all(|other| other.notes.contains(note)) {
                    notes.push(note.clone());
                } else {
                    has_more = true;
                }
            }
        }
        notes.extend(steal_note(&runs));
        if has_more {
            notes.push("some runs have notes of their own, which are in report.html".to_owned());
        }
        without_warnings(&notes, &self.warnings())
    }

    pub(crate) fn reasons(&self) -> Vec<String> {
        let mut reasons = Vec::new();
        if self.runs.len() < self.planned_runs {
            let planned = format::plural(self.planned_runs, "run");
            reasons.push(format!("only {} of {planned} were made", self.runs.len()));
        }
        for (index, run) in self.runs.iter().enumerate() {
            for reason in &run.summary.reasons {
                reasons.push(format!("run {}: {}", index + 1, printable(reason)));
            }
        }
        reasons
    }
}

impl fmt::Display for Series {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        crate::table::write_warnings(out, &self.warnings())?;
        out.write_str(&format::columns(&self.rows()))?;
        for line in self.legend() {
            writeln!(out, "({line})")?;
        }
        for note in self.short_notes() {
            writeln!(out, "note: {}", printable(&note))?;
        }
        for reason in self.reasons() {
            writeln!(out, "{reason}")?;
        }
        Ok(())
    }
}
