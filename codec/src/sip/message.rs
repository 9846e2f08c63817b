//! A view of one message, and where one ends in a stream.

use smallvec::SmallVec;

use super::values::{self, Address, Via};
use super::{Error, MAX_MESSAGE, Method, Name, multipart};
use crate::text::{cut, number, position};

const MAX_HEADERS: usize = 100;
/// More go on the heap. Room for all would make every move of a message a long copy.
const USUAL_HEADERS: usize = 16;
const VERSION: &[u8] = b"SIP/2.0";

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
    /// For each name, the part of `headers` from its first to its last.
    spans: [(u8, u8); Name::COUNT],
}

impl<'a> Message<'a> {
    /// Parses one message. Accepts LF as well as CRLF. Without Content-Length, the body is the rest of the datagram.
    pub fn parse(text: &'a [u8]) -> Result<Self, Error> {
        let mut message = Self::empty();
        message.read(text)?.map_or(Ok(message), Err)
    }

    /// What can be read of a faulty request, if that is enough to send it an error. What cannot is left empty.
    pub fn salvage(text: &'a [u8]) -> Option<Self> {
        let mut message = Self::empty();
        message.read(text).ok()?;
        (message.status().is_none() && !message.via.host.is_empty()).then_some(message)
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
        let (first, end) = self.spans[name as usize];
        (end > 0).then(|| self.value(self.headers[usize::from(first)]))
    }

    /// The whole value of each header of this name, in their order.
    pub fn headers(&self, name: Name) -> impl Iterator<Item = &'a [u8]> {
        let (first, end) = self.spans[name as usize];
        let named = self.headers[first.into()..end.into()].iter().filter(move |header| header.name == name);
        named.map(|&header| self.value(header))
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
        self.items(name).any(|item| cut(item, b';').0.trim_ascii().eq_ignore_ascii_case(word.as_bytes()))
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
        multipart::find(self.header(Name::ContentType)?, self.body, content_type).filter(|part| !part.is_empty())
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
            spans: [(0, 0); _],
        }
    }

    /// Returns the first fault that did not stop the reading.
    fn read(&mut self, text: &'a [u8]) -> Result<Option<Error>, Error> {
        let text = text.trim_ascii_start();
        let mut fault = (text.len() > MAX_MESSAGE).then_some(Error::TooLarge);
        self.text = &text[..text.len().min(MAX_MESSAGE)];
        let (first_line, _) = cut(self.text, b'\n');
        let (start, method) = start_line(first_line.trim_ascii_end(), &mut fault)?;
        (self.start, self.method) = (start, Method::of(method));
        self.index_headers(first_line.len() + 1, &mut fault);
        self.read_essentials(method, &mut fault);
        Ok(fault)
    }

    fn index_headers(&mut self, mut at: usize, fault: &mut Option<Error>) {
        let text = self.text;
        let first = at;
        for end in memchr::memchr_iter(b'\n', text.get(first..).unwrap_or_default()).map(|offset| first + offset) {
            let (line, count) = (&text[at..end], self.headers.len());
            match line {
                [] | [b'\r'] => return self.body = &text[end + 1..],
                [b' ' | b'\t', ..] if count > 0 => self.headers[count - 1].end = end as u16,
                _ => match position(line, b':').filter(|&colon| colon > 0) {
                    Some(_) if count == MAX_HEADERS => {
                        fault.get_or_insert(Error::TooLarge);
                        return;
                    }
                    Some(colon) => {
                        let name = Name::of(line[..colon].trim_ascii_end());
                        self.headers.push(Header {
                            name,
                            line: at as u16,
                            value: (at + colon + 1) as u16,
                            end: end as u16,
                        });
                        let span = &mut self.spans[name as usize];
                        *span = (if span.1 == 0 { count as u8 } else { span.0 }, count as u8 + 1);
                    }
                    None => _ = fault.get_or_insert(Error::HeaderLine),
                },
            }
            at = end + 1;
        }
        fault.get_or_insert(Error::Unterminated);
    }

    fn read_essentials(&mut self, request_method: &[u8], fault: &mut Option<Error>) {
        fn need<T: Default>(value: Option<T>, error: Error, fault: &mut Option<Error>) -> T {
            *fault = fault.or(value.is_none().then_some(error));
            value.unwrap_or_default()
        }
        let via = self.items(Name::Via).next().and_then(Via::parse);
        self.via = need(via, Error::Header(Name::Via), fault);
        [self.from, self.to] = [Name::From, Name::To]
            .map(|name| need(self.header(name).and_then(Address::parse), Error::Header(name), fault));
        let call_id = self
            .header(Name::CallId)
            .filter(|id| !id.is_empty() && id.iter().fold(true, |all, byte| all & byte.is_ascii_graphic()));
        self.call_id = need(call_id, Error::Header(Name::CallId), fault);
        let sequence = self.header(Name::CSeq).and_then(|value| {
            let (digits, method) = value.split_at(value.iter().position(u8::is_ascii_whitespace)?);
            let method =
                Some(method.trim_ascii()).filter(|&method| request_method.is_empty() || method == request_method)?;
            Some((number::<i32>(digits)? as u32, method))
        });
        let (sequence, method) = need(sequence, Error::Header(Name::CSeq), fault);
        (self.sequence, self.method) =
            (sequence, if request_method.is_empty() { Method::of(method) } else { self.method });
        if let Some(value) = self.header(Name::ContentLength) {
            let agrees = self.headers(Name::ContentLength).all(|other| other == value);
            let length: usize = need(number(value).filter(|_| agrees), Error::Header(Name::ContentLength), fault);
            let error = if length > MAX_MESSAGE - (self.text.len() - self.body.len()) {
                Error::TooLarge
            } else {
                Error::ShortBody
            };
            self.body = need(self.body.get(..length), error, fault);
        }
    }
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
    *fault = fault.or((!third.eq_ignore_ascii_case(VERSION)).then_some(Error::Version));
    Ok((Start::Request { uri: second }, first))
}

/// The length of the first message of a stream, or `None` if more must come first. A keep-alive's line ends (RFC 5626
/// section 3.5.1) are a message of their own. After an error, nobody can tell where the next one starts.
pub fn frame(stream: &[u8]) -> Result<Option<usize>, Error> {
    let blank = stream.len() - stream.trim_ascii_start().len();
    if blank >= 4 {
        return Ok(Some(blank));
    }
    let (mut at, mut length) = (blank, None);
    while let Some(end) = memchr::memchr(b'\n', &stream[at..]).map(|length| at + length) {
        let line = &stream[at..end];
        at = end + 1;
        if matches!(line, [] | [b'\r']) {
            let whole =
                length.map(|length: usize| length.saturating_add(at)).ok_or(Error::Header(Name::ContentLength))?;
            return if whole > MAX_MESSAGE {
                Err(Error::TooLarge)
            } else {
                Ok((whole <= stream.len()).then_some(whole))
            };
        }
        let (name, value) = cut(line, b':');
        if matches!(line[0], b'C' | b'c' | b'L' | b'l') && Name::of(name.trim_ascii_end()) == Name::ContentLength {
            // The number may be on a folded line.
            let value = if value.trim_ascii().is_empty() { cut(&stream[at..], b'\n').0 } else { value };
            length = length.or(number(value.trim_ascii()));
        }
    }
    if stream.len() > MAX_MESSAGE { Err(Error::TooLarge) } else { Ok(None) }
}
