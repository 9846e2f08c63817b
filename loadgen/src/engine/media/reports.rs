//! The RTCP of a private call: the reports that a UE sends, and what its peer's reports say of its voice.

use std::net::SocketAddr;

use mcptt_codec::rtcp::{self, Block, Compound, Report, SenderInfo};
use mcptt_codec::rtp::Packet;
use mcptt_codec::sdp::Agreement;
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{Nanos, SECOND};

use super::Media;
use super::inbound::Reception;
use super::reception::ReceptionStats;
use super::sent_stream::SentStream;
use crate::engine::net::{Delivery, Turn};
use crate::engine::reporter::{Reporter, WireFormat};
use crate::model::{Channel, LegId, UeId, random};

/// How long after a call the last report of somebody else's UE is waited for.
const LINGER: Nanos = SECOND;
const NTP_TO_UNIX_SECONDS: u64 = 2_208_988_800;
/// LSR and DLSR are cut to 65,536ths of a second, and many peers count DLSR in whole milliseconds.
const ROUNDING_OF_DELAY: i32 = 66;

/// Kept apart from the legs, as only those in a call need it.
pub(super) struct Reports {
    /// `None` while the peer wants no reports.
    to: Option<SocketAddr>,
    is_multiplexed: bool,
    opened: Nanos,
    has_reported: bool,
    sent: SentStream,
    heard: Option<ReceptionStats>,
    /// The middle bits of the time in the peer's last sender report, and when that came.
    peers_last_report: Option<(u32, Nanos)>,
}

impl Reports {
    pub(super) fn add_sent(&mut self, packet: &Packet<'_>) {
        self.sent.add(packet);
    }

    fn take_block(&mut self, now: Nanos) -> Option<Block> {
        let mut block = self.heard.as_mut()?.take_block()?;
        if let Some((time, arrival)) = self.peers_last_report {
            block.last_report = time;
            block.delay_since_report = middle_bits(fixed_point(now.saturating_sub(arrival)));
        }
        Some(block)
    }
}

impl Media {
    /// Starts the leg's reports, or points them at where a new agreement says.
    pub(super) fn agree_on_reports(&mut self, turn: &mut Turn<'_>, ue: UeId, agreement: &Agreement) {
        let Some(leg) = self.legs.get_mut(LegId::Private(ue)) else { return };
        let to = agreement.rtcp;
        let is_multiplexed = to == Some(agreement.audio);
        if let Some(index) = leg.reports {
            let reports = &mut self.reports[index as usize];
            reports.to = to;
            reports.is_multiplexed = is_multiplexed;
        } else if to.is_some() {
            let sent = SentStream::default();
            let opened = turn.now;
            let reports =
                Reports { to, is_multiplexed, opened, has_reported: false, sent, heard: None, peers_last_report: None };
            leg.reports = Some(self.reports.insert(reports) as u32);
            // RFC 3550 section 6.2 halves the first interval.
            self.plan_report(turn, ue, self.rules.voice.rtcp_interval / 2);
        }
    }

    /// The leg has left its call. Somebody else's UE is told so, and may send a last report of its own.
    pub(super) fn end_reports(&mut self, turn: &mut Turn<'_>, ue: UeId) {
        let Some(leg) = self.legs.get(LegId::Private(ue)) else { return };
        let Some(index) = leg.reports else { return };
        if !leg.faces_outside {
            return self.forget_reports(turn, ue);
        }
        let reports = &self.reports[index as usize];
        // RFC 3550 section 6.3.7.
        if reports.has_reported || reports.sent.packets > 0 {
            self.send_report(turn, ue, true);
        }
        turn.set(self.rules.report_timer, ue, turn.now + LINGER);
    }

    pub(super) fn forget_reports(&mut self, turn: &mut Turn<'_>, ue: UeId) {
        if let Some(index) = self.legs.get_mut(LegId::Private(ue)).and_then(|leg| leg.reports.take()) {
            self.reports.remove(index as usize);
            turn.cancel(self.rules.report_timer, ue);
        }
    }

    pub(super) fn on_report_timer(&mut self, turn: &mut Turn<'_>, ue: UeId) {
        if self.legs.get(LegId::Private(ue)).is_some_and(|leg| leg.conversation.is_some()) {
            self.send_report(turn, ue, false);
            self.plan_report(turn, ue, self.rules.voice.rtcp_interval);
        } else {
            self.forget_reports(turn, ue);
        }
    }

    /// After half to one and a half times the interval (RFC 3550 section 6.3.1).
    fn plan_report(&self, turn: &mut Turn<'_>, ue: UeId, interval: Nanos) {
        let Some(leg) = self.legs.get(LegId::Private(ue)) else { return };
        let draw = random::mix(self.rules.seed ^ u64::from(leg.ssrc) << 16 ^ u64::from(leg.sequence) ^ leg.stay.after);
        turn.set(self.rules.report_timer, ue, turn.now + interval / 2 + draw % interval);
    }

    fn send_report(&mut self, turn: &mut Turn<'_>, ue: UeId, says_goodbye: bool) {
        let id = LegId::Private(ue);
        let Some(leg) = self.legs.get(id) else { return };
        let Some(reports) = leg.reports.map(|index| &mut self.reports[index as usize]) else { return };
        let Some(to) = reports.to else { return };
        let stream = &mut reports.sent;
        let mut sender = None;
        if stream.start_report() && stream.ssrc == leg.ssrc {
            sender = Some(SenderInfo {
                ntp_time: ntp_time(turn.now, self.rules.wall_offset),
                rtp_timestamp: leg.coding.timestamp_at(turn.now, turn.net.ssrc(id)),
                packets: stream.packets,
                octets: stream.octets,
            });
        }
        let block = reports.take_block(turn.now);
        let cname = rtcp::cname_of(turn.net.ssrc(id));
        Compound { ssrc: leg.ssrc, sender, block, cname: &cname, says_goodbye }.write(turn.buffer);
        let channel = if reports.is_multiplexed { Channel::Audio } else { Channel::Rtcp };
        turn.send(channel, ue, to, leg.dscp.unwrap_or(0));
        turn.count(Counter::RtcpSent);
        reports.has_reported = true;
    }

    /// A voice packet of the leg's present call has come.
    pub(super) fn add_to_report(&mut self, reception: &Reception<'_>) {
        let Some(leg) = self.legs.get(reception.leg) else { return };
        let Some(index) = leg.reports else { return };
        let packet = &reception.packet;
        let clock_rate = leg.coding.formats.voice_under(packet.payload_type).map(|format| format.encoding.clock_rate());
        let stats = self.reports[index as usize].heard.get_or_insert_with(|| ReceptionStats::new(packet));
        stats.add(packet, reception.arrival, clock_rate);
    }

    pub(crate) fn on_rtcp_datagram(&mut self, turn: &mut Turn<'_>, delivery: &Delivery<'_>) {
        for report in rtcp::reports(delivery.payload) {
            if let Some(report) = turn.reporter.parsed(WireFormat::RTCP, report) {
                turn.count(Counter::RtcpReceived);
                self.on_report(turn.reporter, delivery, &report);
            }
        }
    }

    fn on_report(&mut self, reporter: &mut Reporter, delivery: &Delivery<'_>, report: &Report<'_>) {
        let Some(leg) = self.legs.get(delivery.leg()) else { return };
        let Some(reports) = leg.reports.map(|index| &mut self.reports[index as usize]) else { return };
        if let Some(sender) = report.sender {
            reports.peers_last_report = Some((middle_bits(sender.ntp_time), delivery.arrival));
        }
        if reports.sent.packets == 0 {
            return;
        }
        let block = report.blocks().find(|block| block.ssrc == reports.sent.ssrc);
        let on_their_way = self.rules.loss_timeout.div_ceil(leg.coding.packet_time()) as u32;
        reports.sent.book(reporter, block.as_ref(), on_their_way);
        let Some(block) = block else { return };
        let jitter = u64::from(block.jitter) * SECOND / u64::from(leg.coding.clock_rate());
        reporter.recorder.record(Hist::RtcpPeerJitter, jitter);
        let arrival = middle_bits(ntp_time(delivery.arrival, self.rules.wall_offset));
        if let Some(time) = round_trip(&block, arrival, delivery.arrival.saturating_sub(reports.opened)) {
            reporter.recorder.record(Hist::RtcpRoundTrip, time);
        }
    }
}

/// RFC 3550 section 6.4.1. `None` unless the block answers a report that can be of this call, which has lasted `age`.
fn round_trip(block: &Block, arrival: u32, age: Nanos) -> Option<Nanos> {
    let to_nanos = |units: u32| (u64::from(units) * SECOND) >> 16;
    let since_our_report = arrival.wrapping_sub(block.last_report);
    let units = since_our_report.wrapping_sub(block.delay_since_report) as i32;
    if block.last_report == 0 || to_nanos(since_our_report) > age || units < -ROUNDING_OF_DELAY {
        return None;
    }
    Some(to_nanos(units.max(0).unsigned_abs()))
}

fn ntp_time(time: Nanos, wall_offset: Nanos) -> u64 {
    fixed_point(time.wrapping_add(wall_offset)).wrapping_add(NTP_TO_UNIX_SECONDS << 32)
}

/// In seconds, with 32 bits after the point.
fn fixed_point(time: Nanos) -> u64 {
    let fraction = ((time % SECOND) << 32) / SECOND;
    ((time / SECOND) << 32) + fraction
}

fn middle_bits(fixed_point: u64) -> u32 {
    (fixed_point >> 16) as u32
}
