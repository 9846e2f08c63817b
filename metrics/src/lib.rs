//! What a run measures, how it is judged, and the files that it leaves.
//!
//! ```
//! use mcptt_metrics::{Hist, Recorder};
//!
//! let (mut total, mut worker) = (Recorder::default(), Recorder::default());
//! worker.record(Hist::CallSetup, 2_000);
//! total.add(&worker);
//! assert_eq!(total.figures(Hist::CallSetup).p95_us, Some(2.0));
//! ```

mod figures;
mod folder;
pub mod format;
mod host;
mod recorder;
mod storm;
mod streams;
mod summary;
mod table;
mod threshold;
mod totals;
mod verdict;
mod wire;

pub use figures::{Counter, Hist, Ratio};
pub use folder::{FolderError, ResultFolder};
pub use host::Host;
pub use recorder::{Percentiles, Recorder};
pub use storm::{Stage, Storm, StormPhase};
pub use streams::{RelayProcess, Stream};
pub use summary::{FORMAT_VERSION, Figures, Rate, Run, Summary};
pub use threshold::{Threshold, ThresholdResult};
pub use totals::{Interval, Phase, Totals};
pub use verdict::{Criteria, Verdict};
pub use wire::{Conduct, Finding, Wire, WireTimer};

/// A span of time in nanoseconds.
pub type Nanos = u64;

fn seconds(time: Nanos) -> f64 {
    time as f64 / 1e9
}
