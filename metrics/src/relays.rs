//! Each relay's own figures, in a run that spreads its calls over several.

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::encoded::{decode, encode};
use crate::recorder::{HIGHEST, growing_histogram};
use crate::table::cells;
use crate::{Hist, Nanos, Percentiles, format};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RelayCounts {
    /// Of its ng port.
    pub address: String,
    pub calls: u64,
    pub requests: u64,
    pub refusals: u64,
    pub timeouts: u64,
    pub rtp_expected: u64,
    /// In time, whether or not `[impair]` then dropped them.
    pub rtp_arrived: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RelayFigures {
    #[serde(flatten)]
    pub counts: RelayCounts,
    pub relay_control: Percentiles,
    pub media_latency: Percentiles,
    /// Those two histograms whole, so that shards can be merged.
    encoded: [String; 2],
}

#[derive(Clone, Debug)]
pub struct RelayTally {
    pub counts: RelayCounts,
    times: [Histogram<u64>; 2],
}

impl RelayTally {
    pub fn new(address: String) -> Self {
        Self { counts: RelayCounts { address, ..RelayCounts::default() }, times: [(); 2].map(|()| growing_histogram()) }
    }

    /// `hist` is `RelayControl` or `MediaLatency`.
    pub fn record(&mut self, hist: Hist, time: Nanos) {
        self.times[usize::from(hist == Hist::MediaLatency)] += time.min(HIGHEST);
    }

    /// Adds each to the one with its address.
    pub fn add_all(sums: &mut Vec<Self>, more: impl IntoIterator<Item = Self>) {
        for next in more {
            let Some(sum) = sums.iter_mut().find(|sum| sum.counts.address == next.counts.address) else {
                sums.push(next);
                continue;
            };
            sum.times.iter_mut().zip(&next.times).for_each(|(sum, next)| *sum += next);
            let (sum, next) = (&mut sum.counts, next.counts);
            sum.calls += next.calls;
            sum.requests += next.requests;
            sum.refusals += next.refusals;
            sum.timeouts += next.timeouts;
            sum.rtp_expected += next.rtp_expected;
            sum.rtp_arrived += next.rtp_arrived;
        }
    }

    pub fn figures(&self) -> RelayFigures {
        let [relay_control, media_latency] = self.times.each_ref().map(Percentiles::of);
        RelayFigures {
            counts: self.counts.clone(),
            relay_control,
            media_latency,
            encoded: self.times.each_ref().map(encode),
        }
    }
}

impl RelayFigures {
    /// An error is the cause.
    pub(crate) fn tally(&self) -> Result<RelayTally, String> {
        let mut tally = RelayTally { counts: self.counts.clone(), ..RelayTally::new(String::new()) };
        for (times, text) in tally.times.iter_mut().zip(&self.encoded) {
            times.add(decode(text)?).map_err(|error| error.to_string())?;
        }
        Ok(tally)
    }
}

pub(crate) fn rows(relays: &[RelayFigures]) -> Vec<Vec<String>> {
    let time = |time: Option<f64>| time.map_or("-".to_owned(), format::micros);
    let row = |RelayFigures { counts, relay_control, media_latency, .. }: &RelayFigures| {
        let missed = counts.rtp_expected.saturating_sub(counts.rtp_arrived);
        let numbers = [counts.calls, counts.refusals, counts.timeouts, counts.rtp_expected, missed].map(format::count);
        let times = [relay_control.p95_us, media_latency.p50_us, media_latency.p99_us].map(time);
        [mcptt_settings::printable(&counts.address)].into_iter().chain(numbers).chain(times).collect()
    };
    let head = ["relay", "calls", "refusals", "timeouts", "voice expected", "missed", "ng p95", "voice p50", "p99"];
    [cells(head)].into_iter().chain(relays.iter().map(row)).collect()
}
