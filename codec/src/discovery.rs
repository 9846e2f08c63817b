//! Discovery of a user's layer-2 ID and IP address. The contribution to TR 23.779 gives no bytes, so these are our own.
//!
//! `docs/standards.md` has the layout.

use std::net::IpAddr;

use crate::reader::{Reader, Truncated};

/// The UDP port of discovery messages. It is our own choice: the one above MONP's.
pub const PORT: u16 = 8810;
/// A layer-2 ID has 24 bits.
pub const MAX_LAYER_2_ID: u32 = 0xFF_FFFF;

const MAGIC: [u8; 2] = *b"MD";
const VERSION: u8 = 1;

/// Why a discovery message cannot be read or written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The datagram ends inside a field.
    #[error(transparent)]
    Truncated(#[from] Truncated),
    /// The datagram is of another protocol or version.
    #[error("the datagram does not start with \"MD\" and version 1")]
    Preamble,
    /// A field has a value that is not defined.
    #[error("the {field} has the reserved value {value}")]
    Reserved {
        /// The field's name.
        field: &'static str,
        /// Its value.
        value: u8,
    },
    /// A user ID or group ID is not 1 to 255 octets long.
    #[error("an ID is empty or longer than 255 octets")]
    IdLength,
    /// The number of targets does not fit the message's [`Kind`].
    #[error("the message has the wrong number of targets for its type")]
    Targets,
}

/// The message type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// Unsolicited, to the group.
    Announcement = 1,
    /// To the group. Its targets are user IDs.
    UserRequest = 2,
    /// To the group. Its one target is a group ID.
    GroupRequest = 3,
    /// To whoever asked.
    Response = 4,
}

/// What every message has. It says where its sender is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header<'a> {
    /// The message type.
    pub kind: Kind,
    /// Pairs a response with its request.
    pub transaction: u16,
    /// The sender's layer-2 ID, of 24 bits.
    pub layer_2_id: u32,
    /// How long a receiver may rely on this binding.
    pub lifetime_ms: u32,
    /// The sender's IP address.
    pub address: IpAddr,
    /// The sender's user ID.
    pub user: &'a [u8],
}

/// A discovery message, which borrows its datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message<'a> {
    /// The type, and the sender's binding.
    pub header: Header<'a>,
    targets: &'a [u8],
}

impl<'a> Message<'a> {
    /// Reads and checks a whole datagram.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, Error> {
        let reader = &mut Reader(datagram);
        if reader.array("preamble")? != [MAGIC[0], MAGIC[1], VERSION] {
            return Err(Error::Preamble);
        }
        let kind = match reader.u8("message type")? {
            1 => Kind::Announcement,
            2 => Kind::UserRequest,
            3 => Kind::GroupRequest,
            4 => Kind::Response,
            value => return Err(Error::Reserved { field: "message type", value }),
        };
        let transaction = reader.u16("transaction")?;
        let lifetime_ms = reader.u32("lifetime")?;
        let [high, middle, low] = reader.array("layer-2 ID")?;
        let address = match reader.u8("IP version")? {
            4 => IpAddr::from(reader.array::<4>("IP address")?),
            6 => IpAddr::from(reader.array::<16>("IP address")?),
            value => return Err(Error::Reserved { field: "IP version", value }),
        };
        let layer_2_id = u32::from_be_bytes([0, high, middle, low]);
        let header = Header { kind, transaction, layer_2_id, lifetime_ms, address, user: id(reader)? };
        let targets = reader.0;
        let mut count = 0;
        while !reader.0.is_empty() {
            id(reader)?;
            count += 1;
        }
        kind.check_targets(count)?;
        Ok(Self { header, targets })
    }

    /// The user IDs, or the one group ID, that a request asks for.
    pub fn targets(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let mut reader = Reader(self.targets);
        std::iter::from_fn(move || id(&mut reader).ok())
    }
}

impl Header<'_> {
    /// Appends a message. On an error `out` is left as it was.
    pub fn write(&self, targets: impl IntoIterator<Item = impl AsRef<[u8]>>, out: &mut Vec<u8>) -> Result<(), Error> {
        let start = out.len();
        let result = self.append(targets, out);
        if result.is_err() {
            out.truncate(start);
        }
        result
    }

    fn append(&self, targets: impl IntoIterator<Item = impl AsRef<[u8]>>, out: &mut Vec<u8>) -> Result<(), Error> {
        out.extend_from_slice(&[MAGIC[0], MAGIC[1], VERSION, self.kind as u8]);
        out.extend_from_slice(&self.transaction.to_be_bytes());
        out.extend_from_slice(&self.lifetime_ms.to_be_bytes());
        out.extend_from_slice(&self.layer_2_id.to_be_bytes()[1..]);
        match self.address {
            IpAddr::V4(ip) => {
                out.push(4);
                out.extend_from_slice(&ip.octets());
            }
            IpAddr::V6(ip) => {
                out.push(6);
                out.extend_from_slice(&ip.octets());
            }
        }
        push_id(self.user, out)?;
        let mut count = 0;
        for target in targets {
            push_id(target.as_ref(), out)?;
            count += 1;
        }
        self.kind.check_targets(count)
    }
}

impl Kind {
    fn check_targets(self, count: usize) -> Result<(), Error> {
        match (self, count) {
            (Self::Announcement | Self::Response, 0) | (Self::GroupRequest, 1) | (Self::UserRequest, 1..) => Ok(()),
            _ => Err(Error::Targets),
        }
    }
}

fn id<'a>(reader: &mut Reader<'a>) -> Result<&'a [u8], Error> {
    match reader.u8("ID")? {
        0 => Err(Error::IdLength),
        length => Ok(reader.bytes(length.into(), "ID")?),
    }
}

fn push_id(id: &[u8], out: &mut Vec<u8>) -> Result<(), Error> {
    let Ok(length @ 1..) = u8::try_from(id.len()) else { return Err(Error::IdLength) };
    out.push(length);
    out.extend_from_slice(id);
    Ok(())
}
