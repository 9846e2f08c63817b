//! Off-network private call control (3GPP TS 24.379 clause 11.2.2), under the names of the 2015 draft.
//!
//! Clause numbers in comments are the draft's, under 11.2.2.

mod emergency;
mod types;

use mcptt_codec::monp::Commencement;
pub use types::{CallKey, Config, Dialect, Ending, Media, Output, Request, Role, Signal, State, Timer};

use crate::Nanos;
use crate::deadlines::Deadlines;

type Outputs = crate::Outputs<Output>;

/// One UE's private call machine.
#[derive(Clone, Debug, Default)]
pub struct PrivateCall {
    state: State,
    call: Option<Call>,
    deadlines: Deadlines<Timer, 8>,
}

#[derive(Clone, Copy, Debug)]
struct Call {
    key: CallKey,
    role: Role,
    /// Its `emergency` follows the call's type.
    request: Request,
    /// How often the message that is being repeated has been sent.
    sends: u8,
    rang: bool,
    media_up: bool,
}

impl Call {
    fn new(key: CallKey, role: Role, request: Request) -> Self {
        Self { key, role, request, sends: 0, rang: false, media_up: false }
    }

    fn send(&self, signal: Signal) -> Outputs {
        Outputs::one(Output::Send { call: self.key, role: self.role, signal, repeat: None })
    }
}

impl PrivateCall {
    /// The present state.
    pub fn state(&self) -> State {
        self.state
    }

    /// In S0 or S1, where a new call can begin.
    pub fn is_free(&self) -> bool {
        matches!(self.state, State::S0StartStop | State::S1IgnoringSameCall)
    }

    /// The stored call, which S1 still remembers.
    pub fn key(&self) -> Option<CallKey> {
        self.call.map(|call| call.key)
    }

    /// When to call `expire`, if any timer is running.
    pub fn deadline(&self) -> Option<Nanos> {
        self.next_timer().map(|(_, due)| due)
    }

    /// The timer that runs out first, and when.
    pub fn next_timer(&self) -> Option<(Timer, Nanos)> {
        self.deadlines.earliest()
    }

    /// The user calls (2.1). `key.id` should be random.
    pub fn call(&mut self, config: &Config, now: Nanos, key: CallKey, request: impl Into<Request>) -> Outputs {
        if !self.is_free() {
            return Outputs::none();
        }
        self.call = Some(Call::new(key, Role::Caller, request.into()));
        self.enter(State::S2WaitingForResponse);
        self.transmit(config, now, Timer::T1, None)
    }

    /// The user accepts (4.3), or media that was pending is ready.
    pub fn accept(&mut self, config: &Config, now: Nanos) -> Outputs {
        if !self.awaits_user() {
            return Outputs::none();
        }
        self.deadlines.stop(Timer::T2);
        self.transmit(config, now, Timer::T4, None).then(self.bring_media_up())
    }

    /// The user rejects (4.7).
    pub fn reject(&mut self, config: &Config, now: Nanos) -> Outputs {
        if self.awaits_user() { self.refuse(config, now, Ending::Rejected) } else { Outputs::none() }
    }

    /// Media that was pending cannot be set up after all.
    pub fn fail_media(&mut self, config: &Config, now: Nanos) -> Outputs {
        if self.awaits_user() { self.refuse(config, now, Ending::MediaFailure) } else { Outputs::none() }
    }

    /// The user cancels the request (2.9) or releases the call (5.1).
    pub fn release(&mut self, config: &Config, now: Nanos) -> Outputs {
        if !matches!(self.state, State::S2WaitingForResponse | State::S4InCall) {
            return Outputs::none();
        }
        self.enter(State::S3WaitingForRelease);
        self.transmit(config, now, Timer::T3, None)
    }

    /// A SETUP REQUEST arrives (3.1, 3.2, 3.6, 4.1).
    pub fn receive_setup(
        &mut self,
        config: &Config,
        now: Nanos,
        key: CallKey,
        request: impl Into<Request>,
        media: Media,
    ) -> Outputs {
        let request: Request = request.into();
        let Request { commencement, emergency } = request;
        if self.state == State::S4InCall && self.key() == Some(key) && emergency {
            return self.receive_upgrade(config, now, media);
        }
        let crossing = self.state == State::S2WaitingForResponse && self.key().is_some_and(|own| own.peer == key.peer);
        if self.key() == Some(key) || crossing {
            return Outputs::none();
        }
        let call = Call::new(key, Role::Callee, request);
        if !self.is_free() {
            return call.send(Signal::Reject(config.dialect.reason(Ending::Busy)));
        }
        self.call = Some(call);
        self.enter(State::S5Pending);
        self.deadlines.start(Timer::T2, now + config.t2_callee);
        match (media, commencement) {
            (Media::Unusable, _) => self.refuse(config, now, Ending::MediaFailure),
            (_, Commencement::Manual) => call.send(Signal::Ringing).and(Output::Incoming(commencement)),
            (Media::Pending, Commencement::Automatic) => Outputs::one(Output::Incoming(commencement)),
            (Media::Usable, Commencement::Automatic) => self.accept(config, now),
        }
    }

    /// Any message but SETUP REQUEST arrives.
    pub fn receive(&mut self, config: &Config, now: Nanos, key: CallKey, signal: Signal) -> Outputs {
        use State::*;
        let Some(stored) = self.call.as_mut().filter(|call| call.key == key) else { return Outputs::none() };
        let call = *stored;
        match (self.state, signal) {
            (S2WaitingForResponse, Signal::Ringing) if !call.rang => {
                stored.rang = true;
                Outputs::one(Output::Ringing)
            }
            (S2WaitingForResponse, Signal::Reject(reason)) => {
                self.end(config, now, config.dialect.ending(reason, call.request.commencement))
            }
            (S2WaitingForResponse, Signal::Accept) => {
                let acknowledgement = call.send(Signal::AcceptAck);
                let media_up = self.bring_media_up();
                let established = self.establish(config, now, call.role);
                acknowledgement.then(media_up).then(established)
            }
            // The draft lacks this rule, so one lost acknowledgement would go unanswered.
            (S1IgnoringSameCall, Signal::Release) => call.send(Signal::ReleaseAck),
            (S5Pending, Signal::AcceptAck) => self.receive_media(config, now),
            (S5Pending, Signal::Release) => {
                call.send(Signal::ReleaseAck).then(self.end(config, now, Ending::Cancelled))
            }
            (S4InCall, Signal::Release) => {
                call.send(Signal::ReleaseAck).then(self.end(config, now, Ending::ReleasedByPeer))
            }
            (S3WaitingForRelease, Signal::ReleaseAck) => {
                self.end(config, now, if call.media_up { Ending::Released } else { Ending::Cancelled })
            }
            (S4InCall, _) => self.receive_in_call(config, now, signal),
            _ => Outputs::none(),
        }
    }

    /// RTP from the peer arrives. It stands in for a lost ACCEPT ACK (3.4, 4.5).
    pub fn receive_media(&mut self, config: &Config, now: Nanos) -> Outputs {
        if self.state == State::S5Pending && !self.awaits_user() {
            self.establish(config, now, Role::Callee)
        } else {
            Outputs::none()
        }
    }

    /// Handles the earliest timer, if it is due.
    pub fn expire(&mut self, config: &Config, now: Nanos) -> Outputs {
        let Some((timer, due)) = self.deadlines.take_due(now) else { return Outputs::none() };
        let Some(call) = self.call else { return Outputs::none() };
        let (_, max_sends) = Self::schedule(config, timer);
        let ending = match timer {
            Timer::T1 | Timer::T3 | Timer::T4 | Timer::Tfp6 if call.sends < max_sends => {
                return self.transmit(config, now, timer, Some(due));
            }
            Timer::T2 if call.role == Role::Callee => return self.refuse(config, now, Ending::NoAnswer),
            Timer::T2 if call.rang => Ending::NoAnswer,
            Timer::T1 if self.state == State::S4InCall => Ending::ChangeUnacknowledged,
            Timer::Tfp6 => Ending::ChangeUnacknowledged,
            Timer::Tfp8 => return self.set_emergency(false),
            Timer::T1 | Timer::T2 => Ending::Unreachable,
            Timer::T3 if call.media_up => Ending::ReleaseUnacknowledged,
            Timer::T3 => Ending::Cancelled,
            Timer::T4 => Ending::AcceptUnacknowledged,
            Timer::T5 => Ending::MaxDuration,
            Timer::Tz => {
                *self = Self::default();
                return Outputs::none();
            }
        };
        self.end(config, now, ending)
    }

    fn awaits_user(&self) -> bool {
        self.state == State::S5Pending && self.deadlines.is_running(Timer::T2)
    }

    /// No timer outlives its state.
    fn enter(&mut self, state: State) {
        debug_assert!(self.call.is_some(), "every state but S0 has a stored call");
        self.state = state;
        self.deadlines.stop_all();
    }

    /// The period of a retransmission timer, and the limit on sends.
    fn schedule(config: &Config, timer: Timer) -> (Nanos, u8) {
        match timer {
            Timer::T1 => (config.t1, config.setup_sends),
            Timer::T3 => (config.t3, config.release_sends),
            Timer::Tfp6 => (config.tfp6, config.cancel_sends),
            _ => (config.t4, config.accept_sends),
        }
    }

    /// Sends the message that `timer` repeats. `due` is set when that timer is the cause.
    fn transmit(&mut self, config: &Config, now: Nanos, timer: Timer, due: Option<Nanos>) -> Outputs {
        let Some(call) = &mut self.call else { return Outputs::none() };
        call.sends = if due.is_some() { call.sends + 1 } else { 1 };
        let (period, limit) = Self::schedule(config, timer);
        let signal = match timer {
            Timer::T1 => Signal::Setup(call.request),
            Timer::T3 => Signal::Release,
            Timer::Tfp6 => Signal::EmergencyCancel,
            _ => Signal::Accept,
        };
        // After the last request a manual call waits for the user, not for another repeat (2.5).
        if timer == Timer::T1 && call.request.commencement == Commencement::Manual && call.sends >= limit {
            self.deadlines.start(Timer::T2, now + config.t2_caller);
        } else {
            self.deadlines.start(timer, now + period);
        }
        Outputs::one(Output::Send { call: call.key, role: call.role, signal, repeat: due.map(|due| (timer, due)) })
    }

    fn bring_media_up(&mut self) -> Outputs {
        let Some(call) = &mut self.call else { return Outputs::none() };
        call.media_up = true;
        Outputs::one(Output::MediaUp)
    }

    fn establish(&mut self, config: &Config, now: Nanos, role: Role) -> Outputs {
        self.enter(State::S4InCall);
        self.deadlines.start(Timer::T5, now + config.t5);
        if !self.is_emergency() {
            return Outputs::one(Output::Established(role));
        }
        self.deadlines.start(Timer::Tfp8, now + config.tfp8);
        Outputs::one(Output::Established(role)).and(Output::Emergency(true))
    }

    fn refuse(&mut self, config: &Config, now: Nanos, ending: Ending) -> Outputs {
        let Some(call) = self.call else { return Outputs::none() };
        call.send(Signal::Reject(config.dialect.reason(ending))).then(self.end(config, now, ending))
    }

    fn end(&mut self, config: &Config, now: Nanos, ending: Ending) -> Outputs {
        self.enter(State::S1IgnoringSameCall);
        self.deadlines.start(Timer::Tz, now + config.tz);
        let mut outputs = Outputs::none();
        if let Some(call) = &mut self.call
            && call.media_up
        {
            call.media_up = false;
            outputs = outputs.and(Output::MediaDown);
        }
        outputs.and(Output::Ended(ending))
    }
}
