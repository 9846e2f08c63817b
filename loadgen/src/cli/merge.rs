//! The `merge` command.

use std::path::PathBuf;

use clap::Args;

use super::folders::Destination;
use super::run::show_result;
use super::{Exit, Outcome};

#[derive(Args)]
pub(super) struct Arguments {
    /// The shards' result folders, or a folder that holds them
    #[arg(value_name = "DIR", required = true)]
    shards: Vec<PathBuf>,
    /// The result folder, which must be absent or empty [default: results/merged-TIME]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print one JSON document, and nothing else, on standard output
    #[arg(long)]
    pub(super) json: bool,
}

pub(super) fn merge(arguments: &Arguments) -> Outcome {
    let folder = Destination::new(arguments.out.as_deref(), "merged")?;
    let summary = mcptt_metrics::merge(&arguments.shards, &folder.path)?;
    let verdict = show_result(Ok(summary), &folder.path, arguments.json)?;
    Ok(verdict.map_or(Exit::BadInput, Exit::from))
}
