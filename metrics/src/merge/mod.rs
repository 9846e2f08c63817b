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
    /// The shard's number, from 0.
    pub index: u32,
    /// How many shards the run has.
    pub count: u32,
}

impl Shard {
    /// The most shards that a run can have.
    pub const MOST: u32 = 4096;
    /// The only shard of a run that is not split.
    pub const WHOLE: Self = Self::new(0, 1);

    /// Shard number `index` of `count`.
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
    pending: BTreeMap<(u64, u8), Pending>,
    totals: Totals,
    written_until: Nanos,
}

/// The sum of the shards that have reached an interval so far.
struct Pending {
    span: Interval,
    sum: Recorder,
}

/// Result files hold no finer times.
fn millis(time: Nanos) -> u64 {
    (time + NANOS_PER_MILLI / 2) / NANOS_PER_MILLI
}

impl Merger {
    /// A merger that waits for this many shards.
    pub fn new(shards: usize) -> Self {
        Self { reached: vec![Some(0); shards], pending: BTreeMap::new(), totals: Totals::default(), written_until: 0 }
    }

    /// Takes a shard's next interval. Panics if there is no such shard.
    pub fn add(&mut self, shard: usize, interval: Interval, recorder: Recorder) {
        if let Some(reached) = &mut self.reached[shard] {
            *reached = millis(interval.end);
        }
        match self.pending.entry((millis(interval.start), interval.phase as u8)) {
            Entry::Vacant(slot) => _ = slot.insert(Pending { span: interval, sum: recorder }),
            Entry::Occupied(slot) => {
                let Pending { span, sum } = slot.into_mut();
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
        if reached == 0 {
            return None;
        }
        let Pending { span, mut sum } = self.take_first_ending_by(reached)?;
        // A shard that fell behind has made one interval of several, so the others' must become one too.
        while let Some(inner) = self.take_first_ending_by(millis(span.end)) {
            sum.add(&inner.sum);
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
            let storms = || shards.iter().filter_map(|shard| shard.storm.as_ref());
            storm.before.relay_counters = facts::sum_if_any(storms().map(|own| own.before.relay_counters.as_ref()));
            storm.during.relay_counters = facts::sum_if_any(storms().map(|own| own.during.relay_counters.as_ref()));
            storm.after.relay_counters = facts::sum_if_any(storms().map(|own| own.after.relay_counters.as_ref()));
        }
        summary
    }

    /// Removes the first pending interval, unless it ends after `end_ms`.
    fn take_first_ending_by(&mut self, end_ms: u64) -> Option<Pending> {
        let first = self.pending.first_entry()?;
        if millis(first.get().span.end) > end_ms {
            return None;
        }
        Some(first.remove())
    }

    /// The open shard that is furthest behind.
    fn laggard(&self) -> Option<usize> {
        (0..self.reached.len()).filter(|&shard| self.reached[shard].is_some()).min_by_key(|&shard| self.reached[shard])
    }
}
