//! Runs that were made by one command: a sweep over some keys' values, or repeats of one profile.

use std::fmt;
use std::path::Path;

use mcptt_settings::printable;
use serde::{Deserialize, Serialize};

use crate::stored::read_document;
use crate::{Counter, FORMAT_VERSION, FolderError, Hist, ReadError, Summary, format, write_whole};

const FILE: &str = "sweep.json";
/// A column is shown if some run has something in it.
pub(crate) const COUNTERS: [Counter; 7] = [
    Counter::CallsEstablished,
    Counter::CallsFailed,
    Counter::GroupJoins,
    Counter::GroupPackets,
    Counter::SapSent,
    Counter::Deliveries,
    Counter::RtpLost,
];
pub(crate) const TIMES: [Hist; 6] =
    [Hist::CallSetup, Hist::GroupSetup, Hist::GroupJoin, Hist::Discovery, Hist::FloorAccess, Hist::MediaLatency];

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SeriesRun {
    /// Of the swept keys, as text, in the order of the command line.
    pub values: serde_json::Map<String, serde_json::Value>,
    pub folder: String,
    pub summary: Summary,
}

impl SeriesRun {
    pub(crate) fn settings(&self) -> impl DoubleEndedIterator<Item = (&str, &str)> {
        self.values.iter().map(|(key, value)| (key.as_str(), value.as_str().unwrap_or_default()))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Series {
    pub format_version: u32,
    pub planned_runs: usize,
    pub runs: Vec<SeriesRun>,
}

impl Series {
    pub fn new(planned_runs: usize) -> Self {
        Self { format_version: FORMAT_VERSION, planned_runs, runs: Vec::new() }
    }

    /// `None` if the folder is not a sweep's or a set's.
    pub fn open(folder: &Path) -> Option<Result<Self, ReadError>> {
        folder.join(FILE).is_file().then(|| read_document(&folder.join(FILE)))
    }

    /// The subfolder for the next run.
    pub fn next_folder(&self) -> String {
        format!("{:03}", self.runs.len() + 1)
    }

    pub fn add(&mut self, values: &[(&str, &str)], summary: Summary) {
        let values = values.iter().map(|&(key, value)| (key.to_owned(), value.into())).collect();
        self.runs.push(SeriesRun { values, folder: self.next_folder(), summary });
    }

    pub fn save(&self, folder: &Path) -> Result<(), FolderError> {
        write_whole(&folder.join(FILE), &self.to_json())?;
        write_whole(&folder.join(crate::folder::REPORT), &self.to_html())
    }

    pub fn to_json(&self) -> String {
        crate::to_json(self)
    }

    pub(crate) fn is_sweep(&self) -> bool {
        self.runs.iter().any(|run| !run.values.is_empty())
    }

    pub(crate) fn rows(&self) -> Vec<Vec<String>> {
        let keys = self.runs.iter().take(1).flat_map(SeriesRun::settings).map(|(key, _)| printable(key));
        let mut rows = vec![Vec::from_iter(["run".to_owned()].into_iter().chain(keys))];
        for run in &self.runs {
            let values = run.settings().map(|(_, value)| value);
            rows.push([run.folder.as_str()].into_iter().chain(values).map(printable).collect());
        }
        let summaries = || self.runs.iter().map(|run| &run.summary);
        let mut add = |title: String, cell: &dyn Fn(&Summary) -> Option<String>| {
            if summaries().any(|run| cell(run).is_some_and(|cell| cell != "0")) {
                let cells = [title].into_iter().chain(summaries().map(|run| cell(run).unwrap_or("-".to_owned())));
                rows.iter_mut().zip(cells).for_each(|(row, cell)| row.push(cell));
            }
        };
        add("verdict".to_owned(), &|run| Some(run.verdict.name().to_owned()));
        for counter in COUNTERS {
            add(counter.name().to_owned(), &|run| Some(format::count(run.counter(counter))));
        }
        for hist in TIMES {
            add(format!("{}.p95", hist.name()), &|run| run.histogram(hist).p95_us.map(format::micros));
        }
        add("recovery".to_owned(), &|run| Some(format::micros(run.storm.as_ref()?.recovery_s? * 1e6)));
        rows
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

    pub(crate) fn reasons(&self) -> Vec<String> {
        let missing = (self.runs.len() < self.planned_runs)
            .then(|| format!("only {} of {} were made", self.runs.len(), format::plural(self.planned_runs, "run")));
        let of_runs = (1..).zip(&self.runs).flat_map(|(number, run)| {
            run.summary.reasons.iter().map(move |reason| format!("run {number}: {}", printable(reason)))
        });
        missing.into_iter().chain(of_runs).collect()
    }
}

impl fmt::Display for Series {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        crate::table::write_warnings(out, &self.warnings())?;
        out.write_str(&format::columns(&self.rows()))?;
        self.reasons().iter().try_for_each(|reason| writeln!(out, "{reason}"))
    }
}
