//! The floor participant (clause 6.2.4).

use super::{Config, Message, Output, Received};
use crate::Nanos;
use crate::deadlines::{Deadlines, timers};

type Outputs = crate::Outputs<Output>;

/// The states of a floor participant (TS 24.380 clause 6.2.4).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    /// The user neither has the floor nor has asked for it.
    #[default]
    NoPermission,
    /// Floor Request has been sent, and waits for an answer.
    PendingRequest,
    /// The user has the floor.
    HasPermission,
    /// Floor Release has been sent, and waits for an answer.
    PendingRelease,
    /// The server has queued the request.
    Queued,
}

timers! {
    enum Timer[3] {
        /// T100, T101 or T104, as the state has it.
        Repeat,
        T103,
        T132,
    }
}

/// A message that is sent again until it is answered.
struct Retransmission {
    message: Message,
    interval: Nanos,
    max_sends: u8,
}

/// One UE's floor participant for one call. It is made when the call is established, and dropped when the release
/// begins.
#[derive(Clone, Debug, Default)]
pub struct Participant {
    state: State,
    deadlines: Deadlines<Timer, 3>,
    sends: u8,
    priority: u8,
    is_preemptive: bool,
    granted_ssrc: Option<u32>,
}

impl Participant {
    /// The present state.
    pub fn state(&self) -> State {
        self.state
    }

    /// Whether the other user has the floor, as far as we know.
    pub fn is_taken(&self) -> bool {
        self.deadlines.is_running(Timer::T103)
    }

    /// The SSRC for our RTP, if the latest Floor Granted named one in field 14 (clause 6.2.4.4.2).
    #[doc(hidden)]
    pub fn granted_ssrc(&self) -> Option<u32> {
        self.granted_ssrc
    }

    /// When to call `expire`, if any timer is running.
    pub fn deadline(&self) -> Option<Nanos> {
        self.deadlines.earliest().map(|(_, due)| due)
    }

    /// The user presses PTT. `preemptive` says that the request is expected to take the floor from the other user.
    pub fn press(&mut self, config: &Config, now: Nanos, priority: u8, preemptive: bool) -> Outputs {
        if self.state != State::NoPermission {
            return Outputs::none();
        }
        self.priority = priority;
        self.is_preemptive = preemptive;
        self.begin(config, now, State::PendingRequest)
    }

    /// An INVITE or re-INVITE has carried the request. It is sent as a message only if no answer comes.
    pub fn request_implicitly(&mut self, config: &Config, now: Nanos, priority: u8) {
        if self.state == State::Queued {
            self.enter(State::NoPermission);
        }
        // The Floor Request that this returns is not sent.
        let _unsent = self.press(config, now, priority, true);
    }

    /// The user lets go, or withdraws a request.
    pub fn release(&mut self, config: &Config, now: Nanos) -> Outputs {
        match self.state {
            State::NoPermission | State::PendingRelease => Outputs::none(),
            _ => self.begin(config, now, State::PendingRelease),
        }
    }

    /// The user takes a grant from the queue.
    pub fn accept(&mut self) {
        if self.deadlines.is_running(Timer::T132) {
            self.enter(State::HasPermission);
        }
    }

    /// The user asks for its place in the queue. Nothing is sent unless a request is queued.
    pub fn ask_position(&mut self, config: &Config, now: Nanos) -> Outputs {
        if self.state != State::Queued || self.deadlines.is_running(Timer::T132) {
            return Outputs::none();
        }
        self.begin(config, now, State::Queued)
    }

    /// RTP has come from the other user, which restarts T103.
    pub fn receive_voice(&mut self, config: &Config, now: Nanos) {
        // A last packet that Floor Idle has overtaken does not make the floor taken again.
        if self.is_taken() {
            self.deadlines.start(Timer::T103, now + config.t103);
        }
    }

    /// Handles a message from the floor control server.
    pub fn receive(&mut self, config: &Config, now: Nanos, received: &Received) -> Outputs {
        use State::*;
        let ack = received.ack.map_or(Outputs::none(), |ack| Outputs::one(Output::Send(ack)));
        let Some(message) = received.message else { return ack };
        if matches!(message, Message::Granted { .. }) {
            self.note_granted_ssrc(received.ssrc);
        }
        match (self.state, message) {
            (HasPermission, _) => {}
            (_, Message::Taken { .. }) => self.deadlines.start(Timer::T103, now + config.t103),
            (_, Message::Idle { .. }) | (PendingRequest | Queued, Message::Granted { .. }) => {
                self.deadlines.stop(Timer::T103)
            }
            _ => {}
        }
        match (self.state, message) {
            (PendingRequest, Message::Granted { .. }) => self.enter(HasPermission),
            (PendingRequest | Queued, Message::Position { .. }) if !self.deadlines.is_running(Timer::T132) => {
                self.enter(Queued)
            }
            (PendingRequest, Message::Taken { .. }) if !self.is_preemptive => self.enter(NoPermission),
            (PendingRelease, Message::Idle { .. } | Message::Taken { .. }) | (Queued, Message::Idle { .. }) => {
                self.enter(NoPermission)
            }
            (PendingRequest | Queued, Message::Deny { cause }) => {
                self.enter(NoPermission);
                return ack.and(Output::Denied { cause });
            }
            (HasPermission, Message::Revoke { cause }) => {
                return ack.and(Output::Revoked { cause }).then(self.release(config, now));
            }
            (Queued, Message::Granted { .. }) => {
                self.enter(Queued);
                self.deadlines.start(Timer::T132, now + config.t132);
                return ack.and(Output::Offered);
            }
            _ => {}
        }
        ack
    }

    /// Handles the earliest timer, if it is due.
    pub fn expire(&mut self, config: &Config, now: Nanos) -> Outputs {
        let Some((timer, _)) = self.deadlines.take_due(now) else { return Outputs::none() };
        match timer {
            Timer::Repeat if self.sends < self.retransmission(config).max_sends => self.send(config, now),
            Timer::Repeat if self.state == State::Queued => self.release(config, now),
            Timer::Repeat => {
                self.enter(State::NoPermission);
                Outputs::none()
            }
            Timer::T132 => {
                self.enter(State::NoPermission);
                Outputs::one(Output::Send(Message::Release))
            }
            Timer::T103 => Outputs::none(),
        }
    }

    fn note_granted_ssrc(&mut self, ssrc: Option<u32>) {
        // An SSRC holds until the floor is released, even if a SIP answer that names none grants the floor again.
        if ssrc.is_some() || self.state != State::HasPermission {
            self.granted_ssrc = ssrc;
        }
    }

    fn enter(&mut self, state: State) {
        self.state = state;
        self.deadlines.stop(Timer::Repeat);
        self.deadlines.stop(Timer::T132);
    }

    fn begin(&mut self, config: &Config, now: Nanos, state: State) -> Outputs {
        self.enter(state);
        self.sends = 0;
        self.send(config, now)
    }

    fn send(&mut self, config: &Config, now: Nanos) -> Outputs {
        let Retransmission { message, interval, .. } = self.retransmission(config);
        self.sends += 1;
        self.deadlines.start(Timer::Repeat, now + interval);
        Outputs::one(Output::Send(message))
    }

    /// What the present state retransmits.
    fn retransmission(&self, config: &Config) -> Retransmission {
        match self.state {
            State::PendingRequest => {
                let message = Message::Request { priority: self.priority };
                Retransmission { message, interval: config.t101, max_sends: config.c101 }
            }
            State::Queued => {
                Retransmission { message: Message::PositionRequest, interval: config.t104, max_sends: config.c104 }
            }
            _ => Retransmission { message: Message::Release, interval: config.t100, max_sends: config.c100 },
        }
    }
}
