//! The `run` command.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use clap::Args;
use mcptt_loadgen::Error;
use mcptt_metrics::{Summary, Verdict};

use super::folders::{Destination, announce};
use super::series;
use super::watch::{self, Watcher};
use super::{Exit, Outcome, ProfileArguments, ShardArgument, on_all_hosts, print, say};
use crate::campaign::series::MAX_RUNS;
use crate::campaign::{Follower, Hosts};

#[derive(Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    pub(super) profile: ProfileArguments,
    /// The result folder, which must be absent or empty [default: results/PROFILE-TIME]
    #[arg(long, value_name = "DIR")]
    pub(super) out: Option<PathBuf>,
    /// Repeat the run for each value, and print one table. With several, for each combination
    #[arg(long, value_name = "KEY=A,B,C", conflicts_with = "shard")]
    pub(super) sweep: Vec<String>,
    /// Make N equal runs, from which compare learns how much runs differ
    #[arg(long, value_name = "N", conflicts_with_all = ["sweep", "shard"], value_parser = clap::value_parser!(u16).range(1..=i64::from(MAX_RUNS)))]
    pub(super) repeat: Option<u16>,
    /// Write what the generator sends and receives to this file. The profile's [pcap] section limits its size
    #[arg(long, value_name = "FILE", conflicts_with_all = ["sweep", "repeat"])]
    pcap: Option<PathBuf>,
    #[command(flatten)]
    shard: ShardArgument,
    /// Start the load at this time: RFC 3339 with its zone, or seconds since 1970
    #[arg(long, value_name = "TIME", value_parser = super::start::parse, conflicts_with_all = ["sweep", "repeat"])]
    start_at: Option<SystemTime>,
    #[command(flatten)]
    pub(super) watch: watch::Arguments,
}

pub(super) fn run(arguments: &Arguments) -> Outcome {
    if arguments.shard.shard.is_some() {
        return once(arguments, &mut Hosts::One);
    }
    if arguments.sweep.is_empty() && arguments.repeat.is_none() {
        return on_all_hosts(|hosts| once(arguments, hosts));
    }
    let series = series::Arguments {
        profile: &arguments.profile,
        sweep: &arguments.sweep,
        repeat: arguments.repeat,
        out: arguments.out.as_deref(),
        watch: &arguments.watch,
    };
    on_all_hosts(|hosts| series::run(&series, hosts))
}

fn once(arguments: &Arguments, hosts: &mut Hosts) -> Outcome {
    if arguments.pcap.is_some() && hosts.count() > 1 {
        return Err("--pcap is for one host; run the shard that you want to capture with --shard".into());
    }
    let mut profile = arguments.shard.of(arguments.profile.load()?)?;
    if let Some(file) = &arguments.pcap {
        profile.capture_to(file);
    }
    let mut watcher = Watcher::new(&arguments.watch, true)?;
    watcher.start_at = arguments.start_at;
    let name = match arguments.shard.shard {
        Some(shard) => format!("{}-{}of{}", profile.name(), shard.index, shard.count),
        None => profile.name().to_owned(),
    };
    let folder = Destination::new(arguments.out.as_deref(), &name)?;
    let result = hosts.run(&profile, &folder.path, &mut watcher);
    let verdict = show_result(result, &folder.path, arguments.profile.json)?;
    Ok(verdict.map_or(Exit::BadInput, |verdict| exit(verdict, &watcher)))
}

/// There is no verdict if the result could not be saved.
pub(super) fn show_result(result: Result<Summary, Error>, folder: &Path, json: bool) -> Result<Option<Verdict>, Error> {
    let show = |summary: &Summary| print(&if json { summary.to_json() } else { summary.to_string() });
    match result {
        Ok(summary) => {
            show(&summary);
            announce(folder, json);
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

fn exit(verdict: Verdict, watcher: &Watcher) -> Exit {
    if watcher.was_interrupted() { Exit::Interrupted } else { verdict.into() }
}
