//! The report of one run.

use mcptt_settings::printable;

use super::chart::Chart;
use super::timeline::Timeline;
use super::{BAD, DOUBTFUL, FEW_SAMPLES, GOOD, PLAIN, Page, Section, Table, setup_table, tone_of};
use crate::Counter::{self, *};
use crate::table::{cells, words};
use crate::{Hist, Ratio, ReadError, Stored, Summary, Verdict, format};

const CALL_RATES: &[Counter] =
    &[CallsEstablished, CallsFailed, IncomingCalls, GroupJoins, BroadcastJoins, DiscoveryFound];
const PACKET_RATES: &[Counter] = &[PacketsSent, PacketsReceived, RtpReceived, SapSent];
const HEADLINE_TIMES: [Hist; 5] =
    [Hist::CallSetup, Hist::GroupSetup, Hist::Discovery, Hist::FloorAccess, Hist::MediaLatency];

impl Stored {
    /// The contents of `report.html`.
    pub fn to_html(&self) -> Result<String, ReadError> {
        let summary = &self.summary;
        let run = &summary.run;
        let timeline = Timeline::read(self)?;
        let mut reasons = summary.reasons.clone();
        if summary.verdict == Verdict::Pass {
            reasons.push(match summary.thresholds.len() {
                0 if run.shard.is_some() => "this one shard is valid; merge judges the thresholds".to_owned(),
                0 => "the profile sets no thresholds".to_owned(),
                count => format!("{} met, and the generator kept to its plan", format::plural(count, "threshold")),
            });
        }
        if summary.verdict == Verdict::Invalid {
            reasons.push("so the run says nothing of the target".to_owned());
        }
        let mut setup = Section::new("Profile and host", "").table(setup_table(run));
        setup.listing = Some(("The profile, with every key resolved", self.profile.clone()));
        let ues = format::count(run.ues);
        let length = format::micros(summary.measured_s * 1e6);
        let page = Page {
            title: run.profile.clone(),
            subtitle: format!("{ues} UEs for {length}, from {}", run.started_at),
            tone: tone_of(summary.verdict),
            verdict: format!("{}{}", summary.verdict.name(), if run.partial { " (partial)" } else { "" }),
            reasons,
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

fn tiles(summary: &Summary) -> Vec<(String, String)> {
    let mut tiles = Vec::new();
    for hist in HEADLINE_TIMES {
        if let Some(time) = summary.histogram(hist).p95_us {
            tiles.push((format!("{} p95", hist.name()), format::micros(time)));
        }
    }
    for ratio in Ratio::ALL {
        if let Some(&Some(share)) = summary.ratios.get(ratio.name()) {
            tiles.push((ratio.name().to_owned(), format::percent(share)));
        }
    }
    for counter in [CallsEstablished, PacketsSent] {
        if let Some(rate) = summary.rates.get(counter.name()) {
            tiles.push((counter.name().to_owned(), format::in_unit(rate.mean_per_s, "per_s")));
        }
    }
    tiles
}

fn thresholds(summary: &Summary) -> Section {
    let tones = summary.thresholds.iter().map(|result| if result.met { GOOD } else { BAD });
    Section::new("Thresholds", "").table(Table::new(summary.threshold_rows()).toned(tones))
}

fn percentiles(summary: &Summary) -> Section {
    let chart = |title: &str, belongs: &dyn Fn(Hist) -> bool| {
        let hists = Hist::ALL.iter().filter(|&&hist| belongs(hist));
        Chart::of_curves(title, hists.filter_map(|hist| Some((hist.name(), summary.curves.get(hist.name())?))))
    };
    let is_in_call = |hist: Hist| ["floor_", "media_", "emergency_"].iter().any(|stem| hist.name().starts_with(stem));
    let is_timer = |hist: Hist| hist.name().contains("drift_");
    Section::new("Percentiles", "Each curve ends at the last percentile that has a sample beyond it.")
        .charts([
            chart("Setting up", &|hist| !is_in_call(hist) && !is_timer(hist) && hist != Hist::ScheduleLag),
            chart("Floor and voice", &is_in_call),
            chart("Timer drift", &is_timer),
        ])
        .table(Table::new(summary.time_rows()))
}

fn over_time(summary: &Summary, timeline: &Timeline) -> Section {
    let text = match timeline.stride {
        1 => FEW_SAMPLES.to_owned(),
        stride => format!(
            "A point covers up to {stride} intervals. Its percentiles are those of the worst of them. {FEW_SAMPLES}"
        ),
    };
    let rates = [timeline.rates("Calls", CALL_RATES), timeline.rates("Packets", PACKET_RATES)];
    let has_limit = |hist: Hist| summary.thresholds.iter().any(|result| result.key.contains(hist.name()));
    let shown = Hist::ALL.iter().filter(|&&hist| HEADLINE_TIMES.contains(&hist) || has_limit(hist));
    Section::new("Over time", &text)
        .charts(rates)
        .charts(shown.map(|&hist| timeline.times(hist.name(), hist)))
        .charts([timeline.drift(), timeline.loss()])
        .table(Table::new(summary.throughput_rows()))
}

fn storm(summary: &Summary) -> Section {
    let Some(storm) = &summary.storm else { return Section::default() };
    Section::new("The storm", &format!("Recovery: {}.", storm.recovery())).table(Table::new(storm.rows()))
}

/// `good` and `bad` add up to `whole`, whose name's first word is left off theirs.
fn parts(summary: &Summary, title: &str, whole: Counter, good: &[Counter], bad: &[Counter]) -> Table {
    let part = |&counter: &Counter| {
        let name = counter.name().split_once('_').map_or("", |(_, rest)| rest);
        let tone = if good.contains(&counter) { GOOD } else { BAD };
        (words(name).replace("failed ", "failed: "), summary.counter(counter), tone)
    };
    Table::of_parts(title, good.iter().chain(bad).map(part), summary.counter(whole))
}

fn outcomes(summary: &Summary) -> Section {
    let failures: Vec<Counter> = Counter::call_failures().collect();
    let refusals = summary.run.refusals.iter().map(|(status, &count)| (printable(status), count, BAD));
    let members = |title: &str, joined: Counter, others: [Counter; 2]| {
        let all = [joined, others[0], others[1]];
        let part = |counter: Counter| {
            (words(counter.name()), summary.counter(counter), if counter == joined { GOOD } else { BAD })
        };
        Table::of_parts(title, all.map(part), all.into_iter().map(|counter| summary.counter(counter)).sum())
    };
    let lookups = [DiscoveryUnreachable, DiscoveryNoFreeUe];
    Section::new("Outcomes", "")
        .table(parts(summary, "private calls", CallsPlanned, &[CallsEstablished], &failures))
        .table(Table::of_parts("SIP refusals", refusals, summary.counter(CallsPlanned)))
        .table(parts(summary, "floor requests", FloorRequests, &[FloorGranted], &[FloorDenied, FloorAbandoned]))
        .table(members("broadcast listeners", BroadcastJoins, [BroadcastRejected, BroadcastUnanswered]))
        .table(members("group members", GroupJoins, [GroupRejected, GroupUnanswered]))
        .table(parts(summary, "lookups", DiscoveryLookups, &[DiscoveryFound, DiscoveryKnown], &lookups))
}

fn drops(summary: &Summary) -> Section {
    let voice = [
        ("received", RtpReceived, GOOD),
        ("lost on the way", RtpLost, BAD),
        ("dropped on the generator's host", RtpOwnDrops, DOUBTFUL),
        ("dropped on purpose", RtpDroppedOnPurpose, PLAIN),
    ];
    let voice = voice.map(|(name, counter, tone)| (name.to_owned(), summary.counter(counter), tone));
    let ours = [
        ("on purpose, by [impair]", DroppedOnPurpose),
        ("the generator's sockets and queues", OwnDrops),
        ("the UEs: for nobody", Stray),
    ];
    let mut places = Vec::from(ours.map(|(name, counter)| (name.to_owned(), summary.counter(counter))));
    places.extend(
        summary.run.malformed.iter().map(|(cause, &count)| (format!("the UEs: malformed, {}", words(cause)), count)),
    );
    let relay = summary.run.relay_counters.iter().flatten();
    places.extend(
        relay.filter_map(|(name, &count)| {
            Some((format!("the relay: {}", words(name.strip_prefix("dropped_")?)), count))
        }),
    );
    let all: u64 = places.iter().map(|(_, count)| count).sum();
    let text = match (all, summary.run.relay_counters.is_some()) {
        (0, true) => "No drop was counted at the generator or at the relay.",
        (_, true) => "",
        (_, false) => "Only the generator's own drops can be placed. What others dropped is lost on the way.",
    };
    let is_relay_tested = matches!(summary.run.relay_mode.as_str(), "external" | "fixed");
    Section::new("Where packets were dropped", text)
        .table(Table::of_parts("voice packets", voice, summary.counter(RtpExpected)))
        .table(Table::of_parts(
            "all drops, by place",
            places.into_iter().map(|(name, count)| (name, count, PLAIN)),
            all,
        ))
        .table(Table::new(crate::streams::rows(if is_relay_tested { &summary.run.worst_streams } else { &[] })))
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
    let process = summary.run.relay_process.as_ref();
    let facts = [
        ("schedule_lag p99", lag.p99_us.map(format::micros)),
        ("schedule_lag max", lag.max_us.map(format::micros)),
        ("datagrams dropped by our sockets and queues", Some(format::count(summary.counter(OwnDrops)))),
        ("peak memory", summary.peak_memory_bytes.map(format::bytes)),
        ("the outside relay's CPU, of one core", process.and_then(|process| process.cores_used).map(format::percent)),
        ("the outside relay's peak memory", process.map(|process| format::bytes(process.peak_memory_bytes))),
    ];
    let rows = facts.into_iter().filter_map(|(name, value)| Some(cells([name, &value?])));
    Section::new("The generator's health", "Past the profile's [validity] limits on lag and drops, a run is invalid.")
        .charts([timeline.times("schedule_lag", Hist::ScheduleLag), timeline.cpu(summary.run.workers)])
        .table(Table::new([Vec::new()].into_iter().chain(rows).collect()))
}
