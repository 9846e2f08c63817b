//! The published off-network group call (3GPP TS 24.379 clauses 10.2.2 and 10.2.3), and the emergency alert (12.2).

mod alert;
mod call;
mod call_type;

pub use alert::{AlertOutput, AlertSignal, Alerts};
pub use call::GroupCall;

use crate::deadlines::timers;
use crate::floor::Urgency;
use crate::{MILLISECOND, Nanos, SECOND, User};

type Outputs = crate::Outputs<Output>;

/// The timers and counters of group calls and alerts. Defaults are those of TS 24.379 annexes B.3 and C.2. The maximum
/// duration and the two timeouts are a group's settings, for which the standard has none.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// TFG1: how long to wait for an announcement after probing, before starting a new call.
    pub tfg1: Nanos,
    /// TFG3: the retransmission interval of GROUP CALL PROBE.
    pub tfg3: Nanos,
    /// TFG4: how long an incoming call waits for the user.
    pub tfg4: Nanos,
    /// TFG5: how long a call that was left or rejected is remembered after its last announcement.
    pub tfg5: Nanos,
    /// TFG11: the retransmission interval of GROUP CALL EMERGENCY END.
    pub tfg11: Nanos,
    /// TFG12: the retransmission interval of GROUP CALL IMMINENT PERIL END.
    pub tfg12: Nanos,
    /// TFE1: how long another user's alert is remembered after it was last heard.
    pub tfe1: Nanos,
    /// TFE2: the interval at which our own alert is repeated.
    pub tfe2: Nanos,
    /// The refresh interval of the calls that we start. TFG2 is drawn around it.
    pub refresh: Nanos,
    /// How long a call may last from its start, which sets TFG6.
    pub max_duration: Nanos,
    /// How long an emergency call lasts before it falls back to a basic one, which sets TFG13.
    pub emergency_timeout: Nanos,
    /// How long an imminent peril call lasts before it falls back to a basic one, which sets TFG14.
    pub imminent_peril_timeout: Nanos,
    /// CFG11: how many times GROUP CALL EMERGENCY END is sent.
    pub cfg11: u8,
    /// CFG12: how many times GROUP CALL IMMINENT PERIL END is sent.
    pub cfg12: u8,
    /// Whether the user must accept a call before it is heard.
    pub acknowledge: bool,
    /// Whether the calls that we start ask for GROUP CALL ACCEPT.
    pub confirm: bool,
    /// What to add to the host's clock to get Unix time, which messages carry.
    pub wall_offset: Nanos,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            tfg1: 150 * MILLISECOND,
            tfg3: 40 * MILLISECOND,
            tfg4: 30 * SECOND,
            tfg5: 30 * SECOND,
            tfg11: SECOND,
            tfg12: SECOND,
            tfe1: 30 * SECOND,
            tfe2: 5 * SECOND,
            refresh: 10 * SECOND,
            max_duration: 3600 * SECOND,
            emergency_timeout: 180 * SECOND,
            imminent_peril_timeout: 180 * SECOND,
            cfg11: 5,
            cfg12: 5,
            acknowledge: false,
            confirm: false,
            wall_offset: 0,
        }
    }
}

impl Config {
    fn unix_seconds(&self, now: Nanos) -> u64 {
        now.wrapping_add(self.wall_offset) / SECOND
    }

    /// When `span` will have passed since a time on the wire. That may be now, and is no further off than `span`.
    fn after(&self, now: Nanos, unix_seconds: u64, span: Nanos) -> Nanos {
        let elapsed_seconds = self.unix_seconds(now).saturating_sub(unix_seconds);
        now + span.saturating_sub(elapsed_seconds.saturating_mul(SECOND))
    }
}

/// The states of a basic group call (TS 24.379 clause 10.2.2).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    /// There is no call.
    #[default]
    S1StartStop,
    /// We have sent GROUP CALL PROBE, and wait for an announcement.
    S2Probing,
    /// We are part of a call.
    S3InCall,
    /// An incoming call waits for the user.
    S4PendingUser,
    /// An incoming call waits for the user, and asks for GROUP CALL ACCEPT.
    S5PendingUserWithConfirm,
    /// The user has left or rejected the call, whose announcements we ignore.
    S6Ignoring,
    /// The user gave up while we were probing, and TFG1 still runs.
    S7ReleasedWhileProbing,
}

timers! {
    enum Timer[8] {
        Tfg1,
        Tfg2,
        Tfg3,
        Tfg4,
        Tfg5,
        Tfg6,
        /// TFG11 or TFG12.
        RepeatEnd,
        /// TFG13 or TFG14.
        FallBack,
    }
}

/// A call's type, and who last changed it when.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CallType {
    /// Basic, imminent peril or emergency.
    pub urgency: Urgency,
    /// When the type last changed, in Unix seconds.
    pub changed_at: u64,
    /// Who last changed it. At first that is the originator.
    pub changed_by: User,
}

/// What an announcement says of a call, without its group and its SDP, which the host keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Call {
    /// The call identifier, which the originator draws at random.
    pub id: u16,
    /// Who started the call.
    pub originator: User,
    /// When the call began, in Unix seconds.
    pub started_at: u64,
    /// The refresh interval: the mean time between announcements.
    pub refresh: Nanos,
    /// The call's present type.
    pub call_type: CallType,
}

/// A MONP message of a group call, without its group ID and SDP, which the host keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Signal {
    /// GROUP CALL PROBE: asks whether the group has a call.
    Probe,
    /// GROUP CALL ANNOUNCEMENT.
    Announcement {
        /// The call that is announced.
        call: Call,
        /// Whether it asks for GROUP CALL ACCEPT.
        confirm: bool,
        /// Whether it answers a probe.
        probe_response: bool,
    },
    /// GROUP CALL ACCEPT.
    Accept {
        /// The call identifier.
        id: u16,
        /// The call's type.
        urgency: Urgency,
    },
    /// GROUP CALL EMERGENCY END, or GROUP CALL IMMINENT PERIL END.
    End {
        /// The type that ends, which tells the two messages apart.
        of: Urgency,
        /// The call identifier.
        id: u16,
        /// Who started the call.
        originator: User,
        /// The change back to a basic call.
        to: CallType,
    },
}

/// What a [`GroupCall`] asks of its host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Output {
    /// Send this message to the group.
    Send(Signal),
    /// The call waits for `accept` or `release`.
    Incoming,
    /// TFG4 ran out.
    Unanswered,
    /// Start the call's media. Floor control starts here too. The call's type may be other than basic from the start.
    MediaUp {
        /// Whether we started the call.
        originator: bool,
    },
    /// Stop the call's media and floor control.
    MediaDown,
    /// Our call has given way to another in the same group.
    Merged,
    /// The call is now of this type.
    TypeChanged(Urgency),
}
