//! UEs that sign in during the run, as after an outage, and that may leave again.

mod arrivals;

use std::collections::VecDeque;
use std::iter::Peekable;

use fastrand::Rng;
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{MILLISECOND, Nanos, TimerKey};

use super::demand::MAX_LEFTOVERS;
use super::pool::UePool;
use super::workload::{Services, SetUp, Workload};
use crate::engine::net::Turn;
use crate::engine::reporter::Reporter;
use crate::engine::sip::{Milestone, SipEvent, SipUes};
use crate::engine::timer::Timer;
use crate::model::distribution::Span;
use crate::model::random::{self, Stream};
use crate::model::{Channel, UeId};

/// A worker that is behind starts so many, and then lets voice have its turn.
const AT_A_TIME: usize = 16;
/// How often a UE that is to leave looks whether its call is over.
const WAIT_FOR_CALL: Nanos = 100 * MILLISECOND;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Out,
    SigningIn,
    In,
    SigningOut,
}

#[derive(Clone, Copy)]
struct Ue {
    stage: Stage,
    /// Whether any sign-in has been planned for it, and whether one has been completed.
    has_tried: bool,
    has_been_in: bool,
}

struct SignInWorkload {
    /// The workload's UEs are this one and all after it. Each that is not in has a claim that keeps calls from it.
    first: UeId,
    ues: Vec<Ue>,
    /// Those that are out, the longest first.
    idle: VecDeque<UeId>,
    /// How many are signing in.
    under_way: u64,
    arrivals: Peekable<arrivals::Times>,
    /// From the start of the run.
    storm_start: Nanos,
    stay: Option<Span>,
    random: Rng,
    arrival_timer: Timer<()>,
    leave_timer: Timer<UeId>,
}

pub(super) fn build(set_up: &mut SetUp<'_, '_>) -> Option<Box<dyn Workload>> {
    let plan = set_up.plan;
    let config = plan.sign_ins?;
    let lane = set_up.net.lane;
    let count = set_up.net.ue_count;
    let first = UeId(count - plan.signed_out_at_start(lane));
    let idle: VecDeque<UeId> = (first.0..count).map(UeId).collect();
    for &ue in &idle {
        set_up.services.pool.claim(ue);
    }
    Some(Box::new(SignInWorkload {
        first,
        ues: vec![Ue { stage: Stage::Out, has_tried: false, has_been_in: false }; idle.len()],
        idle,
        under_way: 0,
        arrivals: arrivals::times(plan, &config, lane).peekable(),
        storm_start: arrivals::start(plan, &config),
        stay: config.stay,
        random: random::stream(plan.seed, Stream::Stays, lane.index.into()),
        arrival_timer: set_up.timers.add(1),
        leave_timer: set_up.timers.add(if config.stay.is_some() { count } else { 0 }),
    }))
}

impl Workload for SignInWorkload {
    fn start(&mut self, turn: &mut Turn<'_>, _: &mut Services) {
        self.schedule_next(turn);
    }

    fn on_timer(&mut self, turn: &mut Turn<'_>, services: &mut Services, fired: TimerKey, _: Nanos) {
        match self.leave_timer.subject_of(fired) {
            Some(ue) => self.end_stay(turn, services, ue),
            None => self.start_those_due(turn, services.sip()),
        }
    }

    /// Each arrival's own lag is recorded instead.
    fn counts_as_lag(&self, fired: TimerKey) -> bool {
        !self.arrival_timer.is(fired)
    }

    fn channels(&self) -> &'static [Channel] {
        &[Channel::Sip]
    }

    fn on_sip_event(&mut self, turn: &mut Turn<'_>, services: &mut Services, event: &SipEvent<'_>) {
        let &SipEvent::SignIn { ue, milestone, at } = event else { return };
        if ue.0 < self.first.0 {
            return;
        }
        match (self.state(ue).stage, milestone) {
            (Stage::SigningIn, Milestone::In) => self.on_signed_in(turn, &mut services.pool, ue, at),
            (Stage::SigningIn, Milestone::Failed { is_final: true }) => {
                self.under_way -= 1;
                count_failures(turn.reporter, Counter::SignInsFailedRefused, 1);
                self.sign_out(turn, services.sip(), ue);
            }
            (Stage::SigningOut, Milestone::Out) => self.on_signed_out(ue),
            _ => {}
        }
    }

    fn begin_drain(&mut self, turn: &mut Turn<'_>, services: &mut Services, load_end: Nanos) {
        turn.cancel(self.arrival_timer, ());
        let leftovers = self.arrivals.by_ref().take(MAX_LEFTOVERS).take_while(|&time| time < load_end).count() as u64;
        turn.reporter.add(Counter::SignInsPlanned, leftovers);
        count_failures(turn.reporter, Counter::SignInsFailedUnfinished, leftovers);
        // No call starts from now on, so the claims can go.
        for (ue, state) in (self.first.0..).map(UeId).zip(&self.ues) {
            if state.stage != Stage::In {
                services.pool.release(ue);
            } else if self.stay.is_some() {
                turn.cancel(self.leave_timer, ue);
            }
        }
    }

    fn is_quiet(&self) -> bool {
        self.under_way == 0
    }

    fn finish(&mut self, reporter: &mut Reporter) {
        count_failures(reporter, Counter::SignInsFailedUnfinished, self.under_way);
        // Without them, the time until all are in would be that of the lucky ones.
        for _ in self.ues.iter().filter(|state| state.has_tried && !state.has_been_in) {
            reporter.record(Hist::SignedInAfter, 0, Nanos::MAX);
        }
    }
}

impl SignInWorkload {
    fn state(&mut self, ue: UeId) -> &mut Ue {
        &mut self.ues[ue.index() - self.first.index()]
    }

    fn start_those_due(&mut self, turn: &mut Turn<'_>, sip: &mut SipUes) {
        let origin = turn.course.origin;
        for _ in 0..AT_A_TIME {
            let Some(time) = self.arrivals.next_if(|&time| origin + time <= turn.now) else { break };
            turn.reporter.record(Hist::ScheduleLag, origin + time, turn.now);
            self.on_arrival(turn, sip, origin + time);
        }
        self.schedule_next(turn);
    }

    fn schedule_next(&mut self, turn: &mut Turn<'_>) {
        match self.arrivals.peek().map(|time| turn.course.origin + time) {
            // A precise timer would go ahead of every voice frame that is due.
            Some(due) if due <= turn.now => turn.set(self.arrival_timer, (), turn.now),
            due => turn.update_precise(self.arrival_timer, (), due),
        }
    }

    fn on_arrival(&mut self, turn: &mut Turn<'_>, sip: &mut SipUes, planned: Nanos) {
        turn.count(Counter::SignInsPlanned);
        let Some(ue) = self.idle.pop_front() else {
            return count_failures(turn.reporter, Counter::SignInsFailedNoFreeUe, 1);
        };
        let state = self.state(ue);
        state.stage = Stage::SigningIn;
        state.has_tried = true;
        self.under_way += 1;
        sip.sign_in.begin(turn, &mut sip.agent, ue, planned);
    }

    fn on_signed_in(&mut self, turn: &mut Turn<'_>, pool: &mut UePool, ue: UeId, at: Nanos) {
        turn.count(Counter::SignInsCompleted);
        self.under_way -= 1;
        self.state(ue).stage = Stage::In;
        if !std::mem::replace(&mut self.state(ue).has_been_in, true) {
            turn.reporter.record(Hist::SignedInAfter, turn.course.origin + self.storm_start, at);
        }
        if turn.is_draining() {
            return;
        }
        pool.release(ue);
        if let Some(stay) = self.stay {
            turn.set(self.leave_timer, ue, turn.now + stay.sample(&mut self.random));
        }
    }

    fn end_stay(&mut self, turn: &mut Turn<'_>, services: &mut Services, ue: UeId) {
        if services.pool.is_in_call(ue) {
            return turn.set(self.leave_timer, ue, turn.now + WAIT_FOR_CALL);
        }
        services.pool.claim(ue);
        self.sign_out(turn, services.sip(), ue);
    }

    fn sign_out(&mut self, turn: &mut Turn<'_>, sip: &mut SipUes, ue: UeId) {
        self.state(ue).stage = Stage::SigningOut;
        sip.sign_in.sign_out(turn, &mut sip.agent, ue);
        if sip.sign_in.is_out(ue) {
            self.on_signed_out(ue);
        }
    }

    fn on_signed_out(&mut self, ue: UeId) {
        self.state(ue).stage = Stage::Out;
        self.idle.push_back(ue);
    }
}

fn count_failures(reporter: &mut Reporter, cause: Counter, sign_ins: u64) {
    reporter.add(Counter::SignInsFailed, sign_ins);
    reporter.add(cause, sign_ins);
}
