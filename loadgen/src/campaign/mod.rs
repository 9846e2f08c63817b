//! Many runs, or many hosts: a search, a series and the MPI cluster. Nothing here reads arguments or prints.

#[cfg(feature = "mpi")]
mod cluster;
mod follower;
mod hosts;
pub(crate) mod search;
pub(crate) mod series;

pub(crate) use follower::{Follower, hear_signals};
pub(crate) use hosts::{Hosts, Part};
