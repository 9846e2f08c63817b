//! How the calls, groups and UEs of a run are dealt out to its workers.

use mcptt_metrics::Shard;

/// One worker's slice of the run. It has every `count`-th call and group, and shares nothing with the others.
///
/// `index % shards` is its shard, so what a shard does is the same whatever the number of its workers, or of another's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Lane {
    pub(crate) index: u32,
    pub(crate) count: u32,
    shards: u32,
}

impl Lane {
    /// The whole of a run, on one worker.
    pub(crate) const WHOLE: Self = Self { index: 0, count: 1, shards: 1 };

    pub(crate) fn new(shard: Shard, worker: u32, workers: u32) -> Self {
        Self { index: shard.index + shard.count * worker, count: shard.count * workers, shards: shard.count }
    }

    /// Among the workers of its own shard, which share that shard's range of UEs.
    pub(crate) fn in_shard(self) -> Self {
        Self { index: self.index / self.shards, count: self.count / self.shards, shards: 1 }
    }

    /// How many of `total` things are this lane's.
    pub(crate) fn share(self, total: u32) -> u32 {
        total.saturating_sub(self.index).div_ceil(self.count)
    }

    /// The number, among all lanes, of this lane's `local`-th thing.
    pub(crate) fn global(self, local: u32) -> u32 {
        local * self.count + self.index
    }

    /// The reverse of `global`. `None` for another lane's thing.
    pub(crate) fn local(self, global: u32) -> Option<u32> {
        (global % self.count == self.index).then_some(global / self.count)
    }

    /// This lane's items of a list.
    pub(crate) fn items<T>(self, all: &[T]) -> impl Iterator<Item = &T> {
        all.iter().skip(self.index as usize).step_by(self.count as usize)
    }

    /// This lane among those that have one of `groups` groups, if it is one of them.
    pub(crate) fn among(self, groups: u32) -> Option<Self> {
        if self.index >= groups {
            return None;
        }
        let shard = Self { index: self.index % self.shards, count: self.shards, shards: 1 };
        let own = self.in_shard();
        let workers = own.count.min(shard.share(groups));
        Some(Self::new(Shard::new(shard.index, self.shards.min(groups)), own.index, workers))
    }
}
