//! Reports: one HTML file each, which asks the network for nothing. Every page goes through one template, which escapes
//! all text.

mod axis;
mod chart;
mod comparison;
mod outcomes;
mod run;
mod search;
mod series;
mod table;
mod timeline;
mod trend;

use askama::Template;
use chart::{Chart, Drawn};
use mcptt_settings::printable;
use table::Table;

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
    tiles: Vec<Tile>,
    sections: Vec<Section>,
}

impl Page {
    /// Shows these notes with the verdict, at the head of the page.
    fn with_warnings(mut self, warnings: &[String]) -> Self {
        self.notes = crate::notes::without_warnings(&self.notes, warnings);
        let mut reasons: Vec<String> = warnings.iter().map(|warning| format!("warning: {warning}")).collect();
        reasons.append(&mut self.reasons);
        self.reasons = reasons;
        self
    }

    fn into_html(mut self) -> String {
        self.sections.retain(|section| !section.is_empty());
        self.title = printable(&self.title);
        self.subtitle = printable(&self.subtitle);
        for text in self.reasons.iter_mut().chain(&mut self.notes) {
            *text = printable(text);
        }
        self.render().expect("every value is text or a number")
    }
}

/// A headline figure at the top of a page.
struct Tile {
    label: String,
    value: String,
}

impl Tile {
    fn new(label: &str, value: String) -> Self {
        Self { label: label.to_owned(), value }
    }
}

#[derive(Default)]
struct Section {
    title: String,
    text: String,
    charts: Vec<Drawn>,
    tables: Vec<Table>,
    listing: Option<Listing>,
}

/// Text that is folded away under its title.
struct Listing {
    title: &'static str,
    text: String,
}

impl Section {
    fn new(title: &str, text: &str) -> Self {
        Self { title: printable(title), text: text.to_owned(), ..Self::default() }
    }

    /// Those with nothing in them are left out.
    fn charts(mut self, charts: impl IntoIterator<Item = Chart>) -> Self {
        self.charts.extend(charts.into_iter().filter_map(Chart::draw));
        self
    }

    /// One with no rows is left out.
    fn table(mut self, table: Table) -> Self {
        if !table.rows.is_empty() {
            self.tables.push(table);
        }
        self
    }

    fn is_empty(&self) -> bool {
        self.charts.is_empty() && self.tables.is_empty()
    }
}

fn tone_of(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Pass => GOOD,
        Verdict::Fail => BAD,
        Verdict::Invalid => DOUBTFUL,
    }
}

/// The text above a table: a sentence, and then the table's legend.
fn legend_text(legend: &[&str], sentence: &str) -> String {
    if legend.is_empty() { sentence.to_owned() } else { format!("{sentence} {}.", legend.join("; ")) }
}

fn setup_table(run: &Run) -> Table {
    let no_head = Vec::new();
    let mut rows = vec![no_head];
    let mut add = |name: &str, value: &str| {
        if !value.is_empty() {
            rows.push(vec![name.to_owned(), printable(value)]);
        }
    };
    add("profile", &run.profile);
    add("started", &run.started_at);
    add("version", &run.version);
    add("backend", &run.backend_with_mode());
    add("workers", &run.workers.to_string());
    add("UEs", &format::count(run.ues));
    add("addressing", &run.addressing);
    add("relay", &run.relay_mode);
    for (name, value) in run.host.facts() {
        add(&format!("host {name}"), &value);
    }
    Table::prose(rows)
}
