//! Builds messages. No value can end its line, so other people's text never becomes a header.

use std::net::SocketAddr;

use super::names::reason_phrase;
use super::values::split;
use super::{Message, Method, Name, Uri, xml};
use crate::text::{push_ip, push_number};

/// Something that a header's value can be made of.
pub trait Piece {
    /// Appends the piece as text. It must append no line end.
    fn append_to(&self, out: &mut Vec<u8>);
}

impl Piece for [u8] {
    #[inline]
    fn append_to(&self, out: &mut Vec<u8>) {
        // Control characters become spaces.
        out.extend(self.iter().map(|&byte| byte.max(b' ')));
    }
}

impl Piece for str {
    #[inline]
    fn append_to(&self, out: &mut Vec<u8>) {
        self.as_bytes().append_to(out);
    }
}

impl Piece for u32 {
    fn append_to(&self, out: &mut Vec<u8>) {
        push_number(out, *self);
    }
}

/// As 16 hexadecimal digits, for tags and their like.
impl Piece for u64 {
    fn append_to(&self, out: &mut Vec<u8>) {
        let digits: [u8; 16] = std::array::from_fn(|at| b"0123456789abcdef"[(self >> (60 - 4 * at)) as usize % 16]);
        out.extend_from_slice(&digits);
    }
}

impl Piece for SocketAddr {
    fn append_to(&self, out: &mut Vec<u8>) {
        if self.is_ipv6() {
            out.push(b'[');
        }
        push_ip(out, self.ip());
        out.extend_from_slice(if self.is_ipv6() { b"]:" } else { b":" });
        push_number(out, self.port());
    }
}

impl<T: Piece + ?Sized> Piece for &T {
    fn append_to(&self, out: &mut Vec<u8>) {
        (**self).append_to(out);
    }
}

/// Builds SIP messages. A message starts with `request` or `response`, and ends with `finish`. Its buffers are used
/// again for the next.
#[derive(Debug, Default)]
pub struct Writer {
    head: Vec<u8>,
    contents: Vec<u8>,
    /// The type of each part, and where it ends in `contents`.
    parts: Vec<(&'static str, usize)>,
    body: Vec<u8>,
}

impl Writer {
    /// Starts a request with its request line, and discards the previous message.
    pub fn request(&mut self, method: Method, uri: &[u8]) -> &mut Self {
        self.clear().add(method.as_str()).add(" ").add(uri).add(" SIP/2.0")
    }

    /// Starts a response with the headers that it copies from the request (RFC 3261 section 8.2.6.2). `tag` goes on a
    /// To that has none.
    pub fn response(&mut self, request: &Message<'_>, source: SocketAddr, status: u16, tag: u64) -> &mut Self {
        self.status_line(status).echo(request, source, tag)
    }

    /// As `response`, from what `response_headers` gave.
    pub fn response_with(&mut self, headers: &[u8], status: u16) -> &mut Self {
        self.status_line(status);
        self.head.extend_from_slice(headers);
        self
    }

    /// What every response to the request starts with, for `response_with`.
    pub fn response_headers(&mut self, request: &Message<'_>, source: SocketAddr, tag: u64) -> &[u8] {
        self.clear();
        self.echo(request, source, tag);
        self.copy(request, Name::RecordRoute);
        &self.head
    }

    /// The same request with its body, but without the headers in `except`.
    pub fn again(&mut self, request: &Message<'_>, except: &[Name]) -> &mut Self {
        self.request(request.method, request.uri());
        for (name, line) in request.lines() {
            if name == Name::ContentLength || except.contains(&name) {
                continue;
            }
            self.line(line);
        }
        self.contents.extend_from_slice(request.body);
        self
    }

    /// Starts a header, whose value `add` then makes.
    #[inline]
    pub fn header(&mut self, name: Name) -> &mut Self {
        for text in ["\r\n", name.as_str(), ": "] {
            self.head.extend_from_slice(text.as_bytes());
        }
        self
    }

    /// Adds a whole header, given with its name and colon.
    #[doc(hidden)]
    pub fn line(&mut self, line: &[u8]) -> &mut Self {
        self.head.extend_from_slice(b"\r\n");
        self.add(line)
    }

    /// Adds a piece to the value of the open header.
    #[inline]
    pub fn add(&mut self, piece: impl Piece) -> &mut Self {
        piece.append_to(&mut self.head);
        self
    }

    /// Adds a quoted string.
    pub fn quoted(&mut self, text: &[u8]) -> &mut Self {
        self.add("\"");
        let mut rest = text;
        while let Some(at) = memchr::memchr2(b'"', b'\\', rest) {
            self.add(&rest[..at]).add("\\").add(&rest[at..=at]);
            rest = &rest[at + 1..];
        }
        self.add(rest).add("\"")
    }

    /// Copies every header of this name.
    pub fn copy(&mut self, from: &Message<'_>, name: Name) -> &mut Self {
        for value in from.headers(name) {
            self.header(name).add(value);
        }
        self
    }

    /// Adds a body. Several make a multipart one.
    pub fn part(&mut self, content_type: &'static str, write: impl FnOnce(&mut Vec<u8>)) -> &mut Self {
        write(&mut self.contents);
        self.parts.push((content_type, self.contents.len()));
        self
    }

    /// Adds Content-Type, Content-Length and the body, and returns the whole message.
    pub fn finish(&mut self) -> &[u8] {
        match self.parts[..] {
            [] => {}
            [(content_type, _)] => {
                self.header(Name::ContentType).add(content_type);
            }
            _ => self.join_parts(),
        }
        let length = self.contents.len() as u32;
        self.header(Name::ContentLength).add(length);
        self.head.extend_from_slice(b"\r\n\r\n");
        self.head.extend_from_slice(&self.contents);
        &self.head
    }

    fn clear(&mut self) -> &mut Self {
        self.head.clear();
        self.contents.clear();
        self.parts.clear();
        self
    }

    fn status_line(&mut self, status: u16) -> &mut Self {
        self.clear().add("SIP/2.0 ").add(u32::from(status)).add(" ").add(reason_phrase(status))
    }

    fn echo(&mut self, request: &Message<'_>, source: SocketAddr, tag: u64) -> &mut Self {
        let mut vias = request.items(Name::Via);
        self.top_via(request, vias.next().unwrap_or_default(), source);
        for via in vias {
            self.header(Name::Via).add(via);
        }
        self.copy(request, Name::From).copy(request, Name::To);
        if request.to.tag.is_empty() && !request.to.uri.is_empty() {
            self.add(";tag=").add(tag);
        }
        self.copy(request, Name::CallId).copy(request, Name::CSeq)
    }

    /// With where the request really came from (RFC 3261 section 18.2.1, RFC 3581).
    fn top_via(&mut self, request: &Message<'_>, via: &[u8], source: SocketAddr) {
        self.header(Name::Via);
        for (index, piece) in split(via, b';').enumerate() {
            if index > 0 {
                self.add(";");
            }
            self.add(piece);
            if piece.eq_ignore_ascii_case(b"rport") {
                self.add("=").add(u32::from(source.port()));
            }
        }
        let claimed = Uri { user: &[], host: request.via.host, port: None, parameters: &[] }.socket_address();
        if request.via.rport || claimed.map(|address| address.ip()) != Some(source.ip()) {
            self.add(";received=");
            push_ip(&mut self.head, source.ip());
        }
    }

    /// Turns `contents` into a multipart body.
    fn join_parts(&mut self) {
        let delimiter = unused_delimiter(&self.contents);
        let boundary = &delimiter["--".len()..];
        self.header(Name::ContentType).add("multipart/mixed;boundary=").add(boundary);
        self.body.clear();
        let mut start = 0;
        for &(content_type, end) in &self.parts {
            self.body.extend_from_slice(&delimiter);
            self.body.extend_from_slice(b"\r\nContent-Type: ");
            self.body.extend_from_slice(content_type.as_bytes());
            if content_type == xml::RESOURCE_LISTS {
                self.body.extend_from_slice(b"\r\nContent-Disposition: recipient-list");
            }
            self.body.extend_from_slice(b"\r\n\r\n");
            self.body.extend_from_slice(&self.contents[start..end]);
            self.body.extend_from_slice(b"\r\n");
            start = end;
        }
        self.body.extend_from_slice(&delimiter);
        self.body.extend_from_slice(b"--\r\n");
        std::mem::swap(&mut self.contents, &mut self.body);
    }
}

/// Two dashes and a boundary that `contents` does not hold. A relayed part may hold any text.
fn unused_delimiter(contents: &[u8]) -> Vec<u8> {
    const USUAL: &[u8] = b"--part";
    const FNV_PRIME: u64 = 0x100_0000_01B3;
    let mut delimiter = USUAL.to_vec();
    let mut hash = contents.len() as u64;
    while memchr::memmem::find(contents, &delimiter).is_some() {
        for &byte in contents {
            hash = (hash ^ u64::from(byte)).wrapping_mul(FNV_PRIME);
        }
        delimiter.truncate(USUAL.len());
        hash.append_to(&mut delimiter);
    }
    delimiter
}
