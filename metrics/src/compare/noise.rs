//! How far a figure would move between two equal sides.

use statrs::distribution::{ContinuousCDF, StudentsT};
use statrs::statistics::Statistics;

use super::measure::Measure;

/// The chance that some figure of two equal sides is beyond its noise, in either direction.
pub(crate) const FALSE_ALARMS: f64 = 0.05;
/// With fewer stretches than this, a single run shows nothing of its noise.
const LEAST_STRETCHES: usize = 3;
/// Keeps a logarithm finite. It is below one nanosecond, and below any rate.
const SMALLEST: f64 = 1e-4;

/// One side's figure, read from all its samples together.
pub(super) struct Estimate {
    pub(super) value: f64,
    /// From each block alone, and from all blocks but that one.
    pub(super) each: Vec<Option<f64>>,
    pub(super) without_each: Vec<Option<f64>>,
    /// What was counted, and out of what.
    pub(super) events: f64,
    pub(super) extent: f64,
}

impl Estimate {
    /// Of a sum over a sum, given each block's terms.
    pub(super) fn of_quotient(terms: &[(f64, f64)]) -> Option<Self> {
        let (events, extent) = terms.iter().fold((0.0, 0.0), |sum, term| (sum.0 + term.0, sum.1 + term.1));
        let divide = |above: f64, below: f64| (below > 1e-9).then(|| above / below);
        Some(Self {
            value: divide(events, extent)?,
            each: terms.iter().map(|&(above, below)| divide(above, below)).collect(),
            without_each: terms.iter().map(|&(above, below)| divide(events - above, extent - below)).collect(),
            events,
            extent,
        })
    }
}

/// On the figure's scale: a difference if it is linear, and otherwise the logarithm of a factor.
#[derive(Clone, Copy)]
pub(super) struct Noise {
    deviation: f64,
    freedom: usize,
}

pub(crate) fn scaled(measure: Measure, value: f64) -> f64 {
    if measure.is_linear() { value } else { value.max(SMALLEST).ln() }
}

/// How many standard deviations one of `tests` differences must be, by Student's t and Bonferroni's bound.
pub(crate) fn critical_value(freedom: usize, tests: usize) -> f64 {
    let student = StudentsT::new(0.0, 1.0, freedom.max(1) as f64).expect("the parameters are above zero");
    student.inverse_cdf(1.0 - FALSE_ALARMS / 2.0 / tests.max(1) as f64)
}

impl Noise {
    /// From the spread between runs, pooled over both sides. `None` if neither has two runs with the figure.
    pub(super) fn between_runs(measure: Measure, sides: [(&Estimate, usize); 2]) -> Option<Self> {
        let spreads = sides
            .map(|(side, runs)| (Spread::of(&scale(measure, &side.each), &scale(measure, &side.without_each)), runs));
        let Spread { variance, freedom } =
            Spread::pooled(spreads.into_iter().filter_map(|(spread, runs)| spread.filter(|_| runs > 1)))?;
        // A single run's own stretches show a stall that the other side's runs did not have.
        let of_side = |(own, runs): (Option<Spread>, usize)| match own.filter(|_| runs == 1) {
            Some(own) => variance.max(own.variance / (own.freedom + 1) as f64),
            None => variance / runs as f64,
        };
        let variance = spreads.into_iter().map(of_side).sum();
        Some(Self::at_least_chance(measure, sides.map(|(side, _)| side), variance, freedom))
    }

    /// Two single runs cannot show how runs differ, so the spread between their stretches stands in for that. With
    /// `paired`, each stretch is held against its twin, which takes out what the profile itself varies over time.
    pub(super) fn within_runs(measure: Measure, sides: [&Estimate; 2], paired: bool) -> Option<Self> {
        let [base, new] = sides.map(|side| [scale(measure, &side.each), scale(measure, &side.without_each)]);
        let (spread, terms) = if paired {
            let minus = |a: &[Option<f64>], b: &[Option<f64>]| -> Vec<Option<f64>> {
                a.iter().zip(b).map(|(&a, &b)| Some(a? - b?)).collect()
            };
            (Spread::of(&minus(&new[0], &base[0]), &minus(&new[1], &base[1]))?, 1.0)
        } else {
            (Spread::pooled([Spread::of(&base[0], &base[1])?, Spread::of(&new[0], &new[1])?].into_iter())?, 2.0)
        };
        (spread.freedom + 1 >= LEAST_STRETCHES)
            .then(|| Self::at_least_chance(measure, sides, terms * spread.variance, spread.freedom))
    }

    /// The largest change that is still noise, when `tests` figures are judged together.
    pub(super) fn width(self, tests: usize) -> f64 {
        self.deviation * critical_value(self.freedom, tests)
    }

    /// Rare events can agree in a few blocks by luck, so a count's noise is at least Poisson's.
    fn at_least_chance(measure: Measure, [base, new]: [&Estimate; 2], variance: f64, freedom: usize) -> Self {
        let chance = match measure {
            Measure::Share(_) | Measure::Faults(_) => (base.events + new.events) / (base.extent * new.extent),
            _ => 0.0,
        };
        Self { deviation: variance.max(chance).sqrt(), freedom }
    }
}

fn scale(measure: Measure, values: &[Option<f64>]) -> Vec<Option<f64>> {
    let has_scale = |value: &f64| measure.is_linear() || *value > 0.0;
    values.iter().map(|value| Some(scaled(measure, value.filter(has_scale)?))).collect()
}

/// Of one block's figure.
#[derive(Clone, Copy)]
struct Spread {
    variance: f64,
    freedom: usize,
}

impl Spread {
    /// The larger of two estimates. The blocks' own variance is sound for a median. The jackknife sees a tail that
    /// one stall has made.
    fn of(each: &[Option<f64>], without_each: &[Option<f64>]) -> Option<Self> {
        let freedom = each.iter().flatten().count().checked_sub(1).filter(|&freedom| freedom > 0)?;
        let others = without_each.iter().flatten().count().saturating_sub(1) as f64;
        let jackknife = without_each.iter().flatten().variance() * others * others;
        Some(Self { variance: each.iter().flatten().variance().max(jackknife), freedom })
    }

    fn pooled(spreads: impl Iterator<Item = Self>) -> Option<Self> {
        let add = |(sum, freedom): (f64, usize), next: Self| {
            (sum + next.variance * next.freedom as f64, freedom + next.freedom)
        };
        let (sum, freedom) = spreads.fold((0.0, 0), add);
        (freedom > 0).then(|| Self { variance: sum / freedom as f64, freedom })
    }
}
