//! The MONP messages of a private call, in the terms of its state machine.

use mcptt_calls::private::{Request, Signal};
use mcptt_codec::monp::{CallType, Message, PrivateCall};

/// A message of an off-network private call, in its parts.
#[derive(Clone, Copy)]
pub(crate) struct PrivateMessage<'a> {
    pub(crate) call: PrivateCall<'a>,
    pub(crate) signal: Signal,
    /// Empty except in a SETUP REQUEST and an ACCEPT.
    pub(crate) sdp: &'a [u8],
}

impl<'a> PrivateMessage<'a> {
    /// `None` for a group's message.
    pub(crate) fn of(message: &Message<'a>) -> Option<Self> {
        let without_sdp = |call, signal| Self { call, signal, sdp: &[] };
        Some(match *message {
            Message::Setup { call, commencement, call_type, sdp } => {
                let emergency = call_type == CallType::EmergencyPrivate;
                Self { call, signal: Signal::Setup(Request { commencement, emergency }), sdp }
            }
            Message::Accept { call, sdp } => Self { call, signal: Signal::Accept, sdp },
            Message::EmergencyCancel(call) => without_sdp(call, Signal::EmergencyCancel),
            Message::EmergencyCancelAck(call) => without_sdp(call, Signal::EmergencyCancelAck),
            Message::Ringing(call) => without_sdp(call, Signal::Ringing),
            Message::Reject { call, reason } => without_sdp(call, Signal::Reject(reason)),
            Message::Release(call) => without_sdp(call, Signal::Release),
            Message::ReleaseAck(call) => without_sdp(call, Signal::ReleaseAck),
            Message::AcceptAck(call) => without_sdp(call, Signal::AcceptAck),
            _ => return None,
        })
    }

    /// `None` for a signal that has no message.
    pub(crate) fn to_monp(self) -> Option<Message<'a>> {
        let Self { call, signal, sdp } = self;
        Some(match signal {
            Signal::Setup(Request { commencement, emergency }) => {
                let call_type = if emergency { CallType::EmergencyPrivate } else { CallType::Private };
                Message::Setup { call, commencement, call_type, sdp }
            }
            Signal::Accept => Message::Accept { call, sdp },
            Signal::EmergencyCancel => Message::EmergencyCancel(call),
            Signal::EmergencyCancelAck => Message::EmergencyCancelAck(call),
            Signal::Ringing => Message::Ringing(call),
            Signal::Reject(reason) => Message::Reject { call, reason },
            Signal::Release => Message::Release(call),
            Signal::ReleaseAck => Message::ReleaseAck(call),
            Signal::AcceptAck => Message::AcceptAck(call),
            _ => return None,
        })
    }
}
