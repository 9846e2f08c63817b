//! The kernel's clocks.

use crate::{MICROSECOND, MILLISECOND, Nanos, SECOND};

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

/// Whether the monotonic clock is known to be the host's own, and not shifted by a time namespace (time_namespaces(7)).
pub(crate) fn is_unshifted() -> bool {
    let Ok(offsets) = std::fs::read_to_string("/proc/self/timens_offsets") else {
        // The file is missing on a kernel without time namespaces, and also where /proc is not mounted.
        return std::path::Path::new("/proc/self/stat").exists();
    };
    offsets.lines().any(|line| line.split_whitespace().eq(["monotonic", "0", "0"]))
}

/// The monotonic clock as a BPF program reads it, which no time namespace shifts.
#[derive(Clone, Copy, Debug)]
pub(crate) struct HostClock {
    /// What our namespace adds, in nanoseconds.
    shift: i64,
}

impl HostClock {
    pub(crate) fn read() -> Self {
        Self::from_offsets(&std::fs::read_to_string("/proc/self/timens_offsets").unwrap_or_default())
    }

    fn from_offsets(offsets: &str) -> Self {
        let line = offsets.lines().find_map(|line| line.strip_prefix("monotonic")).unwrap_or_default();
        let mut numbers = line.split_whitespace().map(|number| number.parse::<i64>().unwrap_or(0));
        let seconds = numbers.next().unwrap_or(0);
        let nanos = numbers.next().unwrap_or(0);
        Self { shift: seconds * SECOND as i64 + nanos }
    }

    #[inline]
    pub(crate) fn to_ours(self, time: Nanos) -> Nanos {
        time.wrapping_add_signed(self.shift)
    }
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
    /// The offset before the latest step, and until when datagrams from before it may still be waiting.
    before_step: Option<(Nanos, Nanos)>,
}

/// NTP slews both clocks alike, so a change this large is a step.
const LEAST_STEP: Nanos = MILLISECOND;
const LONGEST_QUEUEING: Nanos = 5 * SECOND;

impl Reading {
    pub(crate) fn take() -> Self {
        let mut tries = 0;
        loop {
            let before = now();
            let wall = read(libc::CLOCK_REALTIME);
            let after = now();
            tries += 1;
            // A wide gap means that the thread lost its core between the reads.
            if after - before < 2 * MICROSECOND || tries == 3 {
                return Self { now: after, wall_offset: wall.wrapping_sub(before.midpoint(after)), before_step: None };
            }
        }
    }

    /// Takes the next reading, and returns it.
    pub(crate) fn renew(&mut self) -> Self {
        *self = Self::take().after(*self);
        *self
    }

    fn after(self, last: Self) -> Self {
        let has_stepped = (self.wall_offset.wrapping_sub(last.wall_offset) as i64).unsigned_abs() >= LEAST_STEP;
        let before_step = if has_stepped {
            Some((last.wall_offset, self.now + LONGEST_QUEUEING))
        } else {
            last.before_step.filter(|&(_, until)| self.now < until)
        };
        Self { before_step, ..self }
    }

    /// Around a step, the right reading of a timestamp is the latest one that is not in the future.
    pub(crate) fn monotonic(self, wall: Nanos) -> Nanos {
        let read = |offset: Nanos| Some(wall.wrapping_sub(offset)).filter(|&time| time <= self.now);
        let by_current_offset = read(self.wall_offset);
        let by_earlier_offset = self.before_step.and_then(|(offset, _)| read(offset));
        by_current_offset.max(by_earlier_offset).unwrap_or(self.now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_namespace_shifts_the_time_of_a_bpf_program() {
        let clock = HostClock::from_offsets("monotonic          -3 500000000\nboottime            7         0\n");
        assert_eq!(clock.to_ours(10 * SECOND), 7500 * MILLISECOND);
        assert_eq!(HostClock::from_offsets("").to_ours(SECOND), SECOND);
    }

    #[test]
    fn a_step_of_the_wall_clock_moves_no_arrival() {
        const OFFSET: Nanos = 1_800_000_000 * SECOND;
        let at = |now, wall_offset| Reading { now, wall_offset, before_step: None };
        for stepped in [OFFSET + SECOND, OFFSET - SECOND, OFFSET + 86_400 * SECOND, OFFSET - 86_400 * SECOND] {
            let (early, late, now) = (100 * SECOND, 100 * SECOND + 300, 100 * SECOND + 500);
            let reading = at(now, stepped).after(at(now - 1, stepped).after(at(early - 1, OFFSET)));
            assert_eq!([reading.monotonic(early + OFFSET), reading.monotonic(late + stepped)], [early, late]);
            assert!(at(106 * SECOND, stepped).after(reading).before_step.is_none());
        }
    }
}
