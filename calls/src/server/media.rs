//! Voice and floor control of the calls that are up.

use mcptt_codec::floor;

use super::call::Call;
use super::{Config, Count, Host, Server};
use crate::network_floor::{Envelope, Message, Received, ServerOutput, Side};

const RTP_HEADER: usize = 12;

impl Server {
    /// Handles an RTP packet from one side. Returns whether the packet may go on to the other side.
    pub fn on_voice(&mut self, host: &mut impl Host, index: u32, from: Side, packet: &[u8]) -> bool {
        let Some(call) = self.calls.get_mut(index as usize) else { return false };
        if !call.is_up {
            return false;
        }
        let config = &self.system.config;
        // One without a payload only keeps a NAT open.
        let has_voice = packet.len() > RTP_HEADER;
        let Some(floor) = &mut call.floor else {
            if has_voice {
                call.last_voice = host.now();
            }
            return true;
        };
        let is_talker = floor.talker() == Some(from);
        if has_voice {
            let outputs = floor.receive_voice(&config.floor, host.now(), from);
            call.act(host, config, index, &outputs, &mut self.scratch);
        }
        is_talker
    }

    /// Handles a floor control datagram from one side. Returns whether the packet is to go on to the other side, as it
    /// does where a partner controls the floor.
    pub fn on_floor(&mut self, host: &mut impl Host, index: u32, from: Side, packet: &[u8]) -> bool {
        let Some(call) = self.calls.get_mut(index as usize) else { return false };
        let config = &self.system.config;
        for message in floor::messages(packet) {
            let Some(floor) = &mut call.floor else { break };
            match message {
                Ok(message) => {
                    let outputs = floor.receive(&config.floor, host.now(), from, &Received::read(&message));
                    call.act(host, config, index, &outputs, &mut self.scratch);
                }
                Err(_) => host.count(Count::Malformed),
            }
        }
        !call.is_ours
    }
}

impl Call {
    /// Sends what the floor machine asks for, and follows its timers.
    pub(super) fn act(
        &mut self,
        host: &mut impl Host,
        config: &Config,
        index: u32,
        outputs: &[ServerOutput],
        packet: &mut Vec<u8>,
    ) {
        for output in outputs {
            let ServerOutput::Send(to, message) = *output else { continue };
            let Some(floor) = &self.floor else { continue };
            let talker = self.party(floor.talker().unwrap_or(to));
            let wanted_ssrc = self.party(to).terms.and_then(|terms| terms.floor_ssrc);
            let envelope = Envelope {
                ssrc: wanted_ssrc.unwrap_or(self.own_ssrc()),
                wants_acks: config.floor.acks,
                emergency: self.is_emergency,
                queueing: floor.seats[to as usize].queueing,
                talker: Some((talker.member.id.as_bytes(), talker.ssrc)),
            };
            packet.clear();
            message.write(&envelope, packet);
            host.send_floor(index, to, packet);
            match message {
                Message::Granted { .. } => host.count(Count::FloorGranted),
                Message::Revoke { .. } => host.count(Count::FloorRevoked),
                _ => {}
            }
        }
        self.arm(host, config, index);
    }
}
