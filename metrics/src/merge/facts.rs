//! What the shards' summaries say besides their intervals, put together.

use std::collections::BTreeMap;

use mcptt_settings::printable;
use serde::{Deserialize, Serialize};

use crate::table::cells;
use crate::{Conduct, Counter, Hist, RelayFigures, RelayTally, Run, Summary, Verdict, Wire, format};

const WORST_STREAMS: usize = 10;

/// One shard of a merged result.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ShardRow {
    /// The shard's number, from 0.
    pub index: u32,
    /// The machine that ran it.
    pub host: crate::Host,
    /// The I/O backend that its workers used.
    pub backend: String,
    /// The number of its worker threads.
    pub workers: usize,
    /// The number of its emulated UEs.
    pub ues: u64,
    /// When it began, by its own host's clock.
    pub started_at: String,
    /// How far its start can have been from the common one. Null where that rests on the hosts' clocks.
    pub start_error_us: Option<f64>,
    /// `pass` or `invalid`, as a shard judges no threshold.
    pub verdict: Verdict,
    /// Its calls that were due to start.
    pub calls_planned: u64,
    /// The datagrams that it sent.
    pub packets_sent: u64,
    /// The datagrams that its own sockets or host dropped.
    pub own_drops: u64,
    /// The 99th percentile of its `schedule_lag`.
    pub lag_p99_us: Option<f64>,
}

impl ShardRow {
    fn of(summary: &Summary) -> Self {
        let run = &summary.run;
        Self {
            index: run.shard.map_or(0, |shard| shard.index),
            host: run.host.clone(),
            backend: run.backend.clone(),
            workers: run.workers,
            ues: run.ues,
            started_at: run.started_at.clone(),
            start_error_us: None,
            verdict: summary.verdict,
            calls_planned: summary.counter(Counter::CallsPlanned),
            packets_sent: summary.counter(Counter::PacketsSent),
            own_drops: summary.counter(Counter::OwnDrops),
            lag_p99_us: summary.histogram(Hist::ScheduleLag).p99_us,
        }
    }
}

pub(crate) fn rows(shards: &[ShardRow]) -> Vec<Vec<String>> {
    let head = cells(["shard", "workers", "UEs", "calls", "packets sent", "own drops", "lag p99", "start error", ""]);
    let mut rows = vec![head];
    for shard in shards {
        let name = format!("{} {}", shard.index, shard.host.name.as_deref().unwrap_or_default());
        let mut row = cells([&printable(&name), &printable(&format!("{} on {}", shard.workers, shard.backend))]);
        row.extend([shard.ues, shard.calls_planned, shard.packets_sent, shard.own_drops].map(format::count));
        row.extend([shard.lag_p99_us, shard.start_error_us].map(format::optional_micros));
        row.push(if shard.verdict == Verdict::Invalid { "INVALID" } else { "valid" }.to_owned());
        rows.push(row);
    }
    rows
}

pub(super) fn name(run: &Run) -> String {
    format!("shard {} on {}", run.shard.map_or(0, |shard| shard.index), run.host.name.as_deref().unwrap_or("its host"))
}

fn add(sum: &mut BTreeMap<String, u64>, more: &BTreeMap<String, u64>) {
    for (name, count) in more {
        *sum.entry(name.clone()).or_default() += count;
    }
}

pub(super) fn sum_if_any<'a>(
    all: impl Iterator<Item = Option<&'a BTreeMap<String, u64>>>,
) -> Option<BTreeMap<String, u64>> {
    let mut sum = None;
    for next in all.flatten() {
        add(sum.get_or_insert_default(), next);
    }
    sum
}

/// The host, the start and the profile's name are the first shard's.
pub(super) fn merged_run(shards: &[&Summary], faults: &mut Vec<String>) -> Run {
    let runs = || shards.iter().map(|shard| &shard.run);
    let mut run = runs().next().cloned().unwrap_or_default();
    let is_shard_missing = run.shard.is_some_and(|shard| shard.count as usize > shards.len());
    run.partial = is_shard_missing || runs().any(|run| run.partial);
    run.shard = None;
    run.shards = shards.iter().map(|shard| ShardRow::of(shard)).collect();
    run.workers = runs().map(|run| run.workers).sum();
    run.ues = runs().map(|run| run.ues).sum();
    if runs().any(|other| other.backend_with_mode() != run.backend_with_mode()) {
        run.xdp = None;
        run.backend = "mixed".to_owned();
    }
    run.relay_counters = sum_if_any(runs().map(|run| run.relay_counters.as_ref()));
    run.relay_process = runs().find_map(|run| run.relay_process.clone());
    let labelled: Vec<_> = runs().map(|shard| (name(shard), shard)).collect();
    run.notes = crate::combined_notes(&labelled);
    run.warnings = crate::notes::all_warnings(runs());
    for other in runs().skip(1) {
        add(&mut run.malformed, &other.malformed);
        add(&mut run.refusals, &other.refusals);
        add(&mut run.sign_in_failures, &other.sign_in_failures);
        run.worst_streams.extend_from_slice(&other.worst_streams);
        if let Some(wire) = &other.wire {
            add_wire(run.wire.get_or_insert_default(), wire);
        }
    }
    run.worst_streams.sort_by_key(|stream| std::cmp::Reverse(stream.badness()));
    run.worst_streams.truncate(WORST_STREAMS);
    run.relays = merged_relays(shards, faults);
    run
}

fn merged_relays(shards: &[&Summary], faults: &mut Vec<String>) -> Vec<RelayFigures> {
    let mut sums = Vec::new();
    for shard in shards {
        let tallies: Result<Vec<RelayTally>, String> = shard.run.relays.iter().map(RelayFigures::tally).collect();
        match tallies {
            Ok(tallies) => RelayTally::add_all(&mut sums, tallies),
            Err(cause) => faults.push(format!("{}: its relays' histograms are damaged: {cause}", name(&shard.run))),
        }
    }
    sums.iter().map(RelayTally::figures).collect()
}

fn add_wire(sum: &mut Wire, more: &Wire) {
    add_conduct(&mut sum.total, &more.total);
    for (name, conduct) in &more.ues {
        add_conduct(sum.ues.entry(name.clone()).or_default(), conduct);
    }
    for (kind, first) in &more.examples {
        sum.examples.entry(kind.clone()).or_insert_with(|| first.clone());
    }
}

fn add_conduct(sum: &mut Conduct, more: &Conduct) {
    add(&mut sum.findings, &more.findings);
    for (name, next) in &more.timers {
        let Some(timer) = sum.timers.get_mut(name) else {
            sum.timers.insert(name.clone(), next.clone());
            continue;
        };
        timer.early += next.early;
        timer.late += next.late;
        timer.drift_min_us = [timer.drift_min_us, next.drift_min_us].into_iter().flatten().reduce(f64::min);
        timer.drift_max_us = [timer.drift_max_us, next.drift_max_us].into_iter().flatten().reduce(f64::max);
        // Two medians make no third.
        timer.drift_p50_us = None;
        add(&mut timer.sends, &next.sends);
    }
}
