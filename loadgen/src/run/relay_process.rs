//! What an outside relay's process costs while the run measures.

use std::fs;
use std::time::Instant;

use mcptt_metrics::RelayProcess;

use super::Error;

/// The unit of times in /proc, which Linux fixes at 100 a second for programs.
const TICK_US: f64 = 10_000.0;

pub(super) struct ProcessWatch {
    pid: u32,
    /// The first and the last reading: when, and the CPU time in microseconds.
    readings: Option<[(Instant, f64); 2]>,
    peak_memory_bytes: u64,
    pub(super) has_ended: bool,
}

impl ProcessWatch {
    pub(super) fn new(pid: u32) -> Result<Self, Error> {
        let watch = Self { pid, readings: None, peak_memory_bytes: 0, has_ended: false };
        watch
            .read()
            .map(|_| watch)
            .ok_or_else(|| Error::Setup(format!("relay.pid: there is no process {pid} on this host")))
    }

    /// CPU time in microseconds, and resident bytes. `None` for a process that has ended.
    fn read(&self) -> Option<(f64, u64)> {
        let (stat, status) = (
            fs::read_to_string(format!("/proc/{}/stat", self.pid)).ok()?,
            fs::read_to_string(format!("/proc/{}/status", self.pid)).ok()?,
        );
        // The name in brackets may hold blanks. User and system time are the 12th and 13th fields behind it.
        let ticks: f64 = stat
            .rsplit_once(')')?
            .1
            .split_whitespace()
            .skip(11)
            .take(2)
            .filter_map(|field| field.parse::<f64>().ok())
            .sum();
        let resident = status
            .lines()
            .find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB")?.trim().parse::<u64>().ok())?;
        Some((ticks * TICK_US, resident * 1024))
    }

    pub(super) fn sample(&mut self, is_measuring: bool) {
        let reading = self.read().filter(|_| !self.has_ended);
        self.has_ended = reading.is_none();
        if let Some((cpu_us, resident)) = reading {
            self.peak_memory_bytes = self.peak_memory_bytes.max(resident);
            if is_measuring {
                self.readings.get_or_insert([(Instant::now(), cpu_us); 2])[1] = (Instant::now(), cpu_us);
            }
        }
    }

    pub(super) fn result(&self) -> RelayProcess {
        let mut process = RelayProcess::default();
        let share = |[first, last]: [(Instant, f64); 2]| {
            (last.0 > first.0).then(|| (last.1 - first.1) / 1e6 / (last.0 - first.0).as_secs_f64())
        };
        (process.pid, process.cores_used, process.peak_memory_bytes) =
            (self.pid, self.readings.and_then(share), self.peak_memory_bytes);
        process
    }
}
