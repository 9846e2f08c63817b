//! A trend as a terminal shows it.

use std::fmt;

use mcptt_settings::printable;

use super::Trend;
use crate::compare::text::value_cell;
use crate::format::{self, plural};
use crate::table::cells;

impl Trend {
    pub(crate) fn headline(&self) -> String {
        let results = plural(self.nights.len(), "result");
        let profiles = plural(self.profiles().count(), "profile");
        let mut headline = if self.shifts.is_empty() {
            format!("no lasting change in {results} of {profiles}")
        } else {
            let changes = plural(self.shifts.len(), "lasting change");
            let worse = self.shifts.iter().filter(|shift| shift.worse).count();
            format!("{changes} in {results} of {profiles}, {worse} for the worse")
        };
        let missed = self.missed_thresholds.iter().filter(|miss| miss.still_missed).count();
        if missed > 0 {
            headline = format!("{}; {headline}", plural(missed, "newly missed threshold"));
        }
        headline
    }

    pub(crate) fn shift_rows(&self) -> Vec<Vec<String>> {
        let mut rows = vec![cells(["figure", "since", "before", "after", ""])];
        for shift in &self.shifts {
            rows.push(vec![
                printable(&format!("{} {}", shift.profile, shift.figure)),
                printable(&shift.folder),
                format::in_unit(shift.before, shift.unit),
                format::in_unit(shift.after, shift.unit),
                if shift.worse { "WORSE" } else { "better" }.to_owned(),
            ]);
        }
        rows
    }

    pub(crate) fn miss_rows(&self) -> Vec<Vec<String>> {
        let mut rows = vec![cells(["threshold", "limit", "first missed", "before", "after", ""])];
        for miss in &self.missed_thresholds {
            let change = &miss.change;
            rows.push(vec![
                printable(&format!("{} {}", miss.profile, change.key)),
                change.limit_cell(),
                printable(&miss.folder),
                value_cell(change.base, &change.unit),
                value_cell(change.new, &change.unit),
                if miss.still_missed { "MISSED" } else { "no longer missed" }.to_owned(),
            ]);
        }
        rows
    }
}

impl fmt::Display for Trend {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for rows in [self.shift_rows(), self.miss_rows()] {
            if rows.len() > 1 {
                writeln!(out, "{}", format::columns(&rows))?;
            }
        }
        for note in &self.notes {
            writeln!(out, "note: {}", printable(note))?;
        }
        writeln!(out, "trend: {}", self.headline())
    }
}
