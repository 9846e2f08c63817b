//! Opens and closes streams: the port, and the legs in the table, for one `m=` line of one party.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use mcptt_netio::Io;

use crate::ports::{Pair, Tags};
use crate::router::Router;
use crate::table::{LegId, SharedPort};

/// Where a party sends one `m=` line from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sources {
    pub(crate) media: Option<SocketAddr>,
    pub(crate) rtcp: Option<SocketAddr>,
}

/// The kind of stream to open.
#[derive(Clone, Copy)]
pub(crate) struct StreamSpec {
    pub(crate) has_rtcp: bool,
    /// Its legs take the source of their first packet for their peer, as a party behind a NAT needs.
    pub(crate) latches: bool,
    /// Its sources will tell it from all other streams on the shared port.
    pub(crate) is_distinct: bool,
}

/// The legs of one `m=` line of one party.
#[derive(Debug)]
pub(crate) struct Stream {
    pub(crate) media: LegId,
    pub(crate) rtcp: Option<LegId>,
    pub(crate) port: u16,
    /// `None` on the shared port.
    own_pair: Option<Pair>,
    latches: bool,
    signalled: Sources,
}

impl Stream {
    /// The media's leg, and then RTCP's.
    pub(crate) fn legs(&self) -> impl Iterator<Item = LegId> + use<> {
        std::iter::once(self.media).chain(self.rtcp)
    }

    /// The sources that were last set, whatever its legs have latched to since.
    pub(crate) fn signalled(&self) -> Sources {
        self.signalled
    }
}

/// The legs of all workers together, and the most that there may be.
#[derive(Clone)]
pub(crate) struct LegBudget {
    used: Arc<AtomicUsize>,
    max_legs: usize,
}

impl LegBudget {
    pub(crate) fn new(max_legs: usize) -> Self {
        Self { used: Arc::default(), max_legs }
    }

    pub(crate) fn is_spent(&self) -> bool {
        self.used.load(Ordering::Relaxed) >= self.max_legs
    }

    pub(crate) fn take(&self, legs: usize) {
        self.used.fetch_add(legs, Ordering::Relaxed);
    }

    pub(crate) fn give_back(&self, legs: usize) {
        let used = self.used.fetch_sub(legs, Ordering::Relaxed);
        assert!(used >= legs, "only legs that were counted are given back");
    }
}

impl Router {
    /// On the shared port if there is one and the stream can be told apart there, and otherwise on a port of its own.
    pub(crate) fn open_stream(&mut self, io: &mut Io, spec: StreamSpec, sources: Sources) -> io::Result<Stream> {
        let media = self.table.add_leg();
        let rtcp = if spec.has_rtcp { Some(self.table.add_leg()) } else { None };
        let shared_pair = if spec.is_distinct && !spec.latches { self.shared_pair } else { None };
        let is_shared = shared_pair.is_some();
        let pair = match shared_pair {
            Some(pair) => pair,
            None => self.open_own_pair(io, media, rtcp)?,
        };
        self.table.attach(media, pair.media, pair.port, is_shared.then_some(SharedPort::Media));
        if let Some(rtcp) = rtcp {
            let socket = pair.rtcp.expect("the pair was opened with an RTCP port");
            self.table.attach(rtcp, socket, pair.port + 1, is_shared.then_some(SharedPort::Rtcp));
        }
        let own_pair = if is_shared { None } else { Some(pair) };
        let mut stream =
            Stream { media, rtcp, port: pair.port, own_pair, latches: spec.latches, signalled: Sources::default() };
        for leg in stream.legs() {
            self.table.set_peer(leg, None, spec.latches);
        }
        let are_set = self.set_sources(&mut stream, sources);
        assert!(are_set, "the sources of a distinct stream are free");
        self.leg_budget.take(stream.legs().count());
        Ok(stream)
    }

    /// Removes the legs if there is no port for them.
    fn open_own_pair(&mut self, io: &mut Io, media: LegId, rtcp: Option<LegId>) -> io::Result<Pair> {
        let tags = Tags { media: media.tag(), rtcp: rtcp.map(LegId::tag) };
        let result = self.ports.open(io, tags, None);
        if result.is_ok() {
            self.counters.own_ports_live += 1;
        } else {
            if let Some(rtcp) = rtcp {
                self.table.remove_leg(rtcp);
            }
            self.table.remove_leg(media);
        }
        result
    }

    /// Returns false, and changes nothing, if another stream on the shared port has one of these sources.
    pub(crate) fn set_sources(&mut self, stream: &mut Stream, sources: Sources) -> bool {
        if stream.own_pair.is_none() && !self.are_free(sources, Some(stream)) {
            return false;
        }
        self.set_source(stream.media, stream.signalled.media, sources.media, stream.latches);
        if let Some(rtcp) = stream.rtcp {
            self.set_source(rtcp, stream.signalled.rtcp, sources.rtcp, stream.latches);
        }
        stream.signalled = sources;
        true
    }

    /// As `set_sources`, for an offer. If that is refused, the party goes on from its old addresses (RFC 3261 section
    /// 14.1), and nobody tells the relay. So until [`Router::confirm_sources`], its packets say which are in use.
    pub(crate) fn offer_sources(&mut self, stream: &mut Stream, sources: Sources) -> bool {
        let peers_of =
            |router: &Self, stream: &Stream| [Some(stream.media), stream.rtcp].map(|leg| router.table.leg(leg?).peer());
        let before = peers_of(self, stream);
        if !self.set_sources(stream, sources) {
            return false;
        }
        let after = peers_of(self, stream);
        for (index, leg) in stream.legs().enumerate() {
            if !stream.latches && before[index] != after[index] {
                self.table.set_other_address(leg, after[index].and(before[index]));
            }
        }
        true
    }

    /// An answer has come, so the party is where it has last said.
    pub(crate) fn confirm_sources(&mut self, stream: &Stream) {
        let Sources { media, rtcp } = stream.signalled;
        let may_move = stream.own_pair.is_some() || self.are_free(stream.signalled, Some(stream));
        for (leg, source) in stream.legs().zip([media, rtcp]) {
            if self.table.other_address(leg).is_none() {
                continue;
            }
            self.table.set_other_address(leg, None);
            if may_move {
                self.table.set_peer(leg, source, false);
            }
        }
    }

    fn set_source(&mut self, leg: LegId, old: Option<SocketAddr>, new: Option<SocketAddr>, latches: bool) {
        // A leg keeps what it has latched through a repeated offer, and through an answer that its media outran.
        let is_repeated = old == new;
        let has_latched_early = old.is_none() && self.table.leg(leg).peer().is_some();
        if !is_repeated && !has_latched_early {
            self.table.set_peer(leg, new, latches && new.is_some());
        }
    }

    /// No route may lead to the stream afterwards.
    pub(crate) fn close_stream(&mut self, io: &mut Io, stream: Stream) {
        self.leg_budget.give_back(stream.legs().count());
        if let Some(pair) = stream.own_pair {
            self.counters.dropped_socket_full += pair.receive_drops(io);
            self.counters.own_ports_live -= 1;
            self.ports.close(io, pair);
        }
        for leg in stream.legs() {
            self.table.remove_leg(leg);
        }
    }

    /// Whether no stream on the shared port, other than `except`, has one of these sources.
    pub(crate) fn are_free(&self, sources: Sources, except: Option<&Stream>) -> bool {
        let own_media = except.map(|stream| stream.media);
        let own_rtcp = except.and_then(|stream| stream.rtcp);
        self.is_free(SharedPort::Media, sources.media, own_media)
            && self.is_free(SharedPort::Rtcp, sources.rtcp, own_rtcp)
    }

    fn is_free(&self, port: SharedPort, source: Option<SocketAddr>, except: Option<LegId>) -> bool {
        let Some(source) = source else { return true };
        let holder = self.table.find(port, source);
        holder.is_none() || holder == except
    }
}
