//! The emulated user at the push-to-talk button, and what becomes of each press.

use fastrand::Rng;
use mcptt_calls::floor::{CallKind, State};
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{MILLISECOND, Nanos, SECOND};

use super::floor::Floor;
use super::rules::{Habits, HabitsId};
use crate::engine::reporter::Reporter;
use crate::model::distribution::Span;
use crate::model::random::chance;

/// How much longer than the others someone who has just talked waits, so that the floor goes round.
pub(super) const PATIENCE: Nanos = SECOND;
/// Keeps the wait of a very large group's member from overflowing.
const MAX_WAIT: Nanos = 1_000_000 * SECOND;

/// A request for the floor.
#[derive(Clone, Copy)]
pub(super) struct Press {
    at: Nanos,
    was_queued: bool,
    /// Where its wait is recorded.
    measure: Option<Hist>,
}

impl Press {
    pub(super) fn new(at: Nanos, measure: Option<Hist>) -> Self {
        Self { at, was_queued: false, measure }
    }

    /// By a user who is in a call already. One who `overrides` is in an emergency, and the other party is not.
    pub(super) fn in_call(at: Nanos, overrides: bool) -> Self {
        Self::new(at, Some(if overrides { Hist::EmergencyAccess } else { Hist::FloorAccess }))
    }
}

#[derive(Clone)]
pub(super) struct Talker {
    pub(super) floor: Floor,
    pub(super) habits: HabitsId,
    pub(super) random: Rng,
    /// The request that has had no answer yet.
    pub(super) press: Option<Press>,
    /// Since it was last given the floor.
    pub(super) has_sent_voice: bool,
}

impl Talker {
    pub(super) fn abandon_press(&mut self, reporter: &mut Reporter) {
        if self.press.take().is_some() {
            reporter.count(Counter::FloorAbandoned);
        }
    }

    /// How long until the user presses or lets go, now that the floor has gone from `before` to its present state.
    pub(super) fn next_move(&mut self, habits: &Habits, before: State) -> Option<Nanos> {
        let talk = &habits.talk;
        match self.floor.state() {
            State::HasPermission => Some(talk.spurt.sample(&mut self.random)),
            State::NoPermission if chance(&mut self.random, talk.contend) => {
                // At some point in the other's spurt.
                let spurt = talk.spurt.sample(&mut self.random);
                Some((spurt as f64 * self.random.f64()) as Nanos)
            }
            State::Silence | State::Start => Some(self.wait_in_silence(habits, before)),
            _ => None,
        }
    }

    fn wait_in_silence(&mut self, habits: &Habits, before: State) -> Nanos {
        let pause = habits.talk.pause;
        if let Some(members) = habits.members {
            // The first of so many waits like this one ends after one pause, on average.
            let mean = pause.mean().max(MILLISECOND).saturating_mul(members.into()).min(MAX_WAIT);
            return Span::Exponential { mean }.sample(&mut self.random);
        }
        let has_just_talked = self.floor.state() == State::Silence
            && match before {
                State::PendingGranted => matches!(self.floor, Floor::OnNetwork(_)),
                State::HasPermission => habits.kind == CallKind::Private,
                _ => false,
            };
        pause.sample(&mut self.random) + if has_just_talked { PATIENCE } else { 0 }
    }

    /// Books the end of the open request, if the floor's state has settled it. `at` is when the cause reached us.
    pub(super) fn resolve_press(&mut self, reporter: &mut Reporter, was_denied: bool, at: Nanos) {
        let Some(press) = &mut self.press else { return };
        let outcome = match self.floor.state() {
            State::PendingRequest => return,
            State::Queued => {
                if !press.was_queued {
                    press.was_queued = true;
                    reporter.count(Counter::FloorQueued);
                }
                return;
            }
            State::HasPermission => {
                match press.measure {
                    Some(Hist::FloorAccess) if press.was_queued => reporter.record(Hist::FloorQueueWait, press.at, at),
                    Some(hist) => reporter.record(hist, press.at, at),
                    None => {}
                }
                Counter::FloorGranted
            }
            _ if was_denied => Counter::FloorDenied,
            _ => Counter::FloorAbandoned,
        };
        reporter.count(outcome);
        self.press = None;
    }
}
