//! Floor control messages: RTCP APP packets named `MCPT` (3GPP TS 24.380 clause 8).

mod field;
mod protection;

pub use field::{Field, Fields, Indicator};
#[doc(hidden)]
pub use protection::is_protected;

use crate::reader::{Reader, Truncated};

const VERSION_2: u8 = 0x80;
const PADDING_BIT: u8 = 0x20;
const ACK_BIT: u8 = 0x10;
const APP: u8 = 204;
const NAME: [u8; 4] = *b"MCPT";

/// Floor Deny cause: another client has the floor.
pub const DENY_FLOOR_TAKEN: u16 = 1;
/// Floor Deny cause: the queue is full.
pub const DENY_QUEUE_FULL: u16 = 7;
/// Floor Revoke cause: the talker has talked for too long.
pub const REVOKE_TOO_LONG: u16 = 2;
/// Floor Revoke cause: voice was sent without the floor.
pub const REVOKE_NO_PERMISSION: u16 = 3;
/// Floor Revoke cause: another user has pre-empted the talker.
pub const REVOKE_PRE_EMPTED: u16 = 4;
/// The queue position of a user who is not queued.
pub const NOT_QUEUED: u8 = 254;

/// Why a floor control message cannot be read or written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The datagram ends inside a header or a field.
    #[error(transparent)]
    Truncated(#[from] Truncated),
    /// The RTCP version field has this value instead of 2.
    #[error("RTCP version {0} is not 2")]
    Version(u8),
    /// The packet is RTCP of this other type, such as a sender report.
    #[error("RTCP packet type {0} is not APP (204)")]
    NotApp(u8),
    /// The APP packet has this other name.
    #[error("the APP name is \"{}\", not MCPT", .0.escape_ascii())]
    Name([u8; 4]),
    /// This subtype is not defined.
    #[error("subtype {0} is no floor control message")]
    Subtype(u8),
    /// The padding count has this impossible value.
    #[error("{0} octets of padding do not fit the packet")]
    Padding(u8),
    /// The value of the field with this ID is too long to be written.
    #[error("the value of field {0} is too long for its length octet")]
    FieldTooLong(u8),
    /// The message is too long for the RTCP length field.
    #[error("the fields are too long for one RTCP packet")]
    TooLong,
}

/// The message, numbered by its subtype (table 8.2.2.1-1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// Floor Request: a participant asks to talk.
    Request = 0,
    /// Floor Granted: a participant may talk.
    Granted = 1,
    /// Floor Taken: another participant has the floor.
    Taken = 2,
    /// Floor Deny: a request is refused.
    Deny = 3,
    /// Floor Release: a participant gives up the floor, or withdraws its request.
    Release = 4,
    /// Floor Idle: nobody has the floor.
    Idle = 5,
    /// Floor Revoke: the talker must stop.
    Revoke = 6,
    /// Floor Queue Position Request: a participant asks for its place in the queue.
    QueuePositionRequest = 8,
    /// Floor Queue Position Info: a participant's place in the queue.
    QueuePositionInfo = 9,
    /// Floor Ack: acknowledges a message that asked for it.
    Ack = 10,
    /// Unicast Media Flow Control: a participant stops or resumes the media that is sent to it.
    MediaFlowControl = 11,
    /// Queued Floor Requests, which cancels requests in the queue.
    QueuedFloorRequests = 14,
    /// Floor Release Multi Talker: one of several talkers has released the floor.
    ReleaseMultiTalker = 15,
}

/// What the RTCP APP header says of a floor control message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// Which message it is.
    pub kind: Kind,
    /// Whether the subtype asks for a Floor Ack. Not every kind of message can.
    pub ack_wanted: bool,
    /// The sender's SSRC.
    pub ssrc: u32,
}

impl Header {
    fn from_subtype(subtype: u8, ssrc: u32) -> Result<Self, Error> {
        let kind = match subtype {
            0 => Kind::Request,
            1 | 17 => Kind::Granted,
            2 | 18 => Kind::Taken,
            3 | 19 => Kind::Deny,
            4 | 20 => Kind::Release,
            5 | 21 => Kind::Idle,
            6 => Kind::Revoke,
            8 => Kind::QueuePositionRequest,
            9 | 25 => Kind::QueuePositionInfo,
            10 => Kind::Ack,
            11 | 27 => Kind::MediaFlowControl,
            14 | 30 => Kind::QueuedFloorRequests,
            15 => Kind::ReleaseMultiTalker,
            _ => return Err(Error::Subtype(subtype)),
        };
        Ok(Self { kind, ack_wanted: subtype & ACK_BIT != 0, ssrc })
    }

    /// Appends one message with these fields, in their order. On an error `out` is left as it was.
    pub fn write<'a>(self, fields: impl IntoIterator<Item = Field<'a>>, out: &mut Vec<u8>) -> Result<(), Error> {
        let ack_bit = if self.ack_wanted { ACK_BIT } else { 0 };
        let subtype = self.kind as u8 | ack_bit;
        // Not every kind of message can ask for an Ack.
        Self::from_subtype(subtype, self.ssrc)?;
        let start = out.len();
        let result = self.append(subtype, fields, out);
        if result.is_err() {
            out.truncate(start);
        }
        result
    }

    fn append<'a>(
        self,
        subtype: u8,
        fields: impl IntoIterator<Item = Field<'a>>,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let start = out.len();
        out.extend_from_slice(&[VERSION_2 | subtype, APP, 0, 0]);
        out.extend_from_slice(&self.ssrc.to_be_bytes());
        out.extend_from_slice(&NAME);
        for field in fields {
            field.write(out)?;
        }
        let length = out.len() - start;
        debug_assert!(length.is_multiple_of(4), "every field is padded to whole words");
        // RTCP counts 32-bit words, less one.
        let words = u16::try_from(length / 4 - 1).map_err(|_| Error::TooLong)?;
        out[start + 2..start + 4].copy_from_slice(&words.to_be_bytes());
        Ok(())
    }
}

/// A floor control message whose fields are all complete. [`messages`] finds them in a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message<'a> {
    /// The kind of message, and its sender.
    pub header: Header,
    fields: &'a [u8],
}

impl<'a> Message<'a> {
    /// The fields, in wire order.
    pub fn fields(&self) -> Fields<'a> {
        Fields::new(self.fields)
    }

    fn parse(packet: &'a [u8]) -> Result<Self, Error> {
        let mut reader = Reader(packet);
        let [first, packet_type, _, _] = reader.array("RTCP header")?;
        if packet_type != APP {
            return Err(Error::NotApp(packet_type));
        }
        let ssrc = reader.u32("SSRC")?;
        let name = reader.array("APP name")?;
        if name != NAME {
            return Err(Error::Name(name));
        }
        let header = Header::from_subtype(first & 0x1F, ssrc)?;
        let mut fields = reader.0;
        if first & PADDING_BIT != 0 {
            let padding = fields.last().copied().unwrap_or(0);
            if padding == 0 || usize::from(padding) > fields.len() {
                return Err(Error::Padding(padding));
            }
            fields = &fields[..fields.len() - usize::from(padding)];
        }
        Fields::new(fields).check()?;
        Ok(Self { header, fields })
    }
}

/// The messages of one datagram. A bad message does not hide those behind it, as long as its length can be trusted.
pub fn messages(datagram: &[u8]) -> impl Iterator<Item = Result<Message<'_>, Error>> {
    let mut rest = Some(datagram);
    std::iter::from_fn(move || {
        let mut reader = Reader(rest.take()?);
        let packet = next_packet(&mut reader);
        if packet.is_ok() && !reader.0.is_empty() {
            rest = Some(reader.0);
        }
        Some(packet.and_then(Message::parse))
    })
}

fn next_packet<'a>(reader: &mut Reader<'a>) -> Result<&'a [u8], Error> {
    let [first, _, high, low] = Reader(reader.0).array("RTCP header")?;
    if first >> 6 != 2 {
        return Err(Error::Version(first >> 6));
    }
    let words = usize::from(u16::from_be_bytes([high, low])) + 1;
    Ok(reader.bytes(words * 4, "RTCP packet")?)
}
