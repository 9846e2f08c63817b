//! The user list as a CSV file, in the forms in which spreadsheets save one.

use std::path::Path;

use mcptt_calls::server::{User, Users};
use mcptt_settings::{parse, suggestion};

const MAX_MIB: u64 = 256;
const COLUMNS: [&str; 15] = [
    "user_id",
    "public_id",
    "password",
    "call",
    "be_called",
    "automatic",
    "manual",
    "force_answer",
    "emergency",
    "alert",
    "priority",
    "designated",
    "organisation",
    "name",
    "note",
];

/// An empty cell has the value of `anyone`. An error names the line and the cause.
pub(super) fn read(path: &Path, anyone: &User, users: &mut Users) -> Result<(), String> {
    let text = mcptt_settings::read_text(path, MAX_MIB).map_err(|cause| format!("{}: {cause}", path.display()))?;
    let at = |line: u64, cause: String| format!("{}, line {line}: {cause}", path.display());
    // A title may stand above the header.
    let header = text.lines().zip(0..).find_map(|(line, above)| Some((delimiter(line)?, above)));
    let (delimiter, above) = header.ok_or_else(|| format!("{}: no line names a column user_id", path.display()))?;
    let table = text.splitn(above + 1, '\n').last().unwrap_or_default();
    let mut reader =
        csv::ReaderBuilder::new().delimiter(delimiter).flexible(true).has_headers(false).from_reader(table.as_bytes());
    let mut columns = Vec::new();
    for row in reader.records() {
        let row = row.map_err(|error| format!("{}: {error}", path.display()))?;
        // A row's position is in front of any empty lines before it.
        let (line, start) = row.position().map_or((0, 0), |position| (position.line(), position.byte() as usize));
        let line = (above + table.bytes().skip(start).take_while(|&byte| byte == b'\n').count()) as u64 + line;
        let cells: Vec<&str> = row.iter().map(str::trim).collect();
        if columns.is_empty() {
            columns = read_header(&cells).map_err(|cause| at(line, cause))?;
        } else if cells.iter().any(|cell| !cell.is_empty()) && !cells[0].starts_with('#') {
            add(&columns, &cells, anyone.clone(), users).map_err(|cause| at(line, cause))?;
        }
    }
    if users.is_empty() { Err(format!("{}: it lists no user", path.display())) } else { Ok(()) }
}

fn column_name(cell: &str) -> String {
    cell.trim().trim_matches('"').trim().to_lowercase().replace([' ', '-', '\u{A0}'], "_")
}

/// Of a line that is the header.
fn delimiter(line: &str) -> Option<u8> {
    [b',', b';', b'\t', b'|']
        .into_iter()
        .find(|&delimiter| line.split(char::from(delimiter)).any(|cell| column_name(cell) == COLUMNS[0]))
}

/// A misspelt column is refused, since its users would silently get every right.
fn read_header(cells: &[&str]) -> Result<Vec<String>, String> {
    let names: Vec<String> = cells.iter().copied().map(column_name).collect();
    for (index, name) in names.iter().enumerate().filter(|(_, name)| !name.is_empty()) {
        if !COLUMNS.contains(&name.as_str()) {
            return Err(format!("there is no column \"{name}\"{}", suggestion(name, COLUMNS)));
        } else if names[..index].contains(name) {
            return Err(format!("the column {name} is there twice"));
        }
    }
    Ok(names)
}

fn add(columns: &[String], cells: &[&str], mut user: User, users: &mut Users) -> Result<(), String> {
    let (mut id, mut public_id) = (None, None);
    for (index, &cell) in cells.iter().enumerate().filter(|(_, cell)| !cell.is_empty()) {
        let (column, rights) = (columns.get(index).map_or("", String::as_str), &mut user.rights);
        let flag = || match cell.to_lowercase().as_str() {
            "1" | "y" | "yes" | "true" => Ok(true),
            "0" | "n" | "no" | "false" => Ok(false),
            _ => Err(format!("{column} is \"{cell}\", and must be yes or no")),
        };
        match column {
            "name" | "note" => {}
            _ if cell.contains('\u{FFFD}') => {
                return Err(format!("{column} is in a legacy code page; save the file as UTF-8"));
            }
            "user_id" => id = Some(cell),
            "public_id" => public_id = Some(cell),
            "password" => user.password = cell.to_owned(),
            "call" => rights.call = flag()?,
            "be_called" => rights.be_called = flag()?,
            "automatic" => rights.automatic = flag()?,
            "manual" => rights.manual = flag()?,
            "force_answer" => rights.force_answer = flag()?,
            "emergency" => rights.emergency = flag()?,
            "alert" => rights.alert = flag()?,
            "priority" => {
                rights.priority = parse::integer(0..=u8::MAX)(cell).map_err(|cause| format!("priority: {cause}"))?
            }
            "designated" => user.designated = Some(cell.to_owned()),
            "organisation" => user.organisation = Some(cell.to_owned()),
            _ => return Err(format!("\"{cell}\" stands under no column's name")),
        }
    }
    users.add(id.ok_or("user_id is empty")?, public_id, user)
}
