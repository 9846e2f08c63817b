//! Tells an encrypted floor control datagram from a broken one, without the key (3GPP TS 24.380 clause 13.3.3).

use super::{APP, NAME, next_packet};
use crate::reader::Reader;

/// The RTCP header, the SSRC and the name.
const SHORTEST_MESSAGE: usize = 12;
/// The E flag and the SRTCP index.
const INDEX_LEN: usize = 4;
const ENCRYPTED_FLAG: u8 = 0x80;
/// No master key identifier, one key ID, or the two of a group (TS 33.180).
const MKI_LENS: [usize; 3] = [0, 4, 8];

/// The length of the authentication tag, on the side of the index where it stands.
struct Tag {
    before_index: usize,
    at_end: usize,
}

const TAGS: [Tag; 3] = [
    // AES-GCM, which TS 33.180 prescribes (RFC 7714 section 9).
    Tag { before_index: 16, at_end: 0 },
    // RFC 3711 section 3.4, with the tag of HMAC-SHA1 or one as long as that of AES-GCM.
    Tag { before_index: 0, at_end: 10 },
    Tag { before_index: 0, at_end: 16 },
];

/// Whether the datagram has the shape of floor control under SRTCP: an RTCP APP header, and after the length that this
/// gives, a trailer whose E flag is set. It is false for a datagram that can be read, and for one that is only broken.
#[doc(hidden)]
pub fn is_protected(datagram: &[u8]) -> bool {
    let mut reader = Reader(datagram);
    let Ok(first) = next_packet(&mut reader) else { return false };
    let rest = reader.0;
    if rest.is_empty() || first.len() < SHORTEST_MESSAGE || first[1] != APP {
        return false;
    }
    if has_clear_name(rest) || is_plain_rtcp(rest) {
        return false;
    }
    // Clause 8.1.2 can be read as leaving the name in the clear. Otherwise further messages may be hidden too.
    let may_hide_more = !has_clear_name(first);
    for tag in TAGS {
        for mki_len in MKI_LENS {
            let trailer_len = tag.before_index + INDEX_LEN + mki_len + tag.at_end;
            let Some(hidden_len) = rest.len().checked_sub(trailer_len) else { continue };
            let hides_messages = may_hide_more && hidden_len >= SHORTEST_MESSAGE && hidden_len.is_multiple_of(4);
            let is_encrypted = rest[hidden_len + tag.before_index] & ENCRYPTED_FLAG != 0;
            if is_encrypted && (hidden_len == 0 || hides_messages) {
                return true;
            }
        }
    }
    false
}

fn has_clear_name(packet: &[u8]) -> bool {
    packet.get(8..SHORTEST_MESSAGE) == Some(&NAME)
}

/// Whether the octets are whole RTCP packets and nothing else (RFC 3550 appendix A.2).
fn is_plain_rtcp(octets: &[u8]) -> bool {
    let mut reader = Reader(octets);
    while !reader.0.is_empty() {
        if !matches!(next_packet(&mut reader), Ok([_, 192..=223, ..])) {
            return false;
        }
    }
    true
}
