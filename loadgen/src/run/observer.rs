//! How a caller follows and steers a run.

use std::time::{Duration, Instant};

use mcptt_metrics::{Interval, Phase, Recorder, Run};

use super::Error;
use crate::profile::Profile;

/// Where a run has got to.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// The time since the load started.
    pub elapsed: Duration,
    /// How long the load is to last, with the ramp-up and without the drain.
    pub planned: Duration,
    /// The phase that the run is in now.
    pub phase: Phase,
}

impl Progress {
    /// The progress of a run of `profile`, which gives the planned time.
    pub fn new(elapsed: Duration, profile: &Profile, phase: Phase) -> Self {
        Self { elapsed, planned: Duration::from_nanos(profile.ramp_up + profile.duration), phase }
    }
}

/// Follows a run from the calling thread. Workers never wait for it.
pub trait Observer {
    /// Every socket is bound, and nothing has been sent. An error ends the run there.
    fn bound(&mut self) -> Result<(), Error> {
        Ok(())
    }

    /// The set-up is done. It may wait, and may name the instant for the load to start, which should be at least 20 ms
    /// and at most a second ahead. An error undoes the set-up.
    fn ready(&mut self, _run: &Run) -> Result<Option<Instant>, Error> {
        Ok(None)
    }

    /// Something to know now, which the result also has among its notes.
    fn notice(&mut self, _text: &str) {}

    /// Called about twenty times a second.
    fn progress(&mut self, _progress: &Progress) {}

    /// Called with each interval in turn, once all workers are done with it.
    fn interval(&mut self, _interval: Interval, _recorder: &Recorder) {}

    /// True makes the run drain now and leave a partial result.
    fn wants_to_stop(&mut self) -> bool {
        false
    }
}

/// An observer that does nothing.
#[derive(Clone, Copy, Debug)]
pub struct Unwatched;

impl Observer for Unwatched {}
