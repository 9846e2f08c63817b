//! The `check` command.

use clap::Args;
use mcptt_loadgen::{Estimate, HostCheck};
use serde_json::json;

use super::{Exit, Outcome, ProfileArguments, ShardArgument, print};

#[derive(Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    pub(super) profile: ProfileArguments,
    #[command(flatten)]
    shard: ShardArgument,
}

pub(super) fn check(arguments: &Arguments) -> Outcome {
    let profile = arguments.shard.of(arguments.profile.load()?)?;
    let load = Estimate::new(&profile);
    let host = HostCheck::all(&profile);
    if arguments.profile.json {
        let resolved: toml::Table = profile.resolved().parse()?;
        let document = json!({
            "name": profile.name(),
            "warnings": profile.warnings(),
            "notes": profile.notes(),
            "profile": resolved,
            "load": load,
            "host": host,
        });
        print(&format!("{document:#}\n"));
        return Ok(Exit::Pass);
    }
    // All else is in comments, so that the whole output is a profile.
    let mut text = String::new();
    for warning in profile.warnings() {
        text += &format!("# warning: {warning}\n");
    }
    text += profile.resolved();
    text += "\n# The load that this will make, on average:\n";
    text += &comments(&load.to_string());
    for note in profile.notes() {
        text += &comments(&format!("note: {note}"));
    }
    text += "#\n# This host:\n";
    for check in &host {
        text += &comments(&check.to_string());
    }
    print(&text);
    Ok(Exit::Pass)
}

fn comments(text: &str) -> String {
    text.lines().map(|line| format!("#   {line}\n")).collect()
}
