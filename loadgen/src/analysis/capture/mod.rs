//! Packet captures: writes a run's own, and reads anybody's.

mod analyze;
mod announced;
mod drops;
mod ladder;
mod pages;
mod probation;
mod read;
mod streams;
mod write;

pub use analyze::analyze;
#[cfg(fuzzing)]
pub use analyze::analyze_bytes;
pub use ladder::ladder;
use mcptt_codec::floor;
use mcptt_codec::monp::{self, Message};
pub(crate) use write::Capture;

use crate::model::PrivateMessage;
use mcptt_codec::keep_alive::is_keep_alive;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Monp,
    Floor,
    /// Floor control under SRTCP.
    ProtectedFloor,
    /// It begins as RTP does, and so do some datagrams of other protocols.
    Rtp,
    Rtcp,
    KeepAlive,
    Other,
}

/// By content, since only real UEs keep to the MONP port. They may send anything from it.
fn kind_of(payload: &[u8], [source_port, destination_port]: [u16; 2]) -> Kind {
    match payload {
        _ if is_keep_alive(payload) => Kind::KeepAlive,
        _ if destination_port == monp::PORT => Kind::Monp,
        [_, 204, ..] if floor::is_protected(payload) => Kind::ProtectedFloor,
        // An RTCP APP packet with the name MCPT (TS 24.380 clause 8).
        [0x80..=0xBF, 204, _, _, _, _, _, _, b'M', b'C', b'P', b'T', ..] => Kind::Floor,
        // Version 2, and none of the packet types of RTCP.
        [0x80..=0xBF, ..192 | 224.., ..] => Kind::Rtp,
        _ if is_rtcp(payload) => Kind::Rtcp,
        _ if source_port == monp::PORT => Kind::Monp,
        _ if Message::parse(payload).is_ok_and(|message| names_a_uri(&message)) => Kind::Monp,
        _ => Kind::Other,
    }
}

/// Whether the ID of the group, or else of the caller, looks like a URI.
fn names_a_uri(message: &Message<'_>) -> bool {
    if let Some(group) = message.group() {
        return is_like_uri(group);
    }
    PrivateMessage::of(message).is_some_and(|private| is_like_uri(private.call.caller))
}

fn is_like_uri(id: &[u8]) -> bool {
    id.contains(&b':') && id.iter().all(|&byte| byte > b' ')
}

/// By its packet type (RFC 5761 section 4), and by a length that fits the datagram (RFC 3550 appendix A.2).
fn is_rtcp(payload: &[u8]) -> bool {
    let [0x80..=0xBF, 192..=223, high, low, ref rest @ ..] = *payload else { return false };
    let words = usize::from(u16::from_be_bytes([high, low]));
    4 * words <= rest.len()
}
