//! The search for the highest load that still meets the thresholds.

mod blame;
mod bracket;
mod load;

use std::error::Error;
use std::path::Path;
use std::time::{Duration, Instant};

use bracket::{Bracket, Probe};
use load::Load;
pub(crate) use load::Options;
use mcptt_metrics::{LabelledRun, Limit, Outcome, Run, Search, Trial, combined_notes, format};
use mcptt_settings::{Settings, printable};

use super::follower::Follower;
use super::hosts::Hosts;

/// TS 22.179 clause 6.15.3.2 sets its limits for nodes at no more than this share of their capacity.
const PLANNING_SHARE: f64 = 0.7;
const REST_POLL: Duration = Duration::from_millis(20);

pub(crate) struct Searcher<'a> {
    options: Options,
    load: Load,
    bracket: Bracket,
    result: Search,
    /// What each trial's result says of its run, in the order of `result.trials`.
    runs: Vec<Run>,
    /// Of the search itself. The result also has those of the trials that its answer rests on.
    own_notes: Vec<String>,
    hosts: &'a mut Hosts,
}

impl<'a> Searcher<'a> {
    /// It refuses a search that cannot mean anything.
    pub(crate) fn new(settings: Settings, options: Options, hosts: &'a mut Hosts) -> Result<Self, Box<dyn Error>> {
        let (load, range) = Load::new(settings, &options, hosts.count())?;
        Ok(Self {
            options,
            bracket: Bracket::new(range, load.has_short()),
            result: Search::new(&load.key),
            load,
            runs: Vec::new(),
            own_notes: Vec::new(),
            hosts,
        })
    }

    pub(crate) fn profile_name(&self) -> Result<String, mcptt_settings::Error> {
        let first = self.load.profile(Probe { value: self.bracket.range.start, is_long: true })?;
        Ok(first.name().to_owned())
    }

    /// Each trial gets a folder in `folder`. After an error, the result has the trials so far.
    pub(crate) fn run(mut self, folder: &Path, follower: &mut impl Follower) -> (Search, Result<(), Box<dyn Error>>) {
        let ending = self.narrow_bracket(folder, follower);
        if !self.result.partial {
            self.note_contradiction();
            self.try_planning_figure(folder, follower);
        }
        self.gather_notes();
        (self.result, ending)
    }

    fn narrow_bracket(&mut self, folder: &Path, follower: &mut impl Follower) -> Result<(), Box<dyn Error>> {
        while let Some(probe) = self.bracket.next() {
            let trials = self.result.trials.len();
            if trials >= self.options.max_trials {
                self.result
                    .reasons
                    .push(format!("the search stopped at its limit of {trials} trials; raise --max-trials"));
                return Ok(());
            }
            let outcome = self.trial(probe, folder, follower)?;
            self.bracket.add(probe, outcome);
            self.conclude();
            self.gather_notes();
            self.result.save(folder)?;
        }
        self.result.partial = false;
        self.conclude();
        Ok(())
    }

    fn note_contradiction(&mut self) {
        let passed = self.result.trials.iter().filter(|trial| trial.outcome == Outcome::Pass);
        if let Some(highest) = passed.map(|trial| trial.value).reduce(f64::max)
            && self.result.upper.is_some_and(|upper| highest > upper)
        {
            self.own_notes.push(format!(
                "a trial passed at {}, although a lower load did not, so the capacity depends on how long the load \
                lasts, or it changed during the search",
                format::load(highest)
            ));
        }
    }

    /// It is run too, so that the curve has the latencies to plan with. It cannot move the bracket.
    fn try_planning_figure(&mut self, folder: &Path, follower: &mut impl Follower) {
        const ROUNDING: f64 = 1e-9;
        let Some(lower) = self.result.lower else { return };
        let range = self.bracket.range;
        let value = match range.grain {
            Some(grain) => (lower * PLANNING_SHARE / grain + ROUNDING).floor() * grain,
            None => range.round(lower * PLANNING_SHARE),
        };
        if value <= 0.0 {
            return;
        }
        self.result.planning = Some(value);
        let probe = Probe { value, is_long: true };
        if self.load.profile(probe).is_err() {
            return;
        }
        while self.bracket.belief(probe).is_none() {
            match self.trial(probe, folder, follower) {
                Ok(outcome) => self.bracket.add(probe, outcome),
                Err(error) => {
                    self.own_notes.push(format!("the trial of the planning figure did not count: {error}"));
                    return;
                }
            }
        }
    }

    fn trial(&mut self, probe: Probe, folder: &Path, follower: &mut impl Follower) -> Result<Outcome, Box<dyn Error>> {
        if self.result.trials.last().is_some_and(|trial| trial.outcome != Outcome::Pass) {
            rest(Duration::from_nanos(self.options.rest), follower);
        }
        if follower.was_interrupted() {
            return Err("it was interrupted".into());
        }
        let profile = self.load.profile(probe)?;
        let name = format!("{:03}", self.result.trials.len() + 1);
        let summary = self.hosts.run(&profile, &folder.join(&name), follower)?;
        let (outcome, reasons) = blame::judge(&summary, probe.is_long, profile.has_target());

        let key = printable(&self.load.key);
        let value = format::load(probe.value);
        let length = format::micros(summary.measured_s * 1e6);
        let because = reasons.first().map_or(String::new(), |reason| format!(" ({})", printable(reason)));
        follower.tell(&format!("trial {name}: {key} = {value} for {length}: {}{because}", outcome.name()));
        self.keep_run(&summary.run);
        self.result.trials.push(Trial::new(probe.value, name, &summary, outcome, reasons));

        let causes = printable(&summary.reasons.join("; "));
        if summary.run.partial {
            return Err(causes.into());
        }
        if outcome == Outcome::Undecided && probe.is_long {
            return Err(format!(
                "at {value}, {causes}; raise --from and --min or the duration, or remove that threshold"
            )
            .into());
        }
        Ok(outcome)
    }

    /// The first trial's run stands for the search's.
    fn keep_run(&mut self, run: &Run) {
        if self.runs.is_empty() {
            self.result.run = run.clone();
            if run.relay_mode == "embedded" {
                self.own_notes
                    .push("the target is the embedded relay, which shares this host with the generator".into());
            }
        }
        let grown = "ues.count was raised for the values that needed more UEs".to_owned();
        let varies_ues = matches!(self.load.key.as_str(), "streams" | "ues.count");
        if !varies_ues && run.ues != self.result.run.ues && !self.own_notes.contains(&grown) {
            self.own_notes.push(grown);
        }
        self.runs.push(run.clone());
    }

    /// A note on a trial that was overruled would mislead, so only the trials at the bracket's ends are heard.
    fn gather_notes(&mut self) {
        let ends = self.bracket.ends();
        let deciding = [ends.lower.map(|lower| (lower, Outcome::Pass)), ends.upper];
        let mut runs: Vec<LabelledRun<'_>> = Vec::new();
        for (value, outcome) in deciding.into_iter().flatten() {
            let is_it = |trial: &Trial| trial.value == value && trial.outcome == outcome;
            if let Some(index) = self.result.trials.iter().rposition(is_it) {
                let label = format!("trial {} at {}", self.result.trials[index].folder, format::load(value));
                runs.push((label, &self.runs[index]));
            }
        }
        self.result.notes = combined_notes(&runs);
        self.result.notes.extend_from_slice(&self.own_notes);
    }

    /// Brings the result up to date with the bracket.
    fn conclude(&mut self) {
        let ends = self.bracket.ends();
        let result = &mut self.result;
        result.lower = ends.lower;
        result.upper = ends.upper.map(|(value, _)| value);
        result.limit = match ends.upper {
            Some((_, Outcome::Fail)) => Some(Limit::Target),
            Some(_) => Some(Limit::Generator),
            None if result.partial => None,
            None => Some(Limit::Range),
        };
        let decisive = result.trials.iter().rfind(|trial| Some((trial.value, trial.outcome)) == ends.upper);
        result.first_broken = match decisive {
            Some(trial) if trial.outcome == Outcome::Fail => blame::worst_miss(&trial.thresholds),
            _ => None,
        };
        result.reasons = decisive.map_or(Vec::new(), |trial| trial.reasons.clone());
        if result.limit == Some(Limit::Range) {
            result.reasons.push("that is as high as --max and the profile allow".to_owned());
        }
    }
}

/// Gives the target time to recover from a bad trial.
fn rest(time: Duration, follower: &impl Follower) {
    let end = Instant::now() + time;
    while Instant::now() < end && !follower.was_interrupted() {
        std::thread::sleep(REST_POLL);
    }
}
