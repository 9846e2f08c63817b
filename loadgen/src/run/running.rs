//! A run from its start to its summary, as the main thread sees it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use mcptt_metrics::{Counter, FolderError, Phase, RelayTally, ResultFolder, Run, Steal, Summary, Totals, format};
use mcptt_netio::{MILLISECOND, Nanos, SECOND};
use mcptt_relay::Counters;

use super::own_host::OwnHost;
use super::relay_process::ProcessWatch;
use super::team::{Stopped, Team};
use super::{Error, Observer, Progress, notes};
use crate::analysis::monp;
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
    at_edges: Vec<Option<Counters>>,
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
        let now = Instant::now();
        let start = at.unwrap_or(now + Duration::from_nanos(COMMAND_LEAD));
        let ahead = start.saturating_duration_since(now);
        let behind = now.saturating_duration_since(start);
        let origin = mcptt_netio::now() + ahead.as_nanos() as Nanos - behind.as_nanos() as Nanos;
        let started = SystemTime::now() + ahead - behind;
        run.started_at = humantime::format_rfc3339_millis(started).to_string();
        let write_error = folder.begin(started, &run).err();
        let totals = Totals::default();
        let load_end = plan.load_end();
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
            if elapsed > self.load_end {
                polls_left -= 1;
            }
            self.collect(false, observer);
            if observer.wants_to_stop() {
                self.stop_early(elapsed, "it was interrupted");
            } else if self.write_error.is_some() {
                self.stop_early(elapsed, "its result could not be written");
            } else if self.team.has_failed() {
                self.stop_early(elapsed, "a worker failed");
            }
            self.progress.elapsed = Duration::from_nanos(elapsed);
            self.progress.phase = self.plan.interval_from(elapsed, self.load_end).phase;
            self.sample_relay_process(elapsed);
            observer.progress(&self.progress);
        }
        self.finish(observer)
    }

    /// Sleeps until the next poll, or until the storm's next edge if that is sooner, and there reads the relay.
    fn sleep(&mut self) {
        match self.time_to_next_edge() {
            Some(left) if left <= POLL => {
                std::thread::sleep(left);
                self.at_edges.push(self.team.relay_counters());
            }
            _ => std::thread::sleep(POLL),
        }
    }

    /// `None` without a storm, and once it is over.
    fn time_to_next_edge(&self) -> Option<Duration> {
        let edges = self.plan.storm_edges()?;
        let edge = *edges.get(self.at_edges.len())?;
        let due = self.origin + edge.min(self.load_end);
        Some(Duration::from_nanos(due.saturating_sub(mcptt_netio::now())))
    }

    fn sample_relay_process(&mut self, elapsed: Nanos) {
        let Some(process) = &mut self.relay_process else { return };
        if process.has_ended {
            return;
        }
        process.sample(self.progress.phase == Phase::Measure);
        if process.has_ended {
            self.run.notes.push(format!("the relay's process ended {} into the run", format::nanos(elapsed)));
        }
    }

    fn stop_early(&mut self, elapsed: Nanos, why: &str) {
        if elapsed + COMMAND_LEAD < self.load_end {
            self.load_end = elapsed + COMMAND_LEAD;
            self.run.partial = true;
            self.team.collector.command(Command::Drain(self.origin + self.load_end));
            let done = format::nanos(self.load_end);
            let planned = format::nanos(self.plan.load_end());
            self.faults.push(format!("the run stopped after {done} of {planned}, because {why}"));
        }
    }

    fn collect(&mut self, all: bool, observer: &mut impl Observer) {
        let elapsed = mcptt_netio::now().saturating_sub(self.origin);
        self.team.collector.poll();
        self.watch_own_host(elapsed, observer);
        self.team.collector.drain_intervals(all, |interval, recorder| {
            if let Some(own_host) = &mut self.own_host {
                own_host.book(elapsed, interval, recorder);
            }
            self.totals.add(interval, recorder);
            if self.write_error.is_none() {
                self.write_error = self.folder.append(interval, recorder).err();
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
        if let Some(xdp) = &self.team.xdp {
            own_host.dropped_in_rings = xdp.bypass.drops();
        }
        own_host.poll(elapsed);
    }

    fn finish(mut self, observer: &mut impl Observer) -> Result<Summary, Error> {
        self.collect(true, observer);
        self.run.notes.extend(notes::of_steal(self.steal));
        let Stopped { relay_counters, failures } = self.team.stop();
        let capture = self.team.capture.take();
        if failures.is_empty() {
            // A worker that hangs would keep the capture open for ever.
            if let Some(capture) = capture {
                self.run.notes.extend(capture.finish());
            }
        } else {
            self.run.partial = true;
            self.faults.extend(failures);
        }
        self.add_figures(relay_counters);
        self.add_closing_notes(relay_counters.as_ref());
        self.judge_own_host(relay_counters.as_ref());

        let mut summary = Summary::new(self.run, &self.totals, &self.plan.criteria, self.faults);
        if let Some(storm) = &mut summary.storm
            && let [Some(at_start), Some(at_stop)] = self.at_edges[..]
            && let Some(at_end) = relay_counters
        {
            storm.before.relay_counters = Some(increase(Counters::default(), at_start));
            storm.during.relay_counters = Some(increase(at_start, at_stop));
            storm.after.relay_counters = Some(increase(at_stop, at_end));
        }
        let finish_error = self.folder.finish(&summary).err();
        match self.write_error.or(finish_error) {
            Some(error) => Err(Error::Unsaved(Box::new(summary), error)),
            None => Ok(summary),
        }
    }

    /// Those that belong to no interval.
    fn add_figures(&mut self, relay: Option<Counters>) {
        let collector = &self.team.collector;
        let run = &mut self.run;
        run.relay_process = self.relay_process.as_ref().map(ProcessWatch::result);
        run.relay_counters = relay.map(|counters| increase(Counters::default(), counters));
        run.worst_streams.clone_from(&collector.worst_streams);
        run.malformed.clone_from(&collector.malformed);
        run.refusals.clone_from(&collector.refusals);
        run.sign_in_failures.clone_from(&collector.sign_in_failures);
        run.relays = collector.relays.iter().map(RelayTally::figures).collect();
        run.wire = monp::Record::report(&collector.watched);
    }

    fn add_closing_notes(&mut self, relay: Option<&Counters>) {
        let ending = notes::Ending {
            plan: self.plan,
            totals: self.totals.recorder(),
            collector: &self.team.collector,
            relay,
            rmem_max: self.run.host.rmem_max,
            dropped_by_host: self.own_host.as_ref().map_or(0, OwnHost::dropped),
        };
        self.run.notes.extend(ending.notes());
        if let Some(xdp) = &self.team.xdp {
            self.run.notes.extend(xdp.last_notes(self.totals.recorder(), &self.team.collector));
        }
    }

    /// Adds the notes and faults that come of this host's own queues and drops.
    fn judge_own_host(&mut self, relay: Option<&Counters>) {
        let Some(own_host) = &mut self.own_host else { return };
        let totals = self.totals.recorder();
        let notes = &mut self.run.notes;
        self.faults.extend(own_host.fault(self.plan));
        notes.extend(own_host.notes(totals));
        notes.extend(own_host.note_on_fragments(self.plan, self.team.collector.longest_sip_message, totals));

        let offloaded_by_relay = relay.map_or(0, |relay| relay.packets_segmented);
        let offloaded = totals.get(Counter::PacketsSegmented) + offloaded_by_relay;
        let full_buffers = self.team.collector.final_stats().map(|stats| stats.full_send_buffers).sum();
        let uncounted = own_host.uncounted_drops(totals, offloaded, full_buffers, notes);
        self.faults.extend(self.plan.criteria.uncounted_drops_fault(totals, uncounted));
    }
}

/// What is live is a level and not a count, so it is given as it was at the end.
fn increase(from: Counters, to: Counters) -> BTreeMap<String, u64> {
    let mut increases = BTreeMap::new();
    for ((name, before), (_, after)) in from.entries().zip(to.entries()) {
        let value = if name.ends_with("_live") { after } else { after.saturating_sub(before) };
        increases.insert(name.to_owned(), value);
    }
    increases
}
