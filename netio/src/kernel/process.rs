//! Cores, scheduling and limits.

use std::io;
use std::os::fd::RawFd;

use super::check;

fn empty_core_set() -> libc::cpu_set_t {
    // SAFETY: the set is a plain bit mask, and all zeros is the empty one.
    unsafe { std::mem::zeroed() }
}

/// The cores that this thread may run on, in order. It is empty if the kernel will not say.
pub fn allowed_cores() -> Vec<usize> {
    let mut set = empty_core_set();
    // SAFETY: the size is that of `set`. A failed call leaves it empty.
    unsafe { libc::sched_getaffinity(0, size_of_val(&set), &mut set) };
    // SAFETY: every index is below the set's size.
    (0..libc::CPU_SETSIZE as usize).filter(|&core| unsafe { libc::CPU_ISSET(core, &set) }).collect()
}

pub(crate) fn pin_to(core: usize) -> io::Result<()> {
    if core >= libc::CPU_SETSIZE as usize {
        return Err(io::ErrorKind::InvalidInput.into());
    }
    let mut set = empty_core_set();
    // SAFETY: the index was checked above, and the size is that of `set`.
    check(unsafe {
        libc::CPU_SET(core, &mut set);
        libc::sched_setaffinity(0, size_of_val(&set), &set)
    })
    .map(drop)
}

/// Asks for prompt wake-ups. Neither request needs a privilege, and a refusal only shows as more lag.
pub(crate) fn prefer_punctuality() {
    // SAFETY: this prctl takes no pointer. It cuts the 50 µs by which the kernel may put timers off.
    unsafe { libc::prctl(libc::PR_SET_TIMERSLACK, 1 as libc::c_ulong) };

    // SAFETY: the struct holds only integers.
    let mut attributes: libc::sched_attr = unsafe { std::mem::zeroed() };
    let size = size_of_val(&attributes);
    // SAFETY: the kernel writes at most `size` bytes to `attributes`.
    let known = unsafe { libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size, 0) } == 0;
    if known && attributes.sched_policy == libc::SCHED_OTHER as u32 {
        // From Linux 6.12 on, a thread with a short slice pre-empts others when it wakes.
        attributes.sched_runtime = 100 * crate::MICROSECOND;
        // SAFETY: `attributes` is what the kernel just filled in, its size field included.
        unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) };
    }
}

/// Lifts the soft limit on open files to the hard one, and returns the limit now in force.
pub fn raise_descriptor_limit() -> io::Result<u64> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is a valid rlimit for the kernel to fill.
    check(unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) })?;
    let raised = libc::rlimit { rlim_cur: limit.rlim_max, ..limit };
    // SAFETY: `raised` is valid for the call.
    let done = unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &raised) } == 0;
    Ok(if done { raised.rlim_cur } else { limit.rlim_cur })
}

/// Makes the kernel size the table of open files now. Each later doubling would stall a worker for tens of milliseconds,
/// because in a process with threads it waits for an RCU grace period. `any` is any open descriptor.
pub(crate) fn grow_descriptor_table(any: RawFd) {
    /// The table takes eight bytes for each.
    const MOST: libc::rlim_t = 1 << 19;
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is a valid rlimit for the kernel to fill. A failed call leaves it zero.
    unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) };
    let highest = limit.rlim_cur.min(MOST).saturating_sub(1) as libc::c_int;
    // SAFETY: the call takes no pointer, and makes a copy only under a number that is free.
    if let Ok(copy) = check(unsafe { libc::fcntl(any, libc::F_DUPFD_CLOEXEC, highest) }) {
        // SAFETY: nothing else knows of the copy.
        unsafe { libc::close(copy) };
    }
}
