//! Whether this host can carry a profile, and what to change where it cannot.

use std::fmt;
use std::fs::read_to_string;

use mcptt_metrics::{Host, format};
use mcptt_netio::{Backend, BackendChoice, Drivers};
use serde::Serialize;

use super::{Estimate, Plan};
use crate::Profile;
use crate::profile::Addressing;

/// Rings, timers, control sockets and result files.
const DESCRIPTORS_PER_WORKER: u64 = 16;
/// Measured with every UE in a call through the embedded relay.
const BYTES_PER_BUSY_UE: u64 = 2_500;
/// Measured for a UE that can make private calls with voice.
const BYTES_PER_IDLE_UE: u64 = 750;

/// One thing about the host that bears on a run.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct HostCheck {
    pub subject: &'static str,
    pub found: String,
    /// Null where nothing needs to change.
    pub fix: Option<String>,
}

impl HostCheck {
    /// It sends nothing.
    pub fn all(profile: &Profile) -> Vec<Self> {
        let cores = mcptt_netio::allowed_cores();
        let plan = Plan::new(profile, &cores);
        let (threads, load) = (plan.cores.len() + plan.relay_cores.len(), Estimate::of(&plan));
        let rings = Drivers::new(BackendChoice::Only(Backend::Uring), threads).err().map(|error| error.to_string());
        let is_short_of_locked_memory = rings.as_ref().is_some_and(|cause| cause.contains("ulimit -l"));
        let checks = [
            Some(io_uring(rings, plan.backend)),
            buffer("receive buffers", "rmem_max", plan.tuning.socket_buffer),
            buffer("send buffers", "wmem_max", plan.tuning.socket_buffer),
            descriptors(&plan, &load, threads),
            locked_memory(is_short_of_locked_memory),
            Some(self::cores(cores.len(), threads)),
            memory(&load),
        ];
        checks.into_iter().flatten().collect()
    }

    fn new(subject: &'static str, found: String, is_fine: bool, fix: String) -> Self {
        Self { subject, found, fix: (!is_fine).then_some(fix) }
    }
}

fn io_uring(refusal: Option<String>, choice: BackendChoice) -> HostCheck {
    let allow =
        "allow it (Linux 6.1, sysctl -w kernel.io_uring_disabled=0, docker run --security-opt seccomp=unconfined)";
    let fix = match choice {
        BackendChoice::Auto => format!("{allow}, or let the run fall back to mio"),
        BackendChoice::Only(_) => format!("{allow}, or use --backend mio"),
    };
    let is_fine = refusal.is_none() || choice == BackendChoice::Only(Backend::Mio);
    HostCheck::new("io_uring", refusal.unwrap_or("available".to_owned()), is_fine, fix)
}

fn buffer(subject: &'static str, sysctl: &str, wanted: usize) -> Option<HostCheck> {
    let limit: u64 = read_to_string(format!("/proc/sys/net/core/{sysctl}")).ok()?.trim().parse().ok()?;
    let found = format!("{} bytes at most, and {} are asked for", format::count(limit), format::count(wanted as u64));
    Some(HostCheck::new(subject, found, limit >= wanted as u64, format!("sysctl -w net.core.{sysctl}={wanted}")))
}

fn descriptors(plan: &Plan, load: &Estimate, threads: usize) -> Option<HostCheck> {
    let has_own_ports = plan.relay.ports == mcptt_relay::PortMode::PerLeg || plan.ues.addressing == Addressing::Shared;
    // Each side of a call has ports for RTP, RTCP and floor control.
    let of_relay = if has_own_ports && !plan.relay_cores.is_empty() { 6 * load.concurrent_calls } else { 0 };
    let needed = crate::engine::sockets_needed(plan) + of_relay + DESCRIPTORS_PER_WORKER * threads as u64;
    let limit = mcptt_netio::raise_descriptor_limit().ok()?;
    let found = format!("{} at most, and about {} are needed", format::count(limit), format::count(needed));
    let fix = format!("ulimit -n {0} as root, or LimitNOFILE={0} under systemd", (2 * needed).next_power_of_two());
    Some(HostCheck::new("open files", found, limit >= needed, fix))
}

/// What the rings take differs between kernels, so it is tried and not worked out.
fn locked_memory(is_short: bool) -> Option<HostCheck> {
    let limit = process_limit("Max locked memory")?;
    let found = limit.parse().map_or(limit.clone(), format::bytes);
    let found = if is_short { found + ", which is too little for the rings" } else { found };
    let fix = "ulimit -l 65536 as root, or LimitMEMLOCK=64M under systemd".to_owned();
    Some(HostCheck::new("locked memory", found, !is_short, fix))
}

fn cores(allowed: usize, threads: usize) -> HostCheck {
    // The standard library also counts a container's CPU quota, which stalls every worker when it runs out.
    let usable = std::thread::available_parallelism().map_or(allowed, usize::from);
    let quota = if usable < allowed { format!(", but a CPU quota of {usable},") } else { String::new() };
    let found = format!("{}{quota} for {}", format::plural(allowed, "core"), format::plural(threads, "worker"));
    let fix = format!(
        "give the run {threads} whole cores, or lower workers and relay.workers, or use a relay on another host"
    );
    HostCheck::new("cores", found, usable.min(allowed) >= threads, fix)
}

fn memory(load: &Estimate) -> Option<HostCheck> {
    let (total, needed) = (memory_limit()?, u64::from(load.ues) * BYTES_PER_BUSY_UE);
    let found = format!("{}, and the UEs take up to {}", format::bytes(total), format::bytes(needed));
    Some(HostCheck::new("memory", found, total >= needed, "lower ues.count, or use more hosts".to_owned()))
}

/// The least of the host's memory, the container's and `ulimit -v`.
fn memory_limit() -> Option<u64> {
    let of_container = read_to_string("/sys/fs/cgroup/memory.max").ok().and_then(|limit| limit.trim().parse().ok());
    let of_process = process_limit("Max address space").and_then(|limit| limit.parse().ok());
    [Host::detect(0).memory_bytes, of_container, of_process].into_iter().flatten().min()
}

fn process_limit(name: &str) -> Option<String> {
    let limits = read_to_string("/proc/self/limits").ok()?;
    Some(limits.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.to_owned())
}

/// Refuses what would end with the kernel killing the process. An error is the cause.
pub(crate) fn check_memory(plan: &Plan) -> Result<(), String> {
    let has_voice = plan.private_calls.is_some_and(|calls| calls.media);
    let needed = u64::from(plan.ues.count) * if has_voice { BYTES_PER_IDLE_UE } else { 0 };
    memory_limit().filter(|&limit| limit < needed).map_or(Ok(()), |limit| {
        let (ues, needed, limit) = (format::count(plan.ues.count.into()), format::bytes(needed), format::bytes(limit));
        Err(format!(
            "{ues} UEs take {needed} of memory, and this process may have {limit}; lower ues.count, or use more hosts"
        ))
    })
}

impl fmt::Display for HostCheck {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "{:<4}  {}: {}", if self.fix.is_some() { "warn" } else { "ok" }, self.subject, self.found)?;
        self.fix.iter().try_for_each(|fix| writeln!(out, "      fix: {fix}"))
    }
}
