//! The MCPTT off-network protocol (3GPP TS 24.379 clause 15).
//!
//! Optional information elements after the mandatory part are skipped (annex I.2.2.7).

use crate::reader::{Reader, Truncated};

/// The UDP port of every MONP message (clause 10.2.1.1.1).
pub const PORT: u16 = 8809;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Truncated(#[from] Truncated),
    #[error("the {field} has the reserved value {value}")]
    Reserved { field: &'static str, value: u8 },
    #[error("message type {0} is neither a private-call nor a broadcast message")]
    Unsupported(u8),
    #[error("the {0} is empty")]
    Empty(&'static str),
    #[error("the {0} is longer than 65535 octets")]
    TooLong(&'static str),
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Message<'a> {
    Broadcast { call: GroupCall<'a>, call_type: CallType, sdp: &'a [u8] },
    BroadcastEnd(GroupCall<'a>),
    Setup { call: PrivateCall<'a>, commencement: Commencement, call_type: CallType, sdp: &'a [u8] },
    Ringing(PrivateCall<'a>),
    Accept { call: PrivateCall<'a>, sdp: &'a [u8] },
    Reject { call: PrivateCall<'a>, reason: Reason },
    Release(PrivateCall<'a>),
    ReleaseAck(PrivateCall<'a>),
    AcceptAck(PrivateCall<'a>),
}

const BROADCAST: u8 = 0x06;
const BROADCAST_END: u8 = 0x07;
const SETUP: u8 = 0x08;
const RINGING: u8 = 0x09;
const ACCEPT: u8 = 0x0A;
const REJECT: u8 = 0x0B;
const RELEASE: u8 = 0x0C;
const RELEASE_ACK: u8 = 0x0D;
const ACCEPT_ACK: u8 = 0x0E;
const LAST_ASSIGNED: u8 = 0x16;

const CALLER: &str = "caller's user ID";
const CALLEE: &str = "callee's user ID";
const ORIGINATOR: &str = "originating user ID";
const GROUP: &str = "group ID";
const SDP: &str = "SDP";

impl<'a> Message<'a> {
    pub fn parse(datagram: &'a [u8]) -> Result<Self, Error> {
        let reader = &mut Reader(datagram);
        let code = reader.u8("message type")?;
        match code {
            BROADCAST..=ACCEPT_ACK => {}
            1..=LAST_ASSIGNED => return Err(Error::Unsupported(code)),
            value => return Err(Error::Reserved { field: "message type", value }),
        }
        let id = reader.u16("call identifier")?;
        Ok(match code {
            BROADCAST => {
                let call_type = call_type(reader)?;
                let originator = element(reader, ORIGINATOR)?;
                let call = GroupCall { id, originator, group: element(reader, GROUP)? };
                Self::Broadcast { call, call_type, sdp: element(reader, SDP)? }
            }
            BROADCAST_END => {
                let group = element(reader, GROUP)?;
                Self::BroadcastEnd(GroupCall { id, group, originator: element(reader, ORIGINATOR)? })
            }
            SETUP => {
                let commencement =
                    coded(reader, "commencement mode", 0, &[Commencement::Automatic, Commencement::Manual])?;
                let call_type = call_type(reader)?;
                Self::Setup { commencement, call_type, call: parties(reader, id)?, sdp: element(reader, SDP)? }
            }
            RINGING => Self::Ringing(parties(reader, id)?),
            ACCEPT => Self::Accept { call: parties(reader, id)?, sdp: element(reader, SDP)? },
            REJECT => {
                use Reason::*;
                let reason = coded(reader, "reason", 0, &[Reject, MediaFailure, Busy, SecurityFailure, Failed])?;
                Self::Reject { reason, call: parties(reader, id)? }
            }
            RELEASE => Self::Release(parties(reader, id)?),
            RELEASE_ACK => Self::ReleaseAck(parties(reader, id)?),
            _ => Self::AcceptAck(parties(reader, id)?),
        })
    }

    /// Appends the message. On an error `out` is left as it was.
    pub fn write(&self, out: &mut Vec<u8>) -> Result<(), Error> {
        let private = |call: PrivateCall<'a>| [(CALLER, call.caller), (CALLEE, call.callee)];
        let with_sdp = |[first, second]: [Element<'a>; 2], sdp: &'a [u8]| [first, second, (SDP, sdp)];
        match *self {
            Self::Broadcast { call, call_type, sdp } => {
                let elements = [(ORIGINATOR, call.originator), (GROUP, call.group), (SDP, sdp)];
                write(out, BROADCAST, call.id, &[call_type as u8], &elements)
            }
            Self::BroadcastEnd(call) => {
                write(out, BROADCAST_END, call.id, &[], &[(GROUP, call.group), (ORIGINATOR, call.originator)])
            }
            Self::Setup { call, commencement, call_type, sdp } => {
                write(out, SETUP, call.id, &[commencement as u8, call_type as u8], &with_sdp(private(call), sdp))
            }
            Self::Ringing(call) => write(out, RINGING, call.id, &[], &private(call)),
            Self::Accept { call, sdp } => write(out, ACCEPT, call.id, &[], &with_sdp(private(call), sdp)),
            Self::Reject { call, reason } => write(out, REJECT, call.id, &[reason as u8], &private(call)),
            Self::Release(call) => write(out, RELEASE, call.id, &[], &private(call)),
            Self::ReleaseAck(call) => write(out, RELEASE_ACK, call.id, &[], &private(call)),
            Self::AcceptAck(call) => write(out, ACCEPT_ACK, call.id, &[], &private(call)),
        }
    }
}

/// A field in format LV-E, with its name for errors.
type Element<'a> = (&'static str, &'a [u8]);

fn write(out: &mut Vec<u8>, code: u8, id: u16, fixed: &[u8], elements: &[Element<'_>]) -> Result<(), Error> {
    for &(field, content) in elements {
        match content.len() {
            0 => return Err(Error::Empty(field)),
            1..=0xFFFF => {}
            _ => return Err(Error::TooLong(field)),
        }
    }
    out.push(code);
    out.extend_from_slice(&id.to_be_bytes());
    out.extend_from_slice(fixed);
    for (_, content) in elements {
        out.extend_from_slice(&(content.len() as u16).to_be_bytes());
        out.extend_from_slice(content);
    }
    Ok(())
}

fn element<'a>(reader: &mut Reader<'a>, field: &'static str) -> Result<&'a [u8], Error> {
    match reader.u16(field)? {
        0 => Err(Error::Empty(field)),
        length => Ok(reader.bytes(usize::from(length), field)?),
    }
}

fn parties<'a>(reader: &mut Reader<'a>, id: u16) -> Result<PrivateCall<'a>, Error> {
    Ok(PrivateCall { id, caller: element(reader, CALLER)?, callee: element(reader, CALLEE)? })
}

/// One octet that picks from `values`, which are numbered from `first`.
fn coded<T: Copy>(reader: &mut Reader<'_>, field: &'static str, first: u8, values: &[T]) -> Result<T, Error> {
    let value = reader.u8(field)?;
    let known = value.checked_sub(first).and_then(|index| values.get(usize::from(index)));
    known.copied().ok_or(Error::Reserved { field, value })
}

fn call_type(reader: &mut Reader<'_>) -> Result<CallType, Error> {
    use CallType::*;
    let types = [BasicGroup, BroadcastGroup, EmergencyGroup, ImminentPerilGroup, Private, EmergencyPrivate];
    coded(reader, "call type", 1, &types)
}
