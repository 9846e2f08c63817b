//! The `run` command.

use std::path::PathBuf;
use std::time::SystemTime;

use clap::Args;
use mcptt_loadgen::{Error, Profile};
use mcptt_metrics::{FolderError, Summary, Verdict};
use mcptt_settings::printable;

use super::progress::Terminal;
use super::{Exit, Outcome, ProfileArguments, print, say};

#[derive(Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    pub(super) profile: ProfileArguments,
    /// The result folder, which must be absent or empty [default: results/PROFILE-TIME]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

pub(super) fn run(arguments: &Arguments) -> Outcome {
    let (profile, mut terminal) = (arguments.profile.load()?, Terminal::new()?);
    let (folder, result) = match &arguments.out {
        Some(folder) => (folder.clone(), mcptt_loadgen::run(&profile, folder, &mut terminal)),
        None => run_in_new_folder(&profile, &mut terminal),
    };
    terminal.finish();
    let show = |summary: &Summary| print(&if arguments.profile.json { summary.to_json() } else { summary.to_string() });
    let summary = match result {
        Err(Error::Unsaved(summary, error)) => {
            show(&summary);
            say(&format!("error: {error}"));
            return Ok(Exit::BadInput);
        }
        result => result?,
    };
    show(&summary);
    let saved = format!("result: {}", printable(&folder.to_string_lossy()));
    if arguments.profile.json {
        say(&saved)
    } else {
        print(&(saved + "\n"))
    }
    Ok(match summary.verdict {
        _ if terminal.was_interrupted() => Exit::Interrupted,
        Verdict::Pass => Exit::Pass,
        Verdict::Fail => Exit::Fail,
        Verdict::Invalid => Exit::Invalid,
    })
}

/// Runs that start in the same second get a number after the time.
fn run_in_new_folder(profile: &Profile, terminal: &mut Terminal) -> (PathBuf, Result<Summary, Error>) {
    let time = humantime::format_rfc3339_seconds(SystemTime::now()).to_string().replace(['-', ':'], "");
    let mut number = 1;
    loop {
        let suffix = if number > 1 { format!("-{number}") } else { String::new() };
        let folder = PathBuf::from("results").join(format!("{}-{time}{suffix}", profile.name()));
        match mcptt_loadgen::run(profile, &folder, terminal) {
            Err(Error::Folder(FolderError::InUse(_))) => number += 1,
            result => return (folder, result),
        }
    }
}
