//! The UEs' addresses and sockets, and everything that happens to a packet between those and its workload.

mod binding;
mod echoes;
mod groups;
mod impair;
mod membership;
mod network;
mod relay_client;
mod turn;

pub(crate) use impair::{Fate, Impairer};
pub(crate) use membership::Membership;
pub(crate) use network::{Delivery, Network, OwnDrops, Servers, SocketRole, Subscription};
pub(crate) use relay_client::{RelayClient, Reply, Request, count_if_forgotten};
pub(crate) use turn::{Course, Turn};
