//! Why XDP cannot be used.

use std::error::Error;
use std::io;

/// Something that XDP needs and this host lacks.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{found}; {fix}")]
pub struct Refusal {
    /// What the host has, in words.
    pub found: String,
    /// What to change.
    pub fix: String,
}

impl Refusal {
    pub(crate) fn new(found: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { found: found.into(), fix: fix.into() }
    }

    /// For a step that has no likelier cause than the kernel itself. `step` reads as in "load the XDP program".
    pub(crate) fn of_step(step: &str, error: &(dyn Error + 'static)) -> Self {
        let fix = match os_code(error) {
            Some(libc::EPERM | libc::EACCES) => "run as root, outside any user namespace or seccomp profile",
            Some(libc::EMFILE) => "raise the limit on open files with ulimit -n",
            Some(libc::ENOMEM | libc::ENOBUFS) => "raise the limit on locked memory with ulimit -l",
            _ => "it needs Linux 6.1 or later, built with CONFIG_BPF_SYSCALL and CONFIG_XDP_SOCKETS",
        };
        Self::new(format!("cannot {step}: {}", root_cause(error)), fix)
    }
}

fn root_cause<'a>(mut error: &'a (dyn Error + 'static)) -> &'a (dyn Error + 'static) {
    while let Some(source) = error.source() {
        error = source;
    }
    error
}

/// The `errno` at the bottom of an error.
pub(super) fn os_code(error: &(dyn Error + 'static)) -> Option<i32> {
    root_cause(error).downcast_ref::<io::Error>()?.raw_os_error()
}
