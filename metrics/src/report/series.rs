//! The report of a sweep, or of a set of repeats.

use mcptt_settings::{parse, printable};

use super::axis::{Axis, Scale};
use super::chart::{Chart, Style};
use super::search::trace_percentiles;
use super::{Page, Section, Table, setup_table, tone_of};
use crate::series::{COUNTERS, TIMES};
use crate::{Counter, Hist, Series, SeriesRun, Summary, Verdict, format};

/// The runs that share every value but that of the key along x.
struct Group<'a> {
    name: String,
    runs: Vec<(f64, &'a Summary)>,
}

impl Series {
    /// The contents of the series' `report.html`.
    pub fn to_html(&self) -> String {
        let verdicts = || self.runs.iter().map(|run| run.summary.verdict);
        let count = |verdict: Verdict| verdicts().filter(|&other| other == verdict).count();
        let is_whole = self.runs.len() == self.planned_runs;
        let worst = [Verdict::Invalid, Verdict::Fail].into_iter().find(|&verdict| count(verdict) > 0);
        let first = self.runs.first().map(|run| run.summary.run.clone()).unwrap_or_default();
        let (x, groups) = self.groups();
        let page = Page {
            title: format!("{}: {}", first.profile, if self.is_sweep() { "sweep" } else { "repeated runs" }),
            subtitle: format!("from {}", first.started_at),
            tone: tone_of(worst.unwrap_or(if is_whole { Verdict::Pass } else { Verdict::Invalid })),
            verdict: format!("{} of {} passed", count(Verdict::Pass), format::plural(self.planned_runs, "run")),
            reasons: self.reasons(),
            notes: self.notes(),
            tiles: Vec::new(),
            sections: vec![
                Section::new("Latency", &format!("Invalid runs are left out of the charts. {}", super::FEW_SAMPLES))
                    .charts(TIMES.map(|hist| time_chart(hist, &x, &groups))),
                Section::new("Counts", "").charts(COUNTERS.map(|counter| count_chart(counter, &x, &groups))),
                Section::new("Runs", "Each has a report of its own.")
                    .table(Table::new(self.rows()).toned(verdicts().map(tone_of))),
                Section::new("The first run's set-up", "").table(setup_table(&first)),
            ],
        };
        page.with_warnings(&self.warnings()).into_html()
    }

    /// Along x goes the first key whose values are numbers, or else the first key, or else the run's number.
    fn groups(&self) -> (Axis, Vec<Group<'_>>) {
        let value = |run: &SeriesRun, key: &str| {
            run.settings().find(|(name, _)| *name == key).map(|(_, value)| value.to_owned())
        };
        let number = |run: &SeriesRun, key: &str| parse::number(&value(run, key)?).ok();
        let keys: Vec<&str> = self.runs.iter().take(1).flat_map(SeriesRun::settings).map(|(key, _)| key).collect();
        let numeric = keys.iter().copied().find(|key| self.runs.iter().all(|run| number(run, key).is_some()));
        let along = numeric.or(keys.first().copied()).unwrap_or("run");
        let mut names: Vec<String> = Vec::new();
        let mut groups: Vec<Group<'_>> = Vec::new();
        for run in &self.runs {
            let label = printable(&value(run, along).unwrap_or(run.folder.clone()));
            let index = names.iter().position(|name| *name == label).unwrap_or_else(|| {
                names.push(label);
                names.len() - 1
            });
            let others = run.settings().filter(|(key, _)| *key != along).map(|(key, value)| format!("{key}={value}"));
            let name = printable(&others.collect::<Vec<_>>().join(" "));
            let group = groups.iter().position(|group| group.name == name).unwrap_or_else(|| {
                groups.push(Group { name, runs: Vec::new() });
                groups.len() - 1
            });
            let x = numeric.and_then(|key| number(run, key)).unwrap_or(index as f64);
            if run.summary.verdict != Verdict::Invalid {
                groups[group].runs.push((x, &run.summary));
            }
        }
        for group in &mut groups {
            group.runs.sort_by(|a, b| a.0.total_cmp(&b.0));
        }
        let scale = if numeric.is_some() { Scale::Linear } else { Scale::Named(names) };
        (Axis::new(&printable(along), "count", scale), groups)
    }
}

fn time_chart(hist: Hist, x: &Axis, groups: &[Group<'_>]) -> Chart {
    if let [only] = groups {
        let mut chart = Chart::of_times(hist.name(), x.clone());
        trace_percentiles(&mut chart, &only.runs.iter().map(|(x, run)| (*x, run.histogram(hist))).collect::<Vec<_>>());
        return chart;
    }
    let mut chart = Chart::of_times(&format!("{} p95", hist.name()), x.clone());
    for group in groups {
        chart.trace(&group.name, Style::Marked, group.runs.iter().map(|(x, run)| (*x, run.histogram(hist).p95_us)));
    }
    chart
}

fn count_chart(counter: Counter, x: &Axis, groups: &[Group<'_>]) -> Chart {
    let mut chart = Chart::new(counter.name(), x.clone(), Axis::new("in a run", "count", Scale::Linear));
    let has_any = groups.iter().flat_map(|group| &group.runs).any(|(_, run)| run.counter(counter) > 0);
    if !has_any {
        return chart;
    }
    for group in groups {
        let name = if group.name.is_empty() { counter.name() } else { &group.name };
        chart.trace(name, Style::Marked, group.runs.iter().map(|(x, run)| (*x, Some(run.counter(counter) as f64))));
    }
    chart
}
