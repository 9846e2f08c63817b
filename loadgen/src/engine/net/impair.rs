//! Loss, delay, duplication and reordering on purpose.
//!
//! They act on receipt. Every packet is still sent and carried, and each listener of a group has a fate of its own.

use fastrand::Rng;
use mcptt_metrics::Counter;
use mcptt_netio::{MILLISECOND, Nanos, TimerKey};
use slab::Slab;

use super::network::Delivery;
use super::turn::Turn;
use crate::engine::timer::{Timer, TimerKinds};
use crate::model::random::{self, Stream, chance};
use crate::model::{Channel, Lane};
use crate::plan::Plan;
use crate::profile::{Impair, Impairment, RetransmissionStorm};

const MAX_HELD_BYTES: usize = 128 << 20;
const SLOT_OVERHEAD: usize = 128;
/// How long after the original its duplicate comes.
const DUPLICATE_DELAY: Nanos = MILLISECOND;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate {
    Deliver,
    Drop,
    Held,
}

/// A packet that waits for its time.
pub(crate) struct Held {
    envelope: Delivery<'static>,
    payload: Vec<u8>,
}

impl Held {
    pub(crate) fn delivery(&self, arrival: Nanos) -> Delivery<'_> {
        Delivery { arrival, payload: &self.payload, ..self.envelope }
    }
}

pub(crate) struct Impairer {
    config: Impair,
    storm: Option<RetransmissionStorm>,
    ramp_up: Nanos,
    /// Without SAP calls there is only a flood, which is load and not signalling.
    impairs_sap: bool,
    random: Rng,
    held: Slab<Held>,
    /// For each of `held`.
    release_timer: Timer<usize>,
    spare_buffers: Vec<Vec<u8>>,
    held_bytes: usize,
}

impl Impairer {
    pub(crate) fn new(plan: &Plan, lane: Lane, timers: &mut TimerKinds<'_>) -> Self {
        Self {
            config: plan.impair,
            storm: plan.retransmission_storm,
            ramp_up: plan.ramp_up,
            impairs_sap: plan.sap_calls.is_some(),
            random: random::stream(plan.seed, Stream::Impairments, lane.index.into()),
            held: Slab::new(),
            release_timer: timers.add(0),
            spare_buffers: Vec::new(),
            held_bytes: 0,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    pub(crate) fn apply(&mut self, turn: &mut Turn<'_>, delivery: &Delivery<'_>) -> Fate {
        let impairment = match delivery.channel {
            Channel::Audio | Channel::GroupAudio => self.config.media,
            Channel::Floor | Channel::GroupFloor => self.config.floor,
            // TCP would send again what is lost, and keep the order.
            Channel::SipStream => return Fate::Deliver,
            // The reports are to tell what the voice has met.
            Channel::Rtcp => return Fate::Deliver,
            Channel::Sap if !self.impairs_sap => return Fate::Deliver,
            _ => self.config.signalling,
        };
        if !delivery.channel.is_voice() && self.is_lost_in_storm(turn.course.origin, delivery.arrival) {
            turn.count(Counter::DroppedOnPurpose);
            return Fate::Drop;
        }
        let Some(Impairment { loss, delay, duplication, reordering }) = impairment else { return Fate::Deliver };
        if chance(&mut self.random, loss) {
            turn.count(Counter::DroppedOnPurpose);
            return Fate::Drop;
        }
        let overtaken = if chance(&mut self.random, reordering) { self.config.reorder_delay } else { 0 };
        let delay = delay.sample(&mut self.random) + overtaken;
        if chance(&mut self.random, duplication) && self.hold(turn, delivery, delay + DUPLICATE_DELAY) {
            turn.count(Counter::DuplicatedOnPurpose);
        }
        if delay > 0 && self.hold(turn, delivery, delay) {
            turn.count(Counter::DelayedOnPurpose);
            return Fate::Held;
        }
        Fate::Deliver
    }

    /// The packet whose time has come, if the timer is ours. Give it back with `recycle`.
    pub(crate) fn take_due(&mut self, fired: TimerKey) -> Option<Held> {
        let slot = self.release_timer.subject_of(fired)?;
        Some(self.held.remove(slot))
    }

    pub(crate) fn recycle(&mut self, held: Held) {
        self.held_bytes -= held.payload.len() + SLOT_OVERHEAD;
        self.spare_buffers.push(held.payload);
    }

    /// `origin` is zero during the set-up, which no storm touches.
    fn is_lost_in_storm(&mut self, origin: Nanos, arrival: Nanos) -> bool {
        let Some(storm) = self.storm else { return false };
        let Some(elapsed) = arrival.checked_sub(origin + self.ramp_up) else { return false };
        let is_in_storm = origin > 0 && (storm.window.start..storm.window.stop).contains(&elapsed);
        is_in_storm && chance(&mut self.random, storm.loss)
    }

    /// False if there is no room.
    fn hold(&mut self, turn: &mut Turn<'_>, delivery: &Delivery<'_>, delay: Nanos) -> bool {
        if self.held_bytes >= MAX_HELD_BYTES {
            turn.count(Counter::ImpairOverflow);
            return false;
        }
        let mut payload = self.spare_buffers.pop().unwrap_or_default();
        delivery.payload.clone_into(&mut payload);
        self.held_bytes += payload.len() + SLOT_OVERHEAD;
        let Delivery { channel, ue, source, from_outside, arrival, .. } = *delivery;
        let envelope = Delivery { channel, ue, source, from_outside, arrival, payload: &[] };
        let slot = self.held.insert(Held { envelope, payload });
        turn.set(self.release_timer, slot, arrival + delay);
        true
    }
}
