//! Makes `profiles/profile.schema.json` of the keys that a profile reads and of the manual's words for them.

use mcptt_settings::{Form, Key, Settings};
use serde_json::{Value, json};

use super::{Profile, SCHEMA};

/// The last cell of the manual's row for the key. A row is for the sections that its heading or its introduction names.
fn meaning(manual: &str, key: &str) -> Option<String> {
    let (section, name) = match key.split_once('.') {
        Some((section, name)) => (Some(section), name),
        None => (None, key),
    };
    let mut scope = String::new();
    for line in manual.lines() {
        if line.starts_with('#') {
            scope.clear();
        }
        let Some(row) = line.strip_prefix("| ").and_then(|row| row.strip_suffix(" |")) else {
            scope += line;
            continue;
        };
        let is_in_scope = match section {
            Some("private_calls") if scope.contains("Other people's UEs") => true,
            Some(section) => scope.contains(&format!("`[{section}]`")),
            None => scope.contains("The run"),
        };
        let Some((names, meaning)) = row.rsplit_once('|') else { continue };
        let is_named = names.contains(&format!("`{key}`")) || is_in_scope && names.contains(&format!("`{name}`"));
        if !is_named {
            continue;
        }
        let meaning = without_links(meaning.trim());
        if !meaning.is_empty() {
            return Some(meaning);
        }
    }
    None
}

fn without_links(text: &str) -> String {
    let Some((before, after)) = text.split_once("](") else { return text.to_owned() };
    let (start, label) = before.rsplit_once('[').unwrap_or(("", before));
    format!("{start}{label}{}", without_links(after.split_once(')').unwrap().1))
}

fn property(key: &Key, keys: &[Key], manual: &str) -> Value {
    let mut property = match &key.form {
        Form::SameAs(other) => return property(keys.iter().find(|key| key.name == *other).unwrap(), keys, manual),
        Form::Boolean => json!({ "type": "boolean" }),
        Form::Choice(names) => json!({ "enum": names }),
        Form::Number => json!({ "type": ["number", "string"], "minimum": 0 }),
        Form::Addresses => json!({ "type": ["string", "number", "array"] }),
        Form::TextOrZero => json!({ "type": ["string", "number"], "minimum": 0, "maximum": 0 }),
        _ => json!({ "type": "string" }),
    };
    if let Some(default) = &key.default {
        property["default"] = default.parse().unwrap_or_else(|_| default.as_str().into());
    }
    if let Some(meaning) = meaning(manual, &key.name) {
        property["description"] = meaning.into();
    }
    property
}

fn schema() -> Value {
    let page = |name| std::fs::read_to_string(format!("{}/../docs/{name}.md", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let manual = page("profiles") + &page("on-network") + &page("sign-in");
    let keys = Settings::catalogue(|settings| _ = Profile::read_keys(settings));
    let mut schema = json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "A workload profile of mcptt-loadgen",
        "description": "Keys and kinds of value, in their usual spelling. mcptt-loadgen check has the last word.",
        "type": "object",
        "additionalProperties": false,
    });
    for key in &keys {
        assert!(key.is_declared, "{} declares no type; read it with Settings::read", key.name);
        let property = property(key, &keys, &manual);
        let Some((section, name)) = key.name.split_once('.') else {
            schema["properties"][&key.name] = property;
            continue;
        };
        let table = &mut schema["properties"][section];
        table["type"] = "object".into();
        table["additionalProperties"] = false.into();
        table["properties"][name] = property.clone();
        // The standard writes its timers in capitals.
        if section == "timers" && name.contains(|letter: char| letter.is_ascii_digit()) && !name.contains('_') {
            table["properties"][name.to_uppercase()] = property;
        }
    }
    schema["properties"]["thresholds"] = json!({
        "description": "Limits by figure, such as \"call_setup.p95\" = \"300ms\"",
        "type": "object",
        "additionalProperties": { "type": ["number", "string", "object"] },
    });
    schema
}

/// One line for each key, so that a change reads well.
fn layout(value: &Value, indent: usize) -> String {
    let Some(object) = value.as_object().filter(|object| object.values().any(Value::is_object)) else {
        return value.to_string();
    };
    let lines: Vec<_> =
        object.iter().map(|(key, value)| format!("{:indent$}  {key:?}: {}", "", layout(value, indent + 2))).collect();
    format!("{{\n{}\n{:indent$}}}", lines.join(",\n"), "")
}

#[test]
fn the_schema_has_todays_keys() {
    let fresh = layout(&schema(), 0) + "\n";
    if std::env::var_os("UPDATE_SCHEMA").is_some() {
        std::fs::write(concat!(env!("CARGO_MANIFEST_DIR"), "/profiles/profile.schema.json"), &fresh).unwrap();
    }
    assert!(SCHEMA == fresh, "the schema is out of date; run this test once with UPDATE_SCHEMA=1");
}
