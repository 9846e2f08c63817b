//! Whether `relay.pid` can be the process of the profile's target.

use std::net::SocketAddr;

use mcptt_netio::host::Topology;
use procfs::net::UdpNetEntry;
use procfs::process::{FDTarget, Process};

use super::Plan;

/// Why the CPU and memory of `relay.pid` may not be the target's.
pub(crate) enum Mismatch {
    /// They cannot be.
    Certain(String),
    /// The process has none of the target's ports, but may be one part of a target that has several.
    Likely(String),
}

/// `None` if the process is the target, or if that cannot be told.
pub(crate) fn mismatch(plan: &Plan) -> Option<Mismatch> {
    let pid = plan.relay.pid?;
    let targets: Vec<SocketAddr> = plan.targets().collect();
    let first = *targets.first()?;
    let process = Process::new(i32::try_from(pid).ok()?).ok()?;
    let mut topology = Topology::read().ok()?;
    let sockets = udp_sockets(&process);
    // The target may be in another network namespace of this machine, such as a container's.
    let ours = udp_sockets(&Process::myself().ok()?);
    let is_bound_elsewhere = |target: &SocketAddr| {
        let is_foreign = |socket: &UdpNetEntry| ours.iter().all(|own| own.inode != socket.inode);
        sockets.iter().any(|socket| listens_at(socket, *target) && is_foreign(socket))
    };
    if !targets.iter().any(|target| topology.is_local(target.ip()) || is_bound_elsewhere(target)) {
        return Some(Mismatch::Certain(format!(
            "relay.pid: the target at {first} is on another host, so process {pid} of this host is not it"
        )));
    }
    let held = held_sockets(&process)?;
    let is_targets = |socket: &UdpNetEntry| targets.iter().any(|target| socket.local_address.port() == target.port());
    if sockets.iter().any(|socket| is_targets(socket) && held.contains(&socket.inode)) {
        return None;
    }
    let name = process.stat().ok()?.comm;
    Some(Mismatch::Likely(format!(
        "relay.pid: process {pid} ({name}) does not have UDP port {} open, so its CPU and memory may not be the target's",
        first.port()
    )))
}

/// Of the process's whole network namespace.
fn udp_sockets(process: &Process) -> Vec<UdpNetEntry> {
    let mut sockets = process.udp().unwrap_or_default();
    sockets.extend(process.udp6().unwrap_or_default());
    sockets
}

fn listens_at(socket: &UdpNetEntry, target: SocketAddr) -> bool {
    let bound = socket.local_address;
    bound.port() == target.port() && (bound.ip() == target.ip() || bound.ip().is_unspecified())
}

/// Their inodes. `None` for another user's process.
fn held_sockets(process: &Process) -> Option<Vec<u64>> {
    let mut inodes = Vec::new();
    for descriptor in process.fd().ok()?.flatten() {
        if let FDTarget::Socket(inode) = descriptor.target {
            inodes.push(inode);
        }
    }
    Some(inodes)
}
