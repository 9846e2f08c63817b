//! The streams of fixed address pairs, and the listeners that have fared worst.

use mcptt_metrics::Stream;

use super::{LegId, Media, Peer};
use crate::engine::context::Cx;
use crate::engine::network::Channel;
use crate::engine::network::RelayId;

pub(crate) const WORST_STREAMS: usize = 10;

/// What only some listeners meet, and so is kept apart from the legs.
#[derive(Clone, Copy, Default)]
pub(super) struct Mishaps {
    pub(super) duplicates: u64,
    pub(super) misrouted: u64,
    pub(super) changed: u64,
}

impl Media {
    /// A lane's Nth pair has its UE 2N for the talker, and the next for the listener.
    pub(in crate::engine) fn start_fixed_streams(&mut self, cx: &mut Cx<'_>) {
        // The command to start comes a little ahead of the start.
        let now = std::mem::replace(&mut cx.now, cx.origin);
        for (number, pair) in (0..).zip(cx.plan.pairs_of(cx.net.lane)) {
            let [talker, listener] = [2 * number, 2 * number + 1].map(LegId::private);
            self.open(cx, talker, talker, Some(Peer { audio: pair.relay, floor: None }), RelayId::NONE);
            self.open(cx, listener, talker, None, RelayId::NONE);
            self.talk_freely(cx, talker);
        }
        cx.now = now;
    }

    /// After `finish`.
    pub(in crate::engine) fn worst_streams(&self, cx: &Cx<'_>) -> Vec<Stream> {
        let pairs: Vec<_> = cx.plan.pairs_of(cx.net.lane).collect();
        let mut worst: Vec<Stream> = Vec::new();
        for (id, leg) in self.legs.iter() {
            let (mut stream, mishaps) = (Stream::default(), self.mishaps.get(&id.0).copied().unwrap_or_default());
            (stream.missed, stream.duplicates, stream.misrouted, stream.changed) =
                (leg.listener.missed(), mishaps.duplicates, mishaps.misrouted, mishaps.changed);
            stream.latency_max_us = (leg.longest_latency_us > 0).then_some(leg.longest_latency_us.into());
            let place = worst.partition_point(|other| other.badness() >= stream.badness());
            if place < WORST_STREAMS && stream.badness() > (0, 0) {
                let channel = if id.is_group() { Channel::GroupAudio } else { Channel::Audio };
                stream.listener = match pairs.get(id.ue() as usize / 2).filter(|_| !id.is_group()) {
                    Some(pair) => format!("{} to {}", pair.relay, pair.listener),
                    None => format!("ue{} at {}", cx.net.user(id.ue()).0, cx.net.address(channel, id.ue())),
                };
                worst.insert(place, stream);
                worst.truncate(WORST_STREAMS);
            }
        }
        worst
    }
}
