//! The ng control protocol of rtpengine: a cookie, a space, and a bencoded dictionary.

mod value;
mod writer;

pub use value::{Dict, List, Value};
pub use writer::Writer;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("the message does not start with a cookie and a space")]
    NoCookie,
    #[error("nothing follows the cookie")]
    NoPayload,
    #[error("the payload is not a dictionary")]
    NotADictionary,
    #[error("the payload ends inside a value")]
    Truncated,
    #[error("a number or a string length is malformed")]
    Number,
    #[error("no bencoded value starts with the octet {0:#04x}")]
    Type(u8),
    #[error("a dictionary key is not a string")]
    Key,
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
