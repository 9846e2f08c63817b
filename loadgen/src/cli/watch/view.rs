//! The figures of a run in progress, as a table for a terminal and as a line for a log.

use mcptt_metrics::Counter::{self, *};
use mcptt_metrics::{Hist, Interval, Percentiles, Recorder, format};

const RATES: [Counter; 6] = [CallsEstablished, GroupJoins, RtpReceived, SapSent, PacketsSent, PacketsReceived];
const DROPS: [Counter; 4] = [CallsFailed, RtpLost, OwnDrops, DroppedOnPurpose];
const TIMES: [Hist; 7] = [
    Hist::CallSetup,
    Hist::GroupSetup,
    Hist::Discovery,
    Hist::FloorAccess,
    Hist::MediaLatency,
    Hist::DriftT1,
    Hist::ScheduleLag,
];

pub(super) struct View {
    totals: [u64; Counter::ALL.len()],
    /// These two are of the last interval. A histogram that has never had a sample is absent.
    rates: [f64; Counter::ALL.len()],
    times: [Option<Percentiles>; Hist::ALL.len()],
}

impl Default for View {
    fn default() -> Self {
        Self { totals: [0; _], rates: [0.0; _], times: [const { None }; _] }
    }
}

impl View {
    pub(super) fn add(&mut self, interval: Interval, recorder: &Recorder) {
        for &counter in Counter::ALL {
            self.totals[counter as usize] += recorder.get(counter);
            self.rates[counter as usize] = recorder.get(counter) as f64 * 1e9 / interval.len().max(1) as f64;
        }
        for hist in TIMES {
            let figures = recorder.figures(hist);
            let last = &mut self.times[hist as usize];
            if figures.count > 0 || last.is_some() {
                *last = Some(figures);
            }
        }
    }

    pub(super) fn table(&self) -> String {
        format!("{}\n{}", format::columns(&self.counter_rows()), format::columns(&self.time_rows()))
    }

    pub(super) fn line(&self) -> String {
        let count = |counter: Counter| format::count(self.total(counter));
        let mut parts = vec![format!("{} pkt/s", format::rate(self.rates[PacketsSent as usize]))];
        if self.total(CallsPlanned) > 0 {
            parts.push(format!("calls {} ok, {} failed", count(CallsEstablished), count(CallsFailed)));
        }
        if let Some(p95) = self.time(Hist::CallSetup).and_then(|figures| figures.p95_us) {
            parts.push(format!("setup p95 {}", format::micros(p95)));
        }
        if let Some(p99) = self.time(Hist::MediaLatency).and_then(|figures| figures.p99_us) {
            parts.push(format!("voice p99 {}, {} lost", format::micros(p99), count(RtpLost)));
        }
        if self.total(OwnDrops) > 0 {
            parts.push(format!("{} own drops", count(OwnDrops)));
        }
        parts.join(" | ")
    }

    fn counter_rows(&self) -> Vec<Vec<String>> {
        let mut rows = vec![heading(&["", "a second", "in all"])];
        for counter in RATES.into_iter().chain(DROPS) {
            if self.is_shown(counter) {
                let rate = format::rate(self.rates[counter as usize]);
                let total = format!("{:>12}", format::count(self.total(counter)));
                rows.push(vec![counter.name().to_owned(), rate, total]);
            }
        }
        rows
    }

    fn time_rows(&self) -> Vec<Vec<String>> {
        let mut rows = vec![heading(&["last interval", "p50", "p95", "p99", "max"])];
        for hist in TIMES {
            let Some(figures) = self.time(hist) else { continue };
            let mut row = vec![hist.name().to_owned()];
            for time in [figures.p50_us, figures.p95_us, figures.p99_us, figures.max_us] {
                let cell = time.map_or("-".to_owned(), format::micros);
                row.push(format!("{cell:>8}"));
            }
            rows.push(row);
        }
        rows
    }

    /// A zero is shown only for a failure that could have happened.
    fn is_shown(&self, counter: Counter) -> bool {
        match counter {
            CallsFailed => self.total(CallsPlanned) > 0,
            RtpLost => self.total(RtpExpected) > 0,
            OwnDrops => true,
            _ => self.total(counter) > 0,
        }
    }

    fn total(&self, counter: Counter) -> u64 {
        self.totals[counter as usize]
    }

    fn time(&self, hist: Hist) -> Option<&Percentiles> {
        self.times[hist as usize].as_ref()
    }
}

fn heading(cells: &[&str]) -> Vec<String> {
    cells.iter().map(|&cell| cell.to_owned()).collect()
}
