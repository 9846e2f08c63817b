//! What the members' users do in a group call, and what follows from their machines' outputs.

use mcptt_calls::floor::Urgency;
use mcptt_calls::group::{AlertOutput, Call, Output, Signal, State};
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::Nanos;

use super::{Entry, GroupWorkload, HeardSdp, wire};
use crate::engine::media::{FloorRole, Media};
use crate::engine::net::Turn;
use crate::engine::reporter::Reporter;
use crate::engine::workloads::cycle::Moment;
use crate::model::random::{Stream, chance, pick};
use crate::model::{GroupId, LegId, UeId};

impl GroupWorkload {
    pub(super) fn on_moment(&mut self, turn: &mut Turn<'_>, media: &mut Media, group: GroupId, moment: Moment) {
        match moment {
            Moment::Start => self.start_call(turn, media, group),
            Moment::FirstThird | Moment::SecondThird => self.change_call(turn, media, group, moment),
            Moment::End => {
                for ue in self.cycles.block.members_of(group).iter() {
                    self.release(turn, media, ue);
                }
            }
        }
    }

    fn start_call(&mut self, turn: &mut Turn<'_>, media: &mut Media, group: GroupId) {
        turn.count(Counter::GroupCalls);
        let block = self.cycles.block;
        let call = self.cycles.call(group);
        let first_starter = call.originator;
        // A latecomer presses once the call has been announced, and in the first half of what is left of it.
        let earliest = call.end.min(call.start + 2 * self.machine_config.tfg1);
        let latest = earliest.midpoint(call.end);
        for ue in block.members_of(group).iter() {
            let random = &mut self.cycles.random_for(turn.net, ue, Stream::Latecomers);
            let member = &mut self.members[self.cycles.index(ue)];
            let place = (ue.0 + block.members - first_starter.0) % block.members;
            if place < self.config.starters {
                member.entry = Entry::Starting;
                self.press(turn, media, ue);
            } else if chance(random, self.config.late) {
                member.entry = Entry::OutOfRange;
                turn.set(self.user_timer, ue, random.u64(earliest..=latest));
            } else {
                member.entry = Entry::Called;
            }
        }
    }

    /// The originator upgrades the call and raises an alert, or at the second third takes both back.
    fn change_call(&mut self, turn: &mut Turn<'_>, media: &mut Media, group: GroupId, moment: Moment) {
        let ue = self.cycles.call(group).originator;
        // The same draws at both moments.
        let random = &mut self.cycles.random_for(turn.net, ue, Stream::Emergencies);
        let urgencies =
            [(self.config.emergency, Urgency::Emergency), (self.config.imminent_peril, Urgency::ImminentPeril)];
        let urgency = pick(random, &urgencies);
        let alerts = chance(random, self.config.alert);

        let index = self.cycles.index(ue);
        let machine = &mut self.members[index].machine;
        let outputs = match urgency {
            Some(urgency) if moment == Moment::FirstThird => {
                Some(machine.upgrade(&self.machine_config, turn.now, urgency))
            }
            Some(_) => Some(machine.downgrade(&self.machine_config, turn.now)),
            None => None,
        };
        self.apply(turn, media, ue, turn.now, outputs.as_deref().unwrap_or_default());

        if moment == Moment::SecondThird {
            let outputs = self.members[index].alerts.cancel();
            self.apply_alert(turn, ue, &outputs);
        } else if alerts {
            turn.count(Counter::GroupAlerts);
            let outputs = self.members[index].alerts.raise(&self.machine_config, turn.now);
            self.apply_alert(turn, ue, &outputs);
        }
    }

    pub(super) fn on_user_timer(&mut self, turn: &mut Turn<'_>, media: &mut Media, ue: UeId, due: Nanos) {
        let member = &mut self.members[self.cycles.index(ue)];
        if member.entry == Entry::OutOfRange {
            member.entry = Entry::PressedLate(due);
            return self.press(turn, media, ue);
        }
        match member.machine.state() {
            State::S4PendingUser | State::S5PendingUserWithConfirm if member.accepts => {
                let outputs = member.machine.accept(&self.machine_config, turn.now, &mut || self.random.f64());
                return self.apply(turn, media, ue, turn.now, &outputs);
            }
            State::S4PendingUser | State::S5PendingUserWithConfirm => turn.count(Counter::GroupRejected),
            State::S3InCall => turn.count(Counter::GroupLeft),
            _ => {}
        }
        self.release(turn, media, ue);
    }

    fn press(&mut self, turn: &mut Turn<'_>, media: &mut Media, ue: UeId) {
        let machine = &mut self.members[self.cycles.index(ue)].machine;
        let outputs = machine.start(&self.machine_config, turn.now, Urgency::Normal, &mut || self.random.f64());
        self.apply(turn, media, ue, turn.now, &outputs);
    }

    pub(super) fn release(&mut self, turn: &mut Turn<'_>, media: &mut Media, ue: UeId) {
        turn.cancel(self.user_timer, ue);
        let member = &mut self.members[self.cycles.index(ue)];
        member.entry = Entry::Done;
        let outputs = member.machine.release(&self.machine_config, turn.now);
        self.apply(turn, media, ue, turn.now, &outputs);
    }

    /// Acts on a machine's outputs, and follows its next deadline. `at` is when their cause reached us.
    pub(super) fn apply(&mut self, turn: &mut Turn<'_>, media: &mut Media, ue: UeId, at: Nanos, outputs: &[Output]) {
        let index = self.cycles.index(ue);
        // A member whose call merges into another was in a call already.
        let is_merge = outputs.contains(&Output::Merged);
        for &output in outputs {
            match output {
                Output::Send(signal) => self.send(turn, ue, signal),
                Output::Incoming => {
                    self.time_entry(turn.reporter, ue, at);
                    let answer = self.cycles.answer(turn.net, ue, &self.config.listeners, turn.now);
                    self.members[index].accepts = answer.accepts;
                    turn.update(self.user_timer, ue, answer.at);
                }
                Output::Unanswered => turn.count(Counter::GroupUnanswered),
                Output::Merged => turn.count(Counter::GroupMerges),
                Output::MediaUp { originator } => {
                    if !is_merge {
                        self.on_joined(turn, ue, at);
                    }
                    if self.config.cycle.media {
                        self.open_media(turn, media, ue, originator);
                    }
                }
                Output::MediaDown => media.close(turn, LegId::Group(ue)),
                Output::TypeChanged(urgency) => {
                    turn.count(Counter::GroupTypeChanges);
                    media.set_urgency(LegId::Group(ue), urgency, self.dscp(ue));
                }
                _ => {}
            }
        }
        turn.update(self.machine_timer, ue, self.members[index].machine.deadline());
    }

    pub(super) fn apply_alert(&self, turn: &mut Turn<'_>, ue: UeId, outputs: &[AlertOutput]) {
        for &output in outputs {
            match output {
                AlertOutput::Send(signal, originator) => {
                    wire::send_alert(turn, ue, signal, originator, self.config.emergency_dscp);
                }
                AlertOutput::Listed(_) => turn.count(Counter::GroupAlertsHeard),
                _ => {}
            }
        }
        turn.update(self.alert_timer, ue, self.members[self.cycles.index(ue)].alerts.deadline());
    }

    fn send(&mut self, turn: &mut Turn<'_>, ue: UeId, signal: Signal) {
        let mut sdp: &[u8] = &[];
        if let Signal::Announcement { call, .. } = signal {
            if let Some(heard) = self.heard_sdp(ue) {
                return wire::send_signal(turn, ue, signal, &heard.text, self.dscp(ue));
            }
            self.sdp.clear();
            let session = turn.net.group_session(ue, &self.abilities, self.config.talk.queueing);
            session.write_announcement(call.id.into(), &mut self.sdp);
            sdp = &self.sdp;
        }
        wire::send_signal(turn, ue, signal, sdp, self.dscp(ue));
    }

    fn on_joined(&mut self, turn: &mut Turn<'_>, ue: UeId, at: Nanos) {
        turn.count(Counter::GroupJoins);
        // Whoever starts the call stays to its end.
        let leaves_at = match self.members[self.cycles.index(ue)].entry {
            Entry::Starting => None,
            _ => self.cycles.departure(turn.net, ue, &self.config.listeners, turn.now),
        };
        turn.update(self.user_timer, ue, leaves_at);
        self.time_entry(turn.reporter, ue, at);
    }

    fn open_media(&self, turn: &mut Turn<'_>, media: &mut Media, ue: UeId, originator: bool) {
        let heard = self.heard_sdp(ue).and_then(|heard| heard.session);
        let session = heard.unwrap_or_else(|| turn.net.group_session(ue, &self.abilities, self.config.talk.queueing));
        let role = FloorRole {
            habits: self.habits,
            queueing: session.has_queueing(),
            originator,
            urgency: self.urgency(ue),
            call_number: self.cycles.call_of(ue).number,
        };
        media.join_group_call(turn, ue, self.cycles.conversation(ue), &session, role);
        media.set_urgency(LegId::Group(ue), self.urgency(ue), self.dscp(ue));
    }

    fn time_entry(&mut self, reporter: &mut Reporter, ue: UeId, at: Nanos) {
        let start = self.cycles.call_of(ue).start;
        let member = &mut self.members[self.cycles.index(ue)];
        match member.entry {
            Entry::Starting => reporter.record(Hist::GroupSetup, start, at),
            Entry::Called => reporter.record(Hist::GroupJoin, start, at),
            Entry::PressedLate(pressed) => reporter.record(Hist::GroupLateEntry, pressed, at),
            Entry::OutOfRange | Entry::Done => {}
        }
        member.entry = Entry::Done;
    }

    fn stored_call(&self, ue: UeId) -> Option<Call> {
        self.members[self.cycles.index(ue)].machine.call()
    }

    /// `None` unless it is of the call that the member is in.
    fn heard_sdp(&self, ue: UeId) -> Option<&HeardSdp> {
        let call = self.stored_call(ue)?;
        let heard = &self.heard[self.cycles.block.group_of(ue).index()];
        (heard.call == Some((call.originator, call.id))).then_some(heard)
    }

    fn urgency(&self, ue: UeId) -> Urgency {
        self.stored_call(ue).map_or(Urgency::Normal, |call| call.call_type.urgency)
    }

    fn dscp(&self, ue: UeId) -> u8 {
        if self.urgency(ue) == Urgency::Normal { self.config.dscp } else { self.config.emergency_dscp }
    }
}
