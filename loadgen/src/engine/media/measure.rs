//! What a listener makes of each voice packet.

use mcptt_codec::amr::{CLOCK_RATE_HZ, Frame, Packing};
use mcptt_codec::rtp::{Format, Packet};
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{MICROSECOND, MILLISECOND, Nanos};

use super::ledger::{Ledger, Tally};
use super::meter::Order;
use super::stamp::Stamp;
use super::{Leg, LegId, Media, horizon};
use crate::engine::context::{Cx, Delivery};
use crate::engine::directory::ssrc_owner;
use crate::engine::network::RelayId;

impl Media {
    /// Books a voice packet. Returns its SSRC if it belongs to the call that the leg is in now.
    pub(in crate::engine) fn measure(
        &mut self,
        cx: &mut Cx<'_>,
        delivery: &Delivery<'_>,
        dropped_on_purpose: bool,
    ) -> Option<u32> {
        let packet = match Packet::parse(delivery.payload) {
            Ok(packet) => packet,
            Err(error) => {
                cx.malformed("RTP", error);
                return None;
            }
        };
        let faces_outside = self.legs.get_mut(LegId::of(delivery)).is_some_and(|leg| leg.outside.is_some());
        let is_of_present_call = if delivery.from_outside || faces_outside {
            self.measure_outside(cx, delivery, &packet, dropped_on_purpose)
        } else {
            self.measure_own(cx, delivery, &packet, dropped_on_purpose)
        };
        is_of_present_call.then_some(packet.ssrc)
    }

    /// A talker of ours has told the ledger what to expect, and its stamp says which packet this is.
    fn measure_own(
        &mut self,
        cx: &mut Cx<'_>,
        delivery: &Delivery<'_>,
        packet: &Packet<'_>,
        dropped_on_purpose: bool,
    ) -> bool {
        let id = LegId::of(delivery);
        let arrival = delivery.arrival;
        let Some(stamp) = self.read_own_stamp(cx, id, packet) else { return false };
        let Some(leg) = self.legs.get_mut(id) else {
            self.book_unexpected(cx, id, packet.ssrc, &stamp);
            return false;
        };
        let relay = match leg.listener.expects(&stamp) {
            Some(relay) if packet.ssrc != id.ssrc(cx) => relay,
            _ => {
                self.book_unexpected(cx, id, packet.ssrc, &stamp);
                return false;
            }
        };
        let is_of_present_call = leg.conversation.is_some_and(|name| name.ssrc(cx) == stamp.conversation);

        let meter = leg.listener.own_meter(packet.ssrc, &stamp, horizon(cx));
        let order = meter.place(&stamp, arrival);
        if order == Order::Duplicate {
            self.book_duplicate(cx, id);
            return is_of_present_call;
        }
        let latency = arrival.saturating_sub(stamp.sent);
        let is_in_time = order != Order::TooOld && latency <= cx.plan.loss_timeout();
        let tally = if is_in_time { self.ledger.tally_at(stamp.sent) } else { None };
        if let Some(tally) = tally {
            book_arrival(cx, tally, order, dropped_on_purpose);
            if !dropped_on_purpose && let Some(jitter) = meter.update_jitter(&stamp, arrival) {
                cx.record(Hist::MediaJitter, 0, jitter);
            }
            leg.listener.account_for_one();
            cx.reporter.of_relay(relay, |relay| relay.counts.rtp_arrived += 1);
        } else {
            cx.count(Counter::RtpLate);
        }
        if !dropped_on_purpose {
            leg.record_latency(cx, relay, latency);
        }
        is_of_present_call
    }

    /// Of somebody else's talker we expect only what its sequence numbers show.
    fn measure_outside(
        &mut self,
        cx: &mut Cx<'_>,
        delivery: &Delivery<'_>,
        packet: &Packet<'_>,
        dropped_on_purpose: bool,
    ) -> bool {
        let id = LegId::of(delivery);
        let arrival = delivery.arrival;
        let Some(leg) = self.legs.get_mut(id).filter(|leg| leg.conversation.is_some()) else {
            cx.count(Counter::RtpIgnored);
            return false;
        };
        let agreed = agreed_format(leg.outside, packet);
        let meter = leg.listener.outside_meter(packet.ssrc, horizon(cx));
        let reading = meter.place(packet, agreed, arrival);
        let newly_expected = match reading.order {
            Order::Duplicate => {
                self.book_duplicate(cx, id);
                return true;
            }
            Order::Next { missing } => missing + 1,
            Order::Jump | Order::Reordered { was_missing: false } => 1,
            Order::Reordered { was_missing: true } | Order::TooOld => 0,
        };
        cx.add(Counter::RtpSequenceJumps, (reading.order == Order::Jump).into());
        let tally = match reading.order {
            Order::TooOld => None,
            Order::Reordered { was_missing: true } => self.ledger.fill_gap(),
            _ => Some(expect_after_gap(&mut self.ledger, cx.now, newly_expected - 1)),
        };
        if let Some(tally) = tally {
            book_arrival(cx, tally, reading.order, dropped_on_purpose);
            if !dropped_on_purpose {
                cx.count(Counter::RtpFromOutside);
                if let Some(jitter) = meter.update_jitter(packet, &reading, arrival) {
                    cx.record(Hist::MediaJitter, 0, jitter);
                } else if reading.lacks_clock_rate() {
                    book_unknown_clock_rate(cx, delivery, packet);
                }
            }
            leg.listener.expect_from_outside(newly_expected.into());
            leg.listener.account_for_one();
        } else {
            cx.count(Counter::RtpLate);
        }
        if !dropped_on_purpose && let Some(stamp) = outside_stamp(cx, packet) {
            leg.record_latency(cx, RelayId::NONE, arrival.saturating_sub(stamp.sent));
        }
        true
    }

    /// A packet without a usable stamp is counted here, by what is wrong with it.
    fn read_own_stamp(&mut self, cx: &mut Cx<'_>, id: LegId, packet: &Packet<'_>) -> Option<Stamp> {
        let frame = match Frame::parse(packet.payload, cx.plan.voice.packing) {
            Ok(frame) => frame,
            Err(error) => {
                cx.malformed("AMR-WB", error);
                return None;
            }
        };
        if !Stamp::is_intact(frame.cargo) {
            cx.count(Counter::RtpChanged);
            self.mishaps.entry(id.0).or_default().changed += 1;
            return None;
        }
        let stamp = Stamp::read(frame.cargo, cx.plan.wall_offset, cx.now + MILLISECOND);
        if stamp.is_none() {
            cx.count(Counter::RtpIgnored);
        }
        stamp
    }

    fn book_duplicate(&mut self, cx: &mut Cx<'_>, id: LegId) {
        cx.count(Counter::RtpDuplicates);
        self.mishaps.entry(id.0).or_default().duplicates += 1;
    }

    fn book_unexpected(&mut self, cx: &mut Cx<'_>, id: LegId, ssrc: u32, stamp: &Stamp) {
        if self.is_misrouted(cx, id, ssrc, stamp) {
            cx.count(Counter::RtpMisrouted);
            self.mishaps.entry(id.0).or_default().misrouted += 1;
        } else {
            cx.count(Counter::RtpIgnored);
        }
    }

    /// A private call's packet has come back to its sender, or has reached a UE in another call while its own goes on.
    fn is_misrouted(&mut self, cx: &Cx<'_>, listener: LegId, ssrc: u32, stamp: &Stamp) -> bool {
        if listener.is_group() {
            return false;
        }
        let Some(talker) = cx.net.ue(ssrc_owner(ssrc)).map(LegId::private) else { return false };
        if talker == listener {
            return true;
        }
        let talker_is_still_in_it = self.conversation_of(cx, talker) == Some(stamp.conversation);
        let listener_is_in_another = self.conversation_of(cx, listener).is_some_and(|own| own != stamp.conversation);
        talker_is_still_in_it && listener_is_in_another
    }

    /// As a stamp names it.
    fn conversation_of(&mut self, cx: &Cx<'_>, id: LegId) -> Option<u32> {
        let name = self.legs.get_mut(id)?.conversation?;
        Some(name.ssrc(cx))
    }
}

impl Leg {
    fn record_latency(&mut self, cx: &mut Cx<'_>, relay: RelayId, latency: Nanos) {
        cx.record(Hist::MediaLatency, 0, latency);
        cx.record_for_relay(relay, Hist::MediaLatency, latency);
        let micros = u32::try_from(latency.div_ceil(MICROSECOND)).unwrap_or(u32::MAX);
        self.longest_latency_us = self.longest_latency_us.max(micros);
    }
}

/// An expected packet has come in time.
fn book_arrival(cx: &mut Cx<'_>, tally: &mut Tally, order: Order, dropped_on_purpose: bool) {
    if dropped_on_purpose {
        tally.dropped_on_purpose += 1;
    } else {
        tally.received += 1;
        cx.add(Counter::RtpReordered, matches!(order, Order::Reordered { .. }).into());
    }
}

fn book_unknown_clock_rate(cx: &mut Cx<'_>, delivery: &Delivery<'_>, packet: &Packet<'_>) {
    let example = format_args!(
        "payload type {} from {} with SSRC {:#010x}, which gives no jitter until its clock rate has been measured",
        packet.payload_type, delivery.source, packet.ssrc
    );
    cx.reporter.example(Counter::RtpWithoutClockRate, example);
}

/// Expects an outside talker's packet and the `missing` ones before it.
fn expect_after_gap(ledger: &mut Ledger, now: Nanos, missing: u32) -> &mut Tally {
    // The ledger takes a gap of less than one round of the sequence numbers at a time.
    for _ in 0..missing >> 16 {
        ledger.expect_from_outside(now, u16::MAX);
    }
    ledger.expect_from_outside(now, missing as u16)
}

/// Our calls agree to AMR-WB and nothing else. `asked_for` is the payload type that the other side gave it.
fn agreed_format(asked_for: Option<u8>, packet: &Packet<'_>) -> Option<Format> {
    // The other side may send under our payload type instead, and a group's is not kept, so the payload tells too.
    let is_frame = |packing: Packing| Frame::parse(packet.payload, packing).is_ok();
    let is_amr_wb = asked_for == Some(packet.payload_type)
        || packet.payload_type >= 96 && (is_frame(Packing::BandwidthEfficient) || is_frame(Packing::OctetAligned));
    is_amr_wb.then_some(Format::Media { clock_rate: CLOCK_RATE_HZ })
}

/// Another generator's stamp, where the profile says that it is on our clock.
fn outside_stamp(cx: &Cx<'_>, packet: &Packet<'_>) -> Option<Stamp> {
    if !cx.plan.voice.same_clock {
        return None;
    }
    let frame = Frame::parse(packet.payload, cx.plan.voice.packing).ok()?;
    Stamp::read(frame.cargo, cx.plan.wall_offset, cx.now + MILLISECOND)
}
