//! The user list as a CSV file or a workbook.

use mcptt_calls::server::{User, Users};
use mcptt_settings::list::{Column, List, MCPTT_ID_NAMES, Row, with_sip_scheme};
use mcptt_settings::{Settings, parse};

const USERS: List<'_> = List::new(&[
    Column::required("user_id", |cell| cell.contains('@') && !cell.contains(' ')).also_named(MCPTT_ID_NAMES),
    Column::optional("public_id"),
    Column::password("password"),
    Column::optional("call"),
    Column::optional("be_called"),
    Column::optional("automatic"),
    Column::optional("manual"),
    Column::optional("force_answer"),
    Column::optional("emergency"),
    Column::optional("alert"),
    Column::optional("priority"),
    Column::optional("designated"),
    Column::optional("organisation"),
]);

/// An empty cell has the value of `anyone`. Notes and errors are left in `settings`, under `key`.
pub(super) fn read(settings: &mut Settings, key: &str, path: &str, anyone: &User, users: &mut Users) {
    USERS.read(settings, key, path, |row| {
        let id = with_sip_scheme(row.require("user_id")?);
        let public_id = row.get("public_id").map(with_sip_scheme);
        users.add(&id, public_id.as_deref(), read_user(row, anyone)?)
    });
}

fn read_user(row: &Row<'_>, anyone: &User) -> Result<User, String> {
    let mut user = anyone.clone();
    for &(column, cell) in row.cells() {
        match column {
            "password" => user.password = cell.to_owned(),
            "call" => user.rights.call = flag(column, cell)?,
            "be_called" => user.rights.be_called = flag(column, cell)?,
            "automatic" => user.rights.automatic = flag(column, cell)?,
            "manual" => user.rights.manual = flag(column, cell)?,
            "force_answer" => user.rights.force_answer = flag(column, cell)?,
            "emergency" => user.rights.emergency = flag(column, cell)?,
            "alert" => user.rights.alert = flag(column, cell)?,
            "priority" => user.rights.priority = priority(cell)?,
            "designated" => user.designated = Some(cell.to_owned()),
            "organisation" => user.organisation = Some(cell.to_owned()),
            _ => {}
        }
    }
    Ok(user)
}

fn flag(column: &str, cell: &str) -> Result<bool, String> {
    match cell.to_lowercase().as_str() {
        "1" | "y" | "yes" | "t" | "true" => Ok(true),
        "0" | "n" | "no" | "f" | "false" => Ok(false),
        _ => Err(format!("{column} must be yes or no")),
    }
}

fn priority(cell: &str) -> Result<u8, &'static str> {
    parse::integer(0..=u8::MAX)(cell).map_err(|_| "priority must be a whole number from 0 to 255")
}
