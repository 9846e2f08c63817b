//! The floor control server (clauses 6.3.4 and 6.3.5). With two users, the queue is whoever does not talk.

use mcptt_codec::floor::{DENY_FLOOR_TAKEN, NOT_QUEUED, REVOKE_NO_PERMISSION, REVOKE_PRE_EMPTED, REVOKE_TOO_LONG};

use super::{Config, Message, Received, ServerOutput, Side};
use crate::deadlines::{Deadlines, timers};
use crate::{Nanos, SECOND};

type Outputs = crate::Outputs<ServerOutput>;

/// How often a user who sends without the floor is told so, before its next packet starts the count anew.
const WARNINGS: u8 = 3;
/// Floor Deny cause: the user may only receive (clause 8.2.6.2).
const DENY_RECEIVE_ONLY: u16 = 5;

timers! {
    enum Timer[9] { T1, T2, T3, T4, T7, T8, T20, CallerT8, CalleeT8 }
}

#[derive(Clone, Copy, Debug)]
struct Talker {
    side: Side,
    /// The priority of its grant.
    priority: u8,
}

/// What was agreed with one user.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Seat {
    /// Whether the user's requests may be queued (`mc_queueing`).
    pub queueing: bool,
    /// The highest floor priority that the user's requests get (`mc_priority`).
    pub max_priority: u8,
    /// Whether the user is in an emergency, as call control knows it. What a request says of itself is not trusted.
    pub in_emergency: bool,
    /// Whether the user's voice would reach nobody, as when it is on hold. Its requests are then denied.
    #[doc(hidden)]
    pub receive_only: bool,
}

/// The floor control server of one private call.
#[derive(Clone, Debug, Default)]
pub struct Server {
    /// What was agreed with the caller, and with the callee.
    pub seats: [Seat; 2],
    talker: Option<Talker>,
    /// The cause, while the talker's floor is being revoked.
    revoking: Option<u16>,
    /// The priority with which the other user waits.
    queued: Option<u8>,
    has_released: [bool; 2],
    warnings: [u8; 2],
    talk_ends: Option<Nanos>,
    sequence: u16,
    /// C7 or C20.
    sends: u8,
    deadlines: Deadlines<Timer, 9>,
}

fn send(to: Side, message: Message) -> Outputs {
    Outputs::one(ServerOutput::Send(to, message))
}

fn warning_timer(side: Side) -> Timer {
    match side {
        Side::Caller => Timer::CallerT8,
        Side::Callee => Timer::CalleeT8,
    }
}

impl Server {
    /// The call is established, with or without an implicit request of the caller's.
    pub fn start(&mut self, config: &Config, now: Nanos, implicit_request: bool) -> Outputs {
        let mut outputs = Outputs::none();
        if implicit_request {
            outputs = self.request_implicitly(config, now, Side::Caller);
        }
        if self.talker.is_none() {
            outputs = outputs.then(self.free(config, now));
        }
        outputs
    }

    /// Starts T4 anew if the floor is idle, for a call that is no longer on hold.
    pub(crate) fn restart_inactivity(&mut self, config: &Config, now: Nanos) {
        if self.talker.is_none() {
            self.deadlines.start(Timer::T4, now + config.t4);
        }
    }

    /// An INVITE or an upgrade has asked for the floor. It names no priority, so it has the lowest.
    pub fn request_implicitly(&mut self, config: &Config, now: Nanos, from: Side) -> Outputs {
        self.on_request(config, now, from, 0)
    }

    /// Who has the floor. That includes a talker whose floor is being revoked.
    pub fn talker(&self) -> Option<Side> {
        self.talker.map(|talker| talker.side)
    }

    /// When to call `expire`, if any timer is running.
    pub fn deadline(&self) -> Option<Nanos> {
        self.deadlines.earliest().map(|(_, due)| due)
    }

    /// Handles a message from one side's participant.
    pub fn receive(&mut self, config: &Config, now: Nanos, from: Side, received: &Received) -> Outputs {
        let ack = received.ack.map_or(Outputs::none(), |ack| send(from, ack));
        let answer = match received.message {
            Some(Message::Request { priority }) => self.on_request(config, now, from, priority),
            Some(Message::Release) => self.on_release(config, now, from),
            Some(Message::PositionRequest) => self.position(from),
            _ => Outputs::none(),
        };
        ack.then(answer)
    }

    /// RTP has come. Only that of the `talker` is forwarded.
    pub fn receive_voice(&mut self, config: &Config, now: Nanos, from: Side) -> Outputs {
        if self.talker() == Some(from) {
            self.deadlines.start(Timer::T1, now + config.t1);
            if self.talk_ends.is_none() && self.revoking.is_none() {
                self.talk_ends = Some(now + config.t2);
                self.deadlines.start(Timer::T2, now + config.t2);
                self.deadlines.stop(Timer::T20);
            }
            return Outputs::none();
        }
        let lacks_permission = self.talker.is_some() || self.has_released[from as usize];
        if lacks_permission && !self.deadlines.is_running(warning_timer(from)) {
            self.warnings[from as usize] = 0;
            return self.warn(config, now, from);
        }
        Outputs::none()
    }

    /// RTP that `receive_voice` was not shown has come as late as this.
    pub(crate) fn learn_of_voice(&mut self, config: &Config, at: Nanos, from: Side) {
        if self.talker() == Some(from) {
            self.deadlines.postpone(Timer::T1, at + config.t1);
        }
    }

    /// Handles the earliest timer, if it is due.
    pub fn expire(&mut self, config: &Config, now: Nanos) -> Outputs {
        let Some((timer, _)) = self.deadlines.take_due(now) else { return Outputs::none() };
        match timer {
            Timer::T1 | Timer::T3 => self.free(config, now),
            Timer::T2 => self.revoke(config, now, REVOKE_TOO_LONG),
            Timer::T4 => Outputs::one(ServerOutput::Inactive),
            Timer::T7 if self.sends < config.c7 => self.announce_idle(config, now),
            Timer::T20 if self.sends < config.c20 => self.repeat_grant(config, now),
            Timer::T7 | Timer::T20 => Outputs::none(),
            Timer::T8 => match self.revoking {
                Some(cause) => self.send_revoke(config, now, cause),
                None => Outputs::none(),
            },
            Timer::CallerT8 => self.warn(config, now, Side::Caller),
            Timer::CalleeT8 => self.warn(config, now, Side::Callee),
        }
    }

    fn on_request(&mut self, config: &Config, now: Nanos, from: Side, priority: u8) -> Outputs {
        let seat = self.seats[from as usize];
        if seat.receive_only && self.talker() != Some(from) {
            return send(from, Message::Deny { cause: DENY_RECEIVE_ONLY });
        }
        let priority = priority.min(seat.max_priority);
        let Some(talker) = self.talker else { return self.grant(config, now, from, priority) };
        if talker.side == from {
            // Its Floor Granted may have been lost.
            return if self.revoking.is_some() { Outputs::none() } else { self.granted(config, now) };
        }
        // TS 24.379 clause 4.6.2: an emergency overrides the other user, unless both are in one.
        let outranks = priority >= config.preempting_priority && talker.priority < config.preempting_priority;
        let preempts = !self.seats[talker.side as usize].in_emergency && (seat.in_emergency || outranks);
        let is_promised = self.queued.is_some() && self.revoking.is_some();
        if !preempts && !seat.queueing && !is_promised {
            return send(from, Message::Deny { cause: DENY_FLOOR_TAKEN });
        }
        self.queued = Some(priority);
        let mut outputs = Outputs::none();
        if preempts && self.revoking.is_none() {
            outputs = self.revoke(config, now, REVOKE_PRE_EMPTED);
        }
        if seat.queueing {
            outputs = outputs.then(self.position(from));
        }
        outputs
    }

    fn on_release(&mut self, config: &Config, now: Nanos, from: Side) -> Outputs {
        self.has_released[from as usize] = true;
        self.deadlines.stop(warning_timer(from));
        match self.talker() {
            Some(talker) if talker == from => self.free(config, now),
            Some(_) => {
                self.queued = None;
                send(from, Message::Taken { sequence: self.next_sequence() })
            }
            None => send(from, Message::Idle { sequence: self.next_sequence() }),
        }
    }

    fn position(&self, of: Side) -> Outputs {
        match self.queued {
            Some(priority) if self.talker() != Some(of) => send(of, Message::Position { position: 1, priority }),
            _ => send(of, Message::Position { position: NOT_QUEUED, priority: 0 }),
        }
    }

    fn grant(&mut self, config: &Config, now: Nanos, to: Side, priority: u8) -> Outputs {
        debug_assert!(self.talker.is_none() && self.revoking.is_none(), "only a free floor is granted");
        self.deadlines.stop_each([Timer::T4, Timer::T7, warning_timer(to)]);
        self.talker = Some(Talker { side: to, priority });
        self.has_released[to as usize] = false;
        self.deadlines.start(Timer::T1, now + config.t1);
        let taken = Message::Taken { sequence: self.next_sequence() };
        self.granted(config, now).then(send(to.other(), taken))
    }

    fn granted(&self, config: &Config, now: Nanos) -> Outputs {
        let Some(talker) = self.talker else { return Outputs::none() };
        let left = self.talk_ends.map_or(config.t2, |end| end.saturating_sub(now));
        let seconds = u16::try_from(left.div_ceil(SECOND)).unwrap_or(u16::MAX);
        send(talker.side, Message::Granted { seconds, priority: talker.priority })
    }

    fn repeat_grant(&mut self, config: &Config, now: Nanos) -> Outputs {
        self.sends += 1;
        self.deadlines.start(Timer::T20, now + config.t20);
        self.granted(config, now)
    }

    fn free(&mut self, config: &Config, now: Nanos) -> Outputs {
        self.deadlines.stop_each([Timer::T1, Timer::T2, Timer::T3, Timer::T8, Timer::T20]);
        self.revoking = None;
        self.talk_ends = None;
        let last_talker = self.talker.take();
        let queued = self.queued.take();
        if let Some(last_talker) = last_talker
            && let Some(priority) = queued
        {
            self.sends = 1;
            self.deadlines.start(Timer::T20, now + config.t20);
            return self.grant(config, now, last_talker.side.other(), priority);
        }
        self.sends = 0;
        self.deadlines.start(Timer::T4, now + config.t4);
        self.announce_idle(config, now)
    }

    fn announce_idle(&mut self, config: &Config, now: Nanos) -> Outputs {
        self.sends += 1;
        self.deadlines.start(Timer::T7, now + config.t7);
        let idle = Message::Idle { sequence: self.next_sequence() };
        send(Side::Caller, idle).then(send(Side::Callee, idle))
    }

    fn revoke(&mut self, config: &Config, now: Nanos, cause: u16) -> Outputs {
        debug_assert!(self.talker.is_some(), "only a talker's floor is revoked");
        self.deadlines.stop_each([Timer::T1, Timer::T2, Timer::T20]);
        self.revoking = Some(cause);
        self.deadlines.start(Timer::T3, now + config.t3);
        self.send_revoke(config, now, cause)
    }

    fn send_revoke(&mut self, config: &Config, now: Nanos, cause: u16) -> Outputs {
        self.deadlines.start(Timer::T8, now + config.t8);
        let Some(talker) = self.talker else { return Outputs::none() };
        send(talker.side, Message::Revoke { cause })
    }

    fn warn(&mut self, config: &Config, now: Nanos, side: Side) -> Outputs {
        debug_assert!(self.warnings[side as usize] <= WARNINGS, "the count stops at its limit");
        if self.warnings[side as usize] == WARNINGS {
            return Outputs::none();
        }
        self.warnings[side as usize] += 1;
        self.deadlines.start(warning_timer(side), now + config.t8);
        send(side, Message::Revoke { cause: REVOKE_NO_PERMISSION })
    }

    fn next_sequence(&mut self) -> u16 {
        self.sequence = self.sequence.wrapping_add(1);
        self.sequence
    }
}
