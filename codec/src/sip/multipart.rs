//! Finds a part in a body (RFC 2046 section 5.1).

use super::{Name, parameter};
use crate::text::cut;

pub(super) fn is_type(value: &[u8], wanted: &str) -> bool {
    let (media_type, _parameters) = cut(value, b';');
    media_type.trim_ascii().eq_ignore_ascii_case(wanted.as_bytes())
}

/// The first part whose Content-Type `is_wanted`.
pub(super) fn find<'a>(content_type: &[u8], body: &'a [u8], is_wanted: impl Fn(&[u8]) -> bool) -> Option<&'a [u8]> {
    if !is_type(content_type, "multipart/mixed") {
        return if is_wanted(content_type) { Some(body) } else { None };
    }
    let boundary = parameter(content_type, "boundary").filter(|boundary| !boundary.is_empty())?;
    let mut part_start = None;
    for at in memchr::memmem::find_iter(body, boundary) {
        let Some(before) = body[..at].strip_suffix(b"--") else { continue };
        let (rest_of_line, after) = cut(&body[at + boundary.len()..], b'\n');
        let is_delimiter = matches!(before, [] | [.., b'\n']) && matches!(rest_of_line.trim_ascii(), b"" | b"--");
        if !is_delimiter {
            continue;
        }
        // The line end before a delimiter belongs to it, and not to the part.
        let before = before.strip_suffix(b"\r\n").or(before.strip_suffix(b"\n")).unwrap_or(before);
        if let Some(start) = part_start
            && let Some(part) = before.get(start..)
            && let Some(found) = content(part, &is_wanted)
        {
            return Some(found);
        }
        part_start = Some(body.len() - after.len());
    }
    None
}

/// What follows the part's headers, if they give it a type that is wanted.
fn content(mut part: &[u8], is_wanted: impl Fn(&[u8]) -> bool) -> Option<&[u8]> {
    let mut has_type = false;
    loop {
        let (line, rest) = cut(part, b'\n');
        if line.trim_ascii().is_empty() {
            return if has_type { Some(rest) } else { None };
        }
        let (name, value) = cut(line, b':');
        // The value may be on a folded line.
        let value = if value.trim_ascii().is_empty() { cut(rest, b'\n').0 } else { value };
        has_type |= Name::of(name.trim_ascii_end()) == Name::ContentType && is_wanted(value);
        part = rest;
    }
}
