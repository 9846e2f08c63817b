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
            _ => loop {
                at += memchr::memchr2(b'"', b'\\', text.get(at + 1..)?)? + 2;
                if text[at - 1] == b'"' {
                    break;
                }
            },
        }
    }
}

/// The items that are not empty, without the blanks around them.
pub(super) fn split(mut text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let items = std::iter::from_fn(move || {
        let end = (!text.is_empty()).then(|| find(text, separator).unwrap_or(text.len()))?;
        let item = text[..end].trim_ascii();
        text = text.get(end + 1..).unwrap_or_default();
        Some(item)
    });
    items.filter(|item| !item.is_empty())
}

/// Each name of a list with this separator, with its value without quotes. That is empty for a name that stands alone.
fn pairs(list: &[u8], separator: u8) -> impl Iterator<Item = (&[u8], &[u8])> {
    split(list, separator).map(|pair| cut(pair, b'=')).map(|(name, value)| match value.trim_ascii_start() {
        [b'"', quoted @ .., b'"'] => (name.trim_ascii_end(), quoted),
        value => (name.trim_ascii_end(), value),
    })
}

#[inline]
pub(super) fn named<'a>(list: &'a [u8], separator: u8, name: &str) -> Option<&'a [u8]> {
    Some(pairs(list, separator).find(|(key, _)| key.eq_ignore_ascii_case(name.as_bytes()))?.1)
}

/// The value of a `;name=value` in a header's value. It is empty for a name that stands alone.
#[inline]
pub fn parameter<'a>(value: &'a [u8], name: &str) -> Option<&'a [u8]> {
    named(value, b';', name)
}

pub(super) fn leading_number(value: &[u8]) -> Option<u32> {
    let digits = value.iter().take_while(|byte| byte.is_ascii_digit()).count();
    (digits > 0).then(|| number(&value[..digits]).unwrap_or(u32::MAX))
}

fn host_and_port(text: &[u8]) -> Option<(&[u8], Option<u16>)> {
    let host_end = if text.starts_with(b"[") { memchr::memchr(b']', text)? + 1 } else { cut(text, b':').0.len() };
    let port = match text[host_end..].trim_ascii() {
        [] => None,
        [b':', digits @ ..] => Some(number(digits.trim_ascii())?),
        _ => return None,
    };
    Some((text[..host_end].trim_ascii(), port)).filter(|(host, _)| !host.is_empty())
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
        let uri = Some(uri.trim_ascii()).filter(|uri| Uri::is_clean(uri))?;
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
        let (scheme, rest) = cut(Some(text).filter(|text| Self::is_clean(text))?, b':');
        (scheme.eq_ignore_ascii_case(b"sip") || scheme.eq_ignore_ascii_case(b"sips")).then_some(())?;
        let (user, rest) = if position(rest, b'@').is_some() { cut(rest, b'@') } else { (&[][..], rest) };
        let (place, parameters) = cut(cut(rest, b'?').0, b';');
        let (host, port) = host_and_port(place)?;
        Some(Self { user: cut(user, b':').0, host, port, parameters })
    }

    /// The host and the port, which is 5060 by default. It is `None` if the host is a name, since we look none up.
    pub fn socket_address(&self) -> Option<SocketAddr> {
        let ip = ipv4(self.host).or_else(|| str::from_utf8(self.host).ok()?.trim_matches(['[', ']']).parse().ok())?;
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
        let transport = cut(cut(hop, b'/').1, b'/').1.trim_ascii();
        let (host, port) =
            host_and_port(transport[transport.iter().position(u8::is_ascii_whitespace)?..].trim_ascii())?;
        let (mut branch, mut rport) = (None, false);
        for (name, value) in pairs(parameters, b';') {
            branch = branch.or(name.eq_ignore_ascii_case(b"branch").then_some(value));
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
        let (code, text) = cut(cut(cut(item.strip_prefix(b"399")?, b'"').1, b'"').0, b' ');
        Some(Self { code: number(code).filter(|code| (100..1000).contains(code))?, text })
    }
}
