//! The sections of a run's report that say what became of its calls and its packets.

use mcptt_settings::printable;

use super::table::Part;
use super::{BAD, DOUBTFUL, GOOD, PLAIN, Section, Table};
use crate::Counter::{self, *};
use crate::Summary;
use crate::legend::{explanation, label, words};

pub(super) fn outcomes(summary: &Summary) -> Section {
    let failures: Vec<Counter> = Counter::call_failures().collect();
    let lookups_answered = [DiscoveryFound, DiscoveryKnown];
    let lookups_failed = [DiscoveryUnreachable, DiscoveryNoFreeUe];
    let sign_ins_failed = [SignInsFailedRefused, SignInsFailedUnfinished, SignInsFailedNoFreeUe];
    let mut explanations = Vec::new();
    for &counter in failures.iter().chain(&lookups_failed) {
        if summary.counter(counter) > 0 {
            explanations.extend(explanation(counter));
        }
    }
    Section::new("Outcomes", &explanations.join("; "))
        .table(attempts(summary, "private calls", CallsPlanned, &[CallsEstablished], &failures))
        .table(refusals(summary))
        .table(attempts(summary, "sign-ins", SignInsPlanned, &[SignInsCompleted], &sign_ins_failed))
        .table(failed_steps(summary))
        .table(attempts(summary, "floor requests", FloorRequests, &[FloorGranted], &[FloorDenied, FloorAbandoned]))
        .table(members(summary, "broadcast listeners", BroadcastJoins, &[BroadcastRejected, BroadcastUnanswered]))
        .table(members(summary, "group members", GroupJoins, &[GroupRejected, GroupUnanswered]))
        .table(attempts(summary, "lookups", DiscoveryLookups, &lookups_answered, &lookups_failed))
}

/// `good` and `bad` add up to `whole`. The title stands for the first word of their names.
fn attempts(summary: &Summary, title: &str, whole: Counter, good: &[Counter], bad: &[Counter]) -> Table {
    let mut parts = Vec::new();
    for (counters, tone) in [(good, GOOD), (bad, BAD)] {
        for &counter in counters {
            parts.push(Part { name: label(counter), count: summary.counter(counter), tone });
        }
    }
    Table::of_parts(title, parts, summary.counter(whole))
}

fn refusals(summary: &Summary) -> Table {
    let mut parts = Vec::new();
    for (status, &count) in &summary.run.refusals {
        parts.push(Part { name: printable(status), count, tone: BAD });
    }
    Table::of_parts("SIP refusals", parts, summary.counter(CallsPlanned))
}

fn failed_steps(summary: &Summary) -> Table {
    let mut parts = Vec::new();
    for (step, &count) in &summary.run.sign_in_failures {
        parts.push(Part { name: printable(step), count, tone: BAD });
    }
    Table::of_all_parts("failed steps of sign-ins", parts)
}

fn members(summary: &Summary, title: &str, joined: Counter, stayed_out: &[Counter]) -> Table {
    let part = |counter: Counter, tone| Part { name: words(counter.name()), count: summary.counter(counter), tone };
    let mut parts = vec![part(joined, GOOD)];
    for &counter in stayed_out {
        parts.push(part(counter, BAD));
    }
    Table::of_all_parts(title, parts)
}

pub(super) fn drops(summary: &Summary) -> Section {
    let places = drops_by_place(summary);
    let text = if summary.run.relay_counters.is_none() {
        "Only the generator's own drops are known by place. Packets that others dropped count as lost on the way."
    } else if places.iter().all(|place| place.count == 0) {
        "No drop was counted at the generator or at the relay."
    } else {
        ""
    };
    let mut section = Section::new("Where packets were dropped", text)
        .table(voice_packets(summary))
        .table(Table::of_all_parts("all drops, by place", places));
    if summary.run.tests_a_relay() {
        section = section.table(Table::new(crate::streams::rows(&summary.run.worst_streams)));
    }
    section
}

fn voice_packets(summary: &Summary) -> Table {
    let part = |name: &str, counter, tone| Part { name: name.to_owned(), count: summary.counter(counter), tone };
    let parts = vec![
        part("received", RtpReceived, GOOD),
        part("lost on the way", RtpLost, BAD),
        part("dropped on the generator's host", RtpOwnDrops, DOUBTFUL),
        part("dropped on purpose", RtpDroppedOnPurpose, PLAIN),
    ];
    Table::of_parts("voice packets", parts, summary.counter(RtpExpected))
}

fn drops_by_place(summary: &Summary) -> Vec<Part> {
    let mut places = Vec::new();
    let mut add = |name: &str, count: u64| places.push(Part { name: name.to_owned(), count, tone: PLAIN });
    add("on purpose, by [impair]", summary.counter(DroppedOnPurpose));
    add("the generator's sockets and queues", summary.counter(OwnDrops));
    add("the UEs: addressed to none of them", summary.counter(Stray));
    for (cause, &count) in &summary.run.malformed {
        add(&format!("the UEs: malformed, {}", words(cause)), count);
    }
    if let Some(counters) = &summary.run.relay_counters {
        for (name, &count) in counters {
            if let Some(cause) = name.strip_prefix("dropped_") {
                add(&format!("the relay: {}", words(cause)), count);
            }
        }
    }
    places
}
