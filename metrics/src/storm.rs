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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum StormPhase {
    Before,
    During,
    After,
}

impl StormPhase {
    pub const ALL: [Self; 3] = [Self::Before, Self::During, Self::After];

    pub fn name(self) -> &'static str {
        ["before", "during", "after"][self as usize]
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct StormTotals {
    stages: [Totals; 3],
    window: Option<(Nanos, Nanos)>,
    /// Where the latest row of calm intervals began, and how many there are.
    calm: Option<(Nanos, u32)>,
}

impl StormTotals {
    pub(crate) fn add(&mut self, phase: StormPhase, mut interval: Interval, recorder: &Recorder) {
        interval.storm = None;
        self.stages[phase as usize].add(interval, recorder);
        let is_settled = self.calm.is_some_and(|(_, count)| count >= CALM_INTERVALS);
        if phase == StormPhase::During {
            self.window = Some((self.window.map_or(interval.start, |(start, _)| start), interval.end));
        } else if phase == StormPhase::After && interval.phase == Phase::Measure && !is_settled {
            let (start, count) = self.calm.unwrap_or((interval.start, 0));
            self.calm = self.is_calm(recorder).map_or(self.calm, |calm| calm.then_some((start, count + 1)));
        }
    }

    pub(crate) fn stage(&self, phase: StormPhase) -> &Totals {
        &self.stages[phase as usize]
    }

    pub(crate) fn recovery(&self) -> Option<Nanos> {
        let (start, _) = self.calm.filter(|&(_, count)| count >= CALM_INTERVALS)?;
        Some(start.saturating_sub(self.window?.1))
    }

    /// `None` if the interval has no figure that can be held against the time before the storm.
    fn is_calm(&self, now: &Recorder) -> Option<bool> {
        let before = self.stage(StormPhase::Before).recorder();
        let times = WATCHED
            .into_iter()
            .filter_map(|hist| Some(now.percentile(hist, 95.0)? <= 2 * before.percentile(hist, 99.0)? + TIME_MARGIN));
        let losses =
            Ratio::ALL.iter().filter_map(|&ratio| Some(now.ratio(ratio)? <= 2.0 * before.ratio(ratio)? + LOSS_MARGIN));
        times.chain(losses).reduce(|all, this| all && this)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stage {
    #[serde(flatten)]
    pub figures: Figures,
    /// What the embedded relay counted in this stage.
    pub relay_counters: Option<BTreeMap<String, u64>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Storm {
    /// From the start of the run.
    pub start_s: f64,
    pub stop_s: f64,
    /// From the storm's stop. Null if the figures never came back, or if there are none from before or after it.
    pub recovery_s: Option<f64>,
    pub before: Stage,
    pub during: Stage,
    /// With the drain.
    pub after: Stage,
}

impl Storm {
    pub(crate) fn of(totals: &StormTotals) -> Self {
        let [before, during, after] =
            totals.stages.each_ref().map(|stage| Stage { figures: Figures::of(stage), relay_counters: None });
        let (start, stop) = totals.window.unwrap_or_default();
        Self {
            start_s: seconds(start),
            stop_s: seconds(stop),
            recovery_s: totals.recovery().map(seconds),
            before,
            during,
            after,
        }
    }

    pub(crate) fn rows(&self) -> Vec<Vec<String>> {
        let mut rows =
            vec![cells([&format!("storm from {} s to {} s", self.start_s, self.stop_s), "before", "during", "after"])];
        let mut add = |name: &str, cell: &dyn Fn(&Stage) -> Option<String>| {
            let values = [&self.before, &self.during, &self.after].map(cell);
            if values.iter().any(|value| value.as_ref().is_some_and(|value| value != "0")) {
                rows.push(
                    [name.to_owned()].into_iter().chain(values.map(|value| value.unwrap_or("-".to_owned()))).collect(),
                );
            }
        };
        for &hist in Hist::ALL {
            add(&format!("{} p95", hist.name()), &|stage| stage.figures.histogram(hist).p95_us.map(format::micros));
        }
        for (name, counter) in [
            ("calls established", Counter::CallsEstablished),
            ("calls failed", Counter::CallsFailed),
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
            Some(0.0) => "at once".to_owned(),
            Some(seconds) => format::micros(seconds * 1e6),
            None if has_both_sides => "not seen before the run ended".to_owned(),
            None => "unknown, as the run has no calm time on both sides of the storm".to_owned(),
        }
    }
}

impl fmt::Display for Storm {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "{}recovery: {}", format::columns(&self.rows()), self.recovery())
    }
}
