//! From one party's description to its streams, and the addresses that a description may name.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use mcptt_codec::sdp::{Media, Ports, Sdp};
use mcptt_netio::Io;

use crate::Config;
use crate::router::{Router, Sources, Stream};
use crate::sessions::Refusal;

/// One stream for each `m=` line that has ever been active.
pub(crate) type Party = Vec<Option<Stream>>;

pub(crate) fn slot(party: &mut Party, line: usize) -> &mut Option<Stream> {
    party.reserve_exact((line + 1).saturating_sub(party.len()));
    party.resize_with(party.len().max(line + 1), || None);
    &mut party[line]
}

pub(crate) fn ports_of(party: &Party, sdp: &Sdp<'_>) -> Vec<Ports> {
    let ports = |(line, media): (usize, Media<'_>)| match party.get(line) {
        Some(Some(stream)) if media.address.port() != 0 => {
            Ports { media: stream.port, rtcp: stream.rtcp.map(|_| stream.port + 1) }
        }
        _ => Ports { media: 0, rtcp: None },
    };
    sdp.media().enumerate().map(ports).collect()
}

/// Applies a party's own `m=` line. The party has yet to be told its port, so the stream may move to another.
pub(crate) fn describe(
    router: &mut Router,
    io: &mut Io,
    config: &Config,
    slot: &mut Option<Stream>,
    media: &Media<'_>,
) -> Result<(), Refusal> {
    let sources = sources_of(router, config, media)?;
    if !slot.as_mut().is_some_and(|stream| router.set_sources(stream, sources)) && media.address.port() != 0 {
        let moved = slot.replace(open(router, io, config, media, sources)?);
        moved.into_iter().for_each(|old| router.close_stream(io, old));
    }
    Ok(())
}

pub(crate) fn open(
    router: &mut Router,
    io: &mut Io,
    config: &Config,
    media: &Media<'_>,
    sources: Sources,
) -> Result<Stream, Refusal> {
    check_addresses(router, config, sources)?;
    if router.is_full() {
        return Err("Parallel session limit reached");
    }
    let has_rtcp = media.rtcp_address().is_some();
    let latches = if has_rtcp { config.latch_audio } else { config.latch_floor };
    router.open_stream(io, sources, has_rtcp, latches).map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse => "Ran out of ports",
        _ => "Ran out of ports: cannot open another socket; check ulimit -n",
    })
}

/// A refused stream and one on hold at 0.0.0.0 have no source.
pub(crate) fn sources_of(router: &Router, config: &Config, media: &Media<'_>) -> Result<Sources, Refusal> {
    let is_real = |address: &SocketAddr| address.port() != 0 && !address.ip().is_unspecified();
    let source = Some(media.address).filter(is_real);
    let sources = Sources { media: source, rtcp: source.and(media.rtcp_address()).filter(is_real) };
    check_addresses(router, config, sources).map(|()| sources)
}

fn check_addresses(router: &Router, config: &Config, sources: Sources) -> Result<(), Refusal> {
    [sources.media, sources.rtcp].into_iter().flatten().try_for_each(|address| match address.ip() {
        ip if ip.is_ipv4() != config.interface.is_ipv4() => Err("The address family is not that of the interface"),
        ip if ip.is_multicast() || ip.is_unspecified() || ip == Ipv4Addr::BROADCAST => {
            Err("The address is not a unicast one")
        }
        // A party elsewhere could otherwise reach what this host keeps to itself.
        ip if ip.to_canonical().is_loopback() && !config.interface.is_loopback() => {
            Err("The address is a loopback one, and the interface is not")
        }
        _ if router.ports.is_ours(address) => Err("The address is the relay's own"),
        _ => Ok(()),
    })
}
