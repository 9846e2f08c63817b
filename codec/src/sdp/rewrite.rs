//! Points a description at a relay.

use std::net::IpAddr;

use super::{Lines, Media, Sdp, attribute, connection, push_address, push_connection_line};
use crate::text::{cut, push_number, words};

/// The relay's ports for one `m=` line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ports {
    /// The port for the `m=` line.
    pub media: u16,
    /// The port for an `a=rtcp` line (RFC 3605), if one is to be written.
    pub rtcp: Option<u16>,
}

/// Transports that a relay of UDP cannot carry, as the first part of an `m=` line's protocol names them.
const OTHER_TRANSPORTS: [&[u8]; 4] = [b"TCP", b"TLS", b"SCTP", b"DCCP"];

impl Sdp<'_> {
    /// Appends the description with `ip` as its connection address, and `ports` on its `m=` lines in their order.
    ///
    /// With `replace_origin`, the `o=` line hides the sender's address too. ICE candidates are left out, since they
    /// would lead the media around the relay. A stream that is refused stays so, as it may have no address. The
    /// unspecified address stays, since it puts a stream on hold (RFC 3264 section 8.4). A stream that is not carried
    /// over UDP keeps its own address and port.
    pub fn rewrite(&self, ip: IpAddr, replace_origin: bool, ports: impl IntoIterator<Item = Ports>, out: &mut Vec<u8>) {
        Rewrite { ip, replace_origin, keeps_hold: true }.write(self, ports, out);
    }

    /// As [`Sdp::rewrite`], for a description that goes back to its sender, who must learn `ip` even when on hold.
    #[doc(hidden)]
    pub fn rewrite_for_sender(
        &self,
        ip: IpAddr,
        replace_origin: bool,
        ports: impl IntoIterator<Item = Ports>,
        out: &mut Vec<u8>,
    ) {
        Rewrite { ip, replace_origin, keeps_hold: false }.write(self, ports, out);
    }

    /// Whether a rewrite leaves out ICE attributes or other alternative addresses.
    #[doc(hidden)]
    pub fn has_candidates(&self) -> bool {
        Lines(self.session).chain(Lines(self.media)).any(is_candidate)
    }

    /// Whether an `m=` line asks for several ports (RFC 4566 section 5.14). A rewrite gives it one.
    #[doc(hidden)]
    pub fn has_port_range(&self) -> bool {
        for line in Lines(self.media) {
            if line.starts_with(b"m=")
                && let Some(ports) = words(line).nth(1)
            {
                let (_, count) = cut(ports, b'/');
                if !matches!(count, b"" | b"1") {
                    return true;
                }
            }
        }
        false
    }

    /// Whether an active stream is on hold or one-way (RFC 3264 sections 5.1 and 8.4).
    #[doc(hidden)]
    pub fn suspends_a_stream(&self) -> bool {
        let by_default = is_two_way(self.session).unwrap_or(true);
        for media in self.media() {
            let flows = is_two_way(media.lines).unwrap_or(by_default) && !media.address.ip().is_unspecified();
            if media.address.port() != 0 && !flows {
                return true;
            }
        }
        false
    }
}

impl Media<'_> {
    /// Whether the stream is carried over UDP.
    #[doc(hidden)]
    pub fn is_relayable(&self) -> bool {
        let (transport, rest) = cut(self.protocol, b'/');
        if OTHER_TRANSPORTS.iter().any(|other| transport.eq_ignore_ascii_case(other)) {
            return false;
        }
        // As in RTP/AVP/TCP.
        !rest.split(|&byte| byte == b'/').any(|part| part.eq_ignore_ascii_case(b"TCP"))
    }

    /// Whether it has the attribute `a=name`, which has no value.
    #[doc(hidden)]
    pub fn has_property_attribute(&self, name: &str) -> bool {
        Lines(self.lines).any(|line| line.strip_prefix(b"a=") == Some(name.as_bytes()))
    }
}

struct Rewrite {
    ip: IpAddr,
    replace_origin: bool,
    keeps_hold: bool,
}

impl Rewrite {
    fn write(&self, sdp: &Sdp<'_>, ports: impl IntoIterator<Item = Ports>, out: &mut Vec<u8>) {
        self.copy_lines(sdp.session, out);
        for (media, ports) in sdp.media().zip(ports) {
            if media.address.port() == 0 {
                push_media_line(&media, 0, out);
                self.copy_lines(media.lines, out);
            } else if media.is_relayable() {
                self.write_relayed(&media, ports, out);
            } else {
                write_direct(&media, out);
            }
        }
    }

    fn write_relayed(&self, media: &Media<'_>, ports: Ports, out: &mut Vec<u8>) {
        push_media_line(media, ports.media, out);
        self.copy_lines(media.lines, out);
        if let Some(port) = ports.rtcp {
            out.extend_from_slice(b"a=rtcp:");
            push_number(out, port);
            out.extend_from_slice(b"\r\n");
        }
    }

    /// Appends lines other than `m=`, with the relay's address in place of the sender's.
    fn copy_lines(&self, lines: &[u8], out: &mut Vec<u8>) {
        for line in Lines(lines) {
            if let Some(value) = line.strip_prefix(b"c=") {
                if self.keeps_hold && connection(value).is_some_and(|ip| ip.is_unspecified()) {
                    push_line(line, out);
                } else {
                    push_connection_line(out, self.ip);
                }
            } else if self.replace_origin && line.starts_with(b"o=") {
                // The user, the session ID and the version stay.
                for word in words(line).take(3) {
                    out.extend_from_slice(word);
                    out.push(b' ');
                }
                push_address(out, self.ip);
                out.extend_from_slice(b"\r\n");
            } else if !is_candidate(line) && attribute(line, "rtcp").is_none() {
                push_line(line, out);
            }
        }
    }
}

/// Appends a stream that goes around the relay. It needs a `c=` line of its own, since the session's is the relay's.
fn write_direct(media: &Media<'_>, out: &mut Vec<u8>) {
    push_media_line(media, media.address.port(), out);
    // RFC 4566 section 5 puts only the title before the connection.
    let mut lines = Lines(media.lines).peekable();
    if let Some(title) = lines.next_if(|line| line.starts_with(b"i=")) {
        push_line(title, out);
    }
    push_connection_line(out, media.address.ip());
    for line in lines {
        if !line.starts_with(b"c=") && !is_candidate(line) {
            push_line(line, out);
        }
    }
}

fn push_media_line(media: &Media<'_>, port: u16, out: &mut Vec<u8>) {
    out.extend_from_slice(b"m=");
    out.extend_from_slice(media.kind);
    out.push(b' ');
    push_number(out, port);
    for part in [b" ", media.protocol, b" ", media.formats, b"\r\n"] {
        out.extend_from_slice(part);
    }
}

fn push_line(line: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(line);
    out.extend_from_slice(b"\r\n");
}

/// An attribute of ICE (RFC 8839 and RFC 8840), or an alternative address (RFC 6947).
fn is_candidate(line: &[u8]) -> bool {
    let Some(text) = line.strip_prefix(b"a=") else { return false };
    let (name, _) = cut(text, b':');
    name.starts_with(b"ice-") || matches!(name, b"candidate" | b"remote-candidates" | b"end-of-candidates" | b"altc")
}

/// `None` if the lines have no direction attribute.
fn is_two_way(lines: &[u8]) -> Option<bool> {
    for line in Lines(lines) {
        match line {
            b"a=sendrecv" => return Some(true),
            b"a=sendonly" | b"a=recvonly" | b"a=inactive" => return Some(false),
            _ => {}
        }
    }
    None
}
