//! Judges one figure of the two sides.

use super::measure::Measure;
use super::noise::{Noise, is_long_enough};
use super::samples::{Samples, Scope};
use super::{BadRun, Change, Judgement, Rules};

/// What every figure of a comparison is judged under.
#[derive(Clone, Copy)]
pub(super) struct Terms<'a> {
    pub(super) rules: &'a Rules,
    pub(super) is_same_load: bool,
    pub(super) is_same_seed: bool,
}

/// A figure of both sides, before it is known how many are judged.
pub(super) struct Figure<'a> {
    pub(super) name: String,
    pub(super) is_wanted: bool,
    measure: Measure,
    base: &'a Samples,
    new: &'a Samples,
    /// `None` if either side has too little data.
    noise: Option<Noise>,
    terms: Terms<'a>,
}

/// Those that either side has.
pub(super) fn figures<'a>(scope: Scope, base: &'a Samples, new: &'a Samples, terms: Terms<'a>) -> Vec<Figure<'a>> {
    let mut figures = Vec::new();
    for measure in Measure::all() {
        let name = match scope {
            Scope::WholeRun => measure.name(),
            Scope::Storm if measure.is_followed_in_storm() => format!("during.{}", measure.name()),
            Scope::Storm => continue,
        };
        let is_named = terms.rules.names(&name);
        if !is_shown(measure, base, is_named) && !is_shown(measure, new, is_named) {
            continue;
        }
        let is_wanted = if terms.rules.only.is_empty() {
            !measure.is_of_generator() || has_threshold(new, &name)
        } else {
            is_named
        };
        let has_enough = |side: &Samples| side.value(measure).is_some() && side.whole.has_enough(measure);
        let noise =
            if has_enough(base) && has_enough(new) { Noise::of(measure, base, new, terms.is_same_seed) } else { None };
        figures.push(Figure { name, is_wanted, measure, base, new, noise, terms });
    }
    figures
}

/// A fault counter at zero is left out, unless it was asked for and had the chance to rise.
fn is_shown(measure: Measure, side: &Samples, is_named: bool) -> bool {
    match measure {
        Measure::Faults(counter) => {
            side.whole.counter(counter) > 0 || is_named && side.whole.counter(counter.population()) > 0
        }
        _ => side.value(measure).is_some(),
    }
}

/// On any statistic of the same histogram.
fn has_threshold(side: &Samples, name: &str) -> bool {
    let stem = name.rsplit_once('.').map_or(name, |(stem, _)| stem);
    side.runs[0].stored.summary.thresholds.iter().any(|threshold| threshold.key.starts_with(stem))
}

impl Figure<'_> {
    pub(super) fn is_tested(&self) -> bool {
        self.is_wanted && self.noise.is_some()
    }

    /// A count can be a regression against any base, but a base too short to show its noise cannot clear it.
    pub(super) fn can_pass(&self) -> bool {
        self.is_tested() && (is_long_enough(self.base) || is_long_enough(self.new))
    }

    /// It is one of `tests` figures that are judged together.
    pub(super) fn judge(&self, tests: usize) -> Change {
        let base = self.base.value(self.measure);
        let new = self.new.value(self.measure);
        let noise = self.noise.as_ref().map(|noise| noise.band(self.measure, &self.new.runs, tests));
        let mut change = Change {
            figure: self.name.clone(),
            unit: self.measure.unit(),
            base,
            new,
            change: None,
            noise,
            judgement: Judgement::NotJudged,
            bad_run: None,
            is_count: self.measure.is_count(),
        };
        let Some(base) = base else { return change };
        if let Some(new) = new
            && base > 0.0
        {
            change.change = Some(new / base - 1.0);
        }
        if !self.is_wanted {
            return change;
        }
        change.judgement = self.judgement(base, new, noise);
        if change.judgement != Judgement::Regression {
            change.bad_run = self.bad_run(base, tests);
        }
        if change.bad_run.is_some() {
            change.judgement = Judgement::Regression;
        }
        change
    }

    fn judgement(&self, base: f64, new: Option<f64>, noise: Option<[f64; 2]>) -> Judgement {
        let Some(new) = new else {
            // What the same load no longer brings about has stopped working.
            let was_there = !self.measure.is_of_relay() && self.base.whole.has_enough(self.measure);
            return if was_there && self.terms.is_same_load { Judgement::Regression } else { Judgement::NotJudged };
        };
        let Some([low, high]) = noise else { return Judgement::TooLittleData };
        if (low..=high).contains(&new) {
            // Noise that would hide a tenfold rise cannot clear a figure that has more than doubled.
            let is_blind = !self.measure.is_count() && high >= 10.0 * base && new > 2.0 * base;
            return if is_blind { Judgement::TooLittleData } else { Judgement::WithinNoise };
        }
        match self.measure.is_worse(base, new, self.terms.rules.tolerance) {
            Some(true) => Judgement::Regression,
            Some(false) => Judgement::Improvement,
            None => Judgement::WithinTolerance,
        }
    }

    /// The first run of a new set that is a regression by itself. The other runs would water it down.
    fn bad_run(&self, base: f64, tests: usize) -> Option<BadRun> {
        let noise = self.noise.as_ref()?;
        let runs = &self.new.runs;
        if runs.len() == 1 {
            return None;
        }
        for run in runs {
            let Some(value) = run.value(self.measure) else { continue };
            if !run.whole.has_enough(self.measure) {
                continue;
            }
            let band = noise.band(self.measure, std::slice::from_ref(run), tests * runs.len());
            if self.judgement(base, Some(value), Some(band)) == Judgement::Regression {
                return Some(BadRun { path: run.stored.path.to_string_lossy().into_owned(), value });
            }
        }
        None
    }
}
