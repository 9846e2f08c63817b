//! From one party's description to its streams, and the addresses that a description may name.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use mcptt_codec::sdp::{Media, Ports};
use mcptt_netio::Io;

use crate::Config;
use crate::description::Line;
use crate::router::Router;
use crate::streams::{Sources, Stream, StreamSpec};
use crate::table::{Route, Table};

/// The `error-reason` of a reply.
pub(crate) type Refusal = &'static str;

pub(crate) const NO_MORE_LEGS: Refusal = "Parallel session limit reached";

/// One side of a dialog, or one member of a group.
pub(crate) struct Party {
    pub(crate) tag: Box<[u8]>,
    /// One for each `m=` line.
    slots: Vec<Slot>,
}

#[derive(Default)]
struct Slot {
    /// It is there if the line has ever been relayed.
    stream: Option<Stream>,
    /// The party may send, but gets nothing.
    is_held: bool,
}

impl Slot {
    /// Returns false, and changes nothing, if another stream on the shared port has one of the line's sources.
    /// `set_sources` is the router's method for an offer, or that for an answer.
    fn update(
        &mut self,
        router: &mut Router,
        line: Line,
        set_sources: fn(&mut Router, &mut Stream, Sources) -> bool,
    ) -> bool {
        // A hold names no address. Music on hold still comes from the old one, and so will the voice afterwards.
        let keeps_sources = line.is_held && line.sources.media.is_none();
        if !keeps_sources
            && let Some(stream) = &mut self.stream
            && !set_sources(router, stream, line.sources)
        {
            return false;
        }
        self.is_held = line.is_held;
        true
    }

    /// Whether it has all the legs that the line needs.
    fn can_carry(&self, line: Line) -> bool {
        match &self.stream {
            Some(stream) => stream.rtcp.is_some() || !line.has_rtcp,
            None => !line.is_relayed,
        }
    }

    fn replace_stream(&mut self, router: &mut Router, io: &mut Io, config: &Config, line: Line) -> Result<(), Refusal> {
        let stream = open(router, io, config, line)?;
        if let Some(old) = self.stream.replace(stream) {
            router.close_stream(io, old);
        }
        self.is_held = line.is_held;
        Ok(())
    }
}

impl Party {
    pub(crate) fn new(tag: &[u8]) -> Self {
        Self { tag: tag.into(), slots: Vec::new() }
    }

    /// The `m=` lines that it has described, whether they are active or not.
    pub(crate) fn line_count(&self) -> usize {
        self.slots.len()
    }

    pub(crate) fn stream(&self, index: usize) -> Option<&Stream> {
        self.slots.get(index)?.stream.as_ref()
    }

    pub(crate) fn streams(&self) -> impl Iterator<Item = &Stream> {
        self.slots.iter().filter_map(|slot| slot.stream.as_ref())
    }

    /// The relay's ports for this party, for each of these lines.
    pub(crate) fn ports(&self, lines: &[Line]) -> Vec<Ports> {
        let mut ports = Vec::with_capacity(lines.len());
        for (index, line) in lines.iter().enumerate() {
            ports.push(match self.stream(index) {
                Some(stream) if line.is_relayed => {
                    let has_rtcp = line.has_rtcp && stream.rtcp.is_some();
                    Ports { media: stream.port, rtcp: has_rtcp.then(|| stream.port + 1) }
                }
                _ => Ports { media: 0, rtcp: None },
            });
        }
        ports
    }

    /// Applies the party's own offer. The party has yet to be told its ports, so a stream may move to another.
    pub(crate) fn offer(
        &mut self,
        router: &mut Router,
        io: &mut Io,
        config: &Config,
        lines: &[Line],
    ) -> Result<(), Refusal> {
        self.make_slots(lines.len());
        for (slot, &line) in self.slots.iter_mut().zip(lines) {
            let is_updated = slot.can_carry(line) && slot.update(router, line, Router::offer_sources);
            if !is_updated {
                slot.replace_stream(router, io, config, line)?;
            }
        }
        Ok(())
    }

    /// Opens the streams that the party lacks for the other party's offer. `expected` has a source for each line.
    pub(crate) fn receive_offer(
        &mut self,
        router: &mut Router,
        io: &mut Io,
        config: &Config,
        lines: &[Line],
        expected: &[SocketAddr],
    ) -> Result<(), Refusal> {
        self.make_slots(lines.len());
        for (index, (slot, &line)) in self.slots.iter_mut().zip(lines).enumerate() {
            if !slot.can_carry(line) {
                let counterpart = line.counterpart(expected.get(index).copied());
                check_addresses(router, config, counterpart.sources)?;
                slot.replace_stream(router, io, config, counterpart)?;
            }
        }
        Ok(())
    }

    /// Applies the party's own answer. The offer has told it its ports, so no stream can move to another.
    pub(crate) fn answer(&mut self, router: &mut Router, lines: &[Line]) -> Result<(), Refusal> {
        for (index, line) in lines.iter().enumerate() {
            if line.is_relayed && self.stream(index).is_none() {
                return Err("The answer has a stream that was not offered");
            }
        }
        for (slot, &line) in self.slots.iter_mut().zip(lines) {
            if !slot.update(router, line, Router::set_sources) {
                return Err("Source address in use");
            }
        }
        Ok(())
    }

    /// Lines with which [`Party::answer`] brings the party back to where it is now.
    pub(crate) fn lines(&self) -> Vec<Line> {
        let mut lines = Vec::new();
        for slot in &self.slots {
            let mut line = Line { is_held: slot.is_held, ..Line::default() };
            if let Some(stream) = &slot.stream {
                line.is_relayed = true;
                line.has_rtcp = stream.rtcp.is_some();
                line.sources = stream.signalled();
            }
            lines.push(line);
        }
        lines
    }

    /// Routes what this party sends to the same `m=` line of `to`.
    pub(crate) fn route_to(&self, to: &Self, table: &mut Table, dscp: u8) {
        for (index, slot) in self.slots.iter().enumerate() {
            let Some(stream) = &slot.stream else { continue };
            let mut counterparts = to.listening_stream(index).into_iter().flat_map(Stream::legs);
            for leg in stream.legs() {
                table.set_route(leg, counterparts.next().map_or(Route::Nowhere, Route::Leg));
                table.set_dscp(leg, dscp);
            }
        }
    }

    pub(crate) fn close(self, router: &mut Router, io: &mut Io) {
        for slot in self.slots {
            if let Some(stream) = slot.stream {
                router.close_stream(io, stream);
            }
        }
    }

    fn listening_stream(&self, index: usize) -> Option<&Stream> {
        let slot = self.slots.get(index)?;
        if slot.is_held { None } else { slot.stream.as_ref() }
    }

    fn make_slots(&mut self, count: usize) {
        if count > self.slots.len() {
            self.slots.reserve_exact(count - self.slots.len());
            self.slots.resize_with(count, Slot::default);
        }
    }
}

fn open(router: &mut Router, io: &mut Io, config: &Config, line: Line) -> Result<Stream, Refusal> {
    if router.leg_budget.is_spent() {
        return Err(NO_MORE_LEGS);
    }
    let spec = StreamSpec {
        has_rtcp: line.has_rtcp,
        latches: if line.has_rtcp { config.latch_audio } else { config.latch_floor },
        is_distinct: line.sources.media.is_some() && router.are_free(line.sources, None),
    };
    router.open_stream(io, spec, line.sources).map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse => "Ran out of ports",
        _ => "Ran out of ports: cannot open another socket; check ulimit -n",
    })
}

/// A refused stream and one on hold at 0.0.0.0 have no source.
pub(crate) fn sources_of(router: &Router, config: &Config, media: &Media<'_>) -> Result<Sources, Refusal> {
    let sources = Line::of(media, None).sources;
    check_addresses(router, config, sources)?;
    Ok(sources)
}

pub(crate) fn check_addresses(router: &Router, config: &Config, sources: Sources) -> Result<(), Refusal> {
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
        // A party on this host that has no RTCP need not hold the port above its own. Nothing is sent there.
        let is_implied = sources.media.is_some_and(|media| is_next_port(media, address));
        if router.ports.is_ours(address) && !is_implied {
            return Err("The address is the relay's own");
        }
    }
    Ok(())
}

fn is_next_port(address: SocketAddr, next: SocketAddr) -> bool {
    next.ip() == address.ip() && Some(next.port()) == address.port().checked_add(1)
}
