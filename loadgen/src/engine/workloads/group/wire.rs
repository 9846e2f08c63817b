//! Between MONP messages and the signals of the group call and alert machines.

use mcptt_calls::floor::Urgency;
use mcptt_calls::group::{AlertSignal, Call, CallType, Signal};
use mcptt_calls::{Directory, User};
use mcptt_codec::monp::{self, Alert, Announcement, GroupCall, Message, TypeChange};
use mcptt_metrics::Counter;
use mcptt_netio::{MILLISECOND, Nanos};

use crate::engine::net::Turn;
use crate::engine::reporter::WireFormat;
use crate::model::{Channel, UeId};

const ORGANIZATION: &[u8] = b"mcptt-bench";

fn urgency_of(call_type: monp::CallType) -> Option<Urgency> {
    match call_type {
        monp::CallType::BasicGroup => Some(Urgency::Normal),
        monp::CallType::ImminentPerilGroup => Some(Urgency::ImminentPeril),
        monp::CallType::EmergencyGroup => Some(Urgency::Emergency),
        _ => None,
    }
}

fn call_type_of(urgency: Urgency) -> monp::CallType {
    match urgency {
        Urgency::ImminentPeril => monp::CallType::ImminentPerilGroup,
        Urgency::Emergency => monp::CallType::EmergencyGroup,
        _ => monp::CallType::BasicGroup,
    }
}

/// `None` for a message that is no group call's, or that names a user who cannot be listed.
pub(super) fn read_signal(message: &Message<'_>, directory: &mut impl Directory) -> Option<Signal> {
    match *message {
        Message::Probe { .. } => Some(Signal::Probe),
        Message::GroupAccept { id, call_type, .. } => Some(Signal::Accept { id, urgency: urgency_of(call_type)? }),
        Message::Announcement(heard) => {
            let call_type = read_type(urgency_of(heard.call_type)?, heard.change, directory)?;
            let call = Call {
                id: heard.call.id,
                originator: directory.find(heard.call.originator)?,
                started_at: heard.start_time,
                refresh: Nanos::from(heard.refresh_ms) * MILLISECOND,
                call_type,
            };
            Some(Signal::Announcement { call, confirm: heard.confirm, probe_response: heard.probe_response })
        }
        Message::EmergencyEnd { call, change } => read_end(Urgency::Emergency, call, change, directory),
        Message::ImminentPerilEnd { call, change } => read_end(Urgency::ImminentPeril, call, change, directory),
        _ => None,
    }
}

fn read_type(urgency: Urgency, change: TypeChange<'_>, directory: &mut impl Directory) -> Option<CallType> {
    Some(CallType { urgency, changed_at: change.time, changed_by: directory.find(change.user)? })
}

fn read_end(
    of: Urgency,
    call: GroupCall<'_>,
    change: TypeChange<'_>,
    directory: &mut impl Directory,
) -> Option<Signal> {
    let to = read_type(Urgency::Normal, change, directory)?;
    Some(Signal::End { of, id: call.id, to, originator: directory.find(call.originator)? })
}

/// With the user who has raised the alert.
pub(super) fn read_alert(message: &Message<'_>, directory: &mut impl Directory) -> Option<(AlertSignal, User)> {
    let (signal, alert) = match *message {
        Message::Alert { alert, .. } => (AlertSignal::Alert, alert),
        Message::AlertAck { alert, .. } => (AlertSignal::Ack, alert),
        Message::AlertCancel { alert, .. } => (AlertSignal::Cancel, alert),
        Message::AlertCancelAck { alert, .. } => (AlertSignal::CancelAck, alert),
        _ => return None,
    };
    Some((signal, directory.find(alert.originator)?))
}

/// `sdp` is for an announcement.
pub(super) fn send_signal(turn: &mut Turn<'_>, ue: UeId, signal: Signal, sdp: &[u8], dscp: u8) {
    let Some(group) = turn.net.groups.id(Channel::Monp, ue) else { return };
    let directory = &turn.net.directory;
    match signal {
        Signal::Announcement { call, confirm, probe_response } => {
            let originator = directory.id(call.originator);
            let changed_by = directory.id(call.call_type.changed_by);
            let announcement = Announcement {
                call: GroupCall { id: call.id, group: &group, originator: &originator },
                call_type: call_type_of(call.call_type.urgency),
                refresh_ms: (call.refresh / MILLISECOND) as u16,
                start_time: call.started_at,
                change: TypeChange { time: call.call_type.changed_at, user: &changed_by },
                sdp,
                confirm,
                probe_response,
            };
            turn.count(Counter::GroupAnnouncements);
            transmit(turn, ue, &Message::Announcement(announcement), dscp);
        }
        Signal::Accept { id, urgency } => {
            let sender = directory.id(turn.net.user(ue));
            let message = Message::GroupAccept { id, call_type: call_type_of(urgency), group: &group, sender: &sender };
            turn.count(Counter::GroupConfirmations);
            transmit(turn, ue, &message, dscp);
        }
        Signal::End { of, id, to, originator } => {
            let originator = directory.id(originator);
            let changed_by = directory.id(to.changed_by);
            let call = GroupCall { id, group: &group, originator: &originator };
            let change = TypeChange { time: to.changed_at, user: &changed_by };
            let message = match of {
                Urgency::Emergency => Message::EmergencyEnd { call, change },
                _ => Message::ImminentPerilEnd { call, change },
            };
            transmit(turn, ue, &message, dscp);
        }
        _ => {
            turn.count(Counter::GroupProbes);
            transmit(turn, ue, &Message::Probe { group: &group }, dscp);
        }
    }
}

pub(super) fn send_alert(turn: &mut Turn<'_>, ue: UeId, signal: AlertSignal, originator: User, dscp: u8) {
    let Some(group) = turn.net.groups.id(Channel::Monp, ue) else { return };
    let originator = turn.net.directory.id(originator);
    let sender = &turn.net.directory.id(turn.net.user(ue))[..];
    let alert = Alert { group: &group, originator: &originator };
    let message = match signal {
        AlertSignal::Alert => Message::Alert { alert, organization: ORGANIZATION },
        AlertSignal::Ack => Message::AlertAck { alert, sender },
        AlertSignal::Cancel => Message::AlertCancel { alert, sender },
        AlertSignal::CancelAck => Message::AlertCancelAck { alert, sender },
    };
    transmit(turn, ue, &message, dscp);
}

fn transmit(turn: &mut Turn<'_>, ue: UeId, message: &Message<'_>, dscp: u8) {
    // It cannot be written only if a peer gave the call a time at the very end of what the field holds.
    if let Err(error) = message.write(turn.buffer) {
        return turn.reporter.malformed(WireFormat::MONP, error);
    }
    turn.count(Counter::GroupPackets);
    turn.send_to_group(Channel::Monp, ue, Some(dscp));
}
