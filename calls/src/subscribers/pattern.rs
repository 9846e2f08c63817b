//! A text that may stand for many, as `sip:ue{000..999}@example.org` does.

use std::borrow::Cow;

/// A text with at most one range in it. Braces around anything but `FIRST..LAST` are plain text.
#[derive(Clone, Default)]
pub struct Pattern {
    text: Box<str>,
    range: Option<Box<Range>>,
}

#[derive(Clone)]
struct Range {
    /// Where its braces are in the text.
    open: usize,
    close: usize,
    first: u64,
    count: u64,
    /// Numbers have leading zeros up to this many digits.
    width: usize,
}

impl Pattern {
    /// An error is a clause that follows the name of the key or column. It never repeats the text.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let mut range = None;
        for (open, _) in text.match_indices('{') {
            let Some(found) = Range::at(text, open)? else { continue };
            if range.replace(Box::new(found)).is_some() {
                return Err("has more than one range");
            }
        }
        Ok(Self { text: text.into(), range })
    }

    /// A text whose braces mean nothing.
    pub fn literal(text: &str) -> Self {
        Self { text: text.into(), range: None }
    }

    /// How many texts its range stands for, or `None` if it has no range.
    pub fn count(&self) -> Option<u64> {
        self.range.as_ref().map(|range| range.count)
    }

    /// The text at this place in the range. Without a range, it is the same at every place.
    pub fn at(&self, place: u64) -> Cow<'_, str> {
        let Some(range) = &self.range else { return Cow::Borrowed(&self.text) };
        debug_assert!(place < range.count);
        let mut digits = itoa::Buffer::new();
        let digits = digits.format(range.first + place);
        let mut text = String::with_capacity(self.text.len());
        text += &self.text[..range.open];
        for _ in digits.len()..range.width {
            text.push('0');
        }
        text += digits;
        text += &self.text[range.close + 1..];
        text.into()
    }

    /// The last text of the range.
    pub fn last(&self) -> Cow<'_, str> {
        self.at(self.count().unwrap_or(1) - 1)
    }

    /// The reverse of `at`, for a pattern with a range.
    pub(super) fn place_of(&self, text: &str) -> Option<u64> {
        let range = self.range.as_ref()?;
        let digits = text.strip_prefix(&self.text[..range.open])?.strip_suffix(&self.text[range.close + 1..])?;
        let has_right_width = digits.len() == range.width || (digits.len() > range.width && !digits.starts_with('0'));
        if !has_right_width {
            return None;
        }
        let place = number(digits)?.checked_sub(range.first)?;
        (place < range.count).then_some(place)
    }

    /// As it was written.
    pub(super) fn text(&self) -> &str {
        &self.text
    }
}

impl Range {
    /// `None` if the brace at `open` starts no range.
    fn at(text: &str, open: usize) -> Result<Option<Self>, &'static str> {
        let rest = &text[open + 1..];
        let length = rest.bytes().take_while(|&byte| byte.is_ascii_digit() || byte == b'.').count();
        let Some((first, last)) = rest[..length].split_once("..") else { return Ok(None) };
        if !rest[length..].starts_with('}') || first.is_empty() || last.is_empty() || last.contains('.') {
            return Ok(None);
        }
        let width = if first.starts_with('0') { first.len() } else { 1 };
        let (Some(first), Some(last)) = (number(first), number(last)) else {
            return Err("has a range whose numbers are too long; put only the digits that change into the braces");
        };
        let count = last.checked_sub(first).and_then(|span| span.checked_add(1));
        let count = count.ok_or("has no rising range such as {0..999}")?;
        Ok(Some(Self { open, close: open + 1 + length, first, count, width }))
    }
}

/// Unlike `parse`, it takes no sign.
fn number(digits: &str) -> Option<u64> {
    if digits.starts_with('+') { None } else { digits.parse().ok() }
}
