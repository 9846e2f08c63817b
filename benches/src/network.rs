//! Where the load meets its target: on loopback, or across a veth pair.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::process::Command;

use mcptt_netio::host::{PrivateLink, Visit};

use crate::Result;
use crate::rig::succeed;

/// The UEs' addresses on the veth pair.
pub(crate) const UE_PREFIX: &str = "10.1.0.0/16";

pub(crate) enum Network {
    Loopback,
    /// The calling thread, and whatever it starts, is at the generator's end for as long as this lasts.
    Veth {
        _visit: Visit,
        link: PrivateLink,
    },
}

impl Network {
    /// Each end has so many queues.
    pub(crate) fn veth(queues: usize) -> Result<Self> {
        let link = PrivateLink::new(UE_PREFIX.parse()?, queues).map_err(|error| format!("{error}; run as root"))?;
        let visit = link.generator.namespace.enter()?;
        // Without it, the other end cannot forward with XDP before the generator has attached its own program.
        succeed(Command::new("ethtool").args(["-K", link.generator.interface, "gro", "on"]))?;
        Ok(Self::Veth { _visit: visit, link })
    }

    /// Does the work at the target's end. A process that it starts stays there.
    pub(crate) fn at_target<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        match self {
            Self::Loopback => work(),
            Self::Veth { link, .. } => link.target.namespace.inside(work)?,
        }
    }

    /// Moves the kernel's work for the target's sockets off the sender's core, by receive packet steering.
    pub(crate) fn receive_at_target_on(&self, core: usize) -> Result<()> {
        let Self::Veth { link, .. } = self else { return Err("loopback is not ours to change".into()) };
        // A mask is written in groups of 32 cores.
        let mask = format!("{:x}{}", 1_u32 << (core % 32), ",00000000".repeat(core / 32));
        let interface = link.target.interface;
        let script =
            format!("mount -t sysfs none /sys && echo {mask} >/sys/class/net/{interface}/queues/rx-0/rps_cpus");
        self.at_target(|| succeed(Command::new("unshare").args(["--mount", "sh", "-c", &script])))
    }

    pub(crate) fn target_ip(&self) -> IpAddr {
        match self {
            Self::Loopback => Ipv4Addr::LOCALHOST.into(),
            Self::Veth { link, .. } => link.target.address,
        }
    }

    pub(crate) fn first_ue(&self) -> Ipv4Addr {
        match self {
            Self::Loopback => Ipv4Addr::new(127, 1, 0, 1),
            Self::Veth { .. } => Ipv4Addr::new(10, 1, 0, 1),
        }
    }

    /// For a load that has one address.
    pub(crate) fn load_ip(&self) -> IpAddr {
        match self {
            Self::Loopback => Ipv4Addr::LOCALHOST.into(),
            Self::Veth { .. } => self.first_ue().into(),
        }
    }

    pub(crate) fn free_at_target(&self) -> Result<SocketAddr> {
        self.at_target(|| Ok(UdpSocket::bind((self.target_ip(), 0))?.local_addr()?))
    }

    pub(crate) fn free_at_load(&self) -> Result<SocketAddr> {
        Ok(UdpSocket::bind((self.load_ip(), 0))?.local_addr()?)
    }
}

/// The keys of a profile that put the generator on XDP, on [`Network::Veth`].
pub(crate) const ON_XDP: &str = "backend = 'xdp'\nues.interface = 'ues0'";
/// The same for the relay.
pub(crate) const RELAY_ON_XDP: &str = "--xdp=relay0";
