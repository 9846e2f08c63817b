//! The settings of a client and of a server, which all of their connections share.

use std::collections::HashMap;
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::crypto::ring::kx_group::{SECP256R1, SECP384R1, X25519};
use rustls::crypto::{CryptoProvider, SupportedKxGroup, ring};
use rustls::pki_types::ServerName;
use rustls::server::NoServerSessionStorage;
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, ServerConfig, SupportedProtocolVersion};

use super::verify::{ClientCheck, ServerCheck};
use super::{Authorities, Credentials};

/// X25519 first, as in OpenSSL 3.0. P-384 makes a handshake several times as costly.
static CLIENT_GROUPS: [&dyn SupportedKxGroup; 3] = [X25519, SECP256R1, SECP384R1];
/// Without P-384, which rustls would demand of every client that knows it. RFC 8446 section 9.1 has all know P-256.
static SERVER_GROUPS: [&dyn SupportedKxGroup; 2] = [X25519, SECP256R1];

/// The versions of TLS that are offered or accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    /// 1.3, or 1.2 with a peer that lacks it.
    Any,
    /// Only 1.2.
    V12,
    /// Only 1.3.
    V13,
}

impl Version {
    fn protocols(self) -> Vec<&'static SupportedProtocolVersion> {
        match self {
            Self::Any => vec![&TLS13, &TLS12],
            Self::V12 => vec![&TLS12],
            Self::V13 => vec![&TLS13],
        }
    }
}

/// How we secure the connections that we open. It is cheap to clone.
#[derive(Clone)]
pub struct Client {
    pub(super) config: Arc<ClientConfig>,
    names: Arc<HashMap<IpAddr, ServerName<'static>>>,
}

impl Client {
    /// `trust: None` checks nothing at all. `names` gives the name to expect, and to send as SNI, for a peer's address.
    /// Any other peer is expected to have its IP address in its certificate.
    pub fn new(
        trust: Option<Authorities>,
        credentials: Option<Credentials>,
        version: Version,
        names: Vec<(IpAddr, String)>,
    ) -> Result<Self, String> {
        let mut by_address = HashMap::new();
        for (address, name) in names {
            let Ok(parsed) = ServerName::try_from(name.as_str()) else {
                return Err(format!("{name:?} is neither a host name nor an IP address"));
            };
            by_address.insert(address, parsed.to_owned());
        }
        let provider = provider(&CLIENT_GROUPS);
        let check = ServerCheck { trust, algorithms: provider.signature_verification_algorithms };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&version.protocols())
            .map_err(cannot_set_up)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(check));
        let mut config = match credentials {
            Some(credentials) => builder.with_client_cert_resolver(credentials.into_resolver()),
            None => builder.with_no_client_auth(),
        };
        config.resumption = Resumption::disabled();
        Ok(Self { config: Arc::new(config), names: Arc::new(by_address) })
    }

    pub(super) fn name_of(&self, peer: IpAddr) -> ServerName<'static> {
        self.names.get(&peer).cloned().unwrap_or(peer.into())
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Client").field("names", &self.names).finish_non_exhaustive()
    }
}

/// How we secure the connections that we accept. It is cheap to clone.
#[derive(Clone)]
pub struct Server {
    pub(super) config: Arc<ServerConfig>,
}

impl Server {
    /// With `clients`, a client certificate is required and checked.
    pub fn new(credentials: Credentials, clients: Option<Authorities>, version: Version) -> Result<Self, String> {
        let provider = provider(&SERVER_GROUPS);
        let builder = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&version.protocols())
            .map_err(cannot_set_up)?;
        let builder = match clients {
            Some(trust) => builder.with_client_cert_verifier(Arc::new(ClientCheck::new(trust, &provider)?)),
            None => builder.with_no_client_auth(),
        };
        let mut config = builder.with_cert_resolver(credentials.into_resolver());
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(Self { config: Arc::new(config) })
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Server").finish_non_exhaustive()
    }
}

fn cannot_set_up(error: rustls::Error) -> String {
    format!("cannot set up TLS: {error}")
}

#[allow(
    deprecated,
    reason = "rustls marks ring for its lack of post-quantum algorithms, which a load test can do without"
)]
fn provider(groups: &[&'static dyn SupportedKxGroup]) -> Arc<CryptoProvider> {
    Arc::new(CryptoProvider { kx_groups: groups.to_vec(), ..ring::default_provider() })
}

#[test]
fn our_own_handshakes_use_x25519_in_one_round_trip() {
    let credentials = Credentials::self_signed(&["server.test".to_owned()]).unwrap();
    let server = Server::new(credentials, None, Version::Any).unwrap();
    let client = ClientConfig::builder_with_provider(provider(&CLIENT_GROUPS))
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(rustls::RootCertStore::empty())
        .with_no_client_auth();
    let mut client = rustls::ClientConnection::new(Arc::new(client), "server.test".try_into().unwrap()).unwrap();
    let mut hello = Vec::new();
    client.write_tls(&mut hello).unwrap();
    let mut server = rustls::ServerConnection::new(server.config).unwrap();
    server.read_tls(&mut &hello[..]).unwrap();
    server.process_new_packets().unwrap();
    assert_eq!(server.negotiated_key_exchange_group().unwrap().name(), rustls::NamedGroup::X25519);
    assert_eq!(server.handshake_kind(), Some(rustls::HandshakeKind::Full));
}
