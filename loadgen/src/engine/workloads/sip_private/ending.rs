//! How a call ends: by a user, by its peer or by the drain, and what that counts as.

use mcptt_calls::network_floor::Side;
use mcptt_calls::sip::Ending;
use mcptt_codec::sip::{Message, Name};
use mcptt_metrics::Counter;
use mcptt_netio::{MILLISECOND, Nanos};

use super::SipWorkload;
use super::call::{Call, Stage};
use crate::engine::media::Media;
use crate::engine::net::Turn;
use crate::engine::sip::{SipAgent, describe_failure, warning_code};
use crate::engine::workloads::demand::Outcome;
use crate::engine::workloads::workload::Services;
use crate::model::{CallId, LegId, PartyId};

/// Both users fall silent this long before the BYE, which would otherwise overtake their last packets at the server.
const QUIET: Nanos = 40 * MILLISECOND;
/// Warning codes of TS 24.379 clause 4.4.2.
const USER_DECLINED: u16 = 110;
const NO_SETTINGS: u16 = 146;

impl SipWorkload {
    /// Has the user whom the script names hang up at this time, or else the one that is left.
    pub(super) fn plan_hang_up(&self, turn: &mut Turn<'_>, id: CallId, at: Nanos) {
        let call = &self.calls[id.index()];
        let is_callees_turn = call.script.callee_releases && call.callee.session.is_some() || call.caller.ue.is_none();
        let party = if is_callees_turn { id.callee() } else { id.caller() };
        let lead = if self.config.media && call.stage == Stage::Established { QUIET } else { 0 };
        turn.set(self.user_timer, party, at.saturating_sub(lead).max(turn.now));
    }

    /// The party is about to hang up.
    pub(super) fn fall_silent(&mut self, turn: &mut Turn<'_>, media: &mut Media, party: PartyId) {
        let call = &mut self.calls[party.call.index()];
        call.stage = Stage::Quiet;
        for ue in call.ues() {
            media.mute(turn, LegId::Private(ue));
        }
        turn.set(self.user_timer, party, turn.now + QUIET);
    }

    pub(super) fn hang_up(&mut self, turn: &mut Turn<'_>, agent: &mut SipAgent, party: PartyId) {
        let call = &mut self.calls[party.call.index()];
        call.stage = Stage::Ending;
        if let Some(session) = call.party(party.side).session {
            agent.hang_up(turn, session);
        }
    }

    /// The caller cancels, and the call has failed for this cause.
    pub(super) fn give_up(&mut self, turn: &mut Turn<'_>, agent: &mut SipAgent, id: CallId, cause: Counter) {
        self.calls[id.index()].outcome.book_if_open(turn.reporter, cause);
        turn.cancel(self.user_timer, id.caller());
        turn.cancel(self.user_timer, id.callee());
        self.hang_up(turn, agent, id.caller());
    }

    /// At these times, one for each. The other calls may still be answered.
    pub(super) fn hang_up_established(&self, turn: &mut Turn<'_>, times: impl Iterator<Item = Nanos>) {
        let is_up = |call: &Call| call.stage == Stage::Established || call.awaits_outside_callee();
        let established = self.calls.iter().filter(|(_, call)| is_up(call));
        for (at, (index, _)) in times.zip(established) {
            self.plan_hang_up(turn, CallId(index as u32), at + QUIET);
        }
    }

    pub(super) fn cancel_unanswered(&mut self, turn: &mut Turn<'_>, agent: &mut SipAgent) {
        for index in 0..self.calls.capacity() {
            if self.calls.get(index).is_some_and(|call| call.outcome == Outcome::Open) {
                self.give_up(turn, agent, CallId(index as u32), Counter::CallsFailedUnfinished);
            }
        }
    }

    pub(super) fn on_ended(
        &mut self,
        turn: &mut Turn<'_>,
        services: &mut Services,
        party: PartyId,
        ending: Ending,
        message: Option<&Message<'_>>,
    ) {
        let call = &self.calls[party.call.index()];
        if call.awaits_outside_callee() && services.media.has_heard(LegId::Private(call.ue(party.side))) {
            self.book_established(turn.reporter, party.call);
        }
        let call = &mut self.calls[party.call.index()];
        if party.side == Side::Caller && call.outcome == Outcome::Open {
            let response = if ending == Ending::Response { message } else { None };
            let cause = cause_of_failure(call, response);
            call.outcome.book_if_open(turn.reporter, cause);
            call.stage = Stage::Ending;
            if let Some(response) = response {
                turn.reporter.refused(describe_failure(response));
            }
        }
        let was_up = matches!(call.stage, Stage::Established | Stage::Quiet);
        match ending {
            Ending::HungUp { acknowledged: false } => turn.count(Counter::CallsReleaseUnacknowledged),
            Ending::Bye if was_up && call.caller.ue.is_some() => turn.count(Counter::CallsEndedByOthers),
            Ending::Lost => turn.count(Counter::CallsLost),
            _ => {}
        }
        if was_up {
            call.stage = Stage::Ending;
        }
        self.leave(turn, services, party);
    }

    /// One party's session is over. With the other's, so is the call.
    pub(super) fn leave(&mut self, turn: &mut Turn<'_>, services: &mut Services, party: PartyId) {
        let call = &mut self.calls[party.call.index()];
        call.party_mut(party.side).session = None;
        services.media.close(turn, LegId::Private(call.ue(party.side)));
        turn.cancel(self.user_timer, party);
        turn.cancel(self.emergency_timer, party);
        if call.party(party.side.other()).session.is_some() {
            // The other hears of the end from its peer. If it does not, its user notices.
            if call.stage == Stage::Ending {
                turn.set(self.user_timer, party.other(), turn.now + self.sip.agent.timeout());
            }
            return;
        }
        for ue in self.calls.remove(party.call.index()).ues() {
            self.ues[ue.index()].call = None;
            services.pool.release(ue);
        }
    }
}

/// `response` is the final one, unless none has come.
fn cause_of_failure(call: &Call, response: Option<&Message<'_>>) -> Counter {
    if call.awaits_outside_callee() {
        // The server ends the call when the callee refuses it.
        return Counter::CallsFailedRejected;
    }
    let may_retry = response.is_some_and(|response| response.header(Name::RetryAfter).is_some());
    match (response.and_then(Message::status), response.and_then(warning_code)) {
        (Some(480), Some(USER_DECLINED)) | (Some(603), _) => Counter::CallsFailedRejected,
        (Some(404 | 604), _) | (Some(480), Some(NO_SETTINGS)) => Counter::CallsFailedUnknownUser,
        (Some(408 | 480), _) if call.stage == Stage::Ringing || call.was_offered => Counter::CallsFailedNoAnswer,
        (None | Some(408 | 480), _) => Counter::CallsFailedUnreachable,
        (Some(486 | 600), _) => Counter::CallsFailedBusy,
        (Some(415 | 488 | 606), _) => Counter::CallsFailedMedia,
        (Some(401 | 403 | 407), _) => Counter::CallsFailedUnauthorised,
        (Some(503), _) => Counter::CallsFailedOverload,
        (Some(500), _) if may_retry => Counter::CallsFailedOverload,
        _ => Counter::CallsFailedOther,
    }
}
