//! Each transition of each machine, in virtual time.

mod broadcast;
mod floor;
mod floor_wire;
mod private;
mod properties;

const MS: u64 = 1_000_000;
const S: u64 = 1_000 * MS;
