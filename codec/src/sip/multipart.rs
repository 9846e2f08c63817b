//! Finds a part in a body (RFC 2046 section 5.1).

use super::{Name, parameter};
use crate::text::cut;

fn is_type(value: &[u8], wanted: &str) -> bool {
    cut(value, b';').0.trim_ascii().eq_ignore_ascii_case(wanted.as_bytes())
}

pub(super) fn find<'a>(content_type: &[u8], body: &'a [u8], wanted: &str) -> Option<&'a [u8]> {
    if !is_type(content_type, "multipart/mixed") {
        return is_type(content_type, wanted).then_some(body);
    }
    let boundary = parameter(content_type, "boundary").filter(|boundary| !boundary.is_empty())?;
    let delimiters = memchr::memmem::find_iter(body, boundary).filter_map(|at| {
        let (before, after) = (body[..at].strip_suffix(b"--")?, cut(&body[at + boundary.len()..], b'\n'));
        let is_whole_line = matches!(before, [] | [.., b'\n']) && matches!(after.0.trim_ascii(), b"" | b"--");
        // The line end before a delimiter belongs to it, and not to the part.
        let before = before.strip_suffix(b"\r\n").or(before.strip_suffix(b"\n")).unwrap_or(before);
        is_whole_line.then_some((before.len(), body.len() - after.1.len()))
    });
    let mut part_start = None;
    delimiters.into_iter().find_map(|(end, next)| content(body.get(part_start.replace(next)?..end)?, wanted))
}

/// What follows the part's headers, if they give it this type.
fn content<'a>(mut part: &'a [u8], wanted: &str) -> Option<&'a [u8]> {
    let mut matches = false;
    loop {
        let (line, rest) = cut(part, b'\n');
        if line.trim_ascii().is_empty() {
            return matches.then_some(rest);
        }
        let (name, value) = cut(line, b':');
        let value = if value.trim_ascii().is_empty() { cut(rest, b'\n').0 } else { value };
        matches |= Name::of(name.trim_ascii_end()) == Name::ContentType && is_type(value, wanted);
        part = rest;
    }
}
