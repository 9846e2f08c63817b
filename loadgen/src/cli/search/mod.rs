//! The `search` command: the highest load that still meets the thresholds.

mod blame;
mod bracket;
mod load;

use std::error::Error;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use bracket::{Bracket, Probe};
use clap::Args;
use load::Load;
use mcptt_metrics::{LabelledRun, Limit, Outcome, Run, Search, Trial, combined_notes, format};
use mcptt_settings::{parse, printable};

use super::folders::{Destination, announce};
use super::hosts::Hosts;
use super::watch::{self, Watcher};
use super::{Exit, ProfileArguments, print, say};

/// TS 22.179 clause 6.15.3.2 sets its limits for nodes at no more than this share of their capacity.
const PLANNING_SHARE: f64 = 0.7;
const REST_POLL: Duration = Duration::from_millis(20);

#[derive(Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    pub(super) profile: ProfileArguments,
    /// The key of the load, such as private_calls.rate, streams, group_calls.members or sap_flood.rate
    #[arg(long, value_name = "KEY")]
    vary: String,
    /// The first value to try [default: the profile's]
    #[arg(long, value_name = "VALUE", value_parser = above_zero)]
    from: Option<f64>,
    /// The lowest value to try [default: a 64th of the first]
    #[arg(long, value_name = "VALUE", value_parser = above_zero)]
    min: Option<f64>,
    /// The highest value to try [default: 1,024 times the first]
    #[arg(long, value_name = "VALUE", value_parser = above_zero)]
    max: Option<f64>,
    /// How far apart the ends of the bracket may be
    #[arg(long, value_name = "SHARE", default_value = "5%", value_parser = precision)]
    precision: f64,
    /// The length of a short trial. A long one takes the profile's duration
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = |text: &str| parse::duration_in("100ms", "1d")(text))]
    short: u64,
    /// The pause after a bad trial, for the target to recover
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = |text: &str| parse::duration_in("0", "1h")(text))]
    rest: u64,
    /// The search ends unfinished after so many trials
    #[arg(long, value_name = "N", default_value = "80", value_parser = clap::value_parser!(u16).range(1..=999))]
    max_trials: u16,
    /// The result folder, which must be absent or empty [default: results/PROFILE-search-TIME]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    #[command(flatten)]
    watch: watch::Arguments,
}

fn above_zero(text: &str) -> Result<f64, String> {
    let value = if text.ends_with('%') { parse::share(text)? } else { parse::number(text)? };
    if value > 0.0 { Ok(value) } else { Err("it must be above zero".to_owned()) }
}

fn precision(text: &str) -> Result<f64, String> {
    parse::share(text).and_then(|share| if share >= 0.001 { Ok(share) } else { Err("the finest is 0.1%".to_owned()) })
}

struct Searcher<'a> {
    arguments: &'a Arguments,
    load: Load,
    bracket: Bracket,
    result: Search,
    /// What each trial's result says of its run, in the order of `result.trials`.
    runs: Vec<Run>,
    /// Of the search itself. The result also has those of the trials that its answer rests on.
    own_notes: Vec<String>,
    folder: Destination,
    watcher: Watcher,
    hosts: &'a mut Hosts,
}

pub(super) fn search(arguments: &Arguments, hosts: &mut Hosts) -> super::Outcome {
    let (load, range) = Load::new(arguments, hosts.count())?;
    let watcher = Watcher::new(&arguments.watch, false)?;
    let name = load.profile(Probe { value: range.start, is_long: true })?.name().to_owned();
    let folder = Destination::empty(arguments.out.as_deref(), &format!("{name}-search"))?;
    let (bracket, result) = (Bracket::new(range, load.has_short()), Search::new(&load.key));
    let mut searcher =
        Searcher { arguments, load, bracket, result, runs: Vec::new(), own_notes: Vec::new(), folder, watcher, hosts };
    let ending = searcher.run();
    searcher.gather_notes();
    let Searcher { mut result, folder, watcher, .. } = searcher;
    let has_broken_off = ending.is_err();
    match ending {
        Err(error) if result.trials.is_empty() => return Err(error),
        Err(error) => result.reasons.push(format!("the search stopped: {error}")),
        Ok(()) => {}
    }
    let saved = result.save(&folder.path).inspect_err(|error| say(&format!("error: {error}")));
    print(&if arguments.profile.json { result.to_json() } else { result.to_string() });
    announce(&folder.path, arguments.profile.json);
    Ok(match result.limit {
        _ if watcher.was_interrupted() => Exit::Interrupted,
        _ if has_broken_off || saved.is_err() => Exit::BadInput,
        None | Some(Limit::Generator) => Exit::Invalid,
        _ if result.partial => Exit::Invalid,
        _ if result.lower.is_none() => Exit::Fail,
        _ => Exit::Pass,
    })
}

impl Searcher<'_> {
    fn run(&mut self) -> Result<(), Box<dyn Error>> {
        while let Some(probe) = self.bracket.next() {
            if self.result.trials.len() >= self.arguments.max_trials.into() {
                self.result
                    .reasons
                    .push(format!("it has made the {} trials of --max-trials", self.result.trials.len()));
                return Ok(());
            }
            let outcome = self.trial(probe)?;
            self.bracket.add(probe, outcome);
            self.conclude();
            self.gather_notes();
            self.result.save(&self.folder.path)?;
        }
        self.result.partial = false;
        self.conclude();
        let range = self.bracket.range;
        let planning = self.result.lower.map(|lower| match range.grain {
            Some(grain) => (lower * PLANNING_SHARE / grain + 1e-9).floor() * grain,
            None => range.round(lower * PLANNING_SHARE),
        });
        let passed = self.result.trials.iter().filter(|trial| trial.outcome == Outcome::Pass).map(|trial| trial.value);
        let contradiction =
            passed.reduce(f64::max).filter(|&highest| self.result.upper.is_some_and(|upper| highest > upper));
        self.own_notes.extend(contradiction.map(|highest| {
            format!("a trial passed at {}, above the bracket, so the limit depends on a trial's length or changed meanwhile", format::load(highest))
        }));
        self.result.planning = planning.filter(|&planning| planning > 0.0);
        // It is run too, so that the curve has the latencies to plan with. It cannot move the bracket.
        let probe = self.result.planning.map(|value| Probe { value, is_long: true });
        if let Some(probe) = probe.filter(|&probe| self.load.profile(probe).is_ok()) {
            while self.bracket.belief(probe).is_none() {
                match self.trial(probe) {
                    Ok(outcome) => self.bracket.add(probe, outcome),
                    Err(error) => {
                        self.own_notes.push(format!("the trial of the planning figure did not count: {error}"));
                        break;
                    }
                }
            }
        }
        Ok(())
    }

    fn trial(&mut self, probe: Probe) -> Result<Outcome, Box<dyn Error>> {
        let is_after_bad = self.result.trials.last().is_some_and(|trial| trial.outcome != Outcome::Pass);
        let rested = Instant::now() + Duration::from_nanos(if is_after_bad { self.arguments.rest } else { 0 });
        while Instant::now() < rested && !self.watcher.was_interrupted() {
            std::thread::sleep(REST_POLL);
        }
        if self.watcher.was_interrupted() {
            return Err("it was interrupted".into());
        }
        let (profile, name) = (self.load.profile(probe)?, format!("{:03}", self.result.trials.len() + 1));
        let path = self.folder.path.join(&name);
        let summary = self.hosts.run(&profile, &path, &mut self.watcher)?;
        let (outcome, reasons) = blame::judge(&summary, probe.is_long, profile.has_target());
        let (value, length) = (format::load(probe.value), format::micros(summary.measured_s * 1e6));
        let because = reasons.first().map_or(String::new(), |reason| format!(" ({})", printable(reason)));
        say(&format!(
            "trial {name}: {} = {value} for {length}: {}{because}",
            printable(&self.load.key),
            outcome.name()
        ));
        if self.result.trials.is_empty() {
            self.result.run = summary.run.clone();
            if summary.run.relay_mode == "embedded" {
                self.own_notes
                    .push("the target is the embedded relay, which shares this host with the generator".into());
            }
        }
        let grown = "ues.count was raised for the values that needed more UEs".to_owned();
        if self.load.key != "streams"
            && self.load.key != "ues.count"
            && summary.run.ues != self.result.run.ues
            && !self.own_notes.contains(&grown)
        {
            self.own_notes.push(grown);
        }
        self.runs.push(summary.run.clone());
        self.result.trials.push(Trial::new(probe.value, name, &summary, outcome, reasons));
        let causes = printable(&summary.reasons.join("; "));
        match outcome {
            _ if summary.run.partial => Err(causes.into()),
            Outcome::Undecided if probe.is_long => {
                Err(format!("at {value}, {causes}; raise --from and --min or the duration, or remove that threshold")
                    .into())
            }
            _ => Ok(outcome),
        }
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

    fn conclude(&mut self) {
        let (ends, result) = (self.bracket.ends(), &mut self.result);
        (result.lower, result.upper) = (ends.lower, ends.upper.map(|(value, _)| value));
        result.limit = match ends.upper {
            Some((_, Outcome::Fail)) => Some(Limit::Target),
            Some(_) => Some(Limit::Generator),
            None => (!result.partial).then_some(Limit::Range),
        };
        let decisive = result.trials.iter().rfind(|trial| Some((trial.value, trial.outcome)) == ends.upper);
        result.first_broken = decisive
            .filter(|trial| trial.outcome == Outcome::Fail)
            .and_then(|trial| blame::worst_miss(&trial.thresholds));
        result.reasons = decisive.map_or(Vec::new(), |trial| trial.reasons.clone());
        if result.limit == Some(Limit::Range) {
            result.reasons.push("that is as high as --max and the profile allow".to_owned());
        }
    }
}
