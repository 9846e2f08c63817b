//! The participant's state, its user's actions and its timers.

use super::{CallKind, Candidate, Claim, Config, Message, Output, Outputs, Party, Queue, State, Timer, Urgency};
use crate::Nanos;
use crate::deadlines::Deadlines;

/// One UE's floor machine for one call. It is made when the call is set up, and dropped when the call is released.
#[derive(Clone, Debug)]
pub struct Participant {
    pub(super) me: Party,
    pub(super) kind: CallKind,
    pub(super) queueing: bool,
    pub(super) urgency: Urgency,
    pub(super) state: State,
    may_talk: bool,
    /// The floor priority of our latest request.
    pub(super) priority: u8,
    /// The SSRC of the present arbitrator.
    pub(super) current: Option<u32>,
    pub(super) candidate: Candidate,
    /// Whom our own Floor Granted names.
    pub(super) grantee: Claim,
    /// The grantee was queued, so its user has T233 to press the button again (clause 7.2.3.8.8).
    pub(super) waits_for_user: bool,
    /// C201, C204 or C205, of which only one counts in any state.
    pub(super) sends: u8,
    pub(super) queue: Queue,
    pub(super) deadlines: Deadlines<Timer, 8>,
}

impl Participant {
    /// In [`State::Start`]. Follow with `originate` or `join`.
    pub fn new(me: Party, kind: CallKind, queueing: bool) -> Self {
        Self {
            me,
            kind,
            queueing,
            urgency: Urgency::Normal,
            state: State::Start,
            may_talk: kind != CallKind::Broadcast,
            priority: 0,
            current: None,
            candidate: Candidate::Nobody,
            grantee: Claim { party: me, priority: 0 },
            waits_for_user: false,
            sends: 0,
            queue: Queue::new(),
            deadlines: Deadlines::default(),
        }
    }

    /// The present state.
    pub fn state(&self) -> State {
        self.state
    }

    /// Who waits for the floor, first in line first.
    pub fn queue(&self) -> &[Claim] {
        &self.queue
    }

    /// When to call `expire`, if any timer is running.
    pub fn deadline(&self) -> Option<Nanos> {
        self.deadlines.earliest().map(|(_, due)| due)
    }

    /// The call's type has changed. Call it before `originate` too, since the first Floor Granted names the type.
    pub fn set_urgency(&mut self, urgency: Urgency) {
        self.urgency = urgency;
    }

    /// We set the call up, and so have the floor.
    pub fn originate(&mut self, priority: u8) -> Outputs {
        self.may_talk = true;
        self.priority = priority;
        self.take_floor();
        send(Message::Granted(Claim { party: self.me, priority }))
    }

    /// We accepted or joined the call.
    pub fn join(&mut self, config: &Config, now: Nanos) {
        match self.kind {
            CallKind::Group => self.fall_silent(config, now),
            _ => self.listen(config, now),
        }
    }

    /// PTT down. It is refused, with no output, for a broadcast's listener and while a grant of ours is pending.
    pub fn press(&mut self, config: &Config, now: Nanos, priority: u8) -> Outputs {
        if !self.may_talk || !matches!(self.state, State::Start | State::Silence | State::NoPermission) {
            return Outputs::none();
        }
        self.priority = priority;
        self.deadlines.stop(Timer::T230);
        self.request(config, now, 1)
    }

    /// PTT up, which also withdraws a request.
    pub fn release(&mut self, config: &Config, now: Nanos) -> Outputs {
        match self.state {
            State::HasPermission => self.pass_floor_on(config, now),
            State::PendingRequest => {
                self.fall_silent(config, now);
                send(Message::Release(self.me.user))
            }
            State::Queued => {
                self.deadlines.stop(Timer::T204);
                self.deadlines.stop(Timer::T233);
                self.state = State::NoPermission;
                send(Message::Release(self.me.user))
            }
            _ => Outputs::none(),
        }
    }

    /// The user takes a grant from the queue.
    pub fn accept(&mut self) {
        if self.state == State::Queued && self.deadlines.is_running(Timer::T233) {
            self.take_floor();
        }
    }

    /// The user asks for its place in the queue.
    pub fn ask_position(&mut self, config: &Config, now: Nanos) -> Outputs {
        if self.state == State::Queued { self.request_position(config, now, 1) } else { Outputs::none() }
    }

    /// The host sent a voice packet. The first one starts the clock on the talk time.
    pub fn sent_voice(&mut self, config: &Config, now: Nanos) {
        if self.state == State::HasPermission && !self.deadlines.is_running(Timer::T207) {
            self.deadlines.start_unless_running(Timer::T206, now + config.t206);
        }
    }

    /// Handles the earliest timer, if it is due.
    pub fn expire(&mut self, config: &Config, now: Nanos) -> Outputs {
        use {State::*, Timer::*};
        let Some((timer, _)) = self.deadlines.take_due(now) else { return Outputs::none() };
        let again = self.sends.saturating_add(1);
        match (self.state, timer) {
            (Silence, T230) => {
                self.state = Start;
                return Outputs::one(Output::Inactive);
            }
            (PendingRequest, T201) if self.sends < config.c201 => return self.request(config, now, again),
            (PendingRequest, T201) => {
                self.queue.clear();
                self.take_floor();
                return send(Message::Taken(self.me));
            }
            (HasPermission, T206) => {
                self.deadlines.start(T207, now + config.t207);
                return Outputs::one(Output::TalkTimeWarning);
            }
            (HasPermission, T207) | (PendingGranted, T233) => return self.pass_floor_on(config, now),
            (PendingGranted, T205) if self.sends < config.c205 => return self.grant(config, now, again),
            // Clause 7.2.3.7.4. By the timer table in clause 11.1.2, the request that was granted counts as pending.
            (PendingGranted, T205) if self.waits_for_user || !self.queue.is_empty() => {
                self.sends = 1;
                self.deadlines.start(T233, now + config.t233);
            }
            (Queued, T203) => {
                self.deadlines.stop_all();
                self.current = None;
                return self.request(config, now, 1);
            }
            (Queued, T204) if self.sends < config.c204 => return self.request_position(config, now, again),
            (NoPermission, T203) | (PendingGranted, T205) | (Queued, T204 | T233) => self.fall_silent(config, now),
            _ => {}
        }
        Outputs::none()
    }

    pub(super) fn take_floor(&mut self) {
        self.deadlines.stop_all();
        self.state = State::HasPermission;
        self.current = Some(self.me.ssrc);
        self.candidate = Candidate::Nobody;
    }

    /// Somebody else has the floor.
    pub(super) fn listen(&mut self, config: &Config, now: Nanos) {
        self.deadlines.stop_all();
        self.deadlines.start(Timer::T203, now + config.t203);
        self.state = State::NoPermission;
        self.queue.clear();
    }

    pub(super) fn fall_silent(&mut self, config: &Config, now: Nanos) {
        self.deadlines.stop_all();
        self.deadlines.start(Timer::T230, now + config.t230);
        self.state = State::Silence;
        self.current = None;
        self.candidate = Candidate::Nobody;
        self.queue.clear();
    }

    pub(super) fn hand_over(&mut self, config: &Config, now: Nanos, to: Claim) -> Outputs {
        self.deadlines.stop_all();
        self.queue.retain(|queued| queued.party.user != to.party.user);
        self.state = State::PendingGranted;
        self.current = Some(to.party.ssrc);
        self.grantee = to;
        self.waits_for_user = false;
        self.grant(config, now, 1)
    }

    pub(super) fn grant(&mut self, config: &Config, now: Nanos, sends: u8) -> Outputs {
        debug_assert_eq!(self.state, State::PendingGranted, "T205 runs in this state only");
        self.sends = sends;
        self.deadlines.start(Timer::T205, now + config.t205);
        send(Message::Granted(self.grantee))
    }

    fn pass_floor_on(&mut self, config: &Config, now: Nanos) -> Outputs {
        let Some(&next) = self.queue.first() else {
            self.fall_silent(config, now);
            return send(Message::Release(self.me.user));
        };
        let outputs = self.hand_over(config, now, next);
        self.waits_for_user = true;
        outputs
    }

    fn request(&mut self, config: &Config, now: Nanos, sends: u8) -> Outputs {
        self.state = State::PendingRequest;
        self.sends = sends;
        self.deadlines.start(Timer::T201, now + config.t201);
        send(Message::Request {
            user: self.me.user,
            priority: self.priority,
            urgency: self.urgency,
            can_queue: self.queueing,
        })
    }

    fn request_position(&mut self, config: &Config, now: Nanos, sends: u8) -> Outputs {
        self.sends = sends;
        self.deadlines.start(Timer::T204, now + config.t204);
        send(Message::PositionRequest(self.me.user))
    }
}

pub(super) fn send(message: Message) -> Outputs {
    Outputs::one(Output::Send(message))
}
