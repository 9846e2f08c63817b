//! SIP (RFC 3261), its multipart bodies, digest authentication, and the XML bodies of MCPTT (3GPP TS 24.379).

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

pub const PORT: u16 = 5060;
/// What UDP can carry, and so what every receiver must take (RFC 3261 section 18.1.1).
pub const MAX_MESSAGE: usize = 65_535;
pub const SDP: &str = "application/sdp";

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("the first line is neither a request line nor a status line")]
    StartLine,
    #[error("the version is not SIP/2.0")]
    Version,
    #[error("a header line has no name and colon")]
    HeaderLine,
    #[error("no empty line ends the headers")]
    Unterminated,
    #[error("the {} header is missing or cannot be read", .0.as_str())]
    Header(Name),
    #[error("the body is shorter than Content-Length says")]
    ShortBody,
    #[error("the message has more than 65,535 octets or 100 headers")]
    TooLarge,
}

impl Error {
    /// Of the response that a request with this fault gets.
    pub fn status(self) -> u16 {
        match self {
            Self::Version => 505,
            Self::TooLarge => 513,
            _ => 400,
        }
    }
}
