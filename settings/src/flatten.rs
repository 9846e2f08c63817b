//! From TOML to dotted keys with text values, and back.

use toml::de::{DeTable, DeValue};

use crate::error::{Origin, Problem};
use crate::{Entry, Error, KeyValue, normal_key};

/// Far above any real file, and low enough that looking keys up one by one stays quick.
const MAX_ENTRIES: usize = 2_000;

struct Source<'a> {
    name: &'a str,
    text: &'a str,
    line_starts: Vec<usize>,
}

impl<'a> Source<'a> {
    fn new(name: &'a str, text: &'a str) -> Self {
        let mut line_starts = vec![0];
        for (offset, _) in text.match_indices('\n') {
            line_starts.push(offset + 1);
        }
        Self { name, text, line_starts }
    }

    fn syntax_problem(&self, error: &toml::de::Error) -> Problem {
        let mut cause = format!("not valid TOML: {}", error.message());
        let Some(span) = error.span() else { return Problem::new(Origin::named(self.name), None, cause) };
        let origin = self.origin(span.start);
        if let Some(number) = origin.line_number()
            && let Some(line) = self.text.lines().nth(number - 1)
        {
            cause += &syntax_hint(line);
        }
        Problem::new(origin, None, cause)
    }

    fn origin(&self, offset: usize) -> Origin {
        let number = self.line_starts.partition_point(|&start| start <= offset);
        let start = self.line_starts[number - 1];
        let end = self.line_starts.get(number).copied().unwrap_or(self.text.len());
        Origin::on_line(self.name, number, &self.text[start..end])
    }

    fn walk(&self, prefix: &str, table: &DeTable<'_>, entries: &mut Vec<Entry>) -> Result<(), Problem> {
        for (name, value) in table {
            let key = format!("{prefix}{}", normal_key(name.get_ref()));
            let origin = self.origin(name.span().start);
            if entries.len() >= MAX_ENTRIES {
                return Err(Problem::new(origin, None, format!("there are more keys than the limit of {MAX_ENTRIES}")));
            }
            if let DeValue::Table(inner) = value.get_ref() {
                entries.push(Entry { key: key.clone(), value: None, origin, used: false });
                self.walk(&format!("{key}."), inner, entries)?;
            } else {
                let value =
                    text_of(value.get_ref()).map_err(|cause| Problem::new(origin.clone(), Some(&key), cause))?;
                entries.push(Entry { key, value: Some(value), origin, used: false });
            }
        }
        Ok(())
    }
}

pub(crate) fn flatten(name: &str, text: &str) -> Result<Vec<Entry>, Error> {
    let source = Source::new(name, text);
    let table = DeTable::parse(text).map_err(|error| source.syntax_problem(&error))?;
    let mut entries = Vec::new();
    source.walk("", table.get_ref(), &mut entries)?;
    entries.sort_by_key(|entry| entry.origin.line_number());
    Ok(entries)
}

fn syntax_hint(line: &str) -> String {
    let code = line.split('#').next().unwrap_or_default();
    if code.contains(['\u{A0}', '“', '”', '„', '‘', '’']) {
        return "; the line has a no-break space or a curly quote, so type it again with plain ones".to_owned();
    }
    let Some((key, value)) = code.split_once('=') else { return String::new() };
    let key = key.trim();
    let value = value.trim();
    let is_bare = !value.is_empty() && !value.contains(['"', '\'', '[', '{', ',']);
    if is_bare && DeValue::parse(value).is_err() {
        return format!("; a value with letters or a unit needs quotes: {key} = \"{value}\"");
    }
    String::new()
}

fn text_of(value: &DeValue<'_>) -> Result<String, &'static str> {
    Ok(match value {
        DeValue::String(text) if text.contains('\u{FFFD}') => return Err("it is not UTF-8; save the file as UTF-8"),
        DeValue::String(text) => text.trim().to_owned(),
        DeValue::Integer(integer) => {
            i128::from_str_radix(integer.as_str(), integer.radix()).map_err(|_| "the number is too large")?.to_string()
        }
        DeValue::Float(float) => float.as_str().to_owned(),
        DeValue::Boolean(boolean) => boolean.to_string(),
        DeValue::Datetime(time) => time.to_string(),
        DeValue::Array(items) => {
            items.iter().map(|item| text_of(item.get_ref())).collect::<Result<Vec<_>, _>>()?.join(", ")
        }
        DeValue::Table(_) => return Err("expected a value or one [section], not a list of tables"),
    })
}

/// A value from the command line may be written as in a file, or bare.
pub(crate) fn unquote(value: &str) -> String {
    let value = value.trim();
    if let Ok(parsed) = DeValue::parse(value)
        && let Ok(text) = text_of(parsed.get_ref())
    {
        return text;
    }
    value.to_owned()
}

pub(crate) fn to_toml(resolved: &[KeyValue]) -> String {
    let mut sections = vec![""];
    for KeyValue { key, .. } in resolved {
        let (section, _) = split_key(key);
        if !sections.contains(&section) {
            sections.push(section);
        }
    }
    let mut blocks = Vec::new();
    for section in sections {
        let mut block = if section.is_empty() { String::new() } else { format!("[{section}]\n") };
        for KeyValue { key, value } in resolved {
            let (its_section, name) = split_key(key);
            if its_section == section {
                block += &toml_line(name, value);
            }
        }
        if !block.is_empty() {
            blocks.push(block);
        }
    }
    blocks.join("\n")
}

/// The section, which is empty at the top level, and the name within it.
fn split_key(key: &str) -> (&str, &str) {
    key.split_once('.').unwrap_or(("", key))
}

fn toml_line(name: &str, value: &str) -> String {
    let quoted = |text: &str| toml::Value::from(text).to_string();
    let is_bare_name = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    let is_boolean = matches!(value, "true" | "false");
    let is_integer = value.parse::<i64>().is_ok_and(|number| number.to_string() == value);
    let is_float = value.contains('.') && value.parse::<f64>().is_ok() && DeValue::parse(value).is_ok();
    let name = if is_bare_name { name.to_owned() } else { quoted(name) };
    let value = if is_boolean || is_integer || is_float { value.to_owned() } else { quoted(value) };
    format!("{name} = {value}\n")
}
