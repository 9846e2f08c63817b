//! Starts programs, follows them, and reads what they leave.

mod bench;
mod ports;
mod running;
mod summary;

pub use bench::Bench;
pub use ports::{await_port, free_port};
pub use running::{Finished, Running};
pub use summary::{counter, did_everything, samples};
