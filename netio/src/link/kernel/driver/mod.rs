//! The two ways of waiting for and receiving real datagrams, and the choice between them.

mod buffer_ring;
mod epoll;
mod uring;

use std::str::FromStr;
use std::{fmt, io};

use crate::{Io, Nanos, Worker};

/// The longest UDP payload.
const LARGE_PAYLOAD: usize = 65_535;

/// The kernel's interface through which a worker waits and receives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backend {
    /// io_uring, with multishot receives. It needs Linux 6.1 or later.
    Uring,
    /// epoll and `recvmmsg`.
    Mio,
    /// AF_XDP, beside io_uring or else mio for the waiting and for all that stays with the kernel's sockets.
    Xdp,
}

impl fmt::Display for Backend {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Uring => "uring",
            Self::Mio => "mio",
            Self::Xdp => "xdp",
        })
    }
}

/// The backend that the user asks for: `auto`, `uring` or `mio`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum BackendChoice {
    /// io_uring, or mio where that is refused.
    #[default]
    Auto,
    /// This one, or an error.
    Only(Backend),
}

impl FromStr for BackendChoice {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        match name {
            "auto" => Ok(Self::Auto),
            "uring" => Ok(Self::Only(Backend::Uring)),
            "mio" => Ok(Self::Only(Backend::Mio)),
            _ => Err("expected auto, uring or mio"),
        }
    }
}

/// Why a backend cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DriverError {
    /// The kernel refused to set up a ring.
    #[error("io_uring is refused ({0}): {cause}", cause = likely_cause(.0))]
    Uring(io::Error),
    /// The kernel refused an epoll set or a timer.
    #[error("cannot set up epoll: {}", crate::with_remedy(.0))]
    Mio(io::Error),
}

fn likely_cause(error: &io::Error) -> &'static str {
    let disabled =
        || std::fs::read_to_string("/proc/sys/kernel/io_uring_disabled").is_ok_and(|value| value.trim() != "0");
    match error.raw_os_error() {
        Some(libc::EPERM) if disabled() => "the sysctl kernel.io_uring_disabled is set",
        Some(libc::EPERM | libc::EACCES) => "a seccomp or security profile forbids it, as Docker's default one does",
        Some(libc::ENOSYS) => "the kernel was built without it, or a seccomp profile hides it",
        Some(libc::EINVAL) => "the ring features that we use need Linux 6.1 or later",
        Some(libc::ENOMEM) => "the limit on locked memory is too low; raise it with ulimit -l",
        Some(libc::EMFILE) => "the limit on open files is too low; raise it with ulimit -n",
        _ => "the kernel gives no more detail",
    }
}

/// One driver for each worker, all of one backend.
pub struct Drivers {
    /// The backend in use.
    pub backend: Backend,
    /// Why io_uring is not in use, where mio took over by itself.
    pub fallback: Option<DriverError>,
    /// One to give to each [`crate::spawn`].
    pub drivers: Vec<Driver>,
}

impl Drivers {
    /// Makes `count` drivers.
    pub fn new(choice: BackendChoice, count: usize) -> Result<Self, DriverError> {
        let all = |backend: Backend| -> Result<Self, DriverError> {
            let drivers = (0..count).map(|_| Driver::new(backend)).collect::<Result<_, _>>()?;
            Ok(Self { backend, fallback: None, drivers })
        };
        match choice {
            BackendChoice::Only(Backend::Xdp) => {
                Ok(Self { backend: Backend::Xdp, ..Self::new(BackendChoice::Auto, count)? })
            }
            BackendChoice::Only(backend) => all(backend),
            BackendChoice::Auto => match all(Backend::Uring) {
                Ok(drivers) => Ok(drivers),
                Err(why) => Ok(Self { fallback: Some(why), ..all(Backend::Mio)? }),
            },
        }
    }
}

/// Waits for one worker's sockets and timers, and reads its datagrams.
pub struct Driver(Kind);

enum Kind {
    Uring(Box<uring::Uring>),
    Mio(Box<epoll::Epoll>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wait {
    No,
    Until(Nanos),
    Forever,
}

impl Driver {
    fn new(backend: Backend) -> Result<Self, DriverError> {
        Ok(Self(match backend {
            Backend::Uring | Backend::Xdp => Kind::Uring(Box::new(uring::Uring::new().map_err(DriverError::Uring)?)),
            Backend::Mio => Kind::Mio(Box::new(epoll::Epoll::new().map_err(DriverError::Mio)?)),
        }))
    }

    /// Called once, on the worker's own thread.
    pub(crate) fn start(&mut self, io: &mut Io) -> io::Result<()> {
        match &mut self.0 {
            Kind::Uring(driver) => driver.start(io),
            Kind::Mio(driver) => driver.start(io),
        }
    }

    /// Waits, then gives the worker a bounded number of datagrams.
    pub(crate) fn poll(&mut self, io: &mut Io, worker: &mut impl Worker, wait: Wait) -> io::Result<()> {
        match &mut self.0 {
            Kind::Uring(driver) => driver.poll(io, worker, wait),
            Kind::Mio(driver) => driver.poll(io, worker, wait),
        }
    }
}
