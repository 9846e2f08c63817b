//! What we show a peer: a certificate chain, and its key.

use std::fmt;
use std::sync::Arc;

use rcgen::{CertificateParams, DnType, KeyPair, PKCS_ECDSA_P256_SHA256};
use rustls::crypto::ring::sign::any_supported_type;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use super::certificate::{Certificate, PublicKey};
use super::pem;

/// A certificate chain and its private key.
#[derive(Clone)]
pub struct Credentials(Arc<CertifiedKey>);

impl Credentials {
    /// Our own certificate comes first in the chain. The key is PKCS#8, PKCS#1 or SEC1. Both may be in one file.
    pub fn from_pem(certificates: &[u8], key: &[u8]) -> Result<Self, String> {
        // The key goes first, because an encrypted one spoils the PEM of a file that holds both.
        let key = pem::key(key)?;
        Self::new(pem::certificates(certificates)?, &key)
    }

    /// A new ECDSA P-256 key, with a certificate for these host names or IP addresses.
    pub fn self_signed(names: &[String]) -> Result<Self, String> {
        let failed = |error| format!("cannot make a certificate: {error}");
        let key = new_key()?;
        let mut params = CertificateParams::new(names).map_err(failed)?;
        params.distinguished_name.push(DnType::CommonName, "mcptt-bench");
        let certificate = params.self_signed(&key).map_err(failed)?;
        Self::new(vec![certificate.into()], &PrivatePkcs8KeyDer::from(key.serialize_der()).into())
    }

    fn new(chain: Vec<CertificateDer<'static>>, key: &PrivateKeyDer<'_>) -> Result<Self, String> {
        let Ok(key) = any_supported_type(key) else {
            return Err("the private key is not RSA of 2048 to 4096 bits, ECDSA P-256 or P-384, or Ed25519".into());
        };
        let certificate = Certificate::parse(&chain[0]).ok_or("the first certificate is not valid X.509")?;
        if let Some(public) = key.public_key()
            && PublicKey::parse(&public) != Some(certificate.key)
        {
            return Err("the private key does not match the first certificate".into());
        }
        Ok(Self(Arc::new(CertifiedKey::new(chain, key))))
    }

    pub(super) fn certificate(&self) -> &CertificateDer<'static> {
        &self.0.cert[0]
    }

    pub(super) fn into_resolver(self) -> Arc<SingleCertAndKey> {
        Arc::new(self.0.into())
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Credentials").field("certificates", &self.0.cert.len()).finish_non_exhaustive()
    }
}

/// A new ECDSA P-256 private key, as PKCS#8 in PEM form.
pub fn generate_key() -> Result<String, String> {
    Ok(new_key()?.serialize_pem())
}

fn new_key() -> Result<KeyPair, String> {
    KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).map_err(|error| format!("cannot make a key: {error}"))
}
