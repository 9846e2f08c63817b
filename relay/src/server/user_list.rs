//! The user list as a CSV file.

use std::path::Path;

use mcptt_calls::server::{User, Users};
use mcptt_settings::{parse, read_table};

const COLUMNS: [&str; 13] = [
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
];

/// An empty cell has the value of `anyone`. An error names the line and the cause.
pub(super) fn read(path: &Path, anyone: &User, users: &mut Users) -> Result<(), String> {
    read_table(path, &COLUMNS, |row| add(row, anyone.clone(), users))
}

fn add(row: &[(&str, &str)], mut user: User, users: &mut Users) -> Result<(), String> {
    let (mut id, mut public_id, rights) = (None, None, &mut user.rights);
    for &(column, cell) in row {
        let flag = || match cell.to_lowercase().as_str() {
            "1" | "y" | "yes" | "true" => Ok(true),
            "0" | "n" | "no" | "false" => Ok(false),
            _ => Err(format!("{column} is \"{cell}\", and must be yes or no")),
        };
        match column {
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
            _ => user.organisation = Some(cell.to_owned()),
        }
    }
    users.add(id.ok_or("user_id is empty")?, public_id, user)
}
