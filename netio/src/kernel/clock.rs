//! The kernel's clocks.

use crate::{MICROSECOND, Nanos, SECOND};

fn read(clock: libc::clockid_t) -> Nanos {
    let mut time = timespec(0);
    // SAFETY: `time` is a valid timespec for the kernel to fill.
    unsafe { libc::clock_gettime(clock, &mut time) };
    nanos(time)
}

pub(crate) fn timespec(time: Nanos) -> libc::timespec {
    libc::timespec { tv_sec: (time / SECOND) as _, tv_nsec: (time % SECOND) as _ }
}

pub(crate) fn nanos(time: libc::timespec) -> Nanos {
    (time.tv_sec as Nanos).wrapping_mul(SECOND).wrapping_add(time.tv_nsec as Nanos)
}

/// The monotonic clock.
pub fn now() -> Nanos {
    read(libc::CLOCK_MONOTONIC)
}

/// The CPU time of the calling thread, in the kernel and out of it.
pub fn thread_cpu_time() -> Nanos {
    read(libc::CLOCK_THREAD_CPUTIME_ID)
}

/// What to add to the monotonic clock to get Unix time.
pub fn wall_clock_offset() -> Nanos {
    Reading::take().wall_offset
}

pub(crate) fn sleep_until(deadline: Nanos) {
    // SAFETY: the timespec is valid for the call, and no remainder is asked for.
    unsafe {
        libc::clock_nanosleep(libc::CLOCK_MONOTONIC, libc::TIMER_ABSTIME, &timespec(deadline), std::ptr::null_mut())
    };
}

/// Both clocks at one instant. Receive timestamps are on the wall clock, which can step, so each batch takes its own.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reading {
    pub(crate) now: Nanos,
    wall_offset: Nanos,
}

impl Reading {
    pub(crate) fn take() -> Self {
        let mut tries = 0;
        loop {
            let (before, wall, after) = (now(), read(libc::CLOCK_REALTIME), now());
            tries += 1;
            // A wide gap means that the thread lost its core between the reads.
            if after - before < 2 * MICROSECOND || tries == 3 {
                return Self { now: after, wall_offset: wall.wrapping_sub(before.midpoint(after)) };
            }
        }
    }

    pub(crate) fn monotonic(self, wall: Nanos) -> Nanos {
        wall.wrapping_sub(self.wall_offset).min(self.now)
    }
}
