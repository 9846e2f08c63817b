//! What the UEs are called in SIP.

use std::borrow::Cow;
use std::net::SocketAddr;

use mcptt_calls::User;
use mcptt_calls::client::Client;
use mcptt_calls::sip::{Contact, Flow};
use mcptt_calls::subscribers::Subscriber;
use mcptt_codec::sip::Uri;

use crate::engine::net::Network;
use crate::model::{Channel, UeId};
use crate::profile::{Holder, Sip};

/// One UE's identities, and where its requests go.
pub(crate) struct Names<'a> {
    config: &'a Sip,
    pub(crate) ue: UeId,
    /// The MCPTT ID.
    pub(crate) user_id: Cow<'a, str>,
    /// It is there if the profile has a list.
    public_id: Option<Cow<'a, str>>,
    /// It is there for a UE of an IMS, which names it in every REGISTER.
    private_id: Option<Cow<'a, str>>,
    client_id: Cow<'a, str>,
    first_hop: SocketAddr,
}

impl<'a> Names<'a> {
    pub(crate) fn of(config: &'a Sip, net: &Network, ue: UeId) -> Self {
        let User(number) = net.user(ue);
        let system = config.system_of(ue);
        let subscriber = subscriber_of(config, net, ue);
        let user_id = match subscriber {
            Some(subscriber) => subscriber.user_id(),
            None => ["sip:ue", itoa::Buffer::new().format(number), "@", &config.systems[system].domain].concat().into(),
        };
        let client_id = match subscriber.and_then(Subscriber::client_id) {
            Some(listed) => listed,
            None if config.plain => "".into(),
            None => numbered_client_id(number).into(),
        };
        Self {
            config,
            ue,
            user_id,
            public_id: subscriber.map(Subscriber::public_id),
            private_id: subscriber.map(digest_user).filter(|name| name.contains('@')),
            client_id,
            first_hop: net.sip_servers.get(system).copied().unwrap_or(net.address(Channel::Sip, ue)),
        }
    }

    pub(crate) fn public_id(&self) -> &str {
        self.public_id.as_ref().unwrap_or(&self.user_id)
    }

    /// A UE without a server sends straight to its callee.
    pub(crate) fn aim_at(&mut self, net: &Network, callee: UeId) {
        if net.sip_servers.get(self.config.system_of(self.ue)).is_none() {
            self.first_hop = net.address(Channel::Sip, callee);
        }
    }

    /// The Request-URI of a plain call to this UE. A registrar knows where it is.
    pub(crate) fn plain_target(&self, net: &Network) -> String {
        if self.config.steps.registers {
            return self.public_id().to_owned();
        }
        format!("sip:{}@{}", String::from_utf8_lossy(self.contact().user), net.address(Channel::Sip, self.ue))
    }

    /// It has no access token, which only the sign-in needs.
    pub(crate) fn client(&self) -> Client<'_> {
        Client {
            user_id: &self.user_id,
            public_id: self.public_id(),
            private_id: self.private_id.as_deref(),
            client_id: &self.client_id,
            token: None,
            service: &self.config.systems[self.config.system_of(self.ue)].service,
            flow: Flow::to(self.ue.0, self.first_hop, self.config.transport.has_connections()),
            plan: self.config.steps.plan,
        }
    }

    pub(crate) fn contact(&self) -> Contact<'_> {
        self.client().contact()
    }

    pub(super) fn holder(&self) -> Holder<'_> {
        Holder { user_id: &self.user_id, public_id: self.public_id(), client_id: &self.client_id }
    }
}

fn numbered_client_id(number: u32) -> String {
    const FIRST: &str = "urn:uuid:00000000-0000-4000-8000-000000000000";
    let mut digits = itoa::Buffer::new();
    let digits = digits.format(number);
    [&FIRST[..FIRST.len() - digits.len()], digits].concat()
}

/// `None` unless the profile has a list.
pub(super) fn subscriber_of<'a>(config: &'a Sip, net: &Network, ue: UeId) -> Option<Subscriber<'a>> {
    config.users.as_ref()?.nth(net.user(ue).0.into())
}

/// The private identity. Without one, a SIM's follows from the public identity (TS 23.003 clauses 13.3 and 13.4B).
pub(super) fn digest_user(subscriber: Subscriber<'_>) -> Cow<'_, str> {
    if let Some(private_id) = subscriber.private_id() {
        return private_id;
    }
    let public_id = subscriber.public_id();
    let Some(uri) = Uri::parse(public_id.as_bytes()) else { return public_id };
    let name = if subscriber.has_sim() { [uri.user, b"@", uri.host].concat() } else { uri.user.to_vec() };
    String::from_utf8_lossy(&name).into_owned().into()
}

/// The UE of this worker that has this MCPTT ID or public identity.
pub(crate) fn ue_named(config: &Sip, net: &Network, uri: &[u8]) -> Option<UeId> {
    let number = match &config.users {
        Some(users) => users.number_of(uri)?.try_into().ok()?,
        None => str::from_utf8(Uri::parse(uri)?.user.strip_prefix(b"ue")?).ok()?.parse().ok()?,
    };
    net.ue(User(number))
}
