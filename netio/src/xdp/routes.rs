//! Which destinations lie beyond the XDP interface, and through which next hop. Each worker has its own.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;

use super::next_hops::{NextHop, NextHops};
use super::{Addresses, frame, socket};
use crate::host::Topology;

/// With more destinations than this, the answers are forgotten and asked for again.
const MOST_REMEMBERED: usize = 1 << 18;

/// The way to a destination that the interface leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Way {
    pub(crate) next_hop: NextHop,
    /// A longer one needs fragments, which are the kernel's business.
    pub(crate) max_payload: u16,
}

#[derive(Debug)]
pub(crate) struct Routes {
    pub(crate) hops: Arc<NextHops>,
    interface: u32,
    own: Addresses,
    topology: Topology,
    /// `None` where the kernel must send.
    ways: HashMap<IpAddr, Option<Way>>,
    /// As [`NextHops::route_changes`] was when `ways` was last empty.
    route_changes: u64,
}

impl Routes {
    pub(super) fn new(interface: u32, own: Addresses, hops: Arc<NextHops>) -> io::Result<Self> {
        let route_changes = hops.route_changes();
        Ok(Self { hops, interface, own, topology: Topology::read()?, ways: HashMap::default(), route_changes })
    }

    /// Forgets the answers if the host's routes have changed since they were given, and returns whether they have.
    #[inline]
    pub(crate) fn refresh(&mut self) -> bool {
        let route_changes = self.hops.route_changes();
        if route_changes == self.route_changes {
            return false;
        }
        self.route_changes = route_changes;
        self.ways.clear();
        // The interface's MTU may be what has changed.
        if let Ok(topology) = Topology::read() {
            self.topology = topology;
        }
        true
    }

    #[inline]
    pub(crate) fn is_own(&self, address: IpAddr) -> bool {
        self.own.contains(address)
    }

    /// It asks the kernel the first time.
    #[inline]
    pub(crate) fn way_to(&mut self, destination: IpAddr) -> Option<Way> {
        if let Some(&way) = self.ways.get(&destination) {
            return way;
        }
        if self.is_own(destination) || destination.is_ipv4() != self.own.first.is_ipv4() {
            return None;
        }
        if self.ways.len() == MOST_REMEMBERED {
            self.ways.clear();
        }
        let way = self.ask_kernel(destination);
        self.ways.insert(destination, way);
        way
    }

    #[cold]
    fn ask_kernel(&mut self, destination: IpAddr) -> Option<Way> {
        let route = self.topology.route(Some(self.own.first), destination).ok()?;
        if !route.is_plain_unicast || route.interface != self.interface {
            return None;
        }
        let link_mtu = self.topology.interface(self.interface)?.mtu;
        let mtu = route.mtu.map_or(link_mtu, |mtu| mtu.min(link_mtu)) as usize;
        let max_payload =
            mtu.min(frame::mtu_of(socket::FRAME_LEN)).checked_sub(frame::headers_len(destination.is_ipv4()))?;
        Some(Way { next_hop: self.hops.place_of(route.next_hop)?, max_payload: max_payload as u16 })
    }
}
