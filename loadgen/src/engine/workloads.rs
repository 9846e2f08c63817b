//! Takes each datagram and timer to the workload that it belongs to.

use mcptt_codec::monp::Message;
use mcptt_metrics::Counter;
use mcptt_netio::{Datagram, Nanos};

use super::Services;
use super::broadcast::BroadcastWorkload;
use super::context::{Cx, Delivery, Timer};
use super::directory::{find_user, ssrc_owner};
use super::impair::{Fate, Impairer};
use super::media::{LegId, Media};
use super::network::Channel;
use super::private::{self, PrivateWorkload};
use super::relay_client::{Owner, RelayClient, Reply};
use super::sap_flood::{self, FloodWorkload};
use crate::plan::random::{self, Stream};

pub(super) struct Workloads {
    pub(super) services: Services,
    pub(super) private: Option<PrivateWorkload>,
    pub(super) broadcast: Option<BroadcastWorkload>,
    flood: Option<FloodWorkload>,
    impairer: Impairer,
}

impl Workloads {
    pub(super) fn new(cx: &mut Cx<'_>) -> Self {
        let plan = cx.plan;
        let broadcast = plan.broadcast_calls.map(|config| BroadcastWorkload::new(cx, config));
        let private_legs = if plan.private_calls.is_some_and(|calls| calls.media) { cx.net.ue_count } else { 0 };
        let media = Media::new(cx, private_legs, broadcast.as_ref().map_or(0, BroadcastWorkload::member_count));
        Self {
            services: Services { media, relay: RelayClient::new(cx) },
            private: plan.private_calls.map(|config| PrivateWorkload::new(cx, config)),
            broadcast,
            flood: plan.sap_flood.map(|config| FloodWorkload::new(cx, config)),
            impairer: Impairer::new(random::stream(plan.seed, Stream::Impairments, cx.net.lane.index.into())),
        }
    }

    pub(super) fn start(&mut self, cx: &mut Cx<'_>) {
        self.private.iter_mut().for_each(|calls| calls.schedule_next(cx));
        self.broadcast.iter_mut().for_each(|calls| calls.start(cx));
        self.flood.iter_mut().for_each(|flood| flood.start(cx));
    }

    pub(super) fn begin_drain(&mut self, cx: &mut Cx<'_>, load_end: Nanos) {
        self.services.media.mute_all(cx);
        self.flood.iter_mut().for_each(|flood| flood.begin_drain(cx, load_end));
        self.private.iter_mut().for_each(|calls| calls.begin_drain(cx, load_end));
        self.broadcast.iter_mut().for_each(|calls| calls.begin_drain(cx, &mut self.services.media));
    }

    pub(super) fn live_calls(&self) -> usize {
        self.private.as_ref().map_or(0, PrivateWorkload::live_calls)
    }

    pub(super) fn holds_packets(&self) -> bool {
        !self.impairer.is_empty()
    }

    /// A flood at full speed has no planned times to be late for.
    pub(super) fn is_planned(&self, timer: Timer) -> bool {
        timer != Timer::Flood || !self.flood.as_ref().is_some_and(FloodWorkload::is_flat_out)
    }

    pub(super) fn on_timer(&mut self, cx: &mut Cx<'_>, timer: Timer, index: u32, due: Nanos) {
        let (services, leg) = (&mut self.services, LegId(index));
        match (timer, &mut self.private, &mut self.broadcast) {
            (Timer::Frame, ..) => _ = services.media.send_frame(cx, leg, due),
            (Timer::Floor, ..) => services.media.on_floor_timer(cx, leg),
            (Timer::Talk, ..) => services.media.on_talk_timer(cx, leg, due),
            (Timer::CallArrival, Some(calls), _) => calls.on_arrival(cx, services),
            (Timer::CallMachine, Some(calls), _) => calls.on_machine_timer(cx, services, index),
            (Timer::CallUser, Some(calls), _) => calls.on_user_timer(cx, services, index),
            (Timer::CallLinger, Some(calls), _) => calls.delete(cx, services, index),
            (Timer::BroadcastSchedule, _, Some(calls)) => calls.on_schedule(cx, &mut services.media, index, due),
            (Timer::BroadcastMachine, _, Some(calls)) => calls.on_machine_timer(cx, &mut services.media, index),
            (Timer::BroadcastUser, _, Some(calls)) => calls.on_user_timer(cx, &mut services.media, index),
            (Timer::Flood, ..) => self.flood.iter_mut().for_each(|flood| flood.on_timer(cx)),
            (Timer::Held, ..) => {
                let held = self.impairer.take(index);
                self.deliver(cx, &held.delivery(due));
                self.impairer.recycle(held);
            }
            _ => {}
        }
    }

    pub(super) fn on_reply(&mut self, cx: &mut Cx<'_>, owner: Owner, reply: Reply<'_>) {
        let Some(calls) = &mut self.private else { return };
        match owner {
            Owner::Offer(call) => calls.on_offered(cx, &mut self.services, call, reply),
            Owner::Answer(call) => calls.on_answered(cx, &mut self.services, call, reply),
            Owner::DeleteCall(call) => calls.on_deleted(cx, call),
            _ => {}
        }
    }

    pub(super) fn on_datagram(&mut self, cx: &mut Cx<'_>, channel: Channel, datagram: &Datagram<'_>) {
        let ue =
            if cx.net.is_shared() { self.addressee(cx, channel, datagram) } else { cx.net.ue_at(datagram.destination) };
        let Some(ue) = ue else { return cx.stray("a datagram for no UE of this worker") };
        let delivery = Delivery { channel, ue, arrival: datagram.arrival, payload: datagram.payload };
        match (self.impairer.apply(cx, &delivery), channel) {
            (Fate::Deliver, _) => self.deliver(cx, &delivery),
            (Fate::Drop, Channel::Audio | Channel::GroupAudio) => _ = self.services.media.measure(cx, &delivery, true),
            _ => {}
        }
    }

    fn deliver(&mut self, cx: &mut Cx<'_>, delivery: &Delivery<'_>) {
        cx.count(Counter::Deliveries);
        let services = &mut self.services;
        match delivery.channel {
            Channel::Audio | Channel::GroupAudio => {
                let (Some(ssrc), leg) = (services.media.measure(cx, delivery, false), LegId::of(delivery)) else {
                    return;
                };
                if delivery.channel == Channel::Audio && !services.media.has_floor_control(leg) {
                    self.private.iter_mut().for_each(|calls| calls.on_voice(cx, services, delivery.ue));
                }
                services.media.hear(cx, leg, ssrc);
            }
            Channel::Floor | Channel::GroupFloor => services.media.on_floor_packet(cx, delivery),
            Channel::Sap => FloodWorkload::on_packet(cx, delivery),
            Channel::Monp | Channel::MonpFromCallee => {
                let Ok(message) = Message::parse(delivery.payload).map_err(|error| cx.malformed("MONP", error)) else {
                    return;
                };
                match (private::split(&message), &mut self.private, &mut self.broadcast) {
                    (Some(parts), Some(calls), _) => calls.on_message(cx, services, delivery, parts),
                    (None, _, Some(calls)) => calls.on_message(cx, &mut services.media, delivery.ue, &message),
                    _ => cx.stray("a MONP message of a kind of call that the profile does not have"),
                }
            }
        }
    }

    /// Behind one address only its content says whom a datagram is for.
    fn addressee(&self, cx: &mut Cx<'_>, channel: Channel, datagram: &Datagram<'_>) -> Option<u32> {
        let ssrc_at = |offset: usize| ssrc_owner(u32::from_be_bytes(*datagram.payload.get(offset..)?.first_chunk()?));
        let sender = match channel {
            Channel::Audio | Channel::GroupAudio => cx.net.ue(ssrc_at(8)?)?,
            Channel::Floor | Channel::GroupFloor => cx.net.ue(ssrc_at(4)?)?,
            Channel::Sap => sap_flood::SENDER,
            Channel::Monp | Channel::MonpFromCallee => match Message::parse(datagram.payload).ok()? {
                Message::Broadcast { call, .. } | Message::BroadcastEnd(call) => {
                    cx.net.ue(find_user(call.originator)?)?
                }
                message => {
                    let (call, ..) = private::split(&message)?;
                    let is_from_callee = datagram.source == cx.net.address(Channel::MonpFromCallee, 0);
                    return cx.net.ue(find_user(if is_from_callee { call.caller } else { call.callee })?);
                }
            },
        };
        match channel {
            Channel::Audio | Channel::Floor => Some(self.private.as_ref()?.partner(sender)),
            _ => cx.net.next_listener(channel, sender),
        }
    }
}
