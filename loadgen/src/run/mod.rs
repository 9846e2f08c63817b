//! Sets a run up: its folder, its relay and its workers.

pub(crate) mod collector;
mod notes;
mod observer;
mod relay_process;
mod running;
mod team;

use std::io;
use std::path::Path;
use std::sync::Arc;

use mcptt_metrics::{FolderError, Host, ResultFolder, Run, Summary};
use mcptt_netio::DriverError;
pub use observer::{Observer, Progress, Unwatched};
use relay_process::ProcessWatch;
use running::Running;
use team::Team;
#[cfg(test)]
pub(crate) use team::{introduce, relay_configs};

use crate::plan::Plan;
use crate::{Estimate, Profile};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{0}")]
    Setup(String),
    #[error("interrupted before the run started")]
    Interrupted,
    #[error(transparent)]
    Driver(#[from] DriverError),
    #[error("cannot start the embedded relay: {0}")]
    Relay(#[from] mcptt_relay::Error),
    #[error("cannot start a worker: {}", mcptt_netio::with_remedy(.0))]
    Worker(#[from] io::Error),
    #[error(transparent)]
    Folder(#[from] FolderError),
    /// The run took place, but its result is not all on disk.
    #[error("{1}")]
    Unsaved(Box<Summary>, FolderError),
}

/// Runs the profile to its end, and writes the result to `folder`, which must be absent or empty.
pub fn run(profile: &Profile, folder: &Path, observer: &mut impl Observer) -> Result<Summary, Error> {
    let cores = mcptt_netio::allowed_cores();
    if profile.lists_addresses() && profile.shard.count == 1 {
        return Err(Error::Setup(
            "ues.first_address lists an address for each shard, but this run is not one of them".to_owned(),
        ));
    }
    let plan = Arc::new(Plan::new(profile, &cores));
    crate::plan::check_memory(&plan).map_err(Error::Setup)?;
    let relay_process = plan.relay.pid.map(ProcessWatch::new).transpose()?;
    let folder = ResultFolder::create(folder, profile.resolved())?;
    let team = match Team::start(&plan, observer) {
        Ok(team) => team,
        Err(error) => {
            folder.discard();
            return Err(error);
        }
    };
    let mut run = Run::default();
    run.notes.extend(team.fallback.iter().map(|why| format!("{why}. Using mio instead.")));
    run.notes.extend(Estimate::of(&plan).warnings);
    run.notes.iter().for_each(|note| observer.notice(note));
    (run.profile, run.version) = (profile.name().into(), env!("CARGO_PKG_VERSION").into());
    (run.backend, run.workers, run.host) = (team.backend.to_string(), plan.cores.len(), Host::detect(cores.len()));
    (run.ues, run.addressing, run.relay_mode) =
        (plan.ues.count.into(), plan.ues.addressing.name().into(), plan.relay.mode.name().into());
    run.shard = Some(plan.shard).filter(|_| profile.is_shard);
    match observer.ready(&run) {
        Ok(start) => Running::start(&plan, team, relay_process, folder, run, start).until_done(observer),
        Err(error) => {
            team.abort(&plan);
            folder.discard();
            Err(error)
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;

    #[test]
    fn a_workers_panic_ends_the_run_as_invalid() {
        let mut settings = Profile::settings("mixed").unwrap();
        let seed = format!("seed={}", crate::engine::SEED_THAT_PANICS);
        [&seed, "workers=2", "duration=1min", "interval=100ms", "drain=0"]
            .into_iter()
            .for_each(|key| settings.assign(key));
        let (folder, began) = (tempfile::tempdir().unwrap(), Instant::now());
        let summary = run(&Profile::read(settings).unwrap(), folder.path(), &mut Unwatched).unwrap();
        assert!(
            summary.verdict == mcptt_metrics::Verdict::Invalid && summary.run.partial && began.elapsed().as_secs() < 30
        );
        assert!(
            summary.reasons.contains(&"worker 1 panicked".to_owned()) && summary.counters["calls_planned"] > 0,
            "{summary}"
        );
    }
}
