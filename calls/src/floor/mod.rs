//! Off-network floor control (3GPP TS 24.380 clause 7.2). There is no server: whoever talks arbitrates.

mod participant;
mod receive;
mod wire;

use mcptt_codec::floor::Indicator;
pub use participant::Participant;
pub use wire::{Received, Unreadable};

use crate::deadlines::timers;
use crate::{MILLISECOND, Nanos, SECOND, User};

/// The longest queue that a participant can keep or be handed.
pub const MAX_QUEUE: usize = 8;

type Queue = arrayvec::ArrayVec<Claim, MAX_QUEUE>;
type Outputs = crate::Outputs<Output>;

/// Defaults are those of TS 24.380 clause 11. Counts are sends in all.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    pub t201: Nanos,
    pub t203: Nanos,
    pub t204: Nanos,
    pub t205: Nanos,
    pub t206: Nanos,
    pub t207: Nanos,
    pub t230: Nanos,
    pub t233: Nanos,
    pub c201: u8,
    pub c204: u8,
    pub c205: u8,
    /// At most [`MAX_QUEUE`].
    pub queue_size: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            t201: 40 * MILLISECOND,
            t203: 4 * SECOND,
            t204: 80 * MILLISECOND,
            t205: 80 * MILLISECOND,
            t206: 27 * SECOND,
            t207: 3 * SECOND,
            t230: 600 * SECOND,
            t233: 3 * SECOND,
            c201: 3,
            c204: 3,
            c205: 4,
            queue_size: MAX_QUEUE,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Start,
    Silence,
    NoPermission,
    PendingRequest,
    HasPermission,
    PendingGranted,
    Queued,
}

timers! {
    enum Timer[8] { T201, T203, T204, T205, T206, T207, T230, T233 }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CallKind {
    Private,
    Group,
    Broadcast,
}

/// The type of a call or of a request, in the order in which they pre-empt each other (clause 7.2.1.2).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    #[default]
    Normal,
    ImminentPeril,
    Emergency,
}

impl Urgency {
    fn of(indicator: Indicator) -> Self {
        match indicator {
            bits if bits.has(Indicator::EMERGENCY) => Self::Emergency,
            bits if bits.has(Indicator::IMMINENT_PERIL) => Self::ImminentPeril,
            _ => Self::Normal,
        }
    }
}

/// A user, and the SSRC of both its floor messages and its RTP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Party {
    pub user: User,
    pub ssrc: u32,
}

/// A party that wants the floor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    pub party: Party,
    pub priority: u8,
}

/// A message, without its sender's SSRC. Everyone in the call gets each one, so it names whom it is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Message {
    Request { user: User, priority: u8, urgency: Urgency, can_queue: bool },
    Granted(Claim),
    Taken(Party),
    Deny { user: User, cause: u16 },
    Release(User),
    PositionRequest(User),
    Position { claim: Claim, position: u8 },
}

/// What the state alone does not tell the host. Voice may be sent in [`State::HasPermission`] only.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Output {
    /// Encode it with [`Participant::write`] before the next event, as Floor Granted carries the queue.
    Send(Message),
    Denied {
        cause: u16,
    },
    Position(u8),
    /// A grant from the queue waits for `accept`.
    Offered,
    PreEmpted,
    TalkTimeWarning,
    /// T230 ran out, and call control may end the call.
    Inactive,
}
