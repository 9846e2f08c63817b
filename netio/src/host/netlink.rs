//! Questions to the kernel's routing socket (rtnetlink(7)), which need no privilege, and changes, which do.
//!
//! Replies are read in place, since the drop counts are read during a run, which must not allocate.

use std::io::{self, Read};
use std::net::IpAddr;
use std::time::Duration;

use arrayvec::ArrayVec;
use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_REQUEST, NetlinkBuffer, NlasIterator};
use socket2::{Domain, Protocol, Socket, Type};

const HEADER_LEN: usize = 16;
const ATTRIBUTE_HEADER_LEN: usize = 4;
const ALIGNMENT: usize = 4;
/// The kernel sends no more than 32 KiB at a time.
const REPLY_LEN: usize = 64 << 10;

/// One question. Each kind has a fixed header of its own, and so has each message of its answer.
pub(super) struct Request<'a> {
    /// The message type, such as `RTM_GETLINK`.
    pub(super) kind: u16,
    /// Whether it asks for all things of its kind, and not for one.
    pub(super) is_dump: bool,
    pub(super) header: &'a [u8],
    /// The type and the value of each.
    pub(super) attributes: &'a [(u16, &'a [u8])],
}

impl<'a> Request<'a> {
    /// Asks for all things of a kind.
    pub(super) fn dump(kind: u16, header: &'a [u8]) -> Self {
        Self { kind, is_dump: true, header, attributes: &[] }
    }
}

/// One message of an answer.
pub(super) struct Message<'a> {
    pub(super) header: &'a [u8],
    attributes: &'a [u8],
}

impl<'a> Message<'a> {
    /// The value of the first attribute of this type.
    pub(super) fn attribute(&self, kind: u16) -> Option<&'a [u8]> {
        find_attribute(self.attributes, kind)
    }

    /// An attribute that holds 32 bits.
    pub(super) fn number(&self, kind: u16) -> Option<u32> {
        u32_at(self.attribute(kind)?, 0)
    }

    /// An attribute that holds an IPv4 or an IPv6 address.
    pub(super) fn ip(&self, kind: u16) -> Option<IpAddr> {
        let bytes = self.attribute(kind)?;
        if let Ok(octets) = <[u8; 4]>::try_from(bytes) {
            return Some(octets.into());
        }
        <[u8; 16]>::try_from(bytes).ok().map(IpAddr::from)
    }
}

/// The value of the first attribute of this type, in a message or nested in another attribute.
pub(super) fn find_attribute(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    let attribute = NlasIterator::new(attributes).ok()?.find(|attribute| attribute.kind_bare() == kind)?;
    Some(attribute.value())
}

/// In the host's byte order, as netlink has its numbers. `None` if the bytes end before the number does.
pub(super) fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}

/// As [`u32_at`], for 64 bits.
pub(super) fn u64_at(bytes: &[u8], offset: usize) -> Option<u64> {
    Some(u64::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}

/// The routing socket, with buffers that every question uses again.
#[derive(Debug)]
pub(super) struct Netlink {
    socket: Socket,
    request: Vec<u8>,
    reply: Vec<u8>,
    sequence: u32,
}

impl Netlink {
    /// The socket stays in the network namespace of the calling thread.
    pub(super) fn open() -> io::Result<Self> {
        Self::open_protocol(libc::NETLINK_ROUTE)
    }

    pub(super) fn open_protocol(protocol: libc::c_int) -> io::Result<Self> {
        let socket = Socket::new(Domain::from(libc::AF_NETLINK), Type::DGRAM, Some(Protocol::from(protocol)))?;
        socket.set_read_timeout(Some(Duration::from_secs(1)))?;
        Ok(Self { socket, request: Vec::with_capacity(128), reply: vec![0; REPLY_LEN], sequence: 0 })
    }

    /// Gives `on_message` each message of the answer.
    pub(super) fn ask(&mut self, request: &Request<'_>, on_message: impl FnMut(&Message<'_>)) -> io::Result<()> {
        self.send(request, if request.is_dump { NLM_F_DUMP } else { 0 })?;
        self.read_answer(request, on_message)
    }

    /// Adds a thing, or changes the one that the header names.
    pub(super) fn create(&mut self, kind: u16, header: &[u8], attributes: &[(u16, &[u8])]) -> io::Result<()> {
        let request = Request { kind, is_dump: false, header, attributes };
        self.send(&request, NLM_F_CREATE | NLM_F_ACK)?;
        self.read_answer(&request, |_| {})
    }

    fn read_answer(&mut self, request: &Request<'_>, mut on_message: impl FnMut(&Message<'_>)) -> io::Result<()> {
        loop {
            let length = match (&self.socket).read(&mut self.reply) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                result => result?,
            };
            let mut rest = &self.reply[..length];
            while !rest.is_empty() {
                let message = NetlinkBuffer::new(rest).map_err(|_| io::ErrorKind::InvalidData)?;
                let length = (message.length() as usize).next_multiple_of(ALIGNMENT);
                rest = rest.get(length..).unwrap_or_default();
                if message.sequence_number() != self.sequence {
                    continue;
                }
                let kind = i32::from(message.message_type());
                if kind == libc::NLMSG_DONE || kind == libc::NLMSG_ERROR {
                    return closing_status(message.payload());
                }
                if let Some((header, attributes)) = message.payload().split_at_checked(request.header.len()) {
                    on_message(&Message { header, attributes });
                }
                if !request.is_dump {
                    return Ok(());
                }
            }
        }
    }

    fn send(&mut self, request: &Request<'_>, flags: u16) -> io::Result<()> {
        let flags = NLM_F_REQUEST | flags;
        self.sequence = self.sequence.wrapping_add(1);
        let bytes = &mut self.request;
        bytes.clear();
        bytes.extend(0_u32.to_ne_bytes());
        bytes.extend(request.kind.to_ne_bytes());
        bytes.extend(flags.to_ne_bytes());
        bytes.extend(self.sequence.to_ne_bytes());
        bytes.resize(HEADER_LEN, 0);
        bytes.extend(request.header);
        write_attributes(request.attributes, bytes);
        let length = bytes.len() as u32;
        bytes[..4].copy_from_slice(&length.to_ne_bytes());
        self.socket.send(bytes)?;
        Ok(())
    }
}

fn write_attributes(attributes: &[(u16, &[u8])], out: &mut Vec<u8>) {
    for (kind, value) in attributes {
        out.extend(((ATTRIBUTE_HEADER_LEN + value.len()) as u16).to_ne_bytes());
        out.extend(kind.to_ne_bytes());
        out.extend(*value);
        out.resize(out.len().next_multiple_of(ALIGNMENT), 0);
    }
}

/// The value of an attribute that holds these.
pub(super) fn nest(attributes: &[(u16, &[u8])]) -> Vec<u8> {
    let mut value = Vec::new();
    write_attributes(attributes, &mut value);
    value
}

/// The value of an attribute that holds this address.
pub(super) fn octets(address: IpAddr) -> ArrayVec<u8, 16> {
    match address {
        IpAddr::V4(address) => address.octets().into_iter().collect(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// The first octet of a header that is about this address.
pub(super) fn family_of(address: IpAddr) -> u8 {
    if address.is_ipv4() { libc::AF_INET as u8 } else { libc::AF_INET6 as u8 }
}

/// Both kinds of closing message begin with zero or a negated `errno`.
fn closing_status(payload: &[u8]) -> io::Result<()> {
    match u32_at(payload, 0).unwrap_or(0) as i32 {
        0 => Ok(()),
        code => Err(io::Error::from_raw_os_error(code.wrapping_neg())),
    }
}
