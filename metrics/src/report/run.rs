//! The report of one run.

use mcptt_settings::printable;

use super::chart::Chart;
use super::outcomes::{drops, outcomes};
use super::timeline::Timeline;
use super::{BAD, FEW_SAMPLES, GOOD, Listing, Page, Section, Table, Tile, setup_table, tone_of};
use crate::Counter::{self, *};
use crate::table::cells;
use crate::{Hist, Ratio, ReadError, Stored, Summary, Verdict, format};

const CALL_RATES: &[Counter] =
    &[CallsEstablished, CallsFailed, IncomingCalls, GroupJoins, BroadcastJoins, DiscoveryFound];
const SIGN_IN_RATES: &[Counter] = &[SignInsCompleted, SignInsFailed, SipRegistrationsDeferred, SipSignOuts];
const PACKET_RATES: &[Counter] = &[PacketsSent, PacketsReceived, RtpReceived, SapSent];
const HEADLINE_TIMES: [Hist; 6] =
    [Hist::CallSetup, Hist::Registration, Hist::GroupSetup, Hist::Discovery, Hist::FloorAccess, Hist::MediaLatency];

impl Stored {
    /// The contents of `report.html`.
    pub fn to_html(&self) -> Result<String, ReadError> {
        let summary = &self.summary;
        let run = &summary.run;
        let timeline = Timeline::read(self)?;
        let mut setup = Section::new("Profile and host", "").table(setup_table(run));
        // An earlier release stored the passwords too.
        let text = mcptt_settings::secrets::hide_passwords(&self.profile).into_owned();
        setup.listing = Some(Listing { title: "The profile, with every key resolved", text });
        let mut verdict = summary.verdict.name().to_owned();
        if run.partial {
            verdict += " (partial)";
        }
        let ues = format::count(run.ues);
        let length = format::micros(summary.measured_s * 1e6);
        let page = Page {
            title: run.profile.clone(),
            subtitle: format!("{ues} UEs for {length}, from {}", run.started_at),
            tone: tone_of(summary.verdict),
            verdict,
            reasons: reasons(summary),
            notes: run.notes.clone(),
            tiles: tiles(summary),
            sections: vec![
                thresholds(summary),
                percentiles(summary),
                over_time(summary, &timeline),
                storm(summary),
                outcomes(summary),
                drops(summary),
                Section::new("Relays", "").table(Table::new(crate::relays::rows(&run.relays))),
                Section::new("Hosts", "").table(Table::new(crate::merge::rows(&run.shards))),
                wire(summary),
                health(summary, &timeline),
                setup,
            ],
        };
        Ok(page.with_warnings(&run.warnings).into_html())
    }
}

/// The lines under the verdict.
fn reasons(summary: &Summary) -> Vec<String> {
    let mut reasons = summary.reasons.clone();
    match summary.verdict {
        Verdict::Pass => reasons.push(why_it_passed(summary)),
        Verdict::Fail => {}
        Verdict::Invalid => reasons.push("so the run says nothing of the target".to_owned()),
    }
    reasons
}

fn why_it_passed(summary: &Summary) -> String {
    if !summary.thresholds.is_empty() {
        let thresholds = format::plural(summary.thresholds.len(), "threshold");
        format!("{thresholds} met, and the generator kept to its plan")
    } else if summary.run.shard.is_some() {
        "this shard is valid; merge judges the thresholds".to_owned()
    } else {
        "the profile sets no thresholds".to_owned()
    }
}

fn tiles(summary: &Summary) -> Vec<Tile> {
    let mut tiles = Vec::new();
    for hist in HEADLINE_TIMES {
        if let Some(time) = summary.histogram(hist).p95_us {
            tiles.push(Tile::new(&format!("{} p95", hist.name()), format::micros(time)));
        }
    }
    for ratio in Ratio::ALL {
        if let Some(&Some(share)) = summary.ratios.get(ratio.name()) {
            tiles.push(Tile::new(ratio.name(), format::percent(share)));
        }
    }
    for counter in [CallsEstablished, SignInsCompleted, PacketsSent] {
        if let Some(rate) = summary.rates.get(counter.name()) {
            tiles.push(Tile::new(counter.name(), format::in_unit(rate.mean_per_s, "per_s")));
        }
    }
    tiles
}

fn thresholds(summary: &Summary) -> Section {
    let tones = summary.thresholds.iter().map(|result| if result.met { GOOD } else { BAD });
    Section::new("Thresholds", "").table(Table::new(summary.threshold_rows()).toned(tones))
}

fn percentiles(summary: &Summary) -> Section {
    let mut setting_up = Chart::of_curves("Setting up");
    let mut in_call = Chart::of_curves("Floor and voice");
    let mut timers = Chart::of_curves("Timer drift");
    for &hist in Hist::ALL {
        let name = hist.name();
        let Some(curve) = summary.curves.get(name) else { continue };
        if name.starts_with("floor_") || name.starts_with("media_") || name.starts_with("emergency_") {
            in_call.curve(name, curve);
        } else if name.contains("drift_") {
            timers.curve(name, curve);
        } else if hist != Hist::ScheduleLag {
            setting_up.curve(name, curve);
        }
    }
    Section::new("Percentiles", "Each curve ends at the last percentile that has a sample beyond it.")
        .charts([setting_up, in_call, timers])
        .table(Table::new(summary.time_rows()))
}

fn over_time(summary: &Summary, timeline: &Timeline) -> Section {
    let text = match timeline.stride {
        1 => FEW_SAMPLES.to_owned(),
        stride => format!(
            "A point covers up to {stride} intervals. Its percentiles are those of the worst of them. {FEW_SAMPLES}"
        ),
    };
    let mut charts = vec![timeline.rates("Calls", CALL_RATES), timeline.rates("Packets", PACKET_RATES)];
    if summary.counter(SignInsPlanned) > 0 {
        charts.push(timeline.rates("Sign-ins", SIGN_IN_RATES));
    }
    for &hist in Hist::ALL {
        let has_threshold = summary.thresholds.iter().any(|result| result.key.contains(hist.name()));
        if HEADLINE_TIMES.contains(&hist) || has_threshold {
            charts.push(timeline.times(hist));
        }
    }
    charts.push(timeline.drift());
    charts.push(timeline.loss());
    Section::new("Over time", &text).charts(charts).table(Table::new(summary.throughput_rows()))
}

fn storm(summary: &Summary) -> Section {
    let Some(storm) = &summary.storm else { return Section::default() };
    Section::new("The storm", &format!("Recovery: {}.", storm.recovery())).table(Table::new(storm.rows()))
}

fn wire(summary: &Summary) -> Section {
    let Some(wire) = &summary.run.wire else { return Section::default() };
    let mut findings = vec![cells(["finding", "count", "clause", "first by", "detail"])];
    for (kind, first) in &wire.examples {
        let count = format::count(wire.total.findings.get(kind).copied().unwrap_or(0));
        findings.push([kind, &count, &first.clause, &first.ue, &first.detail].map(|cell| printable(cell)).into());
    }
    Section::new("Other people's UEs", "").table(Table::new(wire.timer_rows())).table(Table::prose(findings))
}

fn health(summary: &Summary, timeline: &Timeline) -> Section {
    let lag = summary.histogram(Hist::ScheduleLag);
    let no_head = Vec::new();
    let mut rows = vec![no_head];
    let mut add = |name: &str, value: Option<String>| {
        if let Some(value) = value {
            rows.push(cells([name, &value]));
        }
    };
    add("schedule_lag p99", lag.p99_us.map(format::micros));
    add("schedule_lag max", lag.max_us.map(format::micros));
    add("datagrams dropped by our sockets and queues", Some(format::count(summary.counter(OwnDrops))));
    add("peak memory", summary.peak_memory_bytes.map(format::bytes));
    if let Some(process) = &summary.run.relay_process {
        add("the outside relay's CPU, of one core", process.cores_used.map(format::percent));
        add("the outside relay's peak memory", Some(format::bytes(process.peak_memory_bytes)));
    }
    Section::new("The generator's health", "Past the profile's [validity] limits on lag and drops, a run is invalid.")
        .charts([timeline.times(Hist::ScheduleLag), timeline.cpu(summary.run.workers)])
        .table(Table::new(rows))
}
