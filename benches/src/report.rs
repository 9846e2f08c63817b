//! Tables of repeated measurements, and the targets that they are held against.

use mcptt_metrics::format::{columns, rate};

/// One figure, measured once in each round.
#[derive(Clone, Default)]
pub(crate) struct Samples(pub(crate) Vec<f64>);

impl Samples {
    pub(crate) fn median(&self) -> f64 {
        let sorted = self.sorted();
        sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
    }

    fn sorted(&self) -> Vec<f64> {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted
    }
}

impl std::fmt::Display for Samples {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.sorted()[..] {
            [least, .., most] if least < most => {
                write!(out, "{} ({} to {})", rate(self.median()), rate(least), rate(most))
            }
            _ => out.write_str(&rate(self.median())),
        }
    }
}

/// Runs each contender in turn, round after round, so that a slow minute of the machine hits them all. Prints the
/// table, and returns the samples by contender and figure.
pub(crate) fn compare<C, const FIGURES: usize>(
    title: &str,
    rounds: u32,
    figures: [&str; FIGURES],
    contenders: &[(&str, C)],
    mut measure: impl FnMut(&C) -> crate::Result<[f64; FIGURES]>,
) -> crate::Result<Vec<[Samples; FIGURES]>> {
    println!("\n{title}\n");
    let mut results = vec![std::array::from_fn(|_| Samples::default()); contenders.len()];
    for _ in 0..rounds {
        for ((name, contender), samples) in contenders.iter().zip(&mut results) {
            let values = measure(contender).map_err(|error| format!("{name}: {error}"))?;
            samples.iter_mut().zip(values).for_each(|(samples, value)| samples.0.push(value));
        }
    }
    let mut rows = vec![[""].into_iter().chain(figures).map(str::to_owned).collect::<Vec<_>>()];
    for ((name, _), samples) in contenders.iter().zip(&results) {
        rows.push([name.to_string()].into_iter().chain(samples.iter().map(Samples::to_string)).collect());
    }
    print!("{}", columns(&rows));
    Ok(results)
}

#[derive(Default)]
pub(crate) struct Report {
    rows: Vec<Vec<String>>,
    has_miss: bool,
}

impl Report {
    pub(crate) fn at_most(&mut self, figure: &str, value: f64, limit: f64) {
        self.add(figure, value, format!("at most {}", rate(limit)), value <= limit);
    }

    pub(crate) fn at_least(&mut self, figure: &str, value: f64, limit: f64) {
        self.add(figure, value, format!("at least {}", rate(limit)), value >= limit);
    }

    /// Prints the targets, and returns whether all were met.
    pub(crate) fn finish(self) -> bool {
        print!("\nTargets\n\n{}", columns(&self.rows));
        !self.has_miss
    }

    fn add(&mut self, figure: &str, value: f64, target: String, met: bool) {
        self.has_miss |= !met;
        self.rows.push(vec![figure.to_owned(), rate(value), target, if met { "met" } else { "MISSED" }.to_owned()]);
    }
}
