//! Tables of repeated measurements, and the targets that they are held against.

use mcptt_metrics::Steal;
use mcptt_metrics::format::{columns, rate};

/// A measurement is taken again if a hypervisor took more of the CPU time than this, whoever is being measured.
const MOST_STEAL: f64 = 0.03;
const ATTEMPTS: u32 = 3;

/// One figure, measured once in each round.
#[derive(Clone, Default)]
pub(crate) struct Samples(pub(crate) Vec<f64>);

impl Samples {
    pub(crate) fn median(&self) -> f64 {
        let sorted = self.sorted();
        sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
    }

    /// Round by round, since a round's two figures share the machine's mood.
    pub(crate) fn over(&self, other: &Self) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(above, below)| above / below).collect())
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
    let mut worst_steal = 0.0;
    for _ in 0..rounds {
        for ((name, contender), samples) in contenders.iter().zip(&mut results) {
            let (values, steal) = undisturbed(|| measure(contender)).map_err(|error| format!("{name}: {error}"))?;
            worst_steal = steal.max(worst_steal);
            samples.iter_mut().zip(values).for_each(|(samples, value)| samples.0.push(value));
        }
    }
    let mut rows = vec![[""].into_iter().chain(figures).map(str::to_owned).collect::<Vec<_>>()];
    for ((name, _), samples) in contenders.iter().zip(&results) {
        rows.push([name.to_string()].into_iter().chain(samples.iter().map(Samples::to_string)).collect());
    }
    print!("{}", columns(&rows));
    if worst_steal > MOST_STEAL {
        println!("warning: a hypervisor took up to {:.0}% of the CPU time, in every attempt", 100.0 * worst_steal);
    }
    Ok(results)
}

/// With the share of time that was stolen.
fn undisturbed<T>(mut measure: impl FnMut() -> crate::Result<T>) -> crate::Result<(T, f64)> {
    let mut attempt = 1;
    loop {
        let (steal, values) = (Steal::from_now(), measure());
        match steal.share().unwrap_or(0.0) {
            share if share <= MOST_STEAL || attempt == ATTEMPTS => return Ok((values?, share)),
            _ => attempt += 1,
        }
    }
}

#[derive(Default)]
pub(crate) struct Report {
    rows: Vec<Vec<String>>,
    has_miss: bool,
}

impl Report {
    pub(crate) fn at_most(&mut self, figure: &str, value: &Samples, limit: f64) {
        self.add(figure, value, format!("at most {}", rate(limit)), value.median() <= limit);
    }

    pub(crate) fn at_least(&mut self, figure: &str, value: &Samples, limit: f64) {
        self.add(figure, value, format!("at least {}", rate(limit)), value.median() >= limit);
    }

    /// Prints the targets, and returns whether all were met.
    pub(crate) fn finish(self) -> bool {
        if !self.rows.is_empty() {
            print!("\nTargets\n\n{}", columns(&self.rows));
        }
        !self.has_miss
    }

    fn add(&mut self, figure: &str, value: &Samples, target: String, met: bool) {
        self.has_miss |= !met;
        self.rows.push(vec![
            figure.to_owned(),
            value.to_string(),
            target,
            if met { "met" } else { "MISSED" }.to_owned(),
        ]);
    }
}
