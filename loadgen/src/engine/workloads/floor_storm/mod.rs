//! The floor storm: in every call, all who do not have the floor press at once.

use mcptt_netio::{Nanos, TimerKey};

use super::waves::WaveTimer;
use super::workload::{Services, SetUp, Workload};
use crate::engine::net::Turn;

struct FloorStorm {
    waves: WaveTimer,
}

pub(super) fn build(set_up: &mut SetUp<'_, '_>) -> Option<Box<dyn Workload>> {
    let waves = WaveTimer::new(set_up.plan.floor_storm?, set_up.plan.ramp_up, set_up.timers);
    Some(Box::new(FloorStorm { waves }))
}

impl Workload for FloorStorm {
    fn start(&mut self, turn: &mut Turn<'_>, _: &mut Services) {
        self.waves.plan_next(turn, None);
    }

    fn on_timer(&mut self, turn: &mut Turn<'_>, services: &mut Services, _: TimerKey, due: Nanos) {
        self.waves.plan_next(turn, Some(due));
        services.media.press_everywhere(turn, due);
    }

    fn stop_storm(&mut self, turn: &mut Turn<'_>, _: Nanos) {
        self.waves.stop(turn);
    }
}
