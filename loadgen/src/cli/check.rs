//! The `check` command.

use mcptt_loadgen::Estimate;

use super::{Exit, Outcome, ProfileArguments, print};

pub(super) fn check(arguments: &ProfileArguments) -> Outcome {
    let profile = arguments.load()?;
    let load = Estimate::new(&profile);
    if arguments.json {
        let resolved: toml::Table = profile.resolved().parse()?;
        print(&format!("{:#}\n", serde_json::json!({ "name": profile.name(), "profile": resolved, "load": load })));
    } else {
        // As comments, so that the whole output is a profile.
        let comments: String = load.to_string().lines().map(|line| format!("#   {line}\n")).collect();
        print(&format!("{}\n# The load that this will make, on average:\n{comments}", profile.resolved()));
    }
    Ok(Exit::Pass)
}
