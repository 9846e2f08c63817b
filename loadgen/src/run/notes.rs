//! What a reader of the result should know before trusting or comparing its figures.

use std::io;

use mcptt_metrics::Counter::{self, *};
use mcptt_metrics::{Hist, Recorder, Steal, format};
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
    let share = steal.share()?;
    if share < NOTABLE_STEAL {
        return None;
    }
    Some(Steal::note(share))
}

/// What is known once the run is over.
pub(super) struct Ending<'a> {
    pub(super) plan: &'a Plan,
    pub(super) totals: &'a Recorder,
    pub(super) collector: &'a Collector,
    /// Of the embedded relay.
    pub(super) relay: Option<&'a mcptt_relay::Counters>,
    pub(super) rmem_max: Option<u64>,
    /// The part of `own_drops` that was dropped outside our sockets.
    pub(super) dropped_by_host: u64,
}

impl Ending<'_> {
    pub(super) fn notes(&self) -> Vec<String> {
        let mut notes = Vec::new();
        self.on_offload(&mut notes);
        self.on_timing(&mut notes);
        self.on_groups(&mut notes);
        self.on_deliveries(&mut notes);
        self.on_transcoding(&mut notes);
        self.on_peers(&mut notes);
        self.on_sign_ins(&mut notes);
        self.on_sign_ins_as_load(&mut notes);
        self.on_calls(&mut notes);
        self.on_sockets(&mut notes);
        notes
    }

    fn get(&self, counter: Counter) -> u64 {
        self.totals.get(counter)
    }

    fn show(&self, counter: Counter) -> String {
        format::count(self.get(counter))
    }

    fn on_offload(&self, notes: &mut Vec<String>) {
        let mut add = |whose: &str, segmented: u64, sent: u64| {
            let share = segmented as f64 / sent.max(segmented).max(1) as f64;
            if share >= NOTABLE_OFFLOAD {
                notes.push(format!(
                    "{} of {whose} datagrams were sent with UDP segmentation offload",
                    format::percent(share)
                ));
            }
        };
        // A burst of ng requests is offloaded too, and so are its replies. That moves no figure.
        if self.get(PacketsSegmented) > self.get(RelayRequests) + self.get(RelayRepeats) {
            add("the generator's", self.get(PacketsSegmented), self.get(PacketsSent));
        }
        if let Some(relay) = self.relay.filter(|relay| relay.packets_segmented > relay.control_requests) {
            let sent = relay.packets_forwarded + relay.control_requests + relay.sip_sent + relay.floor_sent;
            add("the relay's", relay.packets_segmented, sent);
        }
        if self.collector.final_stats().any(|stats| stats.segmentation_refused) {
            notes.push("the kernel refused UDP segmentation offload, so datagrams were sent one by one".into());
        }
    }

    fn on_timing(&self, notes: &mut Vec<String>) {
        let step = (mcptt_netio::wall_clock_offset().wrapping_sub(self.plan.wall_offset) as i64).unsigned_abs();
        if step >= NOTABLE_STEP {
            let step = format::nanos(step);
            notes
                .push(format!("the wall clock was stepped by {step}; times are on the monotonic clock, which was not"));
        }
        if self.plan.tuning.tick > 0 {
            let tick = format::nanos(self.plan.tuning.tick);
            notes.push(format!("tuning.tick adds up to {tick} to each step of a call, and the times include that"));
        } else if self.plan.tuning.slack > 0 && self.get(FloorRequests) > 0 {
            let slack = format::nanos(self.plan.tuning.slack);
            notes.push(format!(
                "tuning.slack lets a busy worker press up to {slack} late, and floor_access includes that"
            ));
        }
    }

    fn on_groups(&self, notes: &mut Vec<String>) {
        let plan = self.plan;
        if plan.lanes().all(|lane| plan.blocks(lane).is_empty()) {
            return;
        }
        if plan.ues.addressing == Addressing::Shared {
            notes.push("all UEs share one address, which makes group copies cheaper".into());
        }
        match &plan.groups_via {
            GroupsVia::Relay => {}
            GroupsVia::Unicast => notes.push("senders copied group traffic to each member themselves".into()),
            GroupsVia::Multicast(multicast) => {
                let interface = &multicast.interface;
                notes.push(format!("groups used multicast on {interface}, where one datagram is many deliveries"));
            }
        }
    }

    fn on_deliveries(&self, notes: &mut Vec<String>) {
        let due =
            (self.get(DeliveriesOffered) + self.get(DuplicatedOnPurpose)).saturating_sub(self.get(DroppedOnPurpose));
        let undelivered = due.saturating_sub(self.get(Deliveries)) as f64 / due.max(1) as f64;
        // A server answers floor messages and does not pass them on.
        if undelivered >= NOTABLE_UNDELIVERED && self.plan.sip.is_none() {
            let share = format::percent(undelivered);
            notes.push(format!("{share} of the packets sent to UEs did not reach them"));
        }
        if self.get(RtpFromOutside) > 0 {
            notes.push(
                "packet loss from outside talkers is counted from gaps in their sequence numbers, so it misses a stream \
                that never arrives, and packets that are lost at a stream's end"
                    .into(),
            );
        }
        if self.get(SapRepliesCapped) > 0 {
            let cap = format::rate(SECOND as f64 / self.plan.sap.reply_spacing as f64);
            let held_back = self.show(SapRepliesCapped);
            notes.push(format!("the cap of {cap} replies a second for each member held back {held_back} more"));
        }
        if self.collector.final_stats().any(|stats| stats.refusals > 0) {
            notes.push("nothing listens on the port of sap_flood.target".into());
        }
    }

    fn on_transcoding(&self, notes: &mut Vec<String>) {
        let asks_to_transcode = self.plan.relay.flags.iter().any(|flag| flag.contains("transcode"));
        if self.get(RtpChanged) > 0 {
            notes.push(format!(
                "{} voice packets arrived with other speech bits, as from a transcoder. They count as received, and \
                their latency is by their place in the stream. Most transcoders keep the last packet of each stream \
                or talk spurt, which then counts as lost",
                self.show(RtpChanged)
            ));
        } else if asks_to_transcode && self.get(RtpReceived) > 0 {
            notes.push(
                "relay.flags asks for transcoding, but all voice arrived unchanged; check the codec's name, and add \
                codec-mask-all so that the callee cannot take the caller's codec"
                    .into(),
            );
        }
        if self.get(RtpWithoutLatency) > 0 {
            notes.push(format!(
                "{} changed packets gave no latency, because their stream had fallen more than voice.loss_timeout \
                behind. Either the transcoder is that slow, or it hides lost packets, and then the latencies before \
                that are too high",
                self.show(RtpWithoutLatency)
            ));
        }
    }

    fn on_peers(&self, notes: &mut Vec<String>) {
        if self.get(RtpSilentPeers) > 0 {
            notes.push(format!(
                "rtp_silent_peers is {}: the other party had sent no voice for two seconds or more when its call \
                ended. That is not in rtp_lost, and fails a run only with a threshold of its own",
                self.show(RtpSilentPeers)
            ));
        }
        if self.get(FloorTakenUnanswered) > 0 && self.plan.outsiders.are_there() {
            notes.push(format!(
                "floor_taken_unanswered is {}: the other party answered no copy of a Floor Request (TS 24.380 clause \
                7.2.3.3.5), so our UE took the floor. That counts as granted, and floor_access has our own wait",
                self.show(FloorTakenUnanswered)
            ));
        }
        if self.get(RtcpWithoutOurVoice) > 0 {
            notes.push(format!(
                "rtcp_without_our_voice is {}: a peer's reports have never told of our voice. It hears none of it, or \
                knows it by another SSRC",
                self.show(RtcpWithoutOurVoice)
            ));
        }
    }

    fn on_sign_ins(&self, notes: &mut Vec<String>) {
        if self.plan.sip.as_ref().and_then(|sip| sip.tls.as_ref()).is_some_and(|tls| !tls.verifies()) {
            notes.push("tls.verify is false, so the UEs did not check the server's certificate".into());
        }
        if self.plan.pcap.file.is_some() && self.plan.sip.as_ref().is_some_and(|sip| sip.steps.registers) {
            notes.push(
                "the capture holds the sign-ins without encryption, with any access tokens and with digests from which \
                a password can be guessed; guard it as you do those"
                    .into(),
            );
        }
        if self.get(SipSignOutsFailed) > 0 {
            notes.push(format!(
                "the server did not confirm {} sign-outs, so it may keep those registrations until they expire",
                self.show(SipSignOutsFailed)
            ));
        }
        if self.get(SipLargeByTcp) > self.get(SipLargeBackToUdp) {
            notes.push(format!(
                "{} requests went by TCP, because they were too large for UDP on this path (RFC 3261 section 18.1.1); \
                sip.max_udp = \"none\" keeps them on UDP",
                format::count(self.get(SipLargeByTcp) - self.get(SipLargeBackToUdp))
            ));
        }
    }

    fn on_sign_ins_as_load(&self, notes: &mut Vec<String>) {
        if self.plan.sign_ins.is_none() {
            return;
        }
        if self.get(SignInsFailedNoFreeUe) > 0 {
            let is_held_up = self.get(SipSignOutsFailed) + self.get(SignInsFailedUnfinished) > 0;
            let remedy = match is_held_up {
                true => "the server left others waiting for an answer, so it may be the cause",
                false => "raise ues.count, or shorten sign_ins.stay",
            };
            let sign_ins = self.show(SignInsFailedNoFreeUe);
            notes.push(format!("{sign_ins} planned sign-ins found no UE that was signed out; {remedy}"));
        }
        if self.get(SignInsFailedUnfinished) > 0 {
            let remedy = match self.get(SipReceived) {
                0 => "the server never answered a REGISTER, so check sip.server and sip.transport",
                _ => "if the server is only slow, raise drain",
            };
            let sign_ins = self.show(SignInsFailedUnfinished);
            notes.push(format!("{sign_ins} sign-ins were still under way when the run ended; {remedy}"));
        }
        let until_in = self.totals.figures(Hist::SignedInAfter);
        if until_in.out_of_range > 0 {
            let ues = format::count(until_in.out_of_range);
            notes.push(format!("{ues} UEs never got in, and stand in signed_in_after as an hour, its highest value"));
        }
        let signed_out: u64 = self.plan.lanes().map(|lane| u64::from(self.plan.signed_out_at_start(lane))).sum();
        if until_in.count < signed_out {
            notes.push(format!(
                "signed_in_after is of only {} of the {} UEs that were out, since sign_ins.rate left the others no turn",
                format::count(until_in.count),
                format::count(signed_out)
            ));
        }
    }

    fn on_calls(&self, notes: &mut Vec<String>) {
        if self.get(CallsFailedNoFreeUe) > 0 {
            let remedy = if !self.plan.outsiders.callees.is_empty() {
                "each callee takes one call at a time, so lower private_calls.rate"
            } else if self.plan.discovery.is_some_and(|discovery| discovery.call > 0.0) {
                "raise ues.count, and for the calls that follow a lookup, discovery.groups or discovery.members"
            } else {
                "raise ues.count"
            };
            notes.push(format!("{} planned calls found no free UE; {remedy}", self.show(CallsFailedNoFreeUe)));
        }
        if self.get(CallsFailedUnfinished) > 0 {
            let calls = self.show(CallsFailedUnfinished);
            notes.push(format!(
                "{calls} calls were still unanswered when the run ended; if the target is only slow, raise drain"
            ));
        }
        let plans_no_refusal = self.plan.private_calls.is_some_and(|calls| calls.unusable_media == 0.0);
        if self.get(CallsFailedMedia) > 0 && self.get(SdpRefused) == 0 && plans_no_refusal {
            notes.push(format!(
                "calls_failed_media is {}; the peer may need other voice.codecs, or the other voice.octet_align",
                self.show(CallsFailedMedia)
            ));
        }
        if self.get(RelayTimeouts) > 0 {
            notes.push(format!("the relay left {} requests unanswered", self.show(RelayTimeouts)));
        }
        for (counter, text) in &self.collector.examples {
            let count = self.show(*counter);
            notes.push(match counter {
                RelaySessionsForgotten => format!(
                    "the relay no longer knew {count} of our sessions when we deleted them (\"{text}\"), so it had timed \
                    them out or had restarted; their voice from then on counts as lost. Raise its idle timeout above \
                    the longest silence"
                ),
                SdpRefused => format!("sdp_refused is {count}; our UEs first refused {text}"),
                RelayWarnings => format!("relay_warnings is {count}; the relay first warned: {text}"),
                RtpNotAsAgreed => format!("rtp_not_as_agreed is {count}; in the first such packet, {text}"),
                _ => format!("{} is {count}; the first was: {text}", counter.name()),
            });
        }
    }

    fn on_sockets(&self, notes: &mut Vec<String>) {
        if let Some(code) = self.collector.final_stats().find_map(|stats| stats.last_send_error) {
            let error = io::Error::from_raw_os_error(code);
            let hint = match error.kind() {
                io::ErrorKind::PermissionDenied => "; look at this host's firewall and its connection tracking table",
                io::ErrorKind::WouldBlock => "; the send buffer was full, so the link is too slow or the target absent",
                _ => "",
            };
            notes.push(format!("some sends failed, and are in own_drops: {error}{hint}"));
        }
        if let Some(cause) = self.collector.final_stats().find_map(|stats| stats.last_stream_error) {
            notes.push(format!(
                "{} TCP connections broke; the last cause was: {cause}",
                self.show(SipBrokenConnections)
            ));
        }
        let failed_sends: u64 = self.collector.final_stats().map(|stats| stats.send_failures).sum();
        let has_overflowed = self.get(OwnDrops) > self.dropped_by_host + failed_sends
            || self.relay.is_some_and(|relay| relay.dropped_socket_full > 0);
        if has_overflowed {
            let wanted = self.plan.tuning.socket_buffer;
            notes.push(match self.rmem_max.filter(|&limit| limit < wanted as u64) {
                Some(limit) => format!(
                    "receive buffers were capped at {limit} bytes; raise that with sysctl -w net.core.rmem_max={wanted}"
                ),
                None => format!("sockets with buffers of {wanted} bytes dropped datagrams; raise tuning.socket_buffer"),
            });
        }
    }
}
