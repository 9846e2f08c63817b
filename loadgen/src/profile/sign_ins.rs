//! The `[sign_ins]` section: UEs that sign in, and out again, during the run.

use mcptt_netio::{Nanos, SECOND};
use mcptt_settings::{Settings, kind};

use super::storms::Window;
use super::workloads::{MAX_RATE, read_schedule, span};
use crate::model::arrivals::Schedule;
use crate::model::distribution::Span;

#[derive(Clone, Copy, Debug)]
pub(crate) struct SignIns {
    /// The share of the UEs that start the run signed out.
    pub(crate) ues: f64,
    /// Each of them signs in once, and they are spread evenly from the schedule's start to its stop.
    pub(crate) is_once_each: bool,
    pub(crate) schedule: Schedule,
    /// How long a UE stays in. `None` is to the end of the run.
    pub(crate) stay: Option<Span>,
}

impl SignIns {
    pub(super) fn read(settings: &mut Settings, duration: Nanos) -> Self {
        let ues = settings.read("sign_ins.ues", "100%", kind::share());
        let rate = settings.read("sign_ins.rate", "auto", kind::or_word("auto", kind::number_in(0.0..=MAX_RATE)));
        Self {
            ues,
            is_once_each: rate.is_none(),
            schedule: read_schedule(settings, "sign_ins", rate.unwrap_or(0.0), duration),
            stay: settings.read("sign_ins.stay", "forever", kind::or_word("forever", span())),
        }
    }

    pub(crate) fn window(&self) -> Window {
        Window { start: self.schedule.start, stop: self.schedule.stop }
    }

    /// How many of so many UEs start the run signed out.
    pub(crate) fn signed_out_of(&self, ues: u32) -> u32 {
        (self.ues * f64::from(ues)).round() as u32
    }

    /// How many UEs the arrivals of all shards keep in at one time, if the server is quick.
    pub(crate) fn ues_in_use(&self, ramp_up: Nanos) -> u64 {
        /// For a sign-in and a sign-out.
        const TURNAROUND: Nanos = SECOND / 10;
        let total = self.schedule.total(ramp_up);
        let Some(stay) = self.stay else { return total };
        let seconds = (stay.mean() + TURNAROUND) as f64 / SECOND as f64;
        total.min((self.schedule.peak_rate() * seconds).ceil() as u64)
    }
}
