//! What all sessions of an agent share.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::net::SocketAddr;

use mcptt_codec::sip::Writer;

use super::Config;
use crate::Nanos;

#[derive(Debug)]
pub(super) struct Tools {
    pub(super) config: Config,
    pub(super) writer: Writer,
    secret: u64,
    draws: u64,
    /// The last peer that took no TCP connection, and when to try it again.
    udp_only: Option<(SocketAddr, Nanos)>,
}

impl Tools {
    pub(super) fn new(config: Config, secret: u64) -> Self {
        Self { config, writer: Writer::default(), secret, draws: 0, udp_only: None }
    }

    /// Nobody without the secret can foresee it.
    pub(super) fn keyed(&self, what: impl Hash) -> u64 {
        BuildHasherDefault::<DefaultHasher>::new().hash_one((self.secret, what))
    }

    pub(super) fn draw(&mut self) -> u64 {
        self.draws += 1;
        self.keyed(self.draws)
    }

    /// Adds [`Config::headers`] to the request that is being written.
    pub(super) fn add_extra_headers(&mut self) {
        for header in &self.config.headers {
            self.writer.line(header.as_bytes());
        }
    }

    /// For a request that is too large for UDP.
    pub(super) fn may_try_tcp(&self, now: Nanos, peer: SocketAddr) -> bool {
        self.udp_only.is_none_or(|(known, until)| known != peer || until <= now)
    }

    /// Spares the next large requests to this peer the attempt.
    pub(super) fn avoid_tcp(&mut self, now: Nanos, peer: SocketAddr) {
        self.udp_only = Some((peer, now + self.config.timeout()));
    }
}
