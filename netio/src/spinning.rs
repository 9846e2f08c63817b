//! Decides whether a worker can afford to spin up to its precise timers.
//!
//! Spinning for only some of them would cost its whole share of the CPU and leave the high percentiles as they are. So
//! a worker spins for all of them or for none, by what that would have cost just before.

use crate::{MILLISECOND, Nanos};

/// Long enough that a burst of timers does not decide.
const WINDOW: Nanos = 50 * MILLISECOND;

pub(crate) struct Spinning {
    spin: Nanos,
    /// Of the worker's time.
    most_share: f64,
    is_affordable: bool,
    window_start: Nanos,
    /// How long the worker would have spun in this window.
    wanted: Nanos,
    /// When `lead` was last asked, and the precise deadline that was next then.
    last: Option<(Nanos, Nanos)>,
}

impl Spinning {
    pub(crate) fn new(spin: Nanos, most_share: f64) -> Self {
        Self { spin, most_share, is_affordable: true, window_start: 0, wanted: 0, last: None }
    }

    /// How long before the next precise timer, which is due at `deadline`, the worker is to stop sleeping.
    #[inline]
    pub(crate) fn lead(&mut self, now: Nanos, deadline: Option<Nanos>) -> Nanos {
        if let Some((then, due)) = self.last {
            let spin_start = due.saturating_sub(self.spin).max(then);
            self.wanted += now.min(due).saturating_sub(spin_start);
        }
        self.last = deadline.map(|due| (now, due));
        let elapsed = now - self.window_start;
        if elapsed >= WINDOW {
            self.is_affordable = self.wanted as f64 <= self.most_share * elapsed as f64;
            self.window_start = now;
            self.wanted = 0;
        }
        if self.is_affordable { self.spin } else { 0 }
    }

    /// Whether the worker would be spinning now if it could afford to. It is then not woken for each datagram either,
    /// as the timer's wake-up is about to serve them all.
    #[inline]
    pub(crate) fn naps_instead(&self, now: Nanos, deadline: Option<Nanos>) -> bool {
        !self.is_affordable && deadline.is_some_and(|due| due <= now + self.spin)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{MICROSECOND, SECOND};

    const SPIN: Nanos = 100 * MICROSECOND;

    /// The share of a second from `start` that a worker spends spinning, with so many precise timers in it.
    fn share_spun(spinning: &mut Spinning, start: Nanos, timers: u64) -> f64 {
        let mut spun = 0;
        let mut now = start;
        for timer in 1..=timers {
            let due = start + timer * SECOND / timers;
            spun += spinning.lead(now, Some(due)).min(due - now);
            now = due;
        }
        spun as f64 / SECOND as f64
    }

    #[test]
    fn a_worker_spins_only_while_that_stays_within_its_share() {
        let mut spinning = Spinning::new(SPIN, 0.25);
        assert_eq!(share_spun(&mut spinning, 0, 2000), 0.2);
        assert!(share_spun(&mut spinning, SECOND, 8000) < 0.09);
        assert_eq!(share_spun(&mut spinning, 2 * SECOND, 8000), 0.0);
        assert!(share_spun(&mut spinning, 3 * SECOND, 500) > 0.044);
    }

    #[test]
    fn a_worker_naps_only_where_it_cannot_afford_to_spin() {
        let mut spinning = Spinning::new(SPIN, 0.25);
        assert!(!spinning.naps_instead(0, Some(SPIN)));
        share_spun(&mut spinning, 0, 8000);
        let naps = [Some(SECOND + SPIN), Some(SECOND + SPIN + 1), None].map(|due| spinning.naps_instead(SECOND, due));
        assert_eq!(naps, [true, false, false]);
    }

    #[test]
    fn with_all_of_its_time_a_worker_always_spins() {
        assert_eq!(share_spun(&mut Spinning::new(SPIN, 1.0), 0, 20_000), 1.0);
    }
}
