//! Which trial to make next. It follows from the trials so far alone, so the method can be tested without a network.
//!
//! Short trials double or halve the value until one end passes and the other does not, and then bisect. Long trials
//! confirm both ends. If an end does not hold, they step away from it in widening steps, and bisect again.

use mcptt_metrics::Outcome;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Probe {
    pub(super) value: f64,
    pub(super) is_long: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Range {
    pub(super) start: f64,
    pub(super) min: f64,
    pub(super) max: f64,
    /// The width of the final bracket, as a share of its lower end.
    pub(super) precision: f64,
    /// What every value is a multiple of, if the key takes only whole numbers.
    pub(super) grain: Option<f64>,
}

impl Range {
    /// To a value that the key takes, and that reads well.
    pub(super) fn round(&self, value: f64) -> f64 {
        let digits = if self.precision < 0.02 { 4 } else { 2 };
        let short: f64 = format!("{value:.digits$e}").parse().unwrap_or(value);
        self.grain.map_or(short, |grain| (short / grain).round() * grain)
    }

    /// At least one grain away, unless the range ends first.
    fn step(&self, from: f64, factor: f64) -> f64 {
        let grain = self.grain.unwrap_or(0.0);
        let rounded = self.round(from * factor);
        let next = if factor > 1.0 { rounded.max(from + grain) } else { rounded.min(from - grain) };
        next.clamp(self.min, self.max)
    }

    /// `None` once the bracket is narrow enough.
    fn between(&self, lower: f64, upper: f64) -> Option<f64> {
        let middle = self.round((lower * upper).sqrt());
        let is_wide = upper > lower * (1.0 + self.precision + 1e-9);
        let is_inside = lower < middle && middle < upper;
        (is_wide && is_inside).then_some(middle)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Ends {
    pub(super) lower: Option<f64>,
    /// With whose fault it is.
    pub(super) upper: Option<(f64, Outcome)>,
}

pub(super) struct Bracket {
    pub(super) range: Range,
    trials: Vec<(Probe, Outcome)>,
    /// Short trials are of use for this profile.
    has_short: bool,
}

impl Bracket {
    pub(super) fn new(range: Range, has_short: bool) -> Self {
        Self { range, trials: Vec::new(), has_short }
    }

    pub(super) fn add(&mut self, probe: Probe, outcome: Outcome) {
        if outcome == Outcome::Undecided {
            self.has_short = false;
        } else {
            self.trials.push((probe, outcome));
        }
    }

    /// `None` when the search is over.
    pub(super) fn next(&self) -> Option<Probe> {
        if let Some(&(last, _)) = self.trials.last()
            && self.belief(last).is_none()
            && (last.is_long || self.has_short)
        {
            return Some(last);
        }
        if let Some(value) = self.next_short() {
            return Some(Probe { value, is_long: false });
        }
        let value = self.next_long()?;
        Some(Probe { value, is_long: true })
    }

    /// The best that is known: what long trials have shown, and what short ones have within that.
    pub(super) fn ends(&self) -> Ends {
        let long = self.ends_of(true);
        let short = self.ends_of(false);
        let is_inside = |value: f64| long.lower < Some(value) && long.upper.is_none_or(|(upper, _)| value < upper);
        Ends {
            lower: long.lower.or(short.lower.filter(|&lower| is_inside(lower))),
            upper: long.upper.or(short.upper.filter(|&(upper, _)| is_inside(upper))),
        }
    }

    /// One good trial is believed. A bad one needs a second that agrees, of three at the most.
    pub(super) fn belief(&self, probe: Probe) -> Option<Outcome> {
        let mut outcomes = Vec::new();
        for &(tried, outcome) in &self.trials {
            if tried == probe {
                outcomes.push(outcome);
            }
        }
        let count = |wanted: Outcome| outcomes.iter().filter(|&&outcome| outcome == wanted).count();
        let agreed =
            [Outcome::Pass, Outcome::Fail, Outcome::Generator].into_iter().find(|&outcome| count(outcome) >= 2);
        match outcomes[..] {
            [Outcome::Pass] => Some(Outcome::Pass),
            // Three different answers convict nobody but our own measuring.
            [_, _, _, ..] => agreed.or(Some(Outcome::Generator)),
            _ => agreed,
        }
    }

    fn beliefs(&self, is_long: bool) -> impl Iterator<Item = (f64, Outcome)> {
        let probes = self.trials.iter().map(|&(probe, _)| probe).filter(move |probe| probe.is_long == is_long);
        probes.filter_map(|probe| Some((probe.value, self.belief(probe)?)))
    }

    fn ends_of(&self, is_long: bool) -> Ends {
        let bad = self.beliefs(is_long).filter(|&(_, outcome)| outcome != Outcome::Pass);
        let upper = bad.min_by(|(one, _), (other, _)| one.total_cmp(other));
        let values = self.beliefs(is_long).map(|(value, _)| value);
        let below = values.filter(|&value| upper.is_none_or(|(upper, _)| value < upper));
        Ends { lower: below.reduce(f64::max), upper }
    }

    fn next_short(&self) -> Option<f64> {
        if !self.has_short {
            return None;
        }
        self.advance(self.ends_of(false), self.range.start, |_| 2.0)
    }

    fn next_long(&self) -> Option<f64> {
        let short = self.ends_of(false);
        let long = self.ends_of(true);
        let short_upper = short.upper.map(|(value, _)| value);
        if long.upper.is_none() && long.lower.is_some() && short_upper > long.lower {
            return short_upper;
        }
        let first = short.lower.or(short_upper).unwrap_or(self.range.start);
        if !self.has_short {
            return self.advance(long, first, |_| 2.0);
        }
        // Each step is as wide as all before it, so a long way takes few trials.
        let narrowest = 1.0 + 0.8 * self.range.precision;
        let widening = |from: f64| (from / first).max(first / from).clamp(narrowest, 2.0);
        self.advance(long, first, widening)
    }

    fn advance(&self, ends: Ends, first: f64, factor: impl Fn(f64) -> f64) -> Option<f64> {
        let range = &self.range;
        match (ends.lower, ends.upper.map(|(value, _)| value)) {
            (None, None) => Some(first),
            (Some(lower), None) => Some(range.step(lower, factor(lower))).filter(|&next| next > lower),
            (None, Some(upper)) => Some(range.step(upper, 1.0 / factor(upper))).filter(|&next| next < upper),
            (Some(lower), Some(upper)) => range.between(lower, upper),
        }
    }
}

#[cfg(test)]
mod tests {
    use Outcome::*;

    use super::*;

    const RANGE: Range = Range { start: 100.0, min: 1.0, max: 100_000.0, precision: 0.05, grain: None };

    /// The target gets each trial's number too.
    fn search(range: Range, target: impl Fn(usize, Probe) -> Outcome) -> (Ends, Vec<Probe>) {
        let mut bracket = Bracket::new(range, true);
        let mut probes = Vec::new();
        while let Some(probe) = bracket.next() {
            bracket.add(probe, target(probes.len(), probe));
            probes.push(probe);
            assert!(probes.len() < 80, "{probes:?}");
        }
        (bracket.ends(), probes)
    }

    fn up_to(capacity: f64, probe: Probe) -> Outcome {
        if probe.value <= capacity { Pass } else { Fail }
    }

    #[track_caller]
    fn holds(capacity: f64, (ends, probes): &(Ends, Vec<Probe>)) {
        let lower = ends.lower.unwrap();
        let (upper, outcome) = ends.upper.unwrap();
        assert!(
            lower <= capacity && capacity < upper && upper <= lower * 1.0501 && outcome == Fail,
            "{capacity}: {ends:?}"
        );
        let long_ones = |value| probes.iter().filter(|&&probe| probe == Probe { value, is_long: true }).count();
        assert!(long_ones(lower) >= 1 && long_ones(upper) >= 2, "{probes:?}");
    }

    #[test]
    fn the_bracket_holds_the_capacity_whichever_trial_has_a_glitch() {
        for capacity in [1.5, 37.0, 100.0, 101.0, 1234.0, 77_000.0] {
            let clean = search(RANGE, |_, probe| up_to(capacity, probe));
            holds(capacity, &clean);
            assert_eq!(clean.1.iter().filter(|probe| probe.is_long).count(), 3);
            for (glitch, outcome) in (0..clean.1.len()).flat_map(|trial| [(trial, Fail), (trial, Generator)]) {
                holds(
                    capacity,
                    &search(RANGE, |trial, probe| if trial == glitch { outcome } else { up_to(capacity, probe) }),
                );
            }
        }
    }

    #[test]
    fn long_trials_overrule_short_ones_in_both_directions() {
        for short_capacity in [90.0, 960.0, 1100.0, 9000.0, 1e9, 0.0] {
            holds(1000.0, &search(RANGE, |_, probe| up_to(if probe.is_long { 1000.0 } else { short_capacity }, probe)));
        }
    }

    #[test]
    fn a_profile_that_short_trials_cannot_judge_gets_long_ones() {
        let found = search(RANGE, |_, probe| if probe.is_long { up_to(700.0, probe) } else { Undecided });
        holds(700.0, &found);
        assert_eq!(found.1.iter().filter(|probe| !probe.is_long).count(), 1);
    }

    #[test]
    fn whole_numbers_end_one_grain_apart() {
        let (ends, probes) = search(Range { grain: Some(2.0), min: 2.0, ..RANGE }, |_, probe| up_to(9.0, probe));
        assert_eq!(ends, Ends { lower: Some(8.0), upper: Some((10.0, Fail)) });
        assert!(probes.iter().all(|probe| probe.value % 2.0 == 0.0));
    }

    #[test]
    fn the_range_and_the_generator_end_a_search_too() {
        assert_eq!(search(RANGE, |_, _| Pass).0, Ends { lower: Some(100_000.0), upper: None });
        assert_eq!(search(RANGE, |_, _| Fail).0, Ends { lower: None, upper: Some((1.0, Fail)) });
        let (ends, _) = search(RANGE, |_, probe| if probe.value <= 400.0 { Pass } else { Generator });
        assert_eq!((ends.lower, ends.upper.unwrap().1), (Some(400.0), Generator));
    }
}
