//! MONP, the MCPTT off-network protocol (3GPP TS 24.379 clause 15).
//!
//! Optional information elements that have no field here, such as a location, are skipped (annex I.2.2.7).

mod parse;
mod write;

use crate::reader::Truncated;

/// The UDP port of every MONP message (clause 10.2.1.1.1).
pub const PORT: u16 = 8809;

/// Why a MONP message cannot be read or written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The datagram ends inside a field.
    #[error(transparent)]
    Truncated(#[from] Truncated),
    /// A field has a value that the standard reserves.
    #[error("the {field} has the reserved value {value}")]
    Reserved {
        /// The field's name.
        field: &'static str,
        /// Its value.
        value: u8,
    },
    /// This message type belongs to MCData or MCVideo.
    #[error("message type {0} carries MCData or MCVideo, not MCPTT")]
    OtherService(u8),
    /// The named field has a length of zero.
    #[error("the {0} is empty")]
    Empty(&'static str),
    /// The named field is too long for its two length octets.
    #[error("the {0} is longer than 65535 octets")]
    TooLong(&'static str),
    /// This time, in Unix seconds, is too large for its five octets.
    #[error("the time {0} does not fit 40 bits")]
    Time(u64),
}

/// The commencement mode: how the callee of a private call answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Commencement {
    /// The UE answers by itself.
    Automatic = 0,
    /// The UE rings until its user answers.
    Manual = 1,
}

/// The call type, numbered as on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CallType {
    /// BASIC GROUP CALL.
    BasicGroup = 1,
    /// BROADCAST GROUP CALL, in which only the originator talks.
    BroadcastGroup = 2,
    /// EMERGENCY GROUP CALL.
    EmergencyGroup = 3,
    /// IMMINENT PERIL GROUP CALL.
    ImminentPerilGroup = 4,
    /// PRIVATE CALL.
    Private = 5,
    /// EMERGENCY PRIVATE CALL.
    EmergencyPrivate = 6,
}

/// Why a private call was refused. The 2015 draft uses code 1 for NO ANSWER.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// The user has declined the call.
    Reject = 0,
    /// The offered media cannot be set up.
    MediaFailure = 1,
    /// The callee is in another call.
    Busy = 2,
    /// The end-to-end security context cannot be set up.
    SecurityFailure = 3,
    /// Any other failure, such as a user who does not answer.
    Failed = 4,
}

/// What names a private call. Caller and callee are roles: they are the same in both directions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PrivateCall<'a> {
    /// The call identifier, which the caller draws at random.
    pub id: u16,
    /// The caller's MCPTT user ID.
    pub caller: &'a [u8],
    /// The callee's MCPTT user ID.
    pub callee: &'a [u8],
}

/// What names a call in a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GroupCall<'a> {
    /// The call identifier, which the originator draws at random.
    pub id: u16,
    /// The MCPTT group ID.
    pub group: &'a [u8],
    /// The MCPTT user ID of whoever started the call.
    pub originator: &'a [u8],
}

/// Who last changed a group call's type, and when, in Unix seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TypeChange<'a> {
    /// The time of the change, in Unix seconds.
    pub time: u64,
    /// The MCPTT user ID of whoever made the change.
    pub user: &'a [u8],
}

/// The fields of a GROUP CALL ANNOUNCEMENT.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Announcement<'a> {
    /// The call that is announced.
    pub call: GroupCall<'a>,
    /// The call's present type.
    pub call_type: CallType,
    /// The refresh interval: the mean time between announcements, in milliseconds.
    pub refresh_ms: u16,
    /// When the call began, in Unix seconds.
    pub start_time: u64,
    /// The last change of the call's type.
    pub change: TypeChange<'a>,
    /// The description of the call's media.
    pub sdp: &'a [u8],
    /// Asks for GROUP CALL ACCEPT.
    pub confirm: bool,
    /// Whether the announcement answers a GROUP CALL PROBE.
    pub probe_response: bool,
}

/// What names an emergency alert.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Alert<'a> {
    /// The MCPTT group ID.
    pub group: &'a [u8],
    /// The MCPTT user ID of whoever is in the emergency.
    pub originator: &'a [u8],
}

/// A MONP message, which borrows its datagram (table 15.2.2-1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Message<'a> {
    /// GROUP CALL PROBE: asks whether the group has a call.
    Probe {
        /// The MCPTT group ID.
        group: &'a [u8],
    },
    /// GROUP CALL ANNOUNCEMENT: starts a group call, or says that one is running.
    Announcement(Announcement<'a>),
    /// GROUP CALL ACCEPT: a member confirms that it has joined.
    GroupAccept {
        /// The call identifier.
        id: u16,
        /// The call's type.
        call_type: CallType,
        /// The MCPTT group ID.
        group: &'a [u8],
        /// The member's MCPTT user ID.
        sender: &'a [u8],
    },
    /// GROUP CALL EMERGENCY END: the call becomes a basic one again.
    EmergencyEnd {
        /// The call that changes.
        call: GroupCall<'a>,
        /// Who ended the emergency, and when.
        change: TypeChange<'a>,
    },
    /// GROUP CALL IMMINENT PERIL END: the call becomes a basic one again.
    ImminentPerilEnd {
        /// The call that changes.
        call: GroupCall<'a>,
        /// Who ended the imminent peril, and when.
        change: TypeChange<'a>,
    },
    /// GROUP CALL BROADCAST: starts a broadcast call, and is repeated while that lasts.
    Broadcast {
        /// The call that is announced.
        call: GroupCall<'a>,
        /// The call's type.
        call_type: CallType,
        /// The description of the call's media.
        sdp: &'a [u8],
    },
    /// GROUP CALL BROADCAST END: the originator ends its broadcast call.
    BroadcastEnd(GroupCall<'a>),
    /// PRIVATE CALL SETUP REQUEST: places a call, or upgrades one to an emergency call.
    Setup {
        /// The call and its two users.
        call: PrivateCall<'a>,
        /// How the callee is to answer.
        commencement: Commencement,
        /// A private call, or an emergency private call.
        call_type: CallType,
        /// The SDP offer.
        sdp: &'a [u8],
    },
    /// PRIVATE CALL RINGING: the callee's UE waits for its user.
    Ringing(PrivateCall<'a>),
    /// PRIVATE CALL ACCEPT: the callee answers.
    Accept {
        /// The call that is answered.
        call: PrivateCall<'a>,
        /// The SDP answer.
        sdp: &'a [u8],
    },
    /// PRIVATE CALL REJECT: the callee refuses.
    Reject {
        /// The call that is refused.
        call: PrivateCall<'a>,
        /// Why it is refused.
        reason: Reason,
    },
    /// PRIVATE CALL RELEASE: either user ends the call, or the caller cancels its request.
    Release(PrivateCall<'a>),
    /// PRIVATE CALL RELEASE ACK.
    ReleaseAck(PrivateCall<'a>),
    /// PRIVATE CALL ACCEPT ACK, which completes the setup.
    AcceptAck(PrivateCall<'a>),
    /// PRIVATE EMERGENCY CALL CANCEL: the call becomes a normal one again.
    EmergencyCancel(PrivateCall<'a>),
    /// PRIVATE EMERGENCY CALL CANCEL ACK.
    EmergencyCancelAck(PrivateCall<'a>),
    /// GROUP EMERGENCY ALERT: a user tells the group that it is in an emergency.
    Alert {
        /// The group, and the user in the emergency.
        alert: Alert<'a>,
        /// The name of that user's organisation.
        organization: &'a [u8],
    },
    /// GROUP EMERGENCY ALERT ACK.
    AlertAck {
        /// The alert that was heard.
        alert: Alert<'a>,
        /// The MCPTT user ID of whoever heard it.
        sender: &'a [u8],
    },
    /// GROUP EMERGENCY ALERT CANCEL.
    AlertCancel {
        /// The alert that is cancelled.
        alert: Alert<'a>,
        /// The MCPTT user ID of whoever cancels it.
        sender: &'a [u8],
    },
    /// GROUP EMERGENCY ALERT CANCEL ACK.
    AlertCancelAck {
        /// The alert that was cancelled.
        alert: Alert<'a>,
        /// The MCPTT user ID of whoever heard the cancellation.
        sender: &'a [u8],
    },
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
