//! What the server's state machines ask of the worker.

use std::net::{IpAddr, SocketAddr};

use mcptt_calls::network_floor::Side;
use mcptt_calls::server::{self, Count, Ports, Refusal};
use mcptt_calls::sip::{self, Flow, SessionId, Transport};
use mcptt_codec::sdp::{Sdp, Speech};
use mcptt_netio::{Envelope, Io, Nanos, TimerKey};

use super::{CALL_TIMER, Place, SESSION_TIMER};
use crate::party::sources_of;
use crate::router::{CallLeg, Route, Router, Sources, Stream};
use crate::shard::Mail;

pub(super) struct UserMedia {
    peer: Option<IpAddr>,
    audio: Stream,
    floor: Option<Stream>,
}

pub(super) type CallMedia = [Option<UserMedia>; 2];

impl UserMedia {
    fn streams(&self) -> impl Iterator<Item = &Stream> {
        std::iter::once(&self.audio).chain(&self.floor)
    }
}

pub(super) struct Host<'a> {
    pub(super) now: Nanos,
    pub(super) io: &'a mut Io,
    pub(super) router: &'a mut Router,
    pub(super) place: &'a mut Place,
}

impl Host<'_> {
    pub(super) fn post(&mut self, to: usize, mail: Mail) {
        self.router.counters.sip_dropped += u64::from(!self.place.shards.post(to, mail));
    }

    pub(super) fn transmit(&mut self, flow: &Flow, message: &[u8]) {
        let envelope = Envelope::new(self.place.socket, flow.peer).with_dscp(self.place.config.server.machine.dscp);
        match flow.transport {
            Transport::Udp if self.router.ports.is_control(flow.peer) => self.router.counters.sip_dropped += 1,
            Transport::Udp => self.io.send(&envelope, message),
            Transport::Tcp { listens_on } if self.place.worker == 0 => {
                self.io.send_on_stream(&envelope, listens_on, message)
            }
            Transport::Tcp { .. } => self.post(0, Mail::SipOut(*flow, message.to_vec())),
        }
    }

    /// Returns how many packets that made, which is none if the user has no such stream.
    pub(super) fn send_media(&mut self, call: u32, to: Side, is_floor: bool, packet: &[u8]) -> u64 {
        let user = self.place.calls[call as usize][to as usize].as_ref();
        let stream = user.and_then(|user| if is_floor { user.floor.as_ref() } else { Some(&user.audio) });
        stream.map_or(0, |stream| self.router.send(self.io, stream.media, packet))
    }
}

impl sip::Host for Host<'_> {
    fn now(&self) -> Nanos {
        self.now
    }

    fn address(&self, _: u32) -> SocketAddr {
        self.io.local_address(self.place.socket)
    }

    fn may_send_to(&self, ip: IpAddr) -> bool {
        let ours = self.address(0).ip();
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
        self.io.timers.update(TimerKey { kind: SESSION_TIMER, index: session.0 }, next.map(|(_, due)| due));
    }

    fn owns(&self, call_id: &[u8]) -> bool {
        self.place.shards.owner_of(call_id) == self.place.worker
    }
}

impl server::Host for Host<'_> {
    fn open_media(&mut self, call: u32, side: Side, peer: Option<IpAddr>, has_floor: bool) -> Option<Ports> {
        let Place { config, calls, peers, .. } = &mut *self.place;
        if self.router.is_full() {
            return None;
        }
        let mut open = |is_floor: bool| {
            let latches = if is_floor { config.latch_floor } else { config.latch_audio };
            let shares = !latches && peer.is_some_and(|peer| !peers.contains_key(&peer));
            let stream = self.router.open_stream_on(self.io, shares, Sources::default(), !is_floor, latches).ok()?;
            self.router.legs[stream.media as usize].route = Route::Call(CallLeg { call, side, is_floor });
            Some(stream)
        };
        let audio = open(false)?;
        let floor = has_floor.then(|| open(true)).flatten();
        let ports =
            Ports { audio: (config.interface, audio.port).into(), floor: floor.as_ref().map(|floor| floor.port) };
        peer.into_iter().for_each(|peer| *peers.entry(peer).or_default() += 1);
        calls.resize_with(calls.len().max(call as usize + 1), Default::default);
        calls[call as usize][side as usize] = Some(UserMedia { peer, audio, floor });
        // RTCP is not subject to the floor.
        if let [Some(first), Some(second)] = calls[call as usize].each_ref().map(|user| user.as_ref()?.audio.rtcp) {
            [(first, second), (second, first)]
                .into_iter()
                .for_each(|(from, to)| self.router.legs[from as usize].route = Route::Leg(to));
        }
        (ports.floor.is_some() == has_floor).then_some(ports)
    }

    fn direct_media(&mut self, call: u32, side: Side, sdp: &Sdp<'_>) -> bool {
        let (Some(user), Ok(speech)) = (&mut self.place.calls[call as usize][side as usize], Speech::of(sdp)) else {
            return false;
        };
        let sources = |kind: &[u8], address: Option<SocketAddr>| {
            let line = sdp.media().find(|media| media.kind == kind && Some(media.address) == address);
            line.map_or(Ok(Sources::default()), |line| sources_of(self.router, &self.place.config, &line))
        };
        let (Ok(audio), Ok(floor)) =
            (sources(b"audio", Some(speech.audio)), sources(b"application", speech.floor.map(|floor| floor.address)))
        else {
            return false;
        };
        self.router.set_sources(&mut user.audio, audio)
            && user.floor.as_mut().is_none_or(|stream| self.router.set_sources(stream, floor))
    }

    fn set_dscp(&mut self, call: u32, dscp: u8) {
        let legs = self.place.calls[call as usize].iter().flatten().flat_map(UserMedia::streams).flat_map(Stream::legs);
        legs.for_each(|leg| self.router.legs[leg as usize].dscp = dscp);
    }

    fn close_media(&mut self, call: u32) {
        let users = self.place.calls.get_mut(call as usize).map(std::mem::take).unwrap_or_default();
        for UserMedia { peer, audio, floor } in users.into_iter().flatten() {
            floor.into_iter().chain([audio]).for_each(|stream| self.router.close_stream(self.io, stream));
            let Some(peer) = peer else { continue };
            let others = self.place.peers.remove(&peer).map_or(0, |legs| legs - 1);
            self.place.peers.extend((others > 0).then_some((peer, others)));
        }
    }

    fn send_floor(&mut self, call: u32, to: Side, packet: &[u8]) {
        self.router.counters.floor_sent += self.send_media(call, to, true, packet);
    }

    fn set_call_timer(&mut self, call: u32, due: Option<Nanos>) {
        self.io.timers.update(TimerKey { kind: CALL_TIMER, index: call }, due);
    }

    fn count(&mut self, what: Count) {
        let counters = &mut self.router.counters;
        *match what {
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
            _ => return,
        } += 1;
    }
}
