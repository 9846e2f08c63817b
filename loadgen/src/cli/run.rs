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
    /// Write what the generator sends and receives to this file. [pcap] has its size cap
    #[arg(long, value_name = "FILE", conflicts_with = "sweep")]
    pcap: Option<PathBuf>,
}

pub(super) fn run(arguments: &Arguments) -> Outcome {
    if !arguments.sweep.is_empty() {
        return super::sweep::sweep(arguments);
    }
    let (mut profile, mut terminal) = (arguments.profile.load()?, Terminal::new()?);
    arguments.pcap.iter().for_each(|file| profile.capture_to(file));
    let (folder, is_new) = choose_folder(arguments.out.as_deref(), profile.name())?;
    let result = mcptt_loadgen::run(&profile, &folder, &mut terminal);
    terminal.finish();
    Ok(show_result(result, (&folder, is_new), arguments.profile.json)?
        .map_or(Exit::BadInput, |verdict| exit(verdict, &terminal)))
}

/// There is no verdict if the result could not be saved.
pub(super) fn show_result(
    result: Result<Summary, Error>,
    (folder, is_new): (&Path, bool),
    json: bool,
) -> Result<Option<Verdict>, Error> {
    let show = |summary: &Summary| print(&if json { summary.to_json() } else { summary.to_string() });
    match result.inspect_err(|_| _ = is_new.then(|| fs::remove_dir(folder))) {
        Ok(summary) => {
            show(&summary);
            announce_folder(folder, json);
            Ok(Some(summary.verdict))
        }
        Err(Error::Unsaved(summary, error)) => {
            show(&summary);
            say(&format!("error: {error}"));
            Ok(None)
        }
        Err(error) => Err(error),
    }
}

pub(super) fn exit(verdict: Verdict, terminal: &Terminal) -> Exit {
    if terminal.was_interrupted() { Exit::Interrupted } else { verdict.into() }
}

pub(super) fn announce_folder(folder: &Path, json: bool) {
    let saved = format!("result: {}", printable(&folder.to_string_lossy()));
    if json { say(&saved) } else { print(&(saved + "\n")) }
}

/// Also says whether the folder is of our choosing. Runs that start in the same second get a number after the time.
pub(super) fn choose_folder(out: Option<&Path>, name: &str) -> Result<(PathBuf, bool), FolderError> {
    if let Some(folder) = out {
        return Ok((folder.to_owned(), false));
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
