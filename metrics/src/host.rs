//! The facts about a machine that bear on its figures.

use std::fs::read_to_string;

use serde::{Deserialize, Serialize};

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
