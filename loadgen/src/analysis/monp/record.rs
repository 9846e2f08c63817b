//! What has been learnt of each UE under test.

use std::collections::BTreeMap;

use mcptt_metrics::{Conduct, Counter, Finding, Hist, Recorder, Wire, WireTimer};
use mcptt_netio::Nanos;

/// Further ones count together, as "others".
const MAX_UES: usize = 20_000;
/// A UE's median is of its latest so many repeats.
const KEPT: usize = 101;
const EXAMPLE_BYTES: usize = 512;
/// With fewer unanswered messages than this, loss could explain that none was sent often enough.
const ENOUGH_SERIES: u64 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Timer {
    T1,
    T3,
    T4,
    Tbb,
}

const TIMERS: [(&str, &str, Hist); 4] = [
    ("t1", "SETUP REQUEST", Hist::WireDriftT1),
    ("t3", "RELEASE", Hist::WireDriftT3),
    ("t4", "ACCEPT", Hist::WireDriftT4),
    ("tbb", "BROADCAST", Hist::WireDriftTbb),
];

impl Timer {
    pub(super) fn message(self) -> &'static str {
        TIMERS[self as usize].1
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fault {
    Malformed,
    WrongCallId,
    WrongUserId,
    UnexpectedMessage,
    TooManySends,
    TooFewSends,
    RtpWithoutFloor,
    TwoTalkers,
}

impl Fault {
    /// With the clause that it breaks.
    fn name(self) -> (&'static str, &'static str) {
        match self {
            Self::Malformed => ("malformed", "TS 24.379 clause 15, TS 24.380 clause 8"),
            Self::WrongCallId => ("wrong_call_id", "TS 24.379 clause 11.2.2.4"),
            Self::WrongUserId => ("wrong_user_id", "TS 24.379 clause 11.2.2.4"),
            Self::UnexpectedMessage => ("unexpected_message", "TS 24.379 clause 11.2.2.4"),
            Self::TooManySends => ("too_many_sends", "TS 24.379 annex C.2"),
            Self::TooFewSends => ("too_few_sends", "TS 24.379 annex C.2"),
            Self::RtpWithoutFloor => ("rtp_without_floor", "TS 24.380 clause 7.2.3"),
            Self::TwoTalkers => ("two_talkers", "TS 24.380 clause 7.2.3"),
        }
    }
}

#[derive(Clone, Default)]
struct Repeats {
    periods: Vec<Nanos>,
    range: Option<(Nanos, Nanos)>,
    early: u64,
    late: u64,
    sends: BTreeMap<u32, u64>,
    /// Of the first unanswered message.
    example: Vec<u8>,
}

#[derive(Clone, Default)]
struct Ue {
    timers: [Repeats; 4],
    faults: BTreeMap<Fault, u64>,
}

pub(crate) struct Record {
    expected: [(Nanos, u8); 4],
    ues: BTreeMap<Box<[u8]>, Ue>,
    examples: BTreeMap<Fault, Finding>,
}

pub(super) fn median(mut periods: Vec<Nanos>) -> Option<Nanos> {
    periods.sort_unstable();
    periods.get(periods.len().checked_sub(1)? / 2).copied()
}

impl Record {
    pub(super) fn new(expected: [(Nanos, u8); 4]) -> Self {
        Self { expected, ues: BTreeMap::new(), examples: BTreeMap::new() }
    }

    fn ue(&mut self, id: &[u8]) -> &mut Ue {
        let has_room = self.ues.len() < MAX_UES || self.ues.contains_key(id);
        self.ues.entry(if has_room { &id[..id.len().min(255)] } else { b"others" }.into()).or_default()
    }

    pub(super) fn periods(&self, id: &[u8], timer: Timer) -> &[Nanos] {
        self.ues.get(id).map_or(&[], |ue| &ue.timers[timer as usize].periods)
    }

    pub(super) fn add_period(&mut self, recorder: &mut Recorder, id: &[u8], timer: Timer, period: Nanos) {
        let (expected, repeats) = (self.expected[timer as usize].0, &mut self.ue(id).timers[timer as usize]);
        recorder.record(TIMERS[timer as usize].2, period.abs_diff(expected));
        if repeats.periods.len() == KEPT {
            repeats.periods.remove(0);
        }
        repeats.absorb(&Repeats {
            periods: vec![period],
            range: Some((period, period)),
            early: (period < expected).into(),
            late: (period >= expected).into(),
            ..Repeats::default()
        });
    }

    pub(super) fn add_unanswered(&mut self, id: &[u8], timer: Timer, sends: u32, message: Vec<u8>) {
        self.ue(id).timers[timer as usize].absorb(&Repeats {
            sends: [(sends.min(255), 1)].into(),
            example: message,
            ..Repeats::default()
        });
    }

    pub(super) fn add_fault(&mut self, recorder: &mut Recorder, fault: Fault, id: &[u8], detail: String, bytes: &[u8]) {
        recorder.count(Counter::WireFindings, 1);
        *self.ue(id).faults.entry(fault).or_default() += 1;
        self.examples.entry(fault).or_insert_with(|| {
            let mut finding = Finding::default();
            (finding.clause, finding.ue, finding.detail) =
                (fault.name().1.to_owned(), String::from_utf8_lossy(id).into_owned(), detail);
            finding.bytes = bytes.iter().take(EXAMPLE_BYTES).map(|byte| format!("{byte:02x}")).collect();
            finding
        });
    }

    /// A UE sends too few copies only if it never sent enough.
    pub(super) fn judge_counts(&mut self, recorder: &mut Recorder) {
        for (id, ue) in self.ues.clone() {
            for ((repeats, (_, wanted)), (_, message, _)) in ue.timers.iter().zip(self.expected).zip(TIMERS) {
                let most = repeats
                    .sends
                    .keys()
                    .max()
                    .filter(|&&most| most < wanted.into() && repeats.sends.values().sum::<u64>() >= ENOUGH_SERIES);
                if let Some(most) = most {
                    let detail = format!("an unanswered {message} was sent at most {most} times, not {wanted}");
                    self.add_fault(recorder, Fault::TooFewSends, &id, detail, &repeats.example);
                }
            }
        }
    }

    /// Of all workers.
    pub(crate) fn report(records: &[Self]) -> Option<Wire> {
        let (expected, mut wire, mut total, mut ues) =
            (records.first()?.expected, Wire::default(), Ue::default(), BTreeMap::<_, Ue>::new());
        for (id, ue) in records.iter().flat_map(|record| &record.ues) {
            total.absorb(ue);
            ues.entry(String::from_utf8_lossy(id).into_owned()).or_default().absorb(ue);
        }
        (wire.total, wire.ues) =
            (total.conduct(expected), ues.into_iter().map(|(id, ue)| (id, ue.conduct(expected))).collect());
        let examples = records.iter().rev().flat_map(|record| &record.examples);
        wire.examples = examples.map(|(fault, finding)| (fault.name().0.to_owned(), finding.clone())).collect();
        Some(wire)
    }
}

impl Repeats {
    fn absorb(&mut self, other: &Self) {
        self.periods.extend(&other.periods);
        self.range = self.range.into_iter().chain(other.range).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        (self.early, self.late) = (self.early + other.early, self.late + other.late);
        other.sends.iter().for_each(|(&sends, count)| *self.sends.entry(sends).or_default() += count);
        if self.example.is_empty() {
            self.example.clone_from(&other.example);
        }
    }
}

impl Ue {
    fn absorb(&mut self, other: &Self) {
        self.timers.iter_mut().zip(&other.timers).for_each(|(ours, theirs)| ours.absorb(theirs));
        other.faults.iter().for_each(|(&fault, count)| *self.faults.entry(fault).or_default() += count);
    }

    fn conduct(self, expected: [(Nanos, u8); 4]) -> Conduct {
        let mut conduct = Conduct::default();
        conduct.findings = self.faults.iter().map(|(fault, &count)| (fault.name().0.to_owned(), count)).collect();
        let timers = self.timers.into_iter().zip(expected).zip(TIMERS);
        for ((repeats, (period, _)), (name, ..)) in
            timers.filter(|((repeats, _), _)| repeats.range.is_some() || !repeats.sends.is_empty())
        {
            let (mut timer, drift) = (WireTimer::default(), |seen: Nanos| (seen as f64 - period as f64) / 1e3);
            (timer.expected_us, timer.early, timer.late) = (period as f64 / 1e3, repeats.early, repeats.late);
            (timer.drift_min_us, timer.drift_max_us) =
                repeats.range.map(|(least, most)| (drift(least), drift(most))).unzip();
            timer.drift_p50_us = median(repeats.periods).map(drift);
            timer.sends = repeats.sends.iter().map(|(sends, &count)| (sends.to_string(), count)).collect();
            conduct.timers.insert(name.to_owned(), timer);
        }
        conduct
    }
}
