//! A comparison as a terminal shows it, and as Markdown for a pull request.

use std::fmt;

use mcptt_settings::printable;

use super::{Change, Comparison, Judgement, Side, ThresholdChange};
use crate::format::{self, columns};
use crate::table::cells;

impl Judgement {
    fn words(self) -> &'static str {
        match self {
            Self::Regression => "REGRESSION",
            Self::Improvement => "better",
            Self::WithinTolerance => "within tolerance",
            Self::WithinNoise => "within noise",
            Self::TooLittleData => "too little data",
            Self::NotJudged => "not judged",
            Self::Met => "met",
            Self::AlreadyMissed => "already missed",
        }
    }
}

/// A value in its unit, or that there is none.
pub(crate) fn value_cell(value: Option<f64>, unit: &str) -> String {
    value.map_or("no samples".to_owned(), |value| format::in_unit(value, unit))
}

impl Change {
    fn cells(&self) -> Vec<String> {
        let mut judgement = self.judgement.words().to_owned();
        if self.bad_run.is_some() {
            judgement += " in one run";
        }
        vec![
            self.figure.clone(),
            value_cell(self.base, self.unit),
            value_cell(self.new, self.unit),
            self.change_cell().unwrap_or("-".to_owned()),
            self.noise_cell().unwrap_or("-".to_owned()),
            judgement,
        ]
    }

    pub(crate) fn change_cell(&self) -> Option<String> {
        self.distance_to(self.new?)
    }

    fn noise_cell(&self) -> Option<String> {
        let [low, high] = self.noise?;
        if !self.is_count && high >= 10.0 * self.base? {
            return Some("over tenfold".to_owned());
        }
        Some(format!("{} to {}", self.distance_to(low)?, self.distance_to(high)?))
    }

    /// From the base. Shares differ by percentage points, fault counters by a number, and the rest by a percentage.
    pub(crate) fn distance_to(&self, value: f64) -> Option<String> {
        let base = self.base?;
        if value == base {
            return Some("0".to_owned());
        }
        if self.is_count {
            let sign = if value < base { "-" } else { "+" };
            let amount = format::in_unit((value - base).abs(), self.unit).replace('%', " pt");
            return Some(format!("{sign}{amount}"));
        }
        if base > 0.0 { Some(format::signed_percent(value / base - 1.0)) } else { None }
    }
}

impl ThresholdChange {
    pub(crate) fn limit_cell(&self) -> String {
        format!("{} {}", printable(&self.comparison), format::in_unit(self.limit, &self.unit))
    }
}

impl Side {
    pub(crate) fn line(&self) -> String {
        let runs = format::plural(self.runs, "run");
        printable(&format!("{} ({runs} of {}, from {})", self.path, self.profile, self.started_at))
    }
}

impl Comparison {
    pub(crate) fn having(&self, judgement: Judgement) -> impl Iterator<Item = &Change> {
        self.figures.iter().filter(move |change| change.judgement == judgement)
    }

    pub(crate) fn newly_missed(&self) -> impl Iterator<Item = &ThresholdChange> {
        self.thresholds.iter().filter(|threshold| threshold.judgement == Judgement::Regression)
    }

    pub(crate) fn headline(&self) -> String {
        let bar = format!("beyond both the noise and the tolerance of {}", format::percent(self.tolerance));
        // These have a measured noise, and it is too wide to clear them.
        let doubtful = self.having(Judgement::TooLittleData).filter(|change| change.noise.is_some());
        let doubtful: Vec<&str> = doubtful.map(|change| change.figure.as_str()).collect();
        if !self.regression && !doubtful.is_empty() {
            return format!(
                "cannot tell: {} more than doubled, but the noise is too wide to judge that; run each side with \
                --repeat 5",
                doubtful.join(", ")
            );
        }
        if !self.regression {
            return format!("no regression {bar}");
        }
        let figures: Vec<&str> = self.having(Judgement::Regression).map(|change| change.figure.as_str()).collect();
        let thresholds: Vec<String> = self.newly_missed().map(|threshold| printable(&threshold.key)).collect();
        let mut causes = Vec::new();
        if !figures.is_empty() {
            causes.push(format!("{bar}: {}", figures.join(", ")));
        }
        if !thresholds.is_empty() {
            let count = format::plural(thresholds.len(), "newly missed threshold");
            causes.push(format!("by {count}: {}", thresholds.join(", ")));
        }
        format!("regression {}", causes.join("; and "))
    }

    pub(crate) fn threshold_rows(&self) -> Vec<Vec<String>> {
        let mut rows = vec![cells(["threshold", "limit", "base", "new", ""])];
        for threshold in &self.thresholds {
            let side_cell = |value: Option<f64>, missed: usize, runs: usize| {
                let value = value_cell(value, &threshold.unit);
                match missed {
                    0 => value,
                    _ if runs == 1 => format!("{value}, missed"),
                    _ => format!("{value}, missed in {missed} of {runs}"),
                }
            };
            rows.push(vec![
                printable(&threshold.key),
                threshold.limit_cell(),
                side_cell(threshold.base, threshold.base_missed, self.base.runs),
                side_cell(threshold.new, threshold.new_missed, self.new.runs),
                threshold.judgement.words().to_owned(),
            ]);
        }
        rows
    }

    pub(crate) fn rows<'a>(changes: impl IntoIterator<Item = &'a Change>) -> Vec<Vec<String>> {
        let mut rows = vec![cells(["figure", "base", "new", "change", "noise", ""])];
        rows.extend(changes.into_iter().map(Change::cells));
        rows
    }

    pub(crate) fn difference_rows(&self) -> Vec<Vec<String>> {
        let mut rows = vec![cells(["differs in", "base", "new"])];
        for difference in &self.differences {
            rows.push(difference.cells().into());
        }
        rows
    }

    /// What moved comes first, and the whole table is folded away below it.
    pub fn to_markdown(&self) -> String {
        let title = if self.regression { "Regression" } else { "No regression" };
        let mut text = format!("### {title}\n\nResult: {}.\n\n", escape(&self.headline()));
        text += &format!("- Base: {}\n", escape(&self.base.line()));
        text += &format!("- New: {}\n", escape(&self.new.line()));
        for note in &self.notes {
            text += &format!("- Note: {}\n", escape(&printable(note)));
        }
        let moved = Self::rows(self.having(Judgement::Regression).chain(self.having(Judgement::Improvement)));
        for rows in [moved, self.threshold_rows(), self.difference_rows()] {
            if rows.len() > 1 {
                text += &markdown(&rows);
            }
        }
        let all = markdown(&Self::rows(&self.figures));
        text + &format!("\n<details><summary>All figures</summary>\n{all}\n</details>\n")
    }
}

/// Nothing in it can make a link, a mention, a tag or a new cell.
fn escape(text: &str) -> String {
    // A word joiner is invisible, and keeps a forge from reading a user, a ticket or an address.
    const JOINER: &str = "&#8288;";
    let mut escaped = String::new();
    for letter in text.chars() {
        match letter {
            '\\' | '`' | '*' | '_' | '[' | ']' | '|' | '~' | '$' | '!' => escaped += &format!("\\{letter}"),
            '<' | '>' | '&' => escaped += &format!("&#{};", u32::from(letter)),
            '@' | '#' => escaped += &format!("{letter}{JOINER}"),
            _ => escaped.push(letter),
        }
    }
    escaped.replace("://", &format!(":{JOINER}//")).replace("www.", &format!("www{JOINER}."))
}

/// The first row is the head. The first column is aligned to the left, and the others to the right.
fn markdown(rows: &[Vec<String>]) -> String {
    let mut text = "\n".to_owned();
    for (index, row) in rows.iter().enumerate() {
        let cells: Vec<String> = row.iter().map(|cell| escape(cell)).collect();
        text += &format!("| {} |\n", cells.join(" | "));
        if index == 0 {
            text += &format!("|---|{}\n", "--:|".repeat(row.len() - 1));
        }
    }
    text
}

impl fmt::Display for Comparison {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "base: {}\nnew:  {}\n", self.base.line(), self.new.line())?;
        if !self.figures.is_empty() {
            out.write_str(&columns(&Self::rows(&self.figures)))?;
            writeln!(out, "(noise = the change that two equal sides could show; pt = percentage points)\n")?;
        }
        for rows in [self.threshold_rows(), self.difference_rows()] {
            if rows.len() > 1 {
                writeln!(out, "{}", columns(&rows))?;
            }
        }
        for note in &self.notes {
            writeln!(out, "note: {}", printable(note))?;
        }
        writeln!(out, "result: {}", self.headline())
    }
}
