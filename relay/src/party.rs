//! From one party's description to its streams, and the addresses that a description may name.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use mcptt_codec::sdp::{Media, Ports, Sdp};
use mcptt_netio::Io;

use crate::Config;
use crate::router::Router;
use crate::streams::{Sources, Stream, StreamSpec};

/// The `error-reason` of a reply.
pub(crate) type Refusal = &'static str;

/// One side of a call, or one member of a group.
pub(crate) struct Party {
    pub(crate) tag: Box<[u8]>,
    /// One stream for each `m=` line that has ever been active.
    lines: Vec<Option<Stream>>,
}

impl Party {
    pub(crate) fn new(tag: &[u8]) -> Self {
        Self { tag: tag.into(), lines: Vec::new() }
    }

    /// The `m=` lines that it has described, whether they are active or not.
    pub(crate) fn line_count(&self) -> usize {
        self.lines.len()
    }

    pub(crate) fn stream(&self, line: usize) -> Option<&Stream> {
        self.lines.get(line)?.as_ref()
    }

    pub(crate) fn streams(&self) -> impl Iterator<Item = &Stream> {
        self.lines.iter().flatten()
    }

    /// Where the stream of an `m=` line is kept.
    pub(crate) fn slot(&mut self, line: usize) -> &mut Option<Stream> {
        if line >= self.lines.len() {
            self.lines.reserve_exact(line + 1 - self.lines.len());
            self.lines.resize_with(line + 1, || None);
        }
        &mut self.lines[line]
    }

    /// The relay's ports for this party, for each `m=` line of `sdp`.
    pub(crate) fn ports(&self, sdp: &Sdp<'_>) -> Vec<Ports> {
        let mut ports = Vec::new();
        for (line, media) in sdp.media().enumerate() {
            ports.push(match self.stream(line) {
                Some(stream) if is_active(&media) => {
                    Ports { media: stream.port, rtcp: stream.rtcp.is_some().then_some(stream.port + 1) }
                }
                _ => Ports { media: 0, rtcp: None },
            });
        }
        ports
    }

    /// Applies the party's own `m=` line. The party has yet to be told its port, so the stream may move to another.
    pub(crate) fn describe(
        &mut self,
        router: &mut Router,
        io: &mut Io,
        config: &Config,
        line: usize,
        media: &Media<'_>,
    ) -> Result<(), Refusal> {
        let slot = self.slot(line);
        let sources = sources_of(router, config, media)?;
        if let Some(stream) = slot
            && router.set_sources(stream, sources)
        {
            return Ok(());
        }
        if is_active(media) {
            let stream = open(router, io, config, media, sources)?;
            if let Some(old) = slot.replace(stream) {
                router.close_stream(io, old);
            }
        }
        Ok(())
    }

    pub(crate) fn close(self, router: &mut Router, io: &mut Io) {
        for stream in self.lines.into_iter().flatten() {
            router.close_stream(io, stream);
        }
    }
}

/// Port 0 refuses or removes a stream (RFC 3264, sections 6 and 8.2).
pub(crate) fn is_active(media: &Media<'_>) -> bool {
    media.address.port() != 0
}

pub(crate) fn open(
    router: &mut Router,
    io: &mut Io,
    config: &Config,
    media: &Media<'_>,
    sources: Sources,
) -> Result<Stream, Refusal> {
    check_addresses(router, config, sources)?;
    if router.leg_budget.is_spent() {
        return Err("Parallel session limit reached");
    }
    let has_rtcp = media.rtcp_address().is_some();
    let spec = StreamSpec {
        has_rtcp,
        latches: if has_rtcp { config.latch_audio } else { config.latch_floor },
        is_distinct: sources.media.is_some() && router.are_free(sources, None),
    };
    router.open_stream(io, spec, sources).map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse => "Ran out of ports",
        _ => "Ran out of ports: cannot open another socket; check ulimit -n",
    })
}

/// A refused stream and one on hold at 0.0.0.0 have no source.
pub(crate) fn sources_of(router: &Router, config: &Config, media: &Media<'_>) -> Result<Sources, Refusal> {
    let is_real = |address: &SocketAddr| address.port() != 0 && !address.ip().is_unspecified();
    if !is_real(&media.address) {
        return Ok(Sources::default());
    }
    let sources = Sources { media: Some(media.address), rtcp: media.rtcp_address().filter(is_real) };
    check_addresses(router, config, sources)?;
    Ok(sources)
}

fn check_addresses(router: &Router, config: &Config, sources: Sources) -> Result<(), Refusal> {
    for address in [sources.media, sources.rtcp].into_iter().flatten() {
        let ip = address.ip();
        if ip.is_ipv4() != config.interface.is_ipv4() {
            return Err("The address family is not that of the interface");
        }
        if ip.is_multicast() || ip.is_unspecified() || ip == Ipv4Addr::BROADCAST {
            return Err("The address is not a unicast one");
        }
        // A party elsewhere could otherwise reach what this host keeps to itself.
        if ip.to_canonical().is_loopback() && !config.interface.is_loopback() {
            return Err("The address is a loopback one, and the interface is not");
        }
        if router.ports.is_ours(address) {
            return Err("The address is the relay's own");
        }
    }
    Ok(())
}
