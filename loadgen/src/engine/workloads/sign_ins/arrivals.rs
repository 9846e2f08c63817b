//! When each of a worker's sign-ins is due.

use mcptt_netio::Nanos;

use crate::model::Lane;
use crate::model::random::{self, Stream};
use crate::plan::Plan;
use crate::profile::{SignIns, Window};

/// In their order, from the start of the run.
pub(super) type Times = Box<dyn Iterator<Item = Nanos> + Send>;

pub(super) fn times(plan: &Plan, config: &SignIns, lane: Lane) -> Times {
    if !config.is_once_each {
        let random = random::stream(plan.seed, Stream::SignInArrivals, 0);
        return Box::new(config.schedule.arrivals(plan.ramp_up, lane, random).map(|arrival| arrival.time));
    }
    let Window { start, stop } = config.window();
    let first = plan.ramp_up + start;
    let own = plan.signed_out_at_start(lane);
    let spacing = (stop - start) as f64 / (f64::from(own) * f64::from(lane.count));
    Box::new((0..own).map(move |number| first + (f64::from(lane.global(number)) * spacing) as Nanos))
}

/// When the first of all workers' sign-ins can be due, from the start of the run.
pub(super) fn start(plan: &Plan, config: &SignIns) -> Nanos {
    let ramps_up = !config.is_once_each && config.schedule.start == 0;
    if ramps_up { 0 } else { plan.ramp_up + config.schedule.start }
}
