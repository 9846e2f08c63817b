//! What a listener makes of each voice packet.

use mcptt_codec::amr::Frame;
use mcptt_codec::rtp::Packet;
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{MICROSECOND, MILLISECOND};

use super::meter::Order;
use super::stamp::Stamp;
use super::{LegId, Media, horizon};
use crate::engine::context::{Cx, Delivery};
use crate::engine::network::RelayId;

impl Media {
    /// Books a voice packet. Returns its SSRC if it belongs to the call that the leg is in now.
    pub(in crate::engine) fn measure(
        &mut self,
        cx: &mut Cx<'_>,
        delivery: &Delivery<'_>,
        dropped_on_purpose: bool,
    ) -> Option<u32> {
        let faces_outside = self.legs.get_mut(LegId::of(delivery)).is_some_and(|leg| leg.outside.is_some());
        let (from_outside, arrival) = (delivery.from_outside || faces_outside, delivery.arrival);
        let (id, packet) =
            (LegId::of(delivery), Packet::parse(delivery.payload).map_err(|error| cx.malformed("RTP", error)).ok()?);
        let stamp = match Frame::parse(packet.payload, cx.plan.voice.packing) {
            _ if from_outside && !cx.plan.voice.same_clock => None,
            Ok(frame) if !Stamp::is_intact(frame.cargo) && !from_outside => {
                cx.count(Counter::RtpChanged);
                self.mishaps.entry(id.0).or_default().changed += 1;
                return None;
            }
            Ok(frame) => Stamp::read(frame.cargo, cx.plan.wall_offset, cx.now + MILLISECOND),
            Err(error) => return Err(error).map_err(|error| cx.malformed("AMR-WB", error)).ok(),
        };
        let expected = self.legs.get_mut(id).and_then(|leg| match from_outside {
            true => leg.conversation.map(|_| (RelayId::NONE, leg)),
            false => Some((leg.listener.expects(&stamp.filter(|_| packet.ssrc != id.ssrc(cx))?)?, leg)),
        });
        let Some((relay, leg)) = expected else {
            let is_misrouted =
                !from_outside && stamp.is_some_and(|stamp| self.is_misrouted(cx, id, packet.ssrc, &stamp));
            cx.count(if is_misrouted { Counter::RtpMisrouted } else { Counter::RtpIgnored });
            if is_misrouted {
                self.mishaps.entry(id.0).or_default().misrouted += 1;
            }
            return None;
        };
        let meter = leg.listener.meter(&packet, arrival, horizon(cx));
        let order = meter.place(&packet, arrival);
        let tally = match (order, stamp) {
            (Order::Duplicate | Order::TooOld, _) => None,
            (Order::Next(skipped), _) if from_outside => Some(self.ledger.expect_from_outside(cx.now, skipped)),
            _ if from_outside => meter.takes_gap().then(|| self.ledger.fill_gap()).flatten(),
            (_, stamp) => {
                let in_time = stamp.filter(|stamp| arrival.saturating_sub(stamp.sent) <= cx.plan.loss_timeout());
                in_time.and_then(|stamp| self.ledger.tally_at(stamp.sent))
            }
        };
        if let Some(stamp) = stamp.filter(|_| order != Order::Duplicate && !dropped_on_purpose) {
            cx.record(Hist::MediaLatency, stamp.sent, arrival);
            cx.record_for_relay(relay, Hist::MediaLatency, arrival.saturating_sub(stamp.sent));
            leg.longest_latency_us = leg
                .longest_latency_us
                .max(u32::try_from(arrival.saturating_sub(stamp.sent).div_ceil(MICROSECOND)).unwrap_or(u32::MAX));
        }
        cx.reporter.of_relay(relay, |relay| relay.counts.rtp_arrived += u64::from(tally.is_some()));
        match tally {
            None if order == Order::Duplicate => {
                cx.count(Counter::RtpDuplicates);
                self.mishaps.entry(id.0).or_default().duplicates += 1;
            }
            None => cx.count(Counter::RtpLate),
            Some(tally) if dropped_on_purpose => {
                tally.dropped_on_purpose += 1;
                leg.listener.account_for_one();
            }
            Some(tally) => {
                tally.received += 1;
                cx.add(Counter::RtpFromOutside, from_outside.into());
                cx.add(Counter::RtpReordered, (order == Order::Reordered).into());
                if let Some(jitter) = meter.update_jitter(&packet, arrival) {
                    cx.record(Hist::MediaJitter, 0, jitter);
                }
                leg.listener.account_for_one();
            }
        }
        if let (Order::Next(skipped), true) = (order, from_outside) {
            leg.listener.expect_from_outside(u64::from(skipped) + 1);
        }
        let conversation = leg.conversation?.ssrc(cx);
        (from_outside || stamp?.conversation == conversation).then_some(packet.ssrc)
    }

    /// A private call's packet has come back to its sender, or has reached a UE in another call while its own goes on.
    fn is_misrouted(&mut self, cx: &Cx<'_>, id: LegId, ssrc: u32, stamp: &Stamp) -> bool {
        let sender =
            cx.net.ue(crate::engine::directory::ssrc_owner(ssrc)).map(LegId::private).filter(|_| !id.is_group());
        let [own, senders] = [Some(id), sender].map(|leg| Some(self.legs.get_mut(leg?)?.conversation?.ssrc(cx)));
        sender == Some(id) || senders == Some(stamp.conversation) && own.is_some_and(|own| own != stamp.conversation)
    }
}
