//! A talker's voice packets.

use mcptt_codec::rtp::Packet;
use mcptt_metrics::Counter;
use mcptt_netio::{Nanos, prefetch};

use super::Media;
use super::stamp::Stamp;
use crate::engine::net::Turn;
use crate::model::{Channel, LegId};

impl Media {
    /// Thousands of legs do not fit the cache, and waiting for them is most of what a packet costs here.
    fn prefetch_next_talker(&self, turn: &Turn<'_>) {
        if let Some(next) = turn.io.timers.next_coarse()
            && let Some(id) = self.rules.frame_timer.subject_of(next)
            && let Some(leg) = self.legs.get(id)
        {
            prefetch(leg);
        }
    }

    pub(super) fn prefetch_reports(&self, id: LegId) {
        if let Some(reports) = self.legs.get(id).and_then(|leg| leg.reports) {
            prefetch(&self.reports[reports as usize]);
        }
    }

    /// Sends the packet that was planned for `due`, and plans the next.
    pub(super) fn send_frame(&mut self, turn: &mut Turn<'_>, id: LegId, due: Nanos) {
        self.prefetch_next_talker(turn);
        self.prefetch_reports(id);
        let Some(leg) = self.legs.get_mut(id) else { return };
        let (Some(conversation), true) = (leg.conversation, leg.coding.sends) else { return };
        let Some(named) = self.legs.conversation_named_by(conversation) else { return };
        let listeners = named.legs - 1;
        let sent = self.ledger.expect_own(turn.now, due, listeners);
        let stamp = Stamp { sent, conversation: turn.net.ssrc(conversation), serial: named.next_serial };
        named.add_packet(id.ue(), due);

        let Some(leg) = self.legs.get_mut(id) else { return };
        leg.coding.follow_mode_request(leg.sequence);
        let coding = &leg.coding;
        self.payload.clear();
        coding.formats.voice.write(
            coding.mode,
            coding.packet_ms,
            &stamp.to_cargo(self.rules.wall_offset),
            &mut self.payload,
        );
        let packet = Packet {
            marker: std::mem::take(&mut leg.starts_spurt),
            payload_type: coding.formats.voice.payload_type,
            sequence: leg.sequence,
            timestamp: coding.timestamp_at(due, turn.net.ssrc(id)),
            ssrc: leg.ssrc,
            payload: &self.payload,
        };
        packet.write(turn.buffer).expect("a payload type from SDP is below 128");
        match leg.peer {
            Some(peer) if !id.is_group() => turn.send(Channel::Audio, id.ue(), peer.audio, leg.dscp.unwrap_or(0)),
            peer => _ = turn.send_to_group_at(peer.map(|peer| peer.audio), Channel::GroupAudio, id.ue(), leg.dscp),
        }
        turn.count(Counter::RtpSent);
        if let Some(tally) = turn.reporter.of_relay(leg.relay) {
            tally.counts.rtp_expected += u64::from(listeners);
        }
        turn.set(self.rules.frame_timer, id, due + coding.packet_time());
        leg.sequence = leg.sequence.wrapping_add(1);
        leg.spurts.add_packet(due, packet.marker);
        leg.listener.account_for_one();
        if let Some(reports) = leg.reports {
            self.reports[reports as usize].add_sent(&packet);
        }

        if let Some(talker) = &mut leg.talker
            && !talker.has_sent_voice
        {
            talker.has_sent_voice = true;
            talker.floor.sent_voice(&self.rules.floor, turn.now);
            turn.update(self.rules.floor_timer, id, talker.floor.deadline());
        }
    }
}
