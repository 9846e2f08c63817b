//! A worker's timer queue. Each key has at most one deadline, so restarts leave nothing behind.

use crate::Nanos;

/// Names a timer. The worker gives `kind` its meaning, and `index` should be dense within a kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TimerKey {
    /// What the timer is for.
    pub kind: u8,
    /// Which one of its kind it is, such as the number of a UE.
    pub index: u32,
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    due: Nanos,
    key: TimerKey,
}

/// Four entries of 16 bytes are one cache line.
const ARITY: usize = 4;
const COARSE: usize = 0;
const PRECISE: usize = 1;
const ABSENT: u32 = u32::MAX;

/// Two indexed heaps, because the loop must know the next precise deadline on its own.
#[derive(Debug, Default)]
pub struct Timers {
    heaps: [Vec<Entry>; 2],
    /// By kind and index: twice the position in the heap, plus the heap's number.
    positions: Vec<Vec<u32>>,
}

impl Timers {
    /// Makes room for `count` timers of a kind, so that setting them never allocates.
    pub fn reserve(&mut self, kind: u8, count: usize) {
        if self.positions.len() <= usize::from(kind) {
            self.positions.resize_with(usize::from(kind) + 1, Vec::new);
        }
        let positions = &mut self.positions[usize::from(kind)];
        positions.resize(count.max(positions.len()), ABSENT);
        let total: usize = self.positions.iter().map(Vec::len).sum();
        for heap in self.heaps.iter_mut().filter(|heap| heap.capacity() < total) {
            // A reallocation would copy the spare room too, and so make it resident.
            let entries = std::mem::replace(heap, Vec::with_capacity(total));
            heap.extend(entries);
        }
    }

    /// Sets or moves a timer. It fires as soon after `due` as the kernel wakes the worker.
    pub fn set(&mut self, key: TimerKey, due: Nanos) {
        self.put(COARSE, Entry { due, key });
    }

    /// As `set`, but the worker wakes early and spins up to the deadline.
    pub fn set_precise(&mut self, key: TimerKey, due: Nanos) {
        self.put(PRECISE, Entry { due, key });
    }

    /// Sets the timer, or cancels it for `None`.
    pub fn update(&mut self, key: TimerKey, due: Option<Nanos>) {
        match due {
            Some(due) => self.set(key, due),
            None => self.cancel(key),
        }
    }

    /// Stops the timer, if it is set.
    pub fn cancel(&mut self, key: TimerKey) {
        let Some((heap, at)) = self.position(key) else { return };
        debug_assert_eq!(self.heaps[heap][at].key, key, "a timer is where its position says");
        self.positions[usize::from(key.kind)][key.index as usize] = ABSENT;
        // The last entry fills the hole, unless it is the one that goes.
        if let Some(last) = self.heaps[heap].pop()
            && last.key != key
        {
            self.settle(heap, at, last);
        }
    }

    /// The timer's deadline, if it is set.
    pub fn due(&self, key: TimerKey) -> Option<Nanos> {
        self.position(key).map(|(heap, at)| self.heaps[heap][at].due)
    }

    /// The first deadline of all.
    pub fn earliest(&self) -> Option<Nanos> {
        self.first().map(|entry| entry.due)
    }

    /// The timer that will fire next, unless a precise one goes before it.
    #[doc(hidden)]
    #[inline]
    pub fn next_coarse(&self) -> Option<TimerKey> {
        self.heaps[COARSE].first().map(|entry| entry.key)
    }

    pub(crate) fn earliest_precise(&self) -> Option<Nanos> {
        self.heaps[PRECISE].first().map(|entry| entry.due)
    }

    /// Removes a timer that is due. Precise ones go first, so that a backlog of voice frames does not hold them up.
    pub fn pop_due(&mut self, now: Nanos) -> Option<(TimerKey, Nanos)> {
        for heap in [PRECISE, COARSE] {
            if let Some(&entry) = self.heaps[heap].first()
                && entry.due <= now
            {
                self.cancel(entry.key);
                return Some((entry.key, entry.due));
            }
        }
        None
    }

    fn first(&self) -> Option<&Entry> {
        self.heaps.iter().filter_map(|heap| heap.first()).min_by_key(|entry| entry.due)
    }

    /// The timer's heap, and its index there.
    fn position(&self, key: TimerKey) -> Option<(usize, usize)> {
        let packed = *self.positions.get(usize::from(key.kind))?.get(key.index as usize)?;
        if packed == ABSENT {
            return None;
        }
        Some((packed as usize % 2, packed as usize / 2))
    }

    fn put(&mut self, heap: usize, entry: Entry) {
        match self.position(entry.key) {
            Some((same, at)) if same == heap => return self.settle(heap, at, entry),
            Some(_) => self.cancel(entry.key),
            None => {}
        }
        let index = entry.key.index as usize;
        if self.positions.get(usize::from(entry.key.kind)).is_none_or(|positions| positions.len() <= index) {
            self.reserve(entry.key.kind, (index + 1).next_power_of_two());
        }
        self.heaps[heap].push(entry);
        self.settle(heap, self.heaps[heap].len() - 1, entry);
    }

    /// Fills the hole at `at` with `entry`, moving it up or down to where it belongs.
    fn settle(&mut self, heap: usize, mut at: usize, entry: Entry) {
        let Self { heaps, positions } = self;
        let entries = &mut heaps[heap];
        let mut store = |entries: &mut [Entry], at: usize, entry: Entry| {
            entries[at] = entry;
            positions[usize::from(entry.key.kind)][entry.key.index as usize] = (at * 2 + heap) as u32;
        };
        while at > 0 && entries[(at - 1) / ARITY].due > entry.due {
            let parent = (at - 1) / ARITY;
            let moved = entries[parent];
            store(entries, at, moved);
            at = parent;
        }
        loop {
            let first_child = at * ARITY + 1;
            let children = first_child..entries.len().min(first_child + ARITY);
            let Some(child) = children.min_by_key(|&child| entries[child].due) else { break };
            if entries[child].due >= entry.due {
                break;
            }
            let moved = entries[child];
            store(entries, at, moved);
            at = child;
        }
        store(entries, at, entry);
    }
}
