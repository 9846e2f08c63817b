//! From octets to a message. A struct's fields are read in the order in which they are written here.

use super::code::*;
use super::field::*;
use super::*;
use crate::reader::Reader;

impl<'a> Message<'a> {
    /// Reads the message of one datagram.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, Error> {
        let reader = &mut Reader(datagram);
        match reader.u8("message type")? {
            PROBE => Ok(Self::Probe { group: element(reader, GROUP)? }),
            code @ ANNOUNCEMENT..=BROADCAST_END => group_call(code, reader),
            code @ SETUP..=EMERGENCY_CANCEL_ACK => private_call(code, reader),
            code @ ALERT..=ALERT_CANCEL_ACK => alert(code, reader),
            code @ (MCDATA | MCVIDEO) => Err(Error::OtherService(code)),
            value => Err(Error::Reserved { field: "message type", value }),
        }
    }
}

fn group_call<'a>(code: u8, reader: &mut Reader<'a>) -> Result<Message<'a>, Error> {
    debug_assert!((ANNOUNCEMENT..=BROADCAST_END).contains(&code));
    let id = reader.u16("call identifier")?;
    let group_first = |reader: &mut Reader<'a>| {
        Ok::<_, Error>(GroupCall { id, group: element(reader, GROUP)?, originator: element(reader, ORIGINATOR)? })
    };
    Ok(match code {
        ANNOUNCEMENT => Message::Announcement(announcement(id, reader)?),
        GROUP_ACCEPT => Message::GroupAccept {
            id,
            call_type: call_type(reader)?,
            group: element(reader, GROUP)?,
            sender: element(reader, SENDER)?,
        },
        EMERGENCY_END => Message::EmergencyEnd { change: type_change(reader)?, call: group_first(reader)? },
        IMMINENT_PERIL_END => Message::ImminentPerilEnd { change: type_change(reader)?, call: group_first(reader)? },
        BROADCAST => Message::Broadcast {
            call_type: call_type(reader)?,
            call: GroupCall { id, originator: element(reader, ORIGINATOR)?, group: element(reader, GROUP)? },
            sdp: element(reader, SDP)?,
        },
        _ => Message::BroadcastEnd(group_first(reader)?),
    })
}

fn announcement<'a>(id: u16, reader: &mut Reader<'a>) -> Result<Announcement<'a>, Error> {
    let call_type = call_type(reader)?;
    let refresh_ms = reader.u16("refresh interval")?;
    let start_time = time(reader)?;
    let change_time = time(reader)?;
    let group = element(reader, GROUP)?;
    let sdp = element(reader, SDP)?;
    let call = GroupCall { id, group, originator: element(reader, ORIGINATOR)? };
    let change = TypeChange { time: change_time, user: element(reader, CHANGER)? };
    let mut confirm = false;
    let mut probe_response = false;
    while let Some(iei) = optional_element(reader) {
        confirm |= iei == CONFIRM_IEI;
        probe_response |= iei == PROBE_RESPONSE_IEI;
    }
    Ok(Announcement { call, call_type, refresh_ms, start_time, change, sdp, confirm, probe_response })
}

/// Steps over one element (annex I.2.2.7), and returns its identifier. One that is cut short ends the message.
fn optional_element(reader: &mut Reader<'_>) -> Option<u8> {
    let iei = reader.u8("").ok()?;
    let length = match iei {
        0x80.. => 0,
        // Some implementations read the two flags' identifiers as decimal numbers.
        80 | 81 => return Some(iei - 80 + CONFIRM_IEI),
        0x78.. => usize::from(reader.u16("").ok()?),
        _ => usize::from(reader.u8("").ok()?),
    };
    reader.bytes(length, "").ok()?;
    Some(iei)
}

fn private_call<'a>(code: u8, reader: &mut Reader<'a>) -> Result<Message<'a>, Error> {
    use Reason::*;
    debug_assert!((SETUP..=EMERGENCY_CANCEL_ACK).contains(&code));
    let id = reader.u16("call identifier")?;
    let parties = |reader: &mut Reader<'a>| {
        Ok::<_, Error>(PrivateCall { id, caller: element(reader, CALLER)?, callee: element(reader, CALLEE)? })
    };
    Ok(match code {
        SETUP => Message::Setup {
            commencement: coded(reader, "commencement mode", 0, &[Commencement::Automatic, Commencement::Manual])?,
            call_type: call_type(reader)?,
            call: parties(reader)?,
            sdp: element(reader, SDP)?,
        },
        RINGING => Message::Ringing(parties(reader)?),
        ACCEPT => Message::Accept { call: parties(reader)?, sdp: element(reader, SDP)? },
        REJECT => Message::Reject {
            reason: coded(reader, "reason", 0, &[Reject, MediaFailure, Busy, SecurityFailure, Failed])?,
            call: parties(reader)?,
        },
        RELEASE => Message::Release(parties(reader)?),
        RELEASE_ACK => Message::ReleaseAck(parties(reader)?),
        ACCEPT_ACK => Message::AcceptAck(parties(reader)?),
        EMERGENCY_CANCEL => Message::EmergencyCancel(parties(reader)?),
        _ => Message::EmergencyCancelAck(parties(reader)?),
    })
}

fn alert<'a>(code: u8, reader: &mut Reader<'a>) -> Result<Message<'a>, Error> {
    debug_assert!((ALERT..=ALERT_CANCEL_ACK).contains(&code));
    let alert = Alert { group: element(reader, GROUP)?, originator: element(reader, ORIGINATOR)? };
    Ok(match code {
        ALERT => Message::Alert { alert, organization: element(reader, ORGANIZATION)? },
        ALERT_ACK => Message::AlertAck { alert, sender: element(reader, SENDER)? },
        ALERT_CANCEL => Message::AlertCancel { alert, sender: element(reader, SENDER)? },
        _ => Message::AlertCancelAck { alert, sender: element(reader, SENDER)? },
    })
}

/// A field in format LV-E.
fn element<'a>(reader: &mut Reader<'a>, field: &'static str) -> Result<&'a [u8], Error> {
    match reader.u16(field)? {
        0 => Err(Error::Empty(field)),
        length => Ok(reader.bytes(usize::from(length), field)?),
    }
}

fn time(reader: &mut Reader<'_>) -> Result<u64, Error> {
    let high = reader.u8("time")?;
    let low = reader.u32("time")?;
    Ok(u64::from(high) << 32 | u64::from(low))
}

fn type_change<'a>(reader: &mut Reader<'a>) -> Result<TypeChange<'a>, Error> {
    Ok(TypeChange { time: time(reader)?, user: element(reader, CHANGER)? })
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
