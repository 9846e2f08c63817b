//! How much memory a run takes, and how much this process may have.

use std::fs::read_to_string;
use std::path::Path;

use mcptt_metrics::{Host, format};
use procfs::process::{LimitValue, Process};

use super::{Estimate, Plan};
use crate::model::Lane;
use crate::profile::{GroupKind, GroupsVia};

/// Resident bytes, measured with 100,000 to 500,000 UEs.
const PROGRAM: u64 = 40 << 20;
const OFF_NETWORK_CALLER: u64 = 140;
const SIP_CALLER: u64 = 35;
const REGISTRATION: u64 = 330;
const USER_OF_EMBEDDED_SERVER: u64 = 360;
const VOICE_LEG: u64 = 810;
const BROADCAST_MEMBER: u64 = 210;
const GROUP_CALL_MEMBER: u64 = 250;
const SAP_CALL_MEMBER: u64 = 900;
const DISCOVERY_MEMBER: u64 = 310;
const MEMBER_AT_EMBEDDED_RELAY: u64 = 1_000;
const PRIVATE_CALL: u64 = 4_300;
/// Address space that is mapped and never filled: stacks, libraries and the allocator's spare room.
const UNFILLED_ADDRESS_SPACE: u64 = 160 << 20;

/// The tightest limit on this process, beside what a plan needs of it.
pub(crate) struct Memory {
    pub(crate) needed: u64,
    pub(crate) limit: u64,
    /// What sets the limit, as in "ulimit -v".
    pub(crate) limited_by: &'static str,
}

impl Memory {
    /// `None` where the host tells of no limit.
    pub(crate) fn of(plan: &Plan) -> Option<Self> {
        let resident = resident_bytes(plan);
        let limits = [
            (Host::detect(0).memory_bytes, resident, "the host"),
            (cgroup_limit(), resident, "the cgroup"),
            (address_space_limit(), resident + UNFILLED_ADDRESS_SPACE, "ulimit -v"),
        ];
        let mut known = Vec::new();
        for (limit, needed, limited_by) in limits {
            if let Some(limit) = limit {
                known.push(Self { needed, limit, limited_by });
            }
        }
        known.into_iter().min_by_key(|memory| i128::from(memory.limit) - i128::from(memory.needed))
    }

    /// Refuses what would end with the kernel killing the process. An error is the cause.
    pub(crate) fn check(plan: &Plan) -> Result<(), String> {
        match Self::of(plan) {
            Some(memory) if memory.needed > memory.limit => Err(format!(
                "{} UEs take about {} of memory, and {} allows {}; lower ues.count, or use more hosts",
                format::count(plan.ues.count.into()),
                format::bytes(memory.needed),
                memory.limited_by,
                format::bytes(memory.limit),
            )),
            _ => Ok(()),
        }
    }
}

fn resident_bytes(plan: &Plan) -> u64 {
    let mut for_each_ue = 0;
    if let Some(calls) = &plan.private_calls {
        for_each_ue += match &plan.sip {
            None => OFF_NETWORK_CALLER,
            Some(sip) if !sip.steps.registers => SIP_CALLER,
            Some(sip) if sip.is_embedded() => SIP_CALLER + REGISTRATION + USER_OF_EMBEDDED_SERVER,
            Some(_) => SIP_CALLER + REGISTRATION,
        };
        if calls.media {
            for_each_ue += VOICE_LEG;
        }
    }
    let ues = u64::from(plan.ues.count);
    let calls = Estimate::of(plan).concurrent_calls.min(ues / 2);
    let mut bytes = PROGRAM + ues * for_each_ue + calls * PRIVATE_CALL;
    let is_at_embedded_relay = plan.groups_via == GroupsVia::Relay && !plan.relay_cores.is_empty();
    for block in plan.blocks(Lane::new(plan.shard, 0, 1)) {
        let mut for_each_member = match block.kind {
            GroupKind::Broadcast => BROADCAST_MEMBER + VOICE_LEG,
            GroupKind::GroupCall => GROUP_CALL_MEMBER + VOICE_LEG,
            GroupKind::SapCall => SAP_CALL_MEMBER + VOICE_LEG,
            GroupKind::Discovery => DISCOVERY_MEMBER,
            GroupKind::Flood => 0,
        };
        if is_at_embedded_relay && plan.ues.addressing != crate::profile::Addressing::Shared {
            for_each_member += MEMBER_AT_EMBEDDED_RELAY;
        }
        bytes += block.ues().len() as u64 * for_each_member;
    }
    bytes
}

fn address_space_limit() -> Option<u64> {
    match Process::myself().ok()?.limits().ok()?.max_address_space.soft_limit {
        LimitValue::Value(bytes) => Some(bytes),
        LimitValue::Unlimited => None,
    }
}

/// The lowest limit of this process's cgroup and of those above it, in either version of cgroups.
fn cgroup_limit() -> Option<u64> {
    let mut limits = Vec::new();
    for group in Process::myself().ok()?.cgroups().ok()? {
        let (root, file) = if group.controllers.is_empty() {
            ("/sys/fs/cgroup", "memory.max")
        } else if group.controllers.iter().any(|controller| controller == "memory") {
            ("/sys/fs/cgroup/memory", "memory.limit_in_bytes")
        } else {
            continue;
        };
        for folder in Path::new(group.pathname.trim_start_matches('/')).ancestors() {
            let text = read_to_string(Path::new(root).join(folder).join(file)).unwrap_or_default();
            limits.extend(text.trim().parse::<u64>().ok());
        }
    }
    limits.into_iter().min()
}
