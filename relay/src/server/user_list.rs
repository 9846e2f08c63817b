//! The user list as a CSV file or a workbook.

use mcptt_calls::server::{User, Users};
use mcptt_calls::subscribers::{self, Cells};
use mcptt_settings::list::{Column, List, MCPTT_ID_NAMES, Row, with_sip_scheme};
use mcptt_settings::{Settings, parse};

const USERS: List<'_> = List::new(&[
    Column::required("user_id", |cell| cell.contains('@') && !cell.contains(' ')).also_named(MCPTT_ID_NAMES),
    Column::optional("public_id"),
    Column::password("password"),
    Column::optional("private_id").exact(),
    Column::optional("k").exact(),
    Column::optional("opc").exact(),
    Column::optional("op").exact(),
    // Only the UEs need these two, and one list may serve both sides.
    Column::optional("client_id").exact(),
    Column::optional("token").exact(),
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
    let mut lacks_k = false;
    USERS.read(settings, key, path, |row| {
        let user_id = with_sip_scheme(row.require("user_id")?);
        let public_id = row.get("public_id").map(with_sip_scheme);
        let mut cells = Cells { user_id: &user_id, public_id: public_id.as_deref(), ..Cells::default() };
        cells.private_id = row.get("private_id");
        cells.password = row.get("password");
        cells.k = row.get("k");
        if cells.k.is_some() {
            cells.opc = row.get("opc");
            cells.op = row.get("op");
        } else {
            lacks_k |= row.get("opc").is_some();
        }
        users.add_row(subscribers::Row::read(cells)?, read_user(row, anyone)?)
    });
    if lacks_k {
        settings
            .note(key, "a user who has opc and no k is challenged for a password; the SIM's key goes in a column k");
    }
}

fn read_user(row: &Row<'_>, anyone: &User) -> Result<User, String> {
    let mut user = anyone.clone();
    for &(column, cell) in row.cells() {
        match column {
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
