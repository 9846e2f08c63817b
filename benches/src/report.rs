//! Tables of repeated measurements, and the targets that they are held against.

use mcptt_metrics::Steal;
use mcptt_metrics::format::{columns, rate};

/// A trial is made again if it fails, or if a hypervisor took more of the CPU time than this, whoever is being measured.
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
    let mut disturbances = Disturbances::default();
    for _ in 0..rounds {
        for ((name, contender), samples) in contenders.iter().zip(&mut results) {
            let values = disturbances.outlast(|| measure(contender)).map_err(|error| format!("{name}: {error}"))?;
            for (samples, value) in samples.iter_mut().zip(values) {
                samples.0.push(value);
            }
        }
    }
    let mut rows = vec![[""].into_iter().chain(figures).map(str::to_owned).collect::<Vec<_>>()];
    for ((name, _), samples) in contenders.iter().zip(&results) {
        rows.push([name.to_string()].into_iter().chain(samples.iter().map(Samples::to_string)).collect());
    }
    print!("{}", columns(&rows));
    disturbances.print(rounds as usize * contenders.len());
    Ok(results)
}

/// Why trials of one table had to be made again.
#[derive(Default)]
struct Disturbances {
    /// The first line of each one's error.
    failures: Vec<String>,
    stolen: u32,
    /// The largest share that was stolen from a trial that counts.
    worst_steal: f64,
}

impl Disturbances {
    /// It fails only if no attempt has given a figure.
    fn outlast<T>(&mut self, mut measure: impl FnMut() -> crate::Result<T>) -> crate::Result<T> {
        let mut best: Option<(T, f64)> = None;
        for attempt in 1..=ATTEMPTS {
            let steal = Steal::from_now();
            let result = measure();
            let share = steal.share().unwrap_or(0.0);
            match result {
                Ok(values) if best.as_ref().is_none_or(|(_, least)| share < *least) => best = Some((values, share)),
                Ok(_) => {}
                Err(error) if attempt == ATTEMPTS && best.is_none() => return Err(error),
                Err(error) => {
                    self.failures.push(error.to_string().lines().next().unwrap_or_default().to_owned());
                    continue;
                }
            }
            if share <= MOST_STEAL {
                break;
            }
            self.stolen += 1;
        }
        let (values, share) = best.expect("the last attempt has returned its error otherwise");
        self.worst_steal = self.worst_steal.max(share);
        Ok(values)
    }

    fn print(&self, trials: usize) {
        let (failed, stolen) = (self.failures.len(), self.stolen);
        println!("{trials} trials. Attempts that failed: {failed}. Attempts that a hypervisor disturbed: {stolen}");
        for failure in &self.failures {
            println!("  failed: {failure}");
        }
        if self.worst_steal > MOST_STEAL {
            println!(
                "warning: a hypervisor took up to {:.0}% of the CPU time, in every attempt",
                100.0 * self.worst_steal
            );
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

#[test]
fn a_trial_that_fails_is_made_again_and_counted() {
    let mut disturbances = Disturbances::default();
    let mut results = [Err("disturbed\nby much".into()), Ok(7), Ok(7)].into_iter();
    assert_eq!(disturbances.outlast(|| results.next().unwrap()).unwrap(), 7);
    assert_eq!(disturbances.failures, ["disturbed"]);
    assert!(disturbances.outlast::<u32>(|| Err("broken".into())).is_err());
}
