//! What the server's state machines ask of the worker.

use std::net::{IpAddr, SocketAddr};

use foldhash::HashMap;
use mcptt_calls::network_floor::Side;
use mcptt_calls::server::{self, Count, Ports, Refusal};
use mcptt_calls::sip::{self, Flow, Incident, SessionId, Transport};
use mcptt_codec::sdp::passing::Audio;
use mcptt_codec::sdp::{Media, Sdp};
use mcptt_netio::{Envelope, Io, Nanos, TimerKey};

use super::{PLAIN_END, SipSockets, TLS_END};
use crate::party::sources_of;
use crate::router::{Packet, Router, Sent};
use crate::streams::{Sources, Stream, StreamSpec};
use crate::table::{CallLeg, CallNumber, Channel, LegId, Route};
use crate::workers::{FIRST_WORKER, Mail, Shards};
use crate::{Config, timers};

/// The streams of one side of a call.
struct UserMedia {
    /// Where its media is expected from.
    peer: Option<IpAddr>,
    audio: Stream,
    floor: Option<Stream>,
}

impl UserMedia {
    fn stream(&self, channel: Channel) -> Option<&Stream> {
        match channel {
            Channel::Voice => Some(&self.audio),
            Channel::FloorControl => self.floor.as_ref(),
        }
    }

    fn streams(&self) -> impl Iterator<Item = &Stream> {
        std::iter::once(&self.audio).chain(&self.floor)
    }
}

/// What the server's host keeps from one event to the next.
pub(super) struct HostState {
    pub(super) worker: usize,
    pub(super) workers: Shards,
    pub(super) sockets: SipSockets,
    config: Config,
    /// By [`CallNumber`], and then by [`Side`].
    calls: Vec<[Option<UserMedia>; 2]>,
    /// How many users' media is expected from each address. Only the first is sure not to clash on the shared port.
    users_at: HashMap<IpAddr, u32>,
    /// Messages of the present event for the first worker to send.
    pub(super) for_connections: Vec<Mail>,
}

impl HostState {
    pub(super) fn new(worker: usize, workers: Shards, sockets: SipSockets, config: &Config) -> Self {
        Self {
            worker,
            workers,
            sockets,
            config: config.clone(),
            calls: Vec::new(),
            users_at: HashMap::default(),
            for_connections: Vec::new(),
        }
    }

    pub(super) fn host<'a>(&'a mut self, now: Nanos, io: &'a mut Io, router: &'a mut Router) -> Host<'a> {
        Host { now, io, router, state: self }
    }

    /// The leg of a user's voice.
    pub(super) fn voice_leg(&self, call: CallNumber, side: Side) -> Option<LegId> {
        let user = self.calls.get(call.index())?[side as usize].as_ref()?;
        Some(user.audio.media)
    }

    fn add_user(&mut self, call: CallNumber, side: Side, user: UserMedia) {
        if let Some(peer) = user.peer {
            *self.users_at.entry(peer).or_default() += 1;
        }
        if self.calls.len() <= call.index() {
            self.calls.resize_with(call.index() + 1, Default::default);
        }
        let slot = &mut self.calls[call.index()][side as usize];
        debug_assert!(slot.is_none(), "a call's number is used again only after its media is closed");
        *slot = Some(user);
    }

    fn forget_user_at(&mut self, peer: IpAddr) {
        let users = self.users_at.get_mut(&peer).expect("the user was counted when its media was opened");
        *users -= 1;
        if *users == 0 {
            self.users_at.remove(&peer);
        }
    }
}

/// The worker as the server sees it during one event.
pub(super) struct Host<'a> {
    now: Nanos,
    io: &'a mut Io,
    router: &'a mut Router,
    pub(super) state: &'a mut HostState,
}

impl Host<'_> {
    pub(super) fn post(&mut self, to: usize, mail: Mail) {
        if !self.state.workers.post(to, mail) {
            self.router.counters.sip_dropped += 1;
        }
    }

    pub(super) fn transmit(&mut self, flow: &Flow, message: &[u8]) {
        let socket = self.state.sockets.of_end(flow.local);
        let envelope = Envelope::new(socket, flow.peer).with_dscp(self.state.config.server.machine.dscp);
        match flow.transport {
            Transport::Udp if self.router.ports.is_control(flow.peer) => self.router.counters.sip_dropped += 1,
            Transport::Udp => self.io.send(&envelope, message),
            Transport::Tcp { listens_on } if self.state.worker == FIRST_WORKER => {
                self.io.send_on_stream(&envelope, listens_on, message)
            }
            Transport::Tcp { .. } => self.state.for_connections.push(Mail::SipOut(*flow, message.to_vec())),
        }
    }

    /// Sends nothing if the user has no such stream.
    pub(super) fn send_media(&mut self, to: CallLeg, packet: Packet<'_>) -> Sent {
        let Some(user) = &self.state.calls[to.call.index()][to.side as usize] else { return Sent::default() };
        let Some(stream) = user.stream(to.channel) else { return Sent::default() };
        self.router.send(self.io, &[stream.media], packet)
    }

    /// Sends to the RTCP port of the user's voice.
    pub(super) fn send_rtcp(&mut self, to: CallLeg, packet: Packet<'_>) -> Sent {
        let Some(user) = &self.state.calls[to.call.index()][to.side as usize] else { return Sent::default() };
        self.router.send(self.io, user.audio.rtcp.as_slice(), packet)
    }

    /// Lets the kernel forward this user's voice.
    pub(super) fn open_gate(&mut self, from: CallLeg) {
        if let Some(leg) = self.state.voice_leg(from.call, from.side) {
            self.router.table.set_voice_route(leg, self.state.voice_leg(from.call, from.side.other()));
        }
    }

    /// Who may talk may have changed, so the server must see each user's next packet.
    fn close_gates(&mut self, call: CallNumber) {
        for side in [Side::Caller, Side::Callee] {
            if let Some(leg) = self.state.voice_leg(call, side) {
                self.router.table.set_voice_route(leg, None);
            }
        }
        // A full outbox would send the server's answer before the event is over.
        self.router.table.update_kernel();
    }

    /// Opens a stream whose media the server sees before it is forwarded.
    fn open_stream(&mut self, leg: CallLeg, peer: Option<IpAddr>) -> Option<Stream> {
        let config = &self.state.config;
        let is_voice = leg.channel == Channel::Voice;
        let spec = StreamSpec {
            has_rtcp: is_voice,
            latches: if is_voice { config.latch_audio } else { config.latch_floor },
            is_distinct: peer.is_some_and(|peer| !self.state.users_at.contains_key(&peer)),
        };
        let stream = self.router.open_stream(self.io, spec, Sources::default()).ok()?;
        self.router.table.set_route(stream.media, Route::Call(leg));
        Some(stream)
    }

    /// RTCP is not subject to the floor, so it goes straight across once both users have their ports.
    fn connect_rtcp(&mut self, call: CallNumber) {
        let [Some(caller), Some(callee)] = &self.state.calls[call.index()] else { return };
        if let Some(callers) = caller.audio.rtcp
            && let Some(callees) = callee.audio.rtcp
        {
            self.router.table.set_route(callers, Route::Leg(callees));
            self.router.table.set_route(callees, Route::Leg(callers));
        }
    }

    /// The sources of an `m=` line that a description may lack. `None` if the relay may not send there.
    fn sources(&self, media: Option<&Media<'_>>) -> Option<Sources> {
        match media {
            Some(media) => sources_of(self.router, &self.state.config, media).ok(),
            None => Some(Sources::default()),
        }
    }
}

impl sip::Host for Host<'_> {
    fn now(&self) -> Nanos {
        self.now
    }

    fn address(&self, end: u32) -> SocketAddr {
        self.io.local_address(self.state.sockets.of_end(end))
    }

    fn uses_tls(&self, end: u32) -> bool {
        end == TLS_END
    }

    fn tell(&mut self, _: u32, incident: Incident) {
        if incident == Incident::TooLargeForUdp {
            self.router.counters.sip_large_by_tcp += 1;
        }
    }

    fn may_send_to(&self, ip: IpAddr) -> bool {
        let ours = self.address(PLAIN_END).ip();
        ip.is_ipv4() == ours.is_ipv4()
            && ip.is_loopback() == ours.is_loopback()
            && !ip.is_unspecified()
            && !ip.is_multicast()
    }

    fn send(&mut self, flow: &Flow, message: &[u8]) {
        self.router.counters.sip_sent += 1;
        self.transmit(flow, message);
    }

    fn repeated(&mut self, _: Nanos) {
        self.router.counters.sip_repeats += 1;
    }

    fn set_timer(&mut self, session: SessionId, next: Option<(bool, Nanos)>) {
        self.io.timers.update(TimerKey { kind: timers::SIP_SESSION, index: session.0 }, next.map(|(_, due)| due));
    }

    fn owns(&self, call_id: &[u8]) -> bool {
        self.state.workers.owner_of(call_id) == self.state.worker
    }
}

impl server::Host for Host<'_> {
    fn open_media(&mut self, call: u32, side: Side, peer: Option<IpAddr>, has_floor: bool) -> Option<Ports> {
        if self.router.leg_budget.is_spent() {
            return None;
        }
        let call = CallNumber(call);
        let audio = self.open_stream(CallLeg { call, side, channel: Channel::Voice }, peer)?;
        let mut floor = None;
        if has_floor {
            floor = self.open_stream(CallLeg { call, side, channel: Channel::FloorControl }, peer);
        }
        let ports = Ports {
            audio: SocketAddr::new(self.state.config.interface, audio.port),
            floor: floor.as_ref().map(|floor| floor.port),
        };
        // It is kept even if floor control got no port, so that `close_media` frees the voice's.
        self.state.add_user(call, side, UserMedia { peer, audio, floor });
        self.connect_rtcp(call);
        if has_floor && ports.floor.is_none() {
            return None;
        }
        Some(ports)
    }

    fn direct_media(&mut self, call: u32, side: Side, sdp: &Sdp<'_>) -> bool {
        self.close_gates(CallNumber(call));
        let Some(audio) = Audio::of(sdp) else { return false };
        let Some(audio_sources) = self.sources(Some(&audio.media)) else { return false };
        let Some(floor_sources) = self.sources(audio.floor.as_ref()) else { return false };
        let Some(user) = &mut self.state.calls[CallNumber(call).index()][side as usize] else { return false };
        if !self.router.set_sources(&mut user.audio, audio_sources) {
            return false;
        }
        match &mut user.floor {
            Some(floor) => self.router.set_sources(floor, floor_sources),
            None => true,
        }
    }

    fn set_dscp(&mut self, call: u32, dscp: u8) {
        self.close_gates(CallNumber(call));
        for user in self.state.calls[CallNumber(call).index()].iter().flatten() {
            for leg in user.streams().flat_map(Stream::legs) {
                self.router.table.set_dscp(leg, dscp);
            }
        }
    }

    fn close_media(&mut self, call: u32) {
        let Some(users) = self.state.calls.get_mut(CallNumber(call).index()) else { return };
        for user in std::mem::take(users).into_iter().flatten() {
            if let Some(floor) = user.floor {
                self.router.close_stream(self.io, floor);
            }
            self.router.close_stream(self.io, user.audio);
            if let Some(peer) = user.peer {
                self.state.forget_user_at(peer);
            }
        }
    }

    fn send_floor(&mut self, call: u32, to: Side, packet: &[u8]) {
        self.close_gates(CallNumber(call));
        let to = CallLeg { call: CallNumber(call), side: to, channel: Channel::FloorControl };
        let sent = self.send_media(to, Packet::own(packet));
        self.router.counters.floor_sent += sent.copies;
        self.router.counters.dropped_to_self += sent.to_self;
    }

    fn set_call_timer(&mut self, call: u32, due: Option<Nanos>) {
        self.io.timers.update(TimerKey { kind: timers::CALL, index: call }, due);
    }

    fn count(&mut self, what: Count) {
        let counters = &mut self.router.counters;
        let counter = match what {
            Count::Registered => &mut counters.registers_accepted,
            Count::Challenged => &mut counters.registers_challenged,
            Count::Refused(Refusal::Overloaded) => &mut counters.sip_overloaded,
            Count::Refused(_) => &mut counters.sip_refused,
            Count::Malformed => &mut counters.malformed,
            Count::CallAdmitted => &mut counters.calls_admitted,
            Count::CallEstablished => &mut counters.calls_established,
            Count::Emergency => &mut counters.calls_emergency,
            Count::Alert => &mut counters.alerts,
            Count::Released => &mut counters.calls_released,
            Count::FloorGranted => &mut counters.floor_grants,
            Count::FloorRevoked => &mut counters.floor_revokes,
            Count::RequestChallenged => &mut counters.requests_challenged,
            Count::Resynchronised => &mut counters.aka_resynchronisations,
            _ => return,
        };
        *counter += 1;
    }
}
