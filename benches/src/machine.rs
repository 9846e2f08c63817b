//! What the whole machine has cost. On veth, a receiver's work in the kernel runs in its sender's time, so no process's
//! own figure compares.

use std::time::{Duration, Instant};

use aya::programs::loaded_programs;
use aya::sys::{Stats, enable_stats};
use procfs::{CurrentSI, KernelStats};

use crate::Result;

/// The cores that are busy over the next `span`. It goes by the idle time, which the kernel measures and does not sample.
pub(crate) fn busy_cores(span: Duration) -> Result<f64> {
    let idle_seconds = |stats: &KernelStats| {
        let ticks = stats.total.idle + stats.total.iowait.unwrap_or(0);
        ticks as f64 / procfs::ticks_per_second() as f64
    };
    let start = Instant::now();
    let before = KernelStats::current()?;
    std::thread::sleep(span);
    let after = KernelStats::current()?;
    let idle_cores = (idle_seconds(&after) - idle_seconds(&before)) / start.elapsed().as_secs_f64();
    Ok(after.cpu_time.len() as f64 - idle_cores)
}

/// The mean run time of the relay's XDP program over the next `span`, in microseconds. It is zero if there is none.
pub(crate) fn xdp_program_micros(span: Duration) -> Result<f64> {
    let totals = || {
        let mut programs = loaded_programs().flatten().filter(|program| program.name() == b"mcptt_forward");
        programs.by_ref().last().map_or((Duration::ZERO, 0), |program| (program.run_time(), program.run_count()))
    };
    // The kernel times its programs only while this is open, which has a cost of its own.
    let _timing = enable_stats(Stats::RunTime)?;
    let (time_before, runs_before) = totals();
    std::thread::sleep(span);
    let (time, runs) = totals();
    Ok(time.saturating_sub(time_before).as_secs_f64() * 1e6 / runs.saturating_sub(runs_before).max(1) as f64)
}
