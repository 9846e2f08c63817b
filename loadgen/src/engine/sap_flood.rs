//! The SAP flood: a lane's first UE announces one session over and over.

use std::iter::Peekable;

use mcptt_codec::sap::{Body, Packet, SDP_TYPE};
use mcptt_codec::sdp::{Floor, Sdp, Speech};
use mcptt_metrics::Counter;
use mcptt_netio::{MICROSECOND, Nanos};

use super::context::{Cx, Delivery, Timer};
use super::network::Channel;
use crate::plan::arrivals::Arrivals;
use crate::plan::random::{self, Stream};
use crate::profile::SapFlood;

pub(super) const SENDER: u32 = 0;
/// Packets in one turn of the worker's loop, which is what one offloaded send holds.
const BATCH: u64 = 64;
/// The flood wakes the worker at most this often, and then sends all that is due.
const QUANTUM: Nanos = 100 * MICROSECOND;

pub(super) struct FloodWorkload {
    config: SapFlood,
    arrivals: Peekable<Arrivals>,
    packet: Vec<u8>,
}

impl FloodWorkload {
    pub(super) fn new(cx: &mut Cx<'_>, config: SapFlood) -> Self {
        cx.reserve(&[Timer::Flood], 1);
        let random = random::stream(cx.plan.seed, Stream::FloodArrivals, 0);
        let arrivals = config.schedule.arrivals(cx.plan.ramp_up, cx.net.lane, random).peekable();
        Self { config, arrivals, packet: announcement(cx, config.size) }
    }

    pub(super) fn is_flat_out(&self) -> bool {
        self.config.flat_out
    }

    pub(super) fn start(&mut self, cx: &mut Cx<'_>) {
        let start = self.config.flat_out.then_some(cx.plan.ramp_up + self.config.schedule.start);
        let first = start.or(self.arrivals.peek().map(|arrival| arrival.time));
        cx.io.timers.update(Timer::Flood.key(0), first.map(|time| cx.origin + time));
    }

    pub(super) fn on_timer(&mut self, cx: &mut Cx<'_>) {
        let elapsed = cx.now - cx.origin;
        let next = if self.config.flat_out {
            let is_on = elapsed < cx.plan.ramp_up + self.config.schedule.stop;
            self.send(cx, if is_on { BATCH } else { 0 });
            is_on.then_some(elapsed + 1)
        } else {
            let sent = self.send_due(cx, elapsed);
            // A backlog keeps its planned time, so that it shows as lag.
            self.arrivals.peek().map(|next| if sent == BATCH { next.time } else { next.time.max(elapsed + QUANTUM) })
        };
        cx.io.timers.update(Timer::Flood.key(0), next.map(|time| cx.origin + time));
    }

    /// Sends what the last quantum had gathered, and stops.
    pub(super) fn begin_drain(&mut self, cx: &mut Cx<'_>, load_end: Nanos) {
        const MAX_BATCHES: usize = 16;
        (0..MAX_BATCHES).find(|_| self.send_due(cx, load_end) < BATCH);
        cx.cancel(Timer::Flood, 0);
    }

    pub(super) fn on_packet(cx: &mut Cx<'_>, delivery: &Delivery<'_>) {
        match Packet::parse(delivery.payload)
            .and_then(|packet| Body::parse(packet.body))
            .map(|body| Sdp::parse(body.payload))
        {
            Ok(Ok(_)) => cx.count(Counter::SapReceived),
            Ok(Err(error)) => cx.malformed("an announcement's SDP", error),
            Err(error) => cx.malformed("SAP", error),
        }
    }

    fn send_due(&mut self, cx: &mut Cx<'_>, until: Nanos) -> u64 {
        let due = (0..BATCH).map_while(|_| self.arrivals.next_if(|arrival| arrival.time <= until)).count() as u64;
        self.send(cx, due);
        due
    }

    fn send(&self, cx: &mut Cx<'_>, count: u64) {
        cx.add(Counter::SapSent, count);
        if let Some(target) = self.config.target {
            let envelope = cx.net.envelope(Channel::Sap, SENDER, target, self.config.dscp);
            (0..count).for_each(|_| cx.io.send(&envelope, &self.packet));
        } else {
            cx.add(Counter::SapExpected, count * u64::from(self.config.listeners));
            (0..count).for_each(|_| cx.net.send_to_group(cx.io, Channel::Sap, SENDER, &self.packet));
        }
    }
}

/// A well-formed announcement of `size` octets, or as few more as one needs.
fn announcement(cx: &Cx<'_>, size: usize) -> Vec<u8> {
    const PADDING: &[u8] = b"a=x-padding:";
    let origin = cx.net.address(Channel::Sap, SENDER).ip();
    let floor = Some(Floor { address: (origin, 20_002).into(), queueing: true });
    let (mut sdp, mut body, mut packet) = (Vec::new(), Vec::new(), Vec::new());
    Speech { audio: (origin, 20_000).into(), codec: cx.plan.voice.codec(), floor }.write(cx.plan.seed, &mut sdp);
    Body { payload_type: Some(SDP_TYPE), payload: &sdp }.write(&mut body);
    let header = Packet {
        deletion: false,
        encrypted: false,
        compressed: false,
        hash: 1,
        origin,
        authentication: &[],
        body: &body,
    };
    header.write(&mut packet).expect("there is no authentication data");
    if size > packet.len() {
        packet.extend_from_slice(PADDING);
        packet.resize(packet.len().max(size - 2), b'0');
        packet.extend_from_slice(b"\r\n");
    }
    packet
}
