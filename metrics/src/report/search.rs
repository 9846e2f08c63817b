//! The report of a capacity search.

use mcptt_settings::printable;

use super::axis::{Axis, Scale};
use super::chart::{Chart, Point, Style};
use super::{BAD, DOUBTFUL, FEW_SAMPLES, GOOD, PLAIN, Page, Section, Table, Tile, legend_text, setup_table};
use crate::search::legend;
use crate::series::TIMES;
use crate::{Hist, Limit, Outcome, Search, ThresholdResult, Trial, format};

impl Search {
    /// The contents of the search's `report.html`.
    pub fn to_html(&self) -> String {
        let (tone, verdict) = self.verdict();
        let mut reasons = vec![self.headline()];
        reasons.extend_from_slice(&self.reasons);
        reasons.extend(self.planning_lines());
        let page = Page {
            title: format!("{}: search over {}", self.run.profile, self.key),
            subtitle: format!("{}, from {}", format::plural(self.trials.len(), "trial"), self.run.started_at),
            tone,
            verdict,
            reasons,
            notes: self.notes.clone(),
            tiles: self.tiles(),
            sections: self.sections(),
        };
        page.with_warnings(&self.run.warnings).into_html()
    }

    /// The tone and the words at the top of the page.
    fn verdict(&self) -> (&'static str, String) {
        if self.partial {
            return (DOUBTFUL, "unfinished".to_owned());
        }
        if self.limit == Some(Limit::Generator) {
            return (DOUBTFUL, "the generator was the limit".to_owned());
        }
        let Some(lower) = self.lower.map(format::load) else { return (BAD, "nothing passed".to_owned()) };
        if self.limit == Some(Limit::Target)
            && let Some(upper) = self.upper
        {
            return (GOOD, format!("capacity {lower} to {}", format::load(upper)));
        }
        (GOOD, format!("capacity at least {lower}"))
    }

    fn tiles(&self) -> Vec<Tile> {
        let mut tiles = Vec::new();
        let mut add = |label: &str, value: Option<String>| {
            if let Some(value) = value {
                tiles.push(Tile::new(label, value));
            }
        };
        add("passes at", self.lower.map(format::load));
        add("does not pass at", self.upper.map(format::load));
        add("plan with at most", self.planning.map(format::load));
        add("threshold missed by most", self.first_broken.as_deref().map(printable));
        tiles
    }

    fn sections(&self) -> Vec<Section> {
        let curve = self.curve();
        let mut thresholds = Vec::new();
        if let Some(first) = curve.first() {
            for limit in &first.thresholds {
                thresholds.push(self.threshold_chart(&curve, limit));
            }
        }
        let mut latencies = Vec::new();
        for hist in TIMES.into_iter().chain([Hist::RelayControl, Hist::ScheduleLag]) {
            latencies.push(self.latency_chart(&curve, hist));
        }
        let trials = Table::new(self.rows(&self.trials)).toned(self.trials.iter().map(tone_of));
        let about_trials = legend_text(&legend(&self.trials), "Each trial has a report of its own.");
        vec![
            Section::new("Thresholds against load", "Where a load had several trials, the last and longest is drawn.")
                .charts(thresholds),
            Section::new("Latency against load", FEW_SAMPLES).charts(latencies),
            Section::new("Trials, in order", &about_trials).table(trials),
            Section::new("The first trial's set-up", "").table(setup_table(&self.run)),
        ]
    }

    fn chart(&self, title: &str, y: Axis) -> Chart {
        let x = Axis::new(&printable(&self.key), "count", Scale::Linear);
        let mut chart = Chart::new(&printable(title), x, y);
        if let Some(planning) = self.planning {
            chart.band(planning, planning, "70%", PLAIN);
        }
        if let Some(lower) = self.lower
            && let Some(upper) = self.upper
        {
            chart.band(lower, upper, "", "storm");
        }
        chart
    }

    fn threshold_chart(&self, curve: &[&Trial], limit: &ThresholdResult) -> Chart {
        let y = match limit.unit.as_str() {
            "us" => Axis::of_times(),
            "share" => Axis::new("share", "share", Scale::Linear),
            "per_s" => Axis::new("per second", "per_s", Scale::Linear),
            _ => Axis::new("count", "count", Scale::Linear),
        };
        let mut measured = Vec::new();
        let mut missed = Vec::new();
        for trial in curve {
            let result = trial.thresholds.iter().find(|result| result.key == limit.key);
            let point = Point { x: trial.value, y: result.and_then(|result| result.value) };
            measured.push(point);
            if result.is_some_and(|result| !result.met) {
                missed.push(point);
            }
        }
        let mut chart = self.chart(&limit.key, y);
        chart.trace("measured", Style::Marked, measured);
        chart.trace("missed", Style::Failures, missed);
        chart.limit(limit.limit, format!("limit {}", limit.limit_cell()));
        chart
    }

    fn latency_chart(&self, curve: &[&Trial], hist: Hist) -> Chart {
        let mut histograms = Vec::new();
        for trial in curve {
            let figures = trial.histograms.get(hist.name()).cloned().unwrap_or_default();
            histograms.push((trial.value, figures));
        }
        let mut chart = self.chart(hist.name(), Axis::of_times());
        chart.percentiles(&histograms);
        chart
    }
}

fn tone_of(trial: &Trial) -> &'static str {
    match trial.outcome {
        Outcome::Pass => GOOD,
        Outcome::Fail => BAD,
        Outcome::Generator => DOUBTFUL,
        Outcome::Undecided => PLAIN,
    }
}
