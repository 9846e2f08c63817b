//! Writes ng messages. Nested values are closures, so that every opening has its end.

use crate::text::push_number;

/// Appends bencoded values. In a dictionary, [`Writer::key`] comes before each value.
#[derive(Debug)]
pub struct Writer<'a>(&'a mut Vec<u8>);

impl<'a> Writer<'a> {
    /// Appends to `out` values that are not part of a message.
    #[doc(hidden)]
    pub fn new(out: &'a mut Vec<u8>) -> Self {
        Self(out)
    }

    /// Appends a whole message, whose dictionary is filled by `entries`.
    pub fn message(out: &mut Vec<u8>, cookie: &[u8], entries: impl FnOnce(&mut Writer<'_>)) {
        out.extend_from_slice(cookie);
        out.push(b' ');
        Writer(out).dict(entries);
    }

    /// Appends a dictionary key. Its value must follow.
    pub fn key(&mut self, key: impl AsRef<[u8]>) -> &mut Self {
        self.bytes(key)
    }

    /// Appends a string.
    pub fn bytes(&mut self, value: impl AsRef<[u8]>) -> &mut Self {
        let value = value.as_ref();
        push_number(self.0, value.len());
        self.0.push(b':');
        self.0.extend_from_slice(value);
        self
    }

    /// Appends an integer.
    pub fn integer(&mut self, value: impl itoa::Integer) -> &mut Self {
        self.0.push(b'i');
        push_number(self.0, value);
        self.0.push(b'e');
        self
    }

    /// Appends a list, which `items` fills.
    pub fn list(&mut self, items: impl FnOnce(&mut Writer<'_>)) -> &mut Self {
        self.nest(b'l', items)
    }

    /// Appends a dictionary, which `entries` fills.
    pub fn dict(&mut self, entries: impl FnOnce(&mut Writer<'_>)) -> &mut Self {
        self.nest(b'd', entries)
    }

    fn nest(&mut self, opening: u8, fill: impl FnOnce(&mut Writer<'_>)) -> &mut Self {
        self.0.push(opening);
        fill(self);
        self.0.push(b'e');
        self
    }
}
