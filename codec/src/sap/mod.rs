//! Session Announcement Protocol packets (RFC 2974 section 6).

mod authentication;
mod compression;

use std::net::IpAddr;

pub use authentication::{Authentication, SigningKey};
pub use compression::{Inflater, MAX_INFLATED_LEN, deflate};

use crate::reader::{Reader, Truncated};

pub const PORT: u16 = 9875;
pub const SDP_TYPE: &[u8] = b"application/sdp";

const VERSION: u8 = 1;
const IPV6_BIT: u8 = 0x10;
const DELETION_BIT: u8 = 0x04;
const ENCRYPTED_BIT: u8 = 0x02;
const COMPRESSED_BIT: u8 = 0x01;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Truncated(#[from] Truncated),
    #[error("SAP version {0} is not 1")]
    Version(u8),
    #[error("the payload type has no terminating zero octet")]
    UnterminatedType,
    #[error("the authentication data is {0} octets, not a multiple of 4 up to 1020")]
    AuthenticationLength(usize),
    #[error("the authentication header has a bad version, padding or length")]
    AuthenticationHeader,
    #[error("the compressed payload is not a whole zlib stream")]
    Compression,
    #[error("the payload inflates to more than the limit of {MAX_INFLATED_LEN} octets")]
    InflatedTooLong,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    pub deletion: bool,
    pub encrypted: bool,
    pub compressed: bool,
    pub hash: u16,
    pub origin: IpAddr,
    pub authentication: &'a [u8],
    /// The payload type and the payload, as sent. Read it with [`Body`] unless it is encrypted or compressed.
    pub body: &'a [u8],
}

impl<'a> Packet<'a> {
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

    pub fn write(&self, out: &mut Vec<u8>) -> Result<(), Error> {
        let length = self.authentication.len();
        let words = u8::try_from(length / 4).ok().filter(|_| length.is_multiple_of(4));
        let words = words.ok_or(Error::AuthenticationLength(length))?;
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
    pub payload: &'a [u8],
}

impl<'a> Body<'a> {
    pub fn parse(body: &'a [u8]) -> Result<Self, Error> {
        // No MIME type holds "=". An announcement starts with "v=0", and a deletion is just the "o=" line.
        if body.starts_with(b"v=0") || body.starts_with(b"o=") {
            return Ok(Self { payload_type: None, payload: body });
        }
        let end = memchr::memchr(0, body).ok_or(Error::UnterminatedType)?;
        Ok(Self { payload_type: Some(&body[..end]), payload: &body[end + 1..] })
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        if let Some(payload_type) = self.payload_type {
            out.extend_from_slice(payload_type);
            out.push(0);
        }
        out.extend_from_slice(self.payload);
    }
}
