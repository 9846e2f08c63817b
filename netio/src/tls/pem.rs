//! Reads PEM files. The parser's own errors may quote the file, so none is passed on.

use rustls::pki_types::pem::{Error, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

/// Returns at least one.
pub(super) fn certificates(file: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    if is_der(file) {
        return Err("the certificate is in DER form, not PEM; convert it with openssl x509 -inform der".into());
    }
    let mut certificates = Vec::new();
    for certificate in CertificateDer::pem_slice_iter(file) {
        certificates.push(certificate.map_err(|_| "the certificate file is not valid PEM")?);
    }
    if certificates.is_empty() {
        return Err("there is no certificate: expected a PEM section that starts with BEGIN CERTIFICATE".into());
    }
    Ok(certificates)
}

pub(super) fn key(file: &[u8]) -> Result<PrivateKeyDer<'static>, String> {
    if is_der(file) {
        return Err("the private key is in DER form, not PEM; convert it with openssl pkey -inform der".into());
    }
    // PKCS#8 has a label for it, and the older forms have a header (RFC 1421, 4.6.1.1).
    if contains(file, b"BEGIN ENCRYPTED PRIVATE KEY") || contains(file, b"Proc-Type: 4,ENCRYPTED") {
        return Err("the private key is encrypted; remove its passphrase with openssl pkey".into());
    }
    match PrivateKeyDer::from_pem_slice(file) {
        Ok(key) => Ok(key),
        Err(Error::NoItemsFound) => Err("there is no private key: expected PKCS#8, PKCS#1 or SEC1 in PEM form".into()),
        Err(_) => Err("the key file is not valid PEM".into()),
    }
}

fn is_der(file: &[u8]) -> bool {
    file.first() == Some(&super::certificate::SEQUENCE) && str::from_utf8(file).is_err()
}

fn contains(file: &[u8], text: &[u8]) -> bool {
    file.windows(text.len()).any(|window| window == text)
}
