//! The `warning` of a reply, which names all that a request asked for and did not get.

use mcptt_codec::ng::Writer;

/// These bound the reply, whatever the request holds.
const MAX_NAMES: usize = 32;
const MAX_NAME_LEN: usize = 64;

#[derive(Default)]
pub(super) struct Warnings {
    sentences: Vec<&'static str>,
    /// The keys and flags that were not honoured.
    names: Vec<String>,
    names_left_out: usize,
}

impl Warnings {
    pub(super) fn add(&mut self, sentence: &'static str) {
        if !self.sentences.contains(&sentence) {
            self.sentences.push(sentence);
        }
    }

    /// Names a flag, or a key and its value.
    pub(super) fn not_honoured(&mut self, key: &[u8], value: Option<&[u8]>) {
        if self.names.len() == MAX_NAMES {
            self.names_left_out += 1;
            return;
        }
        let mut name = printable(key);
        if let Some(value) = value {
            name.push('=');
            name.push_str(&printable(value));
        }
        self.names.push(name);
    }

    pub(super) fn write(&self, reply: &mut Writer<'_>) {
        let mut text = self.sentences.join("; ");
        if !self.names.is_empty() {
            if !text.is_empty() {
                text.push_str("; ");
            }
            text.push_str("Not honoured: ");
            text.push_str(&self.names.join(", "));
        }
        if self.names_left_out > 0 {
            text.push_str(&format!(" and {} more", self.names_left_out));
        }
        if !text.is_empty() {
            reply.key("warning").bytes(text);
        }
    }
}

/// Controllers write warnings to their logs.
fn printable(text: &[u8]) -> String {
    let mut printable = String::new();
    for &byte in text.iter().take(MAX_NAME_LEN) {
        printable.push(if byte == b' ' || byte.is_ascii_graphic() { char::from(byte) } else { '?' });
    }
    printable
}
