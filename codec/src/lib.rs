//! The wire formats of MCPTT, a module each. There is no I/O and no clock here.
//!
//! Parsers return views that borrow the datagram. Writers append to a `Vec<u8>`, so a reused buffer never allocates.
//!
//! ```
//! use mcptt_codec::monp::{Message, PrivateCall};
//!
//! let call = PrivateCall { id: 0x1234, caller: b"sip:a@x", callee: b"sip:b@x" };
//! let mut datagram = Vec::new();
//! Message::Ringing(call).write(&mut datagram)?;
//! assert_eq!(Message::parse(&datagram)?, Message::Ringing(call));
//! # Ok::<(), mcptt_codec::monp::Error>(())
//! ```

pub mod amr;
pub mod discovery;
pub mod floor;
pub mod monp;
pub mod ng;
mod reader;
pub mod rtp;
pub mod sap;
pub mod sdp;
pub mod sip;
mod text;

pub use reader::Truncated;
