//! SIP (RFC 3261), its multipart bodies, digest authentication, and the XML bodies of MCPTT (3GPP TS 24.379).

#[doc(hidden)]
pub mod aka;
pub mod digest;
mod message;
mod multipart;
mod names;
mod values;
mod writer;
pub mod xml;

pub use message::{Message, Start, frame};
pub use names::{Method, Name};
pub use values::{Address, Uri, Via, Warning, parameter};
pub use writer::{Piece, Writer};

/// The default port of SIP over UDP and TCP.
pub const PORT: u16 = 5060;
/// The default port of SIP over TLS.
#[doc(hidden)]
pub const TLS_PORT: u16 = 5061;
/// The longest message, in octets. It is what UDP can carry, and so what every receiver must take (RFC 3261 section
/// 18.1.1).
pub const MAX_MESSAGE: usize = 65_535;
/// The MIME type of a session description.
pub const SDP: &str = "application/sdp";

/// Why a SIP message cannot be parsed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The first line is malformed.
    #[error("the first line is neither a request line nor a status line")]
    StartLine,
    /// The request is for another version of SIP.
    #[error("the version is not SIP/2.0")]
    Version,
    /// A header line is malformed.
    #[error("a header line has no name and colon")]
    HeaderLine,
    /// The message ends inside its headers.
    #[error("no empty line ends the headers")]
    Unterminated,
    /// A header that every message needs is missing, or this header is malformed.
    #[error("the {} header is missing or cannot be read", .0.as_str())]
    Header(Name),
    /// The message ends before its Content-Length is reached.
    #[error("the body is shorter than Content-Length says")]
    ShortBody,
    /// The message is longer than [`MAX_MESSAGE`], or has more than 100 headers.
    #[error("the message has more than 65,535 octets or 100 headers")]
    TooLarge,
}

impl Error {
    /// The status code of the response that a request with this fault gets.
    pub fn status(self) -> u16 {
        match self {
            Self::Version => 505,
            Self::TooLarge => 513,
            _ => 400,
        }
    }
}
