//! Lost packets, failed calls and other faults, judged as counts out of a total.
//!
//! The test is a quasi-likelihood one (McCullagh and Nelder, Generalized Linear Models): the deviance between two
//! counts, divided by the dispersion. The dispersion is 1 where faults come one at a time, and grows with their bursts.

use super::measure::Measure;
use super::noise::{MARGIN, critical_value};
use crate::Ratio;

/// A base without loss cannot show how long a burst is. This is 400 ms of one voice stream.
const ASSUMED_PACKET_BURST: f64 = 20.0;
const ASSUMED_CALL_BURST: f64 = 2.0;
/// As a share of one run, so that an outage in a small run is not taken for one burst.
const LARGEST_ASSUMED_BURST: f64 = 0.01;
/// A measured dispersion rests on the stretches or nights that had faults. Its degrees of freedom are their number and
/// a few more, so that one burst in the base cannot excuse an outage. They are capped, since faults come in spells.
const EXTRA_FREEDOM: usize = 3;
const MOST_FREEDOM: usize = 9;
/// With this many, Student's t is the normal distribution.
const FULL_FREEDOM: usize = 1000;

/// Faults out of a total, which is of packets or calls for a share, and of runs for a fault counter.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Count {
    pub(crate) faults: f64,
    pub(crate) total: f64,
}

impl Count {
    pub(crate) fn sum(counts: &[Self]) -> Self {
        let mut sum = Self::default();
        for count in counts {
            sum.faults += count.faults;
            sum.total += count.total;
        }
        sum
    }

    pub(crate) fn value(self) -> f64 {
        self.faults / self.total
    }
}

pub(crate) fn with_faults(counts: &[Count]) -> usize {
    counts.iter().filter(|count| count.faults > 0.0).count()
}

/// Pearson's estimate from counts that should be alike. Zero if they cannot show it.
pub(crate) fn dispersion(measure: Measure, counts: &[Count]) -> f64 {
    let mean = Count::sum(counts).value();
    let unit_variance = if measure.is_share() { mean * (1.0 - mean) } else { mean };
    if counts.len() < 2 || unit_variance <= 0.0 {
        return 0.0;
    }
    let mut squares = 0.0;
    for count in counts {
        squares += (count.faults - mean * count.total).powi(2) / (unit_variance * count.total);
    }
    squares / (counts.len() - 1) as f64
}

/// The dispersion that is allowed for even if the base shows less, in a run with this total.
pub(crate) fn assumed_dispersion(measure: Measure, total: f64) -> f64 {
    let burst = match measure {
        Measure::Share(Ratio::RtpLoss | Ratio::RtcpPeerLoss) => ASSUMED_PACKET_BURST,
        Measure::Share(_) => ASSUMED_CALL_BURST,
        _ => 1.0,
    };
    burst.min(LARGEST_ASSUMED_BURST * total)
}

/// What a base shows of how its faults come.
#[derive(Clone, Copy)]
pub(crate) struct Bursts {
    pub(crate) dispersion: f64,
    /// How many of its stretches or nights had faults.
    pub(crate) seen: usize,
}

impl Bursts {
    /// For a base that is likely to understate its dispersion.
    pub(crate) fn with_margin(self) -> Self {
        Self { dispersion: MARGIN * self.dispersion.max(1.0), ..self }
    }
}

/// Holds new counts against a base's.
pub(crate) struct CountTest {
    measure: Measure,
    base: Count,
    /// The largest deviance that is still noise.
    limit: f64,
}

impl CountTest {
    /// It is one of `tests` that are made together. `assumed` is the least dispersion to allow for.
    pub(crate) fn new(measure: Measure, base: Count, bursts: Bursts, assumed: f64, tests: usize) -> Self {
        let limit_of = |dispersion: f64, freedom: usize| dispersion.max(1.0) * critical_value(freedom, tests).powi(2);
        let mut limit = limit_of(assumed, FULL_FREEDOM);
        if bursts.seen > 0 {
            let freedom = (bursts.seen + EXTRA_FREEDOM).min(MOST_FREEDOM);
            limit = limit.max(limit_of(bursts.dispersion, freedom));
        }
        Self { measure, base, limit }
    }

    /// Above 1 if `new` is beyond the noise, in either direction.
    pub(crate) fn strength(&self, new: Count) -> f64 {
        let common = Count::sum(&[self.base, new]).value();
        let mut deviance = 0.0;
        for count in [self.base, new] {
            deviance += deviance_term(count.faults, common * count.total);
            if self.measure.is_share() {
                deviance += deviance_term(count.total - count.faults, (1.0 - common) * count.total);
            }
        }
        (deviance.max(0.0) / self.limit).sqrt()
    }

    /// The lowest and the highest value within the noise, for a new side with this total.
    pub(crate) fn band(&self, total: f64) -> [f64; 2] {
        let highest = if self.measure.is_share() { 1.0 } else { u64::MAX as f64 };
        [self.edge(0.0, total), self.edge(highest, total)]
    }

    /// Bisects between the base's value and `farthest`.
    fn edge(&self, farthest: f64, total: f64) -> f64 {
        let is_noise = |value: f64| self.strength(Count { faults: value * total, total }) <= 1.0;
        if is_noise(farthest) {
            return farthest;
        }
        let mut inside = self.base.value();
        let mut outside = farthest;
        for _ in 0..128 {
            let middle = inside.midpoint(outside);
            if is_noise(middle) {
                inside = middle;
            } else {
                outside = middle;
            }
        }
        inside
    }
}

fn deviance_term(seen: f64, expected: f64) -> f64 {
    if seen > 0.0 && expected > 0.0 { 2.0 * seen * (seen / expected).ln() } else { 0.0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOSS: Measure = Measure::Share(Ratio::RtpLoss);

    fn of_100(faults: f64) -> Count {
        Count { faults, total: 100.0 }
    }

    #[test]
    fn the_statistics_are_those_of_a_two_by_two_table() {
        // Worked by hand: Pearson's chi-square is 12.5, and G is 12.972.
        assert!((dispersion(LOSS, &[of_100(10.0), of_100(30.0)]) - 12.5).abs() < 1e-9);
        let test = CountTest { measure: LOSS, base: of_100(10.0), limit: 12.972 };
        assert!((test.strength(of_100(30.0)) - 1.0).abs() < 1e-4);
        assert!((test.band(100.0)[1] - 0.3).abs() < 1e-4);
    }
}
