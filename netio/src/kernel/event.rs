//! Descriptors that wake a waiting worker: an eventfd, and a timerfd.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering};

use super::{check, clock};
use crate::Nanos;

#[derive(Debug)]
pub(crate) struct Event {
    file: File,
    /// Saves the system call while a wake-up is already on its way.
    raised: AtomicBool,
}

impl Event {
    pub(crate) fn new() -> io::Result<Self> {
        // SAFETY: the call takes no pointer, and nothing else owns the descriptor that it returns.
        let file = unsafe { File::from_raw_fd(check(libc::eventfd(0, libc::EFD_NONBLOCK | libc::EFD_CLOEXEC))?) };
        Ok(Self { file, raised: AtomicBool::new(false) })
    }

    pub(crate) fn raise(&self) {
        if !self.raised.swap(true, Ordering::AcqRel) {
            // The only failure is a full counter, and then the descriptor is readable already.
            _ = (&self.file).write(&1_u64.to_ne_bytes());
        }
    }

    pub(crate) fn is_raised(&self) -> bool {
        self.raised.load(Ordering::Acquire)
    }

    /// Call it before looking for the work, or a raise in between would be lost.
    pub(crate) fn clear(&self) {
        _ = (&self.file).read(&mut [0; 8]);
        self.raised.swap(false, Ordering::AcqRel);
    }

    pub(crate) fn fd(&self) -> RawFd {
        self.file.as_raw_fd()
    }
}

/// Waits until one of them is readable, or at most so long.
pub(crate) fn await_readable<const N: usize>(descriptors: [RawFd; N], timeout: std::time::Duration) {
    let mut watched = descriptors.map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 });
    // SAFETY: `watched` has N entries for the kernel to fill.
    unsafe { libc::poll(watched.as_mut_ptr(), N as libc::nfds_t, timeout.as_millis() as libc::c_int) };
}

/// `epoll_wait` rounds its timeout up to a millisecond, and this does not.
#[derive(Debug)]
pub(crate) struct Alarm(File);

impl Alarm {
    pub(crate) fn new() -> io::Result<Self> {
        let flags = libc::TFD_NONBLOCK | libc::TFD_CLOEXEC;
        // SAFETY: the call takes no pointer, and nothing else owns the descriptor that it returns.
        unsafe { Ok(Self(File::from_raw_fd(check(libc::timerfd_create(libc::CLOCK_MONOTONIC, flags))?))) }
    }

    /// Also clears an earlier expiry, so the descriptor never needs reading.
    pub(crate) fn set(&self, deadline: Nanos) -> io::Result<()> {
        let time = libc::itimerspec { it_interval: clock::timespec(0), it_value: clock::timespec(deadline.max(1)) };
        // SAFETY: `time` is valid for the call, and the old value is not asked for.
        check(unsafe { libc::timerfd_settime(self.fd(), libc::TFD_TIMER_ABSTIME, &time, std::ptr::null_mut()) })
            .map(drop)
    }

    pub(crate) fn fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
