//! How a worker shares its time between the streams and the voice.

use crate::{MICROSECOND, MILLISECOND, Nanos};

const TURN: Nanos = MILLISECOND;
/// For when the voice is behind.
const SHORT_TURN: Nanos = 100 * MICROSECOND;
/// While the voice is behind, the streams rest so many times as long as their last turn took.
const REST_PER_TURN: u64 = 9;
const MAX_REST: Nanos = 20 * MILLISECOND;
/// A busy worker always has a timer that is just due, so only one that is this late counts.
const OVERDUE: Nanos = 250 * MICROSECOND;
/// A poll that brought this many may have left more behind: one entry into a ring serves only 20 sockets.
const BACKLOG: u64 = 16;

/// What else the worker has to do.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Voice {
    pub(super) next_timer: Option<Nanos>,
    pub(super) next_precise_timer: Option<Nanos>,
    /// How many the latest poll brought.
    pub(super) datagrams: u64,
}

#[derive(Debug, Default)]
pub(super) struct Pace {
    rests_until: Nanos,
}

impl Pace {
    /// When a turn that starts now must end, or `None` if the streams must wait. A turn has at least one step.
    pub(super) fn begin_turn(&self, now: Nanos, voice: Voice) -> Option<Nanos> {
        let has_overdue_timer = voice.next_timer.is_some_and(|due| now.saturating_sub(due) > OVERDUE);
        let is_behind = has_overdue_timer || voice.datagrams >= BACKLOG;
        if is_behind && now < self.rests_until {
            return None;
        }
        let end = now + if is_behind { SHORT_TURN } else { TURN };
        Some(voice.next_precise_timer.map_or(end, |due| due.min(end)))
    }

    pub(super) fn end_turn(&mut self, began: Nanos, now: Nanos) {
        self.rests_until = now + MAX_REST.min((now - began) * REST_PER_TURN);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::SECOND;

    struct Outcome {
        worst_lateness: Nanos,
        longest_rest: Nanos,
        steps: u64,
    }

    /// A second of a worker with 150 timers each millisecond, and no end of handshakes.
    fn storm(timer_cost: Nanos, step_cost: Nanos) -> Outcome {
        let mut outcome = Outcome { worst_lateness: 0, longest_rest: 0, steps: 0 };
        let mut pace = Pace::default();
        let mut now = 0;
        let mut due = 0;
        let mut served_at = 0;
        while now < SECOND {
            for _ in 0..32 {
                if due <= now {
                    outcome.worst_lateness = outcome.worst_lateness.max(now - due);
                    now += timer_cost;
                    due += MILLISECOND / 150;
                }
            }
            let Some(end) = pace.begin_turn(now, Voice { next_timer: Some(due), ..Voice::default() }) else { continue };
            let began = now;
            outcome.longest_rest = outcome.longest_rest.max(began - served_at);
            while now < end {
                now += step_cost;
                outcome.steps += 1;
            }
            pace.end_turn(began, now);
            served_at = now;
        }
        outcome
    }

    #[test]
    fn a_storm_gets_the_time_that_the_voice_leaves() {
        let outcome = storm(4 * MICROSECOND, 200 * MICROSECOND);
        assert!(outcome.worst_lateness < 2 * MILLISECOND);
        assert!(outcome.steps > 1900, "the voice leaves 400 ms");
    }

    #[test]
    fn slow_signatures_delay_the_voice_by_one_at_most() {
        assert!(storm(4 * MICROSECOND, 8 * MILLISECOND).worst_lateness < 9 * MILLISECOND);
    }

    #[test]
    fn an_overloaded_worker_still_serves_its_streams() {
        let outcome = storm(10 * MICROSECOND, 200 * MICROSECOND);
        assert!(outcome.longest_rest < 10 * MILLISECOND);
        assert!((400..550).contains(&outcome.steps), "they get a tenth of the time");
    }

    #[test]
    fn datagrams_that_wait_and_precise_timers_go_first() {
        let mut pace = Pace::default();
        pace.end_turn(0, TURN);
        assert_eq!(pace.begin_turn(TURN, Voice { datagrams: 20, ..Voice::default() }), None);
        let soon = Some(TURN + MICROSECOND);
        assert_eq!(pace.begin_turn(TURN, Voice { next_timer: soon, next_precise_timer: soon, datagrams: 1 }), soon);
    }
}
