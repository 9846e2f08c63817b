//! Every UE that hears SAP (RFC 2974): its cache of sessions, the calls that it makes with them, and the flood.

mod announcer;
mod calls;
mod flood;
mod flood_packets;
mod reader;
mod wire;

use calls::SapCalls;
use flood::Flood;
use mcptt_calls::sap::{self, Cache, Effect, Unread};
use mcptt_metrics::Counter;
use mcptt_netio::{Nanos, TimerKey};
use reader::SharedReader;

use super::workload::{Services, SetUp, Workload};
use crate::engine::media::Media;
use crate::engine::net::{Delivery, Turn};
use crate::engine::reporter::{Reporter, WireFormat};
use crate::engine::timer::Timer;
use crate::model::{Channel, GroupId, UeId, UeRange};
use crate::profile::GroupKind;

struct SapWorkload {
    config: sap::Config,
    /// There are none if the flood goes to an outside target and there are no calls.
    listeners: UeRange,
    reader: SharedReader,
    /// By listener.
    caches: Vec<Cache>,
    cache_timer: Timer<UeId>,
    calls: Option<SapCalls>,
    flood: Option<Flood>,
}

pub(super) fn build(set_up: &mut SetUp<'_, '_>) -> Option<Box<dyn Workload>> {
    let plan = set_up.plan;
    if plan.sap_calls.is_none() && plan.sap_flood.is_none() {
        return None;
    }
    let groups = &set_up.net.groups;
    let block = groups.block(GroupKind::SapCall).or(groups.block(GroupKind::Flood));
    let listeners = block.map_or(UeRange::new(UeId::FIRST, 0), |block| block.ues());
    let reader = SharedReader::new(plan.wall_offset);
    Some(Box::new(SapWorkload {
        config: plan.sap.clone(),
        listeners,
        caches: listeners.iter().map(|_| Cache::new(&plan.sap)).collect(),
        cache_timer: set_up.timers.add(listeners.end()),
        calls: SapCalls::new(set_up, &reader.reader),
        flood: Flood::new(set_up, listeners.first()),
        reader,
    }))
}

impl Workload for SapWorkload {
    fn start(&mut self, turn: &mut Turn<'_>, _: &mut Services) {
        if let Some(calls) = &self.calls {
            calls.cycles.start(turn);
        }
        if let Some(flood) = &mut self.flood {
            flood.start(turn);
        }
    }

    fn on_timer(&mut self, turn: &mut Turn<'_>, services: &mut Services, fired: TimerKey, due: Nanos) {
        if let Some(flood) = &mut self.flood
            && flood.timer.is(fired)
        {
            flood.on_timer(turn);
        } else if let Some(ue) = self.cache_timer.subject_of(fired) {
            self.on_cache_timer(turn, &mut services.media, ue);
        } else {
            self.on_call_timer(turn, &mut services.media, fired, due);
        }
    }

    /// A flood at full speed has no planned times to be late for.
    fn counts_as_lag(&self, fired: TimerKey) -> bool {
        !self.flood.as_ref().is_some_and(|flood| flood.timer.is(fired) && flood.is_flat_out())
    }

    fn channels(&self) -> &'static [Channel] {
        &[Channel::Sap]
    }

    fn on_packet(&mut self, turn: &mut Turn<'_>, services: &mut Services, delivery: &Delivery<'_>) -> bool {
        if self.listeners.contains(delivery.ue) {
            self.hear(turn, &mut services.media, delivery);
        } else {
            turn.reporter.stray("a SAP packet for a UE that does not listen to SAP");
        }
        true
    }

    fn stop_storm(&mut self, turn: &mut Turn<'_>, load_end: Nanos) {
        if let Some(flood) = &mut self.flood {
            flood.stop(turn, load_end);
        }
    }

    fn begin_drain(&mut self, turn: &mut Turn<'_>, services: &mut Services, _: Nanos) {
        if let Some(calls) = &mut self.calls {
            calls.begin_drain(turn, &mut services.media);
        }
    }
}

impl SapWorkload {
    fn hear(&mut self, turn: &mut Turn<'_>, media: &mut Media, delivery: &Delivery<'_>) {
        let digest = match self.reader.read(delivery.payload) {
            Ok(digest) => digest,
            Err(cause) => return count_unread(turn.reporter, cause),
        };
        if digest.unverified {
            turn.count(Counter::SapUnverified);
        }
        let cache = &mut self.caches[self.listeners.index_of(delivery.ue)];
        let effect = cache.receive(turn.now, &digest);
        count_effect(turn.reporter, effect);
        turn.update(self.cache_timer, delivery.ue, cache.deadline(&self.config));
        let Some(calls) = &mut self.calls else { return };
        match effect {
            Effect::Deleted | Effect::Ended => return calls.on_session_gone(turn, media, delivery.ue, digest.session),
            Effect::New { evicted: Some(session) } => calls.on_session_gone(turn, media, delivery.ue, session),
            _ => {}
        }
        if !digest.deletion && !turn.is_draining() {
            calls.on_announcement(turn, media, delivery, &mut self.reader, cache, &digest);
        }
    }

    fn on_cache_timer(&mut self, turn: &mut Turn<'_>, media: &mut Media, ue: UeId) {
        let cache = &mut self.caches[self.listeners.index_of(ue)];
        cache.expire(&self.config, turn.now, |session| {
            turn.count(Counter::SapSessionsExpired);
            if let Some(calls) = &mut self.calls {
                calls.on_session_gone(turn, media, ue, session);
            }
        });
        turn.update(self.cache_timer, ue, cache.deadline(&self.config));
    }

    fn on_call_timer(&mut self, turn: &mut Turn<'_>, media: &mut Media, fired: TimerKey, due: Nanos) {
        let Some(calls) = &mut self.calls else { return };
        if let Some(ue) = calls.machine_timer.subject_of(fired) {
            return calls.on_machine_timer(turn, media, ue, &self.caches[self.listeners.index_of(ue)]);
        }
        let Some((group, moment)) = calls.cycles.advance(turn, fired, due) else { return };
        // The flood goes to the first group, and forges deletions of whatever that has announced last.
        if let Some(announced) = calls.on_moment(turn, media, group, moment)
            && let Some(flood) = &mut self.flood
            && group == GroupId::FIRST
        {
            flood.packets.aim_at(announced.packet, announced.origin_line);
        }
    }
}

fn count_unread(reporter: &mut Reporter, cause: Unread) {
    match cause {
        Unread::Encrypted => reporter.count(Counter::SapEncrypted),
        Unread::BadSignature => reporter.count(Counter::SapBadSignatures),
        Unread::Packet(error) => reporter.malformed(WireFormat::SAP, error),
        Unread::Sdp(error) => reporter.malformed(WireFormat::SDP, error),
        _ => reporter.count(Counter::SapOtherPayload),
    }
}

fn count_effect(reporter: &mut Reporter, effect: Effect) {
    match effect {
        Effect::New { evicted } => {
            reporter.count(Counter::SapSessionsCached);
            if evicted.is_some() {
                reporter.count(Counter::SapEvictions);
            }
        }
        Effect::Modified => reporter.count(Counter::SapSessionsModified),
        Effect::Deleted => reporter.count(Counter::SapSessionsDeleted),
        Effect::DeletionIgnored => reporter.count(Counter::SapDeletionsIgnored),
        _ => {}
    }
}
