//! Lists in Excel workbooks (.xlsx, ECMA-376). Cells are read one by one, so a sheet's declared size costs nothing.

use std::borrow::Cow;
use std::io::Cursor;

use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx, XlsxCellReader};

use super::archive::{self, DAMAGED};
use super::header::starts_comment;
use super::{Cell, CellKind, Fault, List, MAX_COLUMNS, MAX_LINES, MAX_MIB, MAX_ROW_BYTES, Rows};
use super::{row_too_long, row_too_wide};

const MAX_SHEETS: usize = 1000;
/// A spreadsheet keeps 15 digits of a number.
const FIRST_INEXACT_NUMBER: f64 = 1e15;

type Workbook<'a> = Xlsx<Cursor<&'a [u8]>>;

pub(super) fn read(list: &List<'_>, bytes: &[u8], rows: &mut Rows<'_>) -> Result<(), Fault> {
    archive::check(bytes).map_err(Fault::whole)?;
    let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(damaged)?;
    let name = find_sheet(list, &mut workbook)?;
    if workbook.sheets_metadata().len() > 1 {
        rows.note(format!("only the sheet \"{name}\" is read"));
    }
    let mut sheet = Sheet::open(&mut workbook, &name)?;
    let Some(header) = sheet.find_header(list)? else { return Err(Fault::whole(DAMAGED)) };
    let header_number = header.number;
    let mut next = Some(header);
    while let Some(row) = next {
        rows.add(&row.cells).map_err(|cause| in_row(&name, row.number, cause))?;
        next = sheet.next_row()?;
    }
    let last_number = sheet.last_number;
    drop(sheet);

    // Only the first of merged cells has the value, so the other rows would silently get the default.
    let Some(header) = rows.header() else { return Ok(()) };
    for range in workbook.merge_cells_by_sheet_name(&name).map_err(damaged)? {
        let first = range.start.0 + 1;
        let last = range.end.0 + 1;
        if first == last || first <= header_number || first >= last_number {
            continue;
        }
        let columns = range.start.1 as usize..=range.end.1 as usize;
        if let Some((_, column)) = header.known().find(|(index, _)| columns.contains(index)) {
            let cause = format!("{} is merged with the cells below it; give each row its own value", column.name);
            return Err(in_row(&name, first, cause));
        }
    }
    Ok(())
}

/// Calamine's own words are left out, as they can quote a cell.
fn damaged(_: calamine::XlsxError) -> Fault {
    Fault::whole(DAMAGED)
}

fn in_row(sheet: &str, number: u32, cause: impl Into<String>) -> Fault {
    Fault::at(format!("sheet \"{sheet}\", row {number}"), cause)
}

/// The name of the one visible sheet that has the list's header.
fn find_sheet(list: &List<'_>, workbook: &mut Workbook<'_>) -> Result<String, Fault> {
    if workbook.sheets_metadata().len() > MAX_SHEETS {
        return Err(Fault::whole(format!("the workbook has more sheets than the limit of {MAX_SHEETS}")));
    }
    let mut found: Option<String> = None;
    for sheet in workbook.sheets_metadata().to_vec() {
        if sheet.typ != SheetType::WorkSheet || sheet.visible != SheetVisible::Visible {
            continue;
        }
        if Sheet::open(workbook, &sheet.name)?.find_header(list)?.is_none() {
            continue;
        }
        if let Some(first) = found {
            return Err(Fault::whole(format!(
                "the sheets \"{first}\" and \"{}\" both have a column {}; hide or remove the one that is not meant",
                sheet.name,
                list.key().name
            )));
        }
        found = Some(sheet.name);
    }
    let names = list.key().usual_names();
    found.ok_or_else(|| Fault::whole(format!("no visible sheet of the workbook names a column {names}")))
}

struct SheetRow<'a> {
    /// From 1, as a spreadsheet shows it.
    number: u32,
    cells: Vec<Cell<'a>>,
}

/// Gathers a sheet's cells into rows.
struct Sheet<'a, 'file> {
    name: &'a str,
    reader: XlsxCellReader<'a, Cursor<&'file [u8]>>,
    /// The first cell of the next row, after that row's number.
    ahead: Option<(u32, Cell<'a>)>,
    last_number: u32,
    row_count: usize,
    /// Of all cells so far. Many cells can share one long text, so the size of the file does not bound this.
    text_bytes: u64,
}

impl<'a, 'file> Sheet<'a, 'file> {
    fn open(workbook: &'a mut Workbook<'file>, name: &'a str) -> Result<Self, Fault> {
        let reader = workbook.worksheet_cells_reader(name).map_err(damaged)?;
        let mut sheet = Self { name, reader, ahead: None, last_number: 0, row_count: 0, text_bytes: 0 };
        sheet.ahead = sheet.next_cell()?;
        Ok(sheet)
    }

    fn find_header(&mut self, list: &List<'_>) -> Result<Option<SheetRow<'a>>, Fault> {
        while let Some(row) = self.next_row()? {
            let is_comment = starts_comment(&row.cells[0].text);
            if !is_comment && row.cells.iter().any(|cell| list.key().is_named(&cell.text)) {
                return Ok(Some(row));
            }
        }
        Ok(None)
    }

    /// The next row that is not empty.
    fn next_row(&mut self) -> Result<Option<SheetRow<'a>>, Fault> {
        let Some((number, _)) = self.ahead else { return Ok(None) };
        self.row_count += 1;
        if self.row_count > MAX_LINES {
            return Err(Fault::whole(format!("it has more rows than the limit of {MAX_LINES}")));
        }
        let mut cells: Vec<Cell<'a>> = Vec::new();
        let mut row_bytes = 0;
        while let Some((_, cell)) = self.ahead.take_if(|(next_number, _)| *next_number == number) {
            row_bytes += cell.text.len();
            if row_bytes > MAX_ROW_BYTES {
                return Err(in_row(self.name, number, row_too_long()));
            }
            if cell.index >= MAX_COLUMNS {
                return Err(in_row(self.name, number, row_too_wide()));
            }
            let is_in_order = number > self.last_number && cells.last().is_none_or(|last| last.index < cell.index);
            if !is_in_order {
                return Err(Fault::whole(DAMAGED));
            }
            cells.push(cell);
            self.ahead = self.next_cell()?;
        }
        self.last_number = number;
        Ok(Some(SheetRow { number, cells }))
    }

    /// The next cell that is not empty, after its row's number.
    fn next_cell(&mut self) -> Result<Option<(u32, Cell<'a>)>, Fault> {
        while let Some(record) = self.reader.next_cell_with_formula_metadata().map_err(damaged)? {
            let (row, column) = record.pos;
            let (text, kind) = contents(record.value, record.formula.is_some());
            self.text_bytes += text.len() as u64;
            if self.text_bytes > MAX_MIB << 20 {
                return Err(Fault::whole(format!("its cells hold more text than the limit of {MAX_MIB} MiB")));
            }
            let cell = Cell::new(column as usize, text, kind);
            if !cell.text.is_empty() || matches!(kind, CellKind::Unusable(_)) {
                return Ok(Some((row + 1, cell)));
            }
        }
        Ok(None)
    }
}

fn contents(value: DataRef<'_>, is_formula: bool) -> (Cow<'_, str>, CellKind) {
    let unusable = |why| ("".into(), CellKind::Unusable(why));
    match value {
        DataRef::SharedString(text) => (text.into(), CellKind::Text),
        DataRef::String(text) => (text.into(), CellKind::Text),
        DataRef::Bool(true) => ("TRUE".into(), CellKind::Text),
        DataRef::Bool(false) => ("FALSE".into(), CellKind::Text),
        DataRef::Int(number) => (number.to_string().into(), CellKind::Number),
        DataRef::Float(number) if number.abs() < FIRST_INEXACT_NUMBER => (number.to_string().into(), CellKind::Number),
        DataRef::Float(_) => unusable("is a number that has lost its last digits; enter it as text"),
        DataRef::DateTime(_) | DataRef::DateTimeIso(_) | DataRef::DurationIso(_) => {
            unusable("has become a date or a time; enter it as text")
        }
        DataRef::Error(_) => unusable("holds the error of a formula"),
        DataRef::Empty if is_formula => {
            unusable("is a formula without a stored result; open the workbook in a spreadsheet and save it")
        }
        DataRef::Empty => ("".into(), CellKind::Text),
    }
}
