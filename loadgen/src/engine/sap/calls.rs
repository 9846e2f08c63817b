//! The SAP group call as a workload: one member announces a session, and the others answer as the policy says.

use fastrand::Rng;
use mcptt_calls::sap::{Cache, Digest, Effect, Fingerprint, Output, Reader, SapCall, SessionKey};
use mcptt_codec::sap::{self, Body, Packet, SDP_TYPE, SigningKey};
use mcptt_codec::sdp::Heading;
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{Nanos, SECOND};

use crate::engine::context::{Cx, Delivery, Timer};
use crate::engine::cycle::{Cycles, Moment};
use crate::engine::directory::user_id;
use crate::engine::media::{Habits, LegId, Media, Seat};
use crate::engine::network::Channel;
use crate::plan::random::{self, Stream, chance};
use crate::profile::{self, Block, SapEnding};

#[derive(Default)]
struct Member {
    machine: SapCall,
    key: Option<SigningKey>,
    /// The session ID and the version that `announcement` was made for. It is signed once, and then sent as it is.
    session: (u64, u32),
    announcement: Vec<u8>,
    /// In Unix seconds.
    end_time: Option<u64>,
    queueing: bool,
}

struct Group {
    name: Fingerprint,
    /// The session ID of the planned call.
    call: Option<u64>,
}

pub(in crate::engine) struct SapCalls {
    config: profile::SapCalls,
    pub(in crate::engine) cycles: Cycles,
    groups: Vec<Group>,
    members: Vec<Member>,
    random: Rng,
    draining: bool,
    /// The SDP, the body and the compressed body of the packet that is being made.
    scratch: [Vec<u8>; 3],
}

impl SapCalls {
    pub(super) fn new(cx: &mut Cx<'_>, config: profile::SapCalls, block: Block, reader: &Reader) -> Self {
        cx.reserve(&[Timer::SapMachine], block.ues().end);
        let group = |ue: u32| Group {
            name: reader.fingerprint(&cx.net.group_id(Channel::Sap, ue).unwrap_or_default()),
            call: None,
        };
        let member = |ue: u32| Member {
            key: config.sign.then(|| super::signing_key(cx, cx.net.user(ue).0.into())),
            ..Member::default()
        };
        Self {
            config,
            groups: block.ues().step_by(block.members as usize).map(group).collect(),
            members: block.ues().map(member).collect(),
            random: random::stream(cx.plan.seed, Stream::SapMachines, cx.net.user(0).0.into()),
            cycles: Cycles::new(cx, block, config.cycle, Timer::SapSchedule),
            draining: false,
            scratch: Default::default(),
        }
    }

    /// Returns the originator's announcement and its `o=` line whenever they are new, for a flood to forge deletions of.
    pub(super) fn on_schedule(
        &mut self,
        cx: &mut Cx<'_>,
        media: &mut Media,
        group: u32,
        due: Nanos,
    ) -> Option<(&[u8], &[u8])> {
        let (moment, call) = (self.cycles.advance(cx, group, due), self.cycles.call(group));
        let (ue, end, id) = (call.originator, call.end, call.random.u64(1..1 << 53));
        let modifies = chance(&mut call.random, self.config.modify);
        match moment {
            Moment::Start => {
                cx.count(Counter::GroupCalls);
                self.groups[group as usize].call = Some(id);
                self.release(cx, media, ue, true);
                let end_time = (self.config.ending == SapEnding::EndTime)
                    .then(|| end.wrapping_add(cx.plan.wall_offset).div_ceil(SECOND));
                let (queueing, member) = (self.config.talk.queueing, self.member(ue));
                (member.end_time, member.queueing) = (end_time, queueing);
                let outputs = member.machine.start(&cx.plan.sap, cx.now, id);
                self.apply(cx, media, ue, cx.now, &outputs);
            }
            // The new version goes first. Its members would leave if the old one's deletion found it still cached.
            Moment::FirstThird if modifies && self.member(ue).machine.call().is_some() => {
                let (id, version) = self.member(ue).session;
                self.announce(cx, ue, (id, version + 1));
                self.delete(cx, ue, (id, version));
            }
            Moment::End => {
                self.release(cx, media, ue, self.config.ending == SapEnding::Deletion);
                return None;
            }
            _ => return None,
        }
        let session = self.member(ue).session;
        self.write_sdp(cx, ue, session, true);
        Some((&self.members[self.cycles.index(ue)].announcement, &self.scratch[0]))
    }

    pub(super) fn on_cached(
        &mut self,
        cx: &mut Cx<'_>,
        media: &mut Media,
        delivery: &Delivery<'_>,
        cache: &mut Cache,
        (digest, effect): (&Digest, Effect),
    ) {
        let (ue, index) = (delivery.ue, self.cycles.index(delivery.ue));
        match effect {
            Effect::Deleted | Effect::Ended => return self.on_session_gone(cx, media, ue, digest.session),
            Effect::New { evicted: Some(session) } => self.on_session_gone(cx, media, ue, session),
            _ => {}
        }
        if digest.deletion
            || self.draining
            || digest.group != Some(self.groups[self.cycles.block.group_of(ue) as usize].name)
        {
            return;
        }
        cx.add(Counter::SapContacts, cache.add_contact(digest).into());
        let member = &mut self.members[index];
        let outputs = member.machine.receive(&cx.plan.sap, cx.now, digest, &mut || self.random.f64());
        if outputs.contains(&Output::MediaUp { originator: false }) {
            (member.end_time, member.queueing) =
                (digest.ends.map(|end| end.wrapping_add(cx.plan.wall_offset) / SECOND), digest.queueing);
        }
        self.apply(cx, media, ue, delivery.arrival, &outputs);
    }

    pub(super) fn on_session_gone(&mut self, cx: &mut Cx<'_>, media: &mut Media, ue: u32, session: SessionKey) {
        let outputs = self.member(ue).machine.session_gone(session);
        self.leave(cx, media, ue, &outputs, self.config.ending == SapEnding::Deletion);
    }

    pub(super) fn on_machine_timer(&mut self, cx: &mut Cx<'_>, media: &mut Media, ue: u32, cache: &Cache) {
        let member = &mut self.members[self.cycles.index(ue)];
        let outputs =
            member.machine.expire(&cx.plan.sap, cx.now, cache, member.announcement.len(), &mut || self.random.f64());
        self.apply(cx, media, ue, cx.now, &outputs);
    }

    /// Only originators delete their sessions now. A deletion from every member would be a storm of its own.
    pub(in crate::engine) fn begin_drain(&mut self, cx: &mut Cx<'_>, media: &mut Media) {
        self.draining = true;
        self.cycles.stop(cx);
        for ue in self.cycles.block.ues() {
            let call = self.cycles.call_of(ue);
            self.release(
                cx,
                media,
                ue,
                call.is_running() && call.originator == ue && self.config.ending == SapEnding::Deletion,
            );
        }
    }

    fn member(&mut self, ue: u32) -> &mut Member {
        &mut self.members[self.cycles.index(ue)]
    }

    fn release(&mut self, cx: &mut Cx<'_>, media: &mut Media, ue: u32, deletes: bool) {
        let outputs = self.member(ue).machine.release();
        self.leave(cx, media, ue, &outputs, deletes);
    }

    fn leave(&mut self, cx: &mut Cx<'_>, media: &mut Media, ue: u32, outputs: &[Output], deletes: bool) {
        self.apply(
            cx,
            media,
            ue,
            cx.now,
            outputs.strip_suffix(&[Output::Delete]).filter(|_| !deletes).unwrap_or(outputs),
        );
    }

    fn apply(&mut self, cx: &mut Cx<'_>, media: &mut Media, ue: u32, at: Nanos, outputs: &[Output]) {
        for &output in outputs {
            let session = self.member(ue).session;
            match output {
                Output::Announce { call, reply } => {
                    cx.add(Counter::SapReplies, reply.into());
                    self.announce(cx, ue, if session.0 == call { session } else { (call, 1) });
                }
                Output::Delete => self.delete(cx, ue, session),
                Output::MediaUp { originator } => {
                    cx.count(Counter::GroupJoins);
                    let (call, member) = (self.cycles.call_of(ue), &self.members[self.cycles.index(ue)]);
                    if member.machine.call() == self.groups[self.cycles.block.group_of(ue) as usize].call {
                        cx.record(if originator { Hist::GroupSetup } else { Hist::GroupJoin }, call.start, at);
                    }
                    if self.config.cycle.media {
                        let seat = Seat {
                            habits: Habits::SapCall,
                            queueing: member.queueing,
                            originator,
                            call_number: call.number,
                        };
                        media.join_group_call(cx, ue, self.cycles.conversation(ue), seat);
                    }
                }
                Output::MediaDown => media.close(cx, LegId::group(ue)),
                Output::ReplyCapped => cx.count(Counter::SapRepliesCapped),
                Output::ReplySuppressed => cx.count(Counter::SapRepliesSuppressed),
                _ => {}
            }
        }
        cx.io.timers.update(Timer::SapMachine.key(ue), self.member(ue).machine.deadline());
    }

    fn announce(&mut self, cx: &mut Cx<'_>, ue: u32, session: (u64, u32)) {
        if std::mem::replace(&mut self.member(ue).session, session) == session {
            cx.buffer.extend_from_slice(&self.member(ue).announcement);
        } else {
            self.write_packet(cx, ue, session, false);
            self.member(ue).announcement.clone_from(cx.buffer);
        }
        cx.count(Counter::GroupAnnouncements);
        cx.count(Counter::GroupPackets);
        super::send_to_group(cx, ue);
    }

    fn delete(&mut self, cx: &mut Cx<'_>, ue: u32, session: (u64, u32)) {
        // With hash zero a deletion names every version, so it cannot be sent for an old one.
        if session == self.member(ue).session || !self.config.zero_hash {
            self.write_packet(cx, ue, session, true);
            cx.count(Counter::GroupPackets);
            super::send_to_group(cx, ue);
        }
    }

    fn write_sdp(&mut self, cx: &Cx<'_>, ue: u32, (session, version): (u64, u32), origin_only: bool) {
        let (user, name) = (user_id(cx.net.user(ue)), cx.net.group_id(Channel::Sap, ue).unwrap_or_default());
        let (&Member { end_time, queueing, .. }, [sdp, ..]) = (&self.members[self.cycles.index(ue)], &mut self.scratch);
        let heading = Heading {
            user: &user,
            session,
            version,
            origin: cx.net.address(Channel::Sap, ue).ip(),
            name: &name,
            end_time,
        };
        sdp.clear();
        if origin_only { heading.write_origin(sdp) } else { cx.group_speech(ue, queueing).write_under(&heading, sdp) }
    }

    fn write_packet(&mut self, cx: &mut Cx<'_>, ue: u32, session: (u64, u32), deletion: bool) {
        self.write_sdp(cx, ue, session, deletion);
        let [sdp, body, compressed] = &mut self.scratch;
        body.clear();
        Body { payload_type: self.config.payload_type.then_some(SDP_TYPE), payload: sdp }.write(body);
        if self.config.compress {
            compressed.clear();
            sap::deflate(body, compressed);
        }
        // Never zero, and never the same for two versions in a row.
        let hash =
            1 + (random::mix(session.0 ^ u64::from(cx.net.user(ue).0)) % 0x8000) as u16 + (session.1 % 0x7FFF) as u16;
        let packet = Packet {
            deletion,
            encrypted: false,
            compressed: self.config.compress,
            hash: if self.config.zero_hash { 0 } else { hash },
            origin: cx.net.address(Channel::Sap, ue).ip(),
            authentication: &[],
            body: if self.config.compress { compressed } else { body },
        };
        match &self.members[self.cycles.index(ue)].key {
            Some(key) => packet.write_signed(key, cx.buffer),
            None => packet.write(cx.buffer).expect("there is no authentication data"),
        }
    }
}
