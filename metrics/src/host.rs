//! The facts about a machine that bear on its figures.

use std::fs::read_to_string;

use serde::{Deserialize, Serialize};

use crate::format;

/// A fact that the machine does not tell is null.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Host {
    pub name: Option<String>,
    pub kernel: Option<String>,
    pub architecture: String,
    pub cpu: Option<String>,
    /// Those that the process may use.
    pub cores: usize,
    pub memory_bytes: Option<u64>,
    pub rmem_max: Option<u64>,
}

impl Host {
    pub fn detect(cores: usize) -> Self {
        let line = |path: &str| Some(read_to_string(path).ok()?.trim().to_owned());
        Self {
            name: line("/proc/sys/kernel/hostname"),
            kernel: line("/proc/sys/kernel/osrelease"),
            architecture: std::env::consts::ARCH.to_owned(),
            cpu: field("/proc/cpuinfo", "model name"),
            cores,
            memory_bytes: bytes("/proc/meminfo", "MemTotal"),
            rmem_max: line("/proc/sys/net/core/rmem_max").and_then(|limit| limit.parse().ok()),
        }
    }

    /// Memory is rounded, since the kernel reserves a little more or less on each boot.
    pub(crate) fn facts(&self) -> Vec<(&'static str, String)> {
        let memory =
            |bytes: u64| format!("{} GiB", format::three_digits((bytes as f64 / 2_f64.powi(29)).round() / 2.0));
        let facts = [
            ("name", self.name.clone()),
            ("kernel", self.kernel.clone()),
            ("architecture", Some(self.architecture.clone())),
            ("cpu", self.cpu.clone()),
            ("cores", (self.cores > 0).then(|| self.cores.to_string())),
            ("memory", self.memory_bytes.map(memory)),
            ("rmem_max", self.rmem_max.map(format::count)),
        ];
        facts.into_iter().filter_map(|(name, value)| Some((name, value.filter(|value| !value.is_empty())?))).collect()
    }
}

/// How much of the cores' time a hypervisor gives to others.
#[derive(Clone, Copy, Debug)]
pub struct Steal {
    /// In the kernel's ticks: stolen, and in all.
    at_start: Option<(u64, u64)>,
}

impl Steal {
    pub fn from_now() -> Self {
        Self { at_start: steal_ticks() }
    }

    /// `None` if the kernel does not tell, or if too little time has passed for its ticks to show it.
    pub fn share(&self) -> Option<f64> {
        const LEAST_TICKS: u64 = 200;
        let (start, now) = (self.at_start?, steal_ticks()?);
        let all = now.1.checked_sub(start.1).filter(|&all| all >= LEAST_TICKS)?;
        Some(now.0.saturating_sub(start.0) as f64 / all as f64)
    }
}

/// The columns after the eighth repeat parts of the first two (proc_stat(5)).
fn steal_ticks() -> Option<(u64, u64)> {
    let text = read_to_string("/proc/stat").ok()?;
    let ticks: Vec<u64> =
        text.lines().next()?.split_whitespace().skip(1).take(8).map_while(|cell| cell.parse().ok()).collect();
    Some((*ticks.get(7)?, ticks.iter().sum()))
}

/// The most memory that this process has had resident.
pub(crate) fn peak_memory() -> Option<u64> {
    bytes("/proc/self/status", "VmHWM")
}

fn field(path: &str, name: &str) -> Option<String> {
    let text = read_to_string(path).ok()?;
    let (_, value) = text.lines().filter_map(|line| line.split_once(':')).find(|(key, _)| key.trim() == name)?;
    Some(value.trim().to_owned())
}

fn bytes(path: &str, name: &str) -> Option<u64> {
    Some(field(path, name)?.strip_suffix(" kB")?.parse::<u64>().ok()? * 1024)
}
