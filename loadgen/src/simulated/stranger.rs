//! Somebody else's equipment in the simulator: some sockets, and a script that sees their packets and the clock.

use std::net::SocketAddr;

use mcptt_netio::{Datagram, Envelope, Io, MILLISECOND, Nanos, SocketId, SocketSpec, TimerKey, Worker};

const TICK: TimerKey = TimerKey { kind: 0, index: 0 };
const TICK_MS: u64 = 10;
/// The clock stops here, so that the run can come to rest.
const LAST_MS: u64 = 60_000;

pub(super) const ADDRESS: [u8; 4] = [127, 0, 0, 2];

pub(super) enum Event<'a> {
    /// Every 10 ms from the start of the run.
    Tick,
    Packet {
        port: u16,
        source: SocketAddr,
        payload: &'a [u8],
    },
}

pub(super) struct Sockets<'a> {
    io: &'a mut Io,
    bound: &'a [(u16, SocketId)],
    /// Since the start of the run.
    pub(super) ms: u64,
}

impl Sockets<'_> {
    pub(super) fn send(&mut self, port: u16, to: SocketAddr, payload: impl AsRef<[u8]>) {
        let (_, socket) = self.bound.iter().find(|(bound, _)| *bound == port).unwrap();
        self.io.send(&Envelope::new(*socket, to), payload.as_ref());
    }
}

type Script = Box<dyn FnMut(&mut Sockets<'_>, Event<'_>) + Send>;

pub(super) struct Stranger {
    ports: Vec<u16>,
    bound: Vec<(u16, SocketId)>,
    script: Script,
    origin: Nanos,
}

impl Stranger {
    pub(super) fn new(
        ports: impl IntoIterator<Item = u16>,
        script: impl FnMut(&mut Sockets<'_>, Event<'_>) + Send + 'static,
    ) -> Self {
        Self { ports: ports.into_iter().collect(), bound: Vec::new(), script: Box::new(script), origin: Nanos::MAX }
    }

    pub(super) fn bind(&mut self, io: &mut Io) {
        for &port in &self.ports {
            self.bound.push((port, io.bind(&SocketSpec::new((ADDRESS, port).into(), port.into())).unwrap()));
        }
    }

    pub(super) fn start(&mut self, io: &mut Io, origin: Nanos) {
        self.origin = origin;
        io.timers.set(TICK, origin + TICK_MS * MILLISECOND);
    }

    fn play(&mut self, io: &mut Io, event: Event<'_>) {
        let ms = io.now().saturating_sub(self.origin) / MILLISECOND;
        (self.script)(&mut Sockets { io, bound: &self.bound, ms }, event);
    }
}

impl Worker for Stranger {
    fn on_datagram(&mut self, io: &mut Io, datagram: &Datagram<'_>) {
        self.play(io, Event::Packet { port: datagram.tag as u16, source: datagram.source, payload: datagram.payload });
    }

    fn on_timer(&mut self, io: &mut Io, _: TimerKey, due: Nanos) {
        if due < self.origin + LAST_MS * MILLISECOND {
            io.timers.set(TICK, due + TICK_MS * MILLISECOND);
        }
        self.play(io, Event::Tick);
    }

    fn is_finished(&self) -> bool {
        false
    }
}

/// A description at the stranger's address. `media` has its lines from `m=` on, separated by `|`.
pub(super) fn sdp(media: &str) -> String {
    format!("v=0|o=- 1 1 IN IP4 127.0.0.2|s=-|c=IN IP4 127.0.0.2|t=0 0|{media}|").replace('|', "\r\n")
}

/// Where the first line of this kind in a message's description says to send.
pub(super) fn address_in(message: &[u8], kind: &str) -> SocketAddr {
    let text = String::from_utf8_lossy(message);
    let word_after = |label: &str| text.split_once(label).unwrap().1.split_whitespace().next().unwrap().to_owned();
    format!("{}:{}", word_after("c=IN IP4 "), word_after(&format!("m={kind} "))).parse().unwrap()
}

pub(super) fn rtp(payload_type: u8, sequence: u16, timestamp: u32, payload: &[u8]) -> Vec<u8> {
    [&[0x80, payload_type], &sequence.to_be_bytes()[..], &timestamp.to_be_bytes(), &[0x11, 0x22, 0x33, 0x44], payload]
        .concat()
}
