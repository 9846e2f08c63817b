//! The state of a private call, as a third party follows it (3GPP TS 24.379 clauses 11.2.2 and 11.2.3).

use std::net::SocketAddr;

use mcptt_calls::private::{Config, Request, Signal};
use mcptt_codec::monp::{Commencement, Reason};
use mcptt_metrics::{Counter, Hist, Recorder};
use mcptt_netio::{Nanos, SECOND};

use super::fault::{Clause, Fault, Violation};
use super::media::Session;
use super::{CallKey, Seen, Side};

/// A SETUP REQUEST that comes this long after the last one is no retransmission of it.
const RETRANSMISSION_WINDOW: Nanos = SECOND;
/// The most that TFP2 and TFP9 can be (annex B.3.2).
const LONGEST_RINGING: Nanos = 60 * SECOND;
/// How long after its last packet a call that is over is forgotten.
pub(super) const MEMORY_OF_ENDED_CALL: Nanos = 5 * SECOND;
/// The same for a call that has only fallen silent.
const MEMORY_OF_SILENT_CALL: Nanos = 600 * SECOND;

/// What one side has sent.
#[derive(Clone, Copy, Default)]
struct Party {
    /// Any message of this call, which shows that it has stored the call's identifier and user IDs.
    has_spoken: bool,
    has_released: bool,
    last_setup: Option<Nanos>,
}

pub(super) struct Call {
    /// Where the SETUP REQUEST came from.
    caller_address: SocketAddr,
    /// Where it went.
    callee_address: SocketAddr,
    /// The user ID that the callee answers with, if that is not the one that it was called by.
    pub(super) callees_own_id: Option<Box<[u8]>>,
    began: Nanos,
    /// The time of its latest packet, media included.
    pub(super) last_seen: Nanos,
    /// That of the first SETUP REQUEST, but `emergency` follows upgrades and their cancellation.
    request: Request,
    pub(super) has_rung: bool,
    /// It has been counted as established or failed.
    has_outcome: bool,
    pub(super) is_accepted: bool,
    /// An ACCEPT ACK has been seen.
    is_acknowledged: bool,
    /// The time of a REJECT that rules out an ACCEPT.
    rejected: Option<Nanos>,
    pub(super) is_over: bool,
    /// The callee's UE may be waiting for its user, whatever the caller has done since.
    may_be_ringing: bool,
    /// A side has asked to make it an emergency call. This stays set when the emergency ends.
    pub(super) was_upgraded: bool,
    /// For each [`Side`].
    parties: [Party; 2],
    pub(super) session: Session,
}

impl Call {
    pub(super) fn new(setup: &Seen<'_>, request: Request) -> Self {
        Self {
            caller_address: setup.source,
            callee_address: setup.destination,
            callees_own_id: None,
            began: setup.at,
            last_seen: setup.at,
            request,
            has_rung: false,
            has_outcome: false,
            is_accepted: false,
            is_acknowledged: false,
            rejected: None,
            is_over: false,
            may_be_ringing: request.commencement == Commencement::Manual,
            was_upgraded: false,
            parties: [Party::default(); 2],
            session: Session::default(),
        }
    }

    /// A UE may send from any port (clause 11.2.1.1.1), so ports decide only between two UEs on one host.
    pub(super) fn sender_of(&self, seen: &Seen<'_>) -> Side {
        let is_from_caller = if self.caller_address.ip() != self.callee_address.ip() {
            seen.source.ip() == self.caller_address.ip()
        } else if self.caller_address == self.callee_address {
            seen.source == self.caller_address
        } else {
            seen.source == self.caller_address || seen.destination == self.callee_address
        };
        if is_from_caller { Side::Caller } else { Side::Callee }
    }

    /// The side that has this user ID. `key` is the call's own.
    pub(super) fn side_named(&self, key: &CallKey, user: &[u8]) -> Option<Side> {
        if user == key.user(Side::Caller) {
            Some(Side::Caller)
        } else if user == key.user(Side::Callee) || self.callees_own_id.as_deref() == Some(user) {
            Some(Side::Callee)
        } else {
            None
        }
    }

    pub(super) fn has_spoken(&self, side: Side) -> bool {
        self.parties[side as usize].has_spoken
    }

    pub(super) fn is_manual(&self) -> bool {
        self.request.commencement == Commencement::Manual
    }

    /// Whether its UEs can be taken to be in it still. A call may end without any message.
    pub(super) fn is_open(&self, now: Nanos) -> bool {
        let patience = if self.is_accepted || self.may_be_ringing { LONGEST_RINGING } else { RETRANSMISSION_WINDOW };
        !self.is_over && now < self.last_seen + patience
    }

    pub(super) fn remembered_until(&self) -> Nanos {
        let memory = if !self.is_over {
            MEMORY_OF_SILENT_CALL
        } else if self.may_be_ringing {
            LONGEST_RINGING + MEMORY_OF_ENDED_CALL
        } else {
            MEMORY_OF_ENDED_CALL
        };
        self.last_seen + memory
    }

    /// The outcome if nothing more comes.
    pub(super) fn outcome_of_silence(&self) -> Counter {
        if self.has_rung { Counter::CallsFailedNoAnswer } else { Counter::CallsFailedUnreachable }
    }

    /// Only a call's first outcome counts.
    pub(super) fn conclude(&mut self, recorder: &mut Recorder, keeps_books: bool, outcome: Counter) {
        if !keeps_books || self.has_outcome {
            return;
        }
        self.has_outcome = true;
        recorder.count(outcome, 1);
        if outcome != Counter::CallsEstablished {
            recorder.count(Counter::CallsFailed, 1);
        }
    }

    /// A callee that upgrades the call takes the caller's role from then on (clause 11.2.3.4.5.1).
    pub(super) fn may_swap_roles(&self, signal: Signal) -> bool {
        self.was_upgraded || (self.is_accepted && is_emergency_setup(signal))
    }

    /// Whether a SETUP REQUEST with this call's identifier begins another call, which has drawn the same one.
    pub(super) fn is_replaced_by(&self, now: Nanos, request: Request) -> bool {
        let mut last_setup = self.began;
        for party in self.parties {
            last_setup = last_setup.max(party.last_setup.unwrap_or(0));
        }
        if now < last_setup + RETRANSMISSION_WINDOW {
            return false;
        }
        let may_be_upgrade = request.emergency && request.commencement == Commencement::Automatic;
        let differs = request.commencement != self.request.commencement;
        self.is_over || if self.is_accepted { !may_be_upgrade } else { differs }
    }

    /// Whether this is the first copy of a SETUP REQUEST that upgrades the call. An emergency also ends without any
    /// message (clause 11.2.3.4.6A), so only a recent request from the same side makes it a retransmission.
    pub(super) fn is_upgraded_by(&self, timers: &Config, now: Nanos, side: Side, signal: Signal) -> bool {
        if !self.is_accepted || !is_emergency_setup(signal) {
            return false;
        }
        let window = RETRANSMISSION_WINDOW.min(timers.tfp8);
        let follows_request = self.parties[side as usize].last_setup.is_some_and(|last| now < last + window);
        !(self.request.emergency && follows_request)
    }

    /// Whether TFP4 is what repeats an ACCEPT now. In an established call, each copy of an emergency request gets an
    /// ACCEPT of its own and no timer runs (clause 11.2.3.4.5.6).
    pub(super) fn repeats_accept_on_timer(&self) -> bool {
        let answers_late_copy = self.request.emergency && self.is_acknowledged;
        !self.was_upgraded && !answers_late_copy
    }

    pub(super) fn has_released(&self, side: Side) -> bool {
        self.parties[side as usize].has_released
    }

    /// Why the state does not allow this message from this side, if it does not.
    pub(super) fn objection(&self, side: Side, signal: Signal) -> Option<Violation> {
        let is_caller = side == Side::Caller;
        let detail = match signal {
            Signal::Ringing if is_caller => "the caller sent RINGING",
            Signal::Ringing if !self.is_manual() => "RINGING in an automatic call",
            Signal::ReleaseAck if !self.has_released(side.other()) => "RELEASE ACK without a RELEASE",
            // Either side may be the caller now.
            _ if self.was_upgraded => return None,
            Signal::Accept | Signal::Reject(_) if is_caller => "the caller answered its own request",
            Signal::Accept if self.rejected.is_some() => "ACCEPT after REJECT",
            Signal::AcceptAck if !is_caller => "the callee sent ACCEPT ACK",
            Signal::AcceptAck if !self.is_accepted => "ACCEPT ACK before any ACCEPT",
            _ => return None,
        };
        Some(Violation::new(Fault::UnexpectedMessage, self.procedure_of(signal), detail))
    }

    /// The subclause that says when this message is sent in such a call, and what it holds.
    pub(super) fn procedure_of(&self, signal: Signal) -> Clause {
        Clause::CallControl(match signal {
            Signal::Ringing => "11.2.2.4.4.1",
            Signal::Accept | Signal::Reject(_) if self.was_upgraded => "11.2.3.4.5.6",
            Signal::Accept if self.is_manual() => "11.2.2.4.4.3",
            Signal::Accept => "11.2.2.4.3.2",
            Signal::Reject(Reason::Reject) => "11.2.2.4.4.7",
            Signal::Reject(Reason::Failed) if self.is_manual() => "11.2.2.4.4.2",
            Signal::Reject(Reason::SecurityFailure) if self.is_manual() => "11.2.2.4.4.3",
            Signal::Reject(Reason::SecurityFailure) => "11.2.2.4.3.2",
            Signal::Reject(_) => "11.2.2.4.3.1",
            Signal::AcceptAck if self.was_upgraded => "11.2.3.4.5.3",
            Signal::AcceptAck => "11.2.2.4.2.8",
            Signal::Release if self.is_accepted => "11.2.2.4.5.1",
            Signal::Release => "11.2.2.4.2.9",
            Signal::ReleaseAck if self.is_accepted => "11.2.2.4.5.4",
            Signal::ReleaseAck => "11.2.2.4.4.8",
            Signal::EmergencyCancel => "11.2.3.4.6.1",
            Signal::EmergencyCancelAck => "11.2.3.4.6.5",
            _ => "11.2.2.4.2.1",
        })
    }

    /// Books the times and the outcome that a message settles. It comes before `follow`.
    pub(super) fn book(&mut self, recorder: &mut Recorder, at: Nanos, signal: Signal) {
        let waited = at.saturating_sub(self.began);
        let outcome = match signal {
            Signal::Ringing if !self.has_rung => return recorder.record(Hist::CallRinging, waited),
            Signal::Accept => Counter::CallsEstablished,
            Signal::Reject(reason) => self.outcome_of_reject(reason),
            Signal::Release => Counter::CallsFailedCancelled,
            _ => return,
        };
        if signal == Signal::Accept && !self.is_manual() && !self.has_outcome {
            recorder.record(Hist::CallSetup, waited);
        }
        self.conclude(recorder, true, outcome);
    }

    /// Moves the state on by a message that it allows.
    pub(super) fn follow(&mut self, timers: &Config, at: Nanos, side: Side, signal: Signal) {
        self.parties[side as usize].has_spoken = true;
        match signal {
            Signal::Setup(_) => self.follow_setup(timers, at, side, signal),
            Signal::Ringing => self.has_rung = true,
            Signal::Accept => {
                self.is_accepted = true;
                self.may_be_ringing = false;
                self.is_over = self.has_released(Side::Caller) || self.has_released(Side::Callee);
            }
            Signal::AcceptAck => self.is_acknowledged = true,
            // A call goes on when its upgrade is refused (clause 11.2.3.4.5.4).
            Signal::Reject(_) if self.was_upgraded => self.request.emergency = false,
            Signal::Reject(reason) => {
                // A busy callee may be free by the next retransmission, and accept that.
                self.rejected = if reason == Reason::Busy { None } else { Some(at) };
                self.is_over = true;
                self.may_be_ringing = false;
            }
            Signal::Release => {
                self.parties[side as usize].has_released = true;
                self.is_over = true;
            }
            Signal::ReleaseAck => self.may_be_ringing = false,
            Signal::EmergencyCancel => self.request.emergency = false,
            _ => {}
        }
    }

    fn follow_setup(&mut self, timers: &Config, at: Nanos, side: Side, signal: Signal) {
        if self.is_upgraded_by(timers, at, side, signal) {
            self.was_upgraded = true;
            self.request.emergency = true;
        }
        self.parties[side as usize].last_setup = Some(at);
        // Once TFP7 has run out, the callee takes a retransmission for a new request (clause 11.2.2.4.5.7).
        if self.rejected.is_some_and(|rejected| at >= rejected + timers.tz) {
            self.rejected = None;
        }
    }

    fn outcome_of_reject(&self, reason: Reason) -> Counter {
        match reason {
            Reason::Reject => Counter::CallsFailedRejected,
            Reason::Busy => Counter::CallsFailedBusy,
            Reason::MediaFailure => Counter::CallsFailedMedia,
            Reason::Failed if self.is_manual() => Counter::CallsFailedNoAnswer,
            _ => Counter::CallsFailedOther,
        }
    }
}

fn is_emergency_setup(signal: Signal) -> bool {
    matches!(signal, Signal::Setup(Request { emergency: true, .. }))
}
