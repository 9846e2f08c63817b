//! Which call a message belongs to, and whether it names that call wrongly.

use mcptt_calls::private::Signal;
use mcptt_codec::monp::{PrivateCall, Reason};
use mcptt_metrics::Recorder;

use super::call::Call;
use super::fault::{Fault, Violation};
use super::{CallKey, Seen, Side, Watcher, hosts};
use crate::model::PrivateMessage;

impl Watcher {
    /// The key that the message's call is filed under, if that call is known.
    pub(super) fn find_call(&self, seen: &Seen<'_>, message: &PrivateMessage<'_>) -> Option<CallKey> {
        let key = CallKey::of(&message.call);
        if self.calls.contains_key(&key) {
            return Some(key);
        }
        let swapped = CallKey { caller: key.callee, callee: key.caller, id: key.id };
        if self.calls.get(&swapped).is_some_and(|call| call.may_swap_roles(message.signal)) {
            return Some(swapped);
        }
        let (key, call) = self.latest_call(seen)?;
        if key.id == message.call.id && has_right_users(key, call, call.sender_of(seen), message) {
            return Some(key.clone());
        }
        None
    }

    /// The latest call between the two hosts of a packet.
    pub(super) fn latest_call(&self, seen: &Seen<'_>) -> Option<(&CallKey, &Call)> {
        let link = self.links.get(&hosts(seen))?;
        self.calls.get_key_value(&link.latest_call)
    }

    /// A message of no known call is a finding only beside an open call that it differs from in one way.
    pub(super) fn on_unknown(&mut self, recorder: &mut Recorder, seen: &Seen<'_>, message: &PrivateMessage<'_>) {
        let Some((key, call)) = self.latest_call(seen) else { return };
        let side = call.sender_of(seen);
        if !call.is_open(seen.at) || !must_name_call(call, side, message.signal) {
            return;
        }
        let PrivateCall { id, caller, callee } = message.call;
        let clause = call.procedure_of(message.signal);
        let names_both_users = caller != callee && call.side_named(key, callee).is_some();
        let violation = if id == key.id {
            let detail = format!("the caller and callee are {} and {}", caller.escape_ascii(), callee.escape_ascii());
            Violation::new(Fault::WrongUserId, clause, detail)
        } else if names_both_users && has_right_users(key, call, side, message) {
            Violation::new(Fault::WrongCallId, clause, format!("the call identifier is {id}, not {}", key.id))
        } else {
            return;
        };
        let sender = key.user(side).to_vec();
        self.report(recorder, seen, &sender, violation);
    }
}

/// Whether the message can only be meant for this call, and not for one that its sender is still in.
fn must_name_call(call: &Call, side: Side, signal: Signal) -> bool {
    match signal {
        Signal::Setup(_) => false,
        // No published procedure sends BUSY, and that of the draft carries the identifier of the other call.
        Signal::Reject(Reason::Busy) => false,
        _ => call.has_spoken(side) || is_answer(signal),
    }
}

fn has_right_users(key: &CallKey, call: &Call, sender: Side, message: &PrivateMessage<'_>) -> bool {
    let Some(as_caller) = call.side_named(key, message.call.caller) else { return false };
    let Some(as_callee) = call.side_named(key, message.call.callee) else {
        // The callee stores its own user ID, and need not check the one that it was called by (clause 11.2.2.4.3.2).
        let is_first_answer = sender == Side::Callee && !call.has_spoken(sender) && is_answer(message.signal);
        return as_caller == Side::Caller && is_first_answer;
    };
    if as_caller == as_callee {
        // The sender of this message names itself as the callee, and copies the caller (clause 11.2.3.4.6.5).
        return message.signal == Signal::EmergencyCancelAck && as_callee == sender;
    }
    as_caller == Side::Caller || call.may_swap_roles(message.signal)
}

fn is_answer(signal: Signal) -> bool {
    matches!(signal, Signal::Ringing | Signal::Accept | Signal::Reject(_))
}
