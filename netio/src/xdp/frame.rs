//! A UDP datagram in an Ethernet frame, as AF_XDP sends and receives it.
//!
//! It has no VLAN tag, no IP options or extension headers, and is no fragment. The XDP program leaves those to the kernel.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

const ETHERNET_LEN: usize = 14;
const IPV4_LEN: usize = 20;
const IPV6_LEN: usize = 40;
const UDP_LEN: usize = 8;
const ETHERTYPE_IPV4: [u8; 2] = [0x08, 0x00];
const ETHERTYPE_IPV6: [u8; 2] = [0x86, 0xDD];
const IPV4_WITHOUT_OPTIONS: u8 = 0x45;
const DONT_FRAGMENT: u8 = 0x40;
const PROTOCOL_UDP: u8 = 17;
/// As our sockets have it.
const HOP_LIMIT: u8 = 255;

/// Why a frame cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// It ends before its headers or its payload do.
    Truncated,
    /// It holds something else than plain UDP.
    NotUdp,
    /// Its UDP checksum is wrong.
    Checksum,
}

/// The fields of a frame that differ from one to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    /// The sender's address and port.
    pub source: SocketAddr,
    /// Of the same IP version as `source`.
    pub destination: SocketAddr,
    /// From 0 to 63.
    pub dscp: u8,
    /// The UDP payload.
    pub payload: &'a [u8],
}

/// The octets that IP and UDP add to a payload.
pub(crate) fn headers_len(is_ipv4: bool) -> usize {
    UDP_LEN + if is_ipv4 { IPV4_LEN } else { IPV6_LEN }
}

/// The longest IP packet that a frame of this size holds.
pub(crate) const fn mtu_of(frame_len: usize) -> usize {
    frame_len - ETHERNET_LEN
}

impl<'a> Frame<'a> {
    /// Reads a frame, and checks its UDP checksum. The XDP program has checked the IP header.
    #[inline]
    pub fn parse(frame: &'a [u8]) -> Result<Self, Error> {
        let (ethernet, packet) = frame.split_first_chunk::<ETHERNET_LEN>().ok_or(Error::Truncated)?;
        let ip = match [ethernet[12], ethernet[13]] {
            ETHERTYPE_IPV4 => Ip::parse_v4(packet)?,
            ETHERTYPE_IPV6 => Ip::parse_v6(packet)?,
            _ => return Err(Error::NotUdp),
        };
        let udp = ip.rest.first_chunk::<UDP_LEN>().ok_or(Error::Truncated)?;
        let field = |offset: usize| u16::from_be_bytes([udp[offset], udp[offset + 1]]);
        // A short frame is padded, so its own length says nothing.
        let datagram = ip.rest.get(..field(4).into()).ok_or(Error::Truncated)?;
        let payload = datagram.get(UDP_LEN..).ok_or(Error::Truncated)?;

        let checksum = field(6);
        let pseudo_header = pseudo_header_sum(ip.source, ip.destination, datagram.len());
        let is_absent = checksum == 0 && ip.source.is_ipv4();
        // A socket that sends over veth sums only the pseudo-header, and leaves the rest to a card that is not there.
        let is_unfinished = checksum == fold(pseudo_header);
        if !is_absent && !is_unfinished && fold(pseudo_header + sum(datagram)) != u16::MAX {
            return Err(Error::Checksum);
        }
        Ok(Self {
            source: SocketAddr::new(ip.source, field(0)),
            destination: SocketAddr::new(ip.destination, field(2)),
            dscp: ip.dscp,
            payload,
        })
    }

    /// Writes the frame to the start of `out`, which must have room for it, and returns its length.
    #[inline]
    pub fn write(&self, from_mac: [u8; 6], to_mac: [u8; 6], out: &mut [u8]) -> usize {
        let udp_len = UDP_LEN + self.payload.len();
        out[..6].copy_from_slice(&to_mac);
        out[6..12].copy_from_slice(&from_mac);
        let (ethertype, ip_len) = match (self.source.ip(), self.destination.ip()) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                out[ETHERNET_LEN..][..IPV4_LEN].copy_from_slice(&ipv4_header(source, destination, self.dscp, udp_len));
                (ETHERTYPE_IPV4, IPV4_LEN)
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                out[ETHERNET_LEN..][..IPV6_LEN].copy_from_slice(&ipv6_header(source, destination, self.dscp, udp_len));
                (ETHERTYPE_IPV6, IPV6_LEN)
            }
            _ => panic!("both addresses of a frame are of one IP version"),
        };
        out[12..ETHERNET_LEN].copy_from_slice(&ethertype);

        let udp = &mut out[ETHERNET_LEN + ip_len..][..udp_len];
        for (index, field) in [self.source.port(), self.destination.port(), udp_len as u16].into_iter().enumerate() {
            udp[2 * index..][..2].copy_from_slice(&field.to_be_bytes());
        }
        udp[6..UDP_LEN].copy_from_slice(&self.checksum(udp_len).to_be_bytes());
        udp[UDP_LEN..].copy_from_slice(self.payload);
        ETHERNET_LEN + ip_len + udp_len
    }

    #[inline]
    fn checksum(&self, udp_len: usize) -> u16 {
        let pseudo_header = pseudo_header_sum(self.source.ip(), self.destination.ip(), udp_len);
        let header = u64::from(self.source.port()) + u64::from(self.destination.port()) + udp_len as u64;
        match !fold(pseudo_header + header + sum(self.payload)) {
            // Zero would mean that there is none (RFC 768).
            0 => u16::MAX,
            checksum => checksum,
        }
    }
}

/// An IP header, and what follows it.
struct Ip<'a> {
    source: IpAddr,
    destination: IpAddr,
    dscp: u8,
    rest: &'a [u8],
}

impl<'a> Ip<'a> {
    #[inline]
    fn parse_v4(packet: &'a [u8]) -> Result<Self, Error> {
        let (header, rest) = packet.split_first_chunk::<IPV4_LEN>().ok_or(Error::Truncated)?;
        if header[0] != IPV4_WITHOUT_OPTIONS || header[9] != PROTOCOL_UDP {
            return Err(Error::NotUdp);
        }
        let address = |offset: usize| IpAddr::from(std::array::from_fn::<u8, 4, _>(|index| header[offset + index]));
        Ok(Self { source: address(12), destination: address(16), dscp: header[1] >> 2, rest })
    }

    #[inline]
    fn parse_v6(packet: &'a [u8]) -> Result<Self, Error> {
        let (header, rest) = packet.split_first_chunk::<IPV6_LEN>().ok_or(Error::Truncated)?;
        if header[6] != PROTOCOL_UDP {
            return Err(Error::NotUdp);
        }
        let address = |offset: usize| IpAddr::from(std::array::from_fn::<u8, 16, _>(|index| header[offset + index]));
        let dscp = (header[0] & 0x0F) << 2 | header[1] >> 6;
        Ok(Self { source: address(8), destination: address(24), dscp, rest })
    }
}

/// Its identification is zero, which RFC 6864 allows for a packet that may not be fragmented.
#[inline]
fn ipv4_header(source: Ipv4Addr, destination: Ipv4Addr, dscp: u8, udp_len: usize) -> [u8; IPV4_LEN] {
    let mut header = [0; IPV4_LEN];
    header[0] = IPV4_WITHOUT_OPTIONS;
    header[1] = dscp << 2;
    header[2..4].copy_from_slice(&((IPV4_LEN + udp_len) as u16).to_be_bytes());
    header[6] = DONT_FRAGMENT;
    header[8] = HOP_LIMIT;
    header[9] = PROTOCOL_UDP;
    header[12..16].copy_from_slice(&source.octets());
    header[16..].copy_from_slice(&destination.octets());
    let checksum = !fold(sum(&header));
    header[10..12].copy_from_slice(&checksum.to_be_bytes());
    header
}

#[inline]
fn ipv6_header(source: Ipv6Addr, destination: Ipv6Addr, dscp: u8, udp_len: usize) -> [u8; IPV6_LEN] {
    let mut header = [0; IPV6_LEN];
    header[..4].copy_from_slice(&(6 << 28 | u32::from(dscp) << 22).to_be_bytes());
    header[4..6].copy_from_slice(&(udp_len as u16).to_be_bytes());
    header[6] = PROTOCOL_UDP;
    header[7] = HOP_LIMIT;
    header[8..24].copy_from_slice(&source.octets());
    header[24..].copy_from_slice(&destination.octets());
    header
}

#[inline]
fn pseudo_header_sum(source: IpAddr, destination: IpAddr, udp_len: usize) -> u64 {
    let sum_of = |ip: IpAddr| match ip {
        IpAddr::V4(ip) => u64::from(ip.to_bits()),
        IpAddr::V6(ip) => sum(&ip.octets()),
    };
    sum_of(source) + sum_of(destination) + u64::from(PROTOCOL_UDP) + udp_len as u64
}

/// A number that folds to the sum of the 16-bit words. The byte order may be mended at the end (RFC 1071 section 2).
#[inline]
fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks::<4>();
    let mut sum = 0;
    for word in words {
        sum += u64::from(u32::from_le_bytes(*word));
    }
    for (index, &byte) in rest.iter().enumerate() {
        sum += u64::from(byte) << (8 * index);
    }
    fold(sum).swap_bytes().into()
}

/// Adds the carries back in, as ones' complement arithmetic does.
#[inline]
fn fold(sum: u64) -> u16 {
    let (low, carry) = (sum as u32).overflowing_add((sum >> 32) as u32);
    let sum = low + u32::from(carry);
    let (low, carry) = (sum as u16).overflowing_add((sum >> 16) as u16);
    low + u16::from(carry)
}
