//! Sorts rustls's errors by what a user can do about them.

use std::fmt;

use rustls::{AlertDescription, CertificateError, CommonState, Error, InvalidMessage};

/// Why TLS failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Failure {
    /// No authority that we trust has signed the peer's certificate.
    UnknownAuthority,
    /// The server's certificate lacks the name or address that we expected.
    WrongName,
    /// The peer's certificate has expired, or is not valid yet.
    Expired,
    /// The peer's certificate has any other fault, such as being X.509 version 1.
    BadCertificate,
    /// The client sent no certificate.
    NoCertificate,
    /// The peer sent an alert about our certificate, or about its absence.
    OursRefused,
    /// The peer shares no version or no cipher with us.
    NoCommonVersion,
    /// The peer sent something else, such as plain SIP.
    NotTls,
    /// Any other breach of the protocol, or any other alert.
    Other,
}

impl Failure {
    pub(super) fn of(error: &Error, session: &CommonState) -> Self {
        let has_agreed = session.negotiated_cipher_suite().is_some();
        match error {
            Error::InvalidCertificate(fault) => Self::of_certificate(fault),
            Error::NoCertificatesPresented => Self::NoCertificate,
            Error::AlertReceived(alert) => Self::of_alert(*alert, has_agreed),
            Error::PeerIncompatible(_) => Self::NoCommonVersion,
            Error::InvalidMessage(InvalidMessage::InvalidContentType | InvalidMessage::UnknownProtocolVersion)
                if !has_agreed =>
            {
                Self::NotTls
            }
            _ => Self::Other,
        }
    }

    fn of_certificate(fault: &CertificateError) -> Self {
        use CertificateError::*;
        match fault {
            UnknownIssuer => Self::UnknownAuthority,
            NotValidForName | NotValidForNameContext { .. } => Self::WrongName,
            Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. } => Self::Expired,
            _ => Self::BadCertificate,
        }
    }

    fn of_alert(alert: AlertDescription, has_agreed: bool) -> Self {
        use AlertDescription::*;
        match alert {
            BadCertificate | UnsupportedCertificate | UnknownCA | AccessDenied | DecryptError => Self::OursRefused,
            CertificateRevoked | CertificateExpired | CertificateUnknown | CertificateRequired => Self::OursRefused,
            // TLS 1.2 has no alert of its own for a missing certificate (RFC 5246, 7.4.6).
            HandshakeFailure if has_agreed => Self::OursRefused,
            HandshakeFailure | ProtocolVersion | InsufficientSecurity => Self::NoCommonVersion,
            _ => Self::Other,
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::UnknownAuthority => "the peer's certificate is from an unknown authority",
            Self::WrongName => "the peer's certificate is for another name",
            Self::Expired => "the peer's certificate has expired or is not valid yet",
            Self::BadCertificate => "the peer's certificate is faulty or of an unsupported kind, such as X.509 v1",
            Self::NoCertificate => "the client sent no certificate",
            Self::OursRefused => "the peer refused our certificate, or wants one",
            Self::NoCommonVersion => "the peer has no TLS version or cipher in common with us",
            Self::NotTls => "the peer does not speak TLS",
            Self::Other => "the peer broke off TLS or broke its rules",
        })
    }
}
