//! When the SAP flood sends, and to whom.

use std::iter::Peekable;

use mcptt_codec::sdp::Codec;
use mcptt_codec::voice::Encoding;
use mcptt_metrics::Counter;
use mcptt_netio::{MICROSECOND, Nanos};

use super::flood_packets::FloodPackets;
use super::wire::send_to_group;
use crate::engine::net::Turn;
use crate::engine::timer::Timer;
use crate::engine::workloads::workload::SetUp;
use crate::model::arrivals::Arrivals;
use crate::model::random::{self, Stream};
use crate::model::{Channel, UeId};
use crate::profile::SapFlood;

/// Packets in one turn of the worker's loop, which is what one offloaded send holds.
const BATCH: u64 = 64;
/// The flood wakes the worker at most this often, and then sends all that is due.
const QUANTUM: Nanos = 100 * MICROSECOND;
/// The most that a flood which has fallen behind still sends when the load ends.
const LAST_BATCHES: usize = 16;

pub(super) struct Flood {
    config: SapFlood,
    ramp_up: Nanos,
    sender: UeId,
    arrivals: Peekable<Arrivals>,
    pub(super) packets: FloodPackets,
    pub(super) timer: Timer<()>,
}

impl Flood {
    /// A lane without a group to flood leaves its share to the others.
    pub(super) fn new(set_up: &mut SetUp<'_, '_>, sender: UeId) -> Option<Self> {
        let plan = set_up.plan;
        let config = plan.sap_flood?;
        let groups = match plan.sap_calls {
            Some(calls) if config.target.is_none() => calls.cycle.size.groups,
            _ => u32::MAX,
        };
        let lane = set_up.net.lane.among(groups)?;
        let random = random::stream(plan.seed, Stream::FloodArrivals, 0);
        let origin = set_up.net.address(Channel::Sap, sender).ip();
        // Nobody joins the flood's sessions, so they need not follow `voice.codecs`.
        let packing = plan.voice.abilities.preferred().packing;
        let codec = Codec::AmrWb { payload_type: Encoding::AmrWb.usual_payload_type(), packing };
        Some(Self {
            config,
            ramp_up: plan.ramp_up,
            sender,
            arrivals: config.schedule.arrivals(plan.ramp_up, lane, random).peekable(),
            packets: FloodPackets::new(&config, plan.seed, origin, codec),
            timer: set_up.timers.add(1),
        })
    }

    pub(super) fn is_flat_out(&self) -> bool {
        self.config.flat_out
    }

    pub(super) fn start(&mut self, turn: &mut Turn<'_>) {
        let first = if self.is_flat_out() {
            Some(self.ramp_up + self.config.schedule.start)
        } else {
            self.arrivals.peek().map(|arrival| arrival.time)
        };
        self.wake_at(turn, first);
    }

    pub(super) fn on_timer(&mut self, turn: &mut Turn<'_>) {
        let elapsed = turn.now - turn.course.origin;
        if !self.is_flat_out() {
            let sent = self.send_due(turn, elapsed);
            // A backlog keeps its planned time, so that it shows as lag.
            let earliest = if sent == BATCH { 0 } else { elapsed + QUANTUM };
            let next = self.arrivals.peek().map(|next| next.time.max(earliest));
            self.wake_at(turn, next);
        } else if elapsed < self.ramp_up + self.config.schedule.stop {
            self.send(turn, BATCH);
            self.wake_at(turn, Some(elapsed + 1));
        }
    }

    /// Sends what the last quantum had gathered, and stops.
    pub(super) fn stop(&mut self, turn: &mut Turn<'_>, load_end: Nanos) {
        for _ in 0..LAST_BATCHES {
            if self.send_due(turn, load_end) < BATCH {
                break;
            }
        }
        turn.cancel(self.timer, ());
    }

    /// `time` is from the start of the run.
    fn wake_at(&self, turn: &mut Turn<'_>, time: Option<Nanos>) {
        turn.update(self.timer, (), time.map(|time| turn.course.origin + time));
    }

    /// Sends up to a batch, and returns how many that was.
    fn send_due(&mut self, turn: &mut Turn<'_>, until: Nanos) -> u64 {
        let mut due = 0;
        while due < BATCH && self.arrivals.next_if(|arrival| arrival.time <= until).is_some() {
            due += 1;
        }
        self.send(turn, due);
        due
    }

    fn send(&mut self, turn: &mut Turn<'_>, count: u64) {
        if let Some(to_target) = turn.net.flood {
            for _ in 0..count {
                turn.io.send(&to_target, self.packets.next_packet());
            }
            turn.reporter.add(Counter::SapSent, count);
        } else {
            for _ in 0..count {
                turn.buffer.extend_from_slice(self.packets.next_packet());
                send_to_group(turn, self.sender);
            }
        }
    }
}
