//! Every UE that hears SAP: its cache of sessions, and what it counts.

mod calls;
mod flood;

use std::collections::HashMap;

pub(super) use calls::SapCalls;
pub(super) use flood::Flood;
use mcptt_calls::sap::{Cache, Digest, Effect, Fingerprint, Reader, Unread};
use mcptt_codec::sap::SigningKey;
use mcptt_metrics::Counter;

use super::context::{Cx, Delivery, Timer};
use super::media::Media;
use crate::plan::random::{self, Stream};
use crate::profile::{Block, GroupKind};

/// More than the members of a large group, each with an announcement and a deletion.
const MAX_VERIFIED: usize = 8192;

/// Reads each datagram once for all the UEs that hear it. Real UEs would each verify it, but on CPUs of their own.
#[derive(Default)]
struct SharedReader {
    reader: Reader,
    last: Option<Result<Digest, Unread>>,
    last_datagram: Vec<u8>,
    verified: HashMap<Fingerprint, Result<Digest, Unread>>,
}

impl SharedReader {
    fn read(&mut self, cx: &Cx<'_>, datagram: &[u8]) -> Result<Digest, Unread> {
        if let Some(last) = self.last.filter(|_| self.last_datagram == datagram) {
            return last;
        }
        datagram.clone_into(&mut self.last_datagram);
        if datagram.get(1).is_none_or(|&authentication_words| authentication_words == 0) {
            return *self.last.insert(self.reader.read(datagram, cx.plan.wall_offset));
        }
        if self.verified.len() == MAX_VERIFIED {
            self.verified.clear();
        }
        let entry = self.verified.entry(self.reader.fingerprint(datagram));
        *self.last.insert(*entry.or_insert_with(|| self.reader.read(datagram, cx.plan.wall_offset)))
    }
}

pub(super) struct SapWorkload {
    block: Option<Block>,
    reader: SharedReader,
    /// By member.
    caches: Vec<Cache>,
    pub(super) calls: Option<SapCalls>,
    pub(super) flood: Option<Flood>,
}

impl SapWorkload {
    pub(super) fn new(cx: &mut Cx<'_>) -> Self {
        let (with_calls, reader) = (cx.net.groups.block(GroupKind::SapCall), SharedReader::default());
        let block = with_calls.or(cx.net.groups.block(GroupKind::Flood));
        cx.reserve(&[Timer::SapCache], block.map_or(0, |block| block.ues().end));
        Self {
            block,
            caches: block.iter().flat_map(Block::ues).map(|_| Cache::new(&cx.plan.sap)).collect(),
            calls: cx
                .plan
                .sap_calls
                .zip(with_calls)
                .map(|(config, block)| SapCalls::new(cx, config, block, &reader.reader)),
            flood: cx.plan.sap_flood.and_then(|config| Flood::new(cx, config, block)),
            reader,
        }
    }

    pub(super) fn on_packet(&mut self, cx: &mut Cx<'_>, media: &mut Media, delivery: &Delivery<'_>) {
        let Some(index) = self.index(delivery.ue) else {
            return cx.stray("a SAP packet for a UE that does not listen to SAP");
        };
        let digest = match self.reader.read(cx, delivery.payload) {
            Ok(digest) => digest,
            Err(Unread::Encrypted) => return cx.count(Counter::SapEncrypted),
            Err(Unread::BadSignature) => return cx.count(Counter::SapBadSignatures),
            Err(Unread::Packet(error)) => return cx.malformed("SAP", error),
            Err(Unread::Sdp(error)) => return cx.malformed("SDP", error),
            Err(_) => return cx.count(Counter::SapOtherPayload),
        };
        cx.add(Counter::SapUnverified, digest.unverified.into());
        let cache = &mut self.caches[index];
        let effect = cache.receive(cx.now, &digest);
        match effect {
            Effect::New { evicted } => {
                cx.count(Counter::SapSessionsCached);
                cx.add(Counter::SapEvictions, evicted.is_some().into());
            }
            Effect::Modified => cx.count(Counter::SapSessionsModified),
            Effect::Deleted => cx.count(Counter::SapSessionsDeleted),
            Effect::DeletionIgnored => cx.count(Counter::SapDeletionsIgnored),
            _ => {}
        }
        cx.io.timers.update(Timer::SapCache.key(delivery.ue), cache.deadline(&cx.plan.sap));
        if let Some(calls) = &mut self.calls {
            calls.on_cached(cx, media, delivery, cache, (&digest, effect));
        }
    }

    pub(super) fn on_cache_timer(&mut self, cx: &mut Cx<'_>, media: &mut Media, ue: u32) {
        let Some(cache) = self.index(ue).map(|index| &mut self.caches[index]) else { return };
        cache.expire(&cx.plan.sap, cx.now, |session| {
            cx.count(Counter::SapSessionsExpired);
            self.calls.iter_mut().for_each(|calls| calls.on_session_gone(cx, media, ue, session));
        });
        cx.io.timers.update(Timer::SapCache.key(ue), cache.deadline(&cx.plan.sap));
    }

    pub(super) fn on_call_timer(&mut self, cx: &mut Cx<'_>, media: &mut Media, ue: u32) {
        if let Some((index, calls)) = self.index(ue).zip(self.calls.as_mut()) {
            calls.on_machine_timer(cx, media, ue, &self.caches[index]);
        }
    }

    pub(super) fn on_schedule(&mut self, cx: &mut Cx<'_>, media: &mut Media, group: u32, due: mcptt_netio::Nanos) {
        let victim = self.calls.as_mut().and_then(|calls| calls.on_schedule(cx, media, group, due));
        if let (Some(flood), Some((announcement, origin_line)), 0) = (&mut self.flood, victim, group) {
            flood.aim_at(cx, announcement, origin_line);
        }
    }

    fn index(&self, ue: u32) -> Option<usize> {
        self.block.filter(|block| block.ues().contains(&ue)).map(|block| (ue - block.first_ue) as usize)
    }
}

/// Keys follow from the seed, so that a run can be repeated. They protect nothing but the test.
fn signing_key(cx: &Cx<'_>, owner: u64) -> SigningKey {
    let mut secret = [0; 32];
    random::stream(cx.plan.seed, Stream::Keys, owner).fill(&mut secret);
    SigningKey::new(&secret)
}

/// Sends the buffer to the UE's SAP group.
fn send_to_group(cx: &mut Cx<'_>, ue: u32) {
    let expected = cx.send_to_group(super::network::Channel::Sap, ue, None);
    cx.count(Counter::SapSent);
    cx.add(Counter::SapExpected, expected);
}
