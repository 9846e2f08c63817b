//! Where a command's runs take place: on this host alone, or on all that mpirun has started us on.

use std::path::Path;

use mcptt_loadgen::{Error, Profile};
use mcptt_metrics::Summary;

use super::follower::Follower;

pub(crate) enum Hosts {
    One,
    #[cfg(feature = "mpi")]
    Many(super::cluster::Lead),
}

/// What this host has done in a command.
pub(crate) enum Part<T> {
    /// With what the command returned.
    Led(T),
    /// `is_whole` unless a rank was lost.
    #[cfg_attr(not(feature = "mpi"), expect(dead_code, reason = "only a rank of a cluster serves"))]
    Served { is_whole: bool },
}

impl Hosts {
    /// Calls `command` on the host that leads. The other hosts serve it until it is done, and `complain` if they
    /// lose it.
    #[cfg_attr(not(feature = "mpi"), expect(unused_variables, reason = "only a rank of a cluster complains"))]
    pub(crate) fn with<T>(
        complain: fn(&str),
        command: impl FnOnce(&mut Self) -> T,
    ) -> Result<Part<T>, Box<dyn std::error::Error>> {
        let ranks: u32 = std::env::var("OMPI_COMM_WORLD_SIZE").ok().and_then(|size| size.parse().ok()).unwrap_or(1);
        if ranks <= 1 {
            return Ok(Part::Led(command(&mut Self::One)));
        }
        #[cfg(feature = "mpi")]
        {
            super::cluster::take_part(complain, |lead| command(&mut Self::Many(lead)))
        }
        #[cfg(not(feature = "mpi"))]
        Err(format!(
            "mpirun has started {ranks} ranks, but this program was built without MPI, so each would make the whole \
            load; build it with --features mpi, or give each rank its --shard"
        )
        .into())
    }

    pub(crate) fn count(&self) -> u32 {
        match self {
            Self::One => 1,
            #[cfg(feature = "mpi")]
            Self::Many(lead) => lead.ranks(),
        }
    }

    pub(crate) fn run(
        &mut self,
        profile: &Profile,
        folder: &Path,
        follower: &mut impl Follower,
    ) -> Result<Summary, Error> {
        follower.before_run(profile);
        let result = match self {
            Self::One => mcptt_loadgen::run(profile, folder, follower),
            #[cfg(feature = "mpi")]
            Self::Many(lead) => lead.run(profile, folder, follower),
        };
        follower.after_run();
        result
    }
}
