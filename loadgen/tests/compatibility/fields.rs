//! The fields of a JSON document, with their types.

use serde_json::Value;

use crate::promises::Promises;
use crate::recorded_programs;

/// What happened in a run decides which names these objects have, so only the type of their entries is promised.
const OPEN_OBJECTS: [&str; 11] = [
    "curves",
    "curves.*",
    "rates",
    "malformed",
    "refusals",
    "findings",
    "examples",
    "wire.ues",
    "wire.ues.*.timers",
    "sends",
    "nights[].figures",
];
/// These are null on some hosts, or on a busy one, so their type is checked only where they have a value.
const NOT_ALWAYS_SET: [(&str, &str); 4] =
    [("recovery_s", "number"), ("fix", "string"), ("cpu", "string"), ("rmem_max", "integer")];
/// These lists of sentences are empty on some hosts.
const REMARKS: [&str; 3] = [".notes", ".reasons", ".warnings"];
/// The entries of each of these objects have the same fields, which are null in an entry without samples.
const ALIKE_OBJECTS: [&str; 3] = [".histograms", ".timers", ".storm"];

/// Adds each field under a subject such as `run.host (integer)`.
pub fn add(promises: &mut Promises, path: &str, value: &Value) {
    match value {
        Value::Object(fields) => {
            for (name, field) in fields {
                add_field(promises, path, name, field);
            }
        }
        Value::Array(items) if REMARKS.iter().any(|name| path.ends_with(name)) => {
            assert!(items.iter().all(Value::is_string), "{path} is {value}");
        }
        Value::Array(items) => {
            for item in items {
                add_type(promises, path, "[]", item);
                add(promises, &format!("{path}[]"), item);
            }
        }
        _ => {}
    }
}

fn add_field(promises: &mut Promises, path: &str, name: &str, field: &Value) {
    // The profile's keys have a test of their own.
    if path == "check.profile" {
        return;
    }
    let is_open = OPEN_OBJECTS.iter().any(|open| path.ends_with(&format!(".{open}")));
    let name = if is_open { "*" } else { name };
    add_type(promises, path, name, field);
    let are_alike = ALIKE_OBJECTS.iter().any(|alike| path.ends_with(alike));
    let name = if are_alike { "*" } else { name };
    add(promises, &format!("{path}.{name}"), field);
}

fn add_type(promises: &mut Promises, path: &str, name: &str, value: &Value) {
    let mut kind = match value {
        Value::Null => "any",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "number",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    if let Some((_, promised)) = NOT_ALWAYS_SET.iter().find(|(field, _)| *field == name) {
        assert!(value.is_null() || kind == *promised, "{path}.{name} is {value}");
        kind = "any";
    }
    promises.add(&format!("{path} ({kind})"), name);
    // A field that was null in the release may have a value now.
    if recorded_programs().is_none() {
        promises.add(&format!("{path} (any)"), name);
    }
}
