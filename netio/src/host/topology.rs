//! This host's interfaces, addresses, routes and neighbours.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;

use super::netlink::{Message, Netlink, Request, find_attribute, u32_at};

/// The lengths of `ifinfomsg`, `ifaddrmsg`, `rtmsg` and `ndmsg`.
pub(super) const LINK_HEADER_LEN: usize = 16;
const ADDRESS_HEADER_LEN: usize = 8;
const ROUTE_HEADER_LEN: usize = 12;
const NEIGHBOUR_HEADER_LEN: usize = 12;
/// Where the headers of links, addresses, neighbours and queues have the interface's index.
pub(super) const INDEX_OFFSET: usize = 4;
const RTAX_MTU: u16 = 2;

/// A network interface.
#[derive(Clone, Debug)]
pub struct Interface {
    /// The kernel's number for it, as `ip link` shows it.
    pub index: u32,
    /// Such as `eth0`.
    pub name: String,
    /// The longest IP packet that it sends whole, in octets.
    pub mtu: u32,
    /// What a VLAN or a macvlan sends through, or a veth's peer.
    parent: Option<u32>,
    /// The bond or bridge that it is part of.
    master: Option<u32>,
}

/// An address that is assigned to an interface.
#[derive(Clone, Copy, Debug)]
pub struct Address {
    /// The interface's index.
    pub interface: u32,
    /// The address, with the length of its link's prefix.
    pub network: IpNet,
}

/// The way that packets take to one destination.
#[derive(Clone, Copy, Debug)]
pub struct Route {
    /// The destination is this host's own.
    pub is_local: bool,
    /// The index of the interface that the packets leave by.
    pub interface: u32,
    /// The gateway, or the destination itself.
    pub next_hop: IpAddr,
    /// The address that this host would choose to send from.
    pub own_address: Option<IpAddr>,
    /// The route's own, or one that the path has reported. Without it, the interface's holds.
    pub mtu: Option<u32>,
}

/// The interfaces and addresses as they were when it was read. Routes and neighbours are asked for afresh.
#[derive(Debug)]
pub struct Topology {
    pub(super) netlink: Netlink,
    /// All interfaces, including loopback and those that are down.
    pub interfaces: Vec<Interface>,
    /// The IPv4 and IPv6 addresses of all interfaces.
    pub addresses: Vec<Address>,
}

impl Topology {
    /// Reads those of the calling thread's network namespace.
    pub fn read() -> io::Result<Self> {
        let mut netlink = Netlink::open()?;
        let mut interfaces = Vec::new();
        netlink.ask(&Request::dump(libc::RTM_GETLINK, &[0; LINK_HEADER_LEN]), |message| {
            interfaces.extend(read_interface(message));
        })?;
        let mut addresses = Vec::new();
        netlink.ask(&Request::dump(libc::RTM_GETADDR, &[0; ADDRESS_HEADER_LEN]), |message| {
            addresses.extend(read_address(message));
        })?;
        Ok(Self { netlink, interfaces, addresses })
    }

    /// The interface with this index.
    pub fn interface(&self, index: u32) -> Option<&Interface> {
        self.interfaces.iter().find(|interface| interface.index == index)
    }

    /// The interfaces that this one hands its packets to: a VLAN's parent, or the members of a bond or a bridge.
    pub(super) fn below(&self, index: u32) -> Vec<u32> {
        let parent = self.interface(index).and_then(|interface| interface.parent);
        let mut below = Vec::new();
        for other in &self.interfaces {
            // The two ends of a veth name each other, and neither is below the other.
            let is_parent = parent == Some(other.index) && other.parent != Some(index);
            if is_parent || other.master == Some(index) {
                below.push(other.index);
            }
        }
        below
    }

    /// Looks up a route, as `ip route get` does. It fails where the kernel would refuse to send.
    /// `source` must be an address of this host.
    pub fn route(&mut self, source: Option<IpAddr>, destination: IpAddr) -> io::Result<Route> {
        const FAMILY_OFFSET: usize = 0;
        const DESTINATION_BITS_OFFSET: usize = 1;
        const SOURCE_BITS_OFFSET: usize = 2;
        let family = if destination.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
        let to = octets(destination);
        let from = source.map(octets).unwrap_or_default();
        let mut header = [0; ROUTE_HEADER_LEN];
        header[FAMILY_OFFSET] = family as u8;
        header[DESTINATION_BITS_OFFSET] = 8 * to.len() as u8;
        header[SOURCE_BITS_OFFSET] = 8 * from.len() as u8;
        let both = [(libc::RTA_DST, &to[..]), (libc::RTA_SRC, &from[..])];
        let attributes = if source.is_some() { &both[..] } else { &both[..1] };
        let request = Request { kind: libc::RTM_GETROUTE, is_dump: false, header: &header, attributes };
        let mut route = None;
        self.netlink.ask(&request, |message| route = read_route(message, destination))?;
        route.ok_or_else(|| io::ErrorKind::NetworkUnreachable.into())
    }

    /// Whether packets to this address stay on this host.
    pub fn is_local(&mut self, address: IpAddr) -> bool {
        address.is_loopback() || self.route(None, address).is_ok_and(|route| route.is_local)
    }

    /// The neighbours that this host has asked for, by ARP or neighbour discovery, and has had no answer from.
    pub fn silent_neighbours(&mut self) -> io::Result<Vec<IpAddr>> {
        const STATE_OFFSET: usize = 8;
        let mut silent = Vec::new();
        self.netlink.ask(&Request::dump(libc::RTM_GETNEIGH, &[0; NEIGHBOUR_HEADER_LEN]), |message| {
            let state = u16::from_ne_bytes([message.header[STATE_OFFSET], message.header[STATE_OFFSET + 1]]);
            if state & (libc::NUD_FAILED | libc::NUD_INCOMPLETE) != 0 {
                silent.extend(message.ip(libc::NDA_DST));
            }
        })?;
        Ok(silent)
    }
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    }
}

fn read_interface(message: &Message<'_>) -> Option<Interface> {
    let index = u32_at(message.header, INDEX_OFFSET)?;
    let name = String::from_utf8_lossy(message.attribute(libc::IFLA_IFNAME)?).trim_end_matches('\0').to_owned();
    let mut parent = message.number(libc::IFLA_LINK);
    // An index in another namespace means nothing in this one.
    if message.attribute(libc::IFLA_LINK_NETNSID).is_some() || parent == Some(index) {
        parent = None;
    }
    Some(Interface {
        index,
        name,
        mtu: message.number(libc::IFLA_MTU)?,
        parent,
        master: message.number(libc::IFLA_MASTER),
    })
}

fn read_address(message: &Message<'_>) -> Option<Address> {
    let prefix_len = message.header[1];
    // On a point-to-point link, IFA_ADDRESS is the peer's.
    let address = message.ip(libc::IFA_LOCAL).or(message.ip(libc::IFA_ADDRESS))?;
    Some(Address { interface: u32_at(message.header, INDEX_OFFSET)?, network: IpNet::new(address, prefix_len).ok()? })
}

fn read_route(message: &Message<'_>, destination: IpAddr) -> Option<Route> {
    const TYPE_OFFSET: usize = 7;
    let metrics = message.attribute(libc::RTA_METRICS).unwrap_or_default();
    Some(Route {
        is_local: message.header[TYPE_OFFSET] == libc::RTN_LOCAL,
        interface: message.number(libc::RTA_OIF)?,
        next_hop: message.ip(libc::RTA_GATEWAY).unwrap_or(destination),
        own_address: message.ip(libc::RTA_PREFSRC),
        mtu: find_attribute(metrics, RTAX_MTU).and_then(|mtu| u32_at(mtu, 0)),
    })
}
