//! Takes a list's rows, whatever its format, and hands their cells on by column.

use super::header::{Header, Heading};
use super::{Cell, CellKind, Fault, List, Row};

type OnRow<'a> = &'a mut dyn FnMut(&Row<'_>) -> Result<(), String>;

pub(super) struct Rows<'a> {
    list: &'a List<'a>,
    on_row: OnRow<'a>,
    header: Option<Header<'a>>,
    has_rows: bool,
    /// The name of a password column that holds a number.
    numeric_passwords: Option<&'a str>,
    notes: Vec<String>,
}

impl<'a> Rows<'a> {
    pub(super) fn new(list: &'a List<'a>, on_row: OnRow<'a>) -> Self {
        Self { list, on_row, header: None, has_rows: false, numeric_passwords: None, notes: Vec::new() }
    }

    pub(super) fn header(&self) -> Option<&Header<'a>> {
        self.header.as_ref()
    }

    pub(super) fn note(&mut self, note: String) {
        self.notes.push(note);
    }

    /// The first row is the header. An error is the cause.
    pub(super) fn add(&mut self, cells: &[Cell<'_>]) -> Result<(), String> {
        let Some(header) = &self.header else {
            self.header = Some(Header::read(self.list, cells)?);
            return Ok(());
        };
        if cells.is_empty() || self.is_comment(header, cells)? {
            return Ok(());
        }
        let mut row = Row(Vec::new());
        for cell in cells {
            let column = match header.heading(cell.index) {
                Heading::Known(column) => column,
                Heading::Unread => continue,
                Heading::Blank => return Err(format!("cell {} stands under no column's name", cell.index + 1)),
            };
            match cell.kind {
                CellKind::Unusable(why) => return Err(format!("{} {why}", column.name)),
                CellKind::Number if column.is_password => self.numeric_passwords = Some(column.name),
                _ => {}
            }
            if cell.text.contains(|letter: char| letter.is_ascii_control() && !letter.is_whitespace()) {
                return Err(format!("{} has a control character in it, such as a terminal's colour code", column.name));
            }
            row.0.push((column.name, &cell.text));
        }
        self.has_rows = true;
        (self.on_row)(&row)
    }

    fn is_comment(&self, header: &Header<'_>, cells: &[Cell<'_>]) -> Result<bool, String> {
        let first = &cells[0];
        if !first.text.starts_with('#') {
            return Ok(false);
        }
        let key = self.list.key().name;
        if matches!(header.heading(first.index), Heading::Known(column) if column.name == key) {
            return Ok(true);
        }
        if first.index > 0 {
            return Ok(false);
        }
        if cells.len() == 1 {
            return Ok(true);
        }
        Err(format!("the # could start a comment or a value; remove it, or make {key} the first column"))
    }

    /// Returns the notes.
    pub(super) fn finish(mut self) -> Result<Vec<String>, Fault> {
        if !self.has_rows {
            return Err(Fault::whole("it has no rows"));
        }
        self.notes.extend(self.header.as_ref().and_then(Header::note));
        if let Some(name) = self.numeric_passwords {
            self.notes.push(format!("{name} holds numbers, which are read without leading zeros; format it as text"));
        }
        Ok(self.notes)
    }
}
