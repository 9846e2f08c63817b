//! The users: who calls whom, and when.
//!
//! In the engine, a new workload is a folder here and a line in [`WORKLOADS`]. `docs/architecture.md` lists what the
//! profile and the plan must know of it.

mod broadcast;
mod cycle;
mod demand;
mod discovery;
mod fixed_pairs;
mod floor_storm;
mod group;
#[cfg(test)]
mod panicking;
mod pool;
mod private;
mod sap;
mod script;
mod sign_ins;
mod sip_private;
mod waves;
mod workload;

#[cfg(test)]
pub(crate) use panicking::SEED_THAT_PANICS;
pub(crate) use pool::UePool;
use workload::Build;
pub(crate) use workload::{Services, SetUp, Workload};

/// They are started, and drained, in this order.
pub(crate) const WORKLOADS: &[Build] = &[
    fixed_pairs::build,
    private::build,
    sip_private::build,
    sign_ins::build,
    broadcast::build,
    group::build,
    sap::build,
    discovery::build,
    floor_storm::build,
    #[cfg(test)]
    panicking::build,
];
