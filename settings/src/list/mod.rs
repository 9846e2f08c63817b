//! Lists of users, callees and pairs: CSV files as spreadsheets and databases write them, and Excel workbooks.
//!
//! No error or note repeats a cell below the header, since a slipped cell can put a password into any column.

mod archive;
mod csv;
mod header;
mod rows;
mod workbook;

use std::borrow::Cow;
use std::path::Path;

use crate::{Settings, file};
use rows::Rows;

/// Of the file, of all that a workbook unpacks to, and of the text in its cells.
const MAX_MIB: u64 = 256;
/// Twice what a spreadsheet holds.
const MAX_LINES: usize = 1 << 21;
/// Twice what a spreadsheet holds.
const MAX_COLUMNS: usize = 1 << 15;
const MAX_ROW_MIB: usize = 1;
const MAX_ROW_BYTES: usize = MAX_ROW_MIB << 20;

/// What operators call the column `user_id`.
pub const MCPTT_ID_NAMES: &[&str] = &["MCPTT ID", "MCPTT user ID"];

/// A column that a list may have.
#[derive(Clone, Copy, Debug)]
pub struct Column<'a> {
    pub(crate) name: &'a str,
    other_names: &'a [&'a str],
    /// Only a required column has it.
    looks_right: Option<fn(&str) -> bool>,
    is_password: bool,
    /// Whether a name that is nearly its own is refused.
    catches_slips: bool,
}

impl<'a> Column<'a> {
    /// A column that may be left out.
    pub const fn optional(name: &'a str) -> Self {
        Self { name, other_names: &[], looks_right: None, is_password: false, catches_slips: true }
    }

    /// A column that the header must have. `looks_right` says whether a text could be one of its values. That tells
    /// the rows which stray quotes have swallowed from a remark of several lines.
    pub const fn required(name: &'a str, looks_right: fn(&str) -> bool) -> Self {
        Self { looks_right: Some(looks_right), ..Self::optional(name) }
    }

    /// An optional column in which a leading zero matters, so that numbers in a workbook get a note.
    pub const fn password(name: &'a str) -> Self {
        Self { is_password: true, ..Self::optional(name) }
    }

    /// A name that is nearly this column's is taken for another column's. That suits a very short name, and one that
    /// lists had no need to avoid when they were written.
    pub const fn exact(self) -> Self {
        Self { catches_slips: false, ..self }
    }

    /// The header may call it by one of these names instead.
    pub const fn also_named(self, other_names: &'a [&'a str]) -> Self {
        Self { other_names, ..self }
    }
}

/// A row's cells in the known columns, without the empty ones.
#[derive(Debug)]
pub struct Row<'a>(Vec<(&'a str, &'a str)>);

impl<'a> Row<'a> {
    /// Each cell, after its column's name.
    pub fn cells(&self) -> &[(&'a str, &'a str)] {
        &self.0
    }

    /// The cell in this column, unless it is empty.
    pub fn get(&self, column: &str) -> Option<&'a str> {
        self.0.iter().find(|(name, _)| *name == column).map(|(_, cell)| *cell)
    }

    /// The cell in this column, which must not be empty.
    pub fn require(&self, column: &str) -> Result<&'a str, String> {
        self.get(column).ok_or_else(|| format!("{column} is empty"))
    }
}

/// A kind of list.
#[derive(Clone, Copy, Debug)]
pub struct List<'a> {
    pub(crate) columns: &'a [Column<'a>],
    pub(crate) refuses_other_columns: bool,
}

impl<'a> List<'a> {
    /// The line that names the first of `columns` is the header.
    pub const fn new(columns: &'a [Column<'a>]) -> Self {
        Self { columns, refuses_other_columns: false }
    }

    /// Reads the file at `path`, which is the value of `key`. Notes and errors are left in `settings`.
    pub fn read(
        &self,
        settings: &mut Settings,
        key: &str,
        path: &str,
        on_row: impl FnMut(&Row<'_>) -> Result<(), String>,
    ) {
        let path = settings.locate(key, path);
        match self.read_file(&path, on_row) {
            Ok(notes) => {
                for note in notes {
                    settings.note(key, &note);
                }
            }
            Err(cause) => settings.reject(key, cause),
        }
    }

    /// Reads a file's contents, whose first bytes tell its format, and returns the notes. An error starts with `name`.
    pub fn read_bytes(
        &self,
        name: &str,
        bytes: Vec<u8>,
        mut on_row: impl FnMut(&Row<'_>) -> Result<(), String>,
    ) -> Result<Vec<String>, String> {
        let mut rows = Rows::new(self, &mut on_row);
        let read = match bytes[..] {
            _ if self.columns.is_empty() => Err(Fault::whole("no column was asked for")),
            [b'P', b'K', 3, 4, ..] => workbook::read(self, &bytes, &mut rows),
            [0xD0, 0xCF, 0x11, 0xE0, ..] => Err(Fault::whole(
                "it is an Excel workbook in the old .xls format, or an encrypted one; save it as plain .xlsx or as CSV",
            )),
            [0x1F, 0x8B, ..] => Err(Fault::whole("it is compressed with gzip; unpack it")),
            _ => csv::read(self, bytes, &mut rows),
        };
        read.and_then(|()| rows.finish()).map_err(|fault| match fault.place {
            Some(place) => format!("{name}, {place}: {}", fault.cause),
            None => format!("{name}: {}", fault.cause),
        })
    }

    pub(crate) fn read_file(
        &self,
        path: &Path,
        on_row: impl FnMut(&Row<'_>) -> Result<(), String>,
    ) -> Result<Vec<String>, String> {
        let name = path.display().to_string();
        let bytes = file::read_bytes(path, MAX_MIB).map_err(|cause| format!("{name}: {cause}"))?;
        self.read_bytes(&name, bytes, on_row)
    }

    /// The column whose name marks the header.
    fn key(&self) -> &Column<'a> {
        &self.columns[0]
    }
}

/// Puts `sip:` in front of an ID such as `alice@example.org`. Any other text stays as it is.
pub fn with_sip_scheme(id: &str) -> Cow<'_, str> {
    match id.split_once('@') {
        Some((user, _)) if !user.contains([':', '#']) => format!("sip:{id}").into(),
        _ => id.into(),
    }
}

/// A cell that is not empty.
#[derive(Debug)]
struct Cell<'a> {
    /// Its column's place, from 0.
    index: usize,
    text: Cow<'a, str>,
    kind: CellKind,
}

impl<'a> Cell<'a> {
    /// Leaves out the blanks around the text, with the NULs that pad a fixed-width export.
    fn new(index: usize, text: Cow<'a, str>, kind: CellKind) -> Self {
        let is_blank = |letter: char| letter.is_whitespace() || matches!(letter, '\0' | '\u{200B}' | '\u{FEFF}');
        let text = match text {
            Cow::Borrowed(text) => text.trim_matches(is_blank).into(),
            Cow::Owned(text) => text.trim_matches(is_blank).to_owned().into(),
        };
        Self { index, text, kind }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum CellKind {
    Text,
    Number,
    /// It does not hold what its author meant. The words say why, and follow the column's name.
    Unusable(&'static str),
}

/// What is wrong with a file, and where.
#[derive(Debug)]
struct Fault {
    place: Option<String>,
    cause: String,
}

impl Fault {
    fn whole(cause: impl Into<String>) -> Self {
        Self { place: None, cause: cause.into() }
    }

    fn at(place: String, cause: impl Into<String>) -> Self {
        Self { place: Some(place), cause: cause.into() }
    }
}

fn row_too_long() -> String {
    format!("the row is longer than the limit of {MAX_ROW_MIB} MiB")
}

fn row_too_wide() -> String {
    format!("the row has more columns than the limit of {MAX_COLUMNS}")
}
