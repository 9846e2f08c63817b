//! The record of one off-network private call. Its two state machines are with the UEs.

use mcptt_codec::sdp::Agreement;
use mcptt_netio::{MILLISECOND, Nanos};

use super::descriptions::SpareTexts;
use crate::engine::workloads::demand::{Outcome, PlannedCall};
use crate::engine::workloads::script::{Emergency, Script};
use crate::model::UeId;

/// How much later the other user hangs up, which matters only when every RELEASE was lost.
const SECOND_HANG_UP: Nanos = 500 * MILLISECOND;

/// Where the call stands with the relay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// No relay knows it, or none does any more.
    Direct,
    Offering,
    /// The relay may know it, and no request is open.
    AtRelay,
    Answering,
    /// Both parties have left, and their last packets are given time to pass.
    Lingering,
    Deleting,
}

impl Stage {
    pub(super) fn waits_for_relay(self) -> bool {
        !matches!(self, Self::Direct | Self::AtRelay)
    }
}

pub(super) struct Call {
    pub(super) number: u64,
    pub(super) planned: Nanos,
    pub(super) script: Script,
    pub(super) caller: UeId,
    pub(super) callee: UeId,
    pub(super) stage: Stage,
    pub(super) outcome: Outcome,
    /// When a user pressed for an upgrade.
    pub(super) upgraded: Option<Nanos>,
    /// The SDP of the SETUP REQUEST and of the ACCEPT, as a relay has rewritten it. That of an outsider is empty.
    pub(super) offer: Vec<u8>,
    pub(super) answer: Vec<u8>,
    /// Of our own last description, in a call with an outsider.
    pub(super) version: u32,
    /// The callee, or its user, has said yes.
    pub(super) is_accepted: bool,
    /// What the callee has taken of the offer, and the caller of the answer.
    pub(super) agreed_by_callee: Option<Agreement>,
    pub(super) agreed_by_caller: Option<Agreement>,
    /// What our UE returns to when an upgrade with an outsider ends.
    pub(super) agreed_before_upgrade: Option<Agreement>,
}

impl Call {
    pub(super) fn new(planned: PlannedCall, caller: UeId, callee: UeId, texts: &mut SpareTexts) -> Self {
        Self {
            number: planned.number,
            planned: planned.at,
            script: planned.script,
            caller,
            callee,
            stage: Stage::Direct,
            outcome: Outcome::Open,
            upgraded: None,
            offer: texts.take(),
            answer: texts.take(),
            version: 1,
            is_accepted: false,
            agreed_by_callee: None,
            agreed_by_caller: None,
            agreed_before_upgrade: None,
        }
    }

    /// After an upgrade the roles may have changed, but each side's description is still its own.
    pub(super) fn said_by(&self, ue: UeId) -> &[u8] {
        if ue == self.caller { &self.offer } else { &self.answer }
    }

    pub(super) fn said_by_mut(&mut self, ue: UeId) -> &mut Vec<u8> {
        if ue == self.caller { &mut self.offer } else { &mut self.answer }
    }

    pub(super) fn set_agreement(&mut self, ue: UeId, agreement: Agreement) {
        let agreed = if ue == self.caller { &mut self.agreed_by_caller } else { &mut self.agreed_by_callee };
        *agreed = Some(agreement);
    }

    pub(super) fn agreed_by(&self, ue: UeId) -> Option<&Agreement> {
        if ue == self.caller { self.agreed_by_caller.as_ref() } else { self.agreed_by_callee.as_ref() }
    }

    /// How long after the call is established this UE's user first does something about an emergency.
    pub(super) fn emergency_delay(&self, ue: UeId) -> Option<Nanos> {
        let is_caller = ue == self.caller;
        let third = self.script.hold / 3;
        match self.script.emergency? {
            Emergency::FromTheStart if is_caller && self.script.cancels_emergency => Some(2 * third),
            Emergency::CallerUpgrades if is_caller => Some(third),
            Emergency::CalleeUpgrades if !is_caller => Some(third),
            _ => None,
        }
    }

    pub(super) fn hang_up_delay(&self, ue: UeId) -> Nanos {
        let first = if self.script.callee_releases { self.callee } else { self.caller };
        if ue == first { 0 } else { SECOND_HANG_UP }
    }
}
