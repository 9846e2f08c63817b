//! Reports: one HTML file each, which asks the network for nothing. Every page goes through one template, which escapes
//! all text.

mod axis;
mod chart;
mod comparison;
mod run;
mod search;
mod series;
mod timeline;
mod trend;

use askama::Template;
use chart::{Chart, Drawn};
use mcptt_settings::printable;

use crate::{Run, Verdict, format};

const GOOD: &str = "good";
const BAD: &str = "bad";
const DOUBTFUL: &str = "doubtful";
const PLAIN: &str = "plain";
const FEW_SAMPLES: &str = "A p95 or p99 is drawn only where five samples lie beyond it.";

#[derive(Template, Default)]
#[template(path = "report.html")]
struct Page {
    title: String,
    subtitle: String,
    tone: &'static str,
    verdict: String,
    reasons: Vec<String>,
    notes: Vec<String>,
    /// A label and a value each.
    tiles: Vec<(String, String)>,
    sections: Vec<Section>,
}

impl Page {
    /// Shows these notes with the verdict, at the head of the page.
    fn with_warnings(mut self, warnings: &[String]) -> Self {
        self.notes = crate::notes::without_warnings(&self.notes, warnings);
        self.reasons.splice(0..0, warnings.iter().map(|warning| format!("warning: {warning}")));
        self
    }

    fn into_html(mut self) -> String {
        self.sections.retain(|section| !(section.charts.is_empty() && section.tables.is_empty()));
        for text in [&mut self.title, &mut self.subtitle].into_iter().chain(&mut self.reasons).chain(&mut self.notes) {
            *text = printable(text);
        }
        self.render().expect("every value is text or a number")
    }
}

#[derive(Default)]
struct Section {
    title: String,
    text: String,
    charts: Vec<Drawn>,
    tables: Vec<Table>,
    /// A title, and text that is folded away under it.
    listing: Option<(&'static str, String)>,
}

impl Section {
    fn new(title: &str, text: &str) -> Self {
        Self { title: printable(title), text: text.to_owned(), ..Self::default() }
    }

    fn charts(mut self, charts: impl IntoIterator<Item = Chart>) -> Self {
        self.charts.extend(charts.into_iter().filter_map(Chart::draw));
        self
    }

    /// One with no rows is left out.
    fn table(mut self, table: Table) -> Self {
        self.tables.extend((!table.rows.is_empty()).then_some(table));
        self
    }
}

struct Table {
    /// Whether its cells are words, which wrap and start at the left.
    is_prose: bool,
    head: Vec<String>,
    rows: Vec<Row>,
}

#[derive(Default)]
struct Row {
    cells: Vec<String>,
    tone: &'static str,
    /// A last cell that draws these: a class, and where it starts and how wide it is, in percent.
    bars: Vec<(&'static str, f64, f64)>,
}

impl Table {
    /// The first row is the head.
    fn new(rows: Vec<Vec<String>>) -> Self {
        let mut rows = rows.into_iter();
        let head = rows.next().unwrap_or_default();
        Self { is_prose: false, head, rows: rows.map(|cells| Row { cells, ..Row::default() }).collect() }
    }

    fn prose(rows: Vec<Vec<String>>) -> Self {
        Self { is_prose: true, ..Self::new(rows) }
    }

    fn toned(mut self, tones: impl IntoIterator<Item = &'static str>) -> Self {
        for (row, tone) in self.rows.iter_mut().zip(tones) {
            row.tone = tone;
        }
        self
    }

    /// Parts of a whole, each with its share as a bar. A part that is zero is left out unless all are.
    fn of_parts(title: &str, parts: impl IntoIterator<Item = (String, u64, &'static str)>, whole: u64) -> Self {
        let row = |(name, count, tone): (String, u64, &'static str)| {
            let share = count as f64 / whole.max(count) as f64;
            let cells = vec![name, format::count(count), format::percent(share)];
            Row { cells, tone, bars: vec![("part", 0.0, (share * 1e3).round() / 10.0)] }
        };
        let rows = parts.into_iter().filter(|part| part.1 > 0).map(row).collect();
        Self { is_prose: false, head: crate::table::cells([title, "count", "share", ""]), rows }
    }
}

fn tone_of(verdict: Verdict) -> &'static str {
    [GOOD, BAD, DOUBTFUL][verdict as usize]
}

fn setup_table(run: &Run) -> Table {
    let own = [
        ("profile", run.profile.clone()),
        ("started", run.started_at.clone()),
        ("version", run.version.clone()),
        ("backend", run.backend.clone()),
        ("workers", run.workers.to_string()),
        ("UEs", format::count(run.ues)),
        ("addressing", run.addressing.clone()),
        ("relay", run.relay_mode.clone()),
    ];
    let host = run.host.facts().into_iter().map(|(name, value)| (format!("host {name}"), value));
    let facts = own.into_iter().map(|(name, value)| (name.to_owned(), value)).chain(host);
    let rows = facts.filter(|(_, value)| !value.is_empty()).map(|(name, value)| vec![name, printable(&value)]);
    Table::prose([Vec::new()].into_iter().chain(rows).collect())
}
