//! A view of one message, and where one ends in a stream.

use smallvec::SmallVec;

use super::values::{self, Address, Via};
use super::{Error, MAX_MESSAGE, Method, Name, multipart};
use crate::text::{cut, number, position};

const MAX_HEADERS: usize = 100;
/// More go on the heap. Room for all would make every move of a message a long copy.
const USUAL_HEADERS: usize = 16;
const VERSION: &[u8] = b"SIP/2.0";

const _: () = assert!(MAX_MESSAGE <= u16::MAX as usize, "a `Header` has offsets of 16 bits");
const _: () = assert!(MAX_HEADERS <= u8::MAX as usize, "a `Span` has indices of 8 bits");

/// The first line of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start<'a> {
    /// A request line. Its method is in [`Message::method`].
    Request {
        /// The Request-URI.
        uri: &'a [u8],
    },
    /// A status line.
    Response {
        /// The status code, from 100 to 699.
        status: u16,
    },
}

/// Offsets into the message. A folded value keeps its line ends, which every reader takes for blanks.
#[derive(Clone, Copy, Debug)]
struct Header {
    name: Name,
    line: u16,
    value: u16,
    end: u16,
}

/// The part of a message's headers from the first of one name to the last. `end` is zero if there is none.
#[derive(Clone, Copy, Debug)]
struct Span {
    first: u8,
    end: u8,
}

/// A SIP request or response, which borrows the text that it was parsed from.
#[derive(Clone, Debug)]
pub struct Message<'a> {
    /// The request line or status line.
    pub start: Start<'a>,
    /// The method of the request, or of the request that is answered.
    pub method: Method,
    /// The number in the CSeq header.
    pub sequence: u32,
    /// The value of the Call-ID header.
    pub call_id: &'a [u8],
    /// The topmost Via.
    pub via: Via<'a>,
    /// The From header.
    pub from: Address<'a>,
    /// The To header.
    pub to: Address<'a>,
    /// The whole body. [`Message::part`] finds one part of a multipart body.
    pub body: &'a [u8],
    text: &'a [u8],
    headers: SmallVec<[Header; USUAL_HEADERS]>,
    /// Indexed by [`Name`].
    spans: [Span; Name::COUNT],
}

impl<'a> Message<'a> {
    /// Parses one message. Accepts LF as well as CRLF. Without Content-Length, the body is the rest of the datagram.
    pub fn parse(text: &'a [u8]) -> Result<Self, Error> {
        let mut message = Self::empty();
        match message.read(text)? {
            Some(fault) => Err(fault),
            None => Ok(message),
        }
    }

    /// What can be read of a faulty request, if that is enough to send it an error. What cannot is left empty.
    pub fn salvage(text: &'a [u8]) -> Option<Self> {
        let mut message = Self::empty();
        message.read(text).ok()?;
        let can_be_answered = message.status().is_none() && !message.via.host.is_empty();
        can_be_answered.then_some(message)
    }

    /// The status code, or `None` for a request.
    pub fn status(&self) -> Option<u16> {
        if let Start::Response { status } = self.start { Some(status) } else { None }
    }

    /// The Request-URI, which is empty for a response.
    pub fn uri(&self) -> &'a [u8] {
        if let Start::Request { uri } = self.start { uri } else { &[] }
    }

    /// Octets up to the end of the last header.
    pub fn header_length(&self) -> usize {
        self.headers.last().map_or(0, |header| header.end.into())
    }

    /// The whole value of the first header of this name.
    #[inline]
    pub fn header(&self, name: Name) -> Option<&'a [u8]> {
        let span = self.spans[name as usize];
        if span.end == 0 {
            return None;
        }
        Some(self.value(self.headers[usize::from(span.first)]))
    }

    /// The whole value of each header of this name, in their order.
    pub fn headers(&self, name: Name) -> impl Iterator<Item = &'a [u8]> {
        let span = self.spans[name as usize];
        let candidates = &self.headers[span.first.into()..span.end.into()];
        candidates.iter().filter(move |header| header.name == name).map(|&header| self.value(header))
    }

    /// The value of the first header with a name that [`Name`] does not have.
    #[doc(hidden)]
    pub fn other_header(&self, name: &str) -> Option<&'a [u8]> {
        for header in self.headers.iter().filter(|header| header.name == Name::Other) {
            let written = &self.text[usize::from(header.line)..usize::from(header.value) - ":".len()];
            if written.trim_ascii_end().eq_ignore_ascii_case(name.as_bytes()) {
                return Some(self.value(*header));
            }
        }
        None
    }

    fn value(&self, header: Header) -> &'a [u8] {
        self.text[header.value.into()..header.end.into()].trim_ascii()
    }

    /// Each item of a header that is a list, whether commas or new lines separate them.
    pub fn items(&self, name: Name) -> impl Iterator<Item = &'a [u8]> {
        self.headers(name).flat_map(|value| values::split(value, b','))
    }

    /// Whether an item, without its parameters, is this word in any letter case.
    pub fn lists(&self, name: Name, word: &str) -> bool {
        self.items(name).any(|item| {
            let (token, _parameters) = cut(item, b';');
            token.trim_ascii().eq_ignore_ascii_case(word.as_bytes())
        })
    }

    /// The number that a header starts with. One that is too large is the largest (RFC 3261 section 20.19).
    pub fn number(&self, name: Name) -> Option<u32> {
        values::leading_number(self.header(name)?)
    }

    /// The first item of a header such as Contact.
    pub fn address(&self, name: Name) -> Option<Address<'a>> {
        Address::parse(self.items(name).next()?)
    }

    /// The body, or the first part of it, that has this MIME type.
    pub fn part(&self, content_type: &str) -> Option<&'a [u8]> {
        let is_wanted = |value: &[u8]| multipart::is_type(value, content_type);
        multipart::find(self.header(Name::ContentType)?, self.body, is_wanted).filter(|part| !part.is_empty())
    }

    /// Whether the body, or a part of it, has a MIME type that is none of these.
    #[doc(hidden)]
    pub fn has_part_other_than(&self, known: &[&str]) -> bool {
        if self.body.is_empty() {
            return false;
        }
        let Some(content_type) = self.header(Name::ContentType) else { return true };
        let is_unknown = |value: &[u8]| !known.iter().any(|known| multipart::is_type(value, known));
        multipart::find(content_type, self.body, is_unknown).is_some()
    }

    /// Every header with its name as it was written.
    pub(super) fn lines(&self) -> impl Iterator<Item = (Name, &'a [u8])> {
        self.headers.iter().map(|header| (header.name, self.text[header.line.into()..header.end.into()].trim_ascii()))
    }

    fn empty() -> Self {
        Self {
            start: Start::Response { status: 0 },
            method: Method::Other,
            sequence: 0,
            call_id: &[],
            via: Via::default(),
            from: Address::default(),
            to: Address::default(),
            body: &[],
            text: &[],
            headers: SmallVec::new(),
            spans: [Span { first: 0, end: 0 }; _],
        }
    }

    /// Returns the first fault that did not stop the reading.
    fn read(&mut self, text: &'a [u8]) -> Result<Option<Error>, Error> {
        let text = text.trim_ascii_start();
        let mut fault = None;
        if text.len() > MAX_MESSAGE {
            fault = Some(Error::TooLarge);
        }
        self.text = &text[..text.len().min(MAX_MESSAGE)];
        let (first_line, _) = cut(self.text, b'\n');
        let (start, method) = start_line(first_line.trim_ascii_end(), &mut fault)?;
        self.start = start;
        self.method = Method::of(method);
        self.index_headers(first_line.len() + 1, &mut fault);
        self.read_essentials(method, &mut fault);
        Ok(fault)
    }

    fn index_headers(&mut self, mut at: usize, fault: &mut Option<Error>) {
        let text = self.text;
        let first = at;
        for end in memchr::memchr_iter(b'\n', text.get(first..).unwrap_or_default()).map(|offset| first + offset) {
            let line = &text[at..end];
            let count = self.headers.len();
            if matches!(line, [] | [b'\r']) {
                self.body = &text[end + 1..];
                return;
            }
            if matches!(line, [b' ' | b'\t', ..]) && count > 0 {
                // A folded line continues the last header.
                self.headers[count - 1].end = end as u16;
            } else if let Some(colon @ 1..) = position(line, b':') {
                if count == MAX_HEADERS {
                    fault.get_or_insert(Error::TooLarge);
                    return;
                }
                let name = Name::of(line[..colon].trim_ascii_end());
                self.headers.push(Header { name, line: at as u16, value: (at + colon + 1) as u16, end: end as u16 });
                let span = &mut self.spans[name as usize];
                if span.end == 0 {
                    span.first = count as u8;
                }
                span.end = count as u8 + 1;
            } else {
                fault.get_or_insert(Error::HeaderLine);
            }
            at = end + 1;
        }
        fault.get_or_insert(Error::Unterminated);
    }

    /// Reads the headers that every message needs. `request_method` is empty for a response.
    fn read_essentials(&mut self, request_method: &[u8], fault: &mut Option<Error>) {
        let via = self.items(Name::Via).next().and_then(Via::parse);
        self.via = need(via, Error::Header(Name::Via), fault);
        let from = self.header(Name::From).and_then(Address::parse);
        self.from = need(from, Error::Header(Name::From), fault);
        let to = self.header(Name::To).and_then(Address::parse);
        self.to = need(to, Error::Header(Name::To), fault);
        let call_id = self.header(Name::CallId).filter(|id| is_call_id(id));
        self.call_id = need(call_id, Error::Header(Name::CallId), fault);
        let cseq = self.header(Name::CSeq).and_then(|value| read_cseq(value, request_method));
        let (sequence, method) = need(cseq, Error::Header(Name::CSeq), fault);
        self.sequence = sequence;
        if request_method.is_empty() {
            self.method = Method::of(method);
        }
        if let Some(value) = self.header(Name::ContentLength) {
            let all_agree = self.headers(Name::ContentLength).all(|other| other == value);
            let length = if all_agree { number::<usize>(value) } else { None };
            let length = need(length, Error::Header(Name::ContentLength), fault);
            let head_length = self.text.len() - self.body.len();
            let error = if length > MAX_MESSAGE - head_length { Error::TooLarge } else { Error::ShortBody };
            self.body = need(self.body.get(..length), error, fault);
        }
    }
}

/// The value, or an empty one if it is missing. In that case `error` is the fault, unless there is an earlier one.
fn need<T: Default>(value: Option<T>, error: Error, fault: &mut Option<Error>) -> T {
    if value.is_none() {
        fault.get_or_insert(error);
    }
    value.unwrap_or_default()
}

fn is_call_id(value: &[u8]) -> bool {
    // With no early exit, this compiles to vector instructions.
    !value.is_empty() && value.iter().fold(true, |all, byte| all & byte.is_ascii_graphic())
}

/// The number, which is below 2^31, and the method, which in a request must be that of the request line.
fn read_cseq<'a>(value: &'a [u8], request_method: &[u8]) -> Option<(u32, &'a [u8])> {
    let blank = value.iter().position(u8::is_ascii_whitespace)?;
    let method = value[blank..].trim_ascii();
    if !request_method.is_empty() && method != request_method {
        return None;
    }
    let sequence: i32 = number(&value[..blank])?;
    Some((sequence as u32, method))
}

/// With the method, which is empty for a response.
fn start_line<'a>(line: &'a [u8], fault: &mut Option<Error>) -> Result<(Start<'a>, &'a [u8]), Error> {
    let (first, rest) = cut(line, b' ');
    let (second, third) = cut(rest, b' ');
    if first.eq_ignore_ascii_case(VERSION) {
        let status = number(second).filter(|status| (100..700).contains(status)).ok_or(Error::StartLine)?;
        return Ok((Start::Response { status }, &[]));
    }
    let is_sip = third.get(..4).is_some_and(|name| name.eq_ignore_ascii_case(b"SIP/"));
    if first.is_empty() || second.is_empty() || !is_sip {
        return Err(Error::StartLine);
    }
    if !third.eq_ignore_ascii_case(VERSION) {
        fault.get_or_insert(Error::Version);
    }
    Ok((Start::Request { uri: second }, first))
}

/// The length of the first message of a stream, or `None` if more must come first. A keep-alive's line ends (RFC 5626
/// section 3.5.1) are a message of their own. After an error, nobody can tell where the next one starts.
pub fn frame(stream: &[u8]) -> Result<Option<usize>, Error> {
    let blank = stream.len() - stream.trim_ascii_start().len();
    if blank >= 4 {
        return Ok(Some(blank));
    }
    let mut at = blank;
    let mut content_length: Option<usize> = None;
    while let Some(line_length) = memchr::memchr(b'\n', &stream[at..]) {
        let line = &stream[at..at + line_length];
        at += line_length + 1;
        if matches!(line, [] | [b'\r']) {
            let body_length = content_length.ok_or(Error::Header(Name::ContentLength))?;
            let whole = body_length.saturating_add(at);
            if whole > MAX_MESSAGE {
                return Err(Error::TooLarge);
            }
            return Ok(if whole <= stream.len() { Some(whole) } else { None });
        }
        let (name, value) = cut(line, b':');
        if matches!(line[0], b'C' | b'c' | b'L' | b'l') && Name::of(name.trim_ascii_end()) == Name::ContentLength {
            // The number may be on a folded line.
            let value = if value.trim_ascii().is_empty() { cut(&stream[at..], b'\n').0 } else { value };
            content_length = content_length.or(number(value.trim_ascii()));
        }
    }
    if stream.len() > MAX_MESSAGE { Err(Error::TooLarge) } else { Ok(None) }
}
