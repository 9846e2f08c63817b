//! Lists as text (RFC 4180), with commas, semicolons, tabs or bars between the cells.

use csv_core::ReadRecordResult;

use super::header::{Header, Heading, starts_comment};
use super::{Cell, CellKind, Fault, List, MAX_COLUMNS, MAX_LINES, MAX_ROW_BYTES, Rows, row_too_long, row_too_wide};
use crate::file;

const DELIMITERS: [u8; 4] = *b",;\t|";
const UNCLOSED_QUOTE: &str = "a quote (\") opens in this row and is not closed; close it or remove it";

pub(super) fn read(list: &List<'_>, bytes: Vec<u8>, rows: &mut Rows<'_>) -> Result<(), Fault> {
    let text = file::decode(bytes).map_err(Fault::whole)?;
    check_size(&text)?;
    let key = list.key();
    // The column's own name goes first, as a title above the header may well hold one of the others.
    let mut records = from_header(&text, |cell| key.has_own_name(cell))
        .or_else(|| from_header(&text, |cell| key.is_named(cell)))
        .ok_or_else(|| Fault::whole(format!("no line names a column {}", key.usual_names())))?;
    let delimiter = records.delimiter;
    let mut is_header = true;
    while let Some(record) = records.next()? {
        // A stray quote explains whatever else is wrong with its row, so it is reported first.
        let added = rows.add(&record.cells);
        match rows.header() {
            Some(header) => check_quotes(&record, header, delimiter, is_header)?,
            None if record.is_unclosed => return Err(on_line(record.line, UNCLOSED_QUOTE)),
            None => {}
        }
        added.map_err(|cause| on_line(record.line, cause))?;
        is_header = false;
    }
    Ok(())
}

fn on_line(number: usize, cause: impl Into<String>) -> Fault {
    Fault::at(format!("line {number}"), cause)
}

/// Each with its line end.
fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_inclusive(|&byte| byte == b'\n')
}

fn check_size(text: &[u8]) -> Result<(), Fault> {
    for (index, line) in lines(text).enumerate() {
        if index == MAX_LINES {
            return Err(Fault::whole(format!("it has more lines than the limit of {MAX_LINES}")));
        }
        if line.len() > MAX_ROW_BYTES {
            return Err(on_line(index + 1, row_too_long()));
        }
    }
    Ok(())
}

/// The records from the first line that has a cell for which `is_key` holds.
fn from_header(text: &[u8], is_key: impl Fn(&str) -> bool) -> Option<Records<'_>> {
    let mut start = 0;
    for (index, bytes) in lines(text).enumerate() {
        let line = String::from_utf8_lossy(bytes);
        for delimiter in DELIMITERS {
            let mut cells = line.split(char::from(delimiter)).peekable();
            let is_comment = cells.peek().is_some_and(|first| starts_comment(first));
            if !is_comment && cells.any(&is_key) {
                return Some(Records::new(&text[start..], index + 1, delimiter));
            }
        }
        start += bytes.len();
    }
    None
}

/// A quote makes one cell of all the lines up to the next quote. That is right for a remark of several lines, and
/// loses rows if the quote is a stray one.
fn check_quotes(record: &Record<'_>, header: &Header<'_>, delimiter: u8, is_header: bool) -> Result<(), Fault> {
    let line_count = lines(record.source.trim_ascii_end()).count();
    if record.is_unclosed {
        let is_in_last_column = record.width == header.width();
        let is_unread = matches!(header.heading(record.width - 1), Heading::Unread);
        let loses_nothing = line_count == 1 && is_in_last_column && is_unread;
        if !loses_nothing {
            return Err(on_line(record.line, UNCLOSED_QUOTE));
        }
    }
    if line_count <= 1 {
        return Ok(());
    }
    let is_comment = record.cells.first().is_some_and(|first| first.index == 0 && first.text.starts_with('#'));
    let own_rows = if is_header || is_comment { 0 } else { 1 };
    let rows = lines(record.source).filter(|line| looks_like_row(line, header, delimiter)).count();
    if rows > own_rows {
        let last = record.line + line_count - 1;
        let cause = format!("a quote (\") makes one cell of the rows from here to line {last}; close it or remove it");
        return Err(on_line(record.line, cause));
    }
    Ok(())
}

/// Whether the line would be a row if its quotes meant nothing.
fn looks_like_row(line: &[u8], header: &Header<'_>, delimiter: u8) -> bool {
    let line = String::from_utf8_lossy(line);
    let cells: Vec<&str> = line.split(char::from(delimiter)).map(|cell| cell.trim().trim_matches('"')).collect();
    // An ID on a line of its own is more likely to be part of a remark.
    if cells[0].starts_with('#') || cells.len() == 1 && header.width() > 1 {
        return false;
    }
    // A quoted delimiter in front of a column moves its value to the right.
    let most_moved = if line.contains('"') { cells.len().saturating_sub(header.width()) } else { 0 };
    for (index, column) in header.known() {
        let Some(looks_right) = column.looks_right else { continue };
        if !cells.iter().skip(index).take(most_moved + 1).any(|cell| looks_right(cell)) {
            return false;
        }
    }
    true
}

/// One row, which quotes can spread over several lines.
struct Record<'a> {
    /// The number of its first line.
    line: usize,
    source: &'a [u8],
    cells: Vec<Cell<'a>>,
    /// How many cells it has, with the empty ones.
    width: usize,
    /// Whether the file ends inside a quote.
    is_unclosed: bool,
}

/// Reads records into buffers of a fixed size, so that no row can take more memory than that.
struct Records<'a> {
    parser: csv_core::Reader,
    delimiter: u8,
    rest: &'a [u8],
    /// The number of the line at which `rest` starts.
    line: usize,
    cell_bytes: Vec<u8>,
    cell_ends: Vec<usize>,
}

impl<'a> Records<'a> {
    fn new(text: &'a [u8], line: usize, delimiter: u8) -> Self {
        Self {
            parser: csv_core::ReaderBuilder::new().delimiter(delimiter).build(),
            delimiter,
            rest: text,
            line,
            // The parser wants room to spare even for a line end, which it does not keep.
            cell_bytes: vec![0; MAX_ROW_BYTES + 2],
            cell_ends: vec![0; MAX_COLUMNS],
        }
    }

    fn next(&mut self) -> Result<Option<Record<'_>>, Fault> {
        while let [b'\n', rest @ ..] = self.rest {
            self.rest = rest;
            self.line += 1;
        }
        if self.rest.is_empty() {
            return Ok(None);
        }
        let line = self.line;
        let (mut result, read, written, mut width) =
            self.parser.read_record(self.rest, &mut self.cell_bytes, &mut self.cell_ends);
        let (source, rest) = self.rest.split_at(read);
        let line_ends = source.iter().filter(|&&byte| byte == b'\n').count();
        self.rest = rest;
        self.line += line_ends;

        let mut is_unclosed = false;
        if result == ReadRecordResult::InputEmpty {
            // The last line may lack its line end. A record that one does not end either is inside a quote.
            result = self.resume(b"\n", written, &mut width);
            is_unclosed = result == ReadRecordResult::InputEmpty;
        }
        if is_unclosed {
            result = self.resume(b"", written + 1, &mut width);
        }
        match result {
            ReadRecordResult::Record => {}
            ReadRecordResult::OutputEndsFull => return Err(on_line(line, row_too_wide())),
            _ if line_ends > 0 => return Err(on_line(line, UNCLOSED_QUOTE)),
            _ => return Err(on_line(line, row_too_long())),
        }
        Ok(Some(Record { line, source, cells: self.cells(width), width, is_unclosed }))
    }

    /// Goes on with a record of which `written` bytes and `width` cells are in the buffers.
    fn resume(&mut self, input: &[u8], written: usize, width: &mut usize) -> ReadRecordResult {
        let (result, _, _, more_cells) =
            self.parser.read_record(input, &mut self.cell_bytes[written..], &mut self.cell_ends[*width..]);
        *width += more_cells;
        result
    }

    fn cells(&self, width: usize) -> Vec<Cell<'_>> {
        let mut cells = Vec::new();
        let mut start = 0;
        for (index, &end) in self.cell_ends[..width].iter().enumerate() {
            let text = String::from_utf8_lossy(&self.cell_bytes[start..end]);
            start = end;
            let kind = if text.contains(char::REPLACEMENT_CHARACTER) {
                CellKind::Unusable("is in a legacy code page; save the file as UTF-8")
            } else {
                CellKind::Text
            };
            let cell = Cell::new(index, text, kind);
            if !cell.text.is_empty() {
                cells.push(cell);
            }
        }
        cells
    }
}
