//! The older way to read a list, which is kept for the programs that use it.

use std::path::Path;

use crate::list::{Column, List};

/// Gives `on_row` each row's cells that are not empty, with their columns. The line that names the first of `columns`
/// is the header, and a column that is not in `columns` is refused. An error names the file, the line and the cause.
#[deprecated(note = "it cannot tell which columns it has read past, so it refuses an export that has more of them")]
pub fn read_table(
    path: &Path,
    columns: &[&str],
    mut on_row: impl FnMut(&[(&str, &str)]) -> Result<(), String>,
) -> Result<(), String> {
    let mut columns: Vec<Column<'_>> = columns.iter().map(|name| Column::optional(name)).collect();
    if let Some(first) = columns.first_mut() {
        *first = Column::required(first.name, |cell| cell.contains([':', '@']) && !cell.contains(' '));
    }
    let list = List { columns: &columns, refuses_other_columns: true };
    list.read_file(path, |row| on_row(row.cells()))?;
    Ok(())
}
