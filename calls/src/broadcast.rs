//! Off-network broadcast call control (3GPP TS 24.379 clause 10.3.2), under the names of the 2015 draft.
//!
//! Clause numbers in comments are the draft's, under A.x.3.

use crate::deadlines::{Deadlines, timers};
use crate::{Nanos, SECOND, User};

type Outputs = crate::Outputs<Output>;

/// The timers of broadcast calls. Defaults are those of TS 24.379 annex B.3.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// Tbb (TFB2 in the published standard): the interval at which GROUP CALL BROADCAST is repeated.
    pub tbb: Nanos,
    /// Tby (TFB3): how long an incoming call waits for the user.
    pub tby: Nanos,
    /// Tbz (TFB1): how long a call may last, and how long a listener waits for the next GROUP CALL BROADCAST.
    pub tbz: Nanos,
    /// Whether the user must accept a call before it is heard.
    pub acknowledge: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self { tbb: 3 * SECOND, tby: 30 * SECOND, tbz: 300 * SECOND, acknowledge: false }
    }
}

/// The states of a broadcast call, under the names of the 2015 draft.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    /// There is no call.
    #[default]
    S1StartStop,
    /// We are the originator of a call, or listen to one.
    S2InProgress,
    /// An incoming call waits for the user.
    S3PendingUser,
    /// The user has left or rejected the call, whose repeats we ignore.
    S4IgnoringSameCall,
}

timers! {
    /// The timers of a broadcast call. [`Config`] gives their names in the published standard.
    pub enum Timer[3] {
        /// Limits the call's length, and a listener's wait for the next repeat. It wins a tie with Tbb.
        Tbz,
        /// Repeats BROADCAST.
        Tbb,
        /// Waits for the user.
        Tby,
    }
}

/// What names a broadcast call within its group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CallKey {
    /// Who started the call, and alone may talk.
    pub originator: User,
    /// The call identifier.
    pub id: u16,
}

/// What a [`BroadcastCall`] asks of its host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Output {
    /// Send GROUP CALL BROADCAST to the group.
    SendBroadcast {
        /// The call that is announced.
        call: CallKey,
        /// For a repeat, when Tbb was due.
        repeat_due: Option<Nanos>,
    },
    /// Send GROUP CALL BROADCAST END to the group.
    SendEnd(CallKey),
    /// The call waits for `accept` or `reject`.
    Incoming,
    /// Tby ran out.
    Unanswered,
    /// Start the call's media. Floor control starts here too.
    MediaUp {
        /// Whether we started the call.
        originator: bool,
    },
    /// Stop the call's media and floor control.
    MediaDown,
}

/// One UE's machine for one group.
#[derive(Clone, Debug, Default)]
pub struct BroadcastCall {
    state: State,
    key: Option<CallKey>,
    deadlines: Deadlines<Timer, 3>,
}

impl BroadcastCall {
    /// The present state.
    pub fn state(&self) -> State {
        self.state
    }

    /// The stored call, which S4 still remembers.
    pub fn key(&self) -> Option<CallKey> {
        self.key
    }

    /// Whether a call of our own is in progress.
    pub fn is_originator(&self) -> bool {
        self.deadlines.is_running(Timer::Tbb)
    }

    /// When to call `expire`, if any timer is running.
    pub fn deadline(&self) -> Option<Nanos> {
        self.next_timer().map(|(_, due)| due)
    }

    /// The timer that runs out first, and when.
    pub fn next_timer(&self) -> Option<(Timer, Nanos)> {
        self.deadlines.earliest()
    }

    /// The user starts a broadcast (1), and so leaves any other. `call.id` should be random.
    pub fn start(&mut self, config: &Config, now: Nanos, call: CallKey) -> Outputs {
        if self.is_originator() {
            return Outputs::none();
        }
        let left = self.forget();
        self.state = State::S2InProgress;
        self.key = Some(call);
        self.deadlines.start(Timer::Tbb, now + config.tbb);
        self.deadlines.start(Timer::Tbz, now + config.tbz);
        left.and(Output::SendBroadcast { call, repeat_due: None }).and(Output::MediaUp { originator: true })
    }

    /// A BROADCAST arrives (2, 10).
    ///
    /// END is sent only once. A listener that missed it takes the group's next call as the end of the last one.
    pub fn receive_broadcast(&mut self, config: &Config, now: Nanos, call: CallKey) -> Outputs {
        if self.is_originator() {
            return Outputs::none();
        }
        if self.key == Some(call) {
            if self.state != State::S3PendingUser {
                self.deadlines.start(Timer::Tbz, now + config.tbz);
            }
            return Outputs::none();
        }
        let left = self.forget();
        self.state = State::S3PendingUser;
        self.key = Some(call);
        self.deadlines.start(Timer::Tby, now + config.tby);
        if config.acknowledge { left.and(Output::Incoming) } else { left.then(self.accept(config, now)) }
    }

    /// A BROADCAST END arrives (8).
    pub fn receive_end(&mut self, call: CallKey) -> Outputs {
        if self.key == Some(call) && !self.is_originator() { self.forget() } else { Outputs::none() }
    }

    /// The user accepts (3).
    pub fn accept(&mut self, config: &Config, now: Nanos) -> Outputs {
        if self.state != State::S3PendingUser {
            return Outputs::none();
        }
        self.decide(config, now, State::S2InProgress);
        Outputs::one(Output::MediaUp { originator: false })
    }

    /// The user rejects (4), leaves as a listener (6), or ends the call as its originator (7).
    pub fn release(&mut self, config: &Config, now: Nanos) -> Outputs {
        match (self.state, self.key) {
            (State::S2InProgress, Some(call)) if self.is_originator() => self.forget().and(Output::SendEnd(call)),
            (State::S2InProgress, _) => {
                self.state = State::S4IgnoringSameCall;
                Outputs::one(Output::MediaDown)
            }
            (State::S3PendingUser, _) => {
                self.decide(config, now, State::S4IgnoringSameCall);
                Outputs::none()
            }
            _ => Outputs::none(),
        }
    }

    /// Handles the earliest timer, if it is due (5, 9, 11).
    pub fn expire(&mut self, config: &Config, now: Nanos) -> Outputs {
        let Some((timer, due)) = self.deadlines.take_due(now) else { return Outputs::none() };
        match timer {
            Timer::Tbb => {
                let Some(call) = self.key else { return Outputs::none() };
                self.deadlines.start(Timer::Tbb, now + config.tbb);
                Outputs::one(Output::SendBroadcast { call, repeat_due: Some(due) })
            }
            Timer::Tby => self.release(config, now).and(Output::Unanswered),
            Timer::Tbz if self.is_originator() => self.release(config, now),
            Timer::Tbz => self.forget(),
        }
    }

    fn decide(&mut self, config: &Config, now: Nanos, state: State) {
        debug_assert_eq!(self.state, State::S3PendingUser, "the user decides on a pending call only");
        self.state = state;
        self.deadlines.stop(Timer::Tby);
        self.deadlines.start(Timer::Tbz, now + config.tbz);
    }

    fn forget(&mut self) -> Outputs {
        let had_media = self.state == State::S2InProgress;
        *self = Self::default();
        if had_media { Outputs::one(Output::MediaDown) } else { Outputs::none() }
    }
}
