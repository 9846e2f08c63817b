//! The type of an established private call: upgrade to an emergency call, and back (3GPP TS 24.379 clause 11.2.3).

use mcptt_codec::monp::Commencement;

use super::{Call, Config, Ending, Media, Output, Outputs, PrivateCall, Role, Signal, State, Timer};
use crate::Nanos;

impl PrivateCall {
    /// Whether there is a call, and it is an emergency call.
    pub fn is_emergency(&self) -> bool {
        !self.is_free() && self.call.is_some_and(|call| call.request.emergency)
    }

    /// The user upgrades the call, and so becomes its caller.
    pub fn upgrade(&mut self, config: &Config, now: Nanos) -> Outputs {
        let Some(call) = &mut self.call else { return Outputs::none() };
        if self.state != State::S4InCall || call.request.emergency {
            return Outputs::none();
        }
        call.role = Role::Caller;
        call.request.commencement = Commencement::Automatic;
        let changed = self.set_emergency(true);
        self.transmit(config, now, Timer::T1, None).then(changed)
    }

    /// The user takes the call back to a normal one.
    pub fn cancel_emergency(&mut self, config: &Config, now: Nanos) -> Outputs {
        if self.state != State::S4InCall || !self.is_emergency() {
            return Outputs::none();
        }
        let changed = self.set_emergency(false);
        self.transmit(config, now, Timer::Tfp6, None).then(changed)
    }

    pub(super) fn receive_upgrade(&mut self, config: &Config, now: Nanos, media: Media) -> Outputs {
        let Some(call) = &mut self.call else { return Outputs::none() };
        let as_callee = Call { role: Role::Callee, ..*call };
        if media == Media::Unusable {
            return as_callee.send(Signal::Reject(config.dialect.reason(Ending::MediaFailure)));
        }
        // When both sides upgrade at once, each stays the caller of its own request until that is answered.
        if !self.deadlines.is_running(Timer::T1) {
            *call = as_callee;
        }
        let changed = self.set_emergency(true);
        self.deadlines.start_unless_running(Timer::Tfp8, now + config.tfp8);
        as_callee.send(Signal::Accept).then(changed)
    }

    pub(super) fn receive_in_call(&mut self, config: &Config, now: Nanos, signal: Signal) -> Outputs {
        let Some(call) = self.call else { return Outputs::none() };
        let is_upgrading = self.deadlines.is_running(Timer::T1);
        match signal {
            Signal::Accept if is_upgrading => {
                self.deadlines.stop(Timer::T1);
                self.deadlines.start_unless_running(Timer::Tfp8, now + config.tfp8);
                call.send(Signal::AcceptAck).and(Output::Upgraded)
            }
            // The first acknowledgement was lost (clause 11.2.3.4.7A).
            Signal::Accept if call.role == Role::Caller => call.send(Signal::AcceptAck),
            Signal::Reject(_) if is_upgrading => self.set_emergency(false),
            Signal::EmergencyCancel => call.send(Signal::EmergencyCancelAck).then(self.set_emergency(false)),
            Signal::EmergencyCancelAck => {
                self.deadlines.stop(Timer::Tfp6);
                Outputs::none()
            }
            _ => Outputs::none(),
        }
    }

    /// A change of type stops the timers of the type that is left.
    pub(super) fn set_emergency(&mut self, on: bool) -> Outputs {
        let Some(call) = &mut self.call else { return Outputs::none() };
        if call.request.emergency == on {
            return Outputs::none();
        }
        call.request.emergency = on;
        self.deadlines.stop_each([Timer::T1, Timer::Tfp6, Timer::Tfp8]);
        Outputs::one(Output::Emergency(on))
    }
}
