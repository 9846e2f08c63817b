//! Loss, delay, duplication and reordering on purpose.
//!
//! They act on receipt. Every packet is still sent and carried, and each listener of a group has a fate of its own.

use fastrand::Rng;
use mcptt_metrics::Counter;
use mcptt_netio::{MILLISECOND, Nanos};

use super::context::{Cx, Delivery, Timer};
use super::network::Channel;
use crate::plan::random::chance;
use crate::profile::Impairment;

const MAX_HELD_BYTES: usize = 128 << 20;
const SLOT_OVERHEAD: usize = 128;
/// How long after the original its duplicate comes.
const DUPLICATE_DELAY: Nanos = MILLISECOND;

pub(super) enum Fate {
    Deliver,
    Drop,
    Held,
}

/// A packet that waits for its time.
pub(super) struct Held {
    envelope: Delivery<'static>,
    payload: Vec<u8>,
}

impl Held {
    pub(super) fn delivery(&self, arrival: Nanos) -> Delivery<'_> {
        Delivery { arrival, payload: &self.payload, ..self.envelope }
    }
}

pub(super) struct Impairer {
    random: Rng,
    held: slab::Slab<Held>,
    spare_buffers: Vec<Vec<u8>>,
    held_bytes: usize,
}

impl Impairer {
    pub(super) fn new(random: Rng) -> Self {
        Self { random, held: slab::Slab::new(), spare_buffers: Vec::new(), held_bytes: 0 }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    pub(super) fn apply(&mut self, cx: &mut Cx<'_>, delivery: &Delivery<'_>) -> Fate {
        let (impairment, in_storm) = match delivery.channel {
            Channel::Audio | Channel::GroupAudio => (cx.plan.impair.media, false),
            Channel::Floor | Channel::GroupFloor => (cx.plan.impair.floor, true),
            // TCP would send again what is lost, and keep the order.
            Channel::SipStream => (None, false),
            // Without SAP calls there is only a flood, which is load and not signalling.
            Channel::Sap if cx.plan.sap_calls.is_none() => (None, false),
            _ => (cx.plan.impair.signalling, true),
        };
        let elapsed =
            delivery.arrival.checked_sub(cx.origin + cx.plan.ramp_up).filter(|_| in_storm && cx.has_started());
        let storm = cx
            .plan
            .retransmission_storm
            .filter(|storm| elapsed.is_some_and(|at| (storm.window.start..storm.window.stop).contains(&at)));
        if storm.is_some_and(|storm| chance(&mut self.random, storm.loss)) {
            cx.count(Counter::DroppedOnPurpose);
            return Fate::Drop;
        }
        let Some(Impairment { loss, delay, duplication, reordering }) = impairment else { return Fate::Deliver };
        if chance(&mut self.random, loss) {
            cx.count(Counter::DroppedOnPurpose);
            return Fate::Drop;
        }
        let overtaken = if chance(&mut self.random, reordering) { cx.plan.impair.reorder_delay } else { 0 };
        let delay = delay.sample(&mut self.random) + overtaken;
        if chance(&mut self.random, duplication) && self.hold(cx, delivery, delay + DUPLICATE_DELAY) {
            cx.count(Counter::DuplicatedOnPurpose);
        }
        if delay > 0 && self.hold(cx, delivery, delay) {
            cx.count(Counter::DelayedOnPurpose);
            return Fate::Held;
        }
        Fate::Deliver
    }

    /// Give it back with `recycle`.
    pub(super) fn take(&mut self, slot: u32) -> Held {
        self.held.remove(slot as usize)
    }

    pub(super) fn recycle(&mut self, held: Held) {
        self.held_bytes -= held.payload.len() + SLOT_OVERHEAD;
        self.spare_buffers.push(held.payload);
    }

    fn hold(&mut self, cx: &mut Cx<'_>, delivery: &Delivery<'_>, delay: Nanos) -> bool {
        if self.held_bytes >= MAX_HELD_BYTES {
            cx.count(Counter::ImpairOverflow);
            return false;
        }
        let mut payload = self.spare_buffers.pop().unwrap_or_default();
        delivery.payload.clone_into(&mut payload);
        self.held_bytes += payload.len() + SLOT_OVERHEAD;
        let Delivery { channel, ue, source, from_outside, arrival, .. } = *delivery;
        let slot = self
            .held
            .insert(Held { envelope: Delivery { channel, ue, source, from_outside, arrival, payload: &[] }, payload });
        cx.set(Timer::Held, slot as u32, arrival + delay);
        true
    }
}
