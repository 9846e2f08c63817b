//! The planned private calls, on or off the network: when each arrives, and the one outcome that it gets.

use std::iter::Peekable;

use mcptt_metrics::Counter;
use mcptt_netio::{MICROSECOND, Nanos, TimerKey};

use super::script::Script;
use super::workload::SetUp;
use crate::engine::net::Turn;
use crate::engine::reporter::Reporter;
use crate::engine::timer::Timer;
use crate::model::Lane;
use crate::model::arrivals::{Arrival, Arrivals};
use crate::model::distribution::Span;
use crate::model::random::{self, Stream};
use crate::profile::PrivateCalls;

/// A generator that is further behind than this at the end has made the run invalid, and counts no further.
pub(super) const MAX_LEFTOVERS: usize = 10_000_000;
/// Between the hang-ups that end the run, so that they do not become a storm of their own.
const HANG_UP_SPACING: Nanos = 200 * MICROSECOND;

/// What brings a call about. Each has call numbers of its own.
#[derive(Clone, Copy)]
pub(super) enum Cause {
    Schedule,
    Storm,
    Discovery,
    Outsider,
}

impl Cause {
    /// The number, among all calls of the run, of the call with this number among those of the cause.
    pub(super) fn call_number(self, number: u64) -> u64 {
        ((self as u64) << 48) + number
    }

    /// As `call_number`, for calls that each lane counts by itself.
    pub(super) fn call_number_on(self, lane: Lane, number: u64) -> u64 {
        self.call_number(number * u64::from(lane.count) + u64::from(lane.index))
    }
}

#[derive(Clone, Copy)]
pub(super) struct PlannedCall {
    pub(super) number: u64,
    pub(super) at: Nanos,
    pub(super) script: Script,
}

struct Source {
    cause: Cause,
    arrivals: Peekable<Arrivals>,
    hold: Span,
}

/// The arrivals of the ordinary calls, and those of a storm.
pub(super) struct Demand {
    config: PrivateCalls,
    seed: u64,
    drain: Nanos,
    sources: Vec<Source>,
    /// For each of `sources`.
    arrival_timer: Timer<usize>,
}

impl Demand {
    pub(super) fn new(set_up: &mut SetUp<'_, '_>, config: PrivateCalls) -> Self {
        let plan = set_up.plan;
        let random = random::stream(plan.seed, Stream::CallArrivals, 0);
        let arrivals = config.schedule.arrivals(plan.ramp_up, set_up.net.lane, random.clone()).peekable();
        let mut sources = vec![Source { cause: Cause::Schedule, arrivals, hold: config.hold }];
        if let Some(storm) = plan.call_storm {
            // A storm does not ramp up, so its times are moved past the ramp-up instead.
            let arrivals = storm.schedule().delayed(plan.ramp_up).arrivals(0, set_up.net.lane, random).peekable();
            sources.push(Source { cause: Cause::Storm, arrivals, hold: storm.hold });
        }
        let arrival_timer = set_up.timers.add(sources.len() as u32);
        Self { config, seed: plan.seed, drain: plan.drain, sources, arrival_timer }
    }

    pub(super) fn start(&mut self, turn: &mut Turn<'_>) {
        for index in 0..self.sources.len() {
            self.schedule_next(turn, index);
        }
    }

    /// The call that is due, if the timer is ours. It is counted as planned.
    pub(super) fn take_due(&mut self, turn: &mut Turn<'_>, fired: TimerKey) -> Option<PlannedCall> {
        let index = self.arrival_timer.subject_of(fired)?;
        let Arrival { number, time } = self.sources[index].arrivals.next()?;
        self.schedule_next(turn, index);
        turn.count(Counter::CallsPlanned);
        let Source { cause, hold, .. } = self.sources[index];
        let number = cause.call_number(number);
        let script = Script::draw(&PrivateCalls { hold, ..self.config }, self.seed, number);
        Some(PlannedCall { number, at: turn.course.origin + time, script })
    }

    /// No call starts after this. Returns when to hang up each of the `live` calls, in turn.
    pub(super) fn drain(
        &mut self,
        turn: &mut Turn<'_>,
        load_end: Nanos,
        live: usize,
    ) -> impl Iterator<Item = Nanos> + use<> {
        let mut leftovers = 0;
        for (index, source) in self.sources.iter_mut().enumerate() {
            turn.cancel(self.arrival_timer, index);
            let arrivals = source.arrivals.by_ref().take(MAX_LEFTOVERS);
            leftovers += arrivals.take_while(|arrival| arrival.time < load_end).count() as u64;
        }
        turn.reporter.add(Counter::CallsPlanned, leftovers);
        count_failures(turn.reporter, Counter::CallsFailedUnfinished, leftovers);
        let first = turn.now;
        let spacing = HANG_UP_SPACING.min(self.drain / 2 / (live as u64 + 1));
        (0..).map(move |place| first + place * spacing)
    }

    fn schedule_next(&mut self, turn: &mut Turn<'_>, index: usize) {
        let next = self.sources[index].arrivals.peek();
        turn.update_precise(self.arrival_timer, index, next.map(|arrival| turn.course.origin + arrival.time));
    }
}

/// Whether a call has been counted as established or as failed, which happens once.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Open,
    Booked,
}

impl Outcome {
    /// `outcome` is `CallsEstablished`, or the cause of the failure. Returns false if the call had one already.
    pub(super) fn book_if_open(&mut self, reporter: &mut Reporter, outcome: Counter) -> bool {
        if *self == Self::Booked {
            return false;
        }
        *self = Self::Booked;
        match outcome {
            Counter::CallsEstablished => reporter.count(outcome),
            cause => count_failures(reporter, cause, 1),
        }
        true
    }
}

pub(super) fn count_failures(reporter: &mut Reporter, cause: Counter, calls: u64) {
    reporter.add(Counter::CallsFailed, calls);
    reporter.add(cause, calls);
}
