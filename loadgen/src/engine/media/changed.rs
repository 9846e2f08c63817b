//! A packet from a talker of ours that has come without its stamp. It has arrived all the same.

use mcptt_codec::rtp::Packet;
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{MILLISECOND, Nanos};

use super::Media;
use super::inbound::{Reception, book_arrival};
use super::place_meter::{Heard, Sent, TOLERANCE};
use super::stamp::Stamp;
use crate::analysis::rtp::Order;
use crate::engine::net::{Network, Turn};
use crate::model::LegId;

/// While a talker's packets come intact this often, a changed one with another SSRC is not that talker's.
const STILL_INTACT: Nanos = 100 * MILLISECOND;

/// What the payload's format tells of a packet.
#[derive(Clone, Copy)]
pub(super) struct Speech {
    pub(super) clock_rate: u32,
    /// `None` if the payload cannot be read.
    pub(super) millis: Option<u16>,
    /// It has the talker's own format, in a mode with no room for a stamp.
    pub(super) may_lack_stamp: bool,
}

impl Media {
    /// Returns the talker, if the packet belongs to the call that the leg is in now.
    pub(super) fn measure_changed(
        &mut self,
        turn: &mut Turn<'_>,
        reception: &Reception<'_>,
        speech: Speech,
    ) -> Option<LegId> {
        let id = reception.leg;
        let talker = self.talker_heard_by(turn.net, id, &reception.packet);
        let sent = talker.and_then(|talker| self.sent_by(turn.net, talker));
        let never_had_stamp = speech.may_lack_stamp && sent.is_some_and(|sent| !Stamp::fits(&sent.coding));
        // A phone's first packet may overtake its answer. No talker of ours sends to a UE that has had no call yet.
        let has_had_call = self.legs.get(id).is_some_and(|leg| leg.stay.conversation.is_some());
        if has_had_call && !never_had_stamp {
            turn.count(Counter::RtpChanged);
            self.mishaps.entry(id).or_default().changed += 1;
        }
        let is_placed = sent.is_some_and(|sent| self.place_in_stream(turn, reception, speech, &sent));
        if !is_placed {
            turn.count(Counter::RtpIgnored);
            return None;
        }
        self.legs.get(id)?.conversation?;
        talker
    }

    /// Books each packet that was sent and whose speech starts in this one. False if it holds none of the talker's.
    fn place_in_stream(&mut self, turn: &mut Turn<'_>, reception: &Reception<'_>, speech: Speech, sent: &Sent) -> bool {
        let Reception { leg: id, packet, arrival, dropped_on_purpose, .. } = *reception;
        let horizon = self.rules.horizon(turn.now);
        let Some(leg) = self.legs.get_mut(id) else { return false };
        if leg.listener.hears_intact_other_than(packet.ssrc, arrival.saturating_sub(STILL_INTACT)) {
            return false;
        }
        let stay = leg.stay;
        let length = speech.millis.map_or(sent.coding.packet_time(), |millis| Nanos::from(millis) * MILLISECOND);
        let heard = Heard {
            sequence: packet.sequence,
            length,
            timestamp: packet.timestamp,
            clock_rate: speech.clock_rate,
            arrival,
            accounted_until: stay.heard_until.max(stay.after),
            horizon,
        };
        let Some((start, jitter)) = leg.listener.place_meter(packet.ssrc, horizon).locate(sent, &heard) else {
            return false;
        };
        if !dropped_on_purpose && let Some(jitter) = jitter {
            turn.reporter.recorder.record(Hist::MediaJitter, jitter);
        }
        let mut next = sent.packet_from(start);
        while let Some(planned) = next
            && planned + TOLERANCE < start + length
        {
            if stay.after < planned && planned <= stay.until {
                self.book_planned(turn, reception, planned, sent.was_held_back(planned, arrival));
            }
            next = sent.packet_from(planned + 2 * TOLERANCE);
        }
        sent.has_speech_at(start)
    }

    /// The speech of the packet that was planned for this time has come.
    fn book_planned(&mut self, turn: &mut Turn<'_>, reception: &Reception<'_>, planned: Nanos, was_held_back: bool) {
        let Some(leg) = self.legs.get_mut(reception.leg) else { return };
        let meter = leg.listener.place_meter(reception.packet.ssrc, self.rules.horizon(turn.now));
        let order = meter.place(planned);
        let knows_latency = meter.knows_latency();
        if order == Order::Duplicate {
            return self.book_duplicate(turn.reporter, reception.leg);
        }
        leg.stay.heard_until = leg.stay.heard_until.max(planned);
        let latency = reception.arrival.saturating_sub(planned);
        let is_in_time = order != Order::TooOld && latency <= self.rules.loss_timeout;
        let tally = if is_in_time { self.ledger.tally_of_planned(planned) } else { None };
        if let Some(tally) = tally {
            book_arrival(turn.reporter, tally, order, reception.dropped_on_purpose);
            leg.listener.account_for_one();
            if let Some(tally) = turn.reporter.of_relay(leg.relay) {
                tally.counts.rtp_arrived += 1;
            }
        } else {
            turn.count(Counter::RtpLate);
        }
        if was_held_back {
            // Its wait is the talker's pause.
            turn.count(Counter::RtpHeldBack);
        } else if !knows_latency {
            turn.count(Counter::RtpWithoutLatency);
        } else if !reception.dropped_on_purpose {
            leg.record_latency(turn, leg.relay, latency);
        }
    }

    /// The talker in the leg's latest call that the SSRC names, or else the last one to have talked to the leg.
    pub(super) fn talker_heard_by(&self, net: &Network, listener: LegId, packet: &Packet<'_>) -> Option<LegId> {
        let conversation = self.legs.get(listener)?.stay.conversation?;
        let recent = self.legs.get(conversation)?.named.talkers;
        let last_other = recent.into_iter().flatten().find(|&ue| ue != listener.ue());
        let ue = net.ue_with_ssrc(packet.ssrc).or(last_other)?;
        let talker = if listener.is_group() { LegId::Group(ue) } else { LegId::Private(ue) };
        let is_in_same_call = self.legs.get(talker)?.stay.conversation == Some(conversation);
        (is_in_same_call && talker != listener).then_some(talker)
    }

    fn sent_by(&self, net: &Network, talker: LegId) -> Option<Sent> {
        let leg = self.legs.get(talker)?;
        Some(Sent { spurts: leg.spurts, coding: leg.coding, own_ssrc: net.ssrc(talker) })
    }
}
