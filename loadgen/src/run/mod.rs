//! Runs a profile: starts the relay and the workers, watches them, and writes the result.

pub(crate) mod collector;
mod notes;
mod relay_process;
mod team;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use mcptt_metrics::{
    FolderError, Host, Interval, Phase, Recorder, RelayTally, ResultFolder, Run, Steal, Summary, Totals, format,
};
use mcptt_netio::{DriverError, MILLISECOND, Nanos, SECOND};
use relay_process::ProcessWatch;
use team::Team;
#[cfg(test)]
pub(crate) use team::{introduce, relay_configs};

use crate::engine::{Command, GRACE};
use crate::plan::Plan;
use crate::{Estimate, Profile};

const POLL: Duration = Duration::from_millis(50);
/// A command is for an instant this far ahead, so that every worker has it in time.
const COMMAND_LEAD: Nanos = 20 * MILLISECOND;
/// How far past its last possible end a worker is taken to hang.
const HANG_ALLOWANCE: Nanos = 30 * SECOND;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{0}")]
    Setup(String),
    #[error("interrupted before the run started")]
    Interrupted,
    #[error(transparent)]
    Driver(#[from] DriverError),
    #[error("cannot start the embedded relay: {0}")]
    Relay(#[from] mcptt_relay::Error),
    #[error("cannot start a worker: {}", mcptt_netio::with_remedy(.0))]
    Worker(#[from] io::Error),
    #[error(transparent)]
    Folder(#[from] FolderError),
    /// The run took place, but its result is not all on disk.
    #[error("{1}")]
    Unsaved(Box<Summary>, FolderError),
}

/// Where a run has got to.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    pub elapsed: Duration,
    /// With the ramp-up, and without the drain.
    pub planned: Duration,
    pub phase: Phase,
}

impl Progress {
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

/// Runs the profile to its end, and writes the result to `folder`, which must be absent or empty.
pub fn run(profile: &Profile, folder: &Path, observer: &mut impl Observer) -> Result<Summary, Error> {
    let cores = mcptt_netio::allowed_cores();
    if profile.lists_addresses() && profile.shard.count == 1 {
        return Err(Error::Setup(
            "ues.first_address lists an address for each shard, but this run is not one of them".to_owned(),
        ));
    }
    let plan = Arc::new(Plan::new(profile, &cores));
    crate::plan::check_memory(&plan).map_err(Error::Setup)?;
    let relay_process = plan.relay.pid.map(ProcessWatch::new).transpose()?;
    let folder = ResultFolder::create(folder, profile.resolved())?;
    let team = match Team::start(&plan, observer) {
        Ok(team) => team,
        Err(error) => {
            folder.discard();
            return Err(error);
        }
    };
    let mut run = Run::default();
    run.notes.extend(team.fallback.iter().map(|why| format!("{why}. Using mio instead.")));
    run.notes.extend(Estimate::of(&plan).warnings);
    run.notes.iter().for_each(|note| observer.notice(note));
    (run.profile, run.version) = (profile.name().into(), env!("CARGO_PKG_VERSION").into());
    (run.backend, run.workers, run.host) = (team.backend.to_string(), plan.cores.len(), Host::detect(cores.len()));
    (run.ues, run.addressing, run.relay_mode) =
        (plan.ues.count.into(), plan.ues.addressing.name().into(), plan.relay.mode.name().into());
    run.shard = Some(plan.shard).filter(|_| profile.is_shard);
    match observer.ready(&run) {
        Ok(start) => Watch { relay_process, ..Watch::start(&plan, team, folder, run, start) }.until_done(observer),
        Err(error) => {
            team.abort(&plan);
            folder.discard();
            Err(error)
        }
    }
}

/// A run in progress.
struct Watch<'a> {
    plan: &'a Plan,
    team: Team,
    folder: ResultFolder,
    run: Run,
    origin: Nanos,
    steal: Steal,
    relay_process: Option<ProcessWatch>,
    totals: Totals,
    progress: Progress,
    faults: Vec<String>,
    write_error: Option<FolderError>,
    /// The embedded relay's counters at each edge of the storm that has passed.
    at_edges: Vec<Option<mcptt_relay::Counters>>,
    /// From the origin.
    load_end: Nanos,
}

impl<'a> Watch<'a> {
    fn start(plan: &'a Plan, team: Team, mut folder: ResultFolder, mut run: Run, at: Option<Instant>) -> Self {
        // An instant that has just passed stays the origin, so that the delay shows as lag.
        let (now, lead) = (Instant::now(), Duration::from_nanos(COMMAND_LEAD));
        let (ahead, behind) = at.map_or((lead, Duration::ZERO), |at| (at - now, now - at));
        let origin = mcptt_netio::now() + ahead.as_nanos() as Nanos - behind.as_nanos() as Nanos;
        let started = SystemTime::now() + ahead - behind;
        run.started_at = humantime::format_rfc3339_millis(started).to_string();
        let write_error = folder.begin(started, &run).err();
        let (totals, load_end) = (Totals::default(), plan.load_end());
        team.collector.command(Command::Start(origin));
        let progress = Progress::new(Duration::ZERO, plan, Phase::RampUp);
        Self {
            plan,
            team,
            folder,
            run,
            origin,
            steal: Steal::from_now(),
            totals,
            progress,
            faults: Vec::new(),
            write_error,
            at_edges: Vec::new(),
            relay_process: None,
            load_end,
        }
    }

    fn until_done(mut self, observer: &mut impl Observer) -> Result<Summary, Error> {
        let longest_ending = self.plan.drain
            + GRACE
            + self.plan.loss_timeout()
            + 2 * self.plan.relay.timeout
            + self.plan.registration_time()
            + HANG_ALLOWANCE;
        // Counted in polls, so that a process that was stopped for a while does not take its workers to hang.
        let mut polls_left = longest_ending / POLL.as_nanos() as Nanos;
        while self.team.is_running() && polls_left > 0 {
            self.sleep();
            let elapsed = mcptt_netio::now().saturating_sub(self.origin);
            polls_left -= u64::from(elapsed > self.load_end);
            self.collect(false, observer);
            if observer.wants_to_stop() {
                self.stop_early(elapsed, "it was interrupted");
            } else if self.write_error.is_some() {
                self.stop_early(elapsed, "its result could not be written");
            } else if self.team.has_failed() {
                self.stop_early(elapsed, "a worker failed");
            }
            (self.progress.elapsed, self.progress.phase) =
                (Duration::from_nanos(elapsed), self.plan.interval_from(elapsed, self.load_end).phase);
            if let Some(process) = self.relay_process.as_mut().filter(|process| !process.has_ended) {
                process.sample(self.progress.phase == Phase::Measure);
                self.run.notes.extend(
                    process
                        .has_ended
                        .then(|| format!("the relay's process ended {} into the run", format::nanos(elapsed))),
                );
            }
            observer.progress(&self.progress);
        }
        self.finish(observer)
    }

    /// Sleeps until the next poll, or until the storm's next edge if that is sooner, and there reads the relay.
    fn sleep(&mut self) {
        let edge = self.plan.storm_edges().and_then(|edges| edges.get(self.at_edges.len()).copied());
        let left = edge.map(|edge| {
            Duration::from_nanos((self.origin + edge.min(self.load_end)).saturating_sub(mcptt_netio::now()))
        });
        std::thread::sleep(left.unwrap_or(POLL).min(POLL));
        if left.is_some_and(|left| left <= POLL) {
            self.at_edges.push(self.team.relay_counters());
        }
    }

    fn stop_early(&mut self, elapsed: Nanos, why: &str) {
        if elapsed + COMMAND_LEAD < self.load_end {
            (self.load_end, self.run.partial) = (elapsed + COMMAND_LEAD, true);
            self.team.collector.command(Command::Drain(self.origin + self.load_end));
            let (done, planned) = (format::nanos(self.load_end), format::nanos(self.plan.load_end()));
            self.faults.push(format!("the run stopped after {done} of {planned}, because {why}"));
        }
    }

    fn collect(&mut self, all: bool, observer: &mut impl Observer) {
        let Self { team: Team { collector, .. }, folder, totals, write_error, .. } = self;
        collector.poll();
        collector.drain_intervals(all, |interval, recorder| {
            totals.add(interval, recorder);
            if write_error.is_none() {
                *write_error = folder.append(interval, recorder).err();
            }
            observer.interval(interval, recorder);
        });
    }

    fn finish(mut self, observer: &mut impl Observer) -> Result<Summary, Error> {
        self.collect(true, observer);
        self.run.notes.extend(notes::of_steal(self.steal));
        let (relay, failures) = self.team.stop();
        // A worker that hangs would keep the capture open for ever.
        self.run
            .notes
            .extend(self.team.capture.take().filter(|_| failures.is_empty()).and_then(crate::capture::Capture::finish));
        (self.run.relay_process, self.run.worst_streams) =
            (self.relay_process.as_ref().map(ProcessWatch::result), self.team.collector.worst_streams.clone());
        let Self { plan, team, folder, mut run, totals, mut faults, write_error, at_edges, .. } = self;
        run.partial |= !failures.is_empty();
        faults.extend(failures);
        run.notes.extend(notes::after_run(plan, totals.recorder(), &team.collector, relay.as_ref(), run.host.rmem_max));
        run.relay_counters = relay.map(|counters| increase(Default::default(), counters));
        run.malformed.clone_from(&team.collector.malformed);
        run.refusals.clone_from(&team.collector.refusals);
        run.relays = team.collector.relays.iter().map(RelayTally::figures).collect();
        run.wire = crate::watch::Record::report(&team.collector.watched);
        let mut summary = Summary::new(run, &totals, &plan.criteria, faults);
        if let (Some(storm), &[Some(start), Some(stop)], Some(end)) = (&mut summary.storm, &at_edges[..], relay) {
            let stages = [
                (&mut storm.before, Default::default(), start),
                (&mut storm.during, start, stop),
                (&mut storm.after, stop, end),
            ];
            stages.into_iter().for_each(|(stage, from, to)| stage.relay_counters = Some(increase(from, to)));
        }
        match write_error.or(folder.finish(&summary).err()) {
            Some(error) => Err(Error::Unsaved(Box::new(summary), error)),
            None => Ok(summary),
        }
    }
}

/// What is live is a level and not a count, so it is given as it was at the end.
fn increase(from: mcptt_relay::Counters, to: mcptt_relay::Counters) -> std::collections::BTreeMap<String, u64> {
    let difference = |((name, from), (_, to)): ((&str, u64), (&str, u64))| {
        (name.to_owned(), if name.ends_with("_live") { to } else { to.saturating_sub(from) })
    };
    from.entries().zip(to.entries()).map(difference).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_workers_panic_ends_the_run_as_invalid() {
        let mut settings = Profile::settings("mixed").unwrap();
        let seed = format!("seed={}", crate::engine::SEED_THAT_PANICS);
        [&seed, "workers=2", "duration=1min", "interval=100ms", "drain=0"]
            .into_iter()
            .for_each(|key| settings.assign(key));
        let (folder, began) = (tempfile::tempdir().unwrap(), Instant::now());
        let summary = run(&Profile::read(settings).unwrap(), folder.path(), &mut Unwatched).unwrap();
        assert!(
            summary.verdict == mcptt_metrics::Verdict::Invalid && summary.run.partial && began.elapsed().as_secs() < 30
        );
        assert!(
            summary.reasons.contains(&"worker 1 panicked".to_owned()) && summary.counters["calls_planned"] > 0,
            "{summary}"
        );
    }
}
