//! Points a description at a relay.

use std::net::IpAddr;

use super::{Lines, Sdp, attribute, push_address, push_connection_line};
use crate::text::{push_number, words};

/// The relay's ports for one `m=` line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ports {
    /// The port for the `m=` line.
    pub media: u16,
    /// The port for an `a=rtcp` line (RFC 3605), if one is to be written.
    pub rtcp: Option<u16>,
}

impl Sdp<'_> {
    /// Appends the description with `ip` as every connection address, and `ports` on its `m=` lines in their order.
    ///
    /// With `replace_origin`, the `o=` line hides the sender's address too. ICE candidates are left out, since they
    /// would lead the media around the relay. A stream that is refused stays so, as it may have no address.
    pub fn rewrite(&self, ip: IpAddr, replace_origin: bool, ports: impl IntoIterator<Item = Ports>, out: &mut Vec<u8>) {
        copy_lines(self.session, ip, replace_origin, out);
        for (media, ports) in self.media().zip(ports) {
            let ports = if media.address.port() == 0 { Ports { media: 0, rtcp: None } } else { ports };
            out.extend_from_slice(b"m=");
            out.extend_from_slice(media.kind);
            out.push(b' ');
            push_number(out, ports.media);
            for part in [b" ", media.protocol, b" ", media.formats, b"\r\n"] {
                out.extend_from_slice(part);
            }
            copy_lines(media.lines, ip, replace_origin, out);
            if let Some(port) = ports.rtcp {
                out.extend_from_slice(b"a=rtcp:");
                push_number(out, port);
                out.extend_from_slice(b"\r\n");
            }
        }
    }
}

/// Appends lines other than `m=`, with `ip` in place of the sender's address.
fn copy_lines(lines: &[u8], ip: IpAddr, replace_origin: bool, out: &mut Vec<u8>) {
    for line in Lines(lines) {
        if line.starts_with(b"c=") {
            push_connection_line(out, ip);
        } else if replace_origin && line.starts_with(b"o=") {
            // The user, the session ID and the version stay.
            for word in words(line).take(3) {
                out.extend_from_slice(word);
                out.push(b' ');
            }
            push_address(out, ip);
            out.extend_from_slice(b"\r\n");
        } else if !bypasses_relay(line) {
            out.extend_from_slice(line);
            out.extend_from_slice(b"\r\n");
        }
    }
}

fn bypasses_relay(line: &[u8]) -> bool {
    line.starts_with(b"a=ice-") || attribute(line, "rtcp").is_some() || attribute(line, "candidate").is_some()
}
