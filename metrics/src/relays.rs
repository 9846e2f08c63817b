//! Each relay's own figures, in a run that spreads its calls over several.

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::encoded::{decode, encode};
use crate::recorder::{HIGHEST, growing_histogram};
use crate::table::cells;
use crate::{Hist, Nanos, Percentiles, format};

/// What the generator counted for one relay.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RelayCounts {
    /// The address of its ng control port.
    pub address: String,
    /// Calls that were given to it.
    pub calls: u64,
    /// Requests sent to its ng port.
    pub requests: u64,
    /// Requests that it refused.
    pub refusals: u64,
    /// Requests that it never answered.
    pub timeouts: u64,
    /// Voice packets that should have come through it.
    pub rtp_expected: u64,
    /// Voice packets that arrived in time, whether or not `[impair]` then dropped them.
    pub rtp_arrived: u64,
}

/// One relay's figures, as the summary holds them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RelayFigures {
    /// Its calls, requests and packets.
    #[serde(flatten)]
    pub counts: RelayCounts,
    /// How long it took to answer ng requests.
    pub relay_control: Percentiles,
    /// The latency of the voice that went through it.
    pub media_latency: Percentiles,
    /// Those two histograms whole, so that shards can be merged.
    encoded: [String; 2],
}

/// Collects one relay's figures during a run.
#[derive(Clone, Debug)]
pub struct RelayTally {
    /// Its calls, requests and packets so far.
    pub counts: RelayCounts,
    relay_control: Histogram<u64>,
    media_latency: Histogram<u64>,
}

impl RelayTally {
    /// An empty tally for the relay whose ng port is at `address`.
    pub fn new(address: String) -> Self {
        Self::with_counts(RelayCounts { address, ..RelayCounts::default() })
    }

    fn with_counts(counts: RelayCounts) -> Self {
        Self { counts, relay_control: growing_histogram(), media_latency: growing_histogram() }
    }

    /// Adds one sample. `hist` is `RelayControl` or `MediaLatency`.
    pub fn record(&mut self, hist: Hist, time: Nanos) {
        if hist == Hist::MediaLatency {
            self.media_latency += time.min(HIGHEST);
        } else {
            self.relay_control += time.min(HIGHEST);
        }
    }

    /// Adds each of `more` to the tally in `sums` that has its address, or else appends it.
    pub fn add_all(sums: &mut Vec<Self>, more: impl IntoIterator<Item = Self>) {
        for next in more {
            match sums.iter_mut().find(|sum| sum.counts.address == next.counts.address) {
                Some(sum) => sum.add(&next),
                None => sums.push(next),
            }
        }
    }

    fn add(&mut self, other: &Self) {
        self.relay_control += &other.relay_control;
        self.media_latency += &other.media_latency;
        self.counts.calls += other.counts.calls;
        self.counts.requests += other.counts.requests;
        self.counts.refusals += other.counts.refusals;
        self.counts.timeouts += other.counts.timeouts;
        self.counts.rtp_expected += other.counts.rtp_expected;
        self.counts.rtp_arrived += other.counts.rtp_arrived;
    }

    /// The figures so far.
    pub fn figures(&self) -> RelayFigures {
        RelayFigures {
            counts: self.counts.clone(),
            relay_control: Percentiles::of(&self.relay_control),
            media_latency: Percentiles::of(&self.media_latency),
            encoded: [encode(&self.relay_control), encode(&self.media_latency)],
        }
    }
}

impl RelayFigures {
    /// An error is the cause.
    pub(crate) fn tally(&self) -> Result<RelayTally, String> {
        let mut tally = RelayTally::with_counts(self.counts.clone());
        let [relay_control, media_latency] = &self.encoded;
        tally.relay_control.add(decode(relay_control)?).map_err(|error| error.to_string())?;
        tally.media_latency.add(decode(media_latency)?).map_err(|error| error.to_string())?;
        Ok(tally)
    }
}

pub(crate) fn rows(relays: &[RelayFigures]) -> Vec<Vec<String>> {
    let head = ["relay", "calls", "refusals", "timeouts", "voice expected", "missed", "ng p95", "voice p50", "p99"];
    let mut rows = vec![cells(head)];
    for RelayFigures { counts, relay_control, media_latency, .. } in relays {
        let missed = counts.rtp_expected.saturating_sub(counts.rtp_arrived);
        let mut row = vec![mcptt_settings::printable(&counts.address)];
        row.extend([counts.calls, counts.refusals, counts.timeouts, counts.rtp_expected, missed].map(format::count));
        row.extend([relay_control.p95_us, media_latency.p50_us, media_latency.p99_us].map(format::optional_micros));
        rows.push(row);
    }
    rows
}
