//! TLS 1.2 and 1.3 for a worker's TCP connections. See [`crate::Io::secure_streams`].
//!
//! No session is ever resumed, so each connection costs its server a full handshake. An error is the cause in words for
//! the user, and never repeats what a key file holds.

mod authorities;
mod certificate;
mod credentials;
mod failure;
mod pem;
mod session;
mod sides;
mod verify;

pub use authorities::Authorities;
pub use credentials::{Credentials, generate_key};
pub use failure::Failure;
pub(crate) use session::Session;
pub use sides::{Client, Server, Version};
