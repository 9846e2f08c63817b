//! What an outside relay's process costs while the run measures.

use std::time::Instant;

use mcptt_metrics::RelayProcess;
use procfs::process::Process;

use crate::model::Error;

#[derive(Clone, Copy)]
struct Reading {
    at: Instant,
    cpu_seconds: f64,
    resident_bytes: u64,
}

impl Reading {
    /// `None` for a process that has ended.
    fn of(pid: u32) -> Option<Self> {
        let process = Process::new(pid.try_into().ok()?).ok()?;
        let stat = process.stat().ok()?;
        // A process that has ended, but that its parent has not yet waited for, has no memory.
        let resident_kib = process.status().ok()?.vmrss?;
        let cpu_seconds = (stat.utime + stat.stime) as f64 / procfs::ticks_per_second() as f64;
        Some(Self { at: Instant::now(), cpu_seconds, resident_bytes: resident_kib * 1024 })
    }
}

pub(super) struct ProcessWatch {
    pid: u32,
    /// The first and the last reading while the run measured.
    first: Option<Reading>,
    last: Option<Reading>,
    peak_memory_bytes: u64,
    pub(super) has_ended: bool,
}

impl ProcessWatch {
    pub(super) fn new(pid: u32) -> Result<Self, Error> {
        if Reading::of(pid).is_none() {
            return Err(Error::Setup(format!("relay.pid: there is no process {pid} on this host")));
        }
        Ok(Self { pid, first: None, last: None, peak_memory_bytes: 0, has_ended: false })
    }

    pub(super) fn sample(&mut self, is_measuring: bool) {
        // Another process may have got its number since.
        if self.has_ended {
            return;
        }
        let Some(reading) = Reading::of(self.pid) else {
            self.has_ended = true;
            return;
        };
        self.peak_memory_bytes = self.peak_memory_bytes.max(reading.resident_bytes);
        if is_measuring {
            self.first.get_or_insert(reading);
            self.last = Some(reading);
        }
    }

    pub(super) fn result(&self) -> RelayProcess {
        let mut process = RelayProcess::default();
        process.pid = self.pid;
        process.peak_memory_bytes = self.peak_memory_bytes;
        if let (Some(first), Some(last)) = (self.first, self.last)
            && last.at > first.at
        {
            process.cores_used = Some((last.cpu_seconds - first.cpu_seconds) / (last.at - first.at).as_secs_f64());
        }
        process
    }
}
