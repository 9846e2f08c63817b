//! What the kernel knows of this host beyond our own sockets: its interfaces, routes, drop counts and CPU quota.

mod cores;
mod drops;
mod ip_counts;
mod neighbours;
mod netlink;
mod private_link;
mod topology;
mod xdp_features;

pub use cores::Cores;
pub use drops::{DropPlace, DropWatch, Drops, QueueWait};
pub(crate) use neighbours::Changes;
pub use private_link::{End, PrivateLink};
pub use topology::{Address, Interface, Route, Topology};
pub(crate) use xdp_features::XdpFeatures;

pub use crate::kernel::namespace::{Namespace, Visit};
