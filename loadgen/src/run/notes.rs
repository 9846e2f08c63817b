//! What a reader of the result should know before trusting or comparing its figures.

use std::io;

use mcptt_metrics::Counter::{self, *};
use mcptt_metrics::{Recorder, Steal, format};
use mcptt_netio::SECOND;

use super::collector::Collector;
use crate::plan::Plan;
use crate::profile::{Addressing, GroupsVia};

/// A few packets are always on their way when a call or the run ends.
const NOTABLE_UNDELIVERED: f64 = 0.01;
/// Less than this share of offloaded packets moves no figure.
const NOTABLE_OFFLOAD: f64 = 0.01;
const NOTABLE_STEP: u64 = SECOND / 100;
const NOTABLE_STEAL: f64 = 0.02;

pub(super) fn of_steal(steal: Steal) -> Option<String> {
    let share = format::percent(steal.share().filter(|&share| share >= NOTABLE_STEAL)?);
    Some(format!("the hypervisor took {share} of this host's CPU time away, so times include waits for a core"))
}

pub(super) fn after_run(
    plan: &Plan,
    totals: &Recorder,
    collector: &Collector,
    relay: Option<&mcptt_relay::Counters>,
    rmem_max: Option<u64>,
) -> Vec<String> {
    let (mut notes, count) = (Vec::new(), |counter: Counter| format::count(totals.get(counter)));
    let mut note_if = |condition: bool, note: String| notes.extend(condition.then_some(note));

    let has_groups = plan.lanes().any(|lane| !plan.blocks(lane).is_empty());
    let relay_offload = relay.map(|relay| ("the relay's", relay.packets_segmented, relay.packets_forwarded));
    let own_offload = ("the generator's", totals.get(PacketsSegmented), totals.get(PacketsSent));
    for (whose, segmented, sent) in [own_offload].into_iter().chain(relay_offload) {
        let share = segmented as f64 / sent.max(segmented).max(1) as f64;
        let note = format!("{} of {whose} datagrams were sent with UDP segmentation offload", format::percent(share));
        note_if(share >= NOTABLE_OFFLOAD, note);
    }
    let step = (mcptt_netio::wall_clock_offset().wrapping_sub(plan.wall_offset) as i64).unsigned_abs();
    note_if(
        step >= NOTABLE_STEP,
        format!(
            "the wall clock was stepped by {}; times are on the monotonic clock, which was not",
            format::nanos(step)
        ),
    );
    let is_refused = collector.final_stats().any(|stats| stats.segmentation_refused);
    note_if(is_refused, "the kernel refused UDP segmentation offload, so datagrams were sent one by one".into());
    note_if(
        plan.ues.addressing == Addressing::Shared && has_groups,
        "all UEs share one address, which makes group copies cheaper".into(),
    );
    note_if(
        plan.tuning.tick > 0,
        format!(
            "workers slept for {} at a time, which each step that they took may have waited",
            format::nanos(plan.tuning.tick)
        ),
    );

    note_if(
        has_groups && plan.groups_via == GroupsVia::Unicast,
        "senders copied group traffic to each member themselves".into(),
    );

    if let Some(multicast) = plan.groups_via.multicast().filter(|_| has_groups) {
        note_if(
            true,
            format!("groups used multicast on {}, where one datagram is many deliveries", multicast.interface),
        );
    }
    let due =
        (totals.get(DeliveriesOffered) + totals.get(DuplicatedOnPurpose)).saturating_sub(totals.get(DroppedOnPurpose));
    let undelivered = due.saturating_sub(totals.get(Deliveries)) as f64 / due.max(1) as f64;
    note_if(
        // A server answers floor messages and does not pass them on.
        undelivered >= NOTABLE_UNDELIVERED && plan.sip.is_none(),
        format!(
            "{} of the packets sent to UEs were dropped on the way, or had not come when the run ended",
            format::percent(undelivered)
        ),
    );
    let outside =
        "loss from outside talkers is told from sequence numbers alone, so a silent stream or a lost tail is not in it";
    note_if(totals.get(RtpFromOutside) > 0, outside.into());
    let cap = format::rate(SECOND as f64 / plan.sap.reply_spacing as f64);
    note_if(
        totals.get(SapRepliesCapped) > 0,
        format!("the cap of {cap} replies a second for each member held back {} more", count(SapRepliesCapped)),
    );
    note_if(
        collector.final_stats().any(|stats| stats.refusals > 0),
        "nothing listens on the port of sap_flood.target".into(),
    );

    let remedy = if plan.discovery.is_some() {
        ", or the UE that had looked their callee up was in a call"
    } else if !plan.outsiders.callees.is_empty() {
        "; each callee takes one call at a time, so lower private_calls.rate"
    } else {
        "; raise ues.count"
    };
    let no_free_ue = format!("{} planned calls found no free UE{remedy}", count(CallsFailedNoFreeUe));
    note_if(totals.get(CallsFailedNoFreeUe) > 0, no_free_ue);
    let unfinished =
        format!("{} calls were still being set up when the run ended; raise drain", count(CallsFailedUnfinished));
    note_if(totals.get(CallsFailedUnfinished) > 0, unfinished);
    note_if(totals.get(RelayTimeouts) > 0, format!("the relay left {} requests unanswered", count(RelayTimeouts)));
    for (counter, text) in &collector.examples {
        note_if(true, format!("{} is {}; the first was: {text}", counter.name(), count(*counter)));
    }
    if let Some(code) = collector.final_stats().find_map(|stats| stats.last_send_error) {
        note_if(true, format!("some sends failed, and are in own_drops: {}", io::Error::from_raw_os_error(code)));
    }
    if let Some(cause) = collector.final_stats().find_map(|stats| stats.last_stream_error) {
        note_if(true, format!("{} TCP connections broke; the last cause was: {cause}", count(SipBrokenConnections)));
    }
    let overflowed = totals.get(OwnDrops) > 0 || relay.is_some_and(|relay| relay.dropped_socket_full > 0);
    let wanted = plan.tuning.socket_buffer;
    note_if(
        overflowed,
        match rmem_max.filter(|&limit| limit < wanted as u64) {
            Some(limit) => format!(
                "receive buffers were capped at {limit} bytes; raise that with sysctl -w net.core.rmem_max={wanted}"
            ),
            None => format!("sockets with buffers of {wanted} bytes dropped datagrams; raise tuning.socket_buffer"),
        },
    );
    notes
}
