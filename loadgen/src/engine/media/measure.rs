//! What a listener makes of each voice packet.

use mcptt_codec::amr::Frame;
use mcptt_codec::rtp::Packet;
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::MILLISECOND;

use super::meter::Order;
use super::stamp::Stamp;
use super::{LegId, Media, horizon};
use crate::engine::context::{Cx, Delivery};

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
            Ok(frame) => Stamp::read(frame.cargo, cx.plan.wall_offset, cx.now + MILLISECOND),
            Err(error) => return Err(error).map_err(|error| cx.malformed("AMR-WB", error)).ok(),
        };
        let leg = self.legs.get_mut(id).filter(|leg| match from_outside {
            true => leg.conversation.is_some(),
            false => packet.ssrc != id.ssrc(cx) && stamp.is_some_and(|stamp| leg.listener.expects(&stamp)),
        });
        let Some(leg) = leg else {
            cx.count(Counter::RtpIgnored);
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
        }
        match tally {
            None => cx.count(if order == Order::Duplicate { Counter::RtpDuplicates } else { Counter::RtpLate }),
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
}
