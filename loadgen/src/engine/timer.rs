//! Timers that know what they are for. Each part of a worker makes its own, and recognises them when they fire.

use std::marker::PhantomData;

use mcptt_calls::network_floor::Side;
use mcptt_calls::sip::SessionId;
use mcptt_netio::{TimerKey, Timers};

use crate::model::{CallId, GroupId, LegId, PartyId, UeId};

/// A thing that can have a timer, and so a small number in the timer queue's tables.
pub(crate) trait Numbered: Copy {
    fn number(self) -> u32;
    fn from_number(number: u32) -> Self;
}

/// One kind of timer, of which each `T` has at most one running. With `()`, the worker has one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timer<T> {
    kind: u8,
    subject: PhantomData<T>,
}

impl<T: Numbered> Timer<T> {
    pub(crate) fn key(self, subject: T) -> TimerKey {
        TimerKey { kind: self.kind, index: subject.number() }
    }

    /// What the timer that has fired is for, if it is of this kind.
    pub(crate) fn subject_of(self, fired: TimerKey) -> Option<T> {
        (fired.kind == self.kind).then(|| T::from_number(fired.index))
    }

    pub(crate) fn is(self, fired: TimerKey) -> bool {
        fired.kind == self.kind
    }
}

/// Hands out the kinds of timer while a worker is being made.
pub(crate) struct TimerKinds<'a> {
    queue: &'a mut Timers,
    made: u8,
}

impl<'a> TimerKinds<'a> {
    pub(crate) fn new(queue: &'a mut Timers) -> Self {
        Self { queue, made: 0 }
    }

    /// With room for the subjects whose numbers are below `count`, so that setting their timers does not allocate.
    pub(crate) fn add<T: Numbered>(&mut self, count: u32) -> Timer<T> {
        let kind = self.made;
        self.made = kind.checked_add(1).expect("a worker has a few dozen kinds of timer");
        self.queue.reserve(kind, count as usize);
        Timer { kind, subject: PhantomData }
    }

    /// How many kinds there are so far. They are numbered from zero.
    pub(crate) fn count(&self) -> usize {
        usize::from(self.made)
    }
}

impl Numbered for () {
    fn number(self) -> u32 {
        0
    }

    fn from_number(_: u32) -> Self {}
}

macro_rules! numbered_by_their_field {
    ($($id:ident),+) => {$(
        impl Numbered for $id {
            fn number(self) -> u32 {
                self.0
            }

            fn from_number(number: u32) -> Self {
                Self(number)
            }
        }
    )+};
}

numbered_by_their_field!(UeId, GroupId, CallId, SessionId);

/// A place in a table of its owner's.
impl Numbered for usize {
    fn number(self) -> u32 {
        self as u32
    }

    fn from_number(number: u32) -> Self {
        number as usize
    }
}

/// A UE's two legs are neighbours.
impl Numbered for LegId {
    fn number(self) -> u32 {
        2 * self.ue().0 + u32::from(self.is_group())
    }

    fn from_number(number: u32) -> Self {
        let ue = UeId(number / 2);
        if number.is_multiple_of(2) { Self::Private(ue) } else { Self::Group(ue) }
    }
}

/// A call's two parties are neighbours.
impl Numbered for PartyId {
    fn number(self) -> u32 {
        2 * self.call.0 + u32::from(self.side == Side::Callee)
    }

    fn from_number(number: u32) -> Self {
        let call = CallId(number / 2);
        if number.is_multiple_of(2) { call.caller() } else { call.callee() }
    }
}
