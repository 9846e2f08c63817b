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
    let (load, host) = (Estimate::new(&profile), HostCheck::all(&profile));
    if arguments.profile.json {
        let resolved: toml::Table = profile.resolved().parse()?;
        print(&format!("{:#}\n", json!({ "name": profile.name(), "profile": resolved, "load": load, "host": host })));
    } else {
        // As comments, so that the whole output is a profile.
        let comments = |text: String| text.lines().map(|line| format!("#   {line}\n")).collect::<String>();
        let (load, host) = (comments(load.to_string()), comments(host.iter().map(HostCheck::to_string).collect()));
        print(&format!(
            "{}\n# The load that this will make, on average:\n{load}#\n# This host:\n{host}",
            profile.resolved()
        ));
    }
    Ok(Exit::Pass)
}
