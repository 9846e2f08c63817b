//! What has been learnt of each UE under test.

use std::collections::BTreeMap;

use mcptt_metrics::{Conduct, Counter, Finding, Hist, Recorder, Wire, WireTimer};
use mcptt_netio::Nanos;

use super::EXAMPLE_BYTES;
use super::fault::{Clause, Fault, Violation};

/// Further ones count together, as "others".
const MAX_UES: usize = 20_000;
/// A UE's median is of its latest so many repeats.
const KEPT: usize = 101;
/// A longer user ID is cut to this length.
const MAX_ID_BYTES: usize = 255;
/// A message that was sent more often counts as sent this many times.
const MAX_SENDS: u32 = 255;
/// With fewer unanswered messages than this, loss could explain that none was sent often enough.
const ENOUGH_SERIES: u64 = 3;
/// The same for a UE of which a retransmission is known to have been lost.
const ENOUGH_SERIES_WITH_LOSS: u64 = 10;

/// A retransmission timer. As a number, it is the index into the arrays that have an entry for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Timer {
    T1,
    T3,
    T4,
    Tbb,
}

impl Timer {
    const ALL: [Self; 4] = [Self::T1, Self::T3, Self::T4, Self::Tbb];

    /// Its key in a result.
    fn name(self) -> &'static str {
        match self {
            Self::T1 => "t1",
            Self::T3 => "t3",
            Self::T4 => "t4",
            Self::Tbb => "tbb",
        }
    }

    /// The message that is retransmitted when it expires.
    pub(super) fn message(self) -> &'static str {
        match self {
            Self::T1 => "SETUP REQUEST",
            Self::T3 => "RELEASE",
            Self::T4 => "ACCEPT",
            Self::Tbb => "BROADCAST",
        }
    }

    fn drift_histogram(self) -> Hist {
        match self {
            Self::T1 => Hist::WireDriftT1,
            Self::T3 => Hist::WireDriftT3,
            Self::T4 => Hist::WireDriftT4,
            Self::Tbb => Hist::WireDriftTbb,
        }
    }
}

/// What the profile says of a timer.
#[derive(Clone, Copy)]
pub(super) struct Expected {
    pub(super) period: Nanos,
    /// How often an unanswered message is sent, or zero if there is no limit.
    pub(super) sends: u8,
}

/// A message that its sender gave up on.
#[derive(Clone)]
pub(super) struct Unanswered {
    /// Its first octets.
    pub(super) message: Vec<u8>,
    /// Where its retransmission is demanded.
    pub(super) clause: Clause,
}

#[derive(Clone, Copy)]
struct PeriodRange {
    shortest: Nanos,
    longest: Nanos,
}

/// What a UE's retransmissions have shown of one of its timers.
#[derive(Clone, Default)]
struct Repeats {
    /// The latest ones, oldest first.
    periods: Vec<Nanos>,
    /// Of all periods, and not only the latest.
    range: Option<PeriodRange>,
    /// How many periods were shorter than expected.
    early: u64,
    /// How many were not.
    late: u64,
    /// For each number of copies, how many unanswered messages had it.
    sends: BTreeMap<u32, u64>,
    /// The first unanswered message.
    example: Option<Unanswered>,
}

#[derive(Clone, Default)]
struct Ue {
    /// For each [`Timer`].
    timers: [Repeats; 4],
    /// How often each fault was found.
    faults: BTreeMap<Fault, u64>,
    /// A gap between its retransmissions was put down to loss.
    has_lost_copies: bool,
}

pub(crate) struct Record {
    /// For each [`Timer`].
    expected: [Expected; 4],
    /// By user ID, or by address where the user is not known.
    ues: BTreeMap<Box<[u8]>, Ue>,
    /// The first finding of each kind.
    examples: BTreeMap<Fault, Finding>,
}

/// Of an even number of periods, the lower of the middle two.
pub(super) fn median(mut periods: Vec<Nanos>) -> Option<Nanos> {
    if periods.is_empty() {
        return None;
    }
    periods.sort_unstable();
    Some(periods[(periods.len() - 1) / 2])
}

impl Record {
    pub(super) fn new(expected: [Expected; 4]) -> Self {
        Self { expected, ues: BTreeMap::new(), examples: BTreeMap::new() }
    }

    fn ue(&mut self, id: &[u8]) -> &mut Ue {
        let has_room = self.ues.len() < MAX_UES || self.ues.contains_key(id);
        let key: &[u8] = if has_room { &id[..id.len().min(MAX_ID_BYTES)] } else { b"others" };
        self.ues.entry(key.into()).or_default()
    }

    pub(super) fn periods(&self, id: &[u8], timer: Timer) -> &[Nanos] {
        match self.ues.get(id) {
            Some(ue) => &ue.timers[timer as usize].periods,
            None => &[],
        }
    }

    pub(super) fn add_period(&mut self, recorder: &mut Recorder, id: &[u8], timer: Timer, period: Nanos) {
        let expected = self.expected[timer as usize].period;
        recorder.record(timer.drift_histogram(), period.abs_diff(expected));

        let repeats = &mut self.ue(id).timers[timer as usize];
        debug_assert!(repeats.periods.len() <= KEPT, "only a report adds up the periods of several UEs");
        if repeats.periods.len() == KEPT {
            repeats.periods.remove(0);
        }
        repeats.periods.push(period);
        repeats.widen_range(period);
        if period < expected {
            repeats.early += 1;
        } else {
            repeats.late += 1;
        }
    }

    pub(super) fn add_lost_copy(&mut self, recorder: &mut Recorder, id: &[u8]) {
        recorder.count(Counter::WireCopiesLost, 1);
        self.ue(id).has_lost_copies = true;
    }

    pub(super) fn add_unanswered(&mut self, id: &[u8], timer: Timer, sends: u32, unanswered: Unanswered) {
        let repeats = &mut self.ue(id).timers[timer as usize];
        *repeats.sends.entry(sends.min(MAX_SENDS)).or_default() += 1;
        repeats.example.get_or_insert(unanswered);
    }

    pub(super) fn add_finding(&mut self, recorder: &mut Recorder, id: &[u8], violation: Violation, bytes: &[u8]) {
        let Violation { fault, clause, detail } = violation;
        recorder.count(Counter::WireFindings, 1);
        *self.ue(id).faults.entry(fault).or_default() += 1;
        if self.examples.contains_key(&fault) {
            return;
        }
        let mut finding = Finding::default();
        finding.clause = clause.to_string();
        finding.ue = String::from_utf8_lossy(id).into_owned();
        finding.detail = detail;
        finding.bytes = bytes.iter().take(EXAMPLE_BYTES).map(|byte| format!("{byte:02x}")).collect();
        self.examples.insert(fault, finding);
    }

    /// A UE sends too few copies only if it never sent enough.
    pub(super) fn judge_counts(&mut self, recorder: &mut Recorder) {
        for (id, ue) in self.ues.clone() {
            let enough = if ue.has_lost_copies { ENOUGH_SERIES_WITH_LOSS } else { ENOUGH_SERIES };
            for timer in Timer::ALL {
                let repeats = &ue.timers[timer as usize];
                let Some(&most) = repeats.sends.keys().max() else { continue };
                let Some(example) = &repeats.example else { continue };
                let wanted = u32::from(self.expected[timer as usize].sends);
                let unanswered: u64 = repeats.sends.values().sum();
                if most < wanted && unanswered >= enough {
                    let message = timer.message();
                    let detail = format!("an unanswered {message} was sent at most {most} times, not {wanted}");
                    let violation = Violation::new(Fault::TooFewSends, example.clause, detail);
                    self.add_finding(recorder, &id, violation, &example.message);
                }
            }
        }
    }

    /// Of all workers.
    pub(crate) fn report(records: &[Self]) -> Option<Wire> {
        let expected = records.first()?.expected;
        let mut total = Ue::default();
        let mut ues: BTreeMap<String, Ue> = BTreeMap::new();
        for record in records {
            for (id, ue) in &record.ues {
                total.absorb(ue);
                let id = String::from_utf8_lossy(id).into_owned();
                ues.entry(id).or_default().absorb(ue);
            }
        }

        let mut wire = Wire::default();
        wire.total = total.conduct(expected);
        for (id, ue) in ues {
            wire.ues.insert(id, ue.conduct(expected));
        }
        // Backwards, so that the first worker's example is the one that stays.
        for record in records.iter().rev() {
            for (fault, finding) in &record.examples {
                wire.examples.insert(fault.name().to_owned(), finding.clone());
            }
        }
        Some(wire)
    }
}

impl Repeats {
    fn widen_range(&mut self, period: Nanos) {
        let range = self.range.get_or_insert(PeriodRange { shortest: period, longest: period });
        range.shortest = range.shortest.min(period);
        range.longest = range.longest.max(period);
    }

    fn absorb(&mut self, other: &Self) {
        self.periods.extend(&other.periods);
        if let Some(range) = other.range {
            self.widen_range(range.shortest);
            self.widen_range(range.longest);
        }
        self.early += other.early;
        self.late += other.late;
        for (&sends, count) in &other.sends {
            *self.sends.entry(sends).or_default() += count;
        }
    }

    fn is_empty(&self) -> bool {
        self.range.is_none() && self.sends.is_empty()
    }

    fn report(self, expected: Nanos) -> WireTimer {
        let drift_us = |period: Nanos| (period as f64 - expected as f64) / 1e3;
        let mut timer = WireTimer::default();
        timer.expected_us = expected as f64 / 1e3;
        timer.early = self.early;
        timer.late = self.late;
        timer.drift_min_us = self.range.map(|range| drift_us(range.shortest));
        timer.drift_max_us = self.range.map(|range| drift_us(range.longest));
        timer.drift_p50_us = median(self.periods).map(drift_us);
        timer.sends = self.sends.iter().map(|(sends, &count)| (sends.to_string(), count)).collect();
        timer
    }
}

impl Ue {
    fn absorb(&mut self, other: &Self) {
        for (ours, theirs) in self.timers.iter_mut().zip(&other.timers) {
            ours.absorb(theirs);
        }
        for (&fault, count) in &other.faults {
            *self.faults.entry(fault).or_default() += count;
        }
    }

    fn conduct(self, expected: [Expected; 4]) -> Conduct {
        let mut conduct = Conduct::default();
        conduct.findings = self.faults.iter().map(|(fault, &count)| (fault.name().to_owned(), count)).collect();
        for (timer, repeats) in Timer::ALL.into_iter().zip(self.timers) {
            if !repeats.is_empty() {
                let report = repeats.report(expected[timer as usize].period);
                conduct.timers.insert(timer.name().to_owned(), report);
            }
        }
        conduct
    }
}
