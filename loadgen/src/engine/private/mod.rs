//! The private call workload: pairs UEs for each planned call, plays their users, and books one outcome for each.

mod negotiation;
mod outsiders;
mod signalling;

use std::collections::VecDeque;

use mcptt_calls::private::{CallKey, PrivateCall, Signal, State};
use mcptt_codec::sdp::Speech;
use mcptt_metrics::Counter;
use mcptt_netio::{MILLISECOND, Nanos};
use outsiders::Outsiders;
pub(crate) use signalling::split;
use slab::Slab;

use super::Services;
use super::context::{Cx, Timer};
use super::demand::{self, Demand, NUMBERS_PER_SOURCE, PlannedCall, fail};
use super::discovery::FoundCall;
use super::script::{Emergency, Obstacle, Response, Script};
use crate::profile::PrivateCalls;

/// How much later the other user hangs up, which matters only when every RELEASE was lost.
const SECOND_HANG_UP: Nanos = 500 * MILLISECOND;

#[derive(Clone, Default)]
struct Ue {
    machine: PrivateCall,
    /// The call that the machine is in, or is about to start.
    call: Option<u32>,
    /// Calls that name this UE. It is free when there are none.
    claims: u32,
    /// It is in the list of free UEs, from which a call to a discovered user does not take it out.
    is_listed: bool,
    /// The other party of its latest call.
    partner: u32,
    /// The answer that it keeps from an outsider.
    withheld: Option<(CallKey, Signal)>,
}

impl Ue {
    fn withholds(&self, signal: Signal) -> bool {
        self.withheld.is_some() && self.withheld == self.machine.key().zip(Some(signal))
    }
}

struct Call {
    number: u64,
    planned: Nanos,
    script: Script,
    caller: u32,
    callee: u32,
    /// When the user pressed for an upgrade.
    upgraded: Nanos,
    has_outcome: bool,
    /// What the SETUP REQUEST carries.
    offer: Speech,
    /// The offer as the callee read it, and the answer as the caller read it.
    heard_by_callee: Option<Speech>,
    heard_by_caller: Option<Speech>,
    /// What the ACCEPT carries.
    answer: Option<Speech>,
    at_relay: bool,
    /// A request to the relay, or the wait before the last one, is under way.
    waits_for_relay: bool,
}

pub(super) struct PrivateWorkload {
    config: PrivateCalls,
    demand: Demand,
    outsiders: Outsiders,

    ues: Vec<Ue>,
    /// Longest idle first, so that a UE's last call is as far behind it as can be.
    free: VecDeque<u32>,
    calls: Slab<Call>,
    /// Where to find a busy callee.
    last_established: u32,
    draining: bool,
    sdp: Vec<u8>,
}

impl PrivateWorkload {
    pub(super) fn new(cx: &mut Cx<'_>, config: PrivateCalls) -> Self {
        let (count, outsiders) = (cx.net.ue_count, Outsiders::new(cx));
        cx.reserve(&[Timer::CallMachine, Timer::CallUser, Timer::CallEmergency, Timer::CallLinger], count);
        Self {
            config,
            demand: Demand::new(cx, &config),
            ues: vec![Ue { is_listed: true, ..Ue::default() }; count as usize + outsiders.len()],
            outsiders,
            free: (0..count).collect(),
            calls: Slab::with_capacity(count as usize / 2 + 1),
            last_established: 0,
            draining: false,
            sdp: Vec::with_capacity(512),
        }
    }

    pub(super) fn start(&mut self, cx: &mut Cx<'_>) {
        self.demand.start(cx);
    }

    pub(super) fn on_arrival(&mut self, cx: &mut Cx<'_>, services: &mut Services, source: u32) {
        let Some(PlannedCall { number, at, script }) = self.demand.take(cx, &self.config, source) else { return };
        let pair = self.find_pair(script.obstacle == Some(Obstacle::BusyCallee), !cx.plan.outsiders.callees.is_empty());
        self.open(cx, services, (number, at), script, pair);
    }

    pub(super) fn call_found(&mut self, cx: &mut Cx<'_>, services: &mut Services, found: &FoundCall) {
        let number = 2 * NUMBERS_PER_SOURCE + found.number;
        let mut script = Script::draw(&self.config, cx.plan.seed, number);
        script.obstacle = found.outdated.then_some(Obstacle::OutdatedBinding).or(script.obstacle);
        let is_free = !self.is_in_call(found.caller);
        // Somebody has called the user during its lookup, which is no shortage of UEs.
        if found.had_free_ue && !is_free {
            cx.count(Counter::CallsPlanned);
            return fail(cx, Counter::CallsFailedBusy, 1);
        }
        self.open(cx, services, (number, cx.now), script, is_free.then_some((found.caller, found.callee)));
    }

    pub(super) fn is_in_call(&self, ue: u32) -> bool {
        self.ues[ue as usize].claims > 0
    }

    fn open(
        &mut self,
        cx: &mut Cx<'_>,
        services: &mut Services,
        (number, planned): (u64, Nanos),
        mut script: Script,
        pair: Option<(u32, u32)>,
    ) {
        cx.count(Counter::CallsPlanned);
        let Some((caller, callee)) = pair else { return fail(cx, Counter::CallsFailedNoFreeUe, 1) };

        // The callee would take a call under the identifier that it still remembers for a repeat.
        if self.ues[callee as usize].machine.key() == Some(CallKey { peer: cx.net.user(caller), id: script.call_id }) {
            script.call_id = script.call_id.wrapping_add(1);
        }
        let index = self.insert((number, planned), script, (caller, callee), self.own_offer(cx, caller, &script));
        (self.ues[caller as usize].call, self.ues[caller as usize].partner) = (Some(index), callee);
        self.begin(cx, services, index);
    }

    fn insert(
        &mut self,
        (number, planned): (u64, Nanos),
        script: Script,
        (caller, callee): (u32, u32),
        offer: Speech,
    ) -> u32 {
        [caller, callee].into_iter().for_each(|ue| self.ues[ue as usize].claims += 1);
        self.calls.insert(Call {
            number,
            planned,
            script,
            caller,
            callee,
            upgraded: 0,
            has_outcome: false,
            offer,

            heard_by_callee: None,
            heard_by_caller: None,
            answer: None,
            at_relay: false,
            waits_for_relay: false,
        }) as u32
    }

    /// The user answers, cancels or hangs up, as the state of its call allows.
    pub(super) fn on_user_timer(&mut self, cx: &mut Cx<'_>, services: &mut Services, ue: u32) {
        let Ue { machine, call: Some(index), .. } = &mut self.ues[ue as usize] else { return };
        let (index, config) = (*index, &cx.plan.private);
        let outputs = match (machine.state(), self.calls[index as usize].script.response) {
            (State::S5Pending, Response::Accept) => return self.prepare_answer(cx, services, index),
            (State::S5Pending, _) => machine.reject(config, cx.now),
            _ => machine.release(config, cx.now),
        };
        self.apply(cx, services, ue, cx.now, &outputs);
    }

    /// The user declares an emergency, or takes it back.
    pub(super) fn on_emergency_timer(&mut self, cx: &mut Cx<'_>, services: &mut Services, ue: u32, due: Nanos) {
        let (Ue { machine, call: Some(index), .. }, false) = (&mut self.ues[ue as usize], self.draining) else {
            return;
        };
        let call = &mut self.calls[*index as usize];
        let outputs = if call.upgraded == 0 && call.script.emergency != Some(Emergency::FromTheStart) {
            call.upgraded = due;
            cx.io.timers.update(
                Timer::CallEmergency.key(ue),
                call.script.cancels_emergency.then_some(due + call.script.hold / 3),
            );
            machine.upgrade(&cx.plan.private, cx.now)
        } else {
            let outputs = machine.cancel_emergency(&cx.plan.private, cx.now);
            cx.add(Counter::CallsEmergencyCancelled, (!outputs.is_empty()).into());
            outputs
        };
        self.apply(cx, services, ue, cx.now, &outputs);
    }

    pub(super) fn on_machine_timer(&mut self, cx: &mut Cx<'_>, services: &mut Services, ue: u32) {
        let outputs = self.ues[ue as usize].machine.expire(&cx.plan.private, cx.now);
        self.apply(cx, services, ue, cx.now, &outputs);
    }

    /// No call starts after this. Established calls are hung up, and the others may still be answered.
    pub(super) fn begin_drain(&mut self, cx: &mut Cx<'_>, load_end: Nanos) {
        self.draining = true;
        let spacing = self.demand.stop(cx, load_end, self.calls.len());
        for (turn, (index, call)) in (0..).zip(&self.calls) {
            for ue in self.parties(index as u32).filter(|&ue| self.ues[ue as usize].machine.state() == State::S4InCall)
            {
                cx.set(Timer::CallUser, ue, cx.now + turn * spacing + call.hang_up_delay(ue));
            }
        }
    }

    /// The drain has had its time: calls that are still being set up are cancelled.
    pub(super) fn cut_short(&mut self, cx: &mut Cx<'_>) {
        for (_, call) in &mut self.calls {
            call.conclude(cx, Counter::CallsFailedUnfinished);
            call.script.response = Response::Reject;
        }
        for (index, call) in &self.calls {
            self.parties(index as u32).for_each(|ue| cx.set(Timer::CallUser, ue, cx.now + call.hang_up_delay(ue) / 2));
        }
    }

    pub(super) fn live_calls(&self) -> usize {
        self.calls.len()
    }

    /// Behind one address, the UE that a packet from `sender` is for.
    pub(super) fn partner(&self, sender: u32) -> u32 {
        self.ues[sender as usize].partner
    }

    #[cfg(test)]
    pub(super) fn is_at_rest(&self) -> bool {
        self.free.len() + self.outsiders.len() == self.ues.len()
            && self.ues.iter().all(|ue| ue.machine.state() == State::S0StartStop)
    }

    /// The UEs whose machines are in this call.
    fn parties(&self, index: u32) -> impl Iterator<Item = u32> {
        let call = &self.calls[index as usize];
        [call.caller, call.callee].into_iter().filter(move |&ue| self.ues[ue as usize].call == Some(index))
    }

    fn find_pair(&mut self, wants_busy_callee: bool, calls_out: bool) -> Option<(u32, u32)> {
        let is_busy = |&ue: &u32| wants_busy_callee && self.ues[ue as usize].machine.state() == State::S4InCall;
        let (busy, caller) = (Some(self.last_established).filter(is_busy), self.take_free(false)?);
        let callee = busy.filter(|_| !calls_out).or_else(|| self.take_free(calls_out));
        if callee.is_none() {
            self.list_if_free(caller);
        }
        Some((caller, callee?))
    }

    fn take_free(&mut self, outside: bool) -> Option<u32> {
        let free = if outside { &mut self.outsiders.free } else { &mut self.free };
        std::iter::from_fn(|| free.pop_front()).find(|&ue| {
            self.ues[ue as usize].is_listed = false;
            self.ues[ue as usize].claims == 0
        })
    }

    fn list_if_free(&mut self, index: u32) {
        let ue = &mut self.ues[index as usize];
        if ue.claims == 0 && !std::mem::replace(&mut ue.is_listed, true) {
            match self.outsiders.get(index) {
                None => self.free.push_back(index),
                Some(outsider) => self.outsiders.free.extend(outsider.is_callee.then_some(index)),
            }
        }
    }

    /// Frees the call and its UEs once both machines have left it and the relay has forgotten it.
    fn close_if_over(&mut self, cx: &mut Cx<'_>, index: u32) {
        if self.calls[index as usize].waits_for_relay || self.parties(index).next().is_some() {
            return;
        }
        if self.calls[index as usize].at_relay {
            return self.linger(cx, index);
        }
        let call = self.calls.remove(index as usize);
        for ue in [call.caller, call.callee] {
            self.ues[ue as usize].claims -= 1;
            self.list_if_free(ue);
        }
    }
}

impl Call {
    /// Books the call's outcome, unless it has one. Returns whether this was it.
    fn conclude(&mut self, cx: &mut Cx<'_>, outcome: Counter) -> bool {
        demand::conclude(cx, &mut self.has_outcome, outcome)
    }

    /// How long after the call is established this UE's user first does something about an emergency.
    fn emergency_delay(&self, ue: u32) -> Option<Nanos> {
        match (self.script.emergency?, ue == self.caller) {
            (Emergency::FromTheStart, true) => self.script.cancels_emergency.then_some(self.script.hold / 3 * 2),
            (Emergency::CallerUpgrades, true) | (Emergency::CalleeUpgrades, false) => Some(self.script.hold / 3),
            _ => None,
        }
    }

    fn hang_up_delay(&self, ue: u32) -> Nanos {
        if (ue == self.callee) == self.script.callee_releases { 0 } else { SECOND_HANG_UP }
    }
}
