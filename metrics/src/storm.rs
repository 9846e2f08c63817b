//! A run's figures before, during and after its storm, and how long they took to recover.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::table::cells;
use crate::{Counter, Figures, Hist, Interval, Nanos, Phase, Ratio, Recorder, Totals, format, seconds};

/// What users feel. The others either have too few samples in one interval, or describe the generator.
const WATCHED: [Hist; 5] =
    [Hist::CallSetup, Hist::RelayControl, Hist::Discovery, Hist::FloorAccess, Hist::MediaLatency];
const TIME_MARGIN: Nanos = 1_000_000;
const LOSS_MARGIN: f64 = 0.001;
const CALM_INTERVALS: u32 = 2;

/// Where an interval lies in relation to the run's storm.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum StormPhase {
    /// The storm has not begun.
    Before,
    /// The storm is going on.
    During,
    /// The storm has stopped.
    After,
}

impl StormPhase {
    /// All three, in order of time.
    pub const ALL: [Self; 3] = [Self::Before, Self::During, Self::After];

    /// The name that result files and thresholds use.
    pub fn name(self) -> &'static str {
        match self {
            Self::Before => "before",
            Self::During => "during",
            Self::After => "after",
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct StormTotals {
    stages: [Totals; 3],
    window: Option<Window>,
    calm: Option<Calm>,
}

/// When the storm went on.
#[derive(Clone, Copy, Debug, Default)]
struct Window {
    start: Nanos,
    stop: Nanos,
}

/// The latest unbroken row of calm intervals.
#[derive(Clone, Copy, Debug)]
struct Calm {
    since: Nanos,
    intervals: u32,
}

impl StormTotals {
    pub(crate) fn add(&mut self, phase: StormPhase, mut interval: Interval, recorder: &Recorder) {
        interval.storm = None;
        self.stages[phase as usize].add(interval, recorder);
        if phase == StormPhase::During {
            let start = self.window.map_or(interval.start, |window| window.start);
            self.window = Some(Window { start, stop: interval.end });
        } else if phase == StormPhase::After && interval.phase == Phase::Measure && self.settled_at().is_none() {
            self.follow_recovery(interval, recorder);
        }
    }

    fn follow_recovery(&mut self, interval: Interval, recorder: &Recorder) {
        let Some(is_calm) = self.is_calm(recorder) else { return };
        if is_calm {
            let calm = self.calm.get_or_insert(Calm { since: interval.start, intervals: 0 });
            calm.intervals += 1;
        } else {
            self.calm = None;
        }
    }

    /// When the calm began, once it has lasted long enough.
    fn settled_at(&self) -> Option<Nanos> {
        let calm = self.calm?;
        if calm.intervals >= CALM_INTERVALS { Some(calm.since) } else { None }
    }

    pub(crate) fn stage(&self, phase: StormPhase) -> &Totals {
        &self.stages[phase as usize]
    }

    pub(crate) fn recovery(&self) -> Option<Nanos> {
        Some(self.settled_at()?.saturating_sub(self.window?.stop))
    }

    /// `None` if the interval has no figure that can be held against the time before the storm.
    fn is_calm(&self, now: &Recorder) -> Option<bool> {
        let before = self.stage(StormPhase::Before).recorder();
        let mut checks = Vec::new();
        for hist in WATCHED {
            if let Some(time) = now.percentile(hist, 95.0)
                && let Some(usual) = before.percentile(hist, 99.0)
            {
                checks.push(time <= 2 * usual + TIME_MARGIN);
            }
        }
        for &ratio in Ratio::ALL {
            if let Some(loss) = now.ratio(ratio)
                && let Some(usual) = before.ratio(ratio)
            {
                checks.push(loss <= 2.0 * usual + LOSS_MARGIN);
            }
        }
        if checks.is_empty() {
            return None;
        }
        Some(checks.iter().all(|&is_calm| is_calm))
    }
}

/// The part of a run before, during or after its storm.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stage {
    /// What the generator measured in this stage.
    #[serde(flatten)]
    pub figures: Figures,
    /// What the embedded relay counted in this stage.
    pub relay_counters: Option<BTreeMap<String, u64>>,
}

/// A run's figures around its storm.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Storm {
    /// When the storm began, counted from the start of the run.
    pub start_s: f64,
    /// When the storm stopped, counted from the start of the run.
    pub stop_s: f64,
    /// How long the figures took to recover after the storm stopped. Null if they never came back, or if there are none
    /// from before or after it.
    pub recovery_s: Option<f64>,
    /// The time before the storm.
    pub before: Stage,
    /// The storm itself.
    pub during: Stage,
    /// The time after the storm, including the drain.
    pub after: Stage,
}

impl Storm {
    pub(crate) fn of(totals: &StormTotals) -> Self {
        let stage = |phase| Stage { figures: Figures::of(totals.stage(phase)), relay_counters: None };
        let window = totals.window.unwrap_or_default();
        Self {
            start_s: seconds(window.start),
            stop_s: seconds(window.stop),
            recovery_s: totals.recovery().map(seconds),
            before: stage(StormPhase::Before),
            during: stage(StormPhase::During),
            after: stage(StormPhase::After),
        }
    }

    pub(crate) fn rows(&self) -> Vec<Vec<String>> {
        let mut rows =
            vec![cells([&format!("storm from {} s to {} s", self.start_s, self.stop_s), "before", "during", "after"])];
        let mut add = |name: &str, cell: &dyn Fn(&Stage) -> Option<String>| {
            let values = [&self.before, &self.during, &self.after].map(cell);
            if values.iter().flatten().any(|value| value != "0") {
                let mut row = vec![name.to_owned()];
                row.extend(values.map(|value| value.unwrap_or("-".to_owned())));
                rows.push(row);
            }
        };
        for &hist in Hist::ALL {
            add(&format!("{} p95", hist.name()), &|stage| stage.figures.histogram(hist).p95_us.map(format::micros));
        }
        for (name, counter) in [
            ("calls established", Counter::CallsEstablished),
            ("calls failed", Counter::CallsFailed),
            ("sign-ins completed", Counter::SignInsCompleted),
            ("sign-ins failed", Counter::SignInsFailed),
            ("voice packets lost", Counter::RtpLost),
            ("packets offered to UEs", Counter::DeliveriesOffered),
            ("  delivered", Counter::Deliveries),
            ("  dropped on purpose", Counter::DroppedOnPurpose),
            ("  datagrams dropped by our sockets", Counter::OwnDrops),
        ] {
            add(name, &|stage| Some(format::count(stage.figures.counter(counter))));
        }
        add("  datagrams dropped by the relay", &|stage| {
            let drops = stage.relay_counters.as_ref()?.iter().filter(|(name, _)| name.starts_with("dropped_"));
            Some(format::count(drops.map(|(_, count)| count).sum()))
        });
        rows
    }

    pub(crate) fn recovery(&self) -> String {
        let has_both_sides = self.before.figures.measured_s > 0.0 && self.after.figures.measured_s > 0.0;
        match self.recovery_s {
            Some(0.0) => "0 s, as latency and loss were normal from the first interval after the storm".to_owned(),
            Some(seconds) => {
                format!(
                    "{} from the end of the storm until latency and loss were normal",
                    format::micros(seconds * 1e6)
                )
            }
            None if has_both_sides => {
                "latency and loss were not seen to return to normal before the run ended".to_owned()
            }
            None => "unknown, as the run needs time both before and after the storm to show it".to_owned(),
        }
    }
}

impl fmt::Display for Storm {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "{}recovery: {}", format::columns(&self.rows()), self.recovery())
    }
}
