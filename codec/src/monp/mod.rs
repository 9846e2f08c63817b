//! The MCPTT off-network protocol (3GPP TS 24.379 clause 15).
//!
//! Optional information elements that have no field here, such as a location, are skipped (annex I.2.2.7).

mod parse;
mod write;

use crate::reader::Truncated;

/// The UDP port of every MONP message (clause 10.2.1.1.1).
pub const PORT: u16 = 8809;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Truncated(#[from] Truncated),
    #[error("the {field} has the reserved value {value}")]
    Reserved { field: &'static str, value: u8 },
    #[error("message type {0} carries MCData or MCVideo, not MCPTT")]
    OtherService(u8),
    #[error("the {0} is empty")]
    Empty(&'static str),
    #[error("the {0} is longer than 65535 octets")]
    TooLong(&'static str),
    #[error("the time {0} does not fit 40 bits")]
    Time(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Commencement {
    Automatic = 0,
    Manual = 1,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CallType {
    BasicGroup = 1,
    BroadcastGroup = 2,
    EmergencyGroup = 3,
    ImminentPerilGroup = 4,
    Private = 5,
    EmergencyPrivate = 6,
}

/// Why a private call was refused. The 2015 draft uses code 1 for NO ANSWER.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    Reject = 0,
    MediaFailure = 1,
    Busy = 2,
    SecurityFailure = 3,
    Failed = 4,
}

/// What names a private call. Caller and callee are roles: they are the same in both directions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PrivateCall<'a> {
    pub id: u16,
    pub caller: &'a [u8],
    pub callee: &'a [u8],
}

/// What names a call in a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GroupCall<'a> {
    pub id: u16,
    pub group: &'a [u8],
    pub originator: &'a [u8],
}

/// Who last changed a group call's type, and when, in Unix seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TypeChange<'a> {
    pub time: u64,
    pub user: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Announcement<'a> {
    pub call: GroupCall<'a>,
    pub call_type: CallType,
    pub refresh_ms: u16,
    /// In Unix seconds.
    pub start_time: u64,
    pub change: TypeChange<'a>,
    pub sdp: &'a [u8],
    /// Asks for GROUP CALL ACCEPT.
    pub confirm: bool,
    pub probe_response: bool,
}

/// What names an emergency alert.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Alert<'a> {
    pub group: &'a [u8],
    pub originator: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Message<'a> {
    Probe { group: &'a [u8] },
    Announcement(Announcement<'a>),
    GroupAccept { id: u16, call_type: CallType, group: &'a [u8], sender: &'a [u8] },
    EmergencyEnd { call: GroupCall<'a>, change: TypeChange<'a> },
    ImminentPerilEnd { call: GroupCall<'a>, change: TypeChange<'a> },
    Broadcast { call: GroupCall<'a>, call_type: CallType, sdp: &'a [u8] },
    BroadcastEnd(GroupCall<'a>),
    Setup { call: PrivateCall<'a>, commencement: Commencement, call_type: CallType, sdp: &'a [u8] },
    Ringing(PrivateCall<'a>),
    Accept { call: PrivateCall<'a>, sdp: &'a [u8] },
    Reject { call: PrivateCall<'a>, reason: Reason },
    Release(PrivateCall<'a>),
    ReleaseAck(PrivateCall<'a>),
    AcceptAck(PrivateCall<'a>),
    EmergencyCancel(PrivateCall<'a>),
    EmergencyCancelAck(PrivateCall<'a>),
    Alert { alert: Alert<'a>, organization: &'a [u8] },
    AlertAck { alert: Alert<'a>, sender: &'a [u8] },
    AlertCancel { alert: Alert<'a>, sender: &'a [u8] },
    AlertCancelAck { alert: Alert<'a>, sender: &'a [u8] },
}

impl<'a> Message<'a> {
    /// The group that the message is for. A private call's messages have none.
    pub fn group(&self) -> Option<&'a [u8]> {
        match *self {
            Self::Probe { group } | Self::GroupAccept { group, .. } => Some(group),
            Self::Announcement(Announcement { call, .. })
            | Self::EmergencyEnd { call, .. }
            | Self::ImminentPerilEnd { call, .. }
            | Self::Broadcast { call, .. }
            | Self::BroadcastEnd(call) => Some(call.group),
            Self::Alert { alert, .. }
            | Self::AlertAck { alert, .. }
            | Self::AlertCancel { alert, .. }
            | Self::AlertCancelAck { alert, .. } => Some(alert.group),
            _ => None,
        }
    }
}

/// The message types of table 15.2.2-1.
mod code {
    pub(super) const PROBE: u8 = 0x01;
    pub(super) const ANNOUNCEMENT: u8 = 0x02;
    pub(super) const GROUP_ACCEPT: u8 = 0x03;
    pub(super) const EMERGENCY_END: u8 = 0x04;
    pub(super) const IMMINENT_PERIL_END: u8 = 0x05;
    pub(super) const BROADCAST: u8 = 0x06;
    pub(super) const BROADCAST_END: u8 = 0x07;
    pub(super) const SETUP: u8 = 0x08;
    pub(super) const RINGING: u8 = 0x09;
    pub(super) const ACCEPT: u8 = 0x0A;
    pub(super) const REJECT: u8 = 0x0B;
    pub(super) const RELEASE: u8 = 0x0C;
    pub(super) const RELEASE_ACK: u8 = 0x0D;
    pub(super) const ACCEPT_ACK: u8 = 0x0E;
    pub(super) const EMERGENCY_CANCEL: u8 = 0x0F;
    pub(super) const EMERGENCY_CANCEL_ACK: u8 = 0x10;
    pub(super) const ALERT: u8 = 0x11;
    pub(super) const ALERT_ACK: u8 = 0x12;
    pub(super) const ALERT_CANCEL: u8 = 0x13;
    pub(super) const ALERT_CANCEL_ACK: u8 = 0x14;
    pub(super) const MCDATA: u8 = 0x15;
    pub(super) const MCVIDEO: u8 = 0x16;
}

const CONFIRM_IEI: u8 = 0x80;
const PROBE_RESPONSE_IEI: u8 = 0x81;

/// The names of the fields, for errors.
mod field {
    pub(super) const CALLER: &str = "caller's user ID";
    pub(super) const CALLEE: &str = "callee's user ID";
    pub(super) const ORIGINATOR: &str = "originating user ID";
    pub(super) const SENDER: &str = "sending user ID";
    pub(super) const CHANGER: &str = "ID of the last user to change the call type";
    pub(super) const GROUP: &str = "group ID";
    pub(super) const ORGANIZATION: &str = "organization name";
    pub(super) const SDP: &str = "SDP";
}
