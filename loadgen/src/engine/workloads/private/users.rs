//! A call from its arrival to its end, as its two users see it.

use mcptt_calls::private::{CallKey, Request, State};
use mcptt_metrics::Counter;
use mcptt_netio::Nanos;

use super::PrivateWorkload;
use super::call::{Call, Stage};
use crate::engine::net::Turn;
use crate::engine::workloads::demand::{Cause, PlannedCall, count_failures};
use crate::engine::workloads::pool::{FreeList, UePool};
use crate::engine::workloads::script::{Emergency, Obstacle, Response, Script};
use crate::engine::workloads::workload::{FoundCall, Services};
use crate::model::{CallId, UeId};

const OWN_UES: FreeList = FreeList::of_system(0);

impl PrivateWorkload {
    pub(super) fn on_arrival(&mut self, turn: &mut Turn<'_>, services: &mut Services, planned: PlannedCall) {
        match self.claim_parties(&mut services.pool, &planned.script) {
            Some((caller, callee)) => self.open(turn, services, planned, caller, callee),
            None => count_failures(turn.reporter, Counter::CallsFailedNoFreeUe, 1),
        }
    }

    fn claim_parties(&self, pool: &mut UePool, script: &Script) -> Option<(UeId, UeId)> {
        if let Some(callees) = self.outsiders.callees {
            return pool.claim_pair(OWN_UES, callees);
        }
        let busy = self.last_established;
        if script.obstacle == Some(Obstacle::BusyCallee) && self.ues[busy.index()].machine.state() == State::S4InCall {
            let caller = pool.claim_free(OWN_UES)?;
            pool.claim(busy);
            return Some((caller, busy));
        }
        pool.claim_pair(OWN_UES, OWN_UES)
    }

    pub(super) fn call_found_user(&mut self, turn: &mut Turn<'_>, services: &mut Services, found: &FoundCall) {
        turn.count(Counter::CallsPlanned);
        if services.pool.is_in_call(found.caller) {
            // If somebody has called the user during its lookup, that is no shortage of UEs.
            let cause = if found.had_free_ue { Counter::CallsFailedBusy } else { Counter::CallsFailedNoFreeUe };
            return count_failures(turn.reporter, cause, 1);
        }
        let number = Cause::Discovery.call_number(found.number);
        let mut script = Script::draw(&self.config, self.seed, number);
        if found.outdated {
            script.obstacle = Some(Obstacle::OutdatedBinding);
        }
        services.pool.claim(found.caller);
        services.pool.claim(found.callee);
        self.open(turn, services, PlannedCall { number, at: turn.now, script }, found.caller, found.callee);
    }

    /// Both UEs have been claimed.
    fn open(
        &mut self,
        turn: &mut Turn<'_>,
        services: &mut Services,
        mut planned: PlannedCall,
        caller: UeId,
        callee: UeId,
    ) {
        // The callee would take a call under the identifier that it still remembers for a repeat.
        let key = CallKey { peer: turn.net.user(caller), id: planned.script.call_id };
        if self.ues[callee.index()].machine.key() == Some(key) {
            planned.script.call_id = key.id.wrapping_add(1);
        }
        if self.outsiders.contains(callee) && planned.script.emergency == Some(Emergency::CalleeUpgrades) {
            planned.script.emergency = Some(Emergency::CallerUpgrades);
        }
        let mut call = Call::new(planned, caller, callee, &mut self.spare_texts);
        self.write_offer(turn.net, &planned, caller, &mut call.offer);
        let id = CallId(self.calls.insert(call) as u32);
        self.ues[caller.index()].call = Some(id);
        services.pool.set_partner(caller, callee);
        if turn.net.control.is_some() {
            self.offer_to_relay(turn, &mut services.relay, id);
        } else {
            self.place(turn, services, id);
        }
    }

    /// The offer is ready, and the caller's machine sends it.
    pub(super) fn place(&mut self, turn: &mut Turn<'_>, services: &mut Services, id: CallId) {
        let Call { caller, callee, script, number, .. } = self.calls[id.index()];
        if script.response == Response::CallerCancels {
            turn.set(self.user_timer, caller, turn.now + script.response_time);
        }
        let emergency = script.emergency == Some(Emergency::FromTheStart);
        if emergency {
            turn.count(Counter::CallsEmergency);
        }
        let key = CallKey { peer: self.outsiders.user_of(turn.net, callee), id: script.call_id };
        let ue = &mut self.ues[caller.index()];
        if self.outsiders.contains(callee) {
            let withheld = self.outsiders.withheld_as_caller(self.seed, number);
            ue.plan_to_withhold(key, withheld);
        }
        let request = Request { commencement: script.commencement, emergency };
        let outputs = ue.machine.call(&self.machine_config, turn.now, key, request);
        self.apply(turn, services, caller, turn.now, &outputs);
    }

    /// The callee, or its user, has said yes.
    pub(super) fn prepare_answer(&mut self, turn: &mut Turn<'_>, services: &mut Services, id: CallId) {
        let call = &mut self.calls[id.index()];
        if call.agreed_by_callee.is_none() || call.is_accepted {
            return;
        }
        call.is_accepted = true;
        if call.stage == Stage::Direct {
            self.send_answer(turn, services, id, true);
        } else {
            self.answer_to_relay(turn, &mut services.relay, id);
        }
    }

    /// The answer is ready, or without `has_media` the relay has failed to give one.
    pub(super) fn send_answer(&mut self, turn: &mut Turn<'_>, services: &mut Services, id: CallId, has_media: bool) {
        let callee = self.calls[id.index()].callee;
        let ue = &mut self.ues[callee.index()];
        if ue.call != Some(id) {
            return self.close_if_over(turn, &mut services.pool, id);
        }
        let outputs = if has_media {
            ue.machine.accept(&self.machine_config, turn.now)
        } else {
            ue.machine.fail_media(&self.machine_config, turn.now)
        };
        self.apply(turn, services, callee, turn.now, &outputs);
    }

    /// The user answers, cancels or hangs up, as the state of its call allows.
    pub(super) fn on_user_timer(&mut self, turn: &mut Turn<'_>, services: &mut Services, ue: UeId) {
        let Some(id) = self.ues[ue.index()].call else { return };
        let machine = &mut self.ues[ue.index()].machine;
        let outputs = match (machine.state(), self.calls[id.index()].script.response) {
            (State::S5Pending, Response::Accept) => return self.prepare_answer(turn, services, id),
            (State::S5Pending, _) => machine.reject(&self.machine_config, turn.now),
            _ => machine.release(&self.machine_config, turn.now),
        };
        self.apply(turn, services, ue, turn.now, &outputs);
    }

    /// The user declares an emergency, or takes it back.
    pub(super) fn on_emergency_timer(&mut self, turn: &mut Turn<'_>, services: &mut Services, ue: UeId, due: Nanos) {
        if turn.is_draining() {
            return;
        }
        let Some(id) = self.ues[ue.index()].call else { return };
        let call = &self.calls[id.index()];
        let is_declared = call.upgraded.is_some() || call.script.emergency == Some(Emergency::FromTheStart);
        if !is_declared {
            self.write_upgrade_offer(turn.net, ue);
        }
        let machine = &mut self.ues[ue.index()].machine;
        let call = &mut self.calls[id.index()];
        let outputs = if is_declared {
            machine.cancel_emergency(&self.machine_config, turn.now)
        } else {
            call.upgraded = Some(due);
            turn.update(self.emergency_timer, ue, call.script.cancels_emergency.then_some(due + call.script.hold / 3));
            machine.upgrade(&self.machine_config, turn.now)
        };
        if is_declared && !outputs.is_empty() {
            turn.count(Counter::CallsEmergencyCancelled);
        }
        self.apply(turn, services, ue, turn.now, &outputs);
    }

    /// At these times, one for each call. The calls that are not yet established may still be answered.
    pub(super) fn hang_up_established(&self, turn: &mut Turn<'_>, times: impl Iterator<Item = Nanos>) {
        for (at, (index, call)) in times.zip(&self.calls) {
            for ue in self.parties(CallId(index as u32)) {
                if self.ues[ue.index()].machine.state() == State::S4InCall {
                    turn.set(self.user_timer, ue, at + call.hang_up_delay(ue));
                }
            }
        }
    }

    pub(super) fn cancel_all(&mut self, turn: &mut Turn<'_>) {
        for (_, call) in &mut self.calls {
            call.outcome.book_if_open(turn.reporter, Counter::CallsFailedUnfinished);
            call.script.response = Response::Reject;
        }
        for (index, call) in &self.calls {
            for ue in self.parties(CallId(index as u32)) {
                turn.set(self.user_timer, ue, turn.now + call.hang_up_delay(ue) / 2);
            }
        }
    }

    /// Once both machines have left the call, it is deleted at the relay. That brings it here again, to be freed.
    pub(super) fn close_if_over(&mut self, turn: &mut Turn<'_>, pool: &mut UePool, id: CallId) {
        if self.parties(id).next().is_some() {
            return;
        }
        match self.calls[id.index()].stage {
            Stage::AtRelay => self.linger(turn, id),
            Stage::Direct => {
                let call = self.calls.remove(id.index());
                pool.release(call.caller);
                pool.release(call.callee);
                self.spare_texts.give_back(call.offer);
                self.spare_texts.give_back(call.answer);
            }
            Stage::Offering | Stage::Answering | Stage::Lingering | Stage::Deleting => {}
        }
    }

    /// The UEs whose machines are in this call.
    fn parties(&self, id: CallId) -> impl Iterator<Item = UeId> {
        let call = &self.calls[id.index()];
        [call.caller, call.callee].into_iter().filter(move |ue| self.ues[ue.index()].call == Some(id))
    }
}
