//! Packets of SAP, the Session Announcement Protocol (RFC 2974 section 6).

mod authentication;
mod compression;

use std::net::IpAddr;

pub use authentication::{Authentication, SigningKey};
pub use compression::{Inflater, MAX_INFLATED_LEN, deflate};

use crate::reader::{Reader, Truncated};

/// The UDP port of SAP announcements.
pub const PORT: u16 = 9875;
/// The payload type of a session description.
pub const SDP_TYPE: &[u8] = b"application/sdp";

const VERSION: u8 = 1;
const IPV6_BIT: u8 = 0x10;
const DELETION_BIT: u8 = 0x04;
const ENCRYPTED_BIT: u8 = 0x02;
const COMPRESSED_BIT: u8 = 0x01;

/// Why a SAP packet cannot be read or written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The datagram ends inside a field.
    #[error(transparent)]
    Truncated(#[from] Truncated),
    /// The version field has this value instead of 1.
    #[error("SAP version {0} is not 1")]
    Version(u8),
    /// The body starts with neither SDP nor a payload type that ends in a zero octet.
    #[error("the payload type has no terminating zero octet")]
    UnterminatedType,
    /// Authentication data of this many octets cannot be written.
    #[error("the authentication data is {0} octets, not a multiple of 4 up to 1020")]
    AuthenticationLength(usize),
    /// The authentication header is malformed.
    #[error("the authentication header has a bad version, padding or length")]
    AuthenticationHeader,
    /// The body cannot be decompressed.
    #[error("the compressed payload is not a whole zlib stream")]
    Compression,
    /// The body inflates to more than [`MAX_INFLATED_LEN`] octets.
    #[error("the payload inflates to more than the limit of {MAX_INFLATED_LEN} octets")]
    InflatedTooLong,
}

/// A SAP packet, which borrows its datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    /// The T bit: the packet deletes a session instead of announcing it.
    pub deletion: bool,
    /// The E bit: the body is encrypted.
    pub encrypted: bool,
    /// The C bit: the body is compressed with zlib.
    pub compressed: bool,
    /// The message identifier hash, which changes with each version of the announcement.
    pub hash: u16,
    /// The originating source: the announcer's address.
    pub origin: IpAddr,
    /// The authentication data, which may be empty. [`Packet::read_authentication`] parses it.
    pub authentication: &'a [u8],
    /// The payload type and the payload, as sent. Read it with [`Body`] unless it is encrypted or compressed.
    pub body: &'a [u8],
}

impl<'a> Packet<'a> {
    /// Reads the header. The authentication data and the body are left as they are.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, Error> {
        let mut reader = Reader(datagram);
        let flags = reader.u8("SAP header")?;
        if flags >> 5 != VERSION {
            return Err(Error::Version(flags >> 5));
        }
        let authentication_words = reader.u8("authentication length")?;
        let hash = reader.u16("message identifier hash")?;
        let origin = match flags & IPV6_BIT {
            0 => IpAddr::from(reader.array::<4>("originating source")?),
            _ => IpAddr::from(reader.array::<16>("originating source")?),
        };
        Ok(Self {
            deletion: flags & DELETION_BIT != 0,
            encrypted: flags & ENCRYPTED_BIT != 0,
            compressed: flags & COMPRESSED_BIT != 0,
            hash,
            origin,
            authentication: reader.bytes(usize::from(authentication_words) * 4, "authentication data")?,
            body: reader.0,
        })
    }

    /// Appends the packet. It fails if the authentication data is not whole 32-bit words, or is more than 255 of them.
    pub fn write(&self, out: &mut Vec<u8>) -> Result<(), Error> {
        let length = self.authentication.len();
        if !length.is_multiple_of(4) {
            return Err(Error::AuthenticationLength(length));
        }
        let words = u8::try_from(length / 4).map_err(|_| Error::AuthenticationLength(length))?;
        let bit = |set: bool, mask: u8| if set { mask } else { 0 };
        let flags = bit(self.origin.is_ipv6(), IPV6_BIT)
            | bit(self.deletion, DELETION_BIT)
            | bit(self.encrypted, ENCRYPTED_BIT)
            | bit(self.compressed, COMPRESSED_BIT);
        out.extend_from_slice(&[VERSION << 5 | flags, words]);
        out.extend_from_slice(&self.hash.to_be_bytes());
        match self.origin {
            IpAddr::V4(ip) => out.extend_from_slice(&ip.octets()),
            IpAddr::V6(ip) => out.extend_from_slice(&ip.octets()),
        }
        out.extend_from_slice(self.authentication);
        out.extend_from_slice(self.body);
        Ok(())
    }
}

/// A packet's body in the clear.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Body<'a> {
    /// A MIME type. When absent the payload is SDP.
    pub payload_type: Option<&'a [u8]>,
    /// The session description, or in a deletion its `o=` line.
    pub payload: &'a [u8],
}

impl<'a> Body<'a> {
    /// Splits a body into its payload type, if it has one, and its payload.
    pub fn parse(body: &'a [u8]) -> Result<Self, Error> {
        // No MIME type holds "=". An announcement starts with "v=0", and a deletion is just the "o=" line.
        if body.starts_with(b"v=0") || body.starts_with(b"o=") {
            return Ok(Self { payload_type: None, payload: body });
        }
        let end = memchr::memchr(0, body).ok_or(Error::UnterminatedType)?;
        Ok(Self { payload_type: Some(&body[..end]), payload: &body[end + 1..] })
    }

    /// Appends the body, uncompressed.
    pub fn write(&self, out: &mut Vec<u8>) {
        if let Some(payload_type) = self.payload_type {
            out.extend_from_slice(payload_type);
            out.push(0);
        }
        out.extend_from_slice(self.payload);
    }
}
