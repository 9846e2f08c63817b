//! On-network floor control of a private call (3GPP TS 24.380 clause 6): a participant in each UE, and a server.

mod participant;
mod server;
mod wire;

pub use participant::{Participant, State};
pub use server::{Seat, Server};
pub use wire::{Envelope, Received};

use mcptt_codec::floor::Kind;

use crate::{Nanos, SECOND};

/// The timers and counters of on-network floor control. Defaults are those of TS 24.380 clause 11, and 1 s where it has
/// none. A counter includes the first transmission.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// T100: the participant's retransmission interval for Floor Release.
    pub t100: Nanos,
    /// T101: the participant's retransmission interval for Floor Request.
    pub t101: Nanos,
    /// T103: how long after the last RTP packet the participant takes the other user's talk burst to have ended.
    pub t103: Nanos,
    /// T104: the participant's retransmission interval for Floor Queue Position Request.
    pub t104: Nanos,
    /// T132: how long the user has to accept a grant from the queue.
    pub t132: Nanos,
    /// C100: how many times Floor Release is sent.
    pub c100: u8,
    /// C101: how many times Floor Request is sent.
    pub c101: u8,
    /// C104: how many times Floor Queue Position Request is sent.
    pub c104: u8,
    /// T1: how long the server waits for RTP from the talker before it frees the floor.
    pub t1: Nanos,
    /// T2: the longest talk burst, counted from its first RTP packet.
    pub t2: Nanos,
    /// T3: how long the talker may go on after Floor Revoke.
    pub t3: Nanos,
    /// T4: how long the floor may be idle before the call is released.
    pub t4: Nanos,
    /// T7: the server's retransmission interval for Floor Idle.
    pub t7: Nanos,
    /// T8: the server's retransmission interval for Floor Revoke.
    pub t8: Nanos,
    /// T20: the server's retransmission interval for a Floor Granted to a queued user.
    pub t20: Nanos,
    /// C7: how many times Floor Idle is sent.
    pub c7: u8,
    /// C20: how many times Floor Granted is sent to a queued user.
    pub c20: u8,
    /// From this priority on, a request pre-empts a talker below it. The standard leaves that to local policy.
    pub preempting_priority: u8,
    /// Whether each message that can ask for a Floor Ack does.
    pub acks: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            t100: SECOND,
            t101: SECOND,
            t103: 4 * SECOND,
            t104: SECOND,
            t132: 2 * SECOND,
            c100: 3,
            c101: 3,
            c104: 3,
            t1: 4 * SECOND,
            t2: 30 * SECOND,
            t3: 3 * SECOND,
            t4: 30 * SECOND,
            t7: SECOND,
            t8: SECOND,
            t20: SECOND,
            c7: 10,
            c20: 3,
            preempting_priority: 2,
            acks: false,
        }
    }
}

/// One of the two users of a private call. As a number, it indexes arrays that have the caller first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// The user who placed the call.
    Caller,
    /// The user who was called.
    Callee,
}

impl Side {
    /// The caller, then the callee.
    pub const BOTH: [Self; 2] = [Self::Caller, Self::Callee];

    /// The side at the other end of the call.
    pub fn other(self) -> Self {
        match self {
            Self::Caller => Self::Callee,
            Self::Callee => Self::Caller,
        }
    }
}

/// A floor control message, with the fields that the state machines use (TS 24.380 clause 8.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Message {
    /// Floor Request: a participant asks to talk.
    Request {
        /// The floor priority that it asks for. A higher number wins.
        priority: u8,
    },
    /// Floor Granted: the participant may talk.
    Granted {
        /// For how long it may talk.
        seconds: u16,
        /// The floor priority that was granted.
        priority: u8,
    },
    /// Floor Taken: the other user has the floor.
    Taken {
        /// The Message Sequence Number.
        sequence: u16,
    },
    /// Floor Deny: the request is refused.
    Deny {
        /// The Reject Cause, such as [`mcptt_codec::floor::DENY_FLOOR_TAKEN`].
        cause: u16,
    },
    /// Floor Release: a participant gives up the floor, or withdraws its request.
    Release,
    /// Floor Idle: nobody has the floor.
    Idle {
        /// The Message Sequence Number.
        sequence: u16,
    },
    /// Floor Revoke: the participant must stop talking.
    Revoke {
        /// The Reject Cause, such as [`mcptt_codec::floor::REVOKE_TOO_LONG`].
        cause: u16,
    },
    /// Floor Queue Position Request.
    PositionRequest,
    /// Floor Queue Position Info.
    Position {
        /// The place in the queue, from 1, or [`mcptt_codec::floor::NOT_QUEUED`].
        position: u8,
        /// The floor priority of the queued request.
        priority: u8,
    },
    /// Floor Ack, for a message of this kind.
    Ack(Kind),
}

/// What a [`Participant`] asks of its host. Voice may be sent in [`State::HasPermission`] only.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Output {
    /// Send this message to the floor control server.
    Send(Message),
    /// The server has refused our request.
    Denied {
        /// The Reject Cause of the Floor Deny.
        cause: u16,
    },
    /// The server has taken the floor from us.
    Revoked {
        /// The Reject Cause of the Floor Revoke.
        cause: u16,
    },
    /// A grant from the queue waits for `accept`.
    Offered,
}

/// What a floor control [`Server`] asks of its host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ServerOutput {
    /// Send this message to that side.
    Send(Side, Message),
    /// T4 ran out, and the call is to be released.
    Inactive,
}
