//! Each transition of each machine, in virtual time.

mod broadcast;
mod discovery;
mod floor;
mod floor_wire;
mod group;
mod private;
mod properties;
mod sap;

const MS: u64 = 1_000_000;
const S: u64 = 1_000 * MS;
