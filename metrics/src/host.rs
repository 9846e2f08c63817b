//! The facts about a machine that bear on its figures.

use std::fs::read_to_string;

use procfs::process::Process;
use procfs::{CpuInfo, Current, CurrentSI, KernelStats, Meminfo};
use serde::{Deserialize, Serialize};

use crate::format;

/// The machine that a run was made on. A fact that the machine does not tell is null.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Host {
    /// The host name.
    pub name: Option<String>,
    /// The kernel's release.
    pub kernel: Option<String>,
    /// The processor architecture, such as `x86_64`.
    pub architecture: String,
    /// The model name of the first processor.
    pub cpu: Option<String>,
    /// How many cores the process may use.
    pub cores: usize,
    /// The total memory.
    pub memory_bytes: Option<u64>,
    /// The kernel's limit on a socket's receive buffer, in bytes.
    pub rmem_max: Option<u64>,
}

impl Host {
    /// Reads the facts of this machine. `cores` is how many the process may use.
    pub fn detect(cores: usize) -> Self {
        Self {
            name: sysctl("kernel/hostname"),
            kernel: sysctl("kernel/osrelease"),
            architecture: std::env::consts::ARCH.to_owned(),
            cpu: cpu_model(),
            cores,
            memory_bytes: Meminfo::current().ok().map(|memory| memory.mem_total),
            rmem_max: sysctl("net/core/rmem_max").and_then(|limit| limit.parse().ok()),
        }
    }

    /// The facts that are known, each with its name.
    pub(crate) fn facts(&self) -> Vec<(&'static str, String)> {
        let facts = [
            ("name", self.name.clone()),
            ("kernel", self.kernel.clone()),
            ("architecture", Some(self.architecture.clone())),
            ("cpu", self.cpu.clone()),
            ("cores", (self.cores > 0).then(|| self.cores.to_string())),
            ("memory", self.memory_bytes.map(rounded_memory)),
            ("rmem_max", self.rmem_max.map(format::count)),
        ];
        let mut known = Vec::new();
        for (name, value) in facts {
            if let Some(value) = value
                && !value.is_empty()
            {
                known.push((name, value));
            }
        }
        known
    }
}

/// To half a GiB, since the kernel reserves a little more or less on each boot.
fn rounded_memory(bytes: u64) -> String {
    let half_gibibytes = (bytes as f64 / 2_f64.powi(29)).round();
    format!("{} GiB", format::three_digits(half_gibibytes / 2.0))
}

/// How a run's note on stolen time begins. The share is stored nowhere else, so it is read back from the note.
const STEAL_NOTE: &str = "the hypervisor took ";

/// How much of the cores' time a hypervisor gives to others.
#[derive(Clone, Copy, Debug)]
pub struct Steal {
    at_start: Option<CpuTicks>,
}

impl Steal {
    /// Starts measuring.
    pub fn from_now() -> Self {
        Self { at_start: CpuTicks::now() }
    }

    /// The fraction of CPU time stolen since the start. `None` if the kernel does not tell, or if too little time has
    /// passed for its ticks to show it.
    pub fn share(&self) -> Option<f64> {
        const LEAST_TICKS: u64 = 200;
        let start = self.at_start?;
        let now = CpuTicks::now()?;
        let all = now.all.checked_sub(start.all)?;
        if all < LEAST_TICKS {
            return None;
        }
        let stolen = now.stolen.saturating_sub(start.stolen);
        Some(stolen as f64 / all as f64)
    }

    /// The note for a run from which this share of the CPU time was stolen.
    #[doc(hidden)]
    pub fn note(share: f64) -> String {
        let share = format::percent(share);
        format!("{STEAL_NOTE}{share} of this host's CPU time away, so times include waits for a core")
    }

    /// The share that such a note gives. `None` for any other note.
    pub(crate) fn share_in(note: &str) -> Option<f64> {
        // In a merged result, the shard's name comes first.
        let (_, rest) = note.split_once(STEAL_NOTE)?;
        let (percent, _) = rest.split_once('%')?;
        let percent: f64 = percent.parse().ok()?;
        Some(percent / 100.0)
    }
}

/// The time of all cores since boot, in the kernel's ticks.
#[derive(Clone, Copy, Debug)]
struct CpuTicks {
    stolen: u64,
    all: u64,
}

impl CpuTicks {
    fn now() -> Option<Self> {
        let time = KernelStats::current().ok()?.total;
        let stolen = time.steal?;
        // The time of guests is part of `user` and `nice` already (proc_stat(5)).
        let busy = time.user + time.nice + time.system + time.irq? + time.softirq?;
        let idle = time.idle + time.iowait?;
        Some(Self { stolen, all: busy + idle + stolen })
    }
}

/// The most memory that this process has had resident.
pub(crate) fn peak_memory() -> Option<u64> {
    let status = Process::myself().ok()?.status().ok()?;
    Some(status.vmhwm? * 1024)
}

fn cpu_model() -> Option<String> {
    let processors = CpuInfo::current().ok()?;
    processors.model_name(0).map(str::to_owned)
}

/// A kernel setting as text. `procfs` reads neither the host name nor `rmem_max`, and cuts the release's suffix off.
fn sysctl(name: &str) -> Option<String> {
    let text = read_to_string(format!("/proc/sys/{name}")).ok()?;
    Some(text.trim().to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn field(path: &str, name: &str) -> Option<String> {
        let text = read_to_string(path).unwrap();
        let line = text.lines().find(|line| line.starts_with(name))?;
        Some(line.split_once(':')?.1.trim().to_owned())
    }

    fn bytes(path: &str, name: &str) -> u64 {
        let text = field(path, name).unwrap();
        text.trim_end_matches(" kB").parse::<u64>().unwrap() * 1024
    }

    #[test]
    fn the_facts_are_those_in_proc() {
        let host = Host::detect(1);
        assert_eq!(host.cpu, field("/proc/cpuinfo", "model name"));
        assert_eq!(host.memory_bytes, Some(bytes("/proc/meminfo", "MemTotal")));
        assert!(CpuTicks::now().is_some_and(|ticks| ticks.all > ticks.stolen));

        // The kernel's count is approximate, and other tests allocate meanwhile.
        let ratio = peak_memory().unwrap() as f64 / bytes("/proc/self/status", "VmHWM") as f64;
        assert!((0.1..10.0).contains(&ratio), "{ratio}");
    }
}
