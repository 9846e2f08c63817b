//! The named timers of one machine.

use std::marker::PhantomData;

use crate::Nanos;

/// A fieldless enum of `N` timers.
pub(crate) trait TimerName<const N: usize>: Copy {
    /// In the order of the discriminants.
    const ALL: [Self; N];

    fn index(self) -> usize;
}

/// Declares a timer enum and its [`TimerName`].
macro_rules! timers {
    ($(#[$meta:meta])* $visibility:vis enum $name:ident[$count:literal] { $($(#[$doc:meta])* $timer:ident),+ $(,)? }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        $visibility enum $name { $($(#[$doc])* $timer),+ }

        impl $crate::deadlines::TimerName<$count> for $name {
            const ALL: [Self; $count] = [$(Self::$timer),+];

            fn index(self) -> usize {
                self as usize
            }
        }
    };
}
pub(crate) use timers;

/// Half the size of an `Option`, which counts with a million UEs. It never leaves this file.
const STOPPED: Nanos = Nanos::MAX;

#[derive(Clone, Debug)]
pub(crate) struct Deadlines<T, const N: usize>([Nanos; N], PhantomData<T>);

impl<T, const N: usize> Default for Deadlines<T, N> {
    fn default() -> Self {
        Self([STOPPED; N], PhantomData)
    }
}

impl<T: TimerName<N>, const N: usize> Deadlines<T, N> {
    pub(crate) fn start(&mut self, timer: T, due: Nanos) {
        self.0[timer.index()] = due;
    }

    /// Moves a running timer, but never to an earlier time.
    pub(crate) fn postpone(&mut self, timer: T, due: Nanos) {
        if self.is_running(timer) {
            self.start(timer, due.max(self.0[timer.index()]));
        }
    }

    pub(crate) fn start_unless_running(&mut self, timer: T, due: Nanos) {
        if !self.is_running(timer) {
            self.start(timer, due);
        }
    }

    pub(crate) fn stop(&mut self, timer: T) {
        self.0[timer.index()] = STOPPED;
    }

    pub(crate) fn stop_each(&mut self, timers: impl IntoIterator<Item = T>) {
        for timer in timers {
            self.stop(timer);
        }
    }

    pub(crate) fn stop_all(&mut self) {
        *self = Self::default();
    }

    pub(crate) fn is_running(&self, timer: T) -> bool {
        self.0[timer.index()] != STOPPED
    }

    /// Of timers that are due together, the one that is declared first wins.
    pub(crate) fn earliest(&self) -> Option<(T, Nanos)> {
        let (timer, due) = T::ALL.into_iter().zip(self.0).min_by_key(|&(_, due)| due)?;
        if due == STOPPED { None } else { Some((timer, due)) }
    }

    /// Stops and returns the earliest timer, if it is due.
    pub(crate) fn take_due(&mut self, now: Nanos) -> Option<(T, Nanos)> {
        let (timer, due) = self.earliest()?;
        if due > now {
            return None;
        }
        self.stop(timer);
        Some((timer, due))
    }
}
