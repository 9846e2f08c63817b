//! The report of a sweep, or of a set of repeats.

use mcptt_settings::{parse, printable};

use super::axis::{Axis, Scale};
use super::chart::{Chart, Point, Style};
use super::{BAD, DOUBTFUL, FEW_SAMPLES, GOOD, Page, Section, Table, legend_text, setup_table, tone_of};
use crate::series::{COUNTERS, TIMES};
use crate::{Counter, Hist, Series, SeriesRun, Summary, Verdict, format};

/// The runs that share every value but that of the key along x. They make one line of a chart.
struct Group<'a> {
    name: String,
    runs: Vec<PlacedRun<'a>>,
}

struct PlacedRun<'a> {
    x: f64,
    summary: &'a Summary,
}

impl Group<'_> {
    fn points(&self, value: impl Fn(&Summary) -> Option<f64>) -> Vec<Point> {
        self.runs.iter().map(|run| Point { x: run.x, y: value(run.summary) }).collect()
    }
}

impl Series {
    /// The contents of the series' `report.html`.
    pub fn to_html(&self) -> String {
        let first = self.runs.first().map(|run| run.summary.run.clone()).unwrap_or_default();
        let kind = if self.is_sweep() { "sweep" } else { "repeated runs" };
        let (x, groups) = self.groups();
        let times = TIMES.map(|hist| time_chart(hist, &x, &groups));
        let counts = COUNTERS.map(|counter| count_chart(counter, &x, &groups));
        let runs = Table::new(self.rows()).toned(self.runs.iter().map(|run| tone_of(run.summary.verdict)));
        let page = Page {
            title: format!("{}: {kind}", first.profile),
            subtitle: format!("from {}", first.started_at),
            tone: self.tone(),
            verdict: format!("{} of {} passed", self.count(Verdict::Pass), format::plural(self.planned_runs, "run")),
            reasons: self.reasons(),
            notes: self.notes(),
            tiles: Vec::new(),
            sections: vec![
                Section::new("Latency", &format!("Invalid runs are left out of the charts. {FEW_SAMPLES}"))
                    .charts(times),
                Section::new("Counts", "").charts(counts),
                Section::new("Runs", &legend_text(&self.legend(), "Each run has a report of its own.")).table(runs),
                Section::new("The first run's set-up", "").table(setup_table(&first)),
            ],
        };
        page.with_warnings(&self.warnings()).into_html()
    }

    fn count(&self, verdict: Verdict) -> usize {
        self.runs.iter().filter(|run| run.summary.verdict == verdict).count()
    }

    fn tone(&self) -> &'static str {
        if self.count(Verdict::Invalid) > 0 {
            DOUBTFUL
        } else if self.count(Verdict::Fail) > 0 {
            BAD
        } else if self.runs.len() == self.planned_runs {
            GOOD
        } else {
            DOUBTFUL
        }
    }

    /// The x axis, and the valid runs along it.
    fn groups(&self) -> (Axis, Vec<Group<'_>>) {
        let key = self.key_along_x();
        let is_numeric = !self.runs.is_empty() && self.is_numeric(key);
        let mut labels: Vec<String> = Vec::new();
        let mut group_names: Vec<String> = Vec::new();
        let mut groups: Vec<Group<'_>> = Vec::new();
        for run in &self.runs {
            let label = printable(run.value(key).unwrap_or(&run.folder));
            let label_index = index_or_push(&mut labels, &label);
            let x = match run.number(key) {
                Some(number) if is_numeric => number,
                _ => label_index as f64,
            };
            let name = run.other_settings(key);
            let group_index = index_or_push(&mut group_names, &name);
            if group_index == groups.len() {
                groups.push(Group { name, runs: Vec::new() });
            }
            if run.summary.verdict != Verdict::Invalid {
                groups[group_index].runs.push(PlacedRun { x, summary: &run.summary });
            }
        }
        for group in &mut groups {
            group.runs.sort_by(|a, b| a.x.total_cmp(&b.x));
        }
        let scale = if is_numeric { Scale::Linear } else { Scale::Named(labels) };
        (Axis::new(&printable(key), "count", scale), groups)
    }

    /// The first key whose values are numbers, or else the first key, or else the run's number.
    fn key_along_x(&self) -> &str {
        let mut keys = Vec::new();
        if let Some(first) = self.runs.first() {
            keys.extend(first.values.keys().map(String::as_str));
        }
        for &key in &keys {
            if self.is_numeric(key) {
                return key;
            }
        }
        keys.first().copied().unwrap_or("run")
    }

    fn is_numeric(&self, key: &str) -> bool {
        self.runs.iter().all(|run| run.number(key).is_some())
    }
}

impl SeriesRun {
    fn value(&self, key: &str) -> Option<&str> {
        Some(self.values.get(key)?.as_str().unwrap_or_default())
    }

    fn number(&self, key: &str) -> Option<f64> {
        parse::number(self.value(key)?).ok()
    }

    /// Each swept key but this one, as `KEY=VALUE`.
    fn other_settings(&self, except: &str) -> String {
        let mut settings = Vec::new();
        for (key, value) in self.settings() {
            if key != except {
                settings.push(format!("{key}={value}"));
            }
        }
        printable(&settings.join(" "))
    }
}

/// Where `name` is in `names`, to which it is added if it is new.
fn index_or_push(names: &mut Vec<String>, name: &str) -> usize {
    if let Some(index) = names.iter().position(|known| known == name) {
        return index;
    }
    names.push(name.to_owned());
    names.len() - 1
}

/// One group shows three percentiles, and several show the p95 of each.
fn time_chart(hist: Hist, x: &Axis, groups: &[Group<'_>]) -> Chart {
    if let [only] = groups {
        let histograms: Vec<_> = only.runs.iter().map(|run| (run.x, run.summary.histogram(hist))).collect();
        let mut chart = Chart::of_times(hist.name(), x.clone());
        chart.percentiles(&histograms);
        return chart;
    }
    let mut chart = Chart::of_times(&format!("{} p95", hist.name()), x.clone());
    for group in groups {
        chart.trace(&group.name, Style::Marked, group.points(|run| run.histogram(hist).p95_us));
    }
    chart
}

fn count_chart(counter: Counter, x: &Axis, groups: &[Group<'_>]) -> Chart {
    let mut chart = Chart::new(counter.name(), x.clone(), Axis::new("in a run", "count", Scale::Linear));
    let has_any = groups.iter().flat_map(|group| &group.runs).any(|run| run.summary.counter(counter) > 0);
    if !has_any {
        return chart;
    }
    for group in groups {
        let name = if group.name.is_empty() { counter.name() } else { &group.name };
        chart.trace(name, Style::Marked, group.points(|run| Some(run.counter(counter) as f64)));
    }
    chart
}
