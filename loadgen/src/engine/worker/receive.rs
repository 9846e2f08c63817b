//! From a datagram to the UEs that it is for, and on to the workload that they are in.

use mcptt_codec::keep_alive::{is_empty_rtp, is_keep_alive};
use mcptt_codec::monp::Message;
use mcptt_codec::rtcp::is_rtcp;
use mcptt_metrics::Counter;
use mcptt_netio::Datagram;

use super::dispatch::Dispatch;
use crate::analysis::monp::Seen;
use crate::engine::net::{Delivery, Fate, Network, Subscription, Turn};
use crate::engine::reporter::WireFormat;
use crate::model::{Channel, UeId};

impl Dispatch {
    /// It has come to a port of the UEs, and is for one of them.
    pub(super) fn on_unicast(&mut self, turn: &mut Turn<'_>, channel: Channel, datagram: &Datagram<'_>) {
        let Datagram { source, arrival, payload, .. } = *datagram;
        let channel = match channel {
            _ if datagram.by_stream => Channel::SipStream,
            _ if is_keep_alive_at(channel, payload) => return turn.count(Counter::KeepAlives),
            Channel::Audio if is_rtcp(payload) => Channel::Rtcp,
            channel => channel,
        };
        show_watcher(turn, channel, datagram);
        let ue = if turn.net.is_shared() {
            self.addressee(turn.net, channel, datagram)
        } else {
            turn.net.ue_at(datagram.destination)
        };
        let Some(ue) = ue else { return self.count_unaddressed(turn, channel, datagram) };
        self.impair_and_deliver(turn, &Delivery { channel, ue, source, from_outside: false, arrival, payload });
    }

    /// It is for all of the subscription's UEs, except the one that has sent it.
    pub(super) fn on_subscription(&mut self, turn: &mut Turn<'_>, subscription: Subscription, datagram: &Datagram<'_>) {
        let Datagram { source, arrival, payload, .. } = *datagram;
        let channel = subscription.channel;
        if is_keep_alive_at(channel, payload) {
            return turn.count(Counter::KeepAlives);
        }
        // Our groups have no reports, but a member of somebody else's may multiplex its own.
        if channel.is_voice() && is_rtcp(payload) {
            return turn.count(Counter::RtcpReceived);
        }
        show_watcher(turn, channel, datagram);
        let mut sender = turn.net.sender_at(channel, source);
        if sender.is_some() && turn.net.is_shared() {
            sender = turn.net.echoes.addressee(channel, payload);
        }
        // A fixed pair's voice comes from the relay's address, but from a talker of ours.
        let from_outside = sender.is_none() && channel != Channel::Audio;
        for ue in subscription.ues.iter() {
            if Some(ue) != sender {
                self.impair_and_deliver(turn, &Delivery { channel, ue, source, from_outside, arrival, payload });
            }
        }
    }

    fn count_unaddressed(&self, turn: &mut Turn<'_>, channel: Channel, datagram: &Datagram<'_>) {
        // A phone's first report can overtake its answer.
        if channel == Channel::Rtcp {
            return turn.count(Counter::RtcpReceived);
        }
        let may_be_ours = channel == Channel::Audio && turn.net.is_shared();
        if !may_be_ours || !self.services.media.count_if_unattributed(turn, datagram) {
            turn.reporter.stray("a datagram for no UE of this worker");
        }
    }

    fn impair_and_deliver(&mut self, turn: &mut Turn<'_>, delivery: &Delivery<'_>) {
        if delivery.channel == Channel::Sap {
            turn.count(Counter::SapReceived);
        }
        match self.impairer.apply(turn, delivery) {
            Fate::Deliver => self.deliver(turn, delivery),
            Fate::Drop if delivery.channel.is_voice() => _ = self.services.media.measure(turn, delivery, true),
            Fate::Drop | Fate::Held => {}
        }
    }

    pub(super) fn deliver(&mut self, turn: &mut Turn<'_>, delivery: &Delivery<'_>) {
        if !delivery.channel.is_sip() {
            turn.count(Counter::Deliveries);
        }
        match delivery.channel {
            Channel::Audio | Channel::GroupAudio => self.deliver_voice(turn, delivery),
            Channel::Floor | Channel::GroupFloor => {
                if !self.give_to_workloads(turn, delivery) {
                    self.services.media.on_floor_datagram(turn, delivery.leg(), delivery.payload, delivery.arrival);
                }
            }
            Channel::Rtcp => self.services.media.on_rtcp_datagram(turn, delivery),
            Channel::Monp | Channel::MonpFromCallee => self.deliver_monp(turn, delivery),
            Channel::Sip | Channel::SipStream => {
                if let Some(sip) = &mut self.services.sip
                    && let Some(event) = sip.on_packet(turn, delivery)
                {
                    self.on_sip_event(turn, &event);
                }
            }
            Channel::Sap | Channel::Discovery => {
                if !self.give_to_workloads(turn, delivery) {
                    turn.reporter.stray("a packet for a UE that is in no such workload");
                }
                self.pass_on_found_call(turn);
            }
        }
    }

    /// Returns whether a workload has taken it.
    fn give_to_workloads(&mut self, turn: &mut Turn<'_>, delivery: &Delivery<'_>) -> bool {
        for &index in &self.receivers[delivery.channel as usize] {
            if self.workloads[index].on_packet(turn, &mut self.services, delivery) {
                return true;
            }
        }
        false
    }

    fn deliver_voice(&mut self, turn: &mut Turn<'_>, delivery: &Delivery<'_>) {
        let Some(ssrc) = self.services.media.measure(turn, delivery, false) else { return };
        if delivery.channel == Channel::Audio && !self.services.media.is_established(delivery.leg()) {
            self.give_to_workloads(turn, delivery);
        }
        self.services.media.hear(turn, delivery.leg(), ssrc);
    }

    fn deliver_monp(&mut self, turn: &mut Turn<'_>, delivery: &Delivery<'_>) {
        let Some(message) = turn.reporter.parsed(WireFormat::MONP, Message::parse(delivery.payload)) else { return };
        for &index in &self.receivers[Channel::Monp as usize] {
            if self.workloads[index].on_monp(turn, &mut self.services, delivery, &message) {
                return;
            }
        }
        turn.reporter.stray("a MONP message for a group or a kind of call that the UE is not in");
    }

    /// Behind one address only its content says whom a datagram is for.
    fn addressee(&self, net: &mut Network, channel: Channel, datagram: &Datagram<'_>) -> Option<UeId> {
        if channel.is_sip() {
            // Unless the connection is a UE's own, the agent finds the UE by the message's dialog or URI.
            return Some(datagram.stream_owner.map_or(UeId::FIRST, UeId));
        }
        let media = &self.services.media;
        if channel.is_private_media()
            && let Some(ue) = media.listener_of_outsider(datagram.source)
        {
            return Some(ue);
        }
        for &index in &self.receivers[channel as usize] {
            if let Some(ue) = self.workloads[index].addressee(net, &self.services.pool, channel, datagram) {
                return Some(ue);
            }
        }
        if channel.is_private_media() {
            // A relay or a server has put another SSRC in it.
            return media.listener_of(datagram.source);
        }
        net.echoes.addressee(channel, datagram.payload)
    }
}

fn is_keep_alive_at(channel: Channel, datagram: &[u8]) -> bool {
    let is_beside_voice = matches!(channel, Channel::Floor | Channel::GroupFloor | Channel::Rtcp);
    is_keep_alive(datagram) || is_beside_voice && is_empty_rtp(datagram)
}

/// As it came, before any impairment.
fn show_watcher(turn: &mut Turn<'_>, channel: Channel, datagram: &Datagram<'_>) {
    if turn.net.watcher.is_none() || turn.net.is_ours(datagram.source) {
        return;
    }
    let seen = Seen {
        at: datagram.arrival,
        source: datagram.source,
        destination: (datagram.destination, turn.io.local_address(datagram.socket).port()).into(),
        payload: datagram.payload,
        is_judged: true,
    };
    turn.net.show_watcher(&mut turn.reporter.recorder, channel, &seen);
}
