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

/// Defaults are those of TS 24.379 annexes B.3 and C.2. The last three times are a group's settings, and have none.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    pub tfg1: Nanos,
    pub tfg3: Nanos,
    pub tfg4: Nanos,
    pub tfg5: Nanos,
    pub tfg11: Nanos,
    pub tfg12: Nanos,
    pub tfe1: Nanos,
    pub tfe2: Nanos,
    /// Of the calls that we start. TFG2 is drawn around it.
    pub refresh: Nanos,
    pub max_duration: Nanos,
    pub emergency_timeout: Nanos,
    pub imminent_peril_timeout: Nanos,
    pub cfg11: u8,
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
        now + span.saturating_sub(self.unix_seconds(now).saturating_sub(unix_seconds).saturating_mul(SECOND))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    #[default]
    S1StartStop,
    S2Probing,
    S3InCall,
    S4PendingUser,
    S5PendingUserWithConfirm,
    S6Ignoring,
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
    pub urgency: Urgency,
    /// In Unix seconds.
    pub changed_at: u64,
    pub changed_by: User,
}

/// What an announcement says of a call, without its group and its SDP, which the host keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Call {
    pub id: u16,
    pub originator: User,
    /// In Unix seconds.
    pub started_at: u64,
    pub refresh: Nanos,
    pub call_type: CallType,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Signal {
    Probe,
    Announcement {
        call: Call,
        confirm: bool,
        probe_response: bool,
    },
    Accept {
        id: u16,
        urgency: Urgency,
    },
    /// EMERGENCY END or IMMINENT PERIL END, by `of`. `to` is the change back to a basic call.
    End {
        of: Urgency,
        id: u16,
        originator: User,
        to: CallType,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Output {
    Send(Signal),
    /// The call waits for `accept` or `release`.
    Incoming,
    /// TFG4 ran out.
    Unanswered,
    /// Floor control starts here too. The call's type may be other than basic from the start.
    MediaUp {
        originator: bool,
    },
    MediaDown,
    /// Our call has given way to another in the same group.
    Merged,
    TypeChanged(Urgency),
}
