//! Thin, safe wrappers around system calls.

pub(crate) mod allocator;
pub(crate) mod cache;
pub(crate) mod clock;
pub(crate) mod control;
pub(crate) mod ethtool;
pub(crate) mod event;
pub(crate) mod mapping;
pub(crate) mod namespace;
pub(crate) mod process;
pub(crate) mod socket;
pub(crate) mod tcp;

/// Turns the C convention of -1 and `errno` into a `Result`.
pub(crate) fn check(result: libc::c_int) -> std::io::Result<libc::c_int> {
    if result < 0 { Err(std::io::Error::last_os_error()) } else { Ok(result) }
}
