//! Problems, and where they are.

use std::fmt;

use crate::secrets::without_secret;

/// More would bury the first, which is often the cause of the rest.
const PROBLEMS_SHOWN: usize = 10;
const CHARACTERS_SHOWN: usize = 400;

#[derive(Clone, Debug)]
pub(crate) struct Origin {
    name: String,
    line: Option<Line>,
}

#[derive(Clone, Debug)]
struct Line {
    /// From 1.
    number: usize,
    text: String,
}

impl Origin {
    pub(crate) fn named(name: &str) -> Self {
        Self { name: name.to_owned(), line: None }
    }

    pub(crate) fn on_line(name: &str, number: usize, line: &str) -> Self {
        let text = line.trim_end().chars().take(CHARACTERS_SHOWN).collect();
        Self { name: name.to_owned(), line: Some(Line { number, text }) }
    }

    /// Whether it is on the command line.
    pub(crate) fn is_flag(&self) -> bool {
        self.line.is_none() && self.name.starts_with("--")
    }

    /// Whether it is a flag that gives its key one value after another.
    pub(crate) fn is_varied(&self) -> bool {
        self.is_flag() && (self.name.starts_with("--sweep") || self.name.starts_with("--vary"))
    }

    pub(crate) fn line_number(&self) -> Option<usize> {
        self.line.as_ref().map(|line| line.number)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Problem {
    origin: Origin,
    key: Option<String>,
    cause: String,
}

impl Problem {
    pub(crate) fn new(origin: Origin, key: Option<&str>, cause: impl Into<String>) -> Self {
        Self { origin, key: key.map(str::to_owned), cause: cause.into() }
    }
}

/// One or more problems, each with its place, its key and its cause.
#[derive(Clone, Debug)]
pub struct Error(pub(crate) Vec<Problem>);

impl Error {
    /// A problem with the whole of what `name` names.
    pub fn new(name: &str, cause: String) -> Self {
        Problem::new(Origin::named(name), None, cause).into()
    }
}

impl From<Problem> for Error {
    fn from(problem: Problem) -> Self {
        Self(vec![problem])
    }
}

impl std::error::Error for Error {}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, Problem { origin, key, cause }) in self.0.iter().take(PROBLEMS_SHOWN).enumerate() {
            if index > 0 {
                writeln!(out)?;
            }
            write!(out, "{}", printable(&without_secret(&origin.name)))?;
            if let Some(number) = origin.line_number() {
                write!(out, ", line {number}")?;
            }
            if let Some(key) = key {
                write!(out, ": {}", printable(key))?;
            }
            write!(out, ": {}", printable(&without_secret(cause)))?;
            if let Some(Line { number, text }) = &origin.line {
                write!(out, "\n{number:>5} | {}", printable(&without_secret(&text.replace('\t', " "))))?;
            }
        }
        match self.0.len().saturating_sub(PROBLEMS_SHOWN) {
            0 => Ok(()),
            more => write!(out, "\nand {more} more"),
        }
    }
}

/// Somebody else's text, cut short and with its control characters escaped, so that a terminal only shows it.
pub fn printable(text: &str) -> String {
    let mut shown = String::new();
    for (count, character) in text.chars().enumerate() {
        match character {
            _ if count == CHARACTERS_SHOWN => return shown + "…",
            '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}' => shown.extend(character.escape_unicode()),
            _ if character.is_control() => shown.extend(character.escape_default()),
            _ => shown.push(character),
        }
    }
    shown
}
