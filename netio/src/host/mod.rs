//! What the kernel knows of this host beyond our own sockets: its interfaces, routes, drop counts and CPU quota.

mod cores;
mod drops;
mod ip_counts;
mod netlink;
mod topology;

pub use cores::Cores;
pub use drops::{DropPlace, DropWatch, Drops, QueueWait};
pub use topology::{Address, Interface, Route, Topology};
