//! Loads our XDP programs, and attaches them.

use std::net::IpAddr;

use aya::maps::{Map, MapError};
use aya::programs::links::FdLink;
use aya::programs::{ProgramError, Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};

use super::refusal::os_code;
use super::{Card, Refusal};

pub(super) const IS_BUILT: bool = cfg!(feature = "xdp");

macro_rules! object {
    ($name:literal) => {{
        #[cfg(feature = "xdp")]
        let object: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/", $name, ".o"));
        #[cfg(not(feature = "xdp"))]
        let object: &[u8] = &[];
        object
    }};
}

/// One of the files in `bpf/`.
#[derive(Clone, Copy)]
pub(super) enum Source {
    Forward,
    Receive,
}

/// A program in the kernel, with its maps.
pub(super) struct Program {
    name: &'static str,
    ebpf: Ebpf,
}

/// Keeps a program on its interface. The kernel takes it off when this descriptor closes, however the process ends.
#[derive(Debug)]
pub(super) struct Attachment {
    _link: FdLink,
}

impl Program {
    /// `settings` is the program's structure of that name, and `sizes` has the number of entries of its maps.
    pub(super) fn load(source: Source, settings: &[u8], sizes: &[(&str, u32)]) -> Result<Self, Refusal> {
        super::check_host(false)?;
        let (name, object) = match source {
            Source::Forward => ("mcptt_forward", object!("forward")),
            Source::Receive => ("mcptt_receive", object!("receive")),
        };
        let mut loader = EbpfLoader::new();
        loader.btf(None).override_global("settings", settings, true);
        for &(map, entries) in sizes {
            loader.map_max_entries(map, entries);
        }
        let ebpf = loader.load(object).map_err(|error| Refusal::of_step("make the XDP program's maps", &error))?;
        let mut program = Self { name, ebpf };
        program.xdp().load().map_err(|error| not_loaded(&error))?;
        Ok(program)
    }

    pub(super) fn take_map<T: TryFrom<Map, Error = MapError>>(&mut self, name: &str) -> T {
        self.take_any_map(name).try_into().expect("the map has the type and sizes that its program declares")
    }

    pub(super) fn take_any_map(&mut self, name: &str) -> Map {
        self.ebpf.take_map(name).expect("the program declares this map")
    }

    /// Only in the driver. Generic XDP is no faster than sockets, and sees an offloaded send as one packet.
    pub(super) fn attach(mut self, card: &Card) -> Result<Attachment, Refusal> {
        let name = &card.name;
        let xdp = self.xdp();
        let id = xdp.attach_to_if_index(card.index, XdpMode::Driver).map_err(|error| match os_code(&error) {
            Some(libc::EBUSY | libc::EEXIST) => taken(name),
            Some(libc::EOPNOTSUPP | libc::ERANGE | libc::EINVAL) if card.mtu > USUAL_MTU => Refusal::new(
                format!("the driver of {name} refuses XDP with an MTU of {}", card.mtu),
                format!("ip link set {name} mtu {USUAL_MTU}"),
            ),
            Some(libc::EOPNOTSUPP) => unsupported(name),
            Some(libc::ENOSPC | libc::ERANGE) if card.is_veth => Refusal::new(
                format!("the other end of the veth {name} has more queues, or too large an MTU for XDP"),
                format!("give both ends the same queues (ethtool -L) and an MTU of {USUAL_MTU}"),
            ),
            _ => Refusal::of_step(&format!("attach the XDP program to {name}"), &error),
        })?;
        let link = xdp.take_link(id).expect("the link has just been made");
        // The older way of attaching, by netlink, would outlast a process that is killed.
        let link = FdLink::try_from(link).map_err(|error| Refusal::of_step("attach XDP by a BPF link", &error))?;
        Ok(Attachment { _link: link })
    }

    fn xdp(&mut self) -> &mut Xdp {
        let program = self.ebpf.program_mut(self.name).expect("the object has this program");
        program.try_into().expect("it is an XDP program")
    }
}

const USUAL_MTU: u32 = 1500;

fn not_loaded(error: &ProgramError) -> Refusal {
    let mut refusal = Refusal::of_step("load the XDP program", error);
    if let ProgramError::LoadError { verifier_log, .. } = error {
        let log = verifier_log.to_string();
        // The complaint follows the last instruction, which begins with its number.
        let complaint: Vec<&str> = log.lines().rev().take_while(|line| !line.starts_with(char::is_numeric)).collect();
        if let Some(first_line) = complaint.last() {
            refusal.found += &format!(": {first_line}");
        }
    }
    refusal
}

pub(super) fn taken(interface: &str) -> Refusal {
    Refusal::new(
        format!("{interface} has an XDP program already"),
        format!("stop the program that attached it (bpftool net show dev {interface}), or use another interface"),
    )
}

pub(super) fn unsupported(interface: &str) -> Refusal {
    Refusal::new(
        format!("the driver of {interface} runs no XDP programs"),
        "name a card that does, or a veth, and not a bridge or a VLAN above it",
    )
}

/// `struct address` of the programs.
pub(super) fn address_bytes(ip: IpAddr) -> [u8; 16] {
    match ip {
        IpAddr::V4(ip) => join(&[&ip.octets(), &[0; 12]]),
        IpAddr::V6(ip) => ip.octets(),
    }
}

/// A structure of the programs, from the bytes of its fields.
pub(super) fn join<const LEN: usize>(fields: &[&[u8]]) -> [u8; LEN] {
    let mut bytes = [0; LEN];
    let mut filled = 0;
    for field in fields {
        bytes[filled..][..field.len()].copy_from_slice(field);
        filled += field.len();
    }
    assert_eq!(filled, LEN, "the fields fill the structure");
    bytes
}
