//! The planned private calls, on or off the network: when each arrives, and the one outcome that it gets.

use std::iter::Peekable;

use mcptt_metrics::Counter;
use mcptt_netio::{MICROSECOND, Nanos};

use super::context::{Cx, Timer};
use super::script::Script;
use crate::plan::arrivals::{Arrival, Arrivals};
use crate::plan::random::{self, Stream};
use crate::profile::PrivateCalls;

/// The ordinary calls, a storm's and those that follow a discovery are numbered this far apart.
pub(super) const NUMBERS_PER_SOURCE: u64 = 1 << 48;
/// A generator that is further behind than this at the end has made the run invalid, and counts no further.
const MAX_LEFTOVERS: usize = 10_000_000;
/// Between the hang-ups that end the run, so that they do not become a storm of their own.
const HANG_UP_SPACING: Nanos = 200 * MICROSECOND;

/// The arrivals of the ordinary calls, and those of a storm.
pub(super) struct Demand([Option<Peekable<Arrivals>>; 2]);

pub(super) struct PlannedCall {
    pub(super) number: u64,
    pub(super) at: Nanos,
    pub(super) script: Script,
}

impl Demand {
    pub(super) fn new(cx: &mut Cx<'_>, config: &PrivateCalls) -> Self {
        let (plan, random) = (cx.plan, random::stream(cx.plan.seed, Stream::CallArrivals, 0));
        cx.reserve(&[Timer::CallArrival], 2);
        // A storm does not ramp up, so its times are moved past the ramp-up instead.
        let storm = plan
            .call_storm
            .map(|storm| storm.schedule().delayed(plan.ramp_up).arrivals(0, cx.net.lane, random.clone()));
        Self(
            [Some(config.schedule.arrivals(plan.ramp_up, cx.net.lane, random)), storm]
                .map(|arrivals| arrivals.map(Iterator::peekable)),
        )
    }

    pub(super) fn start(&mut self, cx: &mut Cx<'_>) {
        [0, 1].into_iter().for_each(|source| self.schedule_next(cx, source));
    }

    fn schedule_next(&mut self, cx: &mut Cx<'_>, source: u32) {
        let next = self.0[source as usize].as_mut().and_then(Peekable::peek);
        cx.follow(Timer::CallArrival, source, next.map(|arrival| (true, cx.origin + arrival.time)));
    }

    /// The call whose timer has fired.
    pub(super) fn take(&mut self, cx: &mut Cx<'_>, config: &PrivateCalls, source: u32) -> Option<PlannedCall> {
        let Arrival { number, time } = self.0[source as usize].as_mut()?.next()?;
        self.schedule_next(cx, source);
        let hold = cx.plan.call_storm.filter(|_| source == 1).map_or(config.hold, |storm| storm.hold);
        let number = u64::from(source) * NUMBERS_PER_SOURCE + number;
        Some(PlannedCall {
            number,
            at: cx.origin + time,
            script: Script::draw(&PrivateCalls { hold, ..*config }, cx.plan.seed, number),
        })
    }

    /// No call starts after this. Returns how far apart the hang-ups of the `live` calls are to be.
    pub(super) fn stop(&mut self, cx: &mut Cx<'_>, load_end: Nanos, live: usize) -> Nanos {
        [0, 1].into_iter().for_each(|source| cx.cancel(Timer::CallArrival, source));
        let due = |arrivals: &mut Peekable<Arrivals>| {
            arrivals.take(MAX_LEFTOVERS).take_while(|arrival| arrival.time < load_end).count()
        };
        let leftovers: usize = self.0.iter_mut().flatten().map(due).sum();
        cx.add(Counter::CallsPlanned, leftovers as u64);
        fail(cx, Counter::CallsFailedUnfinished, leftovers as u64);
        HANG_UP_SPACING.min(cx.plan.drain / 2 / (live as u64 + 1))
    }
}

/// Books a call's outcome, unless it has one. Returns whether this was it.
pub(super) fn conclude(cx: &mut Cx<'_>, has_outcome: &mut bool, outcome: Counter) -> bool {
    let is_first = !std::mem::replace(has_outcome, true);
    match outcome {
        Counter::CallsEstablished => cx.add(outcome, is_first.into()),
        cause => fail(cx, cause, is_first.into()),
    }
    is_first
}

pub(super) fn fail(cx: &mut Cx<'_>, cause: Counter, calls: u64) {
    cx.add(Counter::CallsFailed, calls);
    cx.add(cause, calls);
}
