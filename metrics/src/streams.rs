//! What a relay under test did to single streams, and what it cost.

use serde::{Deserialize, Serialize};

use crate::format;
use crate::table::cells;

/// What one listener heard, over the whole run.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stream {
    /// The UE that listened.
    pub listener: String,
    /// Packets that were lost, or dropped by our own socket.
    pub missed: u64,
    /// Packets that arrived twice.
    pub duplicates: u64,
    /// Packets that belonged to another call.
    pub misrouted: u64,
    /// Packets whose speech bits had changed.
    pub changed: u64,
    /// The longest latency. Null with no samples.
    pub latency_max_us: Option<u64>,
}

impl Stream {
    /// Its packets with a fault, and then its longest latency.
    pub fn badness(&self) -> (u64, u64) {
        (self.missed + self.duplicates + self.misrouted + self.changed, self.latency_max_us.unwrap_or(0))
    }
}

pub(crate) fn rows(streams: &[Stream]) -> Vec<Vec<String>> {
    let mut rows = vec![cells(["worst streams", "missed", "duplicates", "misrouted", "changed", "latency max"])];
    for stream in streams {
        let mut row = vec![mcptt_settings::printable(&stream.listener)];
        row.extend([stream.missed, stream.duplicates, stream.misrouted, stream.changed].map(format::count));
        row.push(format::optional_micros(stream.latency_max_us.map(|latency| latency as f64)));
        rows.push(row);
    }
    rows
}

/// What a relay's process cost during the run.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RelayProcess {
    /// The process ID.
    pub pid: u32,
    /// Its CPU time over the length of the measuring phase, in user space and in the kernel.
    pub cores_used: Option<f64>,
    /// Its peak resident memory.
    pub peak_memory_bytes: u64,
}
