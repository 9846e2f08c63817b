//! The order in which ready connections are served.

use std::collections::VecDeque;

/// From the first served to the last. Work that has begun goes before new work, so a storm of new connections neither
/// holds up calls nor leaves every handshake half done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rank {
    Traffic,
    Handshake,
    Opening,
}

const RANKS: usize = 3;

#[derive(Debug)]
pub(super) struct Ready<T> {
    queues: [VecDeque<T>; RANKS],
    /// The rank that began the latest turn.
    leader: usize,
}

impl<T> Ready<T> {
    pub(super) fn new() -> Self {
        Self { queues: Default::default(), leader: 0 }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queues.iter().all(VecDeque::is_empty)
    }

    pub(super) fn push(&mut self, rank: Rank, item: T) {
        self.queues[rank as usize].push_back(item);
    }

    /// For the first step of a turn. The ranks take it in rotation, so that none is starved.
    pub(super) fn pop_in_rotation(&mut self) -> Option<T> {
        self.leader = (self.leader + 1) % RANKS;
        self.queues[self.leader].pop_front().or_else(|| self.pop())
    }

    pub(super) fn pop(&mut self) -> Option<T> {
        self.queues.iter_mut().find_map(VecDeque::pop_front)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ten_of_each() -> Ready<Rank> {
        let mut ready = Ready::new();
        for _ in 0..10 {
            for rank in [Rank::Opening, Rank::Handshake, Rank::Traffic] {
                ready.push(rank, rank);
            }
        }
        ready
    }

    #[test]
    fn work_that_has_begun_goes_first() {
        let mut ready = ten_of_each();
        for rank in [Rank::Traffic, Rank::Handshake, Rank::Opening] {
            for _ in 0..10 {
                assert_eq!(ready.pop(), Some(rank));
            }
        }
        assert!(ready.is_empty());
    }

    #[test]
    fn every_rank_is_served_within_three_turns() {
        let mut ready = ten_of_each();
        for rank in [Rank::Handshake, Rank::Opening, Rank::Traffic] {
            assert_eq!(ready.pop_in_rotation(), Some(rank));
        }
    }
}
