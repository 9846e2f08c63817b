//! The listeners that have fared worst.

use mcptt_metrics::Stream;

use super::Media;
use crate::model::LegId;

pub(crate) const WORST_STREAMS: usize = 10;

/// What only some listeners meet, and so is kept apart from the legs.
#[derive(Clone, Copy, Default)]
pub(super) struct Mishaps {
    pub(super) duplicates: u64,
    pub(super) misrouted: u64,
    pub(super) changed: u64,
}

impl Media {
    /// Worst first. Call it after `finish`.
    pub(crate) fn worst_streams(&self, name_of: impl Fn(LegId) -> String) -> Vec<Stream> {
        let mut worst: Vec<Stream> = Vec::new();
        for (id, leg) in self.legs.iter() {
            let mishaps = self.mishaps.get(&id).copied().unwrap_or_default();
            let mut stream = Stream::default();
            stream.missed = leg.listener.missed();
            stream.duplicates = mishaps.duplicates;
            stream.misrouted = mishaps.misrouted;
            stream.changed = mishaps.changed;
            if leg.longest_latency_us > 0 {
                stream.latency_max_us = Some(leg.longest_latency_us.into());
            }
            let place = worst.partition_point(|other| other.badness() >= stream.badness());
            if place < WORST_STREAMS && stream.badness() > (0, 0) {
                stream.listener = name_of(id);
                worst.insert(place, stream);
                worst.truncate(WORST_STREAMS);
            }
        }
        worst
    }
}
