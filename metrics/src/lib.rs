//! What a run measures, how it is judged, and the files that it leaves.
//!
//! ```
//! use mcptt_metrics::{Hist, Recorder};
//!
//! let mut total = Recorder::default();
//! let mut worker = Recorder::default();
//! worker.record(Hist::CallSetup, 2_000);
//! total.add(&worker);
//! assert_eq!(total.figures(Hist::CallSetup).p95_us, Some(2.0));
//! ```

#![warn(missing_docs)]

mod compare;
mod encoded;
mod exposition;
mod figures;
mod folder;
pub mod format;
mod host;
mod junit;
mod legend;
mod merge;
mod notes;
mod recorder;
mod relays;
mod report;
mod search;
mod series;
mod stored;
mod storm;
mod streams;
mod summary;
mod table;
mod threshold;
mod totals;
mod trend;
mod verdict;
mod wire;

#[doc(hidden)]
pub use compare::LoadedRun;
pub use compare::{BadRun, Change, CompareError, Comparison, Difference, Judgement, Rules, Side, ThresholdChange};
pub use exposition::{Endpoint, Exposition};
pub use figures::{Counter, Hist, Ratio};
pub use folder::{FolderError, ResultFolder, write_whole};
pub use host::{Host, Steal};
pub use merge::{MergeError, Merger, Shard, ShardRow, merge};
#[doc(hidden)]
pub use notes::{LabelledRun, combined_notes};
pub use recorder::{Percentiles, Recorder};
pub use relays::{RelayCounts, RelayFigures, RelayTally};
pub use search::{Limit, Outcome, Search, Trial};
pub use series::{Series, SeriesRun};
pub use stored::{ReadError, Stored};
pub use storm::{Stage, Storm, StormPhase};
pub use streams::{RelayProcess, Stream};
pub use summary::{FORMAT_VERSION, Figures, Rate, Run, Summary, XdpSetup};
pub use threshold::{Threshold, ThresholdResult};
pub use totals::{Interval, Phase, Totals};
pub use trend::{MissedThreshold, Shift, Trend, TrendRun};
pub use verdict::{Criteria, Verdict};
pub use wire::{Conduct, Finding, Wire, WireTimer};

/// A span of time in nanoseconds.
pub type Nanos = u64;

fn seconds(time: Nanos) -> f64 {
    time as f64 / 1e9
}

fn to_json(document: &impl serde::Serialize) -> String {
    serde_json::to_string_pretty(document).expect("every key is a string") + "\n"
}
