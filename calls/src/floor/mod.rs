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

/// The timers and counters of off-network floor control. Defaults are those of TS 24.380 clause 11. A counter includes
/// the first transmission.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// T201: the retransmission interval of Floor Request.
    pub t201: Nanos,
    /// T203: how long after the last RTP packet the talk burst is taken to have ended.
    pub t203: Nanos,
    /// T204: the retransmission interval of Floor Queue Position Request.
    pub t204: Nanos,
    /// T205: the retransmission interval of Floor Granted.
    pub t205: Nanos,
    /// T206: from the talker's first RTP packet to the talk time warning.
    pub t206: Nanos,
    /// T207: from the talk time warning to the forced end of the talk burst.
    pub t207: Nanos,
    /// T230: how long the call may be silent before floor control ends.
    pub t230: Nanos,
    /// T233: how long the user has to accept a grant from the queue.
    pub t233: Nanos,
    /// C201: how many Floor Requests go unanswered before the participant takes the floor.
    pub c201: u8,
    /// C204: how many times Floor Queue Position Request is sent.
    pub c204: u8,
    /// C205: how many times Floor Granted is sent.
    pub c205: u8,
    /// How many requests the talker queues, up to [`MAX_QUEUE`].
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

/// The states of an off-network floor participant (TS 24.380 clause 7.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Floor control has not begun, or has ended on T230.
    Start,
    /// Nobody has the floor.
    Silence,
    /// Another user has the floor.
    NoPermission,
    /// Floor Request has been sent, and waits for an answer.
    PendingRequest,
    /// Our user has the floor, and we arbitrate.
    HasPermission,
    /// We have granted the floor to another user, and wait for its RTP.
    PendingGranted,
    /// The talker has queued our request.
    Queued,
}

timers! {
    enum Timer[8] { T201, T203, T204, T205, T206, T207, T230, T233 }
}

/// The kind of call whose floor is controlled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CallKind {
    /// A call between two users.
    Private,
    /// A group call, in which every member may talk.
    Group,
    /// A broadcast group call, in which only the originator may talk.
    Broadcast,
}

/// The type of a call or of a request, in the order in which they pre-empt each other (clause 7.2.1.2).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// A normal call or request.
    #[default]
    Normal,
    /// Imminent peril, which pre-empts a normal talker.
    ImminentPeril,
    /// An emergency, which pre-empts both the others.
    Emergency,
}

impl Urgency {
    fn of(indicator: Indicator) -> Self {
        if indicator.has(Indicator::EMERGENCY) {
            Self::Emergency
        } else if indicator.has(Indicator::IMMINENT_PERIL) {
            Self::ImminentPeril
        } else {
            Self::Normal
        }
    }
}

/// A user, and the SSRC of both its floor messages and its RTP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Party {
    /// The host's handle for the MCPTT user ID.
    pub user: User,
    /// The SSRC of its floor messages and its RTP.
    pub ssrc: u32,
}

/// Whom the arbitrator has just granted the floor to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Candidate {
    Nobody,
    Ssrc(u32),
    /// The grant had no SSRC field, so the next new SSRC is taken for the grantee's.
    Unnamed,
}

/// A party that wants the floor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    /// Who wants the floor.
    pub party: Party,
    /// The floor priority of its request. A higher number wins.
    pub priority: u8,
}

/// A message, without its sender's SSRC. Everyone in the call gets each one, so it names whom it is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Message {
    /// Floor Request.
    Request {
        /// Who asks for the floor.
        user: User,
        /// The floor priority. A higher number wins.
        priority: u8,
        /// The call type in the Floor Indicator.
        urgency: Urgency,
        /// Whether the Floor Indicator says that the request may be queued.
        can_queue: bool,
    },
    /// Floor Granted, to this party.
    Granted(Claim),
    /// Floor Taken: this party has taken the floor.
    Taken(Party),
    /// Floor Deny.
    Deny {
        /// Whose request is refused.
        user: User,
        /// The Reject Cause, such as [`mcptt_codec::floor::DENY_FLOOR_TAKEN`].
        cause: u16,
    },
    /// Floor Release: this user gives up the floor, or withdraws its request.
    Release(User),
    /// Floor Queue Position Request, from this user.
    PositionRequest(User),
    /// Floor Queue Position Info.
    Position {
        /// The request that is meant.
        claim: Claim,
        /// Its place in the queue, from 1, or [`mcptt_codec::floor::NOT_QUEUED`].
        position: u8,
    },
}

/// What the state alone does not tell the host. Voice may be sent in [`State::HasPermission`] only.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Output {
    /// Send this message to the call. Encode it with [`Participant::write`] before the next event, as Floor Granted
    /// carries the queue.
    Send(Message),
    /// The talker has refused our request.
    Denied {
        /// The Reject Cause of the Floor Deny.
        cause: u16,
    },
    /// The talker has told us our place in its queue.
    Position(u8),
    /// A grant from the queue waits for `accept`.
    Offered,
    /// A request that outranks ours has taken the floor from us.
    PreEmpted,
    /// T206 ran out, and the talk burst will be ended after T207.
    TalkTimeWarning,
    /// T230 ran out, and call control may end the call.
    Inactive,
}
