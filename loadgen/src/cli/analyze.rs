//! The `analyze` command.

use std::path::PathBuf;

use clap::Args;
use mcptt_loadgen::Profile;
use mcptt_settings::Settings;

use super::folders::Destination;
use super::run::show_result;
use super::{Exit, Outcome, print};

#[derive(Args)]
pub(super) struct Arguments {
    /// A pcap or pcapng file
    capture: PathBuf,
    /// A profile with the timers to expect and the thresholds [default: the standard's timers]
    #[arg(long)]
    profile: Option<PathBuf>,
    /// Override a key, as in --set timers.t1=60ms
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// The result folder, which must be absent or empty [default: results/capture-TIME]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print one JSON document, and nothing else, on standard output
    #[arg(long)]
    pub(super) json: bool,
    /// Only print the Nth private call, counting from 1, as a message ladder
    #[arg(long, value_name = "N", conflicts_with_all = ["profile", "set", "out", "json"])]
    ladder: Option<usize>,
}

pub(super) fn analyze(arguments: &Arguments) -> Outcome {
    if let Some(number) = arguments.ladder {
        print(&mcptt_loadgen::ladder(&arguments.capture, number)?);
        return Ok(Exit::Pass);
    }
    let mut settings = match &arguments.profile {
        Some(profile) => Profile::settings(profile)?,
        None => Settings::parse("the default", "private_calls.rate = 0")?,
    };
    for assignment in &arguments.set {
        settings.assign(assignment);
    }
    let profile = Profile::read(settings)?;
    let folder = Destination::new(arguments.out.as_deref(), "capture")?;
    let result = mcptt_loadgen::analyze(&arguments.capture, &profile, &folder.path);
    let verdict = show_result(result, &folder.path, arguments.json)?;
    Ok(verdict.map_or(Exit::BadInput, Exit::from))
}
