//! What a relay under test did to single streams, and what it cost.

use serde::{Deserialize, Serialize};

use crate::format;
use crate::table::cells;

/// What one listener heard, over the whole run.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stream {
    pub listener: String,
    /// Lost, or dropped by our own socket.
    pub missed: u64,
    pub duplicates: u64,
    pub misrouted: u64,
    pub changed: u64,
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
        let counts = [stream.missed, stream.duplicates, stream.misrouted, stream.changed].map(format::count);
        let latency = stream.latency_max_us.map_or("-".to_owned(), |latency| format::micros(latency as f64));
        rows.push([mcptt_settings::printable(&stream.listener)].into_iter().chain(counts).chain([latency]).collect());
    }
    rows
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RelayProcess {
    pub pid: u32,
    /// Its CPU time over the length of the measuring phase, in user space and in the kernel.
    pub cores_used: Option<f64>,
    pub peak_memory_bytes: u64,
}
