//! What goes into the private call machine and what comes out.

use mcptt_codec::monp::{Commencement, Reason};

use crate::deadlines::timers;
use crate::{MILLISECOND, Nanos, SECOND, User};

/// Which reject reasons go on the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dialect {
    /// Those of the published TS 24.379.
    #[default]
    Published,
    /// Those of the 2015 draft. Code 1 is NO ANSWER, and a media failure is a plain REJECT.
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

/// The timers and counters of private calls. Defaults are those of TS 24.379 annexes B.3 and C.2, which give none for
/// T5.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// Which reject reasons go on the wire.
    pub dialect: Dialect,
    /// T1 (TFP1 in the published standard): the retransmission interval of SETUP REQUEST.
    pub t1: Nanos,
    /// T2 at the callee (TFP2): how long an incoming call waits for the user.
    pub t2_callee: Nanos,
    /// T2 at the caller (TFP9): how long a manual call waits for an answer after its last SETUP REQUEST.
    pub t2_caller: Nanos,
    /// T3 (TFP3): the retransmission interval of RELEASE.
    pub t3: Nanos,
    /// T4 (TFP4): the retransmission interval of ACCEPT.
    pub t4: Nanos,
    /// T5 (TFP5): how long a call may last.
    pub t5: Nanos,
    /// Tz (TFP7): how long the identifier of a finished call is remembered.
    pub tz: Nanos,
    /// TFP6: the retransmission interval of EMERGENCY CANCEL.
    pub tfp6: Nanos,
    /// TFP8: how long an emergency call lasts before it falls back to a normal one.
    pub tfp8: Nanos,
    /// CFP1: how many times SETUP REQUEST is sent. Like the other counters, it includes the first transmission.
    pub setup_sends: u8,
    /// CFP3: how many times RELEASE is sent.
    pub release_sends: u8,
    /// CFP4: how many times ACCEPT is sent.
    pub accept_sends: u8,
    /// CFP6: how many times EMERGENCY CANCEL is sent.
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

/// The states of a private call, under the names of the 2015 draft.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    /// There is no call.
    #[default]
    S0StartStop,
    /// A call has just ended, and late messages for it start no new one.
    S1IgnoringSameCall,
    /// We have sent SETUP REQUEST, and wait for the answer.
    S2WaitingForResponse,
    /// We have sent RELEASE, and wait for its acknowledgement.
    S3WaitingForRelease,
    /// The call is established.
    S4InCall,
    /// An incoming call waits for the user, or for the acknowledgement of our ACCEPT.
    S5Pending,
}

timers! {
    /// The timers of a private call. [`Config`] gives their names in the published standard.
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
    /// The other user.
    pub peer: User,
    /// The call identifier.
    pub id: u16,
}

/// Our part in a private call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// We sent the SETUP REQUEST.
    Caller,
    /// We received the SETUP REQUEST.
    Callee,
}

/// What a SETUP REQUEST asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// Whether the callee answers automatically or manually.
    pub commencement: Commencement,
    /// Whether the call is an emergency private call.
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
    /// PRIVATE CALL SETUP REQUEST.
    Setup(Request),
    /// PRIVATE CALL RINGING.
    Ringing,
    /// PRIVATE CALL ACCEPT.
    Accept,
    /// PRIVATE CALL REJECT.
    Reject(Reason),
    /// PRIVATE CALL RELEASE.
    Release,
    /// PRIVATE CALL RELEASE ACK.
    ReleaseAck,
    /// PRIVATE CALL ACCEPT ACK.
    AcceptAck,
    /// PRIVATE EMERGENCY CALL CANCEL.
    EmergencyCancel,
    /// PRIVATE EMERGENCY CALL CANCEL ACK.
    EmergencyCancelAck,
}

/// Whether the host can set up the media that a SETUP REQUEST offers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Media {
    /// The media can be set up at once.
    Usable,
    /// The media cannot be set up, so the request is rejected.
    Unusable,
    /// Usable, but the answer is not ready, as when a relay must be asked. The host calls `accept` once it is.
    Pending,
}

/// Why a private call, or the attempt at one, has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// The called user declined.
    Rejected,
    /// The called user did not answer in time.
    NoAnswer,
    /// The callee was in another call.
    Busy,
    /// The callee could not set up the offered media.
    MediaFailure,
    /// Refused for a reason that has no variant of its own.
    Failed,
    /// Nothing came back.
    Unreachable,
    /// The caller gave up before the call was established.
    Cancelled,
    /// Neither ACCEPT ACK nor RTP followed our ACCEPT.
    AcceptUnacknowledged,
    /// We released the call, and the peer acknowledged that.
    Released,
    /// We released the call, and no RELEASE ACK came.
    ReleaseUnacknowledged,
    /// The peer released the call.
    ReleasedByPeer,
    /// T5 ran out.
    MaxDuration,
    /// An upgrade to an emergency call, or its cancellation, went unanswered.
    ChangeUnacknowledged,
}

/// What a [`PrivateCall`](super::PrivateCall) asks of its host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Output {
    /// Send a message to the peer.
    Send {
        /// The call that the message is for. A refusal as busy is for another call than the stored one.
        call: CallKey,
        /// Our role in that call.
        role: Role,
        /// The message.
        signal: Signal,
        /// For a retransmission, the timer that caused it and when that was due.
        repeat: Option<(Timer, Nanos)>,
    },
    /// The call waits for `accept` or `reject`.
    Incoming(Commencement),
    /// The callee's UE is ringing.
    Ringing,
    /// Start the call's media.
    MediaUp,
    /// The setup is complete, with us in this role. Floor control starts here.
    Established(Role),
    /// The established call has become an emergency call, or a normal one again.
    Emergency(bool),
    /// The peer has accepted our upgrade.
    Upgraded,
    /// Stop the call's media and floor control.
    MediaDown,
    /// The call is over.
    Ended(Ending),
}
