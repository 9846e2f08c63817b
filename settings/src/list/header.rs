//! What a list's header says of each column.

use super::{Cell, Column, List};
use crate::suggestion;

/// Every list may have these. They are not read, and that needs no note.
const REMARKS: [&str; 8] = ["name", "note", "notes", "comment", "comments", "remark", "remarks", "description"];
const NAMES_SHOWN: usize = 10;
const CHARACTERS_SHOWN: usize = 30;

#[derive(Clone, Copy, Debug)]
pub(super) enum Heading<'a> {
    Blank,
    Unread,
    Known(&'a Column<'a>),
}

#[derive(Debug)]
pub(super) struct Header<'a> {
    headings: Vec<Heading<'a>>,
    /// The names that are neither known nor those of remarks.
    others: Vec<String>,
}

impl<'a> Header<'a> {
    pub(super) fn read(list: &List<'a>, cells: &[Cell<'_>]) -> Result<Self, String> {
        let mut header = Self { headings: Vec::new(), others: Vec::new() };
        for cell in cells.iter().filter(|cell| !cell.text.is_empty()) {
            let heading = header.read_heading(list, &cell.text)?;
            header.headings.resize(cell.index, Heading::Blank);
            header.headings.push(heading);
        }
        for column in list.columns {
            if header.has(column) || !column.catches_slips {
                continue;
            }
            // A column that is left out gives every row its default, so a name that may stand for it is refused.
            if let Some(other) = header.others.iter().find(|other| is_shortened(other, column.name)) {
                return Err(near_miss(other, column.name));
            }
            if column.looks_right.is_some() {
                return Err(format!("the column {} is missing", column.name));
            }
        }
        Ok(header)
    }

    fn read_heading(&mut self, list: &List<'a>, text: &str) -> Result<Heading<'a>, String> {
        if let Some(column) = list.columns.iter().find(|column| column.is_named(text)) {
            if self.has(column) {
                return Err(format!("the column {} is there twice, the second time as \"{text}\"", column.name));
            }
            return Ok(Heading::Known(column));
        }
        if REMARKS.iter().any(|remark| is_same_name(text, remark)) {
            return Ok(Heading::Unread);
        }
        if list.refuses_other_columns {
            let hint = suggestion(text, list.columns.iter().map(|column| column.name).chain(REMARKS));
            return Err(format!("there is no column \"{text}\"{hint}"));
        }
        if let Some(column) = list.columns.iter().find(|column| column.catches_slips && is_misspelt(text, column.name))
        {
            return Err(near_miss(text, column.name));
        }
        self.others.push(text.to_owned());
        Ok(Heading::Unread)
    }

    fn has(&self, column: &Column<'_>) -> bool {
        self.known().any(|(_, known)| known.name == column.name)
    }

    pub(super) fn heading(&self, index: usize) -> Heading<'a> {
        self.headings.get(index).copied().unwrap_or(Heading::Blank)
    }

    /// Each column that is read, after its place.
    pub(super) fn known(&self) -> impl Iterator<Item = (usize, &'a Column<'a>)> {
        self.headings.iter().enumerate().filter_map(|(index, heading)| match heading {
            Heading::Known(column) => Some((index, *column)),
            _ => None,
        })
    }

    pub(super) fn width(&self) -> usize {
        self.headings.len()
    }

    /// Names the columns that are read past.
    pub(super) fn note(&self) -> Option<String> {
        let shown: Vec<String> = self.others.iter().take(NAMES_SHOWN).map(|name| shorten(name)).collect();
        let names = shown.join(", ");
        match self.others.len() {
            0 => None,
            1 => Some(format!("the column {names} is not read")),
            2..=NAMES_SHOWN => Some(format!("the columns {names} are not read")),
            count => Some(format!("the columns {names} and {} more are not read", count - NAMES_SHOWN)),
        }
    }
}

impl Column<'_> {
    pub(super) fn has_own_name(&self, text: &str) -> bool {
        is_same_name(text, self.name)
    }

    pub(super) fn is_named(&self, text: &str) -> bool {
        self.has_own_name(text) || self.other_names.iter().any(|name| is_same_name(text, name))
    }

    /// As in `user_id or MCPTT ID`.
    pub(super) fn usual_names(&self) -> String {
        match self.other_names.first() {
            Some(other) => format!("{} or {other}", self.name),
            None => self.name.to_owned(),
        }
    }
}

/// Whether a row that starts so is a comment, and so no header. A `#` alone heads a column of row numbers.
pub(super) fn starts_comment(first_cell: &str) -> bool {
    let first_cell = first_cell.trim();
    first_cell.starts_with('#') && first_cell != "#"
}

/// `User ID`, `user_id` and `UserID` have the same letters.
fn letters(name: &str) -> impl Iterator<Item = char> {
    let name = name.trim().trim_matches('"').trim();
    name.chars().filter(|letter| !matches!(letter, ' ' | '-' | '_' | '\u{A0}' | '\n')).flat_map(char::to_lowercase)
}

fn is_same_name(text: &str, name: &str) -> bool {
    letters(text).eq(letters(name))
}

/// One slip in a short name, or two in a long one.
fn is_misspelt(text: &str, name: &str) -> bool {
    let name: String = letters(name).collect();
    let slips = if name.len() > 6 { 2 } else { 1 };
    // Anything longer is too far off in any case.
    let text: String = letters(text).take(name.len() + slips + 1).collect();
    strsim::osa_distance(&text, &name) <= slips
}

/// As `prio` is for `priority`.
fn is_shortened(text: &str, name: &str) -> bool {
    let name: String = letters(name).collect();
    let text: String = letters(text.trim_end_matches('.')).take(name.len() + 1).collect();
    text.len() >= 3 && name.starts_with(&text)
}

fn near_miss(text: &str, name: &str) -> String {
    format!("there is no column \"{}\"; did you mean {name}? If not, rename it to note", shorten(text))
}

fn shorten(name: &str) -> String {
    match name.char_indices().nth(CHARACTERS_SHOWN) {
        Some((end, _)) => format!("{}…", &name[..end]),
        None => name.to_owned(),
    }
}
