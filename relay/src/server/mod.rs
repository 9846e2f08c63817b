//! The MCPTT server on one worker: its SIP port, its timers, and its calls' legs in the router.

mod config;
mod host;
mod security;
mod user_list;

use std::sync::Arc;

pub use config::{ServerConfig, max_udp_at, read_max_udp};
use host::HostState;
pub use security::{ServerTls, read_credentials};

use mcptt_calls::network_floor::Side;
use mcptt_calls::server::{Server, System, Verdict};
use mcptt_calls::sip::{BrokenConnection, Flow, SessionId};
use mcptt_codec::{rtp, sip};
use mcptt_netio::{Datagram, Frame, Framing, Io, SocketId, TimerKey};

use crate::router::{Packet, Router, Sent};
use crate::table::{CallLeg, CallNumber, Channel};
use crate::workers::{FIRST_WORKER, Mail, Shards};
use crate::{Config, timers};

/// How SIP is cut into messages on TCP, for a worker with at most so many connections.
pub fn sip_framing(max_connections: usize) -> Framing {
    let frame = |stream: &[u8]| match sip::frame(stream) {
        Ok(Some(length)) => Frame::Whole(length),
        Ok(None) => Frame::Partial,
        Err(_) => Frame::Broken,
    };
    Framing { frame, max_connections }
}

/// The server's two ends, as [`Flow::local`] numbers them.
pub(crate) const PLAIN_END: u32 = 0;
pub(crate) const TLS_END: u32 = 1;

/// One worker's sockets on the server's ports.
#[derive(Clone, Copy)]
pub(crate) struct SipSockets {
    pub(crate) plain: SocketId,
    pub(crate) tls: Option<SocketId>,
}

impl SipSockets {
    fn of_end(self, end: u32) -> SocketId {
        match self.tls {
            Some(tls) if end == TLS_END => tls,
            _ => self.plain,
        }
    }
}

pub(crate) struct SipWorker {
    server: Server,
    state: HostState,
}

impl SipWorker {
    pub(crate) fn new(
        worker: usize,
        workers: Shards,
        sockets: SipSockets,
        config: &Config,
        system: Arc<System>,
    ) -> Self {
        Self { server: Server::new(system, worker as u64), state: HostState::new(worker, workers, sockets, config) }
    }

    pub(crate) fn socket(&self) -> SocketId {
        self.state.sockets.plain
    }

    pub(crate) fn live_calls(&self) -> usize {
        self.server.live_calls()
    }

    /// Handles a message, or passes it to the worker that has its Call-ID.
    pub(crate) fn on_message(&mut self, io: &mut Io, router: &mut Router, flow: Flow, bytes: &[u8]) {
        if router.table.is_offloaded() {
            // The answer to a BYE is queued before the call's legs go, and must find room to wait.
            io.flush();
        }
        let host = &mut self.state.host(io.now(), io, router);
        let Some(message) = self.server.read(host, flow, bytes) else { return };
        let owner = host.state.workers.owner_of(message.call_id);
        if owner == host.state.worker {
            self.server.receive(host, flow, &message);
        } else {
            host.post(owner, Mail::SipIn(flow, bytes.to_vec()));
        }
    }

    /// Has this worker's requests that the connection may have lost sent again.
    pub(crate) fn on_broken_connection(&mut self, io: &mut Io, router: &mut Router, broken: BrokenConnection) {
        self.server.on_broken_connection(&mut self.state.host(io.now(), io, router), broken);
    }

    /// For another worker, which has no connections.
    pub(crate) fn send(&mut self, io: &mut Io, router: &mut Router, flow: &Flow, bytes: &[u8]) {
        self.state.host(0, io, router).transmit(flow, bytes);
    }

    /// Gives the first worker the messages that the last event has made for its connections.
    #[inline]
    pub(crate) fn hand_over_messages(&mut self, router: &mut Router) {
        for mail in self.state.for_connections.drain(..) {
            if !self.state.workers.post(FIRST_WORKER, mail) {
                router.counters.sip_dropped += 1;
            }
        }
    }

    /// Shows a packet of a call to the floor arbiter, and forwards it to the other user if that allows.
    pub(crate) fn on_media(&mut self, io: &mut Io, router: &mut Router, from: CallLeg, datagram: &Datagram<'_>) {
        let may_offload = router.table.is_offloaded();
        let host = &mut self.state.host(datagram.arrival, io, router);
        let verdict = match from.channel {
            Channel::Voice => self.server.on_rtp_port(host, from.call.0, from.side, datagram.payload),
            Channel::FloorControl => {
                if !self.server.on_floor(host, from.call.0, from.side, datagram.payload) {
                    return;
                }
                Verdict::Forward
            }
        };
        // The server must have seen the first voice of a talk burst, which starts T2.
        let is_voice = || rtp::Packet::parse(datagram.payload).is_ok_and(|rtp| !rtp.payload.is_empty());
        if may_offload && from.channel == Channel::Voice && verdict == Verdict::Forward && is_voice() {
            host.open_gate(from);
        }
        let to = CallLeg { side: from.side.other(), ..from };
        let sent = match verdict {
            Verdict::Forward => host.send_media(to, Packet::received(datagram)),
            Verdict::ForwardAsRtcp => host.send_rtcp(to, Packet::received(datagram)),
            Verdict::OnHold => Sent::default(),
            Verdict::WithoutFloor => {
                router.counters.dropped_without_floor += 1;
                return;
            }
            Verdict::KeepAlive => return,
        };
        router.counters.packets_forwarded += sent.copies;
        router.counters.dropped_to_self += sent.to_self;
        if sent.copies + sent.to_self == 0 {
            router.counters.dropped_no_destination += 1;
        }
    }

    pub(crate) fn on_timer(&mut self, io: &mut Io, router: &mut Router, key: TimerKey) {
        if key.kind == timers::CALL {
            self.learn_of_voice_in_kernel(router, CallNumber(key.index));
        }
        let host = &mut self.state.host(io.now(), io, router);
        if key.kind == timers::SIP_SESSION {
            self.server.expire_session(host, SessionId(key.index));
        } else {
            debug_assert_eq!(key.kind, timers::CALL, "the server has two kinds of timer");
            self.server.expire_call(host, key.index);
        }
    }

    fn learn_of_voice_in_kernel(&mut self, router: &Router, call: CallNumber) {
        for side in [Side::Caller, Side::Callee] {
            if let Some(leg) = self.state.voice_leg(call, side)
                && let Some(at) = router.table.last_in_kernel(leg)
            {
                self.server.learn_of_voice(call.0, side, at);
            }
        }
    }
}
