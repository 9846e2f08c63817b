//! Reads the TOML settings of both programs.
//!
//! A file is flattened to dotted keys with text values, so a file and a command line say things in the same way. The
//! program then asks for each key that it knows, and whatever is left over is reported as unknown.
//!
//! ```
//! use mcptt_settings::{Settings, parse};
//!
//! let mut settings = Settings::parse("example", "[timers]\nt1 = \"40 ms\"")?;
//! assert_eq!(settings.get("timers.t1", "1s", parse::duration), 40_000_000);
//! assert_eq!(settings.finish()?, "[timers]\nt1 = \"40 ms\"\n");
//! # Ok::<(), mcptt_settings::Error>(())
//! ```

#![warn(missing_docs)]

mod effects;
mod error;
mod file;
mod flatten;
#[doc(hidden)]
pub mod hosts;
#[doc(hidden)]
pub mod kind;
mod legacy;
#[doc(hidden)]
pub mod list;
pub mod parse;
mod schema;
#[doc(hidden)]
pub mod secrets;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

#[doc(hidden)]
pub use effects::Effects;
pub use error::{Error, printable};
use error::{Origin, Problem};
pub use file::{read_bytes, read_text};
#[allow(deprecated)]
pub use legacy::table::read_table;
use schema::Catalogue;
pub use schema::{Form, Key};

#[derive(Clone, Debug)]
struct Entry {
    key: String,
    /// Absent for a table's header.
    value: Option<String>,
    origin: Origin,
    used: bool,
}

impl Entry {
    fn is_in_file(&self) -> bool {
        self.origin.line_number().is_some()
    }
}

#[derive(Clone, Debug)]
struct KeyValue {
    key: String,
    value: String,
}

/// The keys of a file with their overrides, and the problems found in reading them.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    name: String,
    /// The file's entries and then the overrides, so the last one with a key counts.
    entries: Vec<Entry>,
    known: Vec<String>,
    resolved: Vec<KeyValue>,
    problems: Vec<Problem>,
    files: Vec<(String, PathBuf)>,
    notes: Vec<String>,
    /// Each key that `get` was asked for, with its default.
    defaults: Vec<KeyValue>,
    is_built_in: bool,
    /// Kept only for `catalogue`.
    catalogue: Option<Catalogue>,
}

impl Settings {
    /// Reads a TOML file of at most 1 MiB.
    pub fn load(path: &Path) -> Result<Self, Error> {
        let name = path.display().to_string();
        let text = read_text(path, 1).map_err(|cause| Error::new(&name, cause))?;
        Self::parse(&name, &text)
    }

    /// Reads TOML text. `name` stands for the text in errors.
    pub fn parse(name: &str, text: &str) -> Result<Self, Error> {
        Ok(Self { name: name.to_owned(), entries: flatten::flatten(name, text)?, ..Self::default() })
    }

    /// Overrides a key. `origin` is how the user asked for it, such as the flag.
    pub fn set(&mut self, key: &str, value: &str, origin: &str) {
        let value = Some(flatten::unquote(value));
        self.entries.push(Entry { key: normal_key(key), value, origin: Origin::named(origin), used: false });
    }

    /// Applies the `KEY=VALUE` of a `--set` flag.
    pub fn assign(&mut self, assignment: &str) {
        let origin = format!("--set {assignment}");
        match assignment.split_once('=') {
            Some((key, value)) => self.set(key, value, &origin),
            None => {
                let origin = format!("--set {}", secrets::without_mistyped_secret(assignment));
                self.problems.push(Problem::new(Origin::named(&origin), None, "expected KEY=VALUE"));
            }
        }
    }

    /// Removes a key, or a section with all its keys.
    pub fn unset(&mut self, key: &str, origin: &str) {
        let key = normal_key(key);
        let before = self.entries.len();
        self.entries.retain(|entry| !is_within(&entry.key, &key));
        if self.entries.len() == before {
            let hint = suggestion(&key, self.entries.iter().map(|entry| entry.key.as_str()));
            self.problems.push(Problem::new(Origin::named(origin), Some(&key), format!("it is not set{hint}")));
        }
    }

    /// Makes `other` a second name for `key`.
    pub fn alias(&mut self, other: &str, key: &str) {
        if let Some(catalogue) = &mut self.catalogue {
            catalogue.add_second_name(other, key);
        }
        self.known.push(other.to_owned());
        for entry in &mut self.entries {
            if entry.key == other {
                entry.key = key.to_owned();
            }
        }
    }

    /// Makes `short` set all of `keys`. In a file, a key that is set by its own name wins.
    pub fn shorthand(&mut self, short: &str, keys: &[&str]) {
        if let Some(catalogue) = &mut self.catalogue
            && let Some(first) = keys.first()
        {
            catalogue.add_second_name(short, first);
        }
        self.known.push(short.to_owned());
        let is_in_file = |key: &str| self.entries.iter().any(|entry| entry.key == key && entry.is_in_file());
        let mut expanded = Vec::new();
        for entry in &self.entries {
            if entry.key != short {
                expanded.push(entry.clone());
                continue;
            }
            for &key in keys {
                if !entry.is_in_file() || !is_in_file(key) {
                    expanded.push(Entry { key: key.to_owned(), ..entry.clone() });
                }
            }
        }
        self.entries = expanded;
    }

    /// What stands for the text in errors.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Each key that is set, with its value.
    pub fn values(&self) -> BTreeMap<&str, &str> {
        let mut values = BTreeMap::new();
        for entry in &self.entries {
            if let Some(value) = &entry.value {
                values.insert(entry.key.as_str(), value.as_str());
            }
        }
        values
    }

    /// Whether the key, or the section, is there.
    pub fn has(&self, key: &str) -> bool {
        self.entries.iter().any(|entry| is_within(&entry.key, key))
    }

    /// Reads a section with `read` and returns the result only if the section is there.
    ///
    /// An absent section is read all the same, so that its keys can be suggested for a misspelt one.
    pub fn section<T>(&mut self, name: &str, read: impl FnOnce(&mut Self) -> T) -> Option<T> {
        let resolved_before = self.resolved.len();
        let problems_before = self.problems.len();
        let is_present = self.has(name);
        let section = read(self);
        if is_present {
            return Some(section);
        }
        self.resolved.truncate(resolved_before);
        self.problems.truncate(problems_before);
        None
    }

    /// The keys that are set under a section whose key names are free, without the section's name.
    pub fn keys_in(&mut self, section: &str) -> Vec<String> {
        self.known.push(format!("{section}."));
        let mut keys: Vec<String> = Vec::new();
        for entry in self.entries.iter_mut().filter(|entry| is_within(&entry.key, section)) {
            if entry.value.is_none() {
                entry.used = true;
            } else if let Some(key) = entry.key.get(section.len() + 1..)
                && !keys.iter().any(|seen| seen == key)
            {
                keys.push(key.to_owned());
            }
        }
        keys
    }

    /// The value of the key, or its default.
    ///
    /// A bad value is kept for `finish` to report, and the default stands in for it so that reading can go on.
    ///
    /// # Panics
    /// If `parse` refuses the default.
    pub fn get<T>(&mut self, key: &str, default: &str, parse: impl Fn(&str) -> Result<T, String>) -> T {
        self.defaults.push(KeyValue { key: key.to_owned(), value: default.to_owned() });
        if let Some(value) = self.optional(key, &parse) {
            return value;
        }
        self.resolved.push(KeyValue { key: key.to_owned(), value: default.to_owned() });
        if let Some(catalogue) = &mut self.catalogue {
            catalogue.set_default_of_last(default);
        }
        parse(default).unwrap_or_else(|cause| panic!("the default of {key} is bad: {cause}"))
    }

    /// As [`Self::get`], for a key with no default. Returns `None` if the key is not set or its value is bad.
    pub fn optional<T>(&mut self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Option<T> {
        self.known.push(key.to_owned());
        if let Some(catalogue) = &mut self.catalogue {
            catalogue.add(key, &parse);
        }
        let mut found: Option<&Entry> = None;
        for entry in self.entries.iter_mut().filter(|entry| entry.key == key && entry.value.is_some()) {
            entry.used = true;
            if entry.is_in_file()
                && let Some(earlier) = found
                && let Some(line) = earlier.origin.line_number()
            {
                let cause = format!("it is already set on line {line}, perhaps under another name");
                self.problems.push(Problem::new(entry.origin.clone(), Some(key), cause));
            }
            found = Some(entry);
        }
        let text = found?.value.clone()?;
        match parse(&text) {
            Ok(value) => {
                self.resolved.push(KeyValue { key: key.to_owned(), value: text });
                Some(value)
            }
            Err(cause) => {
                self.reject(key, cause);
                None
            }
        }
    }

    /// Where the file is that a key names: beside the settings' own file if the key is set there. The resolved settings
    /// get the whole path, so that they work from any folder.
    pub fn locate(&mut self, key: &str, path: &str) -> PathBuf {
        let entry = self.entries.iter().rfind(|entry| entry.key == key);
        let folder = match Path::new(&self.name).parent() {
            Some(folder) if entry.is_some_and(Entry::is_in_file) => folder,
            _ => Path::new(""),
        };
        let path = folder.join(path);
        if let Some(resolved) = self.resolved.iter_mut().rfind(|resolved| resolved.key == key)
            && let Ok(whole) = std::path::absolute(&path)
        {
            resolved.value = whole.display().to_string();
        }
        self.files.push((key.to_owned(), path.clone()));
        path
    }

    /// Each key that `locate` was asked for, with its file.
    pub fn files(&self) -> &[(String, PathBuf)] {
        &self.files
    }

    /// Whether every value so far was good. Checks across keys mean nothing after a default has stood in.
    pub fn is_sound(&self) -> bool {
        self.problems.is_empty()
    }

    /// Reports a problem at the place where the key, or failing that its section, is set.
    pub fn reject(&mut self, key: &str, cause: impl Into<String>) {
        let section = key.split('.').next().unwrap_or(key);
        let exact = self.entries.iter().rfind(|entry| entry.key == key);
        let entry = exact.or_else(|| self.entries.iter().find(|entry| is_within(&entry.key, section)));
        let origin = entry.map_or_else(|| Origin::named(&self.name), |entry| entry.origin.clone());
        self.problems.push(Problem::new(origin, Some(key), cause));
    }

    /// Keeps something that the user should know of a key, and that does not stop the program.
    #[doc(hidden)]
    pub fn note(&mut self, key: &str, text: &str) {
        self.notes.push(format!("{key}: {}", printable(text)));
    }

    /// All that `note` has kept.
    #[doc(hidden)]
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// Reports a problem that belongs to no one key.
    pub fn reject_whole(&mut self, cause: &str) {
        self.problems.push(Problem::new(Origin::named(&self.name), None, cause));
    }

    /// Returns every key that was read, with defaults filled in, as TOML; or every problem.
    pub fn finish(self) -> Result<String, Error> {
        let mut problems = self.unread_entries();
        problems.extend(self.problems);
        if problems.is_empty() { Ok(flatten::to_toml(&self.resolved)) } else { Err(Error(problems)) }
    }

    /// A problem for each key or section that the program has not asked for.
    fn unread_entries(&self) -> Vec<Problem> {
        let sections: Vec<&str> = self.known.iter().filter_map(|key| Some(key.split_once('.')?.0)).collect();
        let keys: Vec<&str> = self.known.iter().map(String::as_str).filter(|key| !key.ends_with('.')).collect();
        let mut problems = Vec::new();
        let mut unknown_sections: Vec<&str> = Vec::new();
        for entry in &self.entries {
            let key = entry.key.as_str();
            if entry.used || unknown_sections.iter().any(|section| is_within(key, section)) {
                continue;
            }
            let is_header = entry.value.is_none();
            let cause = if sections.contains(&key) {
                if is_header {
                    continue;
                }
                format!("this is a section; write [{key}] above its keys")
            } else if !is_header {
                format!("unknown key{}", suggestion(key, keys.iter().copied()))
            } else {
                unknown_sections.push(key);
                if keys.contains(&key) {
                    "expected a value, not a table".to_owned()
                } else {
                    format!("unknown section{}", suggestion(key, sections.iter().copied()))
                }
            };
            problems.push(Problem::new(entry.origin.clone(), Some(key), cause));
        }
        problems
    }
}

/// A key as it is looked up: in lower case, and with underscores.
pub fn normal_key(key: &str) -> String {
    let mut parts = Vec::new();
    for part in key.split('.') {
        let unquoted = part.trim().trim_matches(['"', '\'']);
        parts.push(unquoted.to_lowercase().replace(['-', ' '], "_"));
    }
    parts.join(".")
}

fn is_within(key: &str, section: &str) -> bool {
    key.strip_prefix(section).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

/// `; did you mean …?` for the nearest name, or nothing if there are no names.
pub fn suggestion<'a>(wrong: &str, names: impl IntoIterator<Item = &'a str>) -> String {
    let wrong: String = wrong.chars().take(100).collect();
    let last_part = |name: &str| name.rsplit('.').next().unwrap_or_default().to_owned();
    // The right key under the wrong section is nearer than any misspelling.
    let distance = |name: &&str| (last_part(name) != last_part(&wrong), strsim::damerau_levenshtein(name, &wrong));
    match names.into_iter().min_by_key(distance) {
        Some(name) => format!("; did you mean {name}?"),
        None => String::new(),
    }
}
