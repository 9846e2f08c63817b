//! The cores that a program can keep busy.

use std::thread;

/// The cores to size and place workers by.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cores {
    /// The CPU set, in order.
    pub allowed: Vec<usize>,
    /// The whole cores that a cgroup's CPU quota pays for, where that is fewer than the CPU set has.
    pub quota: Option<usize>,
}

impl Cores {
    /// Reads the CPU set and the quota of the calling thread.
    pub fn of_this_host() -> Self {
        let allowed = crate::allowed_cores();
        // The standard library reads the quota of both versions of cgroups, and of every parent group.
        let usable = thread::available_parallelism().map_or(allowed.len(), usize::from);
        let quota = if usable < allowed.len() { Some(usable) } else { None };
        Self { allowed, quota }
    }

    /// How many threads can run all the time. When a quota runs out, the kernel stops every thread until its next period.
    pub fn usable(&self) -> usize {
        self.quota.unwrap_or(self.allowed.len())
    }
}
