//! The `[tls]` section: whom the UEs trust, and what they show.

use std::net::SocketAddr;

use mcptt_netio::tls::{Authorities, Client, Credentials, Server, Version};
use mcptt_relay::{ServerTls, read_credentials};
use mcptt_settings::{Settings, kind};

use super::{SipServer, System};

#[derive(Clone, Debug)]
pub(crate) struct Tls {
    /// `None` checks nothing.
    trust: Option<Authorities>,
    credentials: Option<Credentials>,
    version: Version,
    /// For each system, the name that its certificate must have, if that is not its IP address.
    names: Vec<Option<String>>,
}

impl Tls {
    /// `None` unless it `is_used`. It gives an `embedded` server that has no certificate one.
    pub(super) fn read(
        settings: &mut Settings,
        is_used: bool,
        systems: &[System],
        embedded: &mut ServerTls,
    ) -> Option<Self> {
        let authorities = settings.optional_file("tls.ca", "auto", Authorities::from_pem);
        let credentials = read_credentials(settings, "tls");
        let verifies = settings.read("tls.verify", "true", kind::boolean());
        let server_name = settings.read("tls.server_name", "auto", kind::or_word("auto", kind::host_name()));
        let versions = [("any", Version::Any), ("1.2", Version::V12), ("1.3", Version::V13)];
        let version = settings.read("tls.version", "any", kind::choice(&versions));
        if !is_used {
            return None;
        }

        let is_embedded = systems[0].server == SipServer::Embedded;
        let home_domain = &systems[0].domain;
        if is_embedded && embedded.credentials.is_none() {
            let made = Credentials::self_signed(std::slice::from_ref(home_domain));
            embedded.credentials = made.map_err(|cause| settings.reject("server.certificate", cause)).ok();
        }
        let trust = match authorities {
            _ if !verifies => None,
            Some(authorities) => Some(authorities),
            None if is_embedded => embedded.credentials.as_ref().map(Authorities::of),
            None => Authorities::of_system().map_err(|cause| settings.reject("tls.ca", cause)).ok(),
        };
        let mut names = Vec::new();
        for system in systems {
            let usual = if is_embedded { Some(home_domain.clone()) } else { system.host_name.clone() };
            names.push(server_name.clone().or(usual));
        }
        Some(Self { trust, credentials, version, names })
    }

    pub(crate) fn verifies(&self) -> bool {
        self.trust.is_some()
    }

    /// For the connections that the UEs open. `servers` has the first hop of each system. An error is the cause.
    pub(crate) fn client(&self, servers: &[SocketAddr]) -> Result<Client, String> {
        let mut names = Vec::new();
        for (server, name) in servers.iter().zip(&self.names) {
            names.extend(name.clone().map(|name| (server.ip(), name)));
        }
        Client::new(self.trust.clone(), self.credentials.clone(), self.version, names)
    }

    /// For a proxy that connects to a UE's Contact, and does not use the UE's own connection.
    pub(crate) fn server(&self) -> Result<Server, String> {
        let credentials = match &self.credentials {
            Some(credentials) => credentials.clone(),
            None => Credentials::self_signed(&["ue.invalid".to_owned()])?,
        };
        Server::new(credentials, None, self.version)
    }
}
