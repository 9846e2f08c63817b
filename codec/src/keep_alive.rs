//! Datagrams that a device sends only to keep a NAT binding open. They are no fault, and carry nothing to act on.

const STUN_HEADER_LEN: usize = 20;
const STUN_MAGIC_COOKIE: [u8; 4] = [0x21, 0x12, 0xA4, 0x42];
/// Phones that open a binding with filler send no more than this.
const MAX_FILLER_LEN: usize = 4;

/// Whether the datagram is empty (RFC 6263 section 4.1), a STUN message (section 4.4), or a few line ends
/// (RFC 5626 section 3.5.1) or zeros.
pub fn is_keep_alive(datagram: &[u8]) -> bool {
    if datagram.len() <= MAX_FILLER_LEN {
        // A line end before a zero is a MONP message that is cut short.
        return datagram.iter().all(|byte| matches!(byte, b'\r' | b'\n')) || datagram.iter().all(|&byte| byte == 0);
    }
    is_stun(datagram)
}

/// Whether it is an RTP header alone (RFC 6263 section 4.6). At a voice port, such a packet has a sequence number.
pub fn is_empty_rtp(datagram: &[u8]) -> bool {
    crate::rtp::Packet::parse(datagram).is_ok_and(|packet| packet.payload.is_empty())
}

/// RFC 8489 section 5.
fn is_stun(datagram: &[u8]) -> bool {
    let Some(header) = datagram.first_chunk::<STUN_HEADER_LEN>() else { return false };
    let attributes_len = usize::from(u16::from_be_bytes([header[2], header[3]]));
    header[0] < 0x40 && header[4..8] == STUN_MAGIC_COOKIE && datagram.len() == STUN_HEADER_LEN + attributes_len
}
