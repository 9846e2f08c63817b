//! A table on a page.

use crate::format;
use crate::table::cells;

pub(super) struct Table {
    /// Whether its cells are words, which wrap and start at the left.
    pub(super) is_prose: bool,
    pub(super) head: Vec<String>,
    pub(super) rows: Vec<Row>,
}

#[derive(Default)]
pub(super) struct Row {
    pub(super) cells: Vec<String>,
    pub(super) tone: &'static str,
    /// If there are any, a last cell draws them.
    pub(super) bars: Vec<Bar>,
}

/// Its place and width are in percent of its cell.
pub(super) struct Bar {
    pub(super) class: &'static str,
    pub(super) left: f64,
    pub(super) width: f64,
}

/// One part of a whole, such as the calls that failed for one cause.
pub(super) struct Part {
    pub(super) name: String,
    pub(super) count: u64,
    pub(super) tone: &'static str,
}

impl Table {
    /// The first row is the head.
    pub(super) fn new(rows: Vec<Vec<String>>) -> Self {
        let mut rows = rows.into_iter();
        let head = rows.next().unwrap_or_default();
        let rows = rows.map(|cells| Row { cells, ..Row::default() }).collect();
        Self { is_prose: false, head, rows }
    }

    pub(super) fn prose(rows: Vec<Vec<String>>) -> Self {
        Self { is_prose: true, ..Self::new(rows) }
    }

    /// Colours the rows, in their order.
    pub(super) fn toned(mut self, tones: impl IntoIterator<Item = &'static str>) -> Self {
        for (row, tone) in self.rows.iter_mut().zip(tones) {
            row.tone = tone;
        }
        self
    }

    /// Shows each part's share of `whole` as a bar. A part that is zero is left out.
    pub(super) fn of_parts(title: &str, parts: Vec<Part>, whole: u64) -> Self {
        let mut rows = Vec::new();
        for part in parts {
            if part.count == 0 {
                continue;
            }
            let share = part.count as f64 / whole.max(part.count) as f64;
            let bar = Bar { class: "part", left: 0.0, width: (share * 1e3).round() / 10.0 };
            let cells = vec![part.name, format::count(part.count), format::percent(share)];
            rows.push(Row { cells, tone: part.tone, bars: vec![bar] });
        }
        Self { is_prose: false, head: cells([title, "count", "share", ""]), rows }
    }

    /// The same, where the whole is the sum of the parts.
    pub(super) fn of_all_parts(title: &str, parts: Vec<Part>) -> Self {
        let whole = parts.iter().map(|part| part.count).sum();
        Self::of_parts(title, parts, whole)
    }
}
