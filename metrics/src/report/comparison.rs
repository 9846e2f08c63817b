//! The report of a comparison.

use mcptt_settings::printable;

use super::chart::Chart;
use super::{BAD, DOUBTFUL, GOOD, Page, Section, Table};
use crate::{Change, Comparison, Hist, Judgement};

const MOST_TILES: usize = 12;

impl Comparison {
    /// One page with charts, which asks the network for nothing.
    pub fn to_html(&self) -> String {
        let threshold_tones = self.thresholds.iter().map(|threshold| tone(threshold.judgement));
        let thresholds = Table::new(self.threshold_rows()).toned(threshold_tones);
        let page = Page {
            title: format!("{}: comparison", self.new.profile),
            subtitle: format!("base: {}; new: {}", self.base.line(), self.new.line()),
            tone: if self.regression { BAD } else { GOOD },
            verdict: if self.regression { "regression" } else { "no regression" }.to_owned(),
            reasons: vec![self.headline()],
            notes: self.notes.clone(),
            tiles: self.tiles(),
            sections: vec![
                Section::new("The sides were not set up alike", "").table(Table::prose(self.difference_rows())),
                Section::new("Thresholds", "Each side's worst run is held to the new side's limit.").table(thresholds),
                Section::new("Changes", "The grey band is the noise around the base, and the mark is the new value.")
                    .table(self.table_of_changes()),
                Section::new("Percentiles", "Each side's runs are merged.")
                    .charts(Hist::ALL.iter().map(|&hist| self.chart(hist))),
            ],
        };
        page.into_html()
    }

    fn tiles(&self) -> Vec<(String, String)> {
        let mut tiles = Vec::new();
        for threshold in self.newly_missed() {
            tiles.push((printable(&threshold.key), "newly missed".to_owned()));
        }
        for change in self.having(Judgement::Regression).chain(self.having(Judgement::Improvement)) {
            let text = match &change.bad_run {
                Some(run) => change.distance_to(run.value).map(|distance| distance + " in one run"),
                None => change.change_cell(),
            };
            tiles.push((change.figure.clone(), text.unwrap_or("-".to_owned())));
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
        table.head.push("half to double".to_owned());
        for (row, change) in table.rows.iter_mut().zip(&self.figures) {
            row.bars = bars(change);
        }
        table
    }

    fn chart(&self, hist: Hist) -> Chart {
        let sides = [("base", &self.base), ("new", &self.new)];
        let curves = sides.into_iter().filter_map(|(name, side)| Some((name, side.curves.get(hist.name())?)));
        Chart::of_curves(hist.name(), curves)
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
fn bars(change: &Change) -> Vec<(&'static str, f64, f64)> {
    let place = |value: f64| match change.base {
        Some(base) if value != base => (50.0 + 50.0 * (value / base).log2()).clamp(0.0, 100.0).round(),
        _ => 50.0,
    };
    let noise = change.noise.map(|[low, high]| ("noise", place(low), place(high) - place(low)));
    let mark = change.base.and(change.new).map(|new| ("mark", place(new), 0.0));
    [noise, Some(("middle", 50.0, 0.0)), mark].into_iter().flatten().collect()
}
