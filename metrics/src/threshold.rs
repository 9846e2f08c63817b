//! Limits that a run must meet to pass.

use mcptt_settings::{parse, suggestion};
use serde::{Deserialize, Serialize};

use crate::legend::MISS_MARK;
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

/// How a value must relate to its limit.
#[derive(Clone, Copy, Debug)]
enum Comparison {
    AtMost,
    AtLeast,
    Below,
    Above,
}

impl Comparison {
    /// `<=` comes before `<`, which is its beginning.
    const ALL: [Self; 4] = [Self::AtMost, Self::AtLeast, Self::Below, Self::Above];

    /// Takes the sign off the front of a limit. A limit without one is an upper limit.
    fn split(limit: &str) -> (Self, &str) {
        for comparison in Self::ALL {
            if let Some(rest) = limit.strip_prefix(comparison.sign()) {
                return (comparison, rest);
            }
        }
        (Self::AtMost, limit)
    }

    fn sign(self) -> &'static str {
        match self {
            Self::AtMost => "<=",
            Self::AtLeast => ">=",
            Self::Below => "<",
            Self::Above => ">",
        }
    }

    fn holds(self, value: f64, limit: f64) -> bool {
        match self {
            Self::AtMost => value <= limit,
            Self::AtLeast => value >= limit,
            Self::Below => value < limit,
            Self::Above => value > limit,
        }
    }

    /// Where a value that misses the limit lies.
    fn miss(self) -> &'static str {
        match self {
            Self::AtMost => "above",
            Self::AtLeast => "below",
            Self::Below => "not below",
            Self::Above => "not above",
        }
    }
}

/// A limit on one metric.
#[derive(Clone, Debug)]
pub struct Threshold {
    key: String,
    figure: Figure,
    /// The part of a run with a storm that the figure is taken from.
    stage: Option<StormPhase>,
    comparison: Comparison,
    /// Microseconds for a time.
    limit: f64,
}

/// How a run did against one threshold.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ThresholdResult {
    /// The metric as the profile names it, such as `call_setup.p95`.
    pub key: String,
    /// `<=`, `>=`, `<` or `>`.
    pub comparison: String,
    /// The limit, in `unit`.
    pub limit: f64,
    /// The measured value, in `unit`. Null with no samples, which never passes.
    pub value: Option<f64>,
    /// `us`, `count`, `per_s` or `share`.
    pub unit: String,
    /// Whether the value is within the limit.
    pub met: bool,
}

impl Threshold {
    /// `key` is such as `call_setup.p95`, and `limit` such as `300ms` or `>= 900`. An error is the cause, in words.
    pub fn parse(key: &str, limit: &str) -> Result<Self, String> {
        let (stage, name) = split_stage(key);
        let figure = Figure::parse(name).ok_or_else(|| unknown_figure(name))?;
        let (comparison, limit) = Comparison::split(limit);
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

    /// Whether it is a limit on this ratio over the whole run that this share misses.
    pub(crate) fn is_missed_by(&self, ratio: Ratio, share: f64) -> bool {
        let is_upper_limit = matches!(self.comparison, Comparison::AtMost | Comparison::Below);
        let is_of_ratio = self.figure == Figure::Ratio(ratio) && self.stage.is_none();
        is_of_ratio && is_upper_limit && !self.comparison.holds(share, self.limit)
    }

    /// Holds a run's figures against the limit.
    pub fn check(&self, totals: &Totals) -> ThresholdResult {
        let value = self.value(totals);
        ThresholdResult {
            key: self.key.clone(),
            comparison: self.comparison.sign().to_owned(),
            limit: self.limit,
            value,
            unit: self.figure.unit().to_owned(),
            met: value.is_some_and(|value| self.comparison.holds(value, self.limit)),
        }
    }

    /// `None` with no samples.
    fn value(&self, totals: &Totals) -> Option<f64> {
        let part = match self.part(totals) {
            Some(part) => part,
            None => &Totals::default(),
        };
        let recorder = part.recorder();
        let had_chance = |counter: Counter| recorder.get(counter) > 0 || recorder.get(counter.population()) > 0;
        match self.figure {
            Figure::Percentile(hist, at) => Some(recorder.percentile(hist, at)? as f64 / 1e3),
            Figure::Mean(hist) => recorder.figures(hist).mean_us,
            Figure::Samples(hist) => Some(recorder.histogram(hist).len() as f64),
            Figure::Count(counter) | Figure::Rate(counter) if !had_chance(counter) => None,
            Figure::Count(counter) => Some(recorder.get(counter) as f64),
            Figure::Rate(counter) => Some(part.rate(counter)?.mean_per_s),
            Figure::Ratio(ratio) => recorder.ratio(ratio),
            Figure::Recovery => Some(totals.storm.as_ref()?.recovery()? as f64 / 1e3),
        }
    }
}

/// Takes a storm's stage, such as `during.`, off the front of a key.
fn split_stage(key: &str) -> (Option<StormPhase>, &str) {
    if let Some((prefix, name)) = key.split_once('.') {
        for stage in StormPhase::ALL {
            if stage.name() == prefix {
                return (Some(stage), name);
            }
        }
    }
    (None, key)
}

/// The error for a name that no figure has, with the nearest that one has.
fn unknown_figure(name: &str) -> String {
    let mut known = Vec::new();
    for hist in Hist::ALL {
        for statistic in ["p50", "p95", "p99", "p999", "max"] {
            known.push(format!("{}.{statistic}", hist.name()));
        }
    }
    known.extend(Counter::ALL.iter().map(|counter| counter.name().to_owned()));
    known.extend(Ratio::ALL.iter().map(|ratio| ratio.name().to_owned()));
    format!("no figure has this name{}", suggestion(name, known.iter().map(String::as_str)))
}

impl ThresholdResult {
    pub(crate) fn show(&self, value: f64) -> String {
        format::in_unit(value, &self.unit)
    }

    /// The value, or that there is none.
    pub(crate) fn value_cell(&self) -> String {
        self.value.map_or_else(|| "no samples".to_owned(), |value| self.show(value))
    }

    /// The same, with a mark if it missed the limit.
    pub(crate) fn marked_cell(&self) -> String {
        if self.met { self.value_cell() } else { format!("{MISS_MARK} {}", self.value_cell()) }
    }

    /// The limit with its sign.
    pub(crate) fn limit_cell(&self) -> String {
        format!("{} {}", mcptt_settings::printable(&self.comparison), self.show(self.limit))
    }

    pub(crate) fn reason(&self) -> String {
        let comparison = Comparison::ALL.into_iter().find(|comparison| comparison.sign() == self.comparison);
        let miss = comparison.map_or("past", Comparison::miss);
        match self.value {
            Some(value) => {
                format!("{} is {}, {miss} the limit of {}", self.key, self.show(value), self.show(self.limit))
            }
            None => format!("{} has no samples, so it cannot meet its limit of {}", self.key, self.show(self.limit)),
        }
    }
}

impl Figure {
    fn unit(self) -> &'static str {
        match self {
            Self::Percentile(..) | Self::Mean(_) | Self::Recovery => "us",
            Self::Samples(_) | Self::Count(_) => "count",
            Self::Rate(_) => "per_s",
            Self::Ratio(_) => "share",
        }
    }

    fn parse(key: &str) -> Option<Self> {
        let Some((name, statistic)) = key.split_once('.') else {
            if key == "recovery" {
                return Some(Self::Recovery);
            }
            if let Some(counter) = Counter::from_name(key) {
                return Some(Self::Count(counter));
            }
            return Ratio::from_name(key).map(Self::Ratio);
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
