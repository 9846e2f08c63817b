//! The `check` command.

use mcptt_loadgen::{Estimate, HostCheck};
use serde_json::json;

use super::{Exit, Outcome, ProfileArguments, print};

pub(super) fn check(arguments: &ProfileArguments) -> Outcome {
    let profile = arguments.load()?;
    let (load, host) = (Estimate::new(&profile), HostCheck::all(&profile));
    if arguments.json {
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
