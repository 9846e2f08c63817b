//! Whether this host can carry a profile, and what to change where it cannot.

use std::fmt;
use std::fs::read_to_string;

use mcptt_metrics::format;
use mcptt_netio::host::Cores;
use mcptt_netio::xdp::{self, Card, Refusal, Role};
use mcptt_netio::{Backend, BackendChoice, Drivers};
use procfs::process::{LimitValue, Process};
use serde::Serialize;

use super::target_process::{self, Mismatch};
use super::{Estimate, Memory, Plan, link};
use crate::profile::{Addressing, Profile, XdpLink};

/// Rings, timers, control sockets and result files.
const DESCRIPTORS_PER_WORKER: u64 = 16;
/// The estimate leaves out what calls and caches take for a while.
const SAFE_SHARE_OF_MEMORY: f64 = 0.75;

/// One thing about the host that bears on a run.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct HostCheck {
    /// What was looked at, such as `io_uring`.
    pub subject: &'static str,
    /// What this host has, in words.
    pub found: String,
    /// Null where nothing needs to change.
    pub fix: Option<String>,
}

impl HostCheck {
    /// Looks at everything that the profile needs of this host. It sends nothing.
    pub fn all(profile: &Profile) -> Vec<Self> {
        let host_cores = Cores::of_this_host();
        let plan = Plan::on(profile, &host_cores);
        let threads = plan.cores.len() + plan.relay_cores.len();
        let load = Estimate::of(&plan);
        let rings = Drivers::new(BackendChoice::Only(Backend::Uring), threads);
        let refusal = rings.err().map(|error| error.to_string());
        let is_short_of_locked_memory = refusal.as_ref().is_some_and(|cause| cause.contains("ulimit -l"));

        let mut checks = vec![io_uring(refusal, plan.backend)];
        checks.extend(xdp(&plan));
        checks.extend(buffer("receive buffers", "rmem_max", plan.tuning.socket_buffer));
        checks.extend(buffer("send buffers", "wmem_max", plan.tuning.socket_buffer));
        checks.extend(descriptors(&plan, &load, threads));
        checks.extend(locked_memory(is_short_of_locked_memory));
        checks.push(cores(&host_cores, threads));
        checks.extend(memory(&plan));
        checks.extend(target_process(&plan));
        checks.extend(link::checks(&plan));
        checks
    }

    fn new(subject: &'static str, found: String, is_fine: bool, fix: String) -> Self {
        let fix = if is_fine { None } else { Some(fix) };
        Self { subject, found, fix }
    }
}

fn io_uring(refusal: Option<String>, choice: BackendChoice) -> HostCheck {
    let allow =
        "allow it (Linux 6.1, sysctl -w kernel.io_uring_disabled=0, docker run --security-opt seccomp=unconfined)";
    let fix = match choice {
        BackendChoice::Auto | BackendChoice::Only(Backend::Xdp) => format!("{allow}, or let the run fall back to mio"),
        BackendChoice::Only(_) => format!("{allow}, or use --backend mio"),
    };
    let is_fine = refusal.is_none() || choice == BackendChoice::Only(Backend::Mio);
    HostCheck::new("io_uring", refusal.unwrap_or("available".to_owned()), is_fine, fix)
}

fn xdp(plan: &Plan) -> Vec<HostCheck> {
    let row = |subject: &'static str, result: Result<String, Refusal>| match result {
        Ok(found) => HostCheck { subject, found, fix: None },
        Err(Refusal { found, fix }) => HostCheck { subject, found, fix: Some(fix) },
    };
    let Some(link) = &plan.xdp else { return Vec::new() };
    let host = xdp::check_host(*link == XdpLink::Private).map(|()| "built in, and permitted".to_owned());
    let interface = match link {
        XdpLink::Private => Ok("a veth pair that the run makes for itself, in copy mode".to_owned()),
        XdpLink::Named(name) => Card::find(name, Role::Bypass { workers: plan.cores.len() }).map(|card| {
            let mode = match card.has_zero_copy {
                Some(true) => "its driver has zero-copy",
                Some(false) => "its driver has no zero-copy, so the kernel will copy each frame",
                None => "a kernel before 6.3 does not tell what its driver can do",
            };
            format!("{name} has {}, and {mode}", format::plural(card.queues, "queue"))
        }),
    };
    vec![row("XDP", host), row("interface", interface)]
}

/// The value of the sysctl `net.core.NAME`. `procfs` reads nothing under `/proc/sys/net`.
fn net_core_setting(name: &str) -> Option<u64> {
    let text = read_to_string(format!("/proc/sys/net/core/{name}")).ok()?;
    text.trim().parse().ok()
}

fn buffer(subject: &'static str, sysctl: &str, wanted: usize) -> Option<HostCheck> {
    let limit = net_core_setting(sysctl)?;
    let found = format!("{} bytes at most, and {} are asked for", format::count(limit), format::count(wanted as u64));
    Some(HostCheck::new(subject, found, limit >= wanted as u64, format!("sysctl -w net.core.{sysctl}={wanted}")))
}

fn descriptors(plan: &Plan, load: &Estimate, threads: usize) -> Option<HostCheck> {
    let has_own_ports = plan.relay.ports == mcptt_relay::PortMode::PerLeg || plan.ues.addressing == Addressing::Shared;
    // Each side of a call has ports for RTP, RTCP and floor control.
    let of_relay = if has_own_ports && !plan.relay_cores.is_empty() { 6 * load.concurrent_calls } else { 0 };
    let needed = plan.sockets_needed() + of_relay + DESCRIPTORS_PER_WORKER * threads as u64;
    let limit = mcptt_netio::raise_descriptor_limit().ok()?;
    let found = format!("{} at most, and about {} are needed", format::count(limit), format::count(needed));
    let fix = format!("ulimit -n {0} as root, or LimitNOFILE={0} under systemd", (2 * needed).next_power_of_two());
    Some(HostCheck::new("open files", found, limit >= needed, fix))
}

/// What the rings take differs between kernels, so it is tried and not worked out.
fn locked_memory(is_short: bool) -> Option<HostCheck> {
    let limits = Process::myself().ok()?.limits().ok()?;
    let mut found = match limits.max_locked_memory.soft_limit {
        LimitValue::Value(bytes) => format::bytes(bytes),
        LimitValue::Unlimited => "unlimited".to_owned(),
    };
    if is_short {
        found += ", which is too little for the rings";
    }
    let fix = "ulimit -l 65536 as root, or LimitMEMLOCK=64M under systemd".to_owned();
    Some(HostCheck::new("locked memory", found, !is_short, fix))
}

fn cores(cores: &Cores, threads: usize) -> HostCheck {
    let quota = cores.quota.map_or(String::new(), |quota| format!(", but a CPU quota of {quota},"));
    let allowed = format::plural(cores.allowed.len(), "core");
    let found = format!("{allowed}{quota} for {}", format::plural(threads, "worker"));
    let fix = format!(
        "give the run {threads} whole cores, or lower workers and relay.workers, or use a relay on another host"
    );
    HostCheck::new("cores", found, cores.usable() >= threads, fix)
}

fn memory(plan: &Plan) -> Option<HostCheck> {
    let Memory { needed, limit, limited_by } = Memory::of(plan)?;
    let found =
        format!("{limited_by} allows {}, and the run takes about {}", format::bytes(limit), format::bytes(needed));
    let has_room = needed as f64 <= SAFE_SHARE_OF_MEMORY * limit as f64;
    Some(HostCheck::new("memory", found, has_room, "lower ues.count, or use more hosts".to_owned()))
}

fn target_process(plan: &Plan) -> Option<HostCheck> {
    let (Mismatch::Certain(found) | Mismatch::Likely(found)) = target_process::mismatch(plan)?;
    Some(HostCheck::new("process", found, false, "correct relay.pid, or leave it out".to_owned()))
}

impl fmt::Display for HostCheck {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let status = if self.fix.is_some() { "warn" } else { "ok" };
        writeln!(out, "{status:<4}  {}: {}", self.subject, self.found)?;
        if let Some(fix) = &self.fix {
            writeln!(out, "      fix: {fix}")?;
        }
        Ok(())
    }
}
