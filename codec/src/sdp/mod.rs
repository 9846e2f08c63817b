//! Session descriptions (RFC 4566): a general view, and the speech session of MCPTT on top of it.

mod agreement;
mod description;
mod formats;
mod legacy;
mod negotiation;
#[doc(hidden)]
pub mod passing;
mod rewrite;
mod speech;

use std::net::{IpAddr, SocketAddr};

#[doc(hidden)]
pub use agreement::{Abilities, Agreement, Formats, Refusal, Rtcp};
pub use negotiation::{FloorTerms, Party};
pub use rewrite::Ports;
pub use speech::{Codec, Floor, Heading, Speech};

use crate::text::{cut, number, words};

/// SDP counts its times from 1900.
const NTP_TO_UNIX_SECONDS: u64 = 2_208_988_800;

/// Why a session description cannot be used. Lines are counted from 1, leaving out empty ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The first line is not `v=0`.
    #[error("the description does not start with v=0")]
    Version,
    /// The line with this number is malformed.
    #[error("line {0} is not a letter, \"=\" and a value")]
    Line(usize),
    /// The `c=` line with this number has no numeric address.
    #[error("the c= line on line {0} has no IPv4 or IPv6 address")]
    Connection(usize),
    /// The `m=` line with this number is malformed.
    #[error("the m= line on line {0} lacks a port, a protocol or a format")]
    Media(usize),
    /// The active `m=` line with this number has no address, of its own or from the session.
    #[error("the m= line on line {0} has no c= line")]
    NoConnection(usize),
    /// The `o=` line is missing or too short.
    #[error("there is no o= line with six fields")]
    Origin,
    /// No `m=audio` line has a port other than zero.
    #[error("there is no active m=audio line")]
    NoAudio,
    /// The first active audio stream has no AMR-WB format.
    #[error("the audio line offers no AMR-WB")]
    NoAmrWb,
}

/// A description whose lines, addresses and ports are well formed.
#[derive(Clone, Copy, Debug)]
pub struct Sdp<'a> {
    session: &'a [u8],
    media: &'a [u8],
    address: Option<IpAddr>,
}

impl<'a> Sdp<'a> {
    /// Checks a description. Accepts LF as well as CRLF, and skips empty lines.
    pub fn parse(text: &'a [u8]) -> Result<Self, Error> {
        let mut lines = Lines(text);
        if lines.next() != Some(b"v=0") {
            return Err(Error::Version);
        }
        let mut sdp = Self { session: text, media: &[], address: None };
        // The number of the last `m=` line, for as long as that has no address.
        let mut lacks_address = None;
        for line_number in 2.. {
            let from_here = lines.0;
            match lines.next() {
                None => break,
                // RFC 4566 section 5. Another reader could take what follows it for a line that we have not checked.
                Some(line) if memchr::memchr(b'\r', line).is_some() => return Err(Error::Line(line_number)),
                Some([b'c', b'=', value @ ..]) => {
                    let address = connection(value).ok_or(Error::Connection(line_number))?;
                    if sdp.media.is_empty() {
                        sdp.address = Some(address);
                    }
                    lacks_address = None;
                }
                Some([b'm', b'=', value @ ..]) => {
                    let is_text = value.iter().all(|&byte| byte >= b' ' || byte == b'\t');
                    let media = media_line(value).ok_or(Error::Media(line_number))?;
                    if !is_text {
                        return Err(Error::Media(line_number));
                    }
                    if lacks_address.is_some() {
                        break;
                    }
                    if sdp.media.is_empty() {
                        let session_length = text.len() - from_here.len();
                        sdp.session = &text[..session_length];
                        sdp.media = from_here;
                    }
                    if sdp.address.is_none() && media.port != 0 {
                        lacks_address = Some(line_number);
                    }
                }
                Some([b'a'..=b'z', b'=', ..]) => {}
                Some(_) => return Err(Error::Line(line_number)),
            }
        }
        match lacks_address {
            Some(line_number) => Err(Error::NoConnection(line_number)),
            None => Ok(sdp),
        }
    }

    /// The value of the first session-level line of this type, such as `b'o'`.
    pub fn session_field(&self, letter: u8) -> Option<&'a [u8]> {
        Lines(self.session).find_map(|line| line.strip_prefix(&[letter, b'=']))
    }

    /// When the session ends, in Unix seconds. `None` if it has no end.
    pub fn end_time(&self) -> Option<u64> {
        let mut latest = None;
        for stop in Lines(self.session).filter_map(stop_time) {
            if stop == 0 {
                return None;
            }
            latest = latest.max(Some(stop));
        }
        Some(latest?.saturating_sub(NTP_TO_UNIX_SECONDS))
    }

    /// The media descriptions, in their order.
    pub fn media(&self) -> impl Iterator<Item = Media<'a>> + use<'a> {
        let mut lines = Lines(self.media);
        let session_address = self.address;
        std::iter::from_fn(move || next_media(&mut lines, session_address))
    }
}

/// Takes an `m=` line and the lines under it.
fn next_media<'a>(lines: &mut Lines<'a>, session_address: Option<IpAddr>) -> Option<Media<'a>> {
    let value = lines.next()?.get("m=".len()..)?;
    let MediaLine { kind, port, protocol, formats } = media_line(value)?;
    let from_here = lines.0;
    let mut ip = session_address;
    let mut ahead = *lines;
    while let Some(line) = ahead.next()
        && !line.starts_with(b"m=")
    {
        if let Some(value) = line.strip_prefix(b"c=") {
            ip = connection(value);
        }
        *lines = ahead;
    }
    let address = SocketAddr::new(ip.unwrap_or(IpAddr::from([0, 0, 0, 0])), port);
    let length = from_here.len() - lines.0.len();
    Some(Media { kind, protocol, formats, address, lines: &from_here[..length] })
}

/// The second number of a `t=` line.
fn stop_time(line: &[u8]) -> Option<u64> {
    let times = line.strip_prefix(b"t=")?;
    number(words(times).nth(1)?)
}

/// The value of an `o=` line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin<'a> {
    /// The user name. With `session` and `address`, this names the session in all its versions.
    pub user: &'a [u8],
    /// The session ID.
    pub session: &'a [u8],
    /// The session version, which rises with each change.
    pub version: &'a [u8],
    /// The address or name of the host that made the session.
    pub address: &'a [u8],
}

impl<'a> Origin<'a> {
    /// Finds the line in a whole description, or in a SAP deletion, which may have nothing else.
    pub fn find(text: &'a [u8]) -> Result<Self, Error> {
        let value = Lines(text).find_map(|line| line.strip_prefix(b"o=")).ok_or(Error::Origin)?;
        let mut fields = words(value);
        let user = fields.next().ok_or(Error::Origin)?;
        let session = fields.next().ok_or(Error::Origin)?;
        let version = fields.next().ok_or(Error::Origin)?;
        // The network type and the address type come before it.
        let address = fields.nth(2).ok_or(Error::Origin)?;
        Ok(Self { user, session, version, address })
    }
}

/// One `m=` line and the lines under it.
#[derive(Clone, Copy, Debug)]
pub struct Media<'a> {
    /// The media type, such as `audio` or `application`.
    pub kind: &'a [u8],
    /// The transport protocol, such as `RTP/AVP` or `udp`.
    pub protocol: &'a [u8],
    /// The formats, separated by spaces. For RTP they are payload types.
    pub formats: &'a [u8],
    /// Where the stream is received. Port 0 means that the stream is refused.
    pub address: SocketAddr,
    lines: &'a [u8],
}

impl<'a> Media<'a> {
    /// The values of every `a=name:value` line with this name.
    pub fn attributes(&self, name: &'a str) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        Lines(self.lines).filter_map(move |line| attribute(line, name))
    }

    /// Where RTCP goes: `a=rtcp` (RFC 3605), or else the next port. `None` when the stream is not RTP.
    pub fn rtcp_address(&self) -> Option<SocketAddr> {
        if !self.is_rtp() {
            return None;
        }
        let Some(value) = self.attributes("rtcp").next() else {
            return Some(SocketAddr::new(self.address.ip(), self.address.port().checked_add(1)?));
        };
        let (port, address) = cut(value, b' ');
        let ip = connection(address).unwrap_or(self.address.ip());
        Some(SocketAddr::new(ip, number(port)?))
    }

    fn is_rtp(&self) -> bool {
        self.protocol.split(|&byte| byte == b'/').any(|part| part == b"RTP")
    }
}

#[derive(Clone, Copy)]
struct Lines<'a>(&'a [u8]);

impl<'a> Iterator for Lines<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        while !self.0.is_empty() {
            let end = memchr::memchr(b'\n', self.0).map_or(self.0.len(), |at| at + 1);
            let line = self.0.split_off(..end)?.trim_ascii_end();
            if !line.is_empty() {
                return Some(line);
            }
        }
        None
    }
}

fn attribute<'a>(line: &'a [u8], name: &str) -> Option<&'a [u8]> {
    line.strip_prefix(b"a=")?.strip_prefix(name.as_bytes())?.strip_prefix(b":")
}

/// `IN IP4 address`, where a multicast address may be followed by `/ttl`.
fn connection(value: &[u8]) -> Option<IpAddr> {
    let mut words = words(value);
    let network = words.next()?;
    let family = words.next()?;
    let (address, _ttl) = cut(words.next()?, b'/');
    match (network, family) {
        (b"IN", b"IP4") => crate::text::ipv4(address),
        (b"IN", b"IP6") => str::from_utf8(address).ok()?.parse().ok().map(IpAddr::V6),
        _ => None,
    }
}

/// The value of an `m=` line.
struct MediaLine<'a> {
    kind: &'a [u8],
    port: u16,
    protocol: &'a [u8],
    formats: &'a [u8],
}

fn media_line(value: &[u8]) -> Option<MediaLine<'_>> {
    let (kind, rest) = cut(value, b' ');
    let (ports, rest) = cut(rest.trim_ascii_start(), b' ');
    let (protocol, formats) = cut(rest.trim_ascii_start(), b' ');
    if formats.is_empty() {
        return None;
    }
    let (port, _count) = cut(ports, b'/');
    Some(MediaLine { kind, port: number(port)?, protocol, formats: formats.trim_ascii_start() })
}

fn push_address(out: &mut Vec<u8>, ip: IpAddr) {
    out.extend_from_slice(if ip.is_ipv4() { b"IN IP4 " } else { b"IN IP6 " });
    crate::text::push_ip(out, ip);
}

fn push_connection_line(out: &mut Vec<u8>, ip: IpAddr) {
    out.extend_from_slice(b"c=");
    push_address(out, ip);
    // RFC 4566 section 5.7 wants a TTL on IPv4 multicast addresses only.
    out.extend_from_slice(if ip.is_ipv4() && ip.is_multicast() { b"/255\r\n" } else { b"\r\n" });
}
