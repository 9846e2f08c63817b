//! The load generator: a profile becomes a plan, workers carry it out, and their figures become a result.
//!
//! ```
//! use mcptt_loadgen::{Profile, Unwatched};
//!
//! let mut settings = Profile::settings("private-calls")?;
//! settings.assign("duration=200ms");
//! settings.assign("drain=0");
//! let folder = tempfile::tempdir()?;
//! let summary = mcptt_loadgen::run(&Profile::read(settings)?, folder.path(), &mut Unwatched)?;
//! assert!(summary.counters["calls_planned"] > 0);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![warn(missing_docs)]

mod analysis;
mod engine;
mod model;
mod plan;
mod profile;
mod run;
#[cfg(test)]
mod simulated;

#[cfg(fuzzing)]
pub use analysis::capture::analyze_bytes;
pub use analysis::capture::{analyze, ladder};
pub use model::Error;
pub use plan::{Estimate, HostCheck};
pub use profile::{BUILT_IN, Profile, SCHEMA};
pub use run::{Observer, Progress, Unwatched, run};
