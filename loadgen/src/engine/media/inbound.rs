//! What a listener makes of each voice packet, and how it measures a talker of our own by the stamps.

use mcptt_codec::amr::Packing;
use mcptt_codec::rtp::Packet;
use mcptt_codec::sdp::Formats;
use mcptt_codec::voice::{Contents, Encoding, Format};
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{MICROSECOND, MILLISECOND, Nanos, prefetch};

use super::Media;
use super::changed::Speech;
use super::leg::Leg;
use super::stamp::Stamp;
use crate::analysis::rtp::Order;
use crate::engine::net::{Delivery, Network, Turn};
use crate::engine::reporter::{Reporter, WireFormat};
use crate::model::{LegId, RelayId, Tally};

/// A voice packet that has reached a leg.
#[derive(Clone, Copy)]
pub(super) struct Reception<'a> {
    pub(super) leg: LegId,
    pub(super) packet: Packet<'a>,
    pub(super) source: std::net::SocketAddr,
    pub(super) arrival: Nanos,
    pub(super) dropped_on_purpose: bool,
}

impl Media {
    /// Books a voice packet. If it belongs to the call that the leg is in now, returns its talker's SSRC as floor
    /// control knows it.
    pub(crate) fn measure(
        &mut self,
        turn: &mut Turn<'_>,
        delivery: &Delivery<'_>,
        dropped_on_purpose: bool,
    ) -> Option<u32> {
        let id = delivery.leg();
        if let Some(leg) = self.legs.get(id) {
            prefetch(leg);
        }
        let packet = turn.reporter.parsed(WireFormat::RTP, Packet::parse(delivery.payload))?;
        self.prefetch_reports(id);
        let reception =
            Reception { leg: id, packet, source: delivery.source, arrival: delivery.arrival, dropped_on_purpose };
        let faces_outside = self.legs.get(id).is_some_and(|leg| leg.faces_outside);
        let ssrc = if delivery.from_outside || faces_outside {
            self.measure_outside(turn, &reception)?
        } else {
            self.measure_own(turn, &reception)?
        };
        if !dropped_on_purpose {
            self.add_to_report(&reception);
        }
        Some(ssrc)
    }

    /// Whether the packet has the stamp of a talker of ours, in the format that we prefer.
    pub(super) fn has_own_stamp(&self, packet: &Packet<'_>, now: Nanos) -> bool {
        let format = self.rules.voice.abilities.preferred();
        format.read(packet.payload).is_ok_and(|contents| self.stamp_in(format, &contents, now).is_some())
    }

    /// A talker of ours has told the ledger what to expect. The stamp says which packet this is, if it is still there.
    fn measure_own(&mut self, turn: &mut Turn<'_>, reception: &Reception<'_>) -> Option<u32> {
        let Reception { leg: id, packet, .. } = *reception;
        let Some(leg) = self.legs.get(id) else {
            turn.count(Counter::RtpIgnored);
            return None;
        };
        let formats = &leg.coding.formats;
        let format = formats.voice_under(packet.payload_type).unwrap_or_else(|| likely_format(formats, &packet));
        let contents = format.read(packet.payload).ok();
        let stamp = contents.and_then(|contents| self.stamp_in(format, &contents, turn.now));
        let is_as_agreed = formats.voice_under(packet.payload_type).is_some() && contents.is_some();
        if !is_as_agreed && leg.conversation.is_some() {
            book_disagreement(turn.reporter, formats, reception);
        }
        if let (Some(stamp), Some(contents)) = (stamp, contents) {
            // A transcoder's bits can pass for a stamp that has too short a hash, but hardly for a recent one.
            if Stamp::has_full_hash(contents.cargo) || stamp.is_recent(turn.now) {
                return self.measure_stamped(turn, reception, &stamp, contents.millis);
            }
        }
        let speech = Speech {
            clock_rate: format.encoding.clock_rate(),
            millis: contents.map(|contents| contents.millis),
            may_lack_stamp: contents.is_some_and(|contents| contents.cargo.len() < Stamp::LEN),
        };
        let talker = self.measure_changed(turn, reception, speech)?;
        Some(turn.net.ssrc(talker))
    }

    fn measure_stamped(
        &mut self,
        turn: &mut Turn<'_>,
        reception: &Reception<'_>,
        stamp: &Stamp,
        millis: u16,
    ) -> Option<u32> {
        let Reception { leg: id, packet, arrival, dropped_on_purpose, .. } = *reception;
        let leg = self.legs.get_mut(id)?;
        let relay = match leg.listener.expects(stamp) {
            Some(relay) if packet.ssrc != turn.net.ssrc(id) => relay,
            _ => {
                self.book_unexpected(turn, id, packet.ssrc, stamp);
                return None;
            }
        };
        let is_of_present_call = leg.conversation.is_some_and(|name| turn.net.ssrc(name) == stamp.conversation);
        leg.stay.heard_until = leg.stay.heard_until.max(stamp.sent);

        let meter = leg.listener.own_meter(packet.ssrc, stamp, self.rules.horizon(turn.now));
        let order = meter.place(stamp, arrival);
        if order == Order::Duplicate {
            self.book_duplicate(turn.reporter, id);
            return is_of_present_call.then(|| self.floor_ssrc(turn.net, reception));
        }
        let latency = arrival.saturating_sub(stamp.sent);
        let is_in_time = order != Order::TooOld && latency <= self.rules.loss_timeout;
        let tally = if is_in_time { self.ledger.tally_at(stamp.sent) } else { None };
        if let Some(tally) = tally {
            book_arrival(turn.reporter, tally, order, dropped_on_purpose);
            if !dropped_on_purpose && let Some(jitter) = meter.update_jitter(stamp, arrival, millis) {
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
        is_of_present_call.then(|| self.floor_ssrc(turn.net, reception))
    }

    /// `None` unless the speech bits are as a talker of ours would have written them.
    pub(super) fn stamp_in(&self, format: Format, contents: &Contents<'_>, now: Nanos) -> Option<Stamp> {
        let filler = format.encoding.filler();
        if !Stamp::is_intact(contents.cargo) || contents.rest.iter().any(|&octet| octet != filler) {
            return None;
        }
        Stamp::read(contents.cargo, self.rules.wall_offset, now + MILLISECOND)
    }

    /// A relay that gives the voice another SSRC leaves the one in the floor messages as it is.
    fn floor_ssrc(&self, net: &Network, reception: &Reception<'_>) -> u32 {
        let ssrc = reception.packet.ssrc;
        if net.ue_with_ssrc(ssrc).is_some() {
            return ssrc;
        }
        self.talker_heard_by(net, reception.leg, &reception.packet).map_or(ssrc, |talker| net.ssrc(talker))
    }

    pub(super) fn book_duplicate(&mut self, reporter: &mut Reporter, id: LegId) {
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
        // Under another SSRC, the UE that names the conversation stands for the talker.
        let named = net.ue_with_ssrc(ssrc).map(LegId::Private);
        if named == Some(listener) {
            return true;
        }
        let Some(talker) = named.or(net.ue_with_ssrc(stamp.conversation).map(LegId::Private)) else { return false };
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
    pub(super) fn record_latency(&mut self, turn: &mut Turn<'_>, relay: RelayId, latency: Nanos) {
        turn.reporter.record_with_relay(relay, Hist::MediaLatency, latency, turn.now);
        let micros = u32::try_from(latency.div_ceil(MICROSECOND)).unwrap_or(u32::MAX);
        self.longest_latency_us = self.longest_latency_us.max(micros);
    }
}

/// An expected packet has come in time.
pub(super) fn book_arrival(reporter: &mut Reporter, tally: &mut Tally, order: Order, dropped_on_purpose: bool) {
    if dropped_on_purpose {
        tally.dropped_on_purpose += 1;
    } else {
        tally.received += 1;
        if matches!(order, Order::Reordered { .. }) {
            reporter.count(Counter::RtpReordered);
        }
    }
}

/// Counts a packet that does not have an agreed format. The first one is described to the user.
pub(super) fn book_disagreement(reporter: &mut Reporter, formats: &Formats, reception: &Reception<'_>) {
    let Reception { packet, source, .. } = reception;
    let Some(format) = formats.voice_under(packet.payload_type) else {
        let example = format_args!(
            "{source} sent payload type {}, where {} was agreed as {}",
            packet.payload_type,
            formats.voice.encoding.name(),
            formats.own_payload_type
        );
        return reporter.example(Counter::RtpNotAsAgreed, example);
    };
    let other_packing = match format.packing {
        Packing::BandwidthEfficient => Packing::OctetAligned,
        Packing::OctetAligned => Packing::BandwidthEfficient,
    };
    let fault = if format.read(packet.payload).is_ok() {
        "a mode outside the agreed mode-set"
    } else if (Format { packing: other_packing, ..format }).read(packet.payload).is_err() {
        "a payload that cannot be read"
    } else if other_packing == Packing::OctetAligned {
        "octet-aligned frames, where bandwidth-efficient ones were agreed"
    } else {
        "bandwidth-efficient frames, where octet-align=1 was agreed"
    };
    reporter.example(Counter::RtpNotAsAgreed, format_args!("{source} sent {} with {fault}", format.encoding.name()));
}

/// For a payload type that was not agreed: G.711 if it is one of those, and otherwise the agreed format.
fn likely_format(formats: &Formats, packet: &Packet<'_>) -> Format {
    for encoding in [Encoding::Pcma, Encoding::Pcmu] {
        if packet.payload_type == encoding.usual_payload_type() {
            return Format::of(encoding, Packing::BandwidthEfficient);
        }
    }
    formats.voice
}
