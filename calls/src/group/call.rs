//! The basic group call. Clause numbers in comments are under 10.2.2.4.

use std::cmp::Reverse;

use super::{Call, CallType, Config, Output, Outputs, Signal, State, Timer};
use crate::deadlines::Deadlines;
use crate::floor::Urgency;
use crate::{MILLISECOND, Nanos, Random, SECOND, User, between};

/// A peer could ask for a refresh interval of zero, which would be a busy loop.
const SHORTEST_REFRESH: Nanos = 10 * MILLISECOND;

/// One UE's machine for one group.
#[derive(Clone, Debug)]
pub struct GroupCall {
    pub(super) me: User,
    pub(super) state: State,
    pub(super) call: Option<Call>,
    /// The type that the user asked for, while probing.
    wanted: Urgency,
    owes_probe_response: bool,
    /// The type whose END is being retransmitted.
    pub(super) ended_type: Urgency,
    /// CFG11 or CFG12: how often that END has been sent.
    pub(super) end_sends: u8,
    pub(super) deadlines: Deadlines<Timer, 8>,
}

impl GroupCall {
    /// The machine of the user `me`, in S1.
    pub fn new(me: User) -> Self {
        Self {
            me,
            state: State::S1StartStop,
            call: None,
            wanted: Urgency::Normal,
            owes_probe_response: false,
            ended_type: Urgency::Normal,
            end_sends: 0,
            deadlines: Deadlines::default(),
        }
    }

    /// The present state.
    pub fn state(&self) -> State {
        self.state
    }

    /// The stored call, which S6 still remembers.
    pub fn call(&self) -> Option<Call> {
        self.call
    }

    /// When to call `expire`, if any timer is running.
    pub fn deadline(&self) -> Option<Nanos> {
        self.deadlines.earliest().map(|(_, due)| due)
    }

    /// The user starts a call, or joins the one that is running (2.1, 5.3, 5.6).
    pub fn start(&mut self, config: &Config, now: Nanos, urgency: Urgency, random: &mut impl Random) -> Outputs {
        match self.state {
            State::S1StartStop | State::S7ReleasedWhileProbing => {
                self.state = State::S2Probing;
                self.wanted = urgency;
                self.deadlines.start(Timer::Tfg1, now + config.tfg1);
                self.probe(config, now)
            }
            State::S6Ignoring => self.join(config, now, false, random),
            _ => Outputs::none(),
        }
    }

    /// The user accepts (3.4, 3.5).
    pub fn accept(&mut self, config: &Config, now: Nanos, random: &mut impl Random) -> Outputs {
        match self.state {
            State::S4PendingUser => self.join(config, now, false, random),
            State::S5PendingUserWithConfirm => self.join(config, now, false, random).then(self.confirmation()),
            _ => Outputs::none(),
        }
    }

    /// The user rejects or leaves, which the others never learn (3.7, 5.1, 5.5).
    pub fn release(&mut self, config: &Config, now: Nanos) -> Outputs {
        match self.state {
            State::S2Probing => {
                self.state = State::S7ReleasedWhileProbing;
                self.deadlines.stop(Timer::Tfg3);
            }
            State::S3InCall => {
                self.ignore(config, now);
                return Outputs::one(Output::MediaDown);
            }
            State::S4PendingUser | State::S5PendingUserWithConfirm => self.ignore(config, now),
            _ => {}
        }
        Outputs::none()
    }

    /// Handles a message for our group.
    pub fn receive(&mut self, config: &Config, now: Nanos, signal: Signal, random: &mut impl Random) -> Outputs {
        match (self.state, signal) {
            (State::S3InCall, Signal::Probe) if !self.owes_probe_response => {
                self.owes_probe_response = true;
                self.deadlines.start(Timer::Tfg2, now + between(0.0, 1.0 / 12.0, SECOND, random));
            }
            (State::S3InCall, Signal::Announcement { call, probe_response, .. }) => {
                return self.receive_in_call(config, now, call, probe_response, random);
            }
            (State::S3InCall, Signal::End { of, id, to, .. }) => return self.receive_end(config, now, of, id, to),
            (State::S2Probing, Signal::Announcement { call, .. }) => {
                self.call = Some(call);
                return self.join(config, now, false, random);
            }
            (State::S1StartStop, Signal::Announcement { call, confirm, .. }) => {
                self.call = Some(call);
                self.state = if confirm { State::S5PendingUserWithConfirm } else { State::S4PendingUser };
                self.deadlines.start(Timer::Tfg4, now + config.tfg4);
                return if config.acknowledge {
                    Outputs::one(Output::Incoming)
                } else {
                    self.accept(config, now, random)
                };
            }
            (State::S6Ignoring | State::S7ReleasedWhileProbing, Signal::Announcement { call, .. }) => {
                self.call = Some(call);
                self.ignore(config, now);
            }
            _ => {}
        }
        Outputs::none()
    }

    /// Handles the earliest timer, if it is due.
    pub fn expire(&mut self, config: &Config, now: Nanos, random: &mut impl Random) -> Outputs {
        let Some((timer, _)) = self.deadlines.take_due(now) else { return Outputs::none() };
        match timer {
            Timer::Tfg3 => self.probe(config, now),
            Timer::Tfg1 if self.state == State::S2Probing => {
                let id = (random() * 65_536.0) as u16;
                let started_at = config.unix_seconds(now);
                let call_type = CallType { urgency: self.wanted, changed_at: started_at, changed_by: self.me };
                self.call = Some(Call { id, originator: self.me, started_at, refresh: config.refresh, call_type });
                self.announcement(config.confirm).then(self.join(config, now, true, random))
            }
            Timer::Tfg1 | Timer::Tfg5 => {
                *self = Self::new(self.me);
                Outputs::none()
            }
            Timer::Tfg2 => {
                let announcement = self.announcement(false);
                self.announce_later(now, random);
                announcement
            }
            Timer::Tfg4 => self.release(config, now).and(Output::Unanswered),
            Timer::Tfg6 => self.release(config, now),
            Timer::RepeatEnd => self.send_end(config, now),
            Timer::FallBack => self.fall_back(config, now),
        }
    }

    pub(super) fn announcement(&self, confirm: bool) -> Outputs {
        let Some(call) = self.call else { return Outputs::none() };
        let probe_response = self.owes_probe_response;
        Outputs::one(Output::Send(Signal::Announcement { call, confirm, probe_response }))
    }

    fn receive_in_call(
        &mut self,
        config: &Config,
        now: Nanos,
        heard: Call,
        probe_response: bool,
        random: &mut impl Random,
    ) -> Outputs {
        let Some(own) = self.call else { return Outputs::none() };
        if own.id != heard.id || own.originator != heard.originator {
            // Merge (6.1). The winner does nothing on hearing the loser.
            let rank = |call: Call| (call.call_type.urgency, Reverse(call.started_at), Reverse(call.id));
            if rank(heard) <= rank(own) {
                return Outputs::none();
            }
            self.call = Some(heard);
            return Outputs::one(Output::Merged).and(Output::MediaDown).then(self.join(config, now, false, random));
        }
        // Suppression (4.2): someone else has said what we would have said.
        let says_the_same = own.started_at == heard.started_at && own.call_type == heard.call_type;
        if says_the_same && (probe_response || !self.owes_probe_response) {
            self.announce_later(now, random);
        }
        self.receive_type(config, now, heard.call_type)
    }

    fn probe(&mut self, config: &Config, now: Nanos) -> Outputs {
        self.deadlines.start(Timer::Tfg3, now + config.tfg3);
        Outputs::one(Output::Send(Signal::Probe))
    }

    fn confirmation(&self) -> Outputs {
        let Some(call) = self.call else { return Outputs::none() };
        Outputs::one(Output::Send(Signal::Accept { id: call.id, urgency: call.call_type.urgency }))
    }

    fn join(&mut self, config: &Config, now: Nanos, originator: bool, random: &mut impl Random) -> Outputs {
        let Some(call) = self.call else { return Outputs::none() };
        self.state = State::S3InCall;
        self.deadlines.stop_all();
        self.deadlines.start(Timer::Tfg6, config.after(now, call.started_at, config.max_duration));
        self.time_the_type(config, now, call.call_type);
        self.announce_later(now, random);
        Outputs::one(Output::MediaUp { originator })
    }

    fn announce_later(&mut self, now: Nanos, random: &mut impl Random) {
        let refresh = self.call.map_or(0, |call| call.refresh).max(SHORTEST_REFRESH);
        self.owes_probe_response = false;
        self.deadlines.start(Timer::Tfg2, now + between(2.0 / 3.0, 4.0 / 3.0, refresh, random));
    }

    fn ignore(&mut self, config: &Config, now: Nanos) {
        debug_assert!(self.call.is_some(), "S6 remembers the call that it ignores");
        self.state = State::S6Ignoring;
        self.owes_probe_response = false;
        self.deadlines.stop_all();
        self.deadlines.start(Timer::Tfg5, now + config.tfg5);
    }
}
