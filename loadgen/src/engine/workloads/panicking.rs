//! A workload for the test of what becomes of a run whose worker panics.

use mcptt_netio::{MILLISECOND, Nanos, TimerKey};

use super::workload::{Services, SetUp, Workload};
use crate::engine::net::Turn;
use crate::engine::timer::Timer;

/// With it, the second worker panics half a second into the run.
pub(crate) const SEED_THAT_PANICS: u64 = u64::MAX - 7;

struct Panicking(Timer<()>);

pub(super) fn build(set_up: &mut SetUp<'_, '_>) -> Option<Box<dyn Workload>> {
    if set_up.plan.seed != SEED_THAT_PANICS || set_up.net.lane.index != 1 {
        return None;
    }
    Some(Box::new(Panicking(set_up.timers.add(1))))
}

impl Workload for Panicking {
    fn start(&mut self, turn: &mut Turn<'_>, _: &mut Services) {
        turn.set(self.0, (), turn.course.origin + 500 * MILLISECOND);
    }

    fn on_timer(&mut self, _: &mut Turn<'_>, _: &mut Services, _: TimerKey, _: Nanos) {
        panic!("as the test has asked");
    }
}
