//! The command line.

mod analyze;
mod check;
mod compare;
mod folders;
mod manuals;
mod merge;
mod profiles;
mod report;
mod run;
mod search;
mod series;
mod start;
mod watch;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};
use mcptt_loadgen::Profile;
use mcptt_metrics::{CompareError, Verdict};
use mcptt_settings::{Effects, Settings};

use crate::campaign::{Hosts, Part};

const EXIT_CODES: &str =
    "Exit codes: 0 pass, 1 fail or regression, 2 bad usage, input or set-up, 3 invalid run, 130 interrupted.";
const SEARCH_EXIT_CODES: &str = "Exit codes: 0 a value passed, 1 none did, 2 bad usage, input or set-up, \
    3 the generator was the limit or the search is unfinished, 130 interrupted.";
const COMPARE_EXIT_CODES: &str =
    "Exit codes: 0 no regression, 1 regression, 2 bad usage or input, 3 a run is invalid or partial.";

/// A load generator for MCPTT. Start with: mcptt-loadgen run mixed
#[derive(Parser)]
#[command(name = "mcptt-loadgen", version, after_help = EXIT_CODES)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a profile, print its figures and write its result folder
    #[command(after_help = EXIT_CODES)]
    Run(run::Arguments),
    /// Find the highest load that still meets the profile's thresholds
    #[command(after_help = SEARCH_EXIT_CODES)]
    Search(search::Arguments),
    /// Show how two results, or two sets of runs, differ, and whether that is a regression
    #[command(after_help = COMPARE_EXIT_CODES)]
    Compare(compare::Arguments),
    /// Print a stored result and write its report, or draw the trend of a folder of results
    Report(report::Arguments),
    /// Merge the results of a run's shards into one, and judge its thresholds
    #[command(after_help = EXIT_CODES)]
    Merge(merge::Arguments),
    /// Validate a profile, print it with its defaults and the load that it will make, and check this host
    Check(check::Arguments),
    /// Analyse a capture: its calls, timers and protocol faults
    Analyze(analyze::Arguments),
    /// List the built-in profiles, or print one
    Profiles { name: Option<String> },
    /// Print the JSON Schema of profiles
    Schema,
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    Man {
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
}

#[derive(Args)]
struct ProfileArguments {
    /// A TOML file, or the name of a built-in profile
    profile: PathBuf,
    /// Override a key, as in --set private_calls.rate=500
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Remove a key or a whole section, as in --unset sap_flood
    #[arg(long, value_name = "KEY")]
    unset: Vec<String>,
    /// Pinned worker threads [default: the cores that the relay leaves free]
    #[arg(long, value_name = "N")]
    workers: Option<String>,
    /// auto, uring, mio or xdp [default: auto]
    #[arg(long)]
    backend: Option<String>,
    /// Print one JSON document, and nothing else, on standard output
    #[arg(long)]
    json: bool,
}

impl ProfileArguments {
    fn settings(&self) -> Result<Settings, mcptt_settings::Error> {
        let mut settings = Profile::settings(&self.profile)?;
        for key in &self.unset {
            settings.unset(key, &format!("--unset {key}"));
        }
        for assignment in &self.set {
            settings.assign(assignment);
        }
        for (key, value) in [("workers", &self.workers), ("backend", &self.backend)] {
            if let Some(value) = value {
                settings.set(key, value, &format!("--{key} {value}"));
            }
        }
        Ok(settings)
    }

    fn load(&self) -> Result<Profile, mcptt_settings::Error> {
        let profile = Profile::read(self.settings()?)?;
        Effects::refuse_flags(&[profile.effects()])?;
        Ok(profile)
    }
}

#[derive(Args)]
struct ShardArgument {
    /// Take only part I of N of the plan, counting from 0
    #[arg(long, value_name = "I/N", value_parser = shard)]
    shard: Option<ShardNumber>,
}

#[derive(Clone, Copy)]
struct ShardNumber {
    index: u32,
    count: u32,
}

fn shard(text: &str) -> Result<ShardNumber, &'static str> {
    if let Some((index, count)) = text.split_once('/')
        && let Ok(index) = index.trim().parse::<u32>()
        && let Ok(count) = count.trim().parse::<u32>()
        && index < count
    {
        return Ok(ShardNumber { index, count });
    }
    Err("expected I/N, where I counts from 0 to N-1, as in 0/3")
}

impl ShardArgument {
    fn of(&self, profile: Profile) -> Result<Profile, mcptt_settings::Error> {
        match self.shard {
            Some(shard) => profile.shard(shard.index, shard.count),
            None => Ok(profile),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Exit {
    Pass = 0,
    Fail = 1,
    BadInput = 2,
    Invalid = 3,
    Interrupted = 130,
}

impl From<Verdict> for Exit {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Pass => Self::Pass,
            Verdict::Fail => Self::Fail,
            Verdict::Invalid => Self::Invalid,
        }
    }
}

type Outcome = Result<Exit, Box<dyn std::error::Error>>;

pub(crate) fn main() -> ExitCode {
    // With a handler, a write past `ulimit -f` fails as on a full disk, instead of killing the run.
    _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, std::sync::Arc::default());
    let wants_json = std::env::args_os().any(|argument| argument == "--json");
    if wants_json {
        mcptt_netio::report_refusal_as_json();
    }
    let arguments = Arguments::try_parse().unwrap_or_else(|error| {
        // Help and the version are no errors.
        if wants_json && error.use_stderr() {
            print_error_as_json(&usage_cause(&error));
        }
        error.exit()
    });
    let exit = match arguments.command.execute() {
        Ok(exit) => exit,
        Err(error) => {
            say(&format!("error: {error}"));
            if arguments.command.prints_json() {
                print_error_as_json(&error.to_string());
            }
            exit_after(error.as_ref())
        }
    };
    ExitCode::from(exit as u8)
}

impl Command {
    fn execute(&self) -> Outcome {
        match self {
            Self::Run(arguments) => run::run(arguments),
            Self::Search(arguments) => on_all_hosts(|hosts| search::search(arguments, hosts)),
            Self::Compare(arguments) => compare::compare(arguments),
            Self::Report(arguments) => report::report(arguments),
            Self::Merge(arguments) => merge::merge(arguments),
            Self::Check(arguments) => check::check(arguments),
            Self::Analyze(arguments) => analyze::analyze(arguments),
            Self::Profiles { name } => profiles::profiles(name.as_deref()),
            Self::Schema => profiles::schema(),
            Self::Completions { shell } => manuals::completions(*shell),
            Self::Man { folder } => manuals::man(folder),
        }
    }

    fn prints_json(&self) -> bool {
        match self {
            Self::Run(arguments) => arguments.profile.json,
            Self::Search(arguments) => arguments.profile.json,
            Self::Check(arguments) => arguments.profile.json,
            Self::Compare(arguments) => arguments.json,
            Self::Report(arguments) => arguments.json,
            Self::Merge(arguments) => arguments.json,
            Self::Analyze(arguments) => arguments.json,
            Self::Profiles { .. } | Self::Schema | Self::Completions { .. } | Self::Man { .. } => false,
        }
    }
}

fn exit_after(error: &(dyn std::error::Error + 'static)) -> Exit {
    if matches!(error.downcast_ref(), Some(mcptt_loadgen::Error::Interrupted)) {
        Exit::Interrupted
    } else if matches!(error.downcast_ref(), Some(CompareError::Unusable(_))) {
        Exit::Invalid
    } else {
        Exit::BadInput
    }
}

/// Under mpirun only the rank that leads has an exit code other than zero, so that mpirun's is the run's.
fn on_all_hosts(command: impl FnOnce(&mut Hosts) -> Outcome) -> Outcome {
    match Hosts::with(say, command)? {
        Part::Led(outcome) => outcome,
        Part::Served { is_whole: true } => Ok(Exit::Pass),
        Part::Served { is_whole: false } => Ok(Exit::Invalid),
    }
}

/// The first paragraph of clap's message, on one line and without its label.
fn usage_cause(error: &clap::Error) -> String {
    let message = error.to_string();
    let first_paragraph = message.split("\n\n").next().unwrap_or_default();
    let words: Vec<&str> = first_paragraph.trim_start_matches("error:").split_whitespace().collect();
    words.join(" ")
}

fn print_error_as_json(cause: &str) {
    print(&format!("{:#}\n", serde_json::json!({ "error": cause })));
}

/// A closed standard output changes neither the result on disk nor the exit code.
fn print(text: &str) {
    _ = io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush());
}

/// A line on standard error.
fn say(line: &str) {
    _ = writeln!(io::stderr(), "{line}");
}
