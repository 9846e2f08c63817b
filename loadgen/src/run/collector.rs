//! The main thread's end of the workers' channels. It adds their reports up, interval by interval.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;

use crossbeam_channel::{Receiver, Sender};
use mcptt_metrics::{Counter, Interval, Phase, Recorder, RelayTally};
use mcptt_netio::{Stats, Waker};

use crate::engine::{Command, Links, Report, SetUpFailure};

const SPARE_RECORDERS: usize = 3;
const REPORTS: usize = 256;
/// A worker gets a start, and then at most a drain or an abort.
const COMMANDS: usize = 4;

struct Worker {
    commands: Sender<Command>,
    waker: Waker,
    reports: Receiver<Report>,
    spares: Sender<Box<Recorder>>,
    ready: Option<Result<(), SetUpFailure>>,
    /// How many intervals each kind of report has covered.
    measured: u32,
    settled: u32,
    finished: Option<Stats>,
}

struct Pending {
    interval: Option<Interval>,
    recorder: Recorder,
}

#[derive(Default)]
pub(crate) struct Collector {
    workers: Vec<Worker>,
    /// From the interval with index `first_pending` on.
    pending: VecDeque<Pending>,
    first_pending: u32,
    spare: Vec<Recorder>,
    pub(crate) examples: Vec<(Counter, String)>,
    pub(crate) malformed: BTreeMap<String, u64>,
    pub(crate) refusals: BTreeMap<String, u64>,
    pub(crate) sign_in_failures: BTreeMap<String, u64>,
    pub(crate) watched: Vec<crate::analysis::monp::Record>,
    pub(crate) relays: Vec<RelayTally>,
    pub(crate) worst_streams: Vec<mcptt_metrics::Stream>,
    /// Addresses that workers have begun to send to, and that the main thread has yet to look at.
    pub(crate) new_destinations: Vec<IpAddr>,
    /// Over UDP, in octets.
    pub(crate) longest_sip_message: usize,
}

impl Collector {
    pub(crate) fn add_worker(&mut self, waker: Waker) -> Links {
        let (commands, command_receiver) = crossbeam_channel::bounded(COMMANDS);
        let (report_sender, reports) = crossbeam_channel::bounded(REPORTS);
        let (spares, spare_receiver) = crossbeam_channel::bounded(SPARE_RECORDERS);
        for _ in 0..SPARE_RECORDERS {
            _ = spares.try_send(Box::default());
        }
        self.workers.push(Worker {
            commands,
            waker,
            reports,
            spares,
            ready: None,
            measured: 0,
            settled: 0,
            finished: None,
        });

        Links { commands: command_receiver, reports: report_sender, spares: spare_receiver }
    }

    pub(crate) fn command(&self, command: Command) {
        for worker in &self.workers {
            // A worker that has ended needs no command.
            _ = worker.commands.try_send(command);
            worker.waker.wake();
        }
    }

    /// Takes in what has come, without waiting.
    pub(crate) fn poll(&mut self) {
        for worker in 0..self.workers.len() {
            while let Ok(report) = self.workers[worker].reports.try_recv() {
                self.take(worker, report);
            }
        }
    }

    /// `None` while some worker is still setting up and none has failed.
    pub(crate) fn readiness(&self) -> Option<Result<(), SetUpFailure>> {
        for worker in &self.workers {
            if let Some(Err(failure)) = &worker.ready {
                return Some(Err(failure.clone()));
            }
        }
        if self.workers.iter().any(|worker| worker.ready.is_none()) {
            return None;
        }
        Some(Ok(()))
    }

    pub(super) fn has_finished(&self, worker: usize) -> bool {
        self.workers[worker].finished.is_some()
    }

    pub(super) fn final_stats(&self) -> impl Iterator<Item = Stats> {
        self.workers.iter().filter_map(|worker| worker.finished)
    }

    /// Hands over each interval that all workers are done with, in order. With `all`, the unfinished ones follow.
    pub(crate) fn drain_intervals(&mut self, all: bool, mut take: impl FnMut(Interval, &mut Recorder)) {
        let complete = if all { u32::MAX } else { self.complete_intervals() };
        while self.first_pending < complete {
            let Some(Pending { interval, mut recorder }) = self.pending.pop_front() else { break };
            self.first_pending += 1;
            match (interval, self.pending.front_mut()) {
                (Some(interval), _) => take(interval, &mut recorder),
                // No worker had a recorder to spare for this one, so its figures are in the next.
                (None, Some(next)) => next.recorder.add(&recorder),
                (None, None) => take(Interval::new(0, 0, Phase::Drain), &mut recorder),
            }
            recorder.reset();
            self.spare.push(recorder);
        }
    }

    /// How many intervals every worker that still runs has reported in full.
    fn complete_intervals(&self) -> u32 {
        let mut complete = u32::MAX;
        for worker in &self.workers {
            if worker.finished.is_none() {
                complete = complete.min(worker.measured).min(worker.settled);
            }
        }
        complete
    }

    fn take(&mut self, worker: usize, report: Report) {
        match report {
            Report::Ready(result) => self.workers[worker].ready = Some(result),
            Report::Measured(index, interval, recorder) => self.add_measured(worker, index, interval, recorder),
            Report::Settled(index, tally) => {
                tally.add_to(&mut self.pending_at(index).recorder);
                self.workers[worker].settled = index + 1;
            }
            Report::Example(counter, text) => {
                let is_first = self.examples.iter().all(|(known, _)| *known != counter);
                if is_first {
                    self.examples.push((counter, text));
                }
            }
            Report::WorstStreams(streams) => {
                self.worst_streams.extend(streams);
                self.worst_streams.sort_by_key(|stream| std::cmp::Reverse(stream.badness()));
                self.worst_streams.truncate(crate::engine::WORST_STREAMS);
            }
            Report::Destination(address) => self.new_destinations.push(address),
            Report::LongestSipMessage(octets) => self.longest_sip_message = self.longest_sip_message.max(octets),
            Report::Relays(relays) => RelayTally::add_all(&mut self.relays, relays),
            Report::Watched(record) => self.watched.push(*record),
            Report::FailedSteps(steps) => {
                for (step, count) in steps {
                    *self.sign_in_failures.entry(step).or_default() += count;
                }
            }
            Report::Finished(stats, causes, refusals) => {
                self.workers[worker].finished = Some(stats);
                for (status, count) in refusals {
                    *self.refusals.entry(status).or_default() += count;
                }
                for (cause, count) in causes {
                    *self.malformed.entry(cause).or_default() += count;
                }
                if stats.oversized > 0 {
                    *self.malformed.entry("oversized".to_owned()).or_default() += stats.oversized;
                }
            }
        }
    }

    /// The worker gets its recorder back, empty.
    fn add_measured(&mut self, worker: usize, index: u32, interval: Interval, mut recorder: Box<Recorder>) {
        let pending = self.pending_at(index);
        let known = pending.interval.unwrap_or(interval);
        let start = known.start.min(interval.start);
        let end = known.end.max(interval.end);
        pending.interval = Some(known.spanning(start, end));
        pending.recorder.add(&recorder);
        recorder.reset();

        let worker = &mut self.workers[worker];
        worker.measured = index + 1;
        _ = worker.spares.try_send(recorder);
    }

    fn pending_at(&mut self, index: u32) -> &mut Pending {
        let offset = index.saturating_sub(self.first_pending) as usize;
        while self.pending.len() <= offset {
            self.pending.push_back(Pending { interval: None, recorder: self.spare.pop().unwrap_or_default() });
        }
        &mut self.pending[offset]
    }
}
