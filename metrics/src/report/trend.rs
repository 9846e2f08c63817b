//! The report of a folder of nightly results.

use std::ops::Range;

use mcptt_settings::printable;

use super::axis::{Axis, Scale};
use super::chart::{Chart, Point, Style};
use super::{BAD, DOUBTFUL, GOOD, PLAIN, Page, Section, Table, tone_of};
use crate::compare::measure::Measure;
use crate::table::cells;
use crate::trend::followed;
use crate::{Shift, Trend, TrendRun, Verdict, format};

/// Of those that one night has. `compare` names them all.
const DIFFERENCES_SHOWN: usize = 5;
/// Two at each of two levels.
const LEAST_NIGHTS: usize = 4;

fn tone(shift: &Shift) -> &'static str {
    if shift.worse { BAD } else { GOOD }
}

impl Trend {
    /// One page with charts, which asks the network for nothing.
    pub fn to_html(&self) -> String {
        let (page_tone, verdict) = self.verdict();
        let miss_tones = self.missed_thresholds.iter().map(|miss| if miss.still_missed { BAD } else { DOUBTFUL });
        let misses = Table::new(self.miss_rows()).toned(miss_tones);
        let shifts = Table::new(self.shift_rows()).toned(self.shifts.iter().map(tone));
        let mut sections = vec![
            Section::new("Newly missed thresholds", "An earlier result met each of these.").table(misses),
            Section::new("Where it changed", "A change is a level that two results or more have kept.").table(shifts),
        ];
        sections.extend(self.profiles().map(|nights| self.section(nights)));
        let earliest = self.nights.iter().map(|night| night.started_at.as_str()).min().unwrap_or_default();
        let latest = self.nights.iter().map(|night| night.started_at.as_str()).max().unwrap_or_default();
        let page = Page {
            title: "Trend".to_owned(),
            subtitle: format!("from {earliest} to {latest}"),
            tone: page_tone,
            verdict: verdict.to_owned(),
            reasons: vec![self.headline()],
            notes: self.notes.clone(),
            tiles: Vec::new(),
            sections,
        };
        page.into_html()
    }

    /// The tone and the words at the top of the page.
    fn verdict(&self) -> (&'static str, &'static str) {
        if self.regression {
            (BAD, "changed for the worse")
        } else if !self.shifts.is_empty() || !self.missed_thresholds.is_empty() {
            (GOOD, "changed, lately for the better")
        } else if self.profiles().all(|nights| nights.len() < LEAST_NIGHTS) {
            (DOUBTFUL, "too few results for a trend")
        } else {
            (GOOD, "steady")
        }
    }

    /// `nights` are of one profile.
    fn section(&self, nights: &[TrendRun]) -> Section {
        let profile = &nights[0].profile;
        let mut changed = Vec::new();
        let mut steady = Vec::new();
        for measure in followed(nights) {
            let shifts = self.shifts_of(profile, measure);
            if !shifts.is_empty() {
                changed.push(chart(nights, measure, &shifts));
            } else if !matches!(measure, Measure::Percentile(_, 50 | 99)) {
                // Where nothing has changed, the p95 stands for the other percentiles.
                steady.push(chart(nights, measure, &[]));
            }
        }
        let mut rows = vec![cells(["result", "started", "verdicts", "set-up changed"])];
        let mut tones = Vec::new();
        for night in nights.iter().rev() {
            rows.push(row(night));
            tones.push(tone_of(worst_verdict(night)));
        }
        Section::new(profile, "A dot is a valid run. A grey line marks a change of profile, version, backend or host.")
            .charts(changed)
            .charts(steady)
            .table(Table::prose(rows).toned(tones))
    }

    fn shifts_of(&self, profile: &str, measure: Measure) -> Vec<&Shift> {
        let figure = measure.name();
        self.shifts.iter().filter(|shift| shift.profile == profile && shift.figure == figure).collect()
    }
}

fn worst_verdict(night: &TrendRun) -> Verdict {
    if night.verdicts.is_empty() || night.verdicts.contains(&Verdict::Invalid) {
        Verdict::Invalid
    } else if night.verdicts.contains(&Verdict::Fail) {
        Verdict::Fail
    } else {
        Verdict::Pass
    }
}

fn row(night: &TrendRun) -> Vec<String> {
    let verdicts: Vec<&str> = night.verdicts.iter().map(|verdict| verdict.name()).collect();
    let mut changes = Vec::new();
    for difference in night.differences.iter().take(DIFFERENCES_SHOWN) {
        let [what, before, after] = difference.cells();
        changes.push(format!("{what}: {before} to {after}"));
    }
    let more = night.differences.len() - changes.len();
    if more > 0 {
        changes.push(format!("and {more} more"));
    }
    vec![printable(&night.folder), printable(&night.started_at), verdicts.join(", "), changes.join("; ")]
}

fn chart(nights: &[TrendRun], measure: Measure, shifts: &[&Shift]) -> Chart {
    let name = measure.name();
    let mut chart = Chart::new(&name, axis_of_nights(nights), axis_of_values(measure));
    let mut whole_nights = Vec::new();
    let mut single_runs = Vec::new();
    for (index, night) in nights.iter().enumerate() {
        let x = index as f64;
        whole_nights.push(Point { x, y: night.value(measure) });
        if let Some(values) = night.figures.get(&name) {
            single_runs.extend(values.iter().map(|&value| Point { x, y: Some(value) }));
        }
        if !night.differences.is_empty() {
            mark_before(&mut chart, index, "", PLAIN);
        }
    }
    let has_sets = nights.iter().any(|night| night.verdicts.len() > 1);
    if has_sets {
        let label = if measure.is_count() { "all runs" } else { "median run" };
        chart.trace(label, Style::Line, whole_nights);
        chart.trace("run", Style::Dots, single_runs);
    } else {
        chart.trace("run", Style::Marked, single_runs);
    }
    for shift in shifts {
        if let Some(index) = nights.iter().position(|night| night.folder == shift.folder) {
            mark_before(&mut chart, index, &shift_label(shift, measure), tone(shift));
        }
    }
    chart
}

/// Draws a line between the night with this index and the one before it.
fn mark_before(chart: &mut Chart, night: usize, label: &str, tone: &'static str) {
    let x = night as f64 - 0.5;
    chart.band(x, x, label, tone);
}

fn shift_label(shift: &Shift, measure: Measure) -> String {
    if measure.is_count() || shift.before == 0.0 {
        format::in_unit(shift.after, shift.unit)
    } else {
        format::signed_percent(shift.after / shift.before - 1.0)
    }
}

/// A night is labelled with its date, or with its time of day if all are of one day.
fn axis_of_nights(nights: &[TrendRun]) -> Axis {
    // Where these are in an RFC 3339 time.
    const DATE: Range<usize> = 0..10;
    const TIME_OF_DAY: Range<usize> = 11..19;
    let is_one_day = nights.iter().all(|night| night.started_at.get(DATE) == nights[0].started_at.get(DATE));
    let part = if is_one_day { TIME_OF_DAY } else { DATE };
    let mut labels = Vec::new();
    for night in nights {
        labels.push(printable(night.started_at.get(part.clone()).unwrap_or_default()));
    }
    Axis::new("results in order, UTC", "count", Scale::Named(labels))
}

fn axis_of_values(measure: Measure) -> Axis {
    let title = match measure {
        Measure::Percentile(..) => "time",
        Measure::RelayCpu => "share of a core",
        Measure::Share(_) => "share",
        Measure::Rate(_) => "per second",
        Measure::Faults(_) | Measure::RelayMemory => "in a run",
    };
    Axis::new(title, measure.unit(), Scale::Linear)
}
