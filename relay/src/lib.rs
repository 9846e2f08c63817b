//! A relay for RTP, RTCP and floor control, controlled with rtpengine's ng protocol, and an MCPTT server.
//!
//! Each worker is a whole relay for the sessions that hash to it, with its own ports. The first one also owns the
//! control socket and reads the SIP port, and passes on the messages that are another's.
//!
//! ```
//! let mut config = mcptt_relay::Config::default();
//! config.listen_ng.set_port(0);
//! let relay = mcptt_relay::Relay::start(&config)?;
//! println!("send ng requests to {}", relay.control_address());
//! assert_eq!(relay.stop()?.packets_forwarded, 0);
//! # Ok::<(), mcptt_relay::Error>(())
//! ```
#![warn(missing_docs)]

mod call;
mod config;
mod counters;
mod description;
mod dialog;
mod group;
mod host_drops;
mod networks;
mod ng;
mod offload;
mod party;
mod ports;
mod router;
mod server;
mod service;
mod session;
mod sessions;
mod streams;
mod table;
mod tags;
mod timers;
mod worker;
mod workers;

pub use config::{Config, PortMode};
pub use counters::Counters;
pub use networks::Networks;
#[doc(hidden)]
pub use ng::json;
pub use server::{ServerConfig, sip_framing};
#[doc(hidden)]
pub use server::{ServerTls, max_udp_at, read_credentials, read_max_udp};
pub use service::{Error, Relay};
pub use worker::Shard;
pub use workers::Shards;

/// The port on which rtpengine's documentation puts the ng protocol.
pub const NG_PORT: u16 = 2223;
