//! Where a value lies along a chart's side, and which values get a label.

use crate::format;

const LINEAR_STEPS: f64 = 4.0;
const MAX_NAMED_TICKS: usize = 4;
const MAX_LABELLED_DECADES: usize = 7;
/// A tail reaches p99 at least.
const LEAST_NINES: f64 = 2.0;
const TAIL_TICKS: [f64; 7] = [50.0, 90.0, 99.0, 99.9, 99.99, 99.999, 99.9999];
/// For a tail that is too long to label every nine.
const SPARSE_TAIL_TICKS: [f64; 3] = [90.0, 99.9, 99.999];
/// Keeps a tick at the very end of an axis from being lost to rounding.
const ROUNDING: f64 = 1e-9;

#[derive(Clone, Debug)]
pub(super) enum Scale {
    /// From zero.
    Linear,
    Log,
    /// Percentiles, with each further nine as wide as the last.
    Tail,
    /// The values are indexes into these.
    Named(Vec<String>),
}

/// A text at a place from 0 to 100 along an axis.
pub(super) struct Label {
    pub(super) at: f64,
    pub(super) text: String,
}

/// The ends of an axis, as `Axis::stretch` gives them.
#[derive(Clone, Copy, Debug)]
struct Span {
    low: f64,
    high: f64,
}

impl Span {
    fn up_to(high: f64) -> Self {
        Self { low: 0.0, high }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Axis {
    pub(super) title: String,
    /// As `format::in_unit` takes it, or `s` for the time into a run.
    unit: &'static str,
    scale: Scale,
    span: Span,
}

impl Axis {
    pub(super) fn new(title: &str, unit: &'static str, scale: Scale) -> Self {
        Self { title: title.to_owned(), unit, scale, span: Span::up_to(1.0) }
    }

    pub(super) fn of_times() -> Self {
        Self::new("time, log scale", "us", Scale::Log)
    }

    /// Makes it just long enough for these values.
    pub(super) fn fit(&mut self, values: &[f64]) {
        self.span = self.span_for(values, false);
    }

    /// The same, but its ends go out to the next labels.
    pub(super) fn fit_to_labels(&mut self, values: &[f64]) {
        self.span = self.span_for(values, true);
    }

    fn span_for(&self, values: &[f64], ends_at_labels: bool) -> Span {
        let mut low = f64::MAX;
        let mut high = f64::MIN;
        for &value in values {
            if self.holds(value) {
                low = low.min(self.stretch(value));
                high = high.max(self.stretch(value));
            }
        }
        let has_no_values = low > high;
        match &self.scale {
            Scale::Named(names) => Span { low: -0.5, high: names.len() as f64 - 0.5 },
            _ if has_no_values => Span::up_to(1.0),
            Scale::Linear if high <= 0.0 && self.unit == "share" => Span::up_to(0.01),
            Scale::Linear if high <= 0.0 => Span::up_to(LINEAR_STEPS),
            Scale::Linear if ends_at_labels => {
                let step = self.step(high);
                // A value that is exactly at a label gets one more step above it.
                let steps = (high / step * 1.001).ceil();
                Span::up_to(steps * step)
            }
            Scale::Linear => Span::up_to(high),
            Scale::Log if ends_at_labels => Span { low: low.floor(), high: high.ceil().max(low.floor() + 1.0) },
            Scale::Log => Span { low: low - 0.05, high: high + 0.05 },
            Scale::Tail => Span::up_to(high.max(LEAST_NINES)),
        }
    }

    /// From 0 to 100. A zero on a logarithmic axis lies at its foot.
    pub(super) fn place(&self, value: f64) -> f64 {
        let share = (self.stretch(value) - self.span.low) / (self.span.high - self.span.low);
        if share.is_nan() {
            return 0.0;
        }
        (share.clamp(0.0, 1.0) * 1e4).round() / 100.0
    }

    pub(super) fn holds(&self, value: f64) -> bool {
        self.stretch(value).is_finite()
    }

    pub(super) fn show(&self, value: f64) -> String {
        match &self.scale {
            Scale::Named(names) => names.get(value as usize).cloned().unwrap_or_default(),
            Scale::Tail if value == 0.0 => "min".to_owned(),
            Scale::Tail => format!("p{value}"),
            _ if self.unit == "s" => format!("{} s", format::load((value * 1e3).round() / 1e3)),
            _ => format::in_unit(value, self.unit),
        }
    }

    pub(super) fn ticks(&self) -> Vec<Label> {
        let values = match &self.scale {
            Scale::Linear => self.linear_ticks(),
            Scale::Log => self.log_ticks(),
            Scale::Tail => self.tail_ticks(),
            Scale::Named(names) => named_ticks(names.len()),
        };
        values.into_iter().map(|value| Label { at: self.place(value), text: self.tick_text(value) }).collect()
    }

    fn linear_ticks(&self) -> Vec<f64> {
        let step = self.step(self.span.high);
        let steps = (self.span.high / step + ROUNDING) as u32;
        (0..=steps).map(|number| f64::from(number) * step).collect()
    }

    fn log_ticks(&self) -> Vec<f64> {
        let Span { low, high } = self.span;
        let decades = high - low;
        let digits: &[f64] = if decades > 2.0 { &[1.0] } else { &[1.0, 2.0, 5.0] };
        let stride = 1 + decades as usize / MAX_LABELLED_DECADES;
        let mut ticks = Vec::new();
        for exponent in (low.floor() as i32..=high.ceil() as i32).step_by(stride) {
            for digit in digits {
                let value = digit * 10_f64.powi(exponent);
                if (low - ROUNDING..=high + ROUNDING).contains(&value.log10()) {
                    ticks.push(value);
                }
            }
        }
        ticks
    }

    fn tail_ticks(&self) -> Vec<f64> {
        let nines = self.span.high;
        let mut ticks = if nines < 4.5 { TAIL_TICKS.to_vec() } else { SPARSE_TAIL_TICKS.to_vec() };
        ticks.retain(|&percentile| self.stretch(percentile) <= nines + 1e-6);
        ticks
    }

    /// Shorter than `show`, to fit a phone.
    fn tick_text(&self, value: f64) -> String {
        let is_number = matches!(self.scale, Scale::Linear | Scale::Log) && matches!(self.unit, "count" | "per_s");
        let per_second = if self.unit == "per_s" { "/s" } else { "" };
        if is_number && value >= 1e6 {
            format!("{}M{per_second}", format::three_digits(value / 1e6))
        } else if is_number && value >= 1e3 {
            format!("{}k{per_second}", format::three_digits(value / 1e3))
        } else {
            self.show(value)
        }
    }

    /// Maps a value to the scale on which the axis is even.
    fn stretch(&self, value: f64) -> f64 {
        match self.scale {
            Scale::Log => value.log10(),
            Scale::Tail => -(1.0 - value / 100.0).log10(),
            _ => value,
        }
    }

    /// 1, 2 or 5 times a power of ten, of the unit that the labels show.
    fn step(&self, high: f64) -> f64 {
        let unit = if self.unit == "bytes" { 1_048_576.0 } else { 1.0 };
        let rough = (high / unit / LINEAR_STEPS).max(1e-12);
        let decade = 10_f64.powf(rough.log10().floor());
        let step = [1.0, 2.0, 5.0].into_iter().find(|digit| digit * decade >= rough * 0.8).unwrap_or(10.0);
        step * decade * unit
    }
}

fn named_ticks(names: usize) -> Vec<f64> {
    let stride = names.div_ceil(MAX_NAMED_TICKS).max(1);
    (0..names).step_by(stride).map(|index| index as f64).collect()
}
