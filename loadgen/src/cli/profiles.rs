//! The `profiles` and `schema` commands.

use mcptt_loadgen::BUILT_IN;
use mcptt_settings::{printable, suggestion};

use super::{Exit, Outcome, print};

pub(super) fn profiles(wanted: Option<&str>) -> Outcome {
    let names = || BUILT_IN.iter().map(|(name, _)| *name);
    match wanted.map(|wanted| (wanted, BUILT_IN.iter().find(|(name, _)| *name == wanted))) {
        Some((_, Some((_, text)))) => print(text),
        Some((wanted, None)) => {
            return Err(
                format!("there is no built-in profile {}{}", printable(wanted), suggestion(wanted, names())).into()
            );
        }
        None => {
            let width = names().map(str::len).max().unwrap_or(0);
            for (name, text) in BUILT_IN {
                print(&format!(
                    "{name:<width$}  {}\n",
                    text.lines().next().unwrap_or_default().trim_start_matches("# ")
                ));
            }
        }
    }
    Ok(Exit::Pass)
}

pub(super) fn schema() -> Outcome {
    print(mcptt_loadgen::SCHEMA);
    Ok(Exit::Pass)
}
