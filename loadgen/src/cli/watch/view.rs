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
        for (hist, figures) in TIMES.map(|hist| (hist as usize, recorder.figures(hist))) {
            self.times[hist] = (figures.count > 0 || self.times[hist].is_some()).then_some(figures);
        }
    }

    pub(super) fn table(&self) -> String {
        let head = |cells: &[&str]| Vec::from_iter(cells.iter().map(|&cell| cell.to_owned()));
        let is_shown = |counter: &Counter| match counter {
            CallsFailed => self.totals[CallsPlanned as usize] > 0,
            RtpLost => self.totals[RtpExpected as usize] > 0,
            _ => *counter == OwnDrops || self.totals[*counter as usize] > 0,
        };
        let mut counts = vec![head(&["", "a second", "in all"])];
        counts.extend(RATES.into_iter().chain(DROPS).filter(is_shown).map(|counter| {
            let (rate, total) = (self.rates[counter as usize], self.totals[counter as usize]);
            vec![counter.name().to_owned(), format::rate(rate), format!("{:>12}", format::count(total))]
        }));
        let mut times = vec![head(&["last interval", "p50", "p95", "p99", "max"])];
        times.extend(TIMES.into_iter().filter_map(|hist| {
            let Percentiles { p50_us, p95_us, p99_us, max_us, .. } = self.times[hist as usize].clone()?;
            let cells = [p50_us, p95_us, p99_us, max_us]
                .map(|time| format!("{:>8}", time.map_or("-".to_owned(), format::micros)));
            Some([hist.name().to_owned()].into_iter().chain(cells).collect())
        }));
        format!("{}\n{}", format::columns(&counts), format::columns(&times))
    }

    pub(super) fn line(&self) -> String {
        let (total, times) = (|counter: Counter| format::count(self.totals[counter as usize]), &self.times);
        let time =
            |hist: Hist, at: fn(&Percentiles) -> Option<f64>| at(times[hist as usize].as_ref()?).map(format::micros);
        let parts = [
            Some(format!("{} pkt/s", format::rate(self.rates[PacketsSent as usize]))),
            (self.totals[CallsPlanned as usize] > 0)
                .then(|| format!("calls {} ok, {} failed", total(CallsEstablished), total(CallsFailed))),
            time(Hist::CallSetup, |figures| figures.p95_us).map(|p95| format!("setup p95 {p95}")),
            time(Hist::MediaLatency, |figures| figures.p99_us)
                .map(|p99| format!("voice p99 {p99}, {} lost", total(RtpLost))),
            (self.totals[OwnDrops as usize] > 0).then(|| format!("{} own drops", total(OwnDrops))),
        ];
        parts.into_iter().flatten().collect::<Vec<_>>().join(" | ")
    }
}
