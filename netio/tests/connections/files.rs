//! What the user is told about certificate and key files.

use mcptt_netio::tls::{self, Authorities, Client, Credentials, Version};

use crate::certificates::Identity;

#[test]
fn one_file_may_hold_the_certificate_and_the_key() {
    let lab = Identity::authority("lab");
    let both = format!("{}{}", lab.key, lab.certificate);
    let credentials = Credentials::from_pem(both.as_bytes(), both.as_bytes()).unwrap();
    assert_eq!(format!("{credentials:?}"), "Credentials { certificates: 1, .. }");
}

#[test]
fn a_fault_is_named_without_quoting_the_key() {
    let lab = Identity::authority("lab");
    let certificate = lab.certificate.as_bytes();
    let key = lab.key.as_bytes();
    let secret = lab.key.lines().nth(1).unwrap();
    let der = rcgen::KeyPair::from_pem(&lab.key).unwrap().serialize_der();
    let encrypted = lab.key.replace("PRIVATE KEY", "ENCRYPTED PRIVATE KEY");
    let on_one_line = lab.key.replacen("-----\n", "", 1);
    let no_certificate = lab.key.replace("PRIVATE KEY", "CERTIFICATE");
    let no_key = lab.certificate.replace("CERTIFICATE", "PRIVATE KEY");
    let other_key = tls::generate_key().unwrap();
    let cases = [
        (key, key, "there is no certificate"),
        (certificate, certificate, "there is no private key"),
        (&der, key, "the certificate is in DER form"),
        (certificate, &der, "the private key is in DER form"),
        (certificate, encrypted.as_bytes(), "is encrypted"),
        (certificate, on_one_line.as_bytes(), "not valid PEM"),
        (on_one_line.as_bytes(), key, "not valid PEM"),
        (no_certificate.as_bytes(), key, "not valid X.509"),
        (certificate, no_key.as_bytes(), "is not RSA"),
        (certificate, other_key.as_bytes(), "does not match"),
    ];
    for (certificates, key, words) in cases {
        let error = Credentials::from_pem(certificates, key).unwrap_err();
        assert!(error.contains(words), "{error}");
        assert!(!error.contains(secret));
    }
    assert!(Authorities::from_pem(key).unwrap_err().contains("there is no certificate"));
    assert!(Authorities::from_pem(no_certificate.as_bytes()).unwrap_err().contains("certificate 1 of 1"));
}

#[test]
fn a_name_must_be_one_that_a_certificate_can_have() {
    let names = vec![([127, 0, 0, 1].into(), "no name".to_owned())];
    assert!(Client::new(None, None, Version::Any, names).unwrap_err().contains("\"no name\""));
}
