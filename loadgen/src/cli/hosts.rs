//! Where a command's runs take place: on this host alone, or on all that mpirun has started us on.

use std::path::Path;

use mcptt_loadgen::{Error, Profile};
use mcptt_metrics::Summary;

use super::Outcome;
use super::watch::Watcher;

pub(super) enum Hosts {
    One,
    #[cfg(feature = "mpi")]
    Many(super::cluster::Lead),
}

impl Hosts {
    /// Calls `command` on the host that leads. The other hosts serve it until it is done.
    pub(super) fn with(command: impl FnOnce(&mut Self) -> Outcome) -> Outcome {
        match std::env::var("OMPI_COMM_WORLD_SIZE").ok().and_then(|size| size.parse::<u32>().ok()) {
            None | Some(..=1) => command(&mut Self::One),
            #[cfg(feature = "mpi")]
            Some(_) => super::cluster::take_part(|lead| command(&mut Self::Many(lead))),
            #[cfg(not(feature = "mpi"))]
            Some(ranks) => Err(format!(
                "mpirun has started {ranks} ranks, but this program was built without MPI, so each would make the whole \
                load; build it with --features mpi, or give each rank its --shard"
            )
            .into()),
        }
    }

    pub(super) fn count(&self) -> u32 {
        match self {
            Self::One => 1,
            #[cfg(feature = "mpi")]
            Self::Many(lead) => lead.ranks(),
        }
    }

    pub(super) fn run(&mut self, profile: &Profile, folder: &Path, watcher: &mut Watcher) -> Result<Summary, Error> {
        watcher.follow(profile, |watcher| match self {
            Self::One => mcptt_loadgen::run(profile, folder, watcher),
            #[cfg(feature = "mpi")]
            Self::Many(lead) => lead.run(profile, folder, watcher),
        })
    }
}
