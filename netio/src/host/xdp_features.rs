//! What an interface's driver can do with XDP, from the kernel's generic netlink family `netdev`.

use super::netlink::{Netlink, Request};

const GET_INTERFACE: u8 = 1;
const INTERFACE_INDEX: u16 = 1;
const XDP_FEATURES: u16 = 3;

/// `enum netdev_xdp_act`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct XdpFeatures(u64);

impl XdpFeatures {
    /// `None` before Linux 6.3, which does not tell.
    pub(crate) fn of(interface: u32) -> Option<Self> {
        let mut netlink = Netlink::open_protocol(libc::NETLINK_GENERIC).ok()?;
        let name = (libc::CTRL_ATTR_FAMILY_NAME as u16, &b"netdev\0"[..]);
        let family = ask(&mut netlink, libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8, name, FAMILY_ID)?;
        let index = (INTERFACE_INDEX, &interface.to_ne_bytes()[..]);
        let features = ask(&mut netlink, u16::from_ne_bytes(family), GET_INTERFACE, index, XDP_FEATURES)?;
        Some(Self(u64::from_ne_bytes(features)))
    }

    pub(crate) fn runs_programs(self) -> bool {
        self.0 & 1 != 0
    }

    pub(crate) fn redirects(self) -> bool {
        self.0 & 2 != 0
    }

    /// Whether it can send the frames of an XDP program. A veth can if its other end has a program, or GRO.
    pub(crate) fn takes_frames(self) -> bool {
        self.0 & 4 != 0
    }

    pub(crate) fn has_zero_copy(self) -> bool {
        self.0 & 8 != 0
    }
}

const FAMILY_ID: u16 = libc::CTRL_ATTR_FAMILY_ID as u16;

/// Returns one attribute of the answer to a command that has one argument.
fn ask<const LEN: usize>(
    netlink: &mut Netlink,
    family: u16,
    command: u8,
    argument: (u16, &[u8]),
    wanted: u16,
) -> Option<[u8; LEN]> {
    const VERSION: u8 = 1;
    let request = Request { kind: family, is_dump: false, header: &[command, VERSION, 0, 0], attributes: &[argument] };
    let mut value = None;
    netlink.ask(&request, |message| value = message.attribute(wanted).and_then(|bytes| bytes.try_into().ok())).ok()?;
    value
}
