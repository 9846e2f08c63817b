//! What the UEs are called in SIP.

use std::net::SocketAddr;

use mcptt_calls::User;
use mcptt_calls::client::Identity;
use mcptt_calls::sip::{Contact, Flow};
use mcptt_codec::sip::Uri;

use crate::engine::net::Network;
use crate::model::{Channel, UeId};
use crate::profile::Sip;

/// One UE's identities, and where its requests go.
pub(crate) struct Names<'a> {
    config: &'a Sip,
    /// As in `sip:ue7@mcptt.test`.
    pub(crate) user: String,
    client_id: String,
    pub(crate) ue: UeId,
    first_hop: SocketAddr,
}

impl<'a> Names<'a> {
    pub(crate) fn of(config: &'a Sip, net: &Network, ue: UeId) -> Self {
        let User(number) = net.user(ue);
        let system = config.system_of(ue);
        let user = ["sip:ue", itoa::Buffer::new().format(number), "@", &config.systems[system].domain].concat();
        let client_id =
            if config.plain { String::new() } else { format!("urn:uuid:00000000-0000-4000-8000-{number:012}") };
        let first_hop = net.sip_servers.get(system).copied().unwrap_or(net.address(Channel::Sip, ue));
        Self { config, user, client_id, ue, first_hop }
    }

    /// A UE without a server sends straight to its callee.
    pub(crate) fn aim_at(&mut self, net: &Network, callee: UeId) {
        if net.sip_servers.get(self.config.system_of(self.ue)).is_none() {
            self.first_hop = net.address(Channel::Sip, callee);
        }
    }

    pub(crate) fn identity(&self) -> Identity<'_> {
        Identity {
            user: &self.user,
            client_id: &self.client_id,
            service: &self.config.systems[self.config.system_of(self.ue)].service,
            flow: Flow::to(self.ue.0, self.first_hop, self.config.tcp),
        }
    }

    /// In plain SIP it has no MCPTT feature tags.
    pub(crate) fn contact(&self) -> Contact<'_> {
        let contact = self.identity().contact();
        if self.config.plain { Contact { parameters: "", ..contact } } else { contact }
    }
}

/// The UE of this worker that a URI such as `sip:ue7@…` names.
pub(crate) fn ue_named(net: &Network, uri: &[u8]) -> Option<UeId> {
    let digits = Uri::parse(uri)?.user.strip_prefix(b"ue")?;
    let number = str::from_utf8(digits).ok()?.parse().ok()?;
    net.ue(User(number))
}
