//! From a datagram to the UEs that it is for, and on to the workload that they are in.

use mcptt_codec::monp::Message;
use mcptt_metrics::Counter;
use mcptt_netio::Datagram;

use super::context::{Cx, Delivery, watch};
use super::directory::{numbered_user, ssrc_owner};
use super::impair::Fate;
use super::media::LegId;
use super::network::{Channel, FIRST_SUBSCRIPTION_TAG};
use super::private;
use super::workloads::Workloads;
use crate::watch::Seen;

impl Workloads {
    pub(super) fn on_datagram(&mut self, cx: &mut Cx<'_>, datagram: &Datagram<'_>) {
        let Datagram { source, arrival, payload, .. } = *datagram;
        if let Some(&channel) = Channel::ALL.get(datagram.tag as usize) {
            let channel = if datagram.by_stream { Channel::SipStream } else { channel };
            show_watcher(cx, channel, datagram);
            let ue = if cx.net.is_shared() {
                self.addressee(cx, channel, datagram)
            } else {
                cx.net.ue_at(datagram.destination)
            };
            let Some(ue) = ue else { return cx.stray("a datagram for no UE of this worker") };
            return self
                .impair_and_deliver(cx, &Delivery { channel, ue, source, from_outside: false, arrival, payload });
        }
        let subscription = &cx.net.subscriptions[(datagram.tag - FIRST_SUBSCRIPTION_TAG) as usize];
        let (channel, ues) = (subscription.channel, subscription.ues.clone());
        show_watcher(cx, channel, datagram);
        let candidate = if cx.net.is_shared() { cx.net.ues.number(source.ip()) } else { cx.net.ue_at(source.ip()) };
        let candidate = candidate.filter(|&ue| cx.net.address(channel, ue).port() == source.port());
        let sender = if cx.net.is_shared() && candidate.is_some() {
            cx.net.groups.echoes.addressee(channel, payload)
        } else {
            candidate
        };
        for ue in ues.filter(|&ue| Some(ue) != sender) {
            self.impair_and_deliver(
                cx,
                &Delivery {
                    channel,
                    ue,
                    source,
                    from_outside: sender.is_none() && channel != Channel::Audio,
                    arrival,
                    payload,
                },
            );
        }
    }

    fn impair_and_deliver(&mut self, cx: &mut Cx<'_>, delivery: &Delivery<'_>) {
        cx.add(Counter::SapReceived, (delivery.channel == Channel::Sap).into());
        match (self.impairer.apply(cx, delivery), delivery.channel) {
            (Fate::Deliver, _) => self.deliver(cx, delivery),
            (Fate::Drop, Channel::Audio | Channel::GroupAudio) => _ = self.services.media.measure(cx, delivery, true),
            _ => {}
        }
    }

    pub(super) fn deliver(&mut self, cx: &mut Cx<'_>, delivery: &Delivery<'_>) {
        cx.add(Counter::Deliveries, (!matches!(delivery.channel, Channel::Sip | Channel::SipStream)).into());
        let services = &mut self.services;
        match delivery.channel {
            Channel::Audio | Channel::GroupAudio => {
                let (Some(ssrc), leg) = (services.media.measure(cx, delivery, false), LegId::of(delivery)) else {
                    return;
                };
                if delivery.channel == Channel::Audio && !services.media.is_established(leg) {
                    self.private.iter_mut().for_each(|calls| calls.on_voice(cx, services, delivery.ue));
                }
                services.media.hear(cx, leg, ssrc);
            }
            Channel::Floor if self.on_network.as_mut().is_some_and(|calls| calls.keeps_floor_packet(delivery)) => {}
            Channel::Floor | Channel::GroupFloor => {
                services.media.on_floor_bytes(cx, LegId::of(delivery), delivery.payload, delivery.arrival)
            }
            Channel::Sip | Channel::SipStream => {
                self.on_network.iter_mut().for_each(|calls| calls.on_packet(cx, &mut services.media, delivery))
            }
            Channel::Sap => self.sap.on_packet(cx, &mut services.media, delivery),
            Channel::Discovery => {
                let found = self.discovery.as_mut().and_then(|discovery| discovery.on_packet(cx, delivery));
                self.call(cx, found);
            }
            Channel::Monp | Channel::MonpFromCallee => match Message::parse(delivery.payload) {
                Ok(message) => self.on_monp(cx, delivery, &message),
                Err(error) => cx.malformed("MONP", error),
            },
        }
    }

    fn on_monp(&mut self, cx: &mut Cx<'_>, delivery: &Delivery<'_>, message: &Message<'_>) {
        let (ue, services) = (delivery.ue, &mut self.services);
        if let Some((parts, calls)) = private::split(message).zip(self.private.as_mut()) {
            return calls.on_message(cx, services, delivery, parts);
        }
        if message.group().is_none() || message.group() != cx.net.group_id(Channel::Monp, ue).as_deref() {
            return cx.stray("a MONP message for a group or a kind of call that the UE is not in");
        }
        match (&mut self.broadcast, &mut self.group_calls) {
            (Some(calls), _) if calls.cycles.block.ues().contains(&ue) => {
                calls.on_message(cx, &mut services.media, ue, message)
            }
            (_, Some(calls)) => calls.on_message(cx, &mut services.media, delivery, message),
            _ => {}
        }
    }

    /// Behind one address only its content says whom a datagram is for.
    fn addressee(&self, cx: &mut Cx<'_>, channel: Channel, datagram: &Datagram<'_>) -> Option<u32> {
        let owner_of_ssrc_at =
            |offset: usize| cx.net.ue(ssrc_owner(u32::from_be_bytes(*datagram.payload.get(offset..)?.first_chunk()?)));
        let partner = |sender: u32| {
            self.private
                .as_ref()
                .map(|calls| calls.partner(sender))
                .or_else(|| Some(self.on_network.as_ref()?.partner(sender)))
        };
        let listener = self.private.as_ref().and_then(|calls| calls.listener_of(datagram.source));
        let is_monp = matches!(channel, Channel::Monp | Channel::MonpFromCallee);
        match (channel, is_monp.then(|| private::split(&Message::parse(datagram.payload).ok()?)).flatten()) {
            // The agent finds the UE by the message's dialog or URI.
            (Channel::Sip | Channel::SipStream, _) => Some(0),
            (Channel::Audio | Channel::Floor, _) if listener.is_some() => listener,
            (Channel::Audio, _) => partner(owner_of_ssrc_at(8)?),
            // A server puts there what the UE has asked for in `mc_floor_ssrc`.
            (Channel::Floor, _) if self.on_network.is_some() => owner_of_ssrc_at(4),
            (Channel::Floor, _) => partner(owner_of_ssrc_at(4)?),
            (Channel::Discovery, _) => self
                .discovery
                .as_ref()?
                .seeker(datagram.payload)
                .or_else(|| cx.net.groups.echoes.addressee(channel, datagram.payload)),
            (_, Some((call, ..))) if !cx.net.is_ours(datagram.source) => {
                [call.callee, call.caller].into_iter().find_map(|id| cx.net.ue(numbered_user(id)?))
            }
            (_, Some((call, ..))) => {
                let is_from_callee = datagram.source == cx.net.address(Channel::MonpFromCallee, 0);
                cx.net.ue(numbered_user(if is_from_callee { call.caller } else { call.callee })?)
            }
            _ => cx.net.groups.echoes.addressee(channel, datagram.payload),
        }
    }
}

/// As it came, before any impairment.
fn show_watcher(cx: &mut Cx<'_>, channel: Channel, datagram: &Datagram<'_>) {
    if cx.net.watcher.is_some() && !cx.net.is_ours(datagram.source) {
        let destination = (datagram.destination, cx.io.local_address(datagram.socket).port()).into();
        let seen = Seen {
            at: datagram.arrival,
            source: datagram.source,
            destination,
            payload: datagram.payload,
            is_judged: true,
        };
        watch(cx.net, cx.reporter, channel, &seen);
    }
}
