//! Checks a peer's certificate, and that the peer holds its key.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

use super::Authorities;
use super::certificate::Certificate;

type Signed = Result<HandshakeSignatureValid, Error>;

/// A client's check of its server.
#[derive(Debug)]
pub(super) struct ServerCheck {
    /// With none, anything passes.
    pub(super) trust: Option<Authorities>,
    pub(super) algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for ServerCheck {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(trust) = &self.trust
            && !trust.contains(certificate)
        {
            let parsed = ParsedCertificate::try_from(certificate)?;
            verify_server_cert_signed_by_trust_anchor(&parsed, &trust.roots, intermediates, now, self.algorithms.all)
                .map_err(|error| clarify(error, certificate))?;
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        by: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        if self.trust.is_none() {
            return Ok(HandshakeSignatureValid::assertion());
        }
        check_tls12_signature(message, by, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        by: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        if self.trust.is_none() {
            return Ok(HandshakeSignatureValid::assertion());
        }
        check_tls13_signature(message, by, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// A server's check of its clients, each of which must show a certificate.
#[derive(Debug)]
pub(super) struct ClientCheck {
    trust: Authorities,
    /// Absent if `trust` vouches for no certificate but its own.
    chains: Option<Arc<dyn ClientCertVerifier>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ClientCheck {
    pub(super) fn new(trust: Authorities, provider: &Arc<CryptoProvider>) -> Result<Self, String> {
        let mut chains = None;
        if !trust.roots.is_empty() {
            let builder = WebPkiClientVerifier::builder_with_provider(trust.roots.clone(), provider.clone());
            chains = Some(builder.build().map_err(|error| format!("cannot check clients: {error}"))?);
        }
        Ok(Self { trust, chains, algorithms: provider.signature_verification_algorithms })
    }
}

impl ClientCertVerifier for ClientCheck {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.chains.as_ref().map_or(&[], |chains| chains.root_hint_subjects())
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        if self.trust.contains(certificate) {
            return Ok(ClientCertVerified::assertion());
        }
        let chains = self.chains.as_ref().ok_or(CertificateError::UnknownIssuer)?;
        ParsedCertificate::try_from(certificate)?;
        chains.verify_client_cert(certificate, intermediates, now).map_err(|error| clarify(error, certificate))
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        by: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        check_tls12_signature(message, by, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        by: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        check_tls13_signature(message, by, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// webpki may refuse a self-signed certificate for its CA flag, or for the signature of a namesake. What the user can
/// mend is that it is not trusted.
fn clarify(error: Error, certificate: &CertificateDer<'_>) -> Error {
    let is_vague =
        matches!(error, Error::InvalidCertificate(CertificateError::Other(_) | CertificateError::BadSignature));
    if is_vague && Certificate::parse(certificate).is_some_and(|certificate| certificate.is_self_issued) {
        return CertificateError::UnknownIssuer.into();
    }
    error
}

fn check_tls12_signature(
    message: &[u8],
    by: &CertificateDer<'_>,
    signed: &DigitallySignedStruct,
    algorithms: &WebPkiSupportedAlgorithms,
) -> Signed {
    if ParsedCertificate::try_from(by).is_err() {
        return check_by_bare_key(message, by, signed, algorithms);
    }
    crypto::verify_tls12_signature(message, by, signed, algorithms)
}

fn check_tls13_signature(
    message: &[u8],
    by: &CertificateDer<'_>,
    signed: &DigitallySignedStruct,
    algorithms: &WebPkiSupportedAlgorithms,
) -> Signed {
    if ParsedCertificate::try_from(by).is_err() {
        return check_by_bare_key(message, by, signed, algorithms);
    }
    crypto::verify_tls13_signature(message, by, signed, algorithms)
}

/// For a certificate that we trust as it is, but that webpki cannot read, such as one of X.509 version 1.
fn check_by_bare_key(
    message: &[u8],
    by: &CertificateDer<'_>,
    signed: &DigitallySignedStruct,
    algorithms: &WebPkiSupportedAlgorithms,
) -> Signed {
    let key = Certificate::parse(by).ok_or(CertificateError::BadEncoding)?.key;
    for &(scheme, candidates) in algorithms.mapping {
        if scheme != signed.scheme {
            continue;
        }
        for algorithm in candidates {
            let fits = algorithm.public_key_alg_id().as_ref() == key.algorithm;
            if fits && algorithm.verify_signature(key.bits, message, signed.signature()).is_ok() {
                return Ok(HandshakeSignatureValid::assertion());
            }
        }
    }
    Err(CertificateError::BadSignature.into())
}
