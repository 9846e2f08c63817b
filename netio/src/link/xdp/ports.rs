//! One worker's sockets by their address, for the XDP program and for the frames that it sends us.

use std::io;
use std::net::SocketAddr;

use foldhash::HashMap;

use crate::SocketId;
use crate::socket::Steering;
use crate::xdp::Endpoints;

pub(crate) struct Ports {
    worker: usize,
    endpoints: Endpoints,
    /// The few sockets on the unspecified address.
    on_any_address: Vec<(u16, SocketId)>,
    on_one_address: HashMap<SocketAddr, SocketId>,
}

impl Ports {
    pub(crate) fn new(worker: usize, endpoints: Endpoints) -> Self {
        Self { worker, endpoints, on_any_address: Vec::new(), on_one_address: HashMap::default() }
    }

    pub(super) fn add(&mut self, local: SocketAddr, id: SocketId) -> io::Result<()> {
        self.endpoints.insert(local, self.worker, Steering { first: local.ip(), workers: 1 })?;
        if local.ip().is_unspecified() {
            self.on_any_address.push((local.port(), id));
        } else {
            self.on_one_address.insert(local, id);
        }
        Ok(())
    }

    /// `position` is this worker's among those that share the port.
    pub(super) fn steer(&self, local: SocketAddr, steering: Steering, position: usize) -> io::Result<()> {
        if self.find(local).is_none() {
            return Ok(());
        }
        self.endpoints.insert(local, self.worker - position, steering)
    }

    pub(super) fn remove(&mut self, local: SocketAddr) {
        if local.ip().is_unspecified() {
            self.on_any_address.retain(|&(port, _)| port != local.port());
        } else {
            self.on_one_address.remove(&local);
        }
        self.endpoints.remove(local);
    }

    #[inline]
    pub(super) fn find(&self, destination: SocketAddr) -> Option<SocketId> {
        for &(port, id) in &self.on_any_address {
            if port == destination.port() {
                return Some(id);
            }
        }
        self.on_one_address.get(&destination).copied()
    }
}
