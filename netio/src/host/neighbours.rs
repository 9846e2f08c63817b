//! The kernel's table of neighbours, and its news of that table and of the routes.

use std::collections::HashMap;
use std::io::{self, Read};
use std::net::IpAddr;
use std::os::fd::{AsRawFd, RawFd};

use netlink_packet_core::NetlinkBuffer;
use socket2::Socket;

use super::Topology;
use super::netlink::{Message, Request, family_of, octets, u32_at};
use super::topology::INDEX_OFFSET;

/// The length of `ndmsg`, and the places of its fields.
const HEADER_LEN: usize = 12;
const STATE_OFFSET: usize = 8;
const FLAGS_OFFSET: usize = 10;

/// One entry of the table.
pub(crate) struct Neighbour {
    /// `None` unless it has answered.
    pub(crate) mac: Option<[u8; 6]>,
    /// The kernel would ask it again if it had a packet for it.
    pub(crate) is_in_doubt: bool,
}

impl Topology {
    /// The neighbours that this host has asked for, by ARP or neighbour discovery, and has had no answer from.
    pub fn silent_neighbours(&mut self) -> io::Result<Vec<IpAddr>> {
        let mut silent = Vec::new();
        self.netlink.ask(&Request::dump(libc::RTM_GETNEIGH, &[0; HEADER_LEN]), |message| {
            if state_of(message) & (libc::NUD_FAILED | libc::NUD_INCOMPLETE) != 0 {
                silent.extend(message.ip(libc::NDA_DST));
            }
        })?;
        Ok(silent)
    }

    /// Those on one interface.
    pub(crate) fn neighbours(&mut self, interface: u32) -> io::Result<HashMap<IpAddr, Neighbour>> {
        let mut neighbours = HashMap::new();
        self.netlink.ask(&Request::dump(libc::RTM_GETNEIGH, &[0; HEADER_LEN]), |message| {
            let Some(ip) = message.ip(libc::NDA_DST) else { return };
            if u32_at(message.header, INDEX_OFFSET) == Some(interface) {
                let mac = message.attribute(libc::NDA_LLADDR).and_then(|mac| mac.try_into().ok());
                let state = state_of(message);
                let is_in_doubt = state == libc::NUD_NONE || state & (libc::NUD_STALE | libc::NUD_FAILED) != 0;
                neighbours.insert(ip, Neighbour { mac, is_in_doubt });
            }
        })?;
        Ok(neighbours)
    }

    /// Has the kernel do what it would for a packet to this neighbour: ask for its address, or confirm it. It must not
    /// be a permanent one, which would cease to be so.
    pub(crate) fn use_neighbour(&mut self, interface: u32, ip: IpAddr) -> io::Result<()> {
        let mut header = header(interface, ip, libc::NUD_NONE);
        header[FLAGS_OFFSET] = libc::NTF_USE;
        self.netlink.create(libc::RTM_NEWNEIGH, &header, &[(libc::NDA_DST, &octets(ip))])
    }

    /// Adds a neighbour that is never asked for.
    pub(super) fn add_neighbour(&mut self, interface: u32, ip: IpAddr, mac: [u8; 6]) -> io::Result<()> {
        let header = header(interface, ip, libc::NUD_PERMANENT);
        self.netlink.create(libc::RTM_NEWNEIGH, &header, &[(libc::NDA_DST, &octets(ip)), (libc::NDA_LLADDR, &mac)])
    }
}

fn header(interface: u32, ip: IpAddr, state: u16) -> [u8; HEADER_LEN] {
    let mut header = [0; HEADER_LEN];
    header[0] = family_of(ip);
    header[INDEX_OFFSET..][..4].copy_from_slice(&interface.to_ne_bytes());
    header[STATE_OFFSET..][..2].copy_from_slice(&state.to_ne_bytes());
    header
}

fn state_of(message: &Message<'_>) -> u16 {
    u16::from_ne_bytes([message.header[STATE_OFFSET], message.header[STATE_OFFSET + 1]])
}

/// A socket that is readable when a neighbour, a route, a routing rule or an interface has changed.
pub(crate) struct Changes(Socket);

impl Changes {
    /// For the routes of one IP version, in the calling thread's network namespace.
    pub(crate) fn subscribe(is_ipv4: bool) -> io::Result<Self> {
        let groups = if is_ipv4 {
            [libc::RTNLGRP_LINK, libc::RTNLGRP_NEIGH, libc::RTNLGRP_IPV4_ROUTE, libc::RTNLGRP_IPV4_RULE]
        } else {
            [libc::RTNLGRP_LINK, libc::RTNLGRP_NEIGH, libc::RTNLGRP_IPV6_ROUTE, libc::RTNLGRP_IPV6_RULE]
        };
        crate::kernel::socket::subscribe_to_routing(&groups).map(Self)
    }

    pub(crate) fn fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }

    /// Reads all the news, and returns whether any was of more than neighbours.
    pub(crate) fn have_routes_changed(&mut self) -> bool {
        let mut have_changed = false;
        let mut news = [0; 8192];
        loop {
            match self.0.read(&mut news) {
                Ok(length) => {
                    let kind = NetlinkBuffer::new(&news[..length]).map(|message| message.message_type());
                    have_changed |= !matches!(kind, Ok(libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH | libc::RTM_GETNEIGH));
                }
                // Some news has been lost.
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => have_changed = true,
                Err(_) => return have_changed,
            }
        }
    }
}
