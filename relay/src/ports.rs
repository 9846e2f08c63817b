//! Hands out media ports from the configured range.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use mcptt_netio::{Io, SocketId, SocketSpec};

use crate::Config;

/// The states of a pair. Bit 0 says that the even port is bound, and bit 1 the odd one.
const FREE: u8 = 0;
const EVEN_BOUND: u8 = 0b001;
const BOTH_BOUND: u8 = 0b011;
/// A worker is trying the pair, which may turn out to be another program's.
const BEING_TRIED: u8 = 0b100;

/// An even port, and the odd one above it where the stream has RTCP.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pair {
    pub(crate) port: u16,
    pub(crate) media: SocketId,
    pub(crate) rtcp: Option<SocketId>,
}

impl Pair {
    /// Datagrams that its sockets have dropped so far because a receive buffer was full.
    pub(crate) fn receive_drops(self, io: &Io) -> u64 {
        io.receive_drops(self.media) + self.rtcp.map_or(0, |socket| io.receive_drops(socket))
    }
}

/// The tags for the media socket and, if it is wanted, the RTCP socket.
#[derive(Clone, Copy)]
pub(crate) struct Tags {
    pub(crate) media: u32,
    pub(crate) rtcp: Option<u32>,
}

#[derive(Clone)]
pub(crate) struct Ports {
    interface: IpAddr,
    control: SocketAddr,
    sip: Option<SocketAddr>,
    first: u16,
    reports_dscp: bool,
    /// By pair, for all workers.
    states: Arc<[AtomicU8]>,
    /// Goes round, so that a port rests as long as it can before stray packets could meet a new call.
    next: usize,
}

impl Ports {
    pub(crate) fn new(config: &Config, control: SocketAddr, sip: Option<SocketAddr>) -> Self {
        let first = u32::from(*config.port_range.start()).next_multiple_of(2);
        let pairs = (u32::from(*config.port_range.end()) + 1).saturating_sub(first) / 2;
        let states = (0..pairs).map(|_| AtomicU8::new(FREE)).collect();
        Self {
            interface: config.interface,
            control,
            sip,
            first: first as u16,
            reports_dscp: config.trust_dscp,
            states,
            next: 0,
        }
    }

    /// Binds the next pair that is free. `buffer_bytes` marks a shared port.
    pub(crate) fn open(&mut self, io: &mut Io, tags: Tags, buffer_bytes: Option<usize>) -> io::Result<Pair> {
        for _ in 0..self.states.len() {
            let pair = self.next;
            self.next = (pair + 1) % self.states.len();
            let state = &self.states[pair];
            if state.compare_exchange(FREE, BEING_TRIED, Ordering::Relaxed, Ordering::Relaxed).is_err() {
                continue;
            }
            let result = self.bind(io, self.first + 2 * pair as u16, tags, buffer_bytes);
            let outcome = match &result {
                Ok(Pair { rtcp: Some(_), .. }) => BOTH_BOUND,
                Ok(Pair { rtcp: None, .. }) => EVEN_BOUND,
                Err(_) => FREE,
            };
            state.store(outcome, Ordering::Relaxed);
            if !result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse) {
                return result;
            }
        }
        Err(io::ErrorKind::AddrInUse.into())
    }

    pub(crate) fn close(&self, io: &mut Io, pair: Pair) {
        if let Some(rtcp) = pair.rtcp {
            io.close(rtcp);
        }
        io.close(pair.media);
        let state = self.states[usize::from(pair.port - self.first) / 2].swap(FREE, Ordering::Relaxed);
        assert!(state & EVEN_BOUND != 0, "a pair is closed only once");
    }

    /// Whether a datagram sent there would come back to this relay.
    pub(crate) fn is_ours(&self, address: SocketAddr) -> bool {
        self.is_media(address) || self.is_control(address) || Some(address) == self.sip
    }

    fn is_media(&self, address: SocketAddr) -> bool {
        if address.ip() != self.interface {
            return false;
        }
        let Some(offset) = address.port().checked_sub(self.first) else { return false };
        let Some(state) = self.states.get(usize::from(offset) / 2) else { return false };
        let bit = 1 << (offset % 2);
        state.load(Ordering::Relaxed) & bit != 0
    }

    /// On the unspecified address, any of this host's addresses would reach the port, and we do not know them all.
    pub(crate) fn is_control(&self, address: SocketAddr) -> bool {
        address.port() == self.control.port()
            && (address.ip() == self.control.ip() || self.control.ip().is_unspecified())
    }

    fn bind(&self, io: &mut Io, port: u16, tags: Tags, buffer_bytes: Option<usize>) -> io::Result<Pair> {
        let mut spec = SocketSpec::new((self.interface, port).into(), tags.media);
        spec.buffer_bytes = buffer_bytes;
        spec.separate_sender = buffer_bytes.is_some();
        spec.reports_dscp = self.reports_dscp;
        spec.bypasses_kernel = true;
        let media = io.bind(&spec)?;
        let Some(rtcp_tag) = tags.rtcp else { return Ok(Pair { port, media, rtcp: None }) };
        let mut rtcp_spec = SocketSpec::new((self.interface, port + 1).into(), rtcp_tag);
        rtcp_spec.buffer_bytes = buffer_bytes;
        rtcp_spec.reports_dscp = self.reports_dscp;
        rtcp_spec.bypasses_kernel = true;
        match io.bind(&rtcp_spec) {
            Ok(rtcp) => Ok(Pair { port, media, rtcp: Some(rtcp) }),
            Err(error) => {
                io.close(media);
                Err(error)
            }
        }
    }
}
