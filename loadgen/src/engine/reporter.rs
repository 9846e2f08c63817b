//! What a worker and the main thread tell each other.

use std::collections::BTreeMap;
use std::fmt::Arguments;
use std::net::IpAddr;

use arrayvec::ArrayVec;
use crossbeam_channel::{Receiver, Sender, TrySendError};
use mcptt_codec::Cause;
use mcptt_metrics::{Counter, Hist, Interval, Recorder, RelayTally};
use mcptt_netio::{Nanos, Stats};

use crate::analysis::monp::Record;
use crate::model::{RelayId, Tally};

/// Enough to find the interfaces that a target's media takes.
const DESTINATIONS_REPORTED: usize = 16;

/// Times are on the monotonic clock, so that all workers act at the same instant.
#[derive(Clone, Copy)]
pub(crate) enum Command {
    Start(Nanos),
    Drain(Nanos),
    /// The run cannot start. Undo what was set up.
    Abort,
}

/// Why the set-up has failed, in words for the user.
#[derive(Clone, Debug)]
pub(crate) enum SetUpFailure {
    /// Nothing at all came back from the target.
    NoAnswer(String),
    Other(String),
}

pub(crate) enum Report {
    /// The set-up is done, or has failed for this reason.
    Ready(Result<(), SetUpFailure>),
    /// What was measured in the interval with this index, and in any earlier one that had no report.
    Measured(u32, Interval, Box<Recorder>),
    /// What became of the voice packets of that interval, which is known a little later.
    Settled(u32, Tally),
    /// The first thing that a counter counted, in words.
    Example(Counter, String),
    /// An address that a peer has named, and that the worker sends to from now on.
    Destination(IpAddr),
    /// Of those that were sent over UDP, in octets.
    LongestSipMessage(usize),
    Watched(Box<Record>),
    Relays(Vec<RelayTally>),
    WorstStreams(Vec<mcptt_metrics::Stream>),
    /// The failed steps of sign-ins, by step and status.
    FailedSteps(BTreeMap<String, u64>),
    /// With the counter `malformed` by cause, and the failed SIP calls by status.
    Finished(Stats, Vec<(String, u64)>, BTreeMap<String, u64>),
}

/// What a datagram was to be read as.
#[derive(Clone, Copy)]
pub(crate) struct WireFormat {
    /// For the user.
    name: &'static str,
    /// For the result's JSON.
    key: &'static str,
}

impl WireFormat {
    pub(crate) const DISCOVERY: Self = Self { name: "discovery", key: "discovery" };
    pub(crate) const FLOOR: Self = Self { name: "floor control", key: "floor_control" };
    pub(crate) const MONP: Self = Self { name: "MONP", key: "monp" };
    pub(crate) const NG: Self = Self { name: "ng", key: "ng" };
    pub(crate) const RELAY_SDP: Self = Self { name: "relay SDP", key: "relay_sdp" };
    pub(crate) const RTCP: Self = Self { name: "RTCP", key: "rtcp" };
    pub(crate) const RTP: Self = Self { name: "RTP", key: "rtp" };
    pub(crate) const SAP: Self = Self { name: "SAP", key: "sap" };
    pub(crate) const SDP: Self = Self { name: "SDP", key: "sdp" };
    pub(crate) const SIP: Self = Self { name: "SIP", key: "sip" };
}

/// A worker's ends of the channels.
pub(crate) struct Links {
    pub(crate) commands: Receiver<Command>,
    pub(crate) reports: Sender<Report>,
    /// Emptied recorders come back here, so that the worker neither allocates nor clears one.
    pub(crate) spares: Receiver<Box<Recorder>>,
}

pub(crate) struct Reporter {
    pub(crate) recorder: Box<Recorder>,
    links: Links,
    has_example: [bool; Counter::ALL.len()],
    unsent: Tally,
    /// How many datagrams were malformed, by format and cause. The codecs have only so many.
    causes: Vec<((&'static str, &'static str), u64)>,
    refusals: BTreeMap<String, u64>,
    failed_steps: BTreeMap<String, u64>,
    /// Empty unless there are several.
    relays: Vec<RelayTally>,
    /// When the ramp-up ends. Until then the relays' own histograms take no samples.
    pub(crate) measures_from: Nanos,
    /// Where the last interval that was reported ended.
    reported_until: Nanos,
    destinations: ArrayVec<IpAddr, DESTINATIONS_REPORTED>,
    longest_sip_message: usize,
}

impl Reporter {
    pub(crate) fn new(links: Links, relays: &[std::net::SocketAddr]) -> Self {
        let mut tallies = Vec::new();
        if relays.len() > 1 {
            tallies.extend(relays.iter().map(|relay| RelayTally::new(relay.to_string())));
        }
        Self {
            recorder: Box::default(),
            links,
            has_example: [false; _],
            unsent: Tally::default(),
            causes: Vec::new(),
            refusals: BTreeMap::new(),
            failed_steps: BTreeMap::new(),
            relays: tallies,
            measures_from: 0,
            reported_until: 0,
            destinations: ArrayVec::new(),
            longest_sip_message: 0,
        }
    }

    pub(crate) fn next_command(&self) -> Option<Command> {
        self.links.commands.try_recv().ok()
    }

    pub(crate) fn count(&mut self, counter: Counter) {
        self.recorder.count(counter, 1);
    }

    pub(crate) fn add(&mut self, counter: Counter, amount: u64) {
        self.recorder.count(counter, amount);
    }

    /// Records the time between two instants.
    pub(crate) fn record(&mut self, hist: Hist, from: Nanos, to: Nanos) {
        self.recorder.record(hist, to.saturating_sub(from));
    }

    /// Records a time, and in a run with several relays also for the one that it is of.
    pub(crate) fn record_with_relay(&mut self, relay: RelayId, hist: Hist, time: Nanos, now: Nanos) {
        self.recorder.record(hist, time);
        if now >= self.measures_from
            && let Some(tally) = self.of_relay(relay)
        {
            tally.record(hist, time);
        }
    }

    /// A well-formed datagram that is for nobody here.
    pub(crate) fn stray(&mut self, what: &'static str) {
        self.example(Counter::Stray, format_args!("{what}"));
    }

    /// Returns what was read, or else counts the datagram as malformed.
    pub(crate) fn parsed<T>(&mut self, format: WireFormat, result: Result<T, impl Cause>) -> Option<T> {
        match result {
            Ok(value) => Some(value),
            Err(cause) => {
                self.malformed(format, cause);
                None
            }
        }
    }

    /// Counts, and passes on the text if it is the counter's first.
    pub(crate) fn example(&mut self, counter: Counter, text: Arguments<'_>) {
        self.recorder.count(counter, 1);
        if !std::mem::replace(&mut self.has_example[counter as usize], true) {
            _ = self.links.reports.try_send(Report::Example(counter, text.to_string()));
        }
    }

    /// The result counts it by format and cause, as in `sap.unterminated_type`.
    pub(crate) fn malformed(&mut self, format: WireFormat, cause: impl Cause) {
        self.example(Counter::Malformed, format_args!("{}: {cause}", format.name));
        let key = (format.key, cause.name());
        match self.causes.iter_mut().find(|(known, _)| *known == key) {
            Some((_, count)) => *count += 1,
            None => self.causes.push((key, 1)),
        }
    }

    /// Has the main thread watch the interface that leads to an address that the profile does not name.
    pub(crate) fn sends_to(&mut self, address: IpAddr) {
        if !self.destinations.contains(&address) && self.destinations.try_push(address).is_ok() {
            _ = self.links.reports.try_send(Report::Destination(address));
        }
    }

    pub(crate) fn sent_sip_datagram(&mut self, octets: usize) {
        self.longest_sip_message = self.longest_sip_message.max(octets);
    }

    /// `None` unless the run has several relays.
    pub(crate) fn of_relay(&mut self, relay: RelayId) -> Option<&mut RelayTally> {
        self.relays.get_mut(relay.index())
    }

    pub(crate) fn refused(&mut self, status_and_warning: String) {
        *self.refusals.entry(status_and_warning).or_default() += 1;
    }

    pub(crate) fn failed_step(&mut self, step_and_status: String) {
        *self.failed_steps.entry(step_and_status).or_default() += 1;
    }

    /// Never waits. If the main thread has fallen behind, the figures go with a later interval.
    /// Those of an interval that `ends_phase` of the run or of its storm must not, so there a recorder is made.
    pub(crate) fn measured(&mut self, index: u32, interval: Interval, ends_phase: bool) {
        if self.links.reports.is_full() {
            return;
        }
        let spare = match self.links.spares.try_recv() {
            Ok(spare) => spare,
            Err(_) if ends_phase => Box::default(),
            Err(_) => return,
        };
        let interval = self.since_last_report(interval);
        let full = std::mem::replace(&mut self.recorder, spare);
        _ = self.links.reports.try_send(Report::Measured(index, interval, full));
    }

    /// As `measured`.
    pub(crate) fn settled(&mut self, index: u32, tally: Tally) {
        let tally = std::mem::take(&mut self.unsent).plus(tally);
        if let Err(TrySendError::Full(_)) = self.links.reports.try_send(Report::Settled(index, tally)) {
            self.unsent = tally;
        }
    }

    /// For the reports before and after the load, which may wait. It fails only when nobody is left to tell.
    pub(crate) fn send(&self, report: Report) {
        _ = self.links.reports.send(report);
    }

    pub(crate) fn finish(&mut self, index: u32, interval: Interval, stats: Stats) {
        let last = std::mem::take(&mut self.recorder);
        let interval = self.since_last_report(interval);
        self.send(Report::Measured(index, interval, last));
        self.send(Report::Settled(index, self.unsent));
        self.send(Report::LongestSipMessage(self.longest_sip_message));
        self.send(Report::Relays(self.relays.clone()));
        self.send(Report::FailedSteps(self.failed_steps.clone()));
        self.send(Report::Finished(
            stats,
            self.causes.iter().map(|((format, cause), count)| (format!("{format}.{cause}"), *count)).collect(),
            self.refusals.clone(),
        ));
    }

    fn since_last_report(&mut self, interval: Interval) -> Interval {
        interval.spanning(std::mem::replace(&mut self.reported_until, interval.end), interval.end)
    }
}

#[cfg(test)]
mod tests {
    use mcptt_metrics::Phase;

    use super::*;

    #[test]
    fn a_main_thread_that_has_fallen_behind_gets_joined_intervals_but_never_across_two_phases() {
        let (reports, received) = crossbeam_channel::bounded(8);
        let links = Links { commands: crossbeam_channel::never(), reports, spares: crossbeam_channel::never() };
        let mut reporter = Reporter::new(links, &[]);
        for (index, ends_phase) in (0..).zip([false, false, true, false]) {
            reporter.count(Counter::CallsPlanned);
            let start = Nanos::from(index) * 10;
            reporter.measured(index, Interval::new(start, start + 10, Phase::RampUp), ends_phase);
        }
        let Ok(Report::Measured(2, interval, recorder)) = received.try_recv() else { panic!("no report") };
        assert_eq!((interval.start, interval.end, recorder.get(Counter::CallsPlanned)), (0, 30, 3));
        assert!(received.is_empty());
    }
}
