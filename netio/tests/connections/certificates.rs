//! Certificates that are made on the spot, and rustls's own blocking client and server.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;

use mcptt_netio::tls::{Authorities, Client, Credentials, Server, Version};
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection, StreamOwned};

use crate::node;

pub const VERSIONS: [Version; 2] = [Version::V12, Version::V13];

pub struct Identity {
    pub certificate: String,
    pub key: String,
    params: CertificateParams,
}

impl Identity {
    /// Self-signed, with CA:TRUE.
    pub fn authority(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let key = KeyPair::generate().unwrap();
        Self { certificate: params.self_signed(&key).unwrap().pem(), key: key.serialize_pem(), params }
    }

    pub fn issue(&self, name: &str) -> Self {
        self.issue_with(name, |_| {})
    }

    pub fn issue_with(&self, name: &str, change: impl FnOnce(&mut CertificateParams)) -> Self {
        let mut params = CertificateParams::new([name.to_owned()]).unwrap();
        change(&mut params);
        let key = KeyPair::generate().unwrap();
        let issuer = Issuer::from_params(&self.params, KeyPair::from_pem(&self.key).unwrap());
        Self { certificate: params.signed_by(&key, &issuer).unwrap().pem(), key: key.serialize_pem(), params }
    }

    pub fn credentials(&self) -> Credentials {
        Credentials::from_pem(self.certificate.as_bytes(), self.key.as_bytes()).unwrap()
    }

    pub fn trust(&self) -> Authorities {
        Authorities::from_pem(self.certificate.as_bytes()).unwrap()
    }

    /// A client that trusts this certificate.
    pub fn client(&self, version: Version) -> Client {
        Client::new(Some(self.trust()), None, version, Vec::new()).unwrap()
    }

    /// A server that shows this certificate.
    pub fn server(&self, version: Version) -> Server {
        Server::new(self.credentials(), None, version).unwrap()
    }

    fn der(&self) -> CertificateDer<'static> {
        CertificateDer::from_pem_slice(self.certificate.as_bytes()).unwrap()
    }

    pub fn blocking_client(&self) -> BlockingClient {
        let mut roots = RootCertStore::empty();
        roots.add(self.der()).unwrap();
        let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().unwrap();
        BlockingClient(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()))
    }

    pub fn blocking_server(&self) -> BlockingServer {
        let key = PrivateKeyDer::from_pem_slice(self.key.as_bytes()).unwrap();
        let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().unwrap();
        let config = builder.with_no_client_auth().with_single_cert(vec![self.der()], key).unwrap();
        let (listener, address) = node::listen();
        BlockingServer { config: Arc::new(config), listener, address }
    }
}

#[allow(deprecated, reason = "rustls marks ring for its lack of post-quantum algorithms")]
fn provider() -> Arc<CryptoProvider> {
    // With P-384, a handshake would take a second round trip.
    let kx_groups = vec![rustls::crypto::ring::kx_group::X25519];
    Arc::new(CryptoProvider { kx_groups, ..rustls::crypto::ring::default_provider() })
}

/// It resumes a session if it can.
pub struct BlockingClient(Arc<ClientConfig>);

impl BlockingClient {
    pub fn connect(&self, address: SocketAddr) -> StreamOwned<ClientConnection, TcpStream> {
        StreamOwned::new(ClientConnection::new(self.0.clone(), address.ip().into()).unwrap(), node::connect(address))
    }
}

/// It resumes a session if it can.
pub struct BlockingServer {
    config: Arc<ServerConfig>,
    listener: TcpListener,
    pub address: SocketAddr,
}

impl BlockingServer {
    pub fn accept(&self) -> StreamOwned<ServerConnection, TcpStream> {
        StreamOwned::new(ServerConnection::new(self.config.clone()).unwrap(), node::accept(&self.listener))
    }
}
