//! The ng control protocol of rtpengine: a cookie, a space, and a bencoded dictionary.

mod value;
mod writer;

pub use value::{Dict, List, Value};
pub use writer::Writer;

/// Why an ng message cannot be parsed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The datagram has no space, or starts with one.
    #[error("the message does not start with a cookie and a space")]
    NoCookie,
    /// The payload is empty.
    #[error("nothing follows the cookie")]
    NoPayload,
    /// The payload is a bencoded value of another type.
    #[error("the payload is not a dictionary")]
    NotADictionary,
    /// The payload is cut short.
    #[error("the payload ends inside a value")]
    Truncated,
    /// An integer or a string length is not a decimal number that fits.
    #[error("a number or a string length is malformed")]
    Number,
    /// A value starts with this octet, which begins no bencoded type.
    #[error("no bencoded value starts with the octet {0:#04x}")]
    Type(u8),
    /// A dictionary has a key of another type than string.
    #[error("a dictionary key is not a string")]
    Key,
    /// Lists and dictionaries are nested too deeply.
    #[error("values are nested more than {} deep", value::MAX_DEPTH)]
    TooDeep,
}

/// Splits a datagram into its cookie and its payload. The cookie is needed even when the payload is bad.
pub fn split(datagram: &[u8]) -> Result<(&[u8], &[u8]), Error> {
    match memchr::memchr(b' ', datagram) {
        None | Some(0) => Err(Error::NoCookie),
        Some(at) => Ok((&datagram[..at], &datagram[at + 1..])),
    }
}
