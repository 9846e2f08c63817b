//! Voice and floor control of the calls that are up.

use mcptt_codec::keep_alive::is_keep_alive;
use mcptt_codec::{floor, rtp};

use super::call::Call;
use super::{Config, Count, Host, Server};
use crate::Nanos;
use crate::network_floor::{Envelope, Message, Received, ServerOutput, Side};

const RTP_HEADER: usize = 12;

/// What becomes of a datagram that has come to a user's RTP port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It goes on to the other user's RTP port.
    Forward,
    /// It is RTCP, though we never agree to multiplexing. It goes on to the other user's RTCP port.
    ForwardAsRtcp,
    /// Its sender does not have the floor, or the call is not up.
    WithoutFloor,
    /// The directions that were agreed do not let it through.
    OnHold,
    /// It only keeps a NAT open, and ends here.
    KeepAlive,
}

impl Server {
    /// Handles an RTP packet from one side. Returns whether the packet may go on to the other side.
    pub fn on_voice(&mut self, host: &mut impl Host, index: u32, from: Side, packet: &[u8]) -> bool {
        self.on_rtp_port(host, index, from, packet) == Verdict::Forward
    }

    /// As `on_voice`, for any datagram. The SSRC plays no part, since older clients keep one of their own whatever
    /// Floor Granted says.
    #[doc(hidden)]
    pub fn on_rtp_port(&mut self, host: &mut impl Host, index: u32, from: Side, packet: &[u8]) -> Verdict {
        let has_voice = match rtp::Packet::parse(packet) {
            // One without a payload only keeps a NAT open (RFC 6263 section 4.6).
            Ok(rtp) => !rtp.payload.is_empty(),
            Err(rtp::Error::Rtcp(_)) => return Verdict::ForwardAsRtcp,
            Err(_) if is_keep_alive(packet) => return Verdict::KeepAlive,
            // SRTP encrypts the length of its padding, so what cannot be read may still be voice.
            Err(_) => packet.len() > RTP_HEADER,
        };
        let Some(call) = self.calls.get_mut(index as usize) else { return Verdict::WithoutFloor };
        let has_floor = call.is_up && call.floor.as_ref().is_none_or(|floor| floor.talker() == Some(from));
        if has_voice && call.is_up {
            call.hear(host, &self.system.config, index, from, &mut self.scratch);
        }
        if has_floor && call.may_send(from) {
            Verdict::Forward
        } else if !has_voice {
            Verdict::KeepAlive
        } else if has_floor {
            Verdict::OnHold
        } else {
            Verdict::WithoutFloor
        }
    }

    /// Tells of the latest voice that the host has forwarded by itself. It must come before each `expire_call`.
    ///
    /// A host may do that for a side whose voice has had [`Verdict::Forward`], until the server next calls its
    /// `direct_media`, `set_dscp` or `send_floor` for the call. Each change of the floor or of a direction does so.
    #[doc(hidden)]
    pub fn learn_of_voice(&mut self, index: u32, from: Side, at: Nanos) {
        let Some(call) = self.calls.get_mut(index as usize) else { return };
        match &mut call.floor {
            Some(floor) => floor.learn_of_voice(&self.system.config.floor, at, from),
            None => call.last_voice = call.last_voice.max(at),
        }
    }

    /// Handles a floor control datagram from one side. Returns whether the packet is to go on to the other side, as it
    /// does where a partner controls the floor.
    pub fn on_floor(&mut self, host: &mut impl Host, index: u32, from: Side, packet: &[u8]) -> bool {
        let Some(call) = self.calls.get_mut(index as usize) else { return false };
        let is_empty_rtp = rtp::Packet::parse(packet).is_ok_and(|rtp| rtp.payload.is_empty());
        if is_empty_rtp || is_keep_alive(packet) {
            return false;
        }
        let config = &self.system.config;
        for message in floor::messages(packet) {
            let Some(floor) = &mut call.floor else { break };
            match message {
                Ok(message) => {
                    let outputs = floor.receive(&config.floor, host.now(), from, &Received::read(&message));
                    call.act(host, config, index, &outputs, &mut self.scratch);
                }
                Err(error) if is_to_be_ignored(error) => {}
                Err(_) => host.count(Count::Malformed),
            }
        }
        !call.is_ours && call.has_floor_control
    }
}

/// Well-formed RTCP that is not for floor control as we know it: a report, another protocol of TS 24.380, or a subtype
/// of a later release (clause 8.1.4).
fn is_to_be_ignored(error: floor::Error) -> bool {
    matches!(error, floor::Error::NotApp(200..=207) | floor::Error::Name([b'M', b'C', ..]) | floor::Error::Subtype(_))
}

impl Call {
    /// Voice has come from this side.
    fn hear(&mut self, host: &mut impl Host, config: &Config, index: u32, from: Side, scratch: &mut Vec<u8>) {
        match &mut self.floor {
            Some(floor) => {
                let outputs = floor.receive_voice(&config.floor, host.now(), from);
                self.act(host, config, index, &outputs, scratch);
            }
            None => self.last_voice = host.now(),
        }
    }

    /// Sends what the floor machine asks for, and follows its timers.
    pub(super) fn act(
        &mut self,
        host: &mut impl Host,
        config: &Config,
        index: u32,
        outputs: &[ServerOutput],
        packet: &mut Vec<u8>,
    ) {
        self.send_floor_messages(host, config, index, outputs, packet);
        self.arm(host, config, index);
    }

    pub(super) fn send_floor_messages(
        &self,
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
            let wanted_ssrc = self.party(to).description.terms.and_then(|terms| terms.floor_ssrc);
            let envelope = Envelope {
                ssrc: wanted_ssrc.unwrap_or(self.own_ssrc()),
                wants_acks: config.floor.acks,
                emergency: self.is_emergency,
                queueing: floor.seats[to as usize].queueing,
                talker: Some((talker.member.id.as_bytes(), talker.description.ssrc)),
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
    }
}
