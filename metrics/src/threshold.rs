//! Limits that a run must meet to pass.

use mcptt_settings::{parse, suggestion};
use serde::{Deserialize, Serialize};

use crate::storm::StormTotals;
use crate::{Counter, Hist, Ratio, StormPhase, Totals, format};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Figure {
    Percentile(Hist, f64),
    Mean(Hist),
    Samples(Hist),
    Count(Counter),
    Rate(Counter),
    Ratio(Ratio),
    Recovery,
}

type Comparison = fn(&f64, &f64) -> bool;

/// The sign, the test, and the word for a miss. A limit without a sign is the first.
const COMPARISONS: [(&str, Comparison, &str); 4] =
    [("<=", f64::le, "above"), (">=", f64::ge, "below"), ("<", f64::lt, "not below"), (">", f64::gt, "not above")];

#[derive(Clone, Debug)]
pub struct Threshold {
    key: String,
    figure: Figure,
    /// The part of a run with a storm that the figure is taken from.
    stage: Option<StormPhase>,
    comparison: usize,
    /// Microseconds for a time.
    limit: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ThresholdResult {
    pub key: String,
    /// `<=`, `>=`, `<` or `>`.
    pub comparison: String,
    pub limit: f64,
    /// Null with no samples, which never passes.
    pub value: Option<f64>,
    /// `us`, `count`, `per_s` or `share`.
    pub unit: String,
    pub met: bool,
}

impl Threshold {
    /// `key` is such as `call_setup.p95`, and `limit` such as `300ms` or `>= 900`. An error is the cause, in words.
    pub fn parse(key: &str, limit: &str) -> Result<Self, String> {
        let in_stage = |stage: StormPhase| Some((Some(stage), key.strip_prefix(stage.name())?.strip_prefix('.')?));
        let (stage, name) = StormPhase::ALL.into_iter().find_map(in_stage).unwrap_or((None, key));
        let figure = Figure::parse(name).ok_or_else(|| {
            let statistics =
                |hist: &Hist| ["p50", "p95", "p99", "p999", "max"].map(|at| format!("{}.{at}", hist.name()));
            let names: Vec<String> = Hist::ALL.iter().flat_map(statistics).collect();
            let plain =
                Counter::ALL.iter().map(|counter| counter.name()).chain(Ratio::ALL.iter().map(|ratio| ratio.name()));
            format!("no figure has this name{}", suggestion(name, names.iter().map(String::as_str).chain(plain)))
        })?;
        let signed =
            COMPARISONS.iter().enumerate().find_map(|(index, (sign, ..))| Some((index, limit.strip_prefix(sign)?)));
        let (comparison, limit) = signed.unwrap_or((0, limit));
        let limit = match figure {
            Figure::Percentile(..) | Figure::Mean(_) | Figure::Recovery => parse::duration(limit.trim())? as f64 / 1e3,
            Figure::Ratio(_) => parse::share(limit.trim())?,
            _ => parse::number(limit.trim())?,
        };
        Ok(Self { key: key.to_owned(), figure, stage, comparison, limit })
    }

    /// The part of the run that the figure is taken from. `None` for a stage of a storm that the run did not have.
    fn part<'a>(&self, totals: &'a Totals) -> Option<&'a Totals> {
        match self.stage {
            None => Some(totals),
            Some(stage) => Some(totals.storm.as_deref()?.stage(stage)),
        }
    }

    /// Says so if the figure is a percentile with no sample beyond it, and so is really the maximum.
    pub(crate) fn note_on_few_samples(&self, totals: &Totals) -> Option<String> {
        let Figure::Percentile(hist, at) = self.figure else { return None };
        let samples = self.part(totals)?.recorder().histogram(hist).len();
        let beyond = samples as f64 * (100.0 - at) / 100.0;
        if samples == 0 || at == 100.0 || beyond >= 1.0 - 1e-9 {
            return None;
        }
        Some(format!("{} is the largest of only {}", self.key, format::plural(samples as usize, "sample")))
    }

    /// Whether it is a limit on `call_failure` over the whole run that this share misses.
    pub(crate) fn is_missed_by_call_failure(&self, share: f64) -> bool {
        let (sign, holds, _) = COMPARISONS[self.comparison];
        let is_of_call_failure = self.figure == Figure::Ratio(Ratio::CallFailure) && self.stage.is_none();
        is_of_call_failure && sign.starts_with('<') && !holds(&share, &self.limit)
    }

    pub fn check(&self, totals: &Totals) -> ThresholdResult {
        let nothing = Totals::default();
        let storm = totals.storm.as_deref();
        let totals = self.part(totals).unwrap_or(&nothing);
        let recorder = totals.recorder();
        let happened = |counter: Counter| recorder.get(counter) > 0 || recorder.get(counter.population()) > 0;
        let (value, unit) = match self.figure {
            Figure::Percentile(hist, at) => (recorder.percentile(hist, at).map(|time| time as f64 / 1e3), "us"),
            Figure::Mean(hist) => (recorder.figures(hist).mean_us, "us"),
            Figure::Samples(hist) => (Some(recorder.histogram(hist).len() as f64), "count"),
            Figure::Count(counter) => (happened(counter).then(|| recorder.get(counter) as f64), "count"),
            Figure::Rate(counter) => {
                (totals.rate(counter).filter(|_| happened(counter)).map(|rate| rate.mean_per_s), "per_s")
            }
            Figure::Ratio(ratio) => (recorder.ratio(ratio), "share"),
            Figure::Recovery => (storm.and_then(StormTotals::recovery).map(|time| time as f64 / 1e3), "us"),
        };
        let (sign, holds, _) = COMPARISONS[self.comparison];
        let met = value.is_some_and(|value| holds(&value, &self.limit));
        ThresholdResult {
            key: self.key.clone(),
            comparison: sign.into(),
            limit: self.limit,
            value,
            unit: unit.into(),
            met,
        }
    }
}

impl ThresholdResult {
    pub(crate) fn show(&self, value: f64) -> String {
        format::in_unit(value, &self.unit)
    }

    /// The value, or that there is none, and the limit with its sign.
    pub(crate) fn cells(&self) -> [String; 2] {
        let value = self.value.map_or_else(|| "no samples".to_owned(), |value| self.show(value));
        [value, format!("{} {}", mcptt_settings::printable(&self.comparison), self.show(self.limit))]
    }

    pub(crate) fn reason(&self) -> String {
        let miss = COMPARISONS.iter().find(|(sign, ..)| *sign == self.comparison).map_or("past", |(.., miss)| miss);
        match self.value {
            Some(value) => {
                format!("{} is {}, {miss} the limit of {}", self.key, self.show(value), self.show(self.limit))
            }
            None => format!("{} has no samples, so it cannot meet its limit of {}", self.key, self.show(self.limit)),
        }
    }
}

impl Figure {
    fn parse(key: &str) -> Option<Self> {
        let Some((name, statistic)) = key.split_once('.') else {
            let recovery = (key == "recovery").then_some(Self::Recovery);
            return recovery.or(Counter::from_name(key).map(Self::Count)).or(Ratio::from_name(key).map(Self::Ratio));
        };
        if statistic == "rate" {
            return Counter::from_name(name).map(Self::Rate);
        }
        let hist = Hist::from_name(name)?;
        Some(match statistic {
            "count" => Self::Samples(hist),
            "mean" => Self::Mean(hist),
            "min" => Self::Percentile(hist, 0.0),
            "max" => Self::Percentile(hist, 100.0),
            _ => Self::Percentile(hist, percentile(statistic.strip_prefix('p')?)?),
        })
    }
}

/// `95`, `99.9`, or `999` for the same.
fn percentile(digits: &str) -> Option<f64> {
    let pointed = match digits.strip_prefix("99") {
        Some(decimals) if !decimals.contains('.') => format!("99.{decimals}"),
        _ => digits.to_owned(),
    };
    pointed.parse().ok().filter(|percentile| (0.0..=100.0).contains(percentile))
}
