//! What a listener makes of each voice packet.

use mcptt_codec::amr::{CLOCK_RATE_HZ, Frame, Packing};
use mcptt_codec::rtp::{Format, Packet};
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{MICROSECOND, MILLISECOND, Nanos};

use super::Media;
use super::ledger::Ledger;
use super::leg::Leg;
use super::rules::Rules;
use super::stamp::Stamp;
use crate::analysis::rtp::Order;
use crate::engine::net::{Delivery, Network, Turn};
use crate::engine::reporter::{Reporter, WireFormat};
use crate::model::{LegId, RelayId, Tally};

impl Media {
    /// Books a voice packet. Returns its SSRC if it belongs to the call that the leg is in now.
    pub(crate) fn measure(
        &mut self,
        turn: &mut Turn<'_>,
        delivery: &Delivery<'_>,
        dropped_on_purpose: bool,
    ) -> Option<u32> {
        let packet = turn.reporter.parsed(WireFormat::RTP, Packet::parse(delivery.payload))?;
        let faces_outside = self.legs.get(delivery.leg()).is_some_and(|leg| leg.outside_payload_type.is_some());
        let is_of_present_call = if delivery.from_outside || faces_outside {
            self.measure_outside(turn, delivery, &packet, dropped_on_purpose)
        } else {
            self.measure_own(turn, delivery, &packet, dropped_on_purpose)
        };
        is_of_present_call.then_some(packet.ssrc)
    }

    /// A talker of ours has told the ledger what to expect, and its stamp says which packet this is.
    fn measure_own(
        &mut self,
        turn: &mut Turn<'_>,
        delivery: &Delivery<'_>,
        packet: &Packet<'_>,
        dropped_on_purpose: bool,
    ) -> bool {
        let id = delivery.leg();
        let arrival = delivery.arrival;
        let Some(stamp) = self.read_own_stamp(turn, id, packet) else { return false };
        let Some(leg) = self.legs.get_mut(id) else {
            self.book_unexpected(turn, id, packet.ssrc, &stamp);
            return false;
        };
        let relay = match leg.listener.expects(&stamp) {
            Some(relay) if packet.ssrc != turn.net.ssrc(id) => relay,
            _ => {
                self.book_unexpected(turn, id, packet.ssrc, &stamp);
                return false;
            }
        };
        let is_of_present_call = leg.conversation.is_some_and(|name| turn.net.ssrc(name) == stamp.conversation);

        let meter = leg.listener.own_meter(packet.ssrc, &stamp, self.rules.horizon(turn.now));
        let order = meter.place(&stamp, arrival);
        if order == Order::Duplicate {
            self.book_duplicate(turn.reporter, id);
            return is_of_present_call;
        }
        let latency = arrival.saturating_sub(stamp.sent);
        let is_in_time = order != Order::TooOld && latency <= self.rules.loss_timeout;
        let tally = if is_in_time { self.ledger.tally_at(stamp.sent) } else { None };
        if let Some(tally) = tally {
            book_arrival(turn.reporter, tally, order, dropped_on_purpose);
            if !dropped_on_purpose && let Some(jitter) = meter.update_jitter(&stamp, arrival) {
                turn.reporter.recorder.record(Hist::MediaJitter, jitter);
            }
            leg.listener.account_for_one();
            if let Some(tally) = turn.reporter.of_relay(relay) {
                tally.counts.rtp_arrived += 1;
            }
        } else {
            turn.count(Counter::RtpLate);
        }
        if !dropped_on_purpose {
            leg.record_latency(turn, relay, latency);
        }
        is_of_present_call
    }

    /// Of somebody else's talker we expect only what its sequence numbers show.
    fn measure_outside(
        &mut self,
        turn: &mut Turn<'_>,
        delivery: &Delivery<'_>,
        packet: &Packet<'_>,
        dropped_on_purpose: bool,
    ) -> bool {
        let id = delivery.leg();
        let arrival = delivery.arrival;
        let Some(leg) = self.legs.get_mut(id).filter(|leg| leg.conversation.is_some()) else {
            turn.count(Counter::RtpIgnored);
            return false;
        };
        let agreed = agreed_format(leg.outside_payload_type, packet);
        let meter = leg.listener.outside_meter(packet.ssrc, self.rules.horizon(turn.now));
        let reading = meter.place(packet, agreed, arrival);
        let newly_expected = match reading.order {
            Order::Duplicate => {
                self.book_duplicate(turn.reporter, id);
                return true;
            }
            Order::Next { missing } => missing + 1,
            Order::Jump | Order::Reordered { was_missing: false } => 1,
            Order::Reordered { was_missing: true } | Order::TooOld => 0,
        };
        if reading.order == Order::Jump {
            turn.count(Counter::RtpSequenceJumps);
        }
        let tally = match reading.order {
            Order::TooOld => None,
            Order::Reordered { was_missing: true } => self.ledger.fill_gap(),
            _ => Some(expect_after_gap(&mut self.ledger, turn.now, newly_expected - 1)),
        };
        if let Some(tally) = tally {
            book_arrival(turn.reporter, tally, reading.order, dropped_on_purpose);
            if !dropped_on_purpose {
                turn.count(Counter::RtpFromOutside);
                if let Some(jitter) = meter.update_jitter(packet, &reading, arrival) {
                    turn.reporter.recorder.record(Hist::MediaJitter, jitter);
                } else if reading.lacks_clock_rate() {
                    book_unknown_clock_rate(turn.reporter, delivery, packet);
                }
            }
            leg.listener.expect_from_outside(newly_expected.into());
            leg.listener.account_for_one();
        } else {
            turn.count(Counter::RtpLate);
        }
        if !dropped_on_purpose && let Some(stamp) = outside_stamp(&self.rules, packet, turn.now) {
            leg.record_latency(turn, RelayId::NONE, arrival.saturating_sub(stamp.sent));
        }
        true
    }

    /// A packet without a usable stamp is counted here, by what is wrong with it.
    fn read_own_stamp(&mut self, turn: &mut Turn<'_>, id: LegId, packet: &Packet<'_>) -> Option<Stamp> {
        let frame = turn.reporter.parsed(WireFormat::AMR_WB, Frame::parse(packet.payload, self.rules.voice.packing))?;
        if !Stamp::is_intact(frame.cargo) {
            turn.count(Counter::RtpChanged);
            self.mishaps.entry(id).or_default().changed += 1;
            return None;
        }
        let stamp = Stamp::read(frame.cargo, self.rules.wall_offset, turn.now + MILLISECOND);
        if stamp.is_none() {
            turn.count(Counter::RtpIgnored);
        }
        stamp
    }

    fn book_duplicate(&mut self, reporter: &mut Reporter, id: LegId) {
        reporter.count(Counter::RtpDuplicates);
        self.mishaps.entry(id).or_default().duplicates += 1;
    }

    fn book_unexpected(&mut self, turn: &mut Turn<'_>, id: LegId, ssrc: u32, stamp: &Stamp) {
        if self.is_misrouted(turn.net, id, ssrc, stamp) {
            turn.count(Counter::RtpMisrouted);
            self.mishaps.entry(id).or_default().misrouted += 1;
        } else {
            turn.count(Counter::RtpIgnored);
        }
    }

    /// A private call's packet has come back to its sender, or has reached a UE in another call while its own goes on.
    fn is_misrouted(&self, net: &Network, listener: LegId, ssrc: u32, stamp: &Stamp) -> bool {
        if listener.is_group() {
            return false;
        }
        let Some(talker) = net.ue_with_ssrc(ssrc).map(LegId::Private) else { return false };
        if talker == listener {
            return true;
        }
        let talker_is_still_in_it = self.conversation_of(net, talker) == Some(stamp.conversation);
        let listener_is_in_another = self.conversation_of(net, listener).is_some_and(|own| own != stamp.conversation);
        talker_is_still_in_it && listener_is_in_another
    }

    /// As a stamp names it.
    fn conversation_of(&self, net: &Network, id: LegId) -> Option<u32> {
        let name = self.legs.get(id)?.conversation?;
        Some(net.ssrc(name))
    }
}

impl Leg {
    fn record_latency(&mut self, turn: &mut Turn<'_>, relay: RelayId, latency: Nanos) {
        turn.reporter.record_with_relay(relay, Hist::MediaLatency, latency, turn.now);
        let micros = u32::try_from(latency.div_ceil(MICROSECOND)).unwrap_or(u32::MAX);
        self.longest_latency_us = self.longest_latency_us.max(micros);
    }
}

/// An expected packet has come in time.
fn book_arrival(reporter: &mut Reporter, tally: &mut Tally, order: Order, dropped_on_purpose: bool) {
    if dropped_on_purpose {
        tally.dropped_on_purpose += 1;
    } else {
        tally.received += 1;
        if matches!(order, Order::Reordered { .. }) {
            reporter.count(Counter::RtpReordered);
        }
    }
}

fn book_unknown_clock_rate(reporter: &mut Reporter, delivery: &Delivery<'_>, packet: &Packet<'_>) {
    let example = format_args!(
        "payload type {} from {} with SSRC {:#010x}, which gives no jitter until its clock rate has been measured",
        packet.payload_type, delivery.source, packet.ssrc
    );
    reporter.example(Counter::RtpWithoutClockRate, example);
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
fn outside_stamp(rules: &Rules, packet: &Packet<'_>, now: Nanos) -> Option<Stamp> {
    if !rules.voice.same_clock {
        return None;
    }
    let frame = Frame::parse(packet.payload, rules.voice.packing).ok()?;
    Stamp::read(frame.cargo, rules.wall_offset, now + MILLISECOND)
}
