//! A comparison as a terminal shows it, and as Markdown for a pull request.

use std::fmt;

use mcptt_settings::printable;

use super::{Change, Comparison, Difference, Judgement, Side};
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
        }
    }
}

impl Change {
    pub(crate) fn cells(&self) -> Vec<String> {
        let value =
            |value: Option<f64>| value.map_or("no samples".to_owned(), |value| format::in_unit(value, self.unit));
        // Shares differ by percentage points.
        let amount = |amount: f64| format::in_unit(amount, self.unit).replace('%', " pt");
        let change = match self.base.zip(self.new).map(|(base, new)| new - base) {
            Some(0.0) => Some("0".to_owned()),
            Some(by) if self.is_linear => Some(format!("{}{}", if by < 0.0 { "-" } else { "+" }, amount(by.abs()))),
            _ => self.change.map(format::signed_percent),
        };
        let noise = self.base.zip(self.noise).map(|(base, [low, high])| match high / base - 1.0 {
            _ if self.is_linear => format!("±{}", amount(high - base)),
            9.0.. => "over tenfold".to_owned(),
            up => format!("{} to {}", format::signed_percent(low / base - 1.0), format::signed_percent(up)),
        });
        let [change, noise] = [change, noise].map(|cell| cell.unwrap_or("-".to_owned()));
        vec![self.figure.clone(), value(self.base), value(self.new), change, noise, self.judgement.words().to_owned()]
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

    pub(crate) fn headline(&self) -> String {
        let names: Vec<&str> = self.having(Judgement::Regression).map(|change| change.figure.as_str()).collect();
        let bar = format!("beyond both the noise and the tolerance of {}", format::percent(self.tolerance));
        match self.regression {
            true => format!("regression {bar}: {}", names.join(", ")),
            false => format!("no regression {bar}"),
        }
    }

    pub(crate) fn rows<'a>(changes: impl IntoIterator<Item = &'a Change>) -> Vec<Vec<String>> {
        let head = cells(["figure", "base", "new", "change", "noise", ""]);
        [head].into_iter().chain(changes.into_iter().map(Change::cells)).collect()
    }

    pub(crate) fn difference_rows(&self) -> Vec<Vec<String>> {
        [cells(["differs in", "base", "new"])]
            .into_iter()
            .chain(self.differences.iter().map(Difference::cells))
            .collect()
    }

    /// What moved comes first, and the whole table is folded away below it.
    pub fn to_markdown(&self) -> String {
        let title = if self.regression { "Regression" } else { "No regression" };
        let (base, new) = (escape(&self.base.line()), escape(&self.new.line()));
        let mut text =
            format!("### {title}\n\nResult: {}.\n\n- Base: {base}\n- New: {new}\n", escape(&self.headline()));
        text.extend(self.notes.iter().map(|note| format!("- Note: {}\n", escape(&printable(note)))));
        let moved = Self::rows(self.having(Judgement::Regression).chain(self.having(Judgement::Improvement)));
        text.extend([moved, self.difference_rows()].iter().filter(|rows| rows.len() > 1).map(|rows| markdown(rows)));
        let all = markdown(&Self::rows(&self.figures));
        text + &format!("\n<details><summary>All figures</summary>\n{all}\n</details>\n")
    }
}

/// Nothing in it can make a link, a mention, a tag or a new cell.
fn escape(text: &str) -> String {
    let letter = |letter: char| match letter {
        '\\' | '`' | '*' | '_' | '[' | ']' | '|' | '~' | '$' | '!' => format!("\\{letter}"),
        '<' | '>' | '&' => format!("&#{};", u32::from(letter)),
        // A word joiner is invisible, and keeps a forge from reading a user, a ticket or an address.
        '@' | '#' => format!("{letter}&#8288;"),
        _ => letter.to_string(),
    };
    text.chars().map(letter).collect::<String>().replace("://", ":&#8288;//").replace("www.", "www&#8288;.")
}

fn markdown(rows: &[Vec<String>]) -> String {
    let line =
        |row: &Vec<String>| format!("| {} |\n", row.iter().map(|cell| escape(cell)).collect::<Vec<_>>().join(" | "));
    let body: String = rows[1..].iter().map(line).collect();
    format!("\n{}|---|{}\n{body}", line(&rows[0]), "--:|".repeat(rows[0].len() - 1))
}

impl fmt::Display for Comparison {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "base: {}\nnew:  {}\n", self.base.line(), self.new.line())?;
        writeln!(out, "{}", columns(&Self::rows(&self.figures)))?;
        if !self.differences.is_empty() {
            writeln!(out, "{}", columns(&self.difference_rows()))?;
        }
        self.notes.iter().try_for_each(|note| writeln!(out, "note: {}", printable(note)))?;
        writeln!(out, "result: {}", self.headline())
    }
}
