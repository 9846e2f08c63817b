//! The insides of header values.

use std::net::SocketAddr;

use crate::text::{cut, ipv4, number, position};

/// Where `wanted` first stands outside a quoted string and, unless it is `<`, outside angle brackets.
#[inline]
fn find(text: &[u8], wanted: u8) -> Option<usize> {
    let mut at = 0;
    loop {
        at += memchr::memchr3(wanted, b'"', b'<', text.get(at..)?)?;
        match text[at] {
            byte if byte == wanted => return Some(at),
            b'<' => at += position(&text[at..], b'>')? + 1,
            _ => at = after_quoted(text, at)?,
        }
    }
}

/// The position after the quoted string that opens at `open`.
#[inline]
fn after_quoted(text: &[u8], open: usize) -> Option<usize> {
    let mut at = open + 1;
    loop {
        at += memchr::memchr2(b'"', b'\\', text.get(at..)?)?;
        if text[at] == b'"' {
            return Some(at + 1);
        }
        // Skip the backslash and the character that it escapes.
        at += 2;
    }
}

/// The items that are not empty, without the blanks around them.
pub(super) fn split(mut text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let items = std::iter::from_fn(move || {
        if text.is_empty() {
            return None;
        }
        let end = find(text, separator).unwrap_or(text.len());
        let item = text[..end].trim_ascii();
        text = text.get(end + 1..).unwrap_or_default();
        Some(item)
    });
    items.filter(|item| !item.is_empty())
}

/// Each name of a list with this separator, with its value without quotes. That is empty for a name that stands alone.
pub(super) fn pairs(list: &[u8], separator: u8) -> impl Iterator<Item = (&[u8], &[u8])> {
    split(list, separator).map(|pair| {
        let (name, value) = cut(pair, b'=');
        let value = match value.trim_ascii_start() {
            [b'"', quoted @ .., b'"'] => quoted,
            unquoted => unquoted,
        };
        (name.trim_ascii_end(), value)
    })
}

#[inline]
pub(super) fn named<'a>(list: &'a [u8], separator: u8, name: &str) -> Option<&'a [u8]> {
    let (_, value) = pairs(list, separator).find(|(key, _)| key.eq_ignore_ascii_case(name.as_bytes()))?;
    Some(value)
}

/// The value of a `;name=value` in a header's value. It is empty for a name that stands alone.
#[inline]
pub fn parameter<'a>(value: &'a [u8], name: &str) -> Option<&'a [u8]> {
    named(value, b';', name)
}

pub(super) fn leading_number(value: &[u8]) -> Option<u32> {
    let digits = value.iter().take_while(|byte| byte.is_ascii_digit()).count();
    if digits == 0 {
        return None;
    }
    Some(number(&value[..digits]).unwrap_or(u32::MAX))
}

fn host_and_port(text: &[u8]) -> Option<(&[u8], Option<u16>)> {
    let host_end = if text.starts_with(b"[") { memchr::memchr(b']', text)? + 1 } else { cut(text, b':').0.len() };
    let port = match text[host_end..].trim_ascii() {
        [] => None,
        [b':', digits @ ..] => Some(number(digits.trim_ascii())?),
        _ => return None,
    };
    let host = text[..host_end].trim_ascii();
    if host.is_empty() { None } else { Some((host, port)) }
}

/// The value of From, To, Contact, Route and their like.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Address<'a> {
    /// The URI. It has no blank, control character or angle bracket.
    pub uri: &'a [u8],
    /// The `tag` parameter, which is empty if there is none.
    pub tag: &'a [u8],
    /// The header parameters after the URI, for [`parameter`].
    pub parameters: &'a [u8],
}

impl<'a> Address<'a> {
    /// Reads one address, with or without angle brackets. A display name is skipped.
    pub fn parse(value: &'a [u8]) -> Option<Self> {
        let (uri, parameters) = match find(value, b'<') {
            Some(open) => {
                let close = open + position(&value[open..], b'>')?;
                (&value[open + 1..close], &value[close + 1..])
            }
            None => cut(value, b';'),
        };
        let uri = uri.trim_ascii();
        if !Uri::is_clean(uri) {
            return None;
        }
        Some(Self { uri, tag: parameter(parameters, "tag").unwrap_or_default(), parameters })
    }

    /// The `expires` parameter of a Contact, in seconds.
    pub fn expires(&self) -> Option<u32> {
        leading_number(parameter(self.parameters, "expires")?)
    }
}

/// A `sip:` or `sips:` URI.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Uri<'a> {
    /// The user part, without any password. It is empty if there is none.
    pub user: &'a [u8],
    /// A name, an IPv4 address, or an IPv6 address in its brackets.
    pub host: &'a [u8],
    /// The port, if the URI gives one.
    pub port: Option<u16>,
    /// The URI parameters, for [`parameter`].
    pub parameters: &'a [u8],
}

impl<'a> Uri<'a> {
    /// Reads a URI. It is `None` if the URI is malformed, or has another scheme.
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        if !Self::is_clean(text) {
            return None;
        }
        let (scheme, rest) = cut(text, b':');
        if !scheme.eq_ignore_ascii_case(b"sip") && !scheme.eq_ignore_ascii_case(b"sips") {
            return None;
        }
        let (user_info, rest) = match position(rest, b'@') {
            Some(at) => (&rest[..at], &rest[at + 1..]),
            None => (&[][..], rest),
        };
        let (user, _password) = cut(user_info, b':');
        let (rest, _headers) = cut(rest, b'?');
        let (host_port, parameters) = cut(rest, b';');
        let (host, port) = host_and_port(host_port)?;
        Some(Self { user, host, port, parameters })
    }

    /// The host and the port, which is 5060 by default. It is `None` if the host is a name, since we look none up.
    pub fn socket_address(&self) -> Option<SocketAddr> {
        let ip = match ipv4(self.host) {
            Some(ip) => ip,
            None => {
                let host = str::from_utf8(self.host).ok()?;
                host.trim_matches(['[', ']']).parse().ok()?
            }
        };
        Some(SocketAddr::new(ip, self.port.unwrap_or(super::PORT)))
    }

    /// Whether the text has a scheme, and could go between angle brackets or on a request line as it is.
    fn is_clean(text: &[u8]) -> bool {
        // Without branches, so that it compiles to vector instructions. `<` and `>` differ in one bit.
        let is_plain = |byte: &u8| (*byte > b' ') & (*byte | 2 != b'>') & (*byte != b'"') & (*byte != 0x7F);
        let are_plain = |bytes: &[u8]| bytes.iter().fold(true, |all, byte| all & is_plain(byte));
        // Sixteen at a time, with the last ones overlapping, leaves no tail to take byte by byte.
        let are_all_plain = match text.last_chunk::<16>() {
            Some(last) => text.as_chunks::<16>().0.iter().chain([last]).all(|chunk| are_plain(chunk)),
            None => are_plain(text),
        };
        position(text, b':').is_some() && are_all_plain
    }
}

/// One hop of a Via header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Via<'a> {
    /// The host at which the sender says that it is.
    pub host: &'a [u8],
    /// The port at which it listens, if it gives one.
    pub port: Option<u16>,
    /// The `branch` parameter, which names the transaction. It is empty if there is none.
    pub branch: &'a [u8],
    /// The sender wants its responses at the port that it sent from (RFC 3581).
    pub rport: bool,
}

impl<'a> Via<'a> {
    pub(super) fn parse(value: &'a [u8]) -> Option<Self> {
        let (hop, parameters) = cut(value, b';');
        // A hop reads `SIP/2.0/UDP host:port`, with blanks allowed around the slashes.
        let (_protocol, rest) = cut(hop, b'/');
        let (_version, rest) = cut(rest, b'/');
        let rest = rest.trim_ascii();
        let transport_end = rest.iter().position(u8::is_ascii_whitespace)?;
        let (host, port) = host_and_port(rest[transport_end..].trim_ascii())?;
        let mut branch = None;
        let mut rport = false;
        for (name, value) in pairs(parameters, b';') {
            if branch.is_none() && name.eq_ignore_ascii_case(b"branch") {
                branch = Some(value);
            }
            rport |= name.eq_ignore_ascii_case(b"rport");
        }
        Some(Self { host, port, branch: branch.unwrap_or_default(), rport })
    }
}

/// An MCPTT warning, whose code is inside the quotes of a 399 (3GPP TS 24.379 clause 4.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Warning<'a> {
    /// The three-digit MCPTT warning code.
    pub code: u16,
    /// The text after the code.
    pub text: &'a [u8],
}

impl<'a> Warning<'a> {
    /// Reads one item of a Warning header. It is `None` if that is no MCPTT warning.
    pub fn parse(item: &'a [u8]) -> Option<Self> {
        let (_agent, rest) = cut(item.strip_prefix(b"399")?, b'"');
        let (quoted, _) = cut(rest, b'"');
        let (digits, text) = cut(quoted, b' ');
        let code = number(digits).filter(|code| (100..1000).contains(code))?;
        Some(Self { code, text })
    }
}
