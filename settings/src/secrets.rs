//! Keeps passwords and keys out of results and errors.

use std::borrow::Cow;

use crate::{KeyValue, Settings, flatten, kind, normal_key};

/// Stands in a result for a password.
pub const HIDDEN: &str = "(hidden)";
/// The default, which the manual gives and so is no secret.
const WELL_KNOWN: &str = "mcptt";
/// A key whose name has one of these may be a password's, however it is misspelt.
const SIGNS: [&str; 4] = ["pass", "pasw", "pwd", "secret"];
const PEM_START: &str = "-----BEGIN";

/// Whether the key's value is a password.
pub fn is_password(key: &str) -> bool {
    normal_key(key).rsplit('.').next() == Some("password")
}

/// Resolved settings with [`HIDDEN`] for each password.
pub fn hide_passwords(resolved: &str) -> Cow<'_, str> {
    let Ok(settings) = Settings::parse("", resolved) else { return resolved.into() };
    let mut has_secret = false;
    let mut values = Vec::new();
    for entry in settings.entries {
        let Some(mut value) = entry.value else { continue };
        if is_password(&entry.key) && !["", WELL_KNOWN].contains(&value.as_str()) {
            value = HIDDEN.to_owned();
            has_secret = true;
        }
        values.push(KeyValue { key: entry.key, value });
    }
    if has_secret { flatten::to_toml(&values).into() } else { resolved.into() }
}

/// A line of a file, a flag or a cause, up to where a password or a key may begin in it.
pub(crate) fn without_secret(text: &str) -> Cow<'_, str> {
    let mut end = text.find(PEM_START).unwrap_or(text.len());
    for (at, _) in text[..end].match_indices('=') {
        let name = text[..at].trim_end().rsplit([' ', '{', ',']).next().unwrap_or_default().to_ascii_lowercase();
        if SIGNS.iter().any(|sign| name.contains(sign)) {
            end = at + "=".len();
            break;
        }
    }
    if end == text.len() { text.into() } else { format!("{}{HIDDEN}", &text[..end]).into() }
}

/// An assignment that lacks its `=`, up to the end of its key if that may be a password's.
pub(crate) fn without_mistyped_secret(assignment: &str) -> Cow<'_, str> {
    let key = assignment.split([':', ' ']).next().unwrap_or_default();
    let is_secret = key.len() < assignment.len() && SIGNS.iter().any(|sign| key.to_ascii_lowercase().contains(sign));
    if is_secret { format!("{key} {HIDDEN}").into() } else { assignment.into() }
}

impl Settings {
    /// What `read` makes of the small file that a key names, such as a certificate or a private key. It is `None` if
    /// the key holds `word`, which is its default, or if there is a problem, which is left in the settings.
    #[doc(hidden)]
    pub fn optional_file<T>(
        &mut self,
        key: &str,
        word: &'static str,
        read: impl FnOnce(&[u8]) -> Result<T, String>,
    ) -> Option<T> {
        let path = self.read(key, word, kind::or_word(word, kind::text()))?;
        self.read_file(key, &path, read)
    }

    /// As `optional_file`, where the key has been read and holds `path`.
    #[doc(hidden)]
    pub fn read_file<T>(&mut self, key: &str, path: &str, read: impl FnOnce(&[u8]) -> Result<T, String>) -> Option<T> {
        const MAX_MIB: u64 = 4;
        if path.contains(PEM_START) {
            self.reject(key, "expected the name of a file, and not its contents");
            return None;
        }
        let path = self.locate(key, path);
        match crate::read_bytes(&path, MAX_MIB).and_then(|bytes| read(&as_text(bytes))) {
            Ok(value) => Some(value),
            Err(cause) => {
                self.reject(key, format!("{}: {cause}", path.display()));
                None
            }
        }
    }
}

/// A PEM file may have passed through any editor. A binary one stays as it is, for its reader to name.
fn as_text(bytes: Vec<u8>) -> Vec<u8> {
    match crate::file::decode(bytes.clone()) {
        Ok(text) if str::from_utf8(&text).is_ok() => text,
        _ => bytes,
    }
}
