//! Whether this process and a network interface can do XDP.

use procfs::process::Process;

use super::{Refusal, program};
use crate::host::{Topology, XdpFeatures};
use crate::kernel::ethtool;

const CAP_SYS_ADMIN: u32 = 21;
/// Each with its number (linux/capability.h), and whether CAP_SYS_ADMIN includes it.
const CAPABILITIES: [(&str, u32, bool); 5] = [
    ("cap_net_admin", 12, false),
    ("cap_net_raw", 13, false),
    ("cap_ipc_lock", 14, false),
    ("cap_perfmon", 38, true),
    ("cap_bpf", 39, true),
];

/// What XDP is wanted for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// A [`super::Bypass`] for so many workers.
    Bypass {
        /// Each needs a queue to send on.
        workers: usize,
    },
    /// A [`super::Forwarder`].
    Forwarder,
}

/// Checks this build, and the capabilities of this process. `makes_namespaces` is for a [`crate::host::PrivateLink`].
pub fn check_host(makes_namespaces: bool) -> Result<(), Refusal> {
    if !program::IS_BUILT {
        return Err(Refusal::new("this program was built without XDP", "build it with clang and --features xdp"));
    }
    // Without /proc, the kernel's own refusal must do.
    let Ok(status) = Process::myself().and_then(|process| process.status()) else { return Ok(()) };
    let has = |number: u32| status.capeff & (1 << number) != 0;
    let mut needed = CAPABILITIES.to_vec();
    if makes_namespaces {
        needed.push(("cap_sys_admin", CAP_SYS_ADMIN, true));
    }
    let mut all = Vec::new();
    let mut missing = Vec::new();
    for (name, number, is_part_of_admin) in needed {
        all.push(name);
        let is_included = is_part_of_admin && has(CAP_SYS_ADMIN);
        if !has(number) && !is_included {
            missing.push(name);
        }
    }
    if missing.is_empty() {
        return Ok(());
    }
    Err(Refusal::new(
        format!("XDP needs capabilities that this process lacks: {}", missing.join(",")),
        // setcap replaces those that the program has.
        format!("run it as root, or grant them with setcap {}+ep PROGRAM", all.join(",")),
    ))
}

/// An Ethernet interface whose driver runs XDP programs.
#[derive(Clone, Debug)]
pub struct Card {
    /// Such as `eth1`.
    pub name: String,
    /// The kernel's number for it.
    pub index: u32,
    /// The receive queues that are in use.
    pub queues: usize,
    /// Whether it is one end of a veth pair, where a packet's whole way runs on its sender's core.
    pub is_veth: bool,
    /// Whether the driver offers zero-copy. It is `None` before Linux 6.3.
    pub has_zero_copy: Option<bool>,
    pub(crate) send_queues: usize,
    pub(crate) mac: [u8; 6],
    pub(crate) mtu: u32,
}

impl Card {
    /// Looks at an interface of the calling thread's network namespace. It changes nothing.
    pub fn find(name: &str, role: Role) -> Result<Self, Refusal> {
        let topology = Topology::read().map_err(|error| Refusal::of_step("list the interfaces", &error))?;
        let Some(interface) = topology.interfaces.iter().find(|interface| interface.name == name) else {
            return Err(Refusal::new(format!("there is no interface {name:?}"), "ip link lists them"));
        };
        let Some(mac) = interface.mac else {
            return Err(Refusal::new(format!("{name} is not an Ethernet interface"), "name a network card or a veth"));
        };
        if !interface.is_up {
            return Err(Refusal::new(format!("{name} is down"), format!("ip link set {name} up")));
        }
        if interface.has_xdp_program {
            return Err(program::taken(name));
        }
        let features = XdpFeatures::of(interface.index);
        let channels = ethtool::channels(name);
        let card = Self {
            name: name.to_owned(),
            index: interface.index,
            queues: channels.receive,
            is_veth: interface.is_veth,
            has_zero_copy: features.map(XdpFeatures::has_zero_copy),
            send_queues: channels.send.min(channels.receive),
            mac,
            mtu: interface.mtu,
        };
        if let Some(features) = features {
            card.check_features(features, role)?;
        }
        card.check_queues(role)?;
        Ok(card)
    }

    fn check_features(&self, features: XdpFeatures, role: Role) -> Result<(), Refusal> {
        let name = &self.name;
        if !features.runs_programs() {
            return Err(program::unsupported(name));
        }
        match role {
            Role::Bypass { .. } if !features.redirects() => Err(Refusal::new(
                format!("the driver of {name} cannot redirect packets to AF_XDP"),
                "use another card, or the socket backend",
            )),
            Role::Forwarder if self.is_veth && !features.takes_frames() => Err(Refusal::new(
                format!("the other end of the veth {name} would drop all that XDP forwards"),
                "turn GRO on at that end, with ethtool -K PEER gro on, where PEER is its name",
            )),
            _ => Ok(()),
        }
    }

    fn check_queues(&self, role: Role) -> Result<(), Refusal> {
        let Role::Bypass { workers } = role else { return Ok(()) };
        let (name, queues) = (&self.name, self.send_queues);
        if workers <= queues {
            return Ok(());
        }
        let more = if self.is_veth {
            format!("ethtool -L {name} rx {workers} tx {workers}, and the same at its other end")
        } else {
            format!("ethtool -L {name} combined {workers}")
        };
        Err(Refusal::new(
            format!("each of the {workers} workers needs a queue of its own, and {name} has {queues}"),
            format!("set workers = {queues}, or add queues with {more}"),
        ))
    }
}
