//! This host's interfaces, addresses and routes.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;

use super::netlink::{Message, Netlink, Request, family_of, find_attribute, octets, u32_at};

/// The lengths of `ifinfomsg`, `ifaddrmsg` and `rtmsg`.
pub(super) const LINK_HEADER_LEN: usize = 16;
pub(super) const ADDRESS_HEADER_LEN: usize = 8;
pub(super) const ROUTE_HEADER_LEN: usize = 12;
/// Where the headers of links, addresses, neighbours and queues have the interface's index.
pub(super) const INDEX_OFFSET: usize = 4;
const RTAX_MTU: u16 = 2;
const IFLA_XDP_ATTACHED: u16 = 2;
const RTA_VIA: u16 = 18;
const RTA_ENCAP: u16 = 22;

/// A network interface.
#[derive(Clone, Debug)]
pub struct Interface {
    /// The kernel's number for it, as `ip link` shows it.
    pub index: u32,
    /// Such as `eth0`.
    pub name: String,
    /// The longest IP packet that it sends whole, in octets.
    pub mtu: u32,
    /// `None` unless it is an Ethernet interface.
    pub(crate) mac: Option<[u8; 6]>,
    pub(crate) is_up: bool,
    /// It is up, and has a carrier.
    pub(crate) is_running: bool,
    pub(crate) is_veth: bool,
    pub(crate) has_xdp_program: bool,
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
    /// A packet goes to `next_hop` as it is: not to many hosts, into a tunnel or by a gateway of the other IP version.
    pub(crate) is_plain_unicast: bool,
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

    /// The interface that has this address.
    pub fn interface_with(&self, ip: IpAddr) -> Option<&Interface> {
        let address = self.addresses.iter().find(|address| address.network.addr() == ip)?;
        self.interface(address.interface)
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
        let to = octets(destination);
        let from = source.map(octets).unwrap_or_default();
        let mut header = [0; ROUTE_HEADER_LEN];
        header[FAMILY_OFFSET] = family_of(destination);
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
}

fn read_interface(message: &Message<'_>) -> Option<Interface> {
    const HARDWARE_OFFSET: usize = 2;
    const FLAGS_OFFSET: usize = 8;
    let index = u32_at(message.header, INDEX_OFFSET)?;
    let name = String::from_utf8_lossy(message.attribute(libc::IFLA_IFNAME)?).trim_end_matches('\0').to_owned();
    let mut parent = message.number(libc::IFLA_LINK);
    // An index in another namespace means nothing in this one.
    if message.attribute(libc::IFLA_LINK_NETNSID).is_some() || parent == Some(index) {
        parent = None;
    }
    let hardware = u16::from_ne_bytes([message.header[HARDWARE_OFFSET], message.header[HARDWARE_OFFSET + 1]]);
    let mac = message.attribute(libc::IFLA_ADDRESS).and_then(|mac| mac.try_into().ok());
    let flags = u32_at(message.header, FLAGS_OFFSET)? as libc::c_int;
    let nested = |outer: u16, inner: u16| find_attribute(message.attribute(outer)?, inner);
    Some(Interface {
        index,
        name,
        mac: if hardware == libc::ARPHRD_ETHER { mac } else { None },
        is_up: flags & libc::IFF_UP != 0,
        is_running: flags & libc::IFF_RUNNING != 0,
        is_veth: nested(libc::IFLA_LINKINFO, libc::IFLA_INFO_KIND) == Some(b"veth\0"),
        has_xdp_program: nested(libc::IFLA_XDP, IFLA_XDP_ATTACHED).is_some_and(|mode| mode != [0]),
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
    let is_wrapped = message.attribute(RTA_VIA).is_some() || message.attribute(RTA_ENCAP).is_some();
    Some(Route {
        is_plain_unicast: message.header[TYPE_OFFSET] == libc::RTN_UNICAST && !is_wrapped,
        is_local: message.header[TYPE_OFFSET] == libc::RTN_LOCAL,
        interface: message.number(libc::RTA_OIF)?,
        next_hop: message.ip(libc::RTA_GATEWAY).unwrap_or(destination),
        own_address: message.ip(libc::RTA_PREFSRC),
        mtu: find_attribute(metrics, RTAX_MTU).and_then(|mtu| u32_at(mtu, 0)),
    })
}
