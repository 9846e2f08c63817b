//! The report of a folder of nightly results.

use mcptt_settings::printable;

use super::axis::{Axis, Scale};
use super::chart::{Chart, Style};
use super::{BAD, DOUBTFUL, GOOD, PLAIN, Page, Section, Table, tone_of};
use crate::compare::measure::Measure;
use crate::table::cells;
use crate::trend::followed;
use crate::{Shift, Trend, TrendRun, Verdict, format};

/// Of those that one night has. `compare` names them all.
const DIFFERENCES_SHOWN: usize = 5;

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
        let times = || self.nights.iter().map(|night| night.started_at.as_str());
        let page = Page {
            title: "Trend".to_owned(),
            subtitle: format!("from {} to {}", times().min().unwrap_or_default(), times().max().unwrap_or_default()),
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
        } else if self.profiles().all(|nights| nights.len() < 4) {
            (DOUBTFUL, "too few results for a trend")
        } else {
            (GOOD, "steady")
        }
    }

    fn section(&self, nights: &[TrendRun]) -> Section {
        let mut measures = followed(nights);
        let profile = &nights[0].profile;
        let shifts = |measure: Measure| {
            self.shifts.iter().filter(move |shift| shift.profile == *profile && shift.figure == measure.name())
        };
        measures.retain(|&measure| !matches!(measure, Measure::Percentile(_, 50 | 99)) || shifts(measure).count() > 0);
        measures.sort_by_key(|&measure| shifts(measure).count() == 0);
        let charts = measures.into_iter().map(|measure| chart(nights, measure, shifts(measure)));
        let mut rows = vec![cells(["result", "started", "verdicts", "set-up changed"])];
        rows.extend(nights.iter().rev().map(row));
        let worst = |night: &TrendRun| night.verdicts.iter().copied().max_by_key(|&verdict| verdict as u8);
        let tones = nights.iter().rev().map(|night| tone_of(worst(night).unwrap_or(Verdict::Invalid)));
        Section::new(profile, "A dot is a valid run. A grey line marks a change of profile, version, backend or host.")
            .charts(charts)
            .table(Table::prose(rows).toned(tones))
    }
}

fn row(night: &TrendRun) -> Vec<String> {
    let verdicts: Vec<&str> = night.verdicts.iter().map(|verdict| verdict.name()).collect();
    let shown = night.differences.iter().take(DIFFERENCES_SHOWN).map(crate::Difference::cells);
    let mut changes: Vec<String> = shown.map(|cells| format!("{}: {} to {}", cells[0], cells[1], cells[2])).collect();
    let more = night.differences.len() - changes.len();
    if more > 0 {
        changes.push(format!("and {more} more"));
    }
    vec![printable(&night.folder), printable(&night.started_at), verdicts.join(", "), changes.join("; ")]
}

fn chart<'a>(nights: &[TrendRun], measure: Measure, shifts: impl Iterator<Item = &'a Shift>) -> Chart {
    // The day, or the time of day where all are of one day.
    let is_one_day = nights.iter().all(|night| night.started_at.get(..10) == nights[0].started_at.get(..10));
    let label =
        |night: &TrendRun| printable(night.started_at.get(if is_one_day { 11..19 } else { 0..10 }).unwrap_or_default());
    let x = Axis::new("results in order, UTC", "count", Scale::Named(nights.iter().map(label).collect()));
    let y_title = match measure {
        Measure::Percentile(..) => "time",
        Measure::RelayCpu => "share of a core",
        Measure::Share(_) => "share",
        Measure::Rate(_) => "a second",
        Measure::Faults(_) | Measure::RelayMemory => "in a run",
    };
    let name = measure.name();
    let places = || (0..).map(f64::from).zip(nights);
    let mut chart = Chart::new(&name, x, Axis::new(y_title, measure.unit(), Scale::Linear));
    let runs =
        places().flat_map(|(x, night)| night.figures.get(&name).into_iter().flatten().map(move |&y| (x, Some(y))));
    if nights.iter().any(|night| night.verdicts.len() > 1) {
        let label = if measure.is_count() { "all runs" } else { "median run" };
        chart.trace(label, Style::Line, places().map(|(x, night)| (x, night.value(measure))));
        chart.trace("run", Style::Dots, runs);
    } else {
        chart.trace("run", Style::Marked, runs);
    }
    for (x, _) in places().filter(|(_, night)| !night.differences.is_empty()) {
        chart.band(x - 0.5, x - 0.5, "", PLAIN);
    }
    for shift in shifts {
        let x = places().find(|(_, night)| night.folder == shift.folder).map_or(0.0, |(x, _)| x - 0.5);
        let label = if measure.is_count() || shift.before == 0.0 {
            format::in_unit(shift.after, shift.unit)
        } else {
            format::signed_percent(shift.after / shift.before - 1.0)
        };
        chart.band(x, x, &label, tone(shift));
    }
    chart
}
