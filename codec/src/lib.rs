//! The wire formats of MCPTT (mission critical push-to-talk), a module each. There is no I/O and no clock here.
//!
//! On the network, calls are set up with [`sip`]. Off the network, UEs signal to each other with MONP, the MCPTT
//! off-network protocol ([`monp`]), or announce group calls with SAP, the Session Announcement Protocol ([`sap`]).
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

#![warn(missing_docs)]

pub mod amr;
mod cause;
pub mod discovery;
pub mod floor;
#[doc(hidden)]
pub mod keep_alive;
pub mod monp;
pub mod ng;
mod reader;
#[doc(hidden)]
pub mod rtcp;
pub mod rtp;
pub mod sap;
pub mod sdp;
pub mod sip;
mod text;
#[doc(hidden)]
pub mod voice;

#[doc(hidden)]
pub use cause::Cause;
pub use reader::Truncated;
