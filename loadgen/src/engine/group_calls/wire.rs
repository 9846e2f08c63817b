//! Between MONP messages and the signals of the group call and alert machines.

use mcptt_calls::floor::Urgency;
use mcptt_calls::group::{AlertSignal, Call, CallType, Signal};
use mcptt_calls::{Directory, User};
use mcptt_codec::monp::{self, Alert, Announcement, GroupCall, Message, TypeChange};
use mcptt_codec::sdp::Speech;
use mcptt_metrics::Counter;
use mcptt_netio::{MILLISECOND, Nanos};

use super::{Entry, GroupCallWorkload};
use crate::engine::context::{Cx, Delivery};
use crate::engine::media::Media;
use crate::engine::network::Channel;

const ORGANIZATION: &[u8] = b"mcptt-bench";
const CALL_TYPES: [(Urgency, monp::CallType); 3] = [
    (Urgency::Normal, monp::CallType::BasicGroup),
    (Urgency::ImminentPeril, monp::CallType::ImminentPerilGroup),
    (Urgency::Emergency, monp::CallType::EmergencyGroup),
];

fn urgency_of(call_type: monp::CallType) -> Option<Urgency> {
    CALL_TYPES.iter().find(|(_, known)| *known == call_type).map(|&(urgency, _)| urgency)
}

fn read_signal(message: &Message<'_>, directory: &mut impl Directory) -> Option<Signal> {
    let mut call_type = |urgency: Urgency, change: TypeChange<'_>| {
        Some(CallType { urgency, changed_at: change.time, changed_by: directory.find(change.user)? })
    };
    Some(match *message {
        Message::Probe { .. } => Signal::Probe,
        Message::GroupAccept { id, call_type, .. } => Signal::Accept { id, urgency: urgency_of(call_type)? },
        Message::Announcement(heard @ Announcement { confirm, probe_response, .. }) => {
            let (call_type, refresh) =
                (call_type(urgency_of(heard.call_type)?, heard.change)?, Nanos::from(heard.refresh_ms) * MILLISECOND);
            let originator = directory.find(heard.call.originator)?;
            let call = Call { id: heard.call.id, originator, started_at: heard.start_time, refresh, call_type };
            Signal::Announcement { call, confirm, probe_response }
        }
        Message::EmergencyEnd { call, change } | Message::ImminentPerilEnd { call, change } => {
            let of = if matches!(message, Message::EmergencyEnd { .. }) {
                Urgency::Emergency
            } else {
                Urgency::ImminentPeril
            };
            Signal::End {
                of,
                id: call.id,
                to: call_type(Urgency::Normal, change)?,
                originator: directory.find(call.originator)?,
            }
        }
        _ => return None,
    })
}

fn read_alert(message: &Message<'_>, directory: &mut impl Directory) -> Option<(AlertSignal, User)> {
    let (signal, alert) = match *message {
        Message::Alert { alert, .. } => (AlertSignal::Alert, alert),
        Message::AlertAck { alert, .. } => (AlertSignal::Ack, alert),
        Message::AlertCancel { alert, .. } => (AlertSignal::Cancel, alert),
        Message::AlertCancelAck { alert, .. } => (AlertSignal::CancelAck, alert),
        _ => return None,
    };
    Some((signal, directory.find(alert.originator)?))
}

impl GroupCallWorkload {
    pub(in crate::engine) fn on_message(
        &mut self,
        cx: &mut Cx<'_>,
        media: &mut Media,
        delivery: &Delivery<'_>,
        message: &Message<'_>,
    ) {
        let (ue, index) = (delivery.ue, self.cycles.index(delivery.ue));
        if self.draining || self.members[index].entry == Entry::OutOfRange {
            return;
        }
        if let Some((signal, originator)) = read_alert(message, &mut cx.net.directory) {
            let outputs = self.members[index].alerts.receive(&cx.plan.group, cx.now, signal, originator);
            return self.apply_alert(cx, ue, &outputs);
        }
        let Some(signal) = read_signal(message, &mut cx.net.directory) else {
            return cx.stray("a message that a group call cannot act on");
        };
        let heard = &mut self.heard[self.cycles.block.group_of(ue) as usize];
        if let (Message::Announcement(Announcement { sdp, .. }), Signal::Announcement { call, .. }) = (message, signal)
            && heard.call != Some((call.originator, call.id))
        {
            let Ok(speech) = Speech::parse(sdp).map_err(|error| cx.malformed("SDP", error)) else { return };
            (heard.call, heard.queueing) =
                (Some((call.originator, call.id)), speech.floor.is_some_and(|floor| floor.queueing));
            (*sdp).clone_into(&mut heard.text);
        }
        let outputs = self.members[index].machine.receive(&cx.plan.group, cx.now, signal, &mut || self.random.f64());
        self.apply(cx, media, ue, delivery.arrival, &outputs);
    }

    pub(super) fn send(&mut self, cx: &mut Cx<'_>, ue: u32, signal: Signal) {
        let (Some(group), directory) = (cx.net.group_id(Channel::Monp, ue), &cx.net.directory) else { return };
        let (first, second) = match signal {
            Signal::Announcement { call, .. } => (call.originator, call.call_type.changed_by),
            Signal::End { originator, to, .. } => (originator, to.changed_by),
            _ => (cx.net.user(ue), cx.net.user(ue)),
        };
        let (group, first, second) = (&group[..], &directory.id(first)[..], &directory.id(second)[..]);
        let on_wire = |urgency: Urgency| CALL_TYPES[urgency as usize].1;
        let mut sdp = std::mem::take(&mut self.sdp);
        let (message, counter) = match signal {
            Signal::Announcement { call, confirm, probe_response } => {
                sdp.clear();
                match self.heard_sdp(ue) {
                    Some(heard) => sdp.extend_from_slice(&heard.text),
                    None => cx.group_speech(ue, self.config.talk.queueing).write(call.id.into(), &mut sdp),
                }
                let announcement = Announcement {
                    call: GroupCall { id: call.id, group, originator: first },
                    call_type: on_wire(call.call_type.urgency),
                    refresh_ms: (call.refresh / MILLISECOND) as u16,
                    start_time: call.started_at,
                    change: TypeChange { time: call.call_type.changed_at, user: second },
                    sdp: &sdp,
                    confirm,
                    probe_response,
                };
                (Message::Announcement(announcement), Some(Counter::GroupAnnouncements))
            }
            Signal::Accept { id, urgency } => (
                Message::GroupAccept { id, call_type: on_wire(urgency), group, sender: first },
                Some(Counter::GroupConfirmations),
            ),
            Signal::End { of, id, to, .. } => {
                let (call, change) =
                    (GroupCall { id, group, originator: first }, TypeChange { time: to.changed_at, user: second });
                (
                    if of == Urgency::Emergency {
                        Message::EmergencyEnd { call, change }
                    } else {
                        Message::ImminentPerilEnd { call, change }
                    },
                    None,
                )
            }
            _ => (Message::Probe { group }, Some(Counter::GroupProbes)),
        };
        counter.into_iter().for_each(|counter| cx.count(counter));
        transmit(cx, ue, &message, self.dscp(ue));
        self.sdp = sdp;
    }

    pub(super) fn send_alert(&self, cx: &mut Cx<'_>, ue: u32, signal: AlertSignal, originator: User) {
        let Some(group) = cx.net.group_id(Channel::Monp, ue) else { return };
        let (originator, sender) = (cx.net.directory.id(originator), cx.net.directory.id(cx.net.user(ue)));
        let (alert, sender) = (Alert { group: &group, originator: &originator }, &sender[..]);
        let message = match signal {
            AlertSignal::Alert => Message::Alert { alert, organization: ORGANIZATION },
            AlertSignal::Ack => Message::AlertAck { alert, sender },
            AlertSignal::Cancel => Message::AlertCancel { alert, sender },
            AlertSignal::CancelAck => Message::AlertCancelAck { alert, sender },
        };
        transmit(cx, ue, &message, self.config.emergency_dscp);
    }
}

/// It cannot be written only if a peer gave the call a time at the very end of what the field holds.
fn transmit(cx: &mut Cx<'_>, ue: u32, message: &Message<'_>, dscp: u8) {
    if message.write(cx.buffer).map_err(|error| cx.malformed("MONP", error)).is_ok() {
        cx.count(Counter::GroupPackets);
        cx.send_to_group(Channel::Monp, ue, Some(dscp));
    }
}
