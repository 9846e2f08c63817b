//! What goes into the private call machine and what comes out.

use mcptt_codec::monp::{Commencement, Reason};

use crate::deadlines::timers;
use crate::{MILLISECOND, Nanos, SECOND, User};

/// Which reject reasons go on the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dialect {
    #[default]
    Published,
    /// Code 1 is NO ANSWER, and a media failure is a plain REJECT.
    Draft,
}

impl Dialect {
    pub(super) fn reason(self, ending: Ending) -> Reason {
        match (self, ending) {
            (_, Ending::Busy) => Reason::Busy,
            (Self::Published, Ending::NoAnswer) => Reason::Failed,
            (Self::Published, Ending::MediaFailure) | (Self::Draft, Ending::NoAnswer) => Reason::MediaFailure,
            _ => Reason::Reject,
        }
    }

    pub(super) fn ending(self, reason: Reason, commencement: Commencement) -> Ending {
        match (self, reason) {
            (_, Reason::Reject) => Ending::Rejected,
            (_, Reason::Busy) => Ending::Busy,
            (Self::Draft, Reason::MediaFailure) => Ending::NoAnswer,
            (Self::Published, Reason::MediaFailure) => Ending::MediaFailure,
            (Self::Published, Reason::Failed) if commencement == Commencement::Manual => Ending::NoAnswer,
            _ => Ending::Failed,
        }
    }
}

/// Defaults are those of TS 24.379 annexes B.3 and C.2, which give none for T5.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    pub dialect: Dialect,
    pub t1: Nanos,
    pub t2_callee: Nanos,
    pub t2_caller: Nanos,
    pub t3: Nanos,
    pub t4: Nanos,
    pub t5: Nanos,
    pub tz: Nanos,
    pub tfp6: Nanos,
    pub tfp8: Nanos,
    /// Sends in all, the first one included.
    pub setup_sends: u8,
    pub release_sends: u8,
    pub accept_sends: u8,
    pub cancel_sends: u8,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            dialect: Dialect::Published,
            t1: 40 * MILLISECOND,
            t2_callee: 30 * SECOND,
            t2_caller: 30 * SECOND,
            t3: 40 * MILLISECOND,
            t4: 40 * MILLISECOND,
            t5: 255 * SECOND,
            tz: SECOND,
            tfp6: 40 * MILLISECOND,
            tfp8: 180 * SECOND,
            setup_sends: 3,
            release_sends: 3,
            accept_sends: 3,
            cancel_sends: 3,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    #[default]
    S0StartStop,
    S1IgnoringSameCall,
    S2WaitingForResponse,
    S3WaitingForRelease,
    S4InCall,
    S5Pending,
}

timers! {
    #[non_exhaustive]
    pub enum Timer[8] {
        /// Repeats SETUP REQUEST.
        T1,
        /// Waits for the called user.
        T2,
        /// Repeats RELEASE.
        T3,
        /// Repeats ACCEPT.
        T4,
        /// Limits the call's length.
        T5,
        /// Remembers a finished call.
        Tz,
        /// Repeats EMERGENCY CANCEL.
        Tfp6,
        /// Takes an emergency call back to a normal one.
        Tfp8,
    }
}

/// A call as one UE sees it. Identifiers are drawn at random, so two peers may pick the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CallKey {
    pub peer: User,
    pub id: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Caller,
    Callee,
}

/// What a SETUP REQUEST asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub commencement: Commencement,
    pub emergency: bool,
}

impl From<Commencement> for Request {
    fn from(commencement: Commencement) -> Self {
        Self { commencement, emergency: false }
    }
}

/// A MONP message without its identifiers and SDP, which the host keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Signal {
    Setup(Request),
    Ringing,
    Accept,
    Reject(Reason),
    Release,
    ReleaseAck,
    AcceptAck,
    EmergencyCancel,
    EmergencyCancelAck,
}

/// Whether the host can set up the media that a SETUP REQUEST offers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Media {
    Usable,
    Unusable,
    /// Usable, but the answer is not ready, as when a relay must be asked. The host calls `accept` once it is.
    Pending,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    Rejected,
    NoAnswer,
    Busy,
    MediaFailure,
    /// Refused for a reason that has no variant of its own.
    Failed,
    /// Nothing came back.
    Unreachable,
    Cancelled,
    AcceptUnacknowledged,
    Released,
    ReleaseUnacknowledged,
    ReleasedByPeer,
    MaxDuration,
    /// An upgrade to an emergency call, or its cancellation, went unanswered.
    ChangeUnacknowledged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Output {
    /// `role` is our role in `call`. `repeat` is the timer that caused a retransmission, and when it was due.
    Send {
        call: CallKey,
        role: Role,
        signal: Signal,
        repeat: Option<(Timer, Nanos)>,
    },
    /// The call waits for `accept` or `reject`.
    Incoming(Commencement),
    Ringing,
    MediaUp,
    /// Floor control starts here.
    Established(Role),
    /// The established call has become an emergency call, or a normal one again.
    Emergency(bool),
    /// The peer has accepted our upgrade.
    Upgraded,
    MediaDown,
    Ended(Ending),
}
