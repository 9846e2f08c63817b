//! A talker's voice packets.

use mcptt_codec::amr::{Frame, TICKS_PER_FRAME};
use mcptt_codec::rtp::Packet;
use mcptt_metrics::Counter;
use mcptt_netio::Nanos;

use super::Media;
use super::rules::FRAME;
use super::stamp::Stamp;
use crate::engine::net::Turn;
use crate::model::{Channel, LegId};
use crate::profile::Voice;

impl Media {
    /// Sends the packet that was planned for `due`, and plans the next.
    pub(super) fn send_frame(&mut self, turn: &mut Turn<'_>, id: LegId, due: Nanos) {
        let Some(conversation) = self.legs.get(id).and_then(|leg| leg.conversation) else { return };
        let Some(named) = self.legs.conversation_named_by(conversation) else { return };
        let listeners = named.legs - 1;
        let sent = self.ledger.expect(turn.now, listeners);
        let stamp = Stamp { sent, conversation: turn.net.ssrc(conversation), serial: named.next_serial };
        named.next_serial = named.next_serial.wrapping_add(1);
        self.write_payload(stamp);

        let Some(leg) = self.legs.get_mut(id) else { return };
        let ssrc = turn.net.ssrc(id);
        let packet = Packet {
            marker: std::mem::take(&mut leg.starts_spurt),
            payload_type: leg.outside_payload_type.unwrap_or(Voice::PAYLOAD_TYPE),
            sequence: leg.sequence,
            timestamp: ((due / FRAME) as u32).wrapping_mul(TICKS_PER_FRAME).wrapping_add(ssrc),
            ssrc,
            payload: &self.payload,
        };
        packet.write(turn.buffer).expect("a payload type from SDP is below 128");
        match leg.peer {
            Some(peer) => turn.send(Channel::Audio, id.ue(), peer.audio, leg.dscp.unwrap_or(0)),
            None => _ = turn.send_to_group(Channel::GroupAudio, id.ue(), leg.dscp),
        }
        turn.count(Counter::RtpSent);
        if let Some(tally) = turn.reporter.of_relay(leg.relay) {
            tally.counts.rtp_expected += u64::from(listeners);
        }
        turn.set(self.rules.frame_timer, id, due + FRAME);
        leg.sequence = leg.sequence.wrapping_add(1);
        leg.listener.account_for_one();

        if let Some(talker) = &mut leg.talker
            && !talker.has_sent_voice
        {
            talker.has_sent_voice = true;
            talker.floor.sent_voice(&self.rules.floor, turn.now);
            turn.update(self.rules.floor_timer, id, talker.floor.deadline());
        }
    }

    fn write_payload(&mut self, stamp: Stamp) {
        let Voice { frame_type, packing, .. } = self.rules.voice;
        let cargo = stamp.to_cargo(self.rules.wall_offset);
        let frame = Frame { frame_type, cargo: &cargo[..frame_type.cargo_len(packing)] };
        self.payload.clear();
        frame.write(packing, &mut self.payload).expect("a stamp fits every mode");
    }
}
