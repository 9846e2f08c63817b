//! The program as its users run it, on real sockets.

mod captures;
#[cfg(feature = "mpi")]
mod cluster;
#[path = "../common/mod.rs"]
mod common;
mod faults;
mod fixtures;
mod harness;
mod hosts;
mod idle_keys;
mod inputs;
mod links;
mod manual;
mod multicast;
mod nightly;
mod phones;
mod relays;
mod runs;
mod search;
mod shards;
mod sign_in;
mod sip;
mod soak;
mod storms;
mod transcoders;

use std::io::Read;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use common::side_by_side;
use harness::*;
use serde_json::Value;

const PROGRAM: &str = env!("CARGO_BIN_EXE_mcptt-loadgen");
/// These tests share the cores with each other, so they make no claim about timing or buffers.
const LENIENT: &str =
    "--set validity.lag_p99=1min --set validity.lag_max=1min --set validity.own_drops=100% --set tuning.pin=false";
/// A little of every kind of traffic. [`did_everything`] checks its summary.
///
/// With the usual three sends of a message, a host that stalls for 120 ms would fail every call being set up.
const SMALL_MIX: &str = "mixed --set duration=1500ms --set private_calls.hold=700ms --set private_calls.talk=150ms \
    --set impair.signalling_loss=15% --set timers.tbb=200ms --set sap_flood.rate=1000 --set broadcast_calls.groups=3 \
    --set timers.setup_sends=20 --set timers.accept_sends=20 --unset thresholds";
