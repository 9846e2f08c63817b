//! The ng control protocol: from a request's datagram to its reply.

mod commands;
mod cookies;
pub mod json;
mod list;
mod options;
mod query;
mod request;
mod warnings;

use std::net::{IpAddr, SocketAddr};

use mcptt_netio::{Envelope, SocketId};

pub(crate) use commands::execute;
pub(crate) use cookies::Cookies;
pub(crate) use list::CallList;
pub(crate) use request::{Command, Message};

/// Where a request came from, and so where its reply goes.
#[derive(Clone, Copy)]
pub(crate) struct Controller {
    pub(crate) address: SocketAddr,
    /// The address that it sent to, if the control port is on all of this host's. It may take replies from no other.
    pub(crate) local: Option<IpAddr>,
}

impl Controller {
    pub(crate) fn envelope(self, control: SocketId) -> Envelope {
        Envelope::new(control, self.address).with_source(self.local)
    }
}
