//! Starts and stops the workloads, and takes each timer to the one that it belongs to.

use mcptt_netio::Nanos;

use super::Services;
use super::broadcast::BroadcastWorkload;
use super::context::{Cx, Timer};
use super::discovery::{DiscoveryWorkload, FoundCall};
use super::group_calls::GroupCallWorkload;
use super::groups::channels_of;
use super::impair::Impairer;
use super::media::{LegId, Media};
use super::network::Channel;
use super::on_network::SipWorkload;
use super::private::PrivateWorkload;
use super::relay_client::{Owner, RelayClient, Reply};
use super::sap::{Flood, SapWorkload};
use crate::plan::random::{self, Stream};
use crate::profile::{GroupKind, Waves};

pub(super) struct Workloads {
    pub(super) services: Services,
    pub(super) private: Option<PrivateWorkload>,
    pub(super) on_network: Option<SipWorkload>,
    pub(super) broadcast: Option<BroadcastWorkload>,
    pub(super) group_calls: Option<GroupCallWorkload>,
    pub(super) discovery: Option<DiscoveryWorkload>,
    pub(super) sap: SapWorkload,
    pub(super) impairer: Impairer,
}

impl Workloads {
    pub(super) fn new(cx: &mut Cx<'_>) -> Self {
        let plan = cx.plan;
        cx.reserve(&[Timer::FloorStorm, Timer::DiscoveryStorm], 1);
        let [broadcast, group_calls, discovery] =
            [GroupKind::Broadcast, GroupKind::GroupCall, GroupKind::Discovery].map(|kind| cx.net.groups.block(kind));
        let with_voice =
            cx.net.groups.sets.iter().filter(|set| channels_of(set.block.kind).contains(&Channel::GroupAudio));
        let group_legs = with_voice.map(|set| set.block.ues().end).max().unwrap_or(0);
        let private_legs = if plan.private_calls.is_some_and(|calls| calls.media) { cx.net.ue_count } else { 0 };
        Self {
            services: Services { media: Media::new(cx, private_legs, group_legs), relay: RelayClient::new(cx) },
            private: plan.private_calls.filter(|_| plan.sip.is_none()).map(|config| PrivateWorkload::new(cx, config)),
            on_network: plan.private_calls.filter(|_| plan.sip.is_some()).map(|config| SipWorkload::new(cx, config)),
            broadcast: plan
                .broadcast_calls
                .zip(broadcast)
                .map(|(config, block)| BroadcastWorkload::new(cx, config, block)),
            group_calls: plan
                .group_calls
                .zip(group_calls)
                .map(|(config, block)| GroupCallWorkload::new(cx, config, block)),
            discovery: plan.discovery.zip(discovery).map(|(config, block)| DiscoveryWorkload::new(cx, config, block)),
            sap: SapWorkload::new(cx),
            impairer: Impairer::new(random::stream(plan.seed, Stream::Impairments, cx.net.lane.index.into())),
        }
    }

    pub(super) fn start(&mut self, cx: &mut Cx<'_>) {
        self.services.media.start_fixed_streams(cx);
        self.private.iter_mut().for_each(|calls| calls.start(cx));
        self.on_network.iter_mut().for_each(|calls| calls.start(cx));
        self.broadcast.iter().for_each(|calls| calls.cycles.start(cx));
        self.group_calls.iter().for_each(|calls| calls.cycles.start(cx));
        self.sap.calls.iter().for_each(|calls| calls.cycles.start(cx));
        self.sap.flood.iter_mut().for_each(|flood| flood.start(cx));
        self.discovery.iter_mut().for_each(|discovery| discovery.start(cx));
        next_wave(cx, Timer::FloorStorm, cx.plan.floor_storm, None);
        next_wave(cx, Timer::DiscoveryStorm, cx.plan.discovery_storm, None);
    }

    pub(super) fn begin_drain(&mut self, cx: &mut Cx<'_>, load_end: Nanos) {
        let media = &mut self.services.media;
        media.mute_all(cx);
        [Timer::FloorStorm, Timer::DiscoveryStorm].into_iter().for_each(|timer| cx.cancel(timer, 0));
        self.sap.flood.iter_mut().for_each(|flood| flood.begin_drain(cx, load_end));
        self.private.iter_mut().for_each(|calls| calls.begin_drain(cx, load_end));
        self.on_network.iter_mut().for_each(|calls| calls.begin_drain(cx, load_end));
        self.broadcast.iter_mut().for_each(|calls| calls.begin_drain(cx, media));
        self.group_calls.iter_mut().for_each(|calls| calls.begin_drain(cx, media));
        self.sap.calls.iter_mut().for_each(|calls| calls.begin_drain(cx, media));
        self.discovery.iter_mut().for_each(|discovery| discovery.begin_drain(cx));
    }

    pub(super) fn cut_short(&mut self, cx: &mut Cx<'_>) {
        self.private.iter_mut().for_each(|calls| calls.cut_short(cx));
        self.on_network.iter_mut().for_each(|calls| calls.cut_short(cx));
    }

    pub(super) fn live_calls(&self) -> usize {
        self.private.as_ref().map_or(0, PrivateWorkload::live_calls)
            + self.on_network.as_ref().map_or(0, SipWorkload::live_calls)
    }

    pub(super) fn is_quiet(&self) -> bool {
        self.live_calls() == 0
            && self.impairer.is_empty()
            && self.discovery.iter().all(|discovery| discovery.open_lookups() == 0)
    }

    /// A flood at full speed has no planned times to be late for.
    pub(super) fn is_planned(&self, timer: Timer) -> bool {
        timer != Timer::Flood || !self.sap.flood.as_ref().is_some_and(Flood::is_flat_out)
    }

    pub(super) fn on_timer(&mut self, cx: &mut Cx<'_>, timer: Timer, index: u32, due: Nanos) -> Option<()> {
        let (services, leg) = (&mut self.services, LegId(index));
        let media = &mut services.media;
        match timer {
            Timer::Frame => media.send_frame(cx, leg, due)?,
            Timer::Floor => media.on_floor_timer(cx, leg),
            Timer::Talk => media.on_talk_timer(cx, leg, due),
            Timer::CallArrival if self.private.is_none() => self.on_network.as_mut()?.on_arrival(cx, index)?,
            Timer::CallUser if self.private.is_none() => self.on_network.as_mut()?.on_user_timer(cx, media, index),
            Timer::CallEmergency if self.private.is_none() => {
                self.on_network.as_mut()?.on_emergency_timer(cx, media, index, due)
            }
            Timer::SipSession => self.on_network.as_mut()?.on_session_timer(cx, media, index),
            Timer::SipRefresh => self.on_network.as_mut()?.on_refresh_timer(cx, index, due),
            Timer::SipRoll => self.on_network.as_mut()?.on_roll_timer(cx, due),
            Timer::CallArrival => self.private.as_mut()?.on_arrival(cx, services, index),
            Timer::CallMachine => self.private.as_mut()?.on_machine_timer(cx, services, index),
            Timer::CallUser => self.private.as_mut()?.on_user_timer(cx, services, index),
            Timer::CallEmergency => self.private.as_mut()?.on_emergency_timer(cx, services, index, due),
            Timer::CallLinger => self.private.as_mut()?.delete(cx, services, index),
            Timer::BroadcastSchedule => self.broadcast.as_mut()?.on_schedule(cx, media, index, due),
            Timer::BroadcastMachine => self.broadcast.as_mut()?.on_machine_timer(cx, media, index),
            Timer::BroadcastUser => self.broadcast.as_mut()?.on_user_timer(cx, media, index),
            Timer::GroupSchedule => self.group_calls.as_mut()?.on_schedule(cx, media, index, due),
            Timer::GroupMachine => self.group_calls.as_mut()?.on_machine_timer(cx, media, index),
            Timer::GroupUser => self.group_calls.as_mut()?.on_user_timer(cx, media, index, due),
            Timer::GroupAlert => self.group_calls.as_mut()?.on_alert_timer(cx, index),
            Timer::SapSchedule => self.sap.on_schedule(cx, media, index, due),
            Timer::SapMachine => self.sap.on_call_timer(cx, media, index),
            Timer::SapCache => self.sap.on_cache_timer(cx, media, index),
            Timer::Flood => self.sap.flood.as_mut()?.on_timer(cx),
            Timer::DiscoveryArrival => {
                let is_in_call = |ue: u32| self.private.as_ref().is_some_and(|calls| calls.is_in_call(ue));
                let found = self.discovery.as_mut()?.on_arrival(cx, due, is_in_call);
                self.call(cx, found);
            }
            Timer::DiscoveryMachine => {
                let found = self.discovery.as_mut()?.on_machine_timer(cx, index);
                self.call(cx, found);
            }
            Timer::DiscoveryStorm => {
                next_wave(cx, timer, cx.plan.discovery_storm, Some(due));
                self.discovery.as_mut()?.storm(cx, due);
            }
            Timer::FloorStorm => {
                next_wave(cx, timer, cx.plan.floor_storm, Some(due));
                media.press_everywhere(cx, due);
            }
            Timer::Held => {
                let held = self.impairer.take(index);
                self.deliver(cx, &held.delivery(due));
                self.impairer.recycle(held);
            }
            Timer::IntervalEnd | Timer::Heartbeat | Timer::Settle | Timer::RelayRequest => {}
        }
        Some(())
    }

    pub(super) fn on_reply(&mut self, cx: &mut Cx<'_>, owner: Owner, reply: Reply<'_>) {
        let Some(calls) = &mut self.private else { return };
        match owner {
            Owner::Offer(call) => calls.on_offered(cx, &mut self.services, call, reply),
            Owner::Answer(call) => calls.on_answered(cx, &mut self.services, call, reply),
            Owner::DeleteCall(call) => calls.on_deleted(cx, call, reply),
            _ => {}
        }
    }

    pub(super) fn call(&mut self, cx: &mut Cx<'_>, found: Option<FoundCall>) {
        if let Some((found, calls)) = found.zip(self.private.as_mut()) {
            calls.call_found(cx, &mut self.services, &found);
        }
    }
}

fn next_wave(cx: &mut Cx<'_>, timer: Timer, waves: Option<Waves>, previous: Option<Nanos>) {
    let zero = cx.origin + cx.plan.ramp_up;
    let next = waves.and_then(|waves| waves.next(previous.map(|due| due - zero)));
    cx.io.timers.update(timer.key(0), next.map(|time| zero + time));
}
