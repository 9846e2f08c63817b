//! Socket addresses and control messages as bytes, so that reading and writing them needs no pointer casts.

use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use libc::c_int;

use super::clock;
use crate::Nanos;

/// Room for a `sockaddr_in6`, rounded up so that what follows it stays aligned.
pub(crate) const NAME_LEN: usize = 32;
/// Room for an IPv6 packet info, a traffic class, a timestamp and a segment size.
pub(crate) const CONTROL_LEN: usize = 120;

const WORD: usize = size_of::<usize>();
/// A `cmsghdr`: a length, a level and a type.
const HEADER_LEN: usize = WORD + 2 * size_of::<c_int>();

/// Returns the length that the kernel expects.
pub(crate) fn write_name(address: SocketAddr, name: &mut [u8; NAME_LEN]) -> usize {
    name[2..4].copy_from_slice(&address.port().to_be_bytes());
    match address {
        SocketAddr::V4(address) => {
            name[..2].copy_from_slice(&(libc::AF_INET as u16).to_ne_bytes());
            name[4..8].copy_from_slice(&address.ip().octets());
            size_of::<libc::sockaddr_in>()
        }
        SocketAddr::V6(address) => {
            name[..2].copy_from_slice(&(libc::AF_INET6 as u16).to_ne_bytes());
            name[8..24].copy_from_slice(&address.ip().octets());
            name[24..28].copy_from_slice(&address.scope_id().to_ne_bytes());
            size_of::<libc::sockaddr_in6>()
        }
    }
}

pub(crate) fn read_name(name: &[u8]) -> Option<SocketAddr> {
    let port = u16::from_be_bytes(array(name, 2)?);
    match c_int::from(u16::from_ne_bytes(array(name, 0)?)) {
        libc::AF_INET => Some(SocketAddr::from((array::<4>(name, 4)?, port))),
        libc::AF_INET6 => {
            let scope = u32::from_ne_bytes(array(name, 24)?);
            Some(SocketAddrV6::new(array::<16>(name, 8)?.into(), port, 0, scope).into())
        }
        _ => None,
    }
}

fn array<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

/// What the kernel tells of a received datagram.
#[derive(Default)]
pub(crate) struct Received {
    pub(crate) wall_time: Option<Nanos>,
    pub(crate) destination: Option<IpAddr>,
    pub(crate) dscp: u8,
    /// Of each datagram but the last, where the buffer holds several.
    pub(crate) segment_len: Option<usize>,
}

impl Received {
    pub(crate) fn read(mut control: &[u8]) -> Self {
        let mut found = Self::default();
        while let Some((level, kind, data)) = next_message(&mut control) {
            match (level, kind) {
                (libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS) => found.wall_time = read_time(data),
                (libc::IPPROTO_IP, libc::IP_TOS) => found.dscp = data.first().map_or(0, |tos| tos >> 2),
                (libc::IPPROTO_IPV6, libc::IPV6_TCLASS) => {
                    found.dscp = array(data, 0).map_or(0, |class| c_int::from_ne_bytes(class) as u8 >> 2);
                }
                (libc::SOL_UDP, libc::UDP_GRO) => {
                    found.segment_len =
                        array(data, 0).map(|len| c_int::from_ne_bytes(len) as usize).filter(|&len| len > 0);
                }
                (libc::IPPROTO_IP, libc::IP_PKTINFO) => found.destination = array::<4>(data, 8).map(IpAddr::from),
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => found.destination = array::<16>(data, 0).map(IpAddr::from),
                _ => {}
            }
        }
        found
    }
}

fn next_message<'a>(control: &mut &'a [u8]) -> Option<(c_int, c_int, &'a [u8])> {
    let length = usize::from_ne_bytes(array(control, 0)?);
    let level = array(control, WORD)?;
    let kind = array(control, WORD + size_of::<c_int>())?;
    let data = control.get(HEADER_LEN..length)?;
    *control = control.get(length.next_multiple_of(WORD)..).unwrap_or_default();
    Some((c_int::from_ne_bytes(level), c_int::from_ne_bytes(kind), data))
}

fn read_time(data: &[u8]) -> Option<Nanos> {
    let seconds = isize::from_ne_bytes(array(data, 0)?);
    let nanos = isize::from_ne_bytes(array(data, WORD)?);
    Some(clock::nanos(libc::timespec { tv_sec: seconds as _, tv_nsec: nanos as _ }))
}

/// The control messages of one send.
pub(crate) struct Outgoing {
    pub(crate) bytes: [u8; CONTROL_LEN],
    pub(crate) len: usize,
}

impl Outgoing {
    pub(crate) const EMPTY: Self = Self { bytes: [0; CONTROL_LEN], len: 0 };

    pub(crate) fn source(&mut self, source: IpAddr) {
        let mut info = [0; size_of::<libc::in6_pktinfo>()];
        match source {
            IpAddr::V4(ip) => {
                info[4..8].copy_from_slice(&ip.octets());
                self.push(libc::IPPROTO_IP, libc::IP_PKTINFO, &info[..size_of::<libc::in_pktinfo>()]);
            }
            IpAddr::V6(ip) => {
                info[..16].copy_from_slice(&ip.octets());
                self.push(libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, &info);
            }
        }
    }

    pub(crate) fn dscp(&mut self, dscp: u8, ipv4: bool) {
        let class = c_int::from(dscp << 2).to_ne_bytes();
        if ipv4 {
            self.push(libc::IPPROTO_IP, libc::IP_TOS, &class);
        } else {
            self.push(libc::IPPROTO_IPV6, libc::IPV6_TCLASS, &class);
        }
    }

    pub(crate) fn segment_len(&mut self, len: u16) {
        self.push(libc::SOL_UDP, libc::UDP_SEGMENT, &len.to_ne_bytes());
    }

    fn push(&mut self, level: c_int, kind: c_int, data: &[u8]) {
        let length = HEADER_LEN + data.len();
        let message = &mut self.bytes[self.len..][..length];
        message[..WORD].copy_from_slice(&length.to_ne_bytes());
        message[WORD..][..4].copy_from_slice(&level.to_ne_bytes());
        message[WORD + 4..][..4].copy_from_slice(&kind.to_ne_bytes());
        message[HEADER_LEN..].copy_from_slice(data);
        self.len += length.next_multiple_of(WORD);
    }
}

/// A header that names no buffer yet.
pub(crate) fn empty_header() -> libc::msghdr {
    // SAFETY: the struct holds integers and raw pointers, for which zero is valid.
    unsafe { std::mem::zeroed() }
}
