//! Two network namespaces with a veth pair between them. They have no names, so they vanish with the process.

use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnet::IpNet;

use super::Topology;
use super::netlink::{family_of, nest, octets};
use super::topology::{ADDRESS_HEADER_LEN, INDEX_OFFSET, LINK_HEADER_LEN, ROUTE_HEADER_LEN};
use crate::kernel::namespace::Namespace;

const LOOPBACK_INDEX: u32 = 1;
const VETH_INFO_PEER: u16 = 1;
const LONGEST_WAIT_FOR_CARRIER: Duration = Duration::from_secs(5);

/// One end of the link.
#[derive(Debug)]
pub struct End {
    /// The namespace that has it.
    pub namespace: Namespace,
    /// The name of its veth.
    pub interface: &'static str,
    /// Its address on the link, from a range for documentation.
    pub address: IpAddr,
    mac: [u8; 6],
}

/// A network that reaches nothing else.
#[derive(Debug)]
pub struct PrivateLink {
    /// The end that has the UEs' addresses.
    pub generator: End,
    /// The end whose default route leads to the other.
    pub target: End,
}

impl PrivateLink {
    /// The addresses of the generator's end and of the target's.
    pub fn addresses(is_ipv4: bool) -> [IpAddr; 2] {
        [1_u8, 2].map(|host| match is_ipv4 {
            true => IpAddr::from([198, 51, 100, host]),
            false => IpAddr::from([0x2001, 0xDB8, 0xFFFF, 0, 0, 0, 0, host.into()]),
        })
    }

    /// `ues` must not hold the link's own addresses. Each end has so many `queues`.
    pub fn new(ues: IpNet, queues: usize) -> io::Result<Self> {
        let [near, far] = Self::addresses(ues.addr().is_ipv4());
        let link = Self {
            generator: End { namespace: Namespace::new()?, interface: "ues0", address: near, mac: [2, 0, 0, 0, 0, 1] },
            target: End { namespace: Namespace::new()?, interface: "relay0", address: far, mac: [2, 0, 0, 0, 0, 2] },
        };
        let mut near = link.generator.namespace.inside(Topology::read)??;
        link.add_veth(&mut near, queues as u32)?;
        let mut near = link.generator.bring_up(&link.target)?;
        let mut far = link.target.bring_up(&link.generator)?;
        add_route(&mut near, ues, libc::RTN_LOCAL, (libc::RTA_OIF, &LOOPBACK_INDEX.to_ne_bytes()))?;
        add_route(&mut far, ues, libc::RTN_UNICAST, (libc::RTA_GATEWAY, &octets(link.generator.address)))?;
        link.generator.await_carrier()?;
        link.target.await_carrier()?;
        Ok(link)
    }

    fn add_veth(&self, topology: &mut Topology, queues: u32) -> io::Result<()> {
        let queues = queues.to_ne_bytes();
        let describe = |end: &End| {
            vec![
                (libc::IFLA_IFNAME, end.interface.as_bytes().to_vec()),
                (libc::IFLA_ADDRESS, end.mac.to_vec()),
                (libc::IFLA_NET_NS_FD, end.namespace.fd().to_ne_bytes().to_vec()),
                (libc::IFLA_NUM_TX_QUEUES, queues.to_vec()),
                (libc::IFLA_NUM_RX_QUEUES, queues.to_vec()),
            ]
        };
        let header = [0; LINK_HEADER_LEN];
        let peer = [&header[..], &nest(&borrowed(&describe(&self.target)))].concat();
        let data = nest(&[(VETH_INFO_PEER, &peer)]);
        let mut attributes = describe(&self.generator);
        attributes.push((libc::IFLA_LINKINFO, nest(&[(libc::IFLA_INFO_KIND, b"veth"), (libc::IFLA_INFO_DATA, &data)])));
        topology.netlink.create(libc::RTM_NEWLINK, &header, &borrowed(&attributes))
    }
}

impl End {
    /// Returns the view of this end's namespace.
    fn bring_up(&self, other: &Self) -> io::Result<Topology> {
        let mut topology = self.namespace.inside(Topology::read)??;
        let index = self.namespace.inside(|| crate::interface_index(self.interface))??;
        set_up(&mut topology, LOOPBACK_INDEX)?;
        set_up(&mut topology, index)?;

        let mut header = [0; ADDRESS_HEADER_LEN];
        header[0] = family_of(self.address);
        header[1] = if self.address.is_ipv4() { 30 } else { 126 };
        header[2] = libc::IFA_F_NODAD as u8;
        header[INDEX_OFFSET..].copy_from_slice(&index.to_ne_bytes());
        topology.netlink.create(libc::RTM_NEWADDR, &header, &[(libc::IFA_LOCAL, &octets(self.address))])?;
        topology.add_neighbour(index, other.address, other.mac)?;
        Ok(topology)
    }

    /// The kernel notices the other end a moment after it is up, and drops what is sent before. An IPv6 address
    /// takes a moment too.
    fn await_carrier(&self) -> io::Result<()> {
        let deadline = Instant::now() + LONGEST_WAIT_FOR_CARRIER;
        while Instant::now() < deadline {
            let mut topology = self.namespace.inside(Topology::read)??;
            let is_running = topology.interfaces.iter().any(|link| link.name == self.interface && link.is_running);
            if is_running && topology.is_local(self.address) {
                return Ok(());
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        Err(io::Error::other("the veth pair does not come up"))
    }
}

fn borrowed(attributes: &[(u16, Vec<u8>)]) -> Vec<(u16, &[u8])> {
    attributes.iter().map(|(kind, value)| (*kind, &value[..])).collect()
}

fn set_up(topology: &mut Topology, interface: u32) -> io::Result<()> {
    const FLAGS_OFFSET: usize = 8;
    const CHANGED_FLAGS_OFFSET: usize = 12;
    let up = libc::IFF_UP as u32;
    let mut header = [0; LINK_HEADER_LEN];
    for (offset, value) in [(INDEX_OFFSET, interface), (FLAGS_OFFSET, up), (CHANGED_FLAGS_OFFSET, up)] {
        header[offset..][..4].copy_from_slice(&value.to_ne_bytes());
    }
    topology.netlink.create(libc::RTM_NEWLINK, &header, &[])
}

/// `through` is the route's interface or its gateway.
fn add_route(topology: &mut Topology, to: IpNet, kind: u8, through: (u16, &[u8])) -> io::Result<()> {
    let (table, scope) = match kind {
        libc::RTN_LOCAL => (libc::RT_TABLE_LOCAL, libc::RT_SCOPE_HOST),
        _ => (libc::RT_TABLE_MAIN, libc::RT_SCOPE_UNIVERSE),
    };
    let mut header = [0; ROUTE_HEADER_LEN];
    header[..8].copy_from_slice(&[
        family_of(to.addr()),
        to.prefix_len(),
        0,
        0,
        table,
        libc::RTPROT_STATIC,
        scope,
        kind,
    ]);
    topology.netlink.create(libc::RTM_NEWROUTE, &header, &[(libc::RTA_DST, &octets(to.network())), through])
}
