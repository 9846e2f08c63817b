//! The figures of a run in progress, as a table for a terminal and as a line for a log.

use mcptt_loadgen::Progress;
use mcptt_metrics::Counter::{self, *};
use mcptt_metrics::{Hist, Interval, Percentiles, Phase, Recorder, format};

const RATES: [Counter; 7] =
    [CallsEstablished, SignInsCompleted, GroupJoins, RtpReceived, SapSent, PacketsSent, PacketsReceived];
const DROPS: [Counter; 5] = [CallsFailed, SignInsFailed, RtpLost, OwnDrops, DroppedOnPurpose];
const TIMES: [Hist; 8] = [
    Hist::CallSetup,
    Hist::Registration,
    Hist::GroupSetup,
    Hist::Discovery,
    Hist::FloorAccess,
    Hist::MediaLatency,
    Hist::DriftT1,
    Hist::ScheduleLag,
];

pub(super) struct View {
    totals: [u64; Counter::ALL.len()],
    /// Of the last interval, as are the rates and the times.
    phase: Option<Phase>,
    rates: [f64; Counter::ALL.len()],
    /// A histogram that has never had a sample is absent.
    times: [Option<Percentiles>; Hist::ALL.len()],
}

impl Default for View {
    fn default() -> Self {
        Self { totals: [0; _], phase: None, rates: [0.0; _], times: [const { None }; _] }
    }
}

impl View {
    pub(super) fn add(&mut self, interval: Interval, recorder: &Recorder) {
        self.phase = Some(interval.phase);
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

    /// The time into the run, and the phase that the figures are of. The run itself may be in the next one by now.
    pub(super) fn heading(&self, progress: &Progress) -> String {
        let elapsed = progress.elapsed.min(progress.planned).as_secs();
        let phase = self.phase.unwrap_or(progress.phase);
        format!("{elapsed}/{} s {}", progress.planned.as_secs_f64(), phase.name())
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
        if self.total(SignInsPlanned) > 0 {
            parts.push(format!("sign-ins {} ok, {} failed", count(SignInsCompleted), count(SignInsFailed)));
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
        let mut rows = vec![head_row(&["", "per second", "total"])];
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
        let mut rows = vec![head_row(&["last interval", "p50", "p95", "p99", "max"])];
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
            SignInsFailed => self.total(SignInsPlanned) > 0,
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

fn head_row(cells: &[&str]) -> Vec<String> {
    cells.iter().map(|&cell| cell.to_owned()).collect()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use mcptt_loadgen::Profile;
    use mcptt_netio::SECOND;
    use mcptt_settings::Settings;

    use super::*;

    #[test]
    fn the_heading_names_the_phase_of_the_figures() {
        let settings = Settings::parse("test", "ramp_up = '1s'\nduration = '1s'\nprivate_calls.rate = 1").unwrap();
        let profile = Profile::read(settings).unwrap();
        let at = |millis: u64, phase: Phase| Progress::new(Duration::from_millis(millis), &profile, phase);
        let mut view = View::default();
        assert_eq!(view.heading(&at(200, Phase::RampUp)), "0/2 s ramp-up");
        view.add(Interval::new(0, SECOND, Phase::RampUp), &Recorder::default());
        assert_eq!(view.heading(&at(1150, Phase::Measure)), "1/2 s ramp-up");
        view.add(Interval::new(SECOND, 2 * SECOND, Phase::Measure), &Recorder::default());
        assert_eq!(view.heading(&at(2150, Phase::Drain)), "2/2 s measure");
    }
}
