//! The summary as a terminal shows it.

use std::fmt;

use mcptt_settings::printable;

use crate::Counter::{self, *};
use crate::format::{self, columns};
use crate::notes::without_warnings;
use crate::{Hist, Ratio, Summary, Verdict};

/// A row's title, its counters that are always shown, and the prefix that its other counters have.
const ROWS: &[(&str, &[Counter], &str)] = &[
    ("calls", &[CallsPlanned, CallsEstablished, CallsFailed], "calls_"),
    ("incoming", &[IncomingCalls], "incoming_"),
    ("broadcast", &[BroadcastCalls, BroadcastJoins], "broadcast_"),
    ("group", &[GroupJoins, GroupCalls], "group_"),
    ("discovery", &[DiscoveryLookups, DiscoveryFound], "discovery_"),
    ("floor", &[FloorRequests, FloorGranted], "floor_"),
    ("voice", &[RtpExpected, RtpReceived, RtpLost], "rtp_"),
    ("SAP", &[SapSent], "sap_"),
    ("SIP", &[SipSent, SipReceived], "sip_"),
    ("wire", &[WireMessages, WireFindings], "wire_"),
    ("ng", &[RelayRequests], "relay_"),
];
/// Shown elsewhere, or only of use for checking the sums.
const LEFT_OUT: &[Counter] = &[RtpSent, RtpMissedByListeners];
const THROUGHPUT: &[Counter] = &[CallsEstablished, RtpSent, RtpReceived, SapSent, PacketsSent, PacketsReceived];
const LINE_WIDTH: usize = 100;

impl fmt::Display for Summary {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let run = &self.run;
        write_warnings(out, &run.warnings)?;
        let (ues, time) = (format::count(run.ues), format::micros(self.measured_s * 1e6));
        let workers = format!("{} worker{}", run.workers, if run.workers == 1 { "" } else { "s" });
        let means = if run.workers > 0 {
            format!(", {workers} on {}, relay {}", run.backend, run.relay_mode)
        } else {
            String::new()
        };
        let heading = format!("{}: {ues} UEs for {time}{means}", run.profile);
        writeln!(
            out,
            "{}\n\n{}\n{}\n{}",
            printable(&heading),
            columns(&self.time_rows()),
            self.counts(),
            columns(&self.throughput_rows())
        )?;
        if let Some(wire) = run.wire.as_ref().filter(|wire| !wire.ues.is_empty()) {
            writeln!(out, "{wire}")?;
        }
        let is_relay_tested = matches!(run.relay_mode.as_str(), "external" | "fixed");
        if is_relay_tested && !run.worst_streams.is_empty() {
            writeln!(out, "{}", columns(&crate::streams::rows(&run.worst_streams)))?;
        }
        for rows in
            [crate::relays::rows(&run.relays), crate::merge::rows(&run.shards)].iter().filter(|rows| rows.len() > 1)
        {
            writeln!(out, "{}", columns(rows))?;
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
        let verdict = match self.verdict {
            Verdict::Pass if run.shard.is_some() => "pass (one shard is valid; merge judges the thresholds)",
            Verdict::Pass if self.thresholds.is_empty() => "pass (the profile sets no thresholds)",
            Verdict::Pass => "pass",
            Verdict::Fail => "fail",
            Verdict::Invalid if run.partial => "invalid (partial)",
            Verdict::Invalid => "invalid",
        };
        writeln!(out, "verdict: {verdict}")?;
        self.reasons.iter().try_for_each(|reason| writeln!(out, "  {}", printable(reason)))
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
    pub(crate) fn time_rows(&self) -> Vec<Vec<String>> {
        let mut rows = vec![cells(["time", "count", "p50", "p95", "p99", "p99.9", "max"])];
        for (hist, figures) in Hist::ALL.iter().map(|&hist| (hist, self.histogram(hist))) {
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
        for &(title, always, prefix) in ROWS.iter().filter(|(.., prefix)| self.has_any(prefix)) {
            let is_extra = |counter: &&Counter| {
                let is_shown_anyway = always.contains(counter) || LEFT_OUT.contains(counter);
                counter.name().starts_with(prefix) && !is_shown_anyway && self.counter(**counter) > 0
            };
            let shown = always.iter().chain(Counter::ALL.iter().filter(is_extra));
            text += &wrap(title, shown.map(|&counter| self.item(counter, prefix)));
        }
        let oddities = [DroppedOnPurpose, DelayedOnPurpose, DuplicatedOnPurpose, Malformed, Stray];
        let shown = [OwnDrops].into_iter().chain(oddities.into_iter().filter(|&counter| self.counter(counter) > 0));
        text += &wrap("generator", shown.map(|counter| self.item(counter, "")));
        for (title, causes, mark) in [("malformed", &self.run.malformed, ""), ("refusals", &self.run.refusals, ":")] {
            if !causes.is_empty() {
                text += &wrap(
                    title,
                    causes.iter().map(|(cause, &count)| format!("{}{mark} {}", printable(cause), format::count(count))),
                );
            }
        }
        if let Some(process) = &self.run.relay_process {
            let cpu = process.cores_used.map(|cores| format!("CPU {} of one core", format::percent(cores)));
            text += &wrap(
                "relay",
                cpu.into_iter().chain([format!("peak memory {} MiB", format::count(process.peak_memory_bytes >> 20))]),
            );
        }
        if let Some(counters) = &self.run.relay_counters {
            let is_shown =
                |name: &str, count: u64| name == "packets_forwarded" || name.starts_with("dropped_") && count > 0;
            let shown = counters.iter().rev().filter(|(name, count)| is_shown(name, **count));
            text += &wrap("relay", shown.map(|(name, &count)| format!("{} {}", words(name), format::count(count))));
        }
        text
    }

    fn has_any(&self, prefix: &str) -> bool {
        self.counters.iter().any(|(name, &count)| name.starts_with(prefix) && count > 0)
    }

    fn item(&self, counter: Counter, prefix: &str) -> String {
        let ratio = match counter {
            CallsFailed => self.ratios.get(Ratio::CallFailure.name()),
            RtpLost => self.ratios.get(Ratio::RtpLoss.name()),
            _ => None,
        };
        let share = ratio.copied().flatten().map_or_else(String::new, |share| format!(" ({})", format::percent(share)));
        let name = words(counter.name().trim_start_matches(prefix)).replace("failed ", "failed: ");
        format!("{name} {}{share}", format::count(self.counter(counter)))
    }

    pub(crate) fn throughput_rows(&self) -> Vec<Vec<String>> {
        let mut rows = vec![cells(["throughput", "total", "mean/s", "peak/s"])];
        for &counter in THROUGHPUT {
            if let Some(rate) = self.rates.get(counter.name()) {
                let (mean, peak) = (format::rate(rate.mean_per_s), format::rate(rate.peak_per_s));
                rows.push(cells([counter.name(), &format::count(self.counter(counter)), &mean, &peak]));
            }
        }
        rows
    }

    pub(crate) fn threshold_rows(&self) -> Vec<Vec<String>> {
        let mut rows = vec![cells(["threshold", "value", "limit", ""])];
        for result in &self.thresholds {
            let [value, limit] = result.cells();
            rows.push(cells([&printable(&result.key), &value, &limit, if result.met { "met" } else { "MISSED" }]));
        }
        rows
    }
}

pub(crate) fn words(name: &str) -> String {
    printable(name).replace('_', " ")
}

fn wrap(title: &str, items: impl Iterator<Item = String>) -> String {
    let (mut text, mut line) = (String::new(), format!("{title:<10}"));
    for (index, item) in items.enumerate() {
        line += if index > 0 { "," } else { "" };
        if index > 0 && line.len() + item.len() >= LINE_WIDTH {
            text += &(std::mem::replace(&mut line, " ".repeat(10)) + "\n");
        }
        line += &format!(" {item}");
    }
    text + &line + "\n"
}
