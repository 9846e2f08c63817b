//! The fields of a floor control message (3GPP TS 24.380 clause 8.2.3).

use super::Error;
use crate::reader::{Reader, Truncated};

// The field IDs.
const PRIORITY: u8 = 0;
const DURATION: u8 = 1;
const REJECT_CAUSE: u8 = 2;
const QUEUE_INFO: u8 = 3;
const GRANTED_PARTY: u8 = 4;
const MAY_REQUEST: u8 = 5;
const USER: u8 = 6;
const QUEUE_SIZE: u8 = 7;
const SEQUENCE: u8 = 8;
const QUEUED_USER: u8 = 9;
const SOURCE: u8 = 10;
const MESSAGE_TYPE: u8 = 12;
const INDICATOR: u8 = 13;
const SSRC: u8 = 14;
/// From this ID on, the length takes two octets.
const FIRST_LONG_ID: u8 = 192;

/// The Floor Indicator bit map.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Indicator(pub u16);

impl Indicator {
    /// A normal call.
    pub const NORMAL: Self = Self(0x8000);
    /// A broadcast group call.
    pub const BROADCAST: Self = Self(0x4000);
    /// An emergency call.
    pub const EMERGENCY: Self = Self(0x1000);
    /// An imminent peril call.
    pub const IMMINENT_PERIL: Self = Self(0x0800);
    /// The sender supports queueing.
    pub const QUEUEING: Self = Self(0x0400);

    /// Whether all of `bits` are set.
    pub fn has(self, bits: Self) -> bool {
        self.0 & bits.0 == bits.0
    }
}

impl std::ops::BitOr for Indicator {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// A field of a floor control message (TS 24.380 clause 8.2.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Field<'a> {
    /// Floor Priority. A higher number wins.
    Priority(u8),
    /// Duration: for how many seconds the granted user may talk.
    DurationSeconds(u16),
    /// Reject Cause, in Floor Deny and Floor Revoke.
    RejectCause {
        /// The cause code. Each of the two messages has its own list.
        cause: u16,
        /// The reason as text, which may be empty.
        phrase: &'a [u8],
    },
    /// Queue Info.
    QueueInfo {
        /// The place in the queue, from 1, or [`NOT_QUEUED`](super::NOT_QUEUED).
        position: u8,
        /// The floor priority of the queued request.
        priority: u8,
    },
    /// Granted Party's Identity: the talker's MCPTT ID.
    GrantedParty(&'a [u8]),
    /// Permission to Request the Floor.
    MayRequest(bool),
    /// User ID: an MCPTT ID.
    User(&'a [u8]),
    /// Queue Size: how many queued requests follow.
    QueueSize(u16),
    /// Message Sequence Number, in Floor Taken and Floor Idle.
    Sequence(u16),
    /// Queued User ID: the MCPTT ID of a user in the queue.
    QueuedUser(&'a [u8]),
    /// Source: who sends a Floor Ack. It is 0 for a participant, and 2 for the controlling function.
    Source(u16),
    /// Message Type: the subtype of the message that a Floor Ack acknowledges.
    AcknowledgedSubtype(u8),
    /// Floor Indicator: the type of the call.
    Indicator(Indicator),
    /// SSRC: that of the talker, or of a queued user.
    Ssrc(u32),
    /// A field with no variant of its own, or one whose value has the wrong length. Receivers skip these.
    Other {
        /// The field ID.
        id: u8,
        /// The value, without padding.
        value: &'a [u8],
    },
}

impl<'a> Field<'a> {
    fn new(id: u8, value: &'a [u8]) -> Self {
        let number = |high: u8, low: u8| u16::from_be_bytes([high, low]);
        match (id, value) {
            (PRIORITY, &[priority, _]) => Self::Priority(priority),
            (DURATION, &[high, low]) => Self::DurationSeconds(number(high, low)),
            (REJECT_CAUSE, &[high, low, ref phrase @ ..]) => Self::RejectCause { cause: number(high, low), phrase },
            (QUEUE_INFO, &[position, priority]) => Self::QueueInfo { position, priority },
            (GRANTED_PARTY, _) => Self::GrantedParty(value),
            (MAY_REQUEST, &[0, allowed @ (0 | 1)]) => Self::MayRequest(allowed == 1),
            (USER, _) => Self::User(value),
            (QUEUE_SIZE, &[high, low]) => Self::QueueSize(number(high, low)),
            (SEQUENCE, &[high, low]) => Self::Sequence(number(high, low)),
            (QUEUED_USER, _) => Self::QueuedUser(value),
            (SOURCE, &[high, low]) => Self::Source(number(high, low)),
            (MESSAGE_TYPE, &[subtype, _]) => Self::AcknowledgedSubtype(subtype),
            (INDICATOR, &[high, low]) => Self::Indicator(Indicator(number(high, low))),
            (SSRC, &[a, b, c, d, _, _]) => Self::Ssrc(u32::from_be_bytes([a, b, c, d])),
            _ => Self::Other { id, value },
        }
    }

    pub(super) fn write(self, out: &mut Vec<u8>) -> Result<(), Error> {
        let mut put = |id: u8, head: &[u8], tail: &[u8]| {
            let start = out.len();
            let length = head.len() + tail.len();
            out.push(id);
            if id < FIRST_LONG_ID {
                let length = u8::try_from(length).map_err(|_| Error::FieldTooLong(id))?;
                out.push(length);
            } else {
                let length = u16::try_from(length).map_err(|_| Error::FieldTooLong(id))?;
                out.extend_from_slice(&length.to_be_bytes());
            }
            out.extend_from_slice(head);
            out.extend_from_slice(tail);
            out.resize(start + (out.len() - start).next_multiple_of(4), 0);
            Ok(())
        };
        match self {
            Self::Priority(priority) => put(PRIORITY, &[priority, 0], &[]),
            Self::DurationSeconds(seconds) => put(DURATION, &seconds.to_be_bytes(), &[]),
            Self::RejectCause { cause, phrase } => put(REJECT_CAUSE, &cause.to_be_bytes(), phrase),
            Self::QueueInfo { position, priority } => put(QUEUE_INFO, &[position, priority], &[]),
            Self::GrantedParty(user) => put(GRANTED_PARTY, user, &[]),
            Self::MayRequest(allowed) => put(MAY_REQUEST, &[0, u8::from(allowed)], &[]),
            Self::User(user) => put(USER, user, &[]),
            Self::QueueSize(size) => put(QUEUE_SIZE, &size.to_be_bytes(), &[]),
            Self::Sequence(number) => put(SEQUENCE, &number.to_be_bytes(), &[]),
            Self::QueuedUser(user) => put(QUEUED_USER, user, &[]),
            Self::Source(source) => put(SOURCE, &source.to_be_bytes(), &[]),
            Self::AcknowledgedSubtype(subtype) => put(MESSAGE_TYPE, &[subtype, 0], &[]),
            Self::Indicator(bits) => put(INDICATOR, &bits.0.to_be_bytes(), &[]),
            Self::Ssrc(ssrc) => put(SSRC, &ssrc.to_be_bytes(), &[0, 0]),
            Self::Other { id, value } => put(id, value, &[]),
        }
    }
}

/// The fields of a message, in wire order.
#[derive(Clone, Debug)]
pub struct Fields<'a> {
    reader: Reader<'a>,
    queue_entries_left: u16,
    at_queue_entry: bool,
}

impl<'a> Fields<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self { reader: Reader(bytes), queue_entries_left: 0, at_queue_entry: false }
    }

    pub(super) fn check(mut self) -> Result<(), Truncated> {
        while !self.reader.0.is_empty() {
            self.read()?;
        }
        Ok(())
    }

    fn read(&mut self) -> Result<Field<'a>, Truncated> {
        // Clause 8.2.5 can be read as a bare SSRC in front of each queued user, and some clients send it so.
        let at_queue_entry = std::mem::take(&mut self.at_queue_entry);
        if at_queue_entry && !self.reader.0.starts_with(&[SSRC, 6]) && self.reader.0.get(4) == Some(&QUEUED_USER) {
            return self.reader.u32("queued user's SSRC").map(Field::Ssrc);
        }
        let id = self.reader.u8("field ID")?;
        let (header, length) = match id {
            ..FIRST_LONG_ID => (2, usize::from(self.reader.u8("field length")?)),
            _ => (3, usize::from(self.reader.u16("field length")?)),
        };
        let padded = self.reader.bytes((header + length).next_multiple_of(4) - header, "field value")?;
        let field = Field::new(id, &padded[..length]);
        self.queue_entries_left = match field {
            Field::QueueSize(size) => size,
            Field::QueueInfo { .. } => self.queue_entries_left.saturating_sub(1),
            _ => return Ok(field),
        };
        self.at_queue_entry = self.queue_entries_left > 0;
        Ok(field)
    }
}

impl<'a> Iterator for Fields<'a> {
    type Item = Field<'a>;

    fn next(&mut self) -> Option<Field<'a>> {
        self.read().ok()
    }
}
