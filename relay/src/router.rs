//! The packet path: a datagram is admitted by the table, and its copies leave through [`Router::send`].

use std::io;

use mcptt_codec::keep_alive::is_keep_alive;
use mcptt_netio::{Datagram, Envelope, Io};

use crate::ports::{Pair, Ports, Tags};
use crate::streams::LegBudget;
use crate::table::{Admission, CallLeg, LegId, Route, Table};
use crate::{Config, Counters, PortMode, tags};

/// A packet to be sent on one or more legs.
#[derive(Clone, Copy)]
pub(crate) struct Packet<'a> {
    payload: &'a [u8],
    /// The DSCP that it came with.
    dscp: u8,
    /// Its sender gets no copy, though other members behind the same leg do.
    from: Option<LegId>,
}

impl<'a> Packet<'a> {
    /// One that a party has sent.
    pub(crate) fn received(datagram: &Datagram<'a>) -> Self {
        Self { payload: datagram.payload, dscp: datagram.dscp, from: None }
    }

    /// One that the MCPTT server has made.
    pub(crate) fn own(payload: &'a [u8]) -> Self {
        Self { payload, dscp: 0, from: None }
    }
}

/// What became of a packet.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sent {
    pub(crate) copies: u64,
    /// Legs that got none, because their peer is one of the relay's own ports.
    pub(crate) to_self: u64,
}

/// One worker's media plane.
pub(crate) struct Router {
    pub(crate) table: Table,
    pub(crate) ports: Ports,
    /// `None` if every stream has a port of its own.
    pub(crate) shared_pair: Option<Pair>,
    pub(crate) leg_budget: LegBudget,
    pub(crate) counters: Counters,
    trust_dscp: bool,
}

impl Router {
    pub(crate) fn new(
        io: &mut Io,
        config: &Config,
        mut ports: Ports,
        leg_budget: LegBudget,
        table: Table,
    ) -> io::Result<Self> {
        let shared_pair = match config.ports {
            PortMode::Shared => {
                let tags = Tags { media: tags::SHARED_MEDIA, rtcp: Some(tags::SHARED_RTCP) };
                Some(ports.open(io, tags, Some(config.socket_buffer))?)
            }
            PortMode::PerLeg => None,
        };
        Ok(Self { table, ports, shared_pair, leg_budget, counters: Counters::default(), trust_dscp: config.trust_dscp })
    }

    /// Forwards a datagram from a media port. If that is for the MCPTT server to decide, it returns the leg instead.
    pub(crate) fn forward(&mut self, io: &mut Io, datagram: &Datagram<'_>) -> Option<CallLeg> {
        self.counters.packets_received += 1;
        match self.table.admit(datagram, |source| !self.ports.is_ours(source)) {
            Admission::UnknownSource | Admission::WrongSource | Admission::Accepted(_, Route::Call(_))
                if is_keep_alive(datagram.payload) =>
            {
                self.counters.keep_alives += 1;
            }
            Admission::UnknownSource => self.counters.dropped_unknown_source += 1,
            Admission::WrongSource => self.counters.dropped_wrong_source += 1,
            Admission::Accepted(from, route) => {
                let targets = match &route {
                    Route::Call(leg) => return Some(*leg),
                    Route::Nowhere => &[],
                    Route::Leg(to) => std::slice::from_ref(to),
                    Route::Fan(fan) => self.table.fan(*fan),
                };
                let packet = Packet { from: Some(from), ..Packet::received(datagram) };
                let sent = self.send(io, targets, packet);
                self.counters.packets_forwarded += sent.copies;
                self.counters.dropped_to_self += sent.to_self;
                if sent.copies == 0 && sent.to_self == 0 {
                    self.count_undeliverable(datagram.payload);
                }
            }
        }
        None
    }

    fn count_undeliverable(&mut self, payload: &[u8]) {
        if is_keep_alive(payload) {
            self.counters.keep_alives += 1;
        } else {
            self.counters.dropped_no_destination += 1;
        }
    }

    /// Sends one copy for each member behind each leg. All media and floor control leave here, for ng and SIP alike.
    #[inline]
    pub(crate) fn send(&self, io: &mut Io, targets: &[LegId], packet: Packet<'_>) -> Sent {
        let least_dscp = if self.trust_dscp { packet.dscp } else { 0 };
        let mut sent = Sent::default();
        for &to in targets {
            let leg = self.table.leg(to);
            let Some(peer) = leg.peer() else { continue };
            // The port was free when the SDP named it.
            if self.ports.is_ours(peer) {
                sent.to_self += 1;
                continue;
            }
            debug_assert!(leg.members() > 0, "a leg has a member");
            let copies = if packet.from == Some(to) { leg.members() - 1 } else { leg.members() };
            let envelope = Envelope::new(leg.socket(), peer).with_dscp(leg.dscp().max(least_dscp));
            for _ in 0..copies {
                io.send(&envelope, packet.payload);
            }
            sent.copies += u64::from(copies);
        }
        sent
    }

    /// Datagrams that the shared ports have dropped so far because a receive buffer was full.
    pub(crate) fn shared_port_drops(&self, io: &Io) -> u64 {
        self.shared_pair.map_or(0, |pair| pair.receive_drops(io))
    }
}

#[cfg(test)]
mod tests {
    use mcptt_calls::network_floor::Side;
    use mcptt_netio::sim::{Faults, Simulator};
    use mcptt_netio::{Nanos, SECOND, SocketSpec, TimerKey, Worker};

    use super::*;
    use crate::streams::{Sources, StreamSpec};
    use crate::table::{CallNumber, Channel};

    /// Keeps what the router passes to the MCPTT server.
    struct Server {
        router: Router,
        seen: Vec<Vec<u8>>,
    }

    impl Worker for Server {
        fn on_datagram(&mut self, io: &mut Io, datagram: &Datagram<'_>) {
            if self.router.forward(io, datagram).is_some() {
                self.seen.push(datagram.payload.to_vec());
            }
        }

        fn on_timer(&mut self, _: &mut Io, _: TimerKey, _: Nanos) {}

        fn is_finished(&self) -> bool {
            false
        }
    }

    #[test]
    fn the_server_is_not_shown_keep_alives() {
        let config = Config::default();
        let mut simulator = Simulator::new(1, Faults::default());
        let mut io = simulator.io().unwrap();
        let ports = Ports::new(&config, config.listen_ng, None);
        let mut router = Router::new(&mut io, &config, ports, LegBudget::new(1), Table::default()).unwrap();
        let address = "127.0.0.2:4000".parse().unwrap();
        let spec = StreamSpec { has_rtcp: false, latches: false, is_distinct: true };
        let stream = router.open_stream(&mut io, spec, Sources { media: Some(address), rtcp: None }).unwrap();
        let leg = CallLeg { call: CallNumber(0), side: Side::Caller, channel: Channel::FloorControl };
        router.table.set_route(stream.media, Route::Call(leg));

        let mut ue = simulator.io().unwrap();
        let socket = ue.bind(&SocketSpec::new(address, 0)).unwrap();
        for payload in ["", "\r\n", "junk"] {
            ue.send(&Envelope::new(socket, (config.interface, stream.port).into()), payload.as_bytes());
        }
        ue.flush();
        let mut server = Server { router, seen: Vec::new() };
        simulator.run_until(simulator.now() + SECOND, &mut [(&mut io, &mut server)]);
        assert_eq!(server.seen, [b"junk"]);
        assert_eq!(server.router.counters.keep_alives, 2);
    }
}
