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
    let mut settings = arguments
        .profile
        .as_ref()
        .map_or_else(|| Settings::parse("the default", "private_calls.rate = 0"), Profile::settings)?;
    arguments.set.iter().for_each(|assignment| settings.assign(assignment));
    let (profile, folder) = (Profile::read(settings)?, Destination::new(arguments.out.as_deref(), "capture")?);
    let verdict =
        show_result(mcptt_loadgen::analyze(&arguments.capture, &profile, &folder.path), &folder.path, arguments.json)?;
    Ok(verdict.map_or(Exit::BadInput, Exit::from))
}
