//! The `run` command.

use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{fs, io};

use clap::Args;
use mcptt_loadgen::Error;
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
    pub(super) out: Option<PathBuf>,
    /// Repeat the run for each value, and print one table. With several, for each combination
    #[arg(long, value_name = "KEY=A,B,C")]
    pub(super) sweep: Vec<String>,
}

pub(super) fn run(arguments: &Arguments) -> Outcome {
    if !arguments.sweep.is_empty() {
        return super::sweep::sweep(arguments);
    }
    let (profile, mut terminal) = (arguments.profile.load()?, Terminal::new()?);
    let (folder, is_new) = choose_folder(arguments, profile.name())?;
    let result = mcptt_loadgen::run(&profile, &folder, &mut terminal)
        .inspect_err(|_| _ = is_new.then(|| fs::remove_dir(&folder)));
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
    announce_folder(arguments, &folder);
    Ok(exit(summary.verdict, &terminal))
}

pub(super) fn exit(verdict: Verdict, terminal: &Terminal) -> Exit {
    match verdict {
        _ if terminal.was_interrupted() => Exit::Interrupted,
        Verdict::Pass => Exit::Pass,
        Verdict::Fail => Exit::Fail,
        Verdict::Invalid => Exit::Invalid,
    }
}

pub(super) fn announce_folder(arguments: &Arguments, folder: &Path) {
    let saved = format!("result: {}", printable(&folder.to_string_lossy()));
    if arguments.profile.json { say(&saved) } else { print(&(saved + "\n")) }
}

/// Also says whether the folder is of our choosing. Runs that start in the same second get a number after the time.
pub(super) fn choose_folder(arguments: &Arguments, name: &str) -> Result<(PathBuf, bool), FolderError> {
    if let Some(folder) = &arguments.out {
        return Ok((folder.clone(), false));
    }
    let (parent, time) = (
        Path::new("results"),
        humantime::format_rfc3339_seconds(SystemTime::now()).to_string().replace(['-', ':'], ""),
    );
    fs::create_dir_all(parent).map_err(|error| FolderError::Write(parent.to_owned(), error))?;
    let mut number = 1;
    loop {
        let folder = parent.join(if number > 1 { format!("{name}-{time}-{number}") } else { format!("{name}-{time}") });
        match fs::create_dir(&folder) {
            Ok(()) => return Ok((folder, true)),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => number += 1,
            Err(error) => return Err(FolderError::Write(folder, error)),
        }
    }
}
