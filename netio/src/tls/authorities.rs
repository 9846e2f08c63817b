//! The certificates that we trust.

use std::fmt;
use std::sync::Arc;

use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;

use super::{Credentials, pem};

/// Certificates that vouch for those they have signed. A peer that shows one of them as its own is accepted as it is,
/// whatever its names, dates and version.
#[derive(Clone)]
pub struct Authorities {
    pub(super) roots: Arc<RootCertStore>,
    certificates: Arc<[CertificateDer<'static>]>,
}

impl Authorities {
    /// Every certificate in a PEM file.
    pub fn from_pem(certificates: &[u8]) -> Result<Self, String> {
        let certificates = pem::certificates(certificates)?;
        let mut roots = RootCertStore::empty();
        for (index, certificate) in certificates.iter().enumerate() {
            if roots.add(certificate.clone()).is_err() {
                return Err(format!("certificate {} of {} is not valid X.509", index + 1, certificates.len()));
            }
        }
        Ok(Self { roots: Arc::new(roots), certificates: certificates.into() })
    }

    /// Those of the operating system, or those that `SSL_CERT_FILE` and `SSL_CERT_DIR` name.
    pub fn of_system() -> Result<Self, String> {
        let found = rustls_native_certs::load_native_certs();
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(found.certs.iter().cloned());
        if roots.is_empty() {
            return Err("the system has no certificate authorities that can be read".into());
        }
        Ok(Self { roots: Arc::new(roots), certificates: found.certs.into() })
    }

    /// Trusts exactly that certificate.
    pub fn of(credentials: &Credentials) -> Self {
        Self { roots: Arc::new(RootCertStore::empty()), certificates: [credentials.certificate().clone()].into() }
    }

    pub(super) fn contains(&self, certificate: &CertificateDer<'_>) -> bool {
        self.certificates.iter().any(|ours| ours[..] == certificate[..])
    }
}

impl fmt::Debug for Authorities {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Authorities").field("certificates", &self.certificates.len()).finish()
    }
}
