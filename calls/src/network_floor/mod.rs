//! On-network floor control of a private call (3GPP TS 24.380 clause 6): a participant in each UE, and a server.

mod participant;
mod server;
mod wire;

pub use participant::{Participant, State};
pub use server::{Seat, Server};
pub use wire::{Envelope, Received};

use mcptt_codec::floor::Kind;

use crate::{Nanos, SECOND};

/// Defaults are those of TS 24.380 clause 11, and 1 s where it has none. Counts are sends in all.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    pub t100: Nanos,
    pub t101: Nanos,
    pub t103: Nanos,
    pub t104: Nanos,
    pub t132: Nanos,
    pub c100: u8,
    pub c101: u8,
    pub c104: u8,
    pub t1: Nanos,
    pub t2: Nanos,
    pub t3: Nanos,
    pub t4: Nanos,
    pub t7: Nanos,
    pub t8: Nanos,
    pub t20: Nanos,
    pub c7: u8,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Caller,
    Callee,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::Caller, Self::Callee];

    pub fn other(self) -> Self {
        Self::BOTH[1 - self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Message {
    Request { priority: u8 },
    Granted { seconds: u16, priority: u8 },
    Taken { sequence: u16 },
    Deny { cause: u16 },
    Release,
    Idle { sequence: u16 },
    Revoke { cause: u16 },
    PositionRequest,
    Position { position: u8, priority: u8 },
    Ack(Kind),
}

/// Of a participant. Voice may be sent in [`State::HasPermission`] only.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Output {
    Send(Message),
    Denied {
        cause: u16,
    },
    Revoked {
        cause: u16,
    },
    /// A grant from the queue waits for `accept`.
    Offered,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ServerOutput {
    Send(Side, Message),
    /// T4 ran out, and the call is to be released.
    Inactive,
}
