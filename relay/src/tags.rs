//! The tags of a worker's sockets, which tell what a datagram is before it is read.

pub(crate) const SHARED_MEDIA: u32 = 0;
pub(crate) const SHARED_RTCP: u32 = 1;
pub(crate) const CONTROL: u32 = 2;
pub(crate) const SIP: u32 = 3;
pub(crate) const SIP_TLS: u32 = 4;
/// From here on, a tag names the leg whose own port the socket is.
pub(crate) const FIRST_LEG: u32 = 5;
