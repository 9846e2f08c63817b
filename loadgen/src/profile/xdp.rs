//! Where a run on the XDP backend has its link.

use std::net::IpAddr;

use mcptt_netio::host::PrivateLink;
use mcptt_netio::{Backend, BackendChoice};
use mcptt_settings::{Settings, kind};

use super::{Profile, RelayMode};

const KEY: &str = "ues.interface";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum XdpLink {
    /// One of this host's interfaces.
    Named(String),
    /// A veth pair to the embedded relay, in namespaces that only the run has.
    Private,
}

impl XdpLink {
    /// `None` on any other backend.
    pub(super) fn read(settings: &mut Settings, backend: BackendChoice) -> Option<Self> {
        let interface = settings.read(KEY, "none", kind::or_word("none", kind::text()));
        if backend != BackendChoice::Only(Backend::Xdp) {
            return None;
        }
        Some(interface.map_or(Self::Private, Self::Named))
    }
}

impl Profile {
    pub(crate) fn has_private_link(&self) -> bool {
        self.xdp == Some(XdpLink::Private)
    }

    pub(super) fn check_xdp(&self, settings: &mut Settings) {
        if self.xdp.is_none() {
            return;
        }
        if self.has_private_link() && self.check_nothing_is_outside(settings) {
            return;
        }
        let first = self.ues.first_address;
        if first.is_loopback() {
            let remedy = match self.has_private_link() {
                true => "leave the key out, or give another",
                false => "give the UEs addresses that the target can reach through ues.interface",
            };
            settings.reject("ues.first_address", format!("XDP cannot send from a loopback address; {remedy}"));
        }
        let is_a_ues = |&address: &IpAddr| self.ues.prefix().contains(&address);
        if self.has_private_link()
            && let Some(address) = PrivateLink::addresses(first.is_ipv4()).into_iter().find(is_a_ues)
        {
            settings
                .reject("ues.first_address", format!("the private link itself has {address}; choose other addresses"));
        }
    }

    /// Returns whether it has found something.
    fn check_nothing_is_outside(&self, settings: &mut Settings) -> bool {
        let remedy = match self.outside_addresses().next() {
            Some(("relay.control", _)) => {
                "name the interface that leads to the relay, or set relay.mode = \"embedded\""
            }
            Some(("sip.server", _)) => "name the interface that leads to the server, or set sip.server = \"embedded\"",
            Some(_) => "name the interface that leads to the target",
            None if self.groups_via.multicast().is_some() => "name the interface, or use no multicast",
            None if self.outsiders.are_there() || self.relay.mode == RelayMode::Fixed => {
                "name the interface that leads to the other equipment"
            }
            None => return false,
        };
        settings.reject(KEY, format!("without it, XDP runs in a private network that reaches nothing else; {remedy}"));
        true
    }
}
