//! Each transition of each machine, in virtual time.

mod broadcast;
mod discovery;
mod floor;
mod floor_wire;
mod group;
mod invariants;
mod network_floor;
mod private;
mod properties;
mod sap;
mod server;
mod sip;
mod subscribers;
mod token;

const MS: u64 = 1_000_000;
const S: u64 = 1_000 * MS;
