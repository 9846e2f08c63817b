//! Adds the shards of a run up, interval by interval, and judges the whole once.

mod facts;
mod folders;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fmt;

pub use facts::ShardRow;
pub(crate) use facts::rows;
pub use folders::{MergeError, merge};
use serde::{Deserialize, Serialize};

use crate::{Criteria, Interval, Nanos, Recorder, Summary, Totals, Verdict};

const NANOS_PER_MILLI: Nanos = 1_000_000;

/// One of the parts that a run is split into.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Shard {
    pub index: u32,
    pub count: u32,
}

impl Shard {
    pub const MOST: u32 = 4096;
    pub const WHOLE: Self = Self::new(0, 1);

    pub const fn new(index: u32, count: u32) -> Self {
        Self { index, count }
    }
}

impl fmt::Display for Shard {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/{}", self.index, self.count)
    }
}

/// Takes each shard's intervals in their order, and the shards in any. It keeps only what some shard has yet to reach.
pub struct Merger {
    /// Where each shard's last interval ended, in milliseconds. `None` once it has no more.
    reached: Vec<Option<u64>>,
    /// By start and phase.
    pending: BTreeMap<(u64, u8), (Interval, Recorder)>,
    totals: Totals,
    written_until: Nanos,
}

/// Result files hold no finer times.
fn millis(time: Nanos) -> u64 {
    (time + NANOS_PER_MILLI / 2) / NANOS_PER_MILLI
}

impl Merger {
    pub fn new(shards: usize) -> Self {
        Self { reached: vec![Some(0); shards], pending: BTreeMap::new(), totals: Totals::default(), written_until: 0 }
    }

    pub fn add(&mut self, shard: usize, interval: Interval, recorder: Recorder) {
        self.reached[shard].iter_mut().for_each(|reached| *reached = millis(interval.end));
        match self.pending.entry((millis(interval.start), interval.phase as u8)) {
            Entry::Vacant(slot) => _ = slot.insert((interval, recorder)),
            Entry::Occupied(slot) => {
                let (span, sum) = slot.into_mut();
                span.end = span.end.max(interval.end);
                sum.add(&recorder);
            }
        }
    }

    /// Nothing more is waited for from this shard.
    pub fn close(&mut self, shard: usize) {
        self.reached[shard] = None;
    }

    /// The next interval that every shard has passed.
    pub fn pop(&mut self) -> Option<(Interval, Recorder)> {
        let reached = self.reached.iter().flatten().min().copied().unwrap_or(u64::MAX);
        let first = self.pending.first_entry().filter(|first| reached > 0 && millis(first.get().0.end) <= reached)?;
        let (span, mut sum) = first.remove();
        // A shard that fell behind has made one interval of several, so the others' must become one too.
        while let Some(inner) = self.pending.first_entry().filter(|next| millis(next.get().0.end) <= millis(span.end)) {
            sum.add(&inner.remove().1);
        }
        let span = span.spanning(span.start.max(self.written_until), span.end);
        self.written_until = span.end;
        self.totals.add(span, &sum);
        Some((span, sum))
    }

    /// Judges what has been popped. `shards` are the shards' own summaries, and `faults` make the result invalid.
    pub fn summary(&self, shards: &[&Summary], criteria: &Criteria, mut faults: Vec<String>) -> Summary {
        for shard in shards.iter().filter(|shard| shard.verdict == Verdict::Invalid) {
            faults.extend(shard.reasons.iter().map(|reason| format!("{}: {reason}", facts::name(&shard.run))));
        }
        let run = facts::merged_run(shards, &mut faults);
        let known = faults.len();
        let mut summary = Summary::new(run, &self.totals, criteria, faults);
        // The whole would only repeat its shards' faults, and sums cannot balance with calls cut off in flight.
        if known > 0 {
            summary.reasons.truncate(known);
        }
        summary.peak_memory_bytes = shards.iter().filter_map(|shard| shard.peak_memory_bytes).max();
        if let Some(storm) = &mut summary.storm {
            for (index, stage) in [&mut storm.before, &mut storm.during, &mut storm.after].into_iter().enumerate() {
                let theirs = shards.iter().filter_map(|shard| shard.storm.as_ref());
                let counters =
                    theirs.map(|storm| [&storm.before, &storm.during, &storm.after][index].relay_counters.as_ref());
                stage.relay_counters = facts::sum_if_any(counters);
            }
        }
        summary
    }

    /// The open shard that is furthest behind.
    fn laggard(&self) -> Option<usize> {
        (0..self.reached.len()).filter(|&shard| self.reached[shard].is_some()).min_by_key(|&shard| self.reached[shard])
    }
}
