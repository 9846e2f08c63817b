//! The MCPTT server on one worker: its SIP port, its timers, and its calls' legs in the router.

mod config;
mod host;
mod user_list;

use std::net::IpAddr;
use std::sync::Arc;

pub use config::ServerConfig;
use foldhash::HashMap;
use host::{CallMedia, Host};

use mcptt_calls::server::{Server, System};
use mcptt_calls::sip::{Flow, SessionId};
use mcptt_codec::sip;
use mcptt_netio::{Datagram, Frame, Framing, Io, Nanos, SocketId, TimerKey};

use crate::Config;
use crate::router::{CallLeg, Router};
use crate::sessions::IDLE_TIMER;
use crate::shard::{Mail, Shards};

const SESSION_TIMER: u8 = IDLE_TIMER + 2;
const CALL_TIMER: u8 = IDLE_TIMER + 3;

/// How SIP is cut into messages on TCP, for a worker with at most so many connections.
pub fn sip_framing(max_connections: usize) -> Framing {
    let frame =
        |stream: &[u8]| sip::frame(stream).map_or(Frame::Broken, |length| length.map_or(Frame::Partial, Frame::Whole));
    Framing { frame, max_connections }
}

/// What the server's host keeps from one event to the next.
struct Place {
    worker: usize,
    shards: Shards,
    socket: SocketId,
    config: Config,
    calls: Vec<CallMedia>,
    /// How many legs expect media from each address. Only the first is sure not to clash on the shared port.
    peers: HashMap<IpAddr, u32>,
}

pub(crate) struct SipWorker {
    server: Server,
    place: Place,
}

impl SipWorker {
    pub(crate) fn new(worker: usize, shards: Shards, socket: SocketId, config: &Config, system: Arc<System>) -> Self {
        let place =
            Place { worker, shards, socket, config: config.clone(), calls: Vec::new(), peers: HashMap::default() };
        Self { server: Server::new(system, worker as u64), place }
    }

    pub(crate) fn socket(&self) -> SocketId {
        self.place.socket
    }

    pub(crate) fn live_calls(&self) -> usize {
        self.server.live_calls()
    }

    /// Handles a message, or passes it to the worker that has its Call-ID.
    pub(crate) fn on_message(&mut self, io: &mut Io, router: &mut Router, flow: Flow, bytes: &[u8]) {
        let host = &mut self.place.host(io.now(), io, router);
        let Some(message) = self.server.read(host, flow, bytes) else { return };
        match host.place.shards.owner_of(message.call_id) {
            owner if owner == host.place.worker => self.server.receive(host, flow, &message),
            owner => host.post(owner, Mail::SipIn(flow, bytes.to_vec())),
        }
    }

    /// For another worker, which has no connections.
    pub(crate) fn send(&mut self, io: &mut Io, router: &mut Router, flow: &Flow, bytes: &[u8]) {
        self.place.host(0, io, router).transmit(flow, bytes);
    }

    pub(crate) fn on_media(
        &mut self,
        io: &mut Io,
        router: &mut Router,
        CallLeg { call, side, is_floor }: CallLeg,
        datagram: &Datagram<'_>,
    ) {
        let host = &mut self.place.host(datagram.arrival, io, router);
        let goes_on = match is_floor {
            true => self.server.on_floor(host, call, side, datagram.payload),
            false => self.server.on_voice(host, call, side, datagram.payload),
        };
        if goes_on {
            let copies = host.send_media(call, side.other(), is_floor, datagram.payload);
            router.counters.packets_forwarded += copies;
            router.counters.dropped_no_destination += 1 - copies;
        } else {
            router.counters.dropped_without_floor += u64::from(!is_floor);
        }
    }

    pub(crate) fn on_timer(&mut self, io: &mut Io, router: &mut Router, key: TimerKey) {
        let host = &mut self.place.host(io.now(), io, router);
        match key.kind {
            SESSION_TIMER => self.server.expire_session(host, SessionId(key.index)),
            _ => self.server.expire_call(host, key.index),
        }
    }
}

impl Place {
    fn host<'a>(&'a mut self, now: Nanos, io: &'a mut Io, router: &'a mut Router) -> Host<'a> {
        Host { now, io, router, place: self }
    }
}
