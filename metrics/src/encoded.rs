//! Histograms as text, in HdrHistogram's compressed form, and a whole recorder made of those.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hdrhistogram::Histogram;
use hdrhistogram::serialization::{Deserializer, Serializer, V2DeflateSerializer};
use serde::de::Error;
use serde::{Deserialize, Serialize};

use crate::{Counter, Hist, Recorder};

pub(crate) fn encode(histogram: &Histogram<u64>) -> String {
    let mut bytes = Vec::new();
    V2DeflateSerializer::new().serialize(histogram, &mut bytes).expect("a Vec accepts every write");
    STANDARD.encode(bytes)
}

/// An error is the cause.
pub(crate) fn decode(text: &str) -> Result<Histogram<u64>, String> {
    let bytes = STANDARD.decode(text).map_err(|error| error.to_string())?;
    Deserializer::new().deserialize(&mut &bytes[..]).map_err(|error| error.to_string())
}

/// By name, and only what is not empty.
#[derive(Serialize, Deserialize)]
struct Named {
    counters: BTreeMap<String, u64>,
    histograms: BTreeMap<String, String>,
}

impl Serialize for Recorder {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut named = Named { counters: BTreeMap::new(), histograms: BTreeMap::new() };
        for &counter in Counter::ALL {
            if self.get(counter) > 0 {
                named.counters.insert(counter.name().to_owned(), self.get(counter));
            }
        }
        for &hist in Hist::ALL {
            if !self.histogram(hist).is_empty() {
                named.histograms.insert(hist.name().to_owned(), encode(self.histogram(hist)));
            }
        }
        named.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Recorder {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let named = Named::deserialize(deserializer)?;
        let mut recorder = Self::default();
        // Names that only a later release knows are skipped.
        for (name, &count) in &named.counters {
            if let Some(counter) = Counter::from_name(name) {
                recorder.count(counter, count);
            }
        }
        for (name, text) in &named.histograms {
            let Some(hist) = Hist::from_name(name) else { continue };
            let histogram = decode(text).map_err(D::Error::custom)?;
            if !recorder.add_histogram(hist, &histogram) {
                return Err(D::Error::custom("a histogram's values are out of range"));
            }
        }
        Ok(recorder)
    }
}
