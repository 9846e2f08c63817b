//! The SAP group call: one member announces a session, and the others answer as the policy says.

use fastrand::Rng;
use mcptt_calls::floor::{CallKind, Urgency};
use mcptt_calls::sap::{self, Cache, Digest, Fingerprint, Output, Reader, SapCall, SessionKey};
use mcptt_codec::sdp::Abilities;
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{Nanos, SECOND};

use super::announcer::{Announcer, PacketWriter, Session};
use super::reader::SharedReader;
use super::wire::signing_key;
use crate::engine::media::negotiation::take_announcement;
use crate::engine::media::{FloorRole, Habits, HabitsId, Media};
use crate::engine::net::{Delivery, Turn};
use crate::engine::timer::Timer;
use crate::engine::workloads::cycle::{Cycles, Moment};
use crate::engine::workloads::workload::SetUp;
use crate::model::random::{self, Stream, chance};
use crate::model::{Channel, GroupId, LegId, UeId};
use crate::profile::{self, GroupKind, SapEnding};

/// Session IDs stay below it, so that programs which read them as doubles keep every digit.
const SESSION_ID_LIMIT: u64 = 1 << 53;

struct Member {
    machine: SapCall,
    announcer: Announcer,
}

struct Group {
    name: Fingerprint,
    /// The session ID of the planned call.
    call: Option<u64>,
}

/// What somebody who has heard an announcement knows of it.
pub(super) struct Announced<'a> {
    pub(super) packet: &'a [u8],
    pub(super) origin_line: &'a [u8],
}

pub(super) struct SapCalls {
    config: profile::SapCalls,
    machine_config: sap::Config,
    abilities: Abilities,
    wall_offset: Nanos,
    habits: HabitsId,
    pub(super) cycles: Cycles,
    groups: Vec<Group>,
    members: Vec<Member>,
    writer: PacketWriter,
    /// For the machines' timers.
    random: Rng,
    pub(super) machine_timer: Timer<UeId>,
}

impl SapCalls {
    pub(super) fn new(set_up: &mut SetUp<'_, '_>, reader: &Reader) -> Option<Self> {
        let plan = set_up.plan;
        let config = plan.sap_calls?;
        let block = set_up.net.groups.block(GroupKind::SapCall)?;
        let mut groups = Vec::with_capacity(block.groups as usize);
        for group in block.group_ids() {
            let id = set_up.net.groups.id(Channel::Sap, block.members_of(group).first()).unwrap_or_default();
            groups.push(Group { name: reader.fingerprint(&id), call: None });
        }
        let mut members = Vec::with_capacity(block.ues().len());
        for ue in block.ues().iter() {
            let key = if config.sign { Some(signing_key(plan.seed, set_up.net.user(ue).0.into())) } else { None };
            let media = set_up.net.group_session(ue, &plan.voice.abilities, config.talk.queueing);
            members.push(Member { machine: SapCall::default(), announcer: Announcer::new(ue, key, media) });
        }
        let habits = Habits { kind: CallKind::Group, talk: config.talk, members: Some(block.members) };
        Some(Self {
            config,
            machine_config: plan.sap.clone(),
            abilities: plan.voice.abilities,
            wall_offset: plan.wall_offset,
            habits: set_up.services.media.add_habits(habits),
            cycles: Cycles::new(set_up, block, config.cycle),
            groups,
            members,
            writer: PacketWriter::new(config),
            random: random::stream(plan.seed, Stream::SapMachines, set_up.net.user(UeId::FIRST).0.into()),
            machine_timer: set_up.timers.add(block.ues().end()),
        })
    }

    /// Returns the originator's announcement whenever it is new.
    pub(super) fn on_moment(
        &mut self,
        turn: &mut Turn<'_>,
        media: &mut Media,
        group: GroupId,
        moment: Moment,
    ) -> Option<Announced<'_>> {
        let call = self.cycles.call(group);
        let ue = call.originator;
        // Drawn at every moment, as the order of the draws is part of what a seed means.
        let session_id = call.random.u64(1..SESSION_ID_LIMIT);
        let modifies = chance(&mut call.random, self.config.modify);
        let index = self.cycles.index(ue);
        match moment {
            Moment::Start => self.start_call(turn, media, group, session_id),
            Moment::FirstThird if modifies && self.members[index].machine.call().is_some() => {
                // The new version goes first. Its members would leave if the old one's deletion found it still cached.
                let announcer = &mut self.members[index].announcer;
                let old = announcer.session;
                self.writer.announce(turn, announcer, Session { version: old.version + 1, ..old });
                self.writer.delete(turn, announcer, old);
            }
            Moment::FirstThird | Moment::SecondThird => return None,
            Moment::End => {
                self.release(turn, media, ue, self.ends_by_deletion());
                return None;
            }
        }
        let announcer = &self.members[index].announcer;
        Some(Announced { packet: &announcer.packet, origin_line: self.writer.origin_line(turn.net, announcer) })
    }

    fn start_call(&mut self, turn: &mut Turn<'_>, media: &mut Media, group: GroupId, session_id: u64) {
        turn.count(Counter::GroupCalls);
        self.groups[group.index()].call = Some(session_id);
        let ue = self.cycles.call(group).originator;
        self.release(turn, media, ue, true);
        let end = self.cycles.call(group).end.wrapping_add(self.wall_offset).div_ceil(SECOND);
        let member = &mut self.members[self.cycles.index(ue)];
        member.announcer.end_time = (self.config.ending == SapEnding::EndTime).then_some(end);
        member.announcer.media = turn.net.group_session(ue, &self.abilities, self.config.talk.queueing);
        let outputs = member.machine.start(&self.machine_config, turn.now, session_id);
        self.apply(turn, media, ue, turn.now, &outputs);
    }

    /// The member's cache has taken it.
    pub(super) fn on_announcement(
        &mut self,
        turn: &mut Turn<'_>,
        media: &mut Media,
        delivery: &Delivery<'_>,
        reader: &mut SharedReader,
        cache: &mut Cache,
        digest: &Digest,
    ) {
        let ue = delivery.ue;
        if digest.group != Some(self.groups[self.cycles.block.group_of(ue).index()].name) {
            return;
        }
        if cache.add_contact(digest) {
            turn.count(Counter::SapContacts);
        }
        let member = &mut self.members[self.cycles.index(ue)];
        let mut session = member.announcer.media;
        if member.machine.call() != Some(digest.call) {
            let Some(sdp) = reader.reader.description(delivery.payload) else { return };
            let Some(announced) = take_announcement(turn, &self.abilities, ue, &sdp) else { return };
            session = announced;
        }
        let outputs = member.machine.receive(&self.machine_config, turn.now, digest, &mut || self.random.f64());
        if outputs.contains(&Output::MediaUp { originator: false }) {
            member.announcer.end_time = digest.ends.map(|end| end.wrapping_add(self.wall_offset) / SECOND);
            member.announcer.media = session;
        }
        self.apply(turn, media, ue, delivery.arrival, &outputs);
    }

    pub(super) fn on_session_gone(&mut self, turn: &mut Turn<'_>, media: &mut Media, ue: UeId, session: SessionKey) {
        let outputs = self.members[self.cycles.index(ue)].machine.session_gone(session);
        self.leave(turn, media, ue, &outputs, self.ends_by_deletion());
    }

    pub(super) fn on_machine_timer(&mut self, turn: &mut Turn<'_>, media: &mut Media, ue: UeId, cache: &Cache) {
        let member = &mut self.members[self.cycles.index(ue)];
        let size = member.announcer.packet.len();
        let outputs = member.machine.expire(&self.machine_config, turn.now, cache, size, &mut || self.random.f64());
        self.apply(turn, media, ue, turn.now, &outputs);
    }

    /// Only originators delete their sessions now. A deletion from every member would be a storm of its own.
    pub(super) fn begin_drain(&mut self, turn: &mut Turn<'_>, media: &mut Media) {
        self.cycles.stop(turn);
        for ue in self.cycles.block.ues().iter() {
            let call = self.cycles.call_of(ue);
            let deletes = call.is_running() && call.originator == ue && self.ends_by_deletion();
            self.release(turn, media, ue, deletes);
        }
    }

    fn ends_by_deletion(&self) -> bool {
        self.config.ending == SapEnding::Deletion
    }

    fn release(&mut self, turn: &mut Turn<'_>, media: &mut Media, ue: UeId, deletes: bool) {
        let outputs = self.members[self.cycles.index(ue)].machine.release();
        self.leave(turn, media, ue, &outputs, deletes);
    }

    /// Unless it `deletes`, the member leaves without the deletion that its machine asks for.
    fn leave(&mut self, turn: &mut Turn<'_>, media: &mut Media, ue: UeId, outputs: &[Output], deletes: bool) {
        let outputs = match outputs {
            [rest @ .., Output::Delete] if !deletes => rest,
            _ => outputs,
        };
        self.apply(turn, media, ue, turn.now, outputs);
    }

    /// Acts on a machine's outputs, and follows its next deadline. `at` is when their cause reached us.
    fn apply(&mut self, turn: &mut Turn<'_>, media: &mut Media, ue: UeId, at: Nanos, outputs: &[Output]) {
        let index = self.cycles.index(ue);
        for &output in outputs {
            let announcer = &mut self.members[index].announcer;
            match output {
                Output::Announce { call, reply } => {
                    if reply {
                        turn.count(Counter::SapReplies);
                    }
                    let session =
                        if announcer.session.id == call { announcer.session } else { Session { id: call, version: 1 } };
                    self.writer.announce(turn, announcer, session);
                }
                Output::Delete => self.writer.delete(turn, announcer, announcer.session),
                Output::MediaUp { originator } => self.join(turn, media, ue, originator, at),
                Output::MediaDown => media.close(turn, LegId::Group(ue)),
                Output::ReplyCapped => turn.count(Counter::SapRepliesCapped),
                Output::ReplySuppressed => turn.count(Counter::SapRepliesSuppressed),
                _ => {}
            }
        }
        turn.update(self.machine_timer, ue, self.members[index].machine.deadline());
    }

    fn join(&self, turn: &mut Turn<'_>, media: &mut Media, ue: UeId, originator: bool, at: Nanos) {
        turn.count(Counter::GroupJoins);
        let call = self.cycles.call_of(ue);
        let member = &self.members[self.cycles.index(ue)];
        let is_planned_call = member.machine.call() == self.groups[self.cycles.block.group_of(ue).index()].call;
        if is_planned_call {
            turn.reporter.record(if originator { Hist::GroupSetup } else { Hist::GroupJoin }, call.start, at);
        }
        if self.config.cycle.media {
            let session = &member.announcer.media;
            let queueing = session.has_queueing();
            let role = FloorRole {
                habits: self.habits,
                queueing,
                originator,
                urgency: Urgency::Normal,
                call_number: call.number,
            };
            media.join_group_call(turn, ue, self.cycles.conversation(ue), session, role);
        }
    }
}
