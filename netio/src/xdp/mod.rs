//! Packets below the socket layer: [`Bypass`] for a generator, and [`Forwarder`] for a relay.
//!
//! Both leave the kernel's sockets in place. Those reserve the ports, and carry whatever XDP cannot: TCP, fragments,
//! multicast, traffic within the host, and packets for a neighbour that is not known yet.

mod bypass;
mod card;
mod forwarder;
pub mod frame;
mod next_hops;
mod program;
mod refusal;
pub(crate) mod ring;
pub(crate) mod routes;
pub(crate) mod socket;

pub use bypass::{Addresses, Bypass, BypassSpec};
pub(crate) use bypass::{Endpoints, Metadata};
pub use card::{Card, Role, check_host};
pub use forwarder::{Flow, Forwarder, ForwarderSpec, Rule, Rules, Tally};
pub use refusal::Refusal;
