//! Network namespaces. Each thread is in one, and so are the threads and sockets that it makes while it is there.

use std::fs::File;
use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsRawFd, RawFd};

use super::check;

/// Keeps a network namespace alive.
#[derive(Debug)]
pub struct Namespace(File);

/// Takes the thread back to where it was when this is dropped.
#[derive(Debug)]
pub struct Visit {
    home: Namespace,
    /// It must be dropped on the thread that it was made on.
    thread: PhantomData<*const ()>,
}

impl Namespace {
    /// An empty one.
    pub(crate) fn new() -> io::Result<Self> {
        let _visit = Visit::begin()?;
        // SAFETY: the call takes no pointer, and moves only this thread.
        check(unsafe { libc::unshare(libc::CLONE_NEWNET) })?;
        Self::current()
    }

    /// Moves the calling thread there.
    pub fn enter(&self) -> io::Result<Visit> {
        let visit = Visit::begin()?;
        self.join()?;
        Ok(visit)
    }

    /// Does the work there, on the calling thread.
    pub fn inside<T>(&self, work: impl FnOnce() -> T) -> io::Result<T> {
        let _visit = self.enter()?;
        Ok(work())
    }

    pub(crate) fn fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }

    fn current() -> io::Result<Self> {
        File::open("/proc/thread-self/ns/net").map(Self)
    }

    fn join(&self) -> io::Result<()> {
        // SAFETY: the call takes no pointer, and moves only this thread.
        check(unsafe { libc::setns(self.fd(), libc::CLONE_NEWNET) }).map(drop)
    }
}

impl Visit {
    fn begin() -> io::Result<Self> {
        Ok(Self { home: Namespace::current()?, thread: PhantomData })
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        // A thread that may not go back stays in a network that reaches nothing, where its next step fails.
        _ = self.home.join();
    }
}
