//! Between the machines' messages and their fields (clause 8.2).

use mcptt_codec::floor::{self, Field, Header, Indicator, Kind};

use super::Message;

const FROM_PARTICIPANT: u16 = 0;
const FROM_CONTROLLING_FUNCTION: u16 = 2;

/// What a message on the wire carries besides the fields of a [`Message`].
#[derive(Clone, Copy, Debug)]
pub struct Envelope<'a> {
    /// The SSRC in the RTCP header.
    pub ssrc: u32,
    /// Whether each message that can ask for a Floor Ack does.
    pub wants_acks: bool,
    /// Whether the Floor Indicator marks the call as an emergency call.
    pub emergency: bool,
    /// Whether the Floor Indicator says that queueing is supported.
    pub queueing: bool,
    /// The talker's MCPTT ID and SSRC. Only a server has it.
    pub talker: Option<(&'a [u8], u32)>,
}

impl Message {
    /// Appends the message as an RTCP APP packet. Fields are in the order that the MCOP client needs. An ID that is too
    /// long for its field is left out.
    pub fn write(self, envelope: &Envelope<'_>, out: &mut Vec<u8>) {
        let mut bits = if envelope.emergency { Indicator::EMERGENCY } else { Indicator::NORMAL };
        if envelope.queueing {
            bits = bits | Indicator::QUEUEING;
        }
        let indicator = Some(Field::Indicator(bits));
        let ssrc = envelope.talker.map(|(_, ssrc)| Field::Ssrc(ssrc));
        let talker = match envelope.talker {
            Some((id, _)) if id.len() <= usize::from(u8::MAX) => Some(Field::GrantedParty(id)),
            _ => None,
        };
        let reject_cause = |cause: u16| Some(Field::RejectCause { cause, phrase: &[] });
        let is_server = envelope.talker.is_some();
        let source = Field::Source(if is_server { FROM_CONTROLLING_FUNCTION } else { FROM_PARTICIPANT });
        let (kind, fields): (Kind, &[Option<Field<'_>>]) = match self {
            Self::Request { priority } => (Kind::Request, &[Some(Field::Priority(priority)), indicator]),
            Self::Granted { seconds, priority } => (
                Kind::Granted,
                &[Some(Field::DurationSeconds(seconds)), ssrc, Some(Field::Priority(priority)), indicator],
            ),
            Self::Taken { sequence } => (
                Kind::Taken,
                &[talker, Some(Field::MayRequest(true)), Some(Field::Sequence(sequence)), indicator, ssrc],
            ),
            Self::Deny { cause } => (Kind::Deny, &[reject_cause(cause), indicator]),
            Self::Release => (Kind::Release, &[indicator]),
            Self::Idle { sequence } => (Kind::Idle, &[Some(Field::Sequence(sequence)), indicator]),
            Self::Revoke { cause } => (Kind::Revoke, &[reject_cause(cause), indicator]),
            Self::PositionRequest => (Kind::QueuePositionRequest, &[]),
            Self::Position { position, priority } => {
                (Kind::QueuePositionInfo, &[Some(Field::QueueInfo { position, priority }), indicator])
            }
            Self::Ack(kind) => (Kind::Ack, &[Some(source), Some(Field::AcknowledgedSubtype(kind as u8))]),
        };
        let can_ask = matches!(
            kind,
            Kind::Granted | Kind::Taken | Kind::Deny | Kind::Release | Kind::Idle | Kind::QueuePositionInfo
        );
        let header = Header { kind, ack_wanted: can_ask && envelope.wants_acks, ssrc: envelope.ssrc };
        header.write(fields.iter().flatten().copied(), out).expect("every field fits");
    }
}

/// A floor control message that has arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Received {
    /// The message. It is `None` for one that asks nothing of us but perhaps an Ack.
    pub message: Option<Message>,
    /// The Ack that it asks for.
    pub ack: Option<Message>,
    /// The SSRC of the talker's RTP, if the message gives it.
    pub ssrc: Option<u32>,
}

impl Received {
    /// Takes what the state machines need from a parsed message. A field that is missing counts as zero.
    pub fn read(message: &floor::Message<'_>) -> Self {
        let mut priority = 0;
        let mut seconds = 0;
        let mut sequence = 0;
        let mut cause = 0;
        let mut position = 0;
        let mut ssrc = None;
        for field in message.fields() {
            match field {
                Field::Priority(value) => priority = value,
                Field::DurationSeconds(value) => seconds = value,
                Field::Sequence(value) => sequence = value,
                Field::RejectCause { cause: value, .. } => cause = value,
                Field::QueueInfo { position: queued_position, priority: queued_priority } => {
                    position = queued_position;
                    priority = queued_priority;
                }
                Field::Ssrc(value) => ssrc = Some(value),
                _ => {}
            }
        }
        let Header { kind, ack_wanted, .. } = message.header;
        let message = match kind {
            Kind::Request => Some(Message::Request { priority }),
            Kind::Granted => Some(Message::Granted { seconds, priority }),
            Kind::Taken => Some(Message::Taken { sequence }),
            Kind::Deny => Some(Message::Deny { cause }),
            Kind::Release => Some(Message::Release),
            Kind::Idle => Some(Message::Idle { sequence }),
            Kind::Revoke => Some(Message::Revoke { cause }),
            Kind::QueuePositionRequest => Some(Message::PositionRequest),
            Kind::QueuePositionInfo => Some(Message::Position { position, priority }),
            _ => None,
        };
        Self { message, ack: ack_wanted.then_some(Message::Ack(kind)), ssrc }
    }
}

impl From<Message> for Received {
    fn from(message: Message) -> Self {
        Self { message: Some(message), ack: None, ssrc: None }
    }
}
