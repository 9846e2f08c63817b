//! The `completions` and `man` commands.

use std::path::Path;

use clap::CommandFactory;
use clap_complete::Shell;

use super::{Arguments, Exit, Outcome, print};

pub(super) fn completions(shell: Shell) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), env!("CARGO_BIN_NAME"), &mut script);
    print(&String::from_utf8(script)?);
    Ok(Exit::Pass)
}

pub(super) fn man(folder: &Path) -> Outcome {
    let command = Arguments::command().disable_help_subcommand(true);
    let written = std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(command, folder));
    written.map_err(|error| mcptt_metrics::FolderError::Write(folder.to_owned(), error))?;
    Ok(Exit::Pass)
}
