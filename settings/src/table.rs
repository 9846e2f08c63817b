//! CSV files, in the forms in which spreadsheets save them.

use std::path::Path;

use crate::{read_text, suggestion};

const MAX_MIB: u64 = 256;
/// Twice what a spreadsheet holds.
const MAX_LINES: usize = 1 << 21;
/// Every table may have these, and they are not read.
const REMARKS: [&str; 8] = ["name", "note", "notes", "comment", "comments", "remark", "remarks", "description"];

/// Gives `on_row` each row's cells that are not empty, with their columns. The line that names the first of `columns`
/// is the header. An error names the file, the line and the cause.
pub fn read_table(
    path: &Path,
    columns: &[&str],
    mut on_row: impl FnMut(&[(&str, &str)]) -> Result<(), String>,
) -> Result<(), String> {
    let in_file = |cause: String| format!("{}: {cause}", path.display());
    let text = read_text(path, MAX_MIB).map_err(in_file)?;
    if text.lines().nth(MAX_LINES).is_some() {
        return Err(in_file(format!("it has more lines than the limit of {MAX_LINES}")));
    }
    let header = text.lines().zip(0..).find_map(|(line, above)| Some((delimiter(line, columns.first()?)?, above)));
    let (delimiter, above) =
        header.ok_or_else(|| in_file(format!("no line names a column {}", columns.first().unwrap_or(&""))))?;
    let table = text.splitn(above + 1, '\n').last().unwrap_or_default();
    let mut reader =
        csv::ReaderBuilder::new().delimiter(delimiter).flexible(true).has_headers(false).from_reader(table.as_bytes());
    let (mut names, mut has_rows) = (Vec::new(), false);
    for row in reader.records() {
        let row = row.map_err(|error| in_file(error.to_string()))?;
        // A row's position is in front of any empty lines before it.
        let (line, start) = row.position().map_or((0, 0), |position| (position.line(), position.byte() as usize));
        let line = (above + table.bytes().skip(start).take_while(|&byte| byte == b'\n').count()) as u64 + line;
        let cells: Vec<&str> = row.iter().map(str::trim).collect();
        let result = if names.is_empty() {
            read_header(&cells, columns).map(|header| names = header)
        } else if cells.iter().all(|cell| cell.is_empty()) {
            Ok(())
        } else if !cells[0].starts_with('#') {
            has_rows = true;
            name_cells(&names, &cells).and_then(|named| on_row(&named))
        } else if names[0] == columns[0] || cells[1..].iter().all(|cell| cell.is_empty()) {
            Ok(())
        } else {
            Err(format!("the # could start a comment or a value; remove it, or make {} the first column", columns[0]))
        };
        result.map_err(|cause| format!("{}, line {line}: {cause}", path.display()))?;
    }
    if has_rows { Ok(()) } else { Err(in_file("it has no rows".to_owned())) }
}

/// `User ID`, `user_id` and `UserID` are one name.
fn column_name(cell: &str) -> String {
    cell.trim().trim_matches('"').trim().to_lowercase().replace([' ', '-', '_', '\u{A0}'], "")
}

/// Of a line that is the header.
fn delimiter(line: &str, first_column: &str) -> Option<u8> {
    [b',', b';', b'\t', b'|']
        .into_iter()
        .find(|&delimiter| line.split(char::from(delimiter)).any(|cell| column_name(cell) == column_name(first_column)))
}

/// A misspelt column is refused, since every row would silently get its default.
fn read_header(cells: &[&str], columns: &[&str]) -> Result<Vec<String>, String> {
    let known = [columns, &REMARKS].concat();
    let name =
        |cell: &&str| known.iter().find(|&&own| column_name(own) == column_name(cell)).unwrap_or(cell).to_string();
    let names: Vec<String> = cells.iter().map(name).collect();
    for (index, name) in names.iter().enumerate().filter(|(_, name)| !name.is_empty()) {
        if !known.contains(&name.as_str()) {
            return Err(format!("there is no column \"{name}\"{}", suggestion(name, known)));
        } else if names[..index].contains(name) {
            return Err(format!("the column {name} is there twice"));
        }
    }
    Ok(names)
}

fn name_cells<'a>(names: &'a [String], cells: &[&'a str]) -> Result<Vec<(&'a str, &'a str)>, String> {
    let named = cells.iter().enumerate().map(|(index, &cell)| (names.get(index).map_or("", String::as_str), cell));
    let check = |(column, cell): (&'a str, &'a str)| match column {
        "" => Err(format!("\"{cell}\" stands under no column's name")),
        _ if cell.contains('\u{FFFD}') => Err(format!("{column} is in a legacy code page; save the file as UTF-8")),
        _ => Ok((column, cell)),
    };
    named.filter(|(column, cell)| !cell.is_empty() && !REMARKS.contains(column)).map(check).collect()
}
