//! The report of a capacity search.

use mcptt_settings::printable;

use super::axis::{Axis, Scale};
use super::chart::{Chart, Style};
use super::{BAD, DOUBTFUL, FEW_SAMPLES, GOOD, PLAIN, Page, Section, Table, setup_table};
use crate::recorder::shows_percentile;
use crate::{Hist, Limit, Outcome, Percentiles, Search, ThresholdResult, Trial, format};

impl Search {
    /// The contents of the search's `report.html`.
    pub fn to_html(&self) -> String {
        let (tone, verdict) = match (self.limit, self.lower.map(format::load), self.upper.map(format::load)) {
            _ if self.partial => (DOUBTFUL, "unfinished".to_owned()),
            (Some(Limit::Generator), ..) => (DOUBTFUL, "the generator was the limit".to_owned()),
            (Some(Limit::Target), Some(lower), Some(upper)) => (GOOD, format!("capacity {lower} to {upper}")),
            (_, Some(lower), _) => (GOOD, format!("capacity at least {lower}")),
            _ => (BAD, "nothing passed".to_owned()),
        };
        let tiles = [
            ("passes at", self.lower.map(format::load)),
            ("does not at", self.upper.map(format::load)),
            ("planning figure, 70%", self.planning.map(format::load)),
            ("first to break", self.first_broken.as_deref().map(printable)),
        ];
        let curve = self.curve();
        let limits = curve.iter().take(1).flat_map(|trial| &trial.thresholds);
        let page = Page {
            title: format!("{}: search over {}", self.run.profile, self.key),
            subtitle: format!("{}, from {}", format::plural(self.trials.len(), "trial"), self.run.started_at),
            tone,
            verdict,
            reasons: [self.headline()].into_iter().chain(self.planning_line()).chain(self.reasons.clone()).collect(),
            notes: self.notes.clone(),
            tiles: tiles.into_iter().filter_map(|(label, value)| Some((label.to_owned(), value?))).collect(),
            sections: vec![
                Section::new("Thresholds against load", "Each value shows its latest trial, which is its longest.")
                    .charts(limits.map(|limit| self.threshold_chart(&curve, limit))),
                Section::new("Latency against load", FEW_SAMPLES).charts(self.latency_charts(&curve)),
                Section::new(
                    "Trials, in order",
                    "A value with ! missed its threshold. Each trial has a report of its own.",
                )
                .table(Table::new(self.rows(&self.trials)).toned(self.trials.iter().map(tone_of))),
                Section::new("The first trial's set-up", "").table(setup_table(&self.run)),
            ],
        };
        page.with_warnings(&self.run.warnings).into_html()
    }

    fn chart(&self, title: &str, y: Axis) -> Chart {
        let mut chart = Chart::new(&printable(title), Axis::new(&printable(&self.key), "count", Scale::Linear), y);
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
            "us" => Axis::new("time, log scale", "us", Scale::Log),
            "share" => Axis::new("share", "share", Scale::Linear),
            "per_s" => Axis::new("a second", "per_s", Scale::Linear),
            _ => Axis::new("count", "count", Scale::Linear),
        };
        let points = |wanted: fn(&ThresholdResult) -> bool| {
            curve.iter().map(move |trial| {
                let result = trial.thresholds.iter().find(|result| result.key == limit.key && wanted(result));
                (trial.value, result.and_then(|result| result.value))
            })
        };
        let mut chart = self.chart(&limit.key, y);
        chart.trace("measured", Style::Marked, points(|_| true));
        chart.trace("missed", Style::Failures, points(|result| !result.met));
        chart.limit(limit.limit, format!("limit {}", limit.limit_cell()));
        chart
    }

    fn latency_charts(&self, curve: &[&Trial]) -> Vec<Chart> {
        let chart = |hist: &Hist| {
            let mut chart = self.chart(hist.name(), Axis::new("time, log scale", "us", Scale::Log));
            let points =
                curve.iter().map(|trial| (trial.value, trial.histograms.get(hist.name()).cloned().unwrap_or_default()));
            trace_percentiles(&mut chart, &points.collect::<Vec<_>>());
            chart
        };
        crate::series::TIMES.iter().chain(&[Hist::RelayControl, Hist::ScheduleLag]).map(chart).collect()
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

pub(super) fn trace_percentiles(chart: &mut Chart, points: &[(f64, Percentiles)]) {
    let mut trace = |name: &str, percentile: f64, time_of: fn(&Percentiles) -> Option<f64>| {
        let shown =
            |figures: &Percentiles| if shows_percentile(figures.count, percentile) { time_of(figures) } else { None };
        chart.trace(name, Style::Marked, points.iter().map(|(x, figures)| (*x, shown(figures))));
    };
    trace("p50", 50.0, |figures| figures.p50_us);
    trace("p95", 95.0, |figures| figures.p95_us);
    trace("p99", 99.0, |figures| figures.p99_us);
}
