//! The `profiles` and `schema` commands.

use mcptt_loadgen::BUILT_IN;
use mcptt_settings::{printable, suggestion};

use super::{Exit, Outcome, print};

pub(super) fn profiles(wanted: Option<&str>) -> Outcome {
    let Some(wanted) = wanted else {
        list();
        return Ok(Exit::Pass);
    };
    let Some((_, text)) = BUILT_IN.iter().find(|(name, _)| *name == wanted) else {
        let names = BUILT_IN.iter().map(|(name, _)| *name);
        return Err(format!("there is no built-in profile {}{}", printable(wanted), suggestion(wanted, names)).into());
    };
    print(text);
    Ok(Exit::Pass)
}

/// Each name, with the comment on its profile's first line.
fn list() {
    let width = BUILT_IN.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    for (name, text) in BUILT_IN {
        let purpose = text.lines().next().unwrap_or_default().trim_start_matches("# ");
        print(&format!("{name:<width$}  {purpose}\n"));
    }
}

pub(super) fn schema() -> Outcome {
    print(mcptt_loadgen::SCHEMA);
    Ok(Exit::Pass)
}
