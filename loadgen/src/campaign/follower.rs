//! Whoever follows a campaign for the user.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use mcptt_loadgen::{Observer, Profile};
use signal_hook::consts::{SIGINT, SIGTERM};

/// An observer of each run, which also hears of what happens between the runs.
pub(crate) trait Follower: Observer {
    fn before_run(&mut self, profile: &Profile);

    fn after_run(&mut self);

    /// A line on how far the campaign has got.
    fn tell(&mut self, line: &str);

    fn was_interrupted(&self) -> bool;
}

/// The flag is raised by SIGINT and SIGTERM.
pub(crate) fn hear_signals() -> io::Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, flag.clone())?;
    }
    Ok(flag)
}
