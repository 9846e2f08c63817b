//! Where a value lies along a chart's side, and which values get a label.

use crate::format;

const LINEAR_STEPS: f64 = 4.0;
const MAX_NAMED_TICKS: usize = 4;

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

#[derive(Clone, Debug)]
pub(super) struct Axis {
    pub(super) title: String,
    /// As `format::in_unit` takes it, or `s` for the time into a run.
    unit: &'static str,
    scale: Scale,
    /// Of what `stretch` returns.
    range: (f64, f64),
}

impl Axis {
    pub(super) fn new(title: &str, unit: &'static str, scale: Scale) -> Self {
        Self { title: title.to_owned(), unit, scale, range: (0.0, 1.0) }
    }

    /// With `round`, the ends go out to the next labels.
    pub(super) fn fit(&mut self, values: impl Iterator<Item = f64>, round: bool) {
        let places = values.filter(|&value| self.holds(value)).map(|value| self.stretch(value));
        let mut low = f64::MAX;
        let mut high = f64::MIN;
        for place in places {
            low = low.min(place);
            high = high.max(place);
        }
        self.range = match &self.scale {
            Scale::Named(names) => (-0.5, names.len() as f64 - 0.5),
            _ if low > high => (0.0, 1.0),
            Scale::Linear if high <= 0.0 => (0.0, if self.unit == "share" { 0.01 } else { 4.0 }),
            Scale::Linear if round => (0.0, (high / self.step(high) * 1.001).ceil() * self.step(high)),
            Scale::Linear => (0.0, high),
            Scale::Log if round => (low.floor(), high.ceil().max(low.floor() + 1.0)),
            Scale::Log => (low - 0.05, high + 0.05),
            Scale::Tail => (0.0, high.max(2.0)),
        };
    }

    /// From 0 to 100. A zero on a logarithmic axis lies at its foot.
    pub(super) fn place(&self, value: f64) -> f64 {
        let share = (self.stretch(value) - self.range.0) / (self.range.1 - self.range.0);
        if share.is_nan() { 0.0 } else { (share.clamp(0.0, 1.0) * 1e4).round() / 100.0 }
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

    pub(super) fn ticks(&self) -> Vec<(f64, String)> {
        let (low, high) = self.range;
        let values: Vec<f64> = match &self.scale {
            Scale::Linear => {
                (0..=(high / self.step(high) + 1e-9) as u32).map(|n| f64::from(n) * self.step(high)).collect()
            }
            Scale::Log => {
                let within: &[f64] = if high - low > 2.0 { &[1.0] } else { &[1.0, 2.0, 5.0] };
                let decades = (low.floor() as i32..=high.ceil() as i32).step_by(1 + (high - low) as usize / 7);
                let all = decades.flat_map(|decade| within.iter().map(move |digit| digit * 10_f64.powi(decade)));
                all.filter(|value| (low - 1e-9..=high + 1e-9).contains(&value.log10())).collect()
            }
            Scale::Tail => {
                let all = [50.0, 90.0, 99.0, 99.9, 99.99, 99.999, 99.9999].into_iter();
                let has_room = |&value: &f64| high < 4.5 || [90.0, 99.9, 99.999].contains(&value);
                all.filter(|&value| self.stretch(value) <= high + 1e-6).filter(has_room).collect()
            }
            Scale::Named(names) => {
                (0..names.len()).step_by(names.len().div_ceil(MAX_NAMED_TICKS).max(1)).map(|at| at as f64).collect()
            }
        };
        values.into_iter().map(|value| (self.place(value), self.label(value))).collect()
    }

    /// Shorter than `show`, to fit a phone.
    fn label(&self, value: f64) -> String {
        let per = if self.unit == "per_s" { "/s" } else { "" };
        match (&self.scale, self.unit, value) {
            (Scale::Linear | Scale::Log, "count" | "per_s", 1e6..) => {
                format!("{}M{per}", format::three_digits(value / 1e6))
            }
            (Scale::Linear | Scale::Log, "count" | "per_s", 1e3..) => {
                format!("{}k{per}", format::three_digits(value / 1e3))
            }
            _ => self.show(value),
        }
    }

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
