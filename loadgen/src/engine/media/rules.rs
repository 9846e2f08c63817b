//! What is the same for all of a worker's legs: settings, kinds of timer, and each workload's way of talking.

use mcptt_calls::floor::{self, CallKind};
use mcptt_calls::network_floor;
use mcptt_netio::{MILLISECOND, Nanos};

use crate::engine::timer::{Timer, TimerKinds};
use crate::model::{LegId, UeId};
use crate::plan::Plan;
use crate::profile::{Talk, Voice};

/// The speech in one frame, and in the usual packet.
pub(super) const FRAME: Nanos = 20 * MILLISECOND;

/// How the users of one workload talk.
#[derive(Clone, Copy)]
pub(crate) struct Habits {
    pub(crate) kind: CallKind,
    pub(crate) talk: Talk,
    /// How many take turns, in a group whose members all talk.
    pub(crate) members: Option<u32>,
}

/// Stands for a workload's [`Habits`] in each of its talkers.
#[derive(Clone, Copy)]
pub(crate) struct HabitsId(u8);

/// The timers and counters of floor control.
pub(super) struct FloorConfigs {
    pub(super) off_network: floor::Config,
    /// `None` in a run without SIP.
    pub(super) on_network: Option<network_floor::Config>,
}

pub(super) struct Rules {
    pub(super) voice: Voice,
    pub(super) floor: FloorConfigs,
    pub(super) seed: u64,
    pub(super) wall_offset: Nanos,
    pub(super) loss_timeout: Nanos,
    /// The floor machine's next deadline.
    pub(super) floor_timer: Timer<LegId>,
    /// The user presses the button, or lets it go.
    pub(super) talk_timer: Timer<LegId>,
    /// The next voice packet.
    pub(super) frame_timer: Timer<LegId>,
    /// The next RTCP report of a private call.
    pub(super) report_timer: Timer<UeId>,
    habits: Vec<Habits>,
}

impl Rules {
    pub(super) fn new(plan: &Plan, private: u32, in_groups: u32, timers: &mut TimerKinds<'_>) -> Self {
        let legs = 2 * private.max(in_groups);
        Self {
            voice: plan.voice,
            floor: FloorConfigs {
                off_network: plan.floor.clone(),
                on_network: plan.sip.as_ref().map(|sip| sip.floor.clone()),
            },
            seed: plan.seed,
            wall_offset: plan.wall_offset,
            loss_timeout: plan.loss_timeout(),
            floor_timer: timers.add(legs),
            talk_timer: timers.add(legs),
            frame_timer: timers.add(legs),
            report_timer: timers.add(private),
            habits: Vec::new(),
        }
    }

    pub(super) fn add_habits(&mut self, habits: Habits) -> HabitsId {
        self.habits.push(habits);
        HabitsId(self.habits.len() as u8 - 1)
    }

    pub(super) fn habits(&self, id: HabitsId) -> &Habits {
        &self.habits[usize::from(id.0)]
    }

    /// A packet that was sent before this is lost by `now`.
    pub(super) fn horizon(&self, now: Nanos) -> Nanos {
        now.saturating_sub(self.loss_timeout)
    }
}
