//! The report of a comparison.

use mcptt_settings::printable;

use super::chart::Chart;
use super::table::Bar;
use super::{BAD, DOUBTFUL, GOOD, Page, Section, Table, Tile};
use crate::{Change, Comparison, Hist, Judgement};

const MOST_TILES: usize = 12;

impl Comparison {
    /// One page with charts, which asks the network for nothing.
    pub fn to_html(&self) -> String {
        let page = Page {
            title: format!("{}: comparison", self.new.profile),
            subtitle: format!("base: {}; new: {}", self.base.line(), self.new.line()),
            tone: if self.regression { BAD } else { GOOD },
            verdict: if self.regression { "regression" } else { "no regression" }.to_owned(),
            reasons: vec![self.headline()],
            notes: self.notes.clone(),
            tiles: self.tiles(),
            sections: self.sections(),
        };
        page.into_html()
    }

    fn sections(&self) -> Vec<Section> {
        let differences = Table::prose(self.difference_rows());
        let tones = self.thresholds.iter().map(|threshold| tone(threshold.judgement));
        let thresholds = Table::new(self.threshold_rows()).toned(tones);
        let changes = self.table_of_changes();
        let curves = Hist::ALL.iter().map(|&hist| self.chart(hist));
        vec![
            Section::new("The sides were not set up alike", "").table(differences),
            Section::new("Thresholds", "Each side's worst run is held to the new side's limit.").table(thresholds),
            Section::new("Changes", "The grey band is the noise around the base, and the mark is the new value.")
                .table(changes),
            Section::new("Percentiles", "Each side's runs are merged.").charts(curves),
        ]
    }

    fn tiles(&self) -> Vec<Tile> {
        let mut tiles = Vec::new();
        for threshold in self.newly_missed() {
            tiles.push(Tile::new(&printable(&threshold.key), "newly missed".to_owned()));
        }
        for change in self.having(Judgement::Regression).chain(self.having(Judgement::Improvement)) {
            let text = match &change.bad_run {
                Some(run) => change.distance_to(run.value).map(|distance| distance + " in one run"),
                None => change.change_cell(),
            };
            tiles.push(Tile::new(&change.figure, text.unwrap_or("-".to_owned())));
        }
        tiles.truncate(MOST_TILES);
        tiles
    }

    fn table_of_changes(&self) -> Table {
        let mut rows = Self::rows(&self.figures);
        // The change comes first, since a phone shows no more.
        for cells in &mut rows {
            cells[1..4].rotate_right(1);
        }
        let mut table = Table::new(rows).toned(self.figures.iter().map(|change| tone(change.judgement)));
        table.head.push("from half to twice the base".to_owned());
        for (row, change) in table.rows.iter_mut().zip(&self.figures) {
            row.bars = bars(change);
        }
        table
    }

    fn chart(&self, hist: Hist) -> Chart {
        let mut chart = Chart::of_curves(hist.name());
        for (name, side) in [("base", &self.base), ("new", &self.new)] {
            if let Some(curve) = side.curves.get(hist.name()) {
                chart.curve(name, curve);
            }
        }
        chart
    }
}

fn tone(judgement: Judgement) -> &'static str {
    match judgement {
        Judgement::Regression => BAD,
        Judgement::Improvement => GOOD,
        Judgement::AlreadyMissed => DOUBTFUL,
        _ => "",
    }
}

/// On a logarithmic scale from half the base to twice the base.
fn bars(change: &Change) -> Vec<Bar> {
    const MIDDLE: f64 = 50.0;
    let place = |value: f64| match change.base {
        Some(base) if value != base => (MIDDLE + MIDDLE * (value / base).log2()).clamp(0.0, 100.0).round(),
        _ => MIDDLE,
    };
    let mut bars = Vec::new();
    if let Some([low, high]) = change.noise {
        bars.push(Bar { class: "noise", left: place(low), width: place(high) - place(low) });
    }
    bars.push(Bar { class: "middle", left: MIDDLE, width: 0.0 });
    if change.base.is_some()
        && let Some(new) = change.new
    {
        bars.push(Bar { class: "mark", left: place(new), width: 0.0 });
    }
    bars
}
