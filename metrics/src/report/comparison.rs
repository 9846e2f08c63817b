//! The report of a comparison.

use super::chart::Chart;
use super::{BAD, GOOD, Page, Section, Table};
use crate::{Change, Comparison, Hist, Judgement};

impl Comparison {
    pub fn to_html(&self) -> String {
        let tone = |change: &Change| match change.judgement {
            Judgement::Regression => BAD,
            Judgement::Improvement => GOOD,
            _ => "",
        };
        let mut table = Table::new(Self::rows(&self.figures)).toned(self.figures.iter().map(tone));
        // The change comes first, since a phone shows no more.
        table
            .rows
            .iter_mut()
            .map(|row| &mut row.cells)
            .chain([&mut table.head])
            .for_each(|cells| cells[1..4].rotate_right(1));
        table.head.push("half to double".to_owned());
        table.rows.iter_mut().zip(&self.figures).for_each(|(row, change)| row.bars = bars(change));
        let chart = |hist: &Hist| {
            let sides = [("base", &self.base), ("new", &self.new)];
            Chart::of_curves(
                hist.name(),
                sides.into_iter().filter_map(|(name, side)| Some((name, side.curves.get(hist.name())?))),
            )
        };
        let tile = |change: &Change| (change.figure.clone(), change.cells().swap_remove(3));
        let page = Page {
            title: format!("{}: comparison", self.new.profile),
            subtitle: format!("base: {}; new: {}", self.base.line(), self.new.line()),
            tone: if self.regression { BAD } else { GOOD },
            verdict: if self.regression { "regression" } else { "no regression" }.to_owned(),
            reasons: vec![self.headline()],
            notes: self.notes.clone(),
            tiles: self
                .having(Judgement::Regression)
                .chain(self.having(Judgement::Improvement))
                .map(tile)
                .take(12)
                .collect(),
            sections: vec![
                Section::new("The sides were not set up alike", "").table(Table::prose(self.difference_rows())),
                Section::new("Changes", "The grey band is the noise around the base, and the mark is the new value.")
                    .table(table),
                Section::new("Percentiles", "Each side's runs are merged.").charts(Hist::ALL.iter().map(chart)),
            ],
        };
        page.into_html()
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
