//! Figures in Prometheus's text format, made from snapshots and never from a worker's own state.

mod endpoint;

pub use endpoint::Endpoint;
use hdrhistogram::Histogram;
use prometheus::TextEncoder;
use prometheus::proto::{self, Bucket, LabelPair, Metric, MetricFamily, MetricType};

use crate::{Counter, Hist, Nanos, Recorder, seconds};

/// Upper bounds in microseconds. 300 ms and 1 s are the limits of TS 22.179.
const BUCKETS: [Nanos; 19] = [
    10, 25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 200_000, 300_000, 500_000,
    1_000_000, 2_500_000, 10_000_000,
];

/// One scrape's answer.
#[derive(Debug)]
pub struct Exposition {
    prefix: &'static str,
    families: Vec<MetricFamily>,
}

impl Exposition {
    /// Every name starts with `prefix`.
    pub fn new(prefix: &'static str) -> Self {
        Self { prefix, families: Vec::new() }
    }

    /// Takes a name as result files have it, and gives it Prometheus's ending and base unit.
    pub fn counter(&mut self, name: &str, count: u64) {
        let (shown, value) = match name.strip_suffix("_us") {
            Some(stem) => (format!("{stem}_seconds_total"), count as f64 / 1e6),
            None => (format!("{name}_total"), count as f64),
        };
        let mut metric = Metric::default();
        let mut counter = proto::Counter::default();
        counter.set_value(value);
        metric.set_counter(counter);
        self.add(&shown, format!("The counter {name}."), MetricType::COUNTER, metric);
    }

    /// Adds a gauge. Each label is a name and a value.
    pub fn gauge(&mut self, name: &str, help: &str, labels: &[(&str, &str)], value: f64) {
        let label = |&(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.to_owned());
            pair.set_value(value.to_owned());
            pair
        };
        let mut metric = Metric::default();
        let mut gauge = proto::Gauge::default();
        gauge.set_value(value);
        metric.set_gauge(gauge);
        metric.set_label(labels.iter().map(label).collect());
        self.add(name, help.to_owned(), MetricType::GAUGE, metric);
    }

    /// Every counter, and each histogram that has samples.
    pub fn recorder(&mut self, recorder: &Recorder) {
        for &counter in Counter::ALL {
            self.counter(counter.name(), recorder.get(counter));
        }
        for &hist in Hist::ALL {
            let samples = recorder.histogram(hist);
            if !samples.is_empty() {
                self.histogram(hist.name(), samples);
            }
        }
    }

    fn histogram(&mut self, name: &str, samples: &Histogram<u64>) {
        let mut buckets = Vec::new();
        for micros in BUCKETS {
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(seconds(micros * 1_000));
            bucket.set_cumulative_count(samples.count_between(0, micros * 1_000));
            buckets.push(bucket);
        }
        let mut histogram = proto::Histogram::default();
        histogram.set_sample_count(samples.len());
        histogram.set_sample_sum(samples.mean() * samples.len() as f64 / 1e9);
        histogram.set_bucket(buckets);
        let mut metric = Metric::default();
        metric.set_histogram(histogram);
        self.add(&format!("{name}_seconds"), format!("The histogram {name}."), MetricType::HISTOGRAM, metric);
    }

    fn to_text(&self) -> String {
        TextEncoder::new().encode_to_string(&self.families).expect("every family has a name and a metric")
    }

    fn add(&mut self, name: &str, help: String, kind: MetricType, metric: Metric) {
        let mut family = MetricFamily::default();
        family.set_name(format!("{}_{name}", self.prefix));
        family.set_help(help);
        family.set_field_type(kind);
        family.set_metric(vec![metric]);
        self.families.push(family);
    }
}
