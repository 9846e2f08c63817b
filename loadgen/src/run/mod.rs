//! Sets a run up: its folder, its relay and its workers.

pub(crate) mod collector;
mod notes;
mod observer;
mod own_host;
mod relay_process;
mod running;
mod team;
mod xdp;

use std::path::Path;
use std::sync::Arc;

use mcptt_metrics::{Host, ResultFolder, Run, Summary};
use mcptt_netio::host::{Cores, Topology};
pub use observer::{Observer, Progress, Unwatched};
use own_host::OwnHost;
use relay_process::ProcessWatch;
use running::{Running, Watches};
use team::Team;
#[cfg(test)]
pub(crate) use team::{introduce, relay_configs};

use crate::model::Error;
use crate::plan::link::{self, Link};
use crate::plan::target_process::{self, Mismatch};
use crate::plan::{Estimate, HostCheck, Memory, Plan};
use crate::profile::Profile;

/// Runs the profile to its end, and writes the result to `folder`, which must be absent or empty.
pub fn run(profile: &Profile, folder: &Path, observer: &mut impl Observer) -> Result<Summary, Error> {
    if profile.lists_addresses() && profile.shard.count == 1 {
        return Err(Error::Setup(
            "ues.first_address lists an address for each shard, but this run is not one of them".to_owned(),
        ));
    }
    let cores = Cores::of_this_host();
    let plan = Arc::new(Plan::on(profile, &cores));
    Memory::check(&plan).map_err(Error::Setup)?;
    let mut run = describe(&plan, &cores);
    let private_link = xdp::make_private_link(&plan)?;
    // The workers, and all that watches the host's network, are made there.
    let _visit = private_link.as_ref().map(|link| link.generator.namespace.enter()).transpose()?;
    check_link(&plan, &mut run)?;
    let relay_process = watch_target_process(&plan, &mut run)?;
    let own_host = match OwnHost::start(&plan, private_link.as_ref()) {
        Ok(own_host) => Some(own_host),
        Err(error) => {
            run.notes.push(own_host::unreadable(&error));
            None
        }
    };
    let folder = ResultFolder::create(folder, profile.resolved())?;
    let team = match Team::start(&plan, private_link.as_ref(), observer) {
        Ok(team) => team,
        Err(error) => {
            folder.discard();
            return Err(error);
        }
    };
    run.backend = team.backend.to_string();
    if let Some(xdp) = &team.xdp {
        run.xdp = Some(xdp.setup(&plan));
        run.notes.extend(xdp.first_notes(&plan));
    }
    if let Some(why) = &team.fallback {
        run.notes.push(format!("{why}. Using mio instead."));
    }
    for note in &run.notes {
        observer.notice(note);
    }
    match observer.ready(&run) {
        Ok(start) => {
            let watches = Watches { relay_process, own_host };
            Running::start(&plan, team, watches, folder, run, start).until_done(observer)
        }
        Err(error) => {
            team.abort(&plan);
            folder.discard();
            Err(error)
        }
    }
}

/// What is known of the run before anything is set up.
fn describe(plan: &Plan, cores: &Cores) -> Run {
    let mut run = Run::default();
    run.profile = plan.name().into();
    run.version = env!("CARGO_PKG_VERSION").into();
    run.workers = plan.cores.len();
    run.host = Host::detect(cores.usable());
    run.ues = plan.ues.count.into();
    run.addressing = plan.ues.addressing.name().into();
    run.relay_mode = plan.relay.mode.name().into();
    run.shard = plan.is_shard.then_some(plan.shard);
    run.notes.extend_from_slice(plan.notes());
    run.notes.extend(Estimate::of(plan).warnings);
    for warning in plan.warnings() {
        run.warn(warning);
    }
    run
}

/// Refuses a target that this host has no route to, and notes what may keep one from answering.
fn check_link(plan: &Plan, run: &mut Run) -> Result<(), Error> {
    let Ok(mut topology) = Topology::read() else { return Ok(()) };
    link::check_routes(plan, &mut topology).map_err(Error::Setup)?;
    if let Some(HostCheck { found, fix: Some(fix), .. }) = Link::of(plan, &mut topology).and_then(|link| link.doubt()) {
        run.notes.push(format!("{found}; {fix}"));
    }
    if let Some(HostCheck { found, fix: Some(fix), .. }) = link::xdp_doubt(plan, &mut topology) {
        run.warn(format!("{found}; {fix}"));
    }
    Ok(())
}

/// `None` without `relay.pid`, and where a profile's file names a process that cannot be the target.
fn watch_target_process(plan: &Plan, run: &mut Run) -> Result<Option<ProcessWatch>, Error> {
    let Some(pid) = plan.relay.pid else { return Ok(None) };
    let watch = ProcessWatch::new(pid)?;
    match target_process::mismatch(plan) {
        Some(Mismatch::Certain(cause)) if plan.effects().is_on_command_line("relay.pid") => {
            return Err(Error::Setup(cause));
        }
        Some(Mismatch::Certain(cause)) => {
            run.warn(cause + ", and is not reported");
            return Ok(None);
        }
        Some(Mismatch::Likely(cause)) => run.warn(cause),
        None => {}
    }
    Ok(plan.can_have_target_process().then_some(watch))
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;

    #[test]
    fn a_workers_panic_ends_the_run_as_invalid() {
        let mut settings = Profile::settings("mixed").unwrap();
        let seed = format!("seed={}", crate::engine::SEED_THAT_PANICS);
        for assignment in [&seed, "workers=2", "duration=1min", "interval=100ms", "drain=0"] {
            settings.assign(assignment);
        }
        let folder = tempfile::tempdir().unwrap();
        let began = Instant::now();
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
