//! The timer of a storm in which everybody does something at once, again and again.

use mcptt_netio::{Nanos, TimerKey};

use crate::engine::net::Turn;
use crate::engine::timer::{Timer, TimerKinds};
use crate::profile::Waves;

pub(super) struct WaveTimer {
    waves: Waves,
    ramp_up: Nanos,
    timer: Timer<()>,
}

impl WaveTimer {
    pub(super) fn new(waves: Waves, ramp_up: Nanos, timers: &mut TimerKinds<'_>) -> Self {
        Self { waves, ramp_up, timer: timers.add(1) }
    }

    pub(super) fn is(&self, fired: TimerKey) -> bool {
        self.timer.is(fired)
    }

    /// Plans the wave after the one that was due at `previous`, or else the first.
    pub(super) fn plan_next(&self, turn: &mut Turn<'_>, previous: Option<Nanos>) {
        let measuring_starts = turn.course.origin + self.ramp_up;
        let next = self.waves.next(previous.map(|due| due - measuring_starts));
        turn.update(self.timer, (), next.map(|time| measuring_starts + time));
    }

    pub(super) fn stop(&self, turn: &mut Turn<'_>) {
        turn.cancel(self.timer, ());
    }
}
