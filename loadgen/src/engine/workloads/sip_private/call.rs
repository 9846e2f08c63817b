//! The record of one private call over SIP. Its dialogs are with the agent.

use mcptt_calls::network_floor::Side;
use mcptt_calls::sip::SessionId;
use mcptt_codec::sdp::Agreement;
use mcptt_metrics::Counter;
use mcptt_netio::Nanos;

use crate::engine::workloads::demand::{Outcome, PlannedCall};
use crate::engine::workloads::script::Script;
use crate::model::UeId;
use crate::model::random::{self, Stream, chance};
use crate::profile::Sip;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Calling,
    Ringing,
    /// A server has answered the caller before the callee has answered it (TS 24.379 clause 11.1.1.4.2).
    Unconfirmed,
    Established,
    /// Nobody talks any more.
    Quiet,
    Ending,
}

/// What a re-INVITE asks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Change {
    Upgrade,
    Cancel,
}

/// What the script of an off-network call lacks. It too follows from the seed and the call's number alone.
#[derive(Clone, Copy)]
pub(super) struct Extras {
    pub(super) implicit_request: bool,
    pub(super) forces_answer: bool,
    pub(super) alerts: bool,
}

impl Extras {
    pub(super) fn draw(sip: &Sip, seed: u64, number: u64) -> Self {
        let random = &mut random::stream(seed, Stream::SipScripts, number);
        Self {
            implicit_request: chance(random, sip.implicit_request),
            forces_answer: chance(random, sip.force_answer),
            alerts: chance(random, sip.alert),
        }
    }
}

#[derive(Default)]
pub(super) struct Party {
    /// `None` for a party that is not ours to play.
    pub(super) ue: Option<UeId>,
    pub(super) session: Option<SessionId>,
    /// Our last description, and its version.
    pub(super) sdp: Vec<u8>,
    pub(super) version: u32,
    /// What the last offer and answer have settled.
    pub(super) agreement: Option<Agreement>,
    /// Our description is an offer in a 200.
    pub(super) awaits_answer_in_ack: bool,
    /// What our open re-INVITE asks for, and when the user pressed for it.
    pub(super) change: Option<(Change, Nanos)>,
}

pub(super) struct Call {
    pub(super) number: u64,
    pub(super) planned: Nanos,
    pub(super) script: Script,
    pub(super) extras: Extras,
    pub(super) stage: Stage,
    pub(super) outcome: Outcome,
    /// The INVITE has reached our callee.
    pub(super) was_offered: bool,
    /// What our callee takes of that INVITE's offer, until its user accepts.
    pub(super) offer_to_callee: Option<Agreement>,
    /// What the call fails as, if our callee has refused it.
    pub(super) refusal: Option<Counter>,
    /// Our callee has sent its 200.
    pub(super) is_accepted: bool,
    /// The ACK of that has come.
    pub(super) is_acknowledged: bool,
    /// When the caller's 200 came.
    pub(super) answered: Nanos,
    pub(super) is_emergency: bool,
    pub(super) caller: Party,
    pub(super) callee: Party,
    /// A floor message for the caller that has overtaken the answer.
    pub(super) early_floor_message: Vec<u8>,
}

impl Call {
    pub(super) fn new(planned: PlannedCall, extras: Extras, caller: Option<UeId>, callee: Option<UeId>) -> Self {
        Self {
            number: planned.number,
            planned: planned.at,
            script: planned.script,
            extras,
            stage: Stage::Calling,
            outcome: Outcome::Open,
            was_offered: false,
            offer_to_callee: None,
            refusal: None,
            is_accepted: false,
            is_acknowledged: false,
            answered: 0,
            is_emergency: false,
            caller: Party { ue: caller, ..Party::default() },
            callee: Party { ue: callee, ..Party::default() },
            early_floor_message: Vec::new(),
        }
    }

    pub(super) fn party(&self, side: Side) -> &Party {
        match side {
            Side::Caller => &self.caller,
            Side::Callee => &self.callee,
        }
    }

    pub(super) fn party_mut(&mut self, side: Side) -> &mut Party {
        match side {
            Side::Caller => &mut self.caller,
            Side::Callee => &mut self.callee,
        }
    }

    /// Of a party that acts, and so is ours.
    pub(super) fn ue(&self, side: Side) -> UeId {
        self.party(side).ue.expect("only a party that we play has a session")
    }

    /// A server has answered for a callee of whom we will hear only by its voice, or by the call's lasting.
    pub(super) fn awaits_outside_callee(&self) -> bool {
        self.stage == Stage::Unconfirmed && self.callee.ue.is_none()
    }

    /// Those that it has claimed.
    pub(super) fn ues(&self) -> impl Iterator<Item = UeId> + use<> {
        self.caller.ue.into_iter().chain(self.callee.ue)
    }
}
