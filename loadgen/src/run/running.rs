//! A run from its start to its summary, as the main thread sees it.

use std::time::{Duration, Instant, SystemTime};

use mcptt_metrics::{FolderError, Phase, RelayTally, ResultFolder, Run, Steal, Summary, Totals, format};
use mcptt_netio::{MILLISECOND, Nanos, SECOND};

use super::own_host::OwnHost;
use super::relay_process::ProcessWatch;
use super::team::Team;
use super::{Error, Observer, Progress, notes};
use crate::engine::{Command, GRACE};
use crate::plan::Plan;

const POLL: Duration = Duration::from_millis(50);
/// A command is for an instant this far ahead, so that every worker has it in time.
const COMMAND_LEAD: Nanos = 20 * MILLISECOND;
/// How far past its last possible end a worker is taken to hang.
const HANG_ALLOWANCE: Nanos = 30 * SECOND;

/// What the main thread keeps an eye on besides the workers.
pub(super) struct Watches {
    pub(super) relay_process: Option<ProcessWatch>,
    pub(super) own_host: Option<OwnHost>,
}

pub(super) struct Running<'a> {
    plan: &'a Plan,
    team: Team,
    folder: ResultFolder,
    run: Run,
    origin: Nanos,
    steal: Steal,
    relay_process: Option<ProcessWatch>,
    own_host: Option<OwnHost>,
    totals: Totals,
    progress: Progress,
    faults: Vec<String>,
    write_error: Option<FolderError>,
    /// The embedded relay's counters at each edge of the storm that has passed.
    at_edges: Vec<Option<mcptt_relay::Counters>>,
    /// From the origin.
    load_end: Nanos,
}

impl<'a> Running<'a> {
    pub(super) fn start(
        plan: &'a Plan,
        team: Team,
        watches: Watches,
        mut folder: ResultFolder,
        mut run: Run,
        at: Option<Instant>,
    ) -> Self {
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
            relay_process: watches.relay_process,
            own_host: watches.own_host,
            load_end,
        }
    }

    pub(super) fn until_done(mut self, observer: &mut impl Observer) -> Result<Summary, Error> {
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
        let elapsed = mcptt_netio::now().saturating_sub(self.origin);
        self.team.collector.poll();
        self.watch_own_host(elapsed, observer);
        let Self { team: Team { collector, .. }, folder, totals, write_error, own_host, .. } = self;
        collector.drain_intervals(all, |interval, recorder| {
            if let Some(own_host) = own_host {
                own_host.book(elapsed, interval, recorder);
            }
            totals.add(interval, recorder);
            if write_error.is_none() {
                *write_error = folder.append(interval, recorder).err();
            }
            observer.interval(interval, recorder);
        });
    }

    fn watch_own_host(&mut self, elapsed: Nanos, observer: &mut impl Observer) {
        let Some(own_host) = &mut self.own_host else { return };
        for destination in self.team.collector.new_destinations.drain(..) {
            own_host.add_destination(destination);
            if let Some(warning) = own_host.warning_on_loopback_media(self.plan, destination) {
                observer.notice(&warning);
                self.run.warn(warning);
            }
        }
        own_host.poll(elapsed);
    }

    fn finish(mut self, observer: &mut impl Observer) -> Result<Summary, Error> {
        self.collect(true, observer);
        self.run.notes.extend(notes::of_steal(self.steal));
        let (relay, failures) = self.team.stop();
        // A worker that hangs would keep the capture open for ever.
        self.run.notes.extend(
            self.team
                .capture
                .take()
                .filter(|_| failures.is_empty())
                .and_then(crate::analysis::capture::Capture::finish),
        );
        (self.run.relay_process, self.run.worst_streams) =
            (self.relay_process.as_ref().map(ProcessWatch::result), self.team.collector.worst_streams.clone());
        let Self { plan, team, folder, mut run, totals, mut faults, write_error, at_edges, mut own_host, .. } = self;
        run.partial |= !failures.is_empty();
        faults.extend(failures);
        let ending = notes::Ending {
            plan,
            totals: totals.recorder(),
            collector: &team.collector,
            relay: relay.as_ref(),
            rmem_max: run.host.rmem_max,
            dropped_by_host: own_host.as_ref().map_or(0, OwnHost::dropped),
        };
        run.notes.extend(ending.notes());
        if let Some(own_host) = &mut own_host {
            faults.extend(own_host.fault(plan));
            run.notes.extend(own_host.notes(totals.recorder()));
            run.notes.extend(own_host.note_on_fragments(plan, team.collector.longest_sip_message, totals.recorder()));
            let by_relay = relay.as_ref().map_or(0, |relay| relay.packets_segmented);
            let offloaded = totals.recorder().get(mcptt_metrics::Counter::PacketsSegmented) + by_relay;
            let uncounted = own_host.uncounted_drops(totals.recorder(), offloaded, &mut run.notes);
            faults.extend(plan.criteria.uncounted_drops_fault(totals.recorder(), uncounted));
        }
        run.relay_counters = relay.map(|counters| increase(Default::default(), counters));
        run.malformed.clone_from(&team.collector.malformed);
        run.refusals.clone_from(&team.collector.refusals);
        run.relays = team.collector.relays.iter().map(RelayTally::figures).collect();
        run.wire = crate::analysis::monp::Record::report(&team.collector.watched);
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
