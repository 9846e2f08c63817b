//! The numbers by which a worker knows its UEs, groups, calls and legs. None of them means anything to another worker.

use mcptt_calls::network_floor::Side;

/// One of a worker's UEs. They count from zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct UeId(pub(crate) u32);

impl UeId {
    pub(crate) const FIRST: Self = Self(0);

    /// Its place in a table of all UEs.
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

/// Consecutive UEs, such as the members of a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct UeRange {
    start: u32,
    end: u32,
}

impl UeRange {
    pub(crate) fn new(first: UeId, count: u32) -> Self {
        Self { start: first.0, end: first.0.saturating_add(count) }
    }

    pub(crate) fn first(self) -> UeId {
        UeId(self.start)
    }

    /// How many UEs it takes, from the worker's first, to include all of these.
    pub(crate) fn end(self) -> u32 {
        self.end
    }

    pub(crate) fn len(self) -> usize {
        (self.end - self.start) as usize
    }

    pub(crate) fn contains(self, ue: UeId) -> bool {
        (self.start..self.end).contains(&ue.0)
    }

    /// The UE's place in a table of just these.
    pub(crate) fn index_of(self, ue: UeId) -> usize {
        debug_assert!(self.contains(ue), "{ue:?} is not in {self:?}");
        (ue.0 - self.start) as usize
    }

    /// Counting round and round.
    pub(crate) fn nth(self, turn: u64) -> UeId {
        UeId(self.start + (turn % self.len() as u64) as u32)
    }

    /// Takes the first one away.
    pub(crate) fn pop_first(&mut self) -> Option<UeId> {
        if self.start == self.end {
            return None;
        }
        self.start += 1;
        Some(UeId(self.start - 1))
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = UeId> {
        (self.start..self.end).map(UeId)
    }
}

/// One of the groups that a workload has on a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct GroupId(pub(crate) u32);

impl GroupId {
    pub(crate) const FIRST: Self = Self(0);

    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

/// A private call. The number is used again once the call is over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CallId(pub(crate) u32);

/// The caller or the callee of one call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PartyId {
    pub(crate) call: CallId,
    pub(crate) side: Side,
}

impl CallId {
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }

    pub(crate) fn party(self, side: Side) -> PartyId {
        PartyId { call: self, side }
    }

    pub(crate) fn caller(self) -> PartyId {
        self.party(Side::Caller)
    }

    pub(crate) fn callee(self) -> PartyId {
        self.party(Side::Callee)
    }
}

impl PartyId {
    pub(crate) fn other(self) -> Self {
        self.call.party(self.side.other())
    }
}

/// A UE's voice and floor control in one call. It can be in a private call and in its group's call at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum LegId {
    Private(UeId),
    Group(UeId),
}

impl LegId {
    pub(crate) fn ue(self) -> UeId {
        match self {
            Self::Private(ue) | Self::Group(ue) => ue,
        }
    }

    pub(crate) fn is_group(self) -> bool {
        matches!(self, Self::Group(_))
    }
}

/// One of the relays that a profile names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RelayId(pub(crate) u8);

impl RelayId {
    /// For media that passes no ng relay.
    pub(crate) const NONE: Self = Self(u8::MAX);

    pub(crate) fn index(self) -> usize {
        usize::from(self.0)
    }
}

impl Default for RelayId {
    fn default() -> Self {
        Self::NONE
    }
}
