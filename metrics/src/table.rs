//! The summary as a terminal shows it.

use std::collections::BTreeMap;
use std::fmt;

use mcptt_settings::printable;

use crate::Counter::{self, *};
use crate::format::{self, columns};
use crate::legend::{explanation, label, words};
use crate::notes::without_warnings;
use crate::{Hist, Ratio, RelayProcess, Summary, Verdict};

/// A row's title, its counters that are always shown, and the prefix that its other counters have.
const ROWS: &[(&str, &[Counter], &str)] = &[
    ("calls", &[CallsPlanned, CallsEstablished, CallsFailed], "calls_"),
    ("incoming", &[IncomingCalls], "incoming_"),
    ("broadcast", &[BroadcastCalls, BroadcastJoins], "broadcast_"),
    ("group", &[GroupJoins, GroupCalls], "group_"),
    ("discovery", &[DiscoveryLookups, DiscoveryFound], "discovery_"),
    ("floor", &[FloorRequests, FloorGranted], "floor_"),
    ("voice", &[RtpExpected, RtpReceived, RtpLost], "rtp_"),
    ("RTCP", &[RtcpSent, RtcpReceived, RtcpPeerExpected, RtcpPeerLost], "rtcp_"),
    ("SAP", &[SapSent], "sap_"),
    ("sign-ins", &[SignInsPlanned, SignInsCompleted, SignInsFailed], "sign_ins_"),
    ("SIP", &[SipSent, SipReceived], "sip_"),
    ("wire", &[WireMessages, WireFindings], "wire_"),
    ("ng", &[RelayRequests], "relay_"),
];
/// Shown elsewhere, or only of use for checking the sums.
const LEFT_OUT: &[Counter] = &[RtpSent, RtpMissedByListeners];
const THROUGHPUT: &[Counter] =
    &[CallsEstablished, SignInsCompleted, RtpSent, RtpReceived, SapSent, PacketsSent, PacketsReceived];
const TITLE_WIDTH: usize = 10;
const LINE_WIDTH: usize = 100;

impl fmt::Display for Summary {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let run = &self.run;
        write_warnings(out, &run.warnings)?;
        writeln!(out, "{}\n", printable(&self.heading()))?;
        writeln!(out, "{}", columns(&self.time_rows()))?;
        writeln!(out, "{}", self.counts())?;
        writeln!(out, "{}", columns(&self.throughput_rows()))?;
        if let Some(wire) = &run.wire
            && !wire.ues.is_empty()
        {
            writeln!(out, "{wire}")?;
        }
        if run.tests_a_relay() && !run.worst_streams.is_empty() {
            writeln!(out, "{}", columns(&crate::streams::rows(&run.worst_streams)))?;
        }
        if !run.relays.is_empty() {
            writeln!(out, "{}", columns(&crate::relays::rows(&run.relays)))?;
        }
        if !run.shards.is_empty() {
            writeln!(out, "{}", columns(&crate::merge::rows(&run.shards)))?;
        }
        if let Some(storm) = &self.storm {
            writeln!(out, "{storm}")?;
        }
        if !self.thresholds.is_empty() {
            writeln!(out, "{}", columns(&self.threshold_rows()))?;
        }
        for note in without_warnings(&run.notes, &run.warnings) {
            writeln!(out, "note: {}", printable(&note))?;
        }
        writeln!(out, "verdict: {}", self.verdict_text())?;
        for reason in &self.reasons {
            writeln!(out, "  {}", printable(reason))?;
        }
        Ok(())
    }
}

/// They stand at the head of a result.
pub(crate) fn write_warnings(out: &mut fmt::Formatter<'_>, warnings: &[String]) -> fmt::Result {
    for warning in warnings {
        writeln!(out, "warning: {}", printable(warning))?;
    }
    if warnings.is_empty() { Ok(()) } else { writeln!(out) }
}

pub(crate) fn cells<const N: usize>(cells: [&str; N]) -> Vec<String> {
    cells.map(str::to_owned).into()
}

impl Summary {
    fn heading(&self) -> String {
        let run = &self.run;
        let ues = format::count(run.ues);
        let time = format::micros(self.measured_s * 1e6);
        let mut heading = format!("{}: {ues} UEs for {time}", run.profile);
        if run.workers > 0 {
            let noun = if run.workers == 1 { "worker" } else { "workers" };
            heading += &format!(", {} {noun} on {}, relay {}", run.workers, run.backend_with_mode(), run.relay_mode);
        }
        heading
    }

    fn verdict_text(&self) -> &'static str {
        match self.verdict {
            Verdict::Pass if self.run.shard.is_some() => "pass (this shard is valid; merge judges the thresholds)",
            Verdict::Pass if self.thresholds.is_empty() => "pass (the profile sets no thresholds)",
            Verdict::Invalid if self.run.partial => "invalid (partial)",
            verdict => verdict.name(),
        }
    }

    pub(crate) fn time_rows(&self) -> Vec<Vec<String>> {
        let mut rows = vec![cells(["time", "count", "p50", "p95", "p99", "p99.9", "max"])];
        for &hist in Hist::ALL {
            let figures = self.histogram(hist);
            if figures.count > 0 {
                let times = [figures.p50_us, figures.p95_us, figures.p99_us, figures.p999_us, figures.max_us];
                let mut row = cells([hist.name(), &format::count(figures.count)]);
                row.extend(times.into_iter().flatten().map(format::micros));
                rows.push(row);
            }
        }
        rows
    }

    fn counts(&self) -> String {
        let mut text = String::new();
        for &(title, always, prefix) in ROWS {
            if self.has_any(prefix) {
                text += &self.counter_row(title, &self.shown_counters(always, prefix));
            }
        }
        text += &wrap("generator", &self.generator_items());
        text += &causes_row("malformed", &self.run.malformed, "");
        text += &causes_row("refusals", &self.run.refusals, ":");
        text += &causes_row("setbacks", &self.run.sign_in_failures, ":");
        if let Some(process) = &self.run.relay_process {
            text += &relay_process_row(process);
        }
        if let Some(counters) = &self.run.relay_counters {
            text += &relay_counters_row(counters);
        }
        text
    }

    /// The counters in `always`, and then the others with this prefix that are above zero.
    fn shown_counters(&self, always: &[Counter], prefix: &str) -> Vec<Counter> {
        let mut shown = always.to_vec();
        for &counter in Counter::ALL {
            let is_placed = always.contains(&counter) || LEFT_OUT.contains(&counter);
            if counter.name().starts_with(prefix) && !is_placed && self.counter(counter) > 0 {
                shown.push(counter);
            }
        }
        shown
    }

    /// The counts, and under them a line for each one that needs explaining.
    fn counter_row(&self, title: &str, counters: &[Counter]) -> String {
        let items: Vec<String> = counters.iter().map(|&counter| self.item(&label(counter), counter)).collect();
        let mut text = wrap(title, &items);
        for &counter in counters {
            if let Some(explanation) = explanation(counter) {
                text += &wrap("", &[format!("({explanation})")]);
            }
        }
        text
    }

    fn generator_items(&self) -> Vec<String> {
        let mut items = Vec::new();
        for counter in [OwnDrops, DroppedOnPurpose, DelayedOnPurpose, DuplicatedOnPurpose, Malformed, Stray, KeepAlives]
        {
            if counter == OwnDrops || self.counter(counter) > 0 {
                items.push(self.item(&words(counter.name()), counter));
            }
        }
        items
    }

    fn has_any(&self, prefix: &str) -> bool {
        self.counters.iter().any(|(name, &count)| name.starts_with(prefix) && count > 0)
    }

    fn item(&self, name: &str, counter: Counter) -> String {
        let mut item = format!("{name} {}", format::count(self.counter(counter)));
        let ratio = match counter {
            CallsFailed => Ratio::CallFailure,
            SignInsFailed => Ratio::SignInFailure,
            RtpLost => Ratio::RtpLoss,
            RtcpPeerLost => Ratio::RtcpPeerLoss,
            _ => return item,
        };
        if let Some(&Some(share)) = self.ratios.get(ratio.name()) {
            item += &format!(" ({})", format::percent(share));
        }
        item
    }

    pub(crate) fn throughput_rows(&self) -> Vec<Vec<String>> {
        let mut rows = vec![cells(["throughput", "total", "mean/s", "peak/s"])];
        for &counter in THROUGHPUT {
            if let Some(rate) = self.rates.get(counter.name()) {
                let mean = format::rate(rate.mean_per_s);
                let peak = format::rate(rate.peak_per_s);
                rows.push(cells([counter.name(), &format::count(self.counter(counter)), &mean, &peak]));
            }
        }
        rows
    }

    pub(crate) fn threshold_rows(&self) -> Vec<Vec<String>> {
        let mut rows = vec![cells(["threshold", "value", "limit", ""])];
        for result in &self.thresholds {
            let outcome = if result.met { "met" } else { "MISSED" };
            rows.push(cells([&printable(&result.key), &result.value_cell(), &result.limit_cell(), outcome]));
        }
        rows
    }
}

/// Empty if there are no causes. `mark` follows each cause's name.
fn causes_row(title: &str, causes: &BTreeMap<String, u64>, mark: &str) -> String {
    if causes.is_empty() {
        return String::new();
    }
    let mut items = Vec::new();
    for (cause, &count) in causes {
        items.push(format!("{}{mark} {}", printable(cause), format::count(count)));
    }
    wrap(title, &items)
}

fn relay_process_row(process: &RelayProcess) -> String {
    let mut items = Vec::new();
    if let Some(cores) = process.cores_used {
        items.push(format!("CPU {} of one core", format::percent(cores)));
    }
    items.push(format!("peak memory {}", format::bytes(process.peak_memory_bytes)));
    wrap("relay", &items)
}

fn relay_counters_row(counters: &BTreeMap<String, u64>) -> String {
    let mut items = Vec::new();
    for (name, &count) in counters.iter().rev() {
        if name == "packets_forwarded" || (name.starts_with("dropped_") && count > 0) {
            items.push(format!("{} {}", words(name), format::count(count)));
        }
    }
    wrap("relay", &items)
}

fn wrap(title: &str, items: &[String]) -> String {
    let mut text = String::new();
    let mut line = format!("{title:<TITLE_WIDTH$}");
    for (index, item) in items.iter().enumerate() {
        if index > 0 {
            line.push(',');
            if line.len() + item.len() >= LINE_WIDTH {
                text += &line;
                text.push('\n');
                line = " ".repeat(TITLE_WIDTH);
            }
        }
        line += &format!(" {item}");
    }
    text + &line + "\n"
}
