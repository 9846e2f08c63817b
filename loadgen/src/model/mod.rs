//! The small types that the rest of the generator shares. Nothing here uses another part of it.

pub(crate) mod arrivals;
mod channel;
pub(crate) mod directory;
pub(crate) mod distribution;
mod error;
mod ids;
mod lane;
mod private_message;
pub(crate) mod random;
mod tally;

pub(crate) use channel::Channel;
pub use error::Error;
pub(crate) use ids::{CallId, GroupId, LegId, PartyId, RelayId, UeId, UeRange};
pub(crate) use lane::Lane;
pub(crate) use private_message::PrivateMessage;
pub(crate) use tally::Tally;
