//! The type of a running group call: basic, imminent peril or emergency (clause 10.2.3).

use super::{CallType, Config, GroupCall, Output, Outputs, Signal, State, Timer};
use crate::Nanos;
use crate::floor::Urgency;

impl GroupCall {
    /// The user raises the call's type, and announces that at once.
    pub fn upgrade(&mut self, config: &Config, now: Nanos, urgency: Urgency) -> Outputs {
        if self.running_type().is_none_or(|own| urgency <= own.urgency) {
            return Outputs::none();
        }
        let changed = self.set_type(config, now, self.own_change(config, now, urgency));
        self.announcement(false).then(changed)
    }

    /// The user takes the call back to a basic one.
    pub fn downgrade(&mut self, config: &Config, now: Nanos) -> Outputs {
        let Some(own) = self.running_type().filter(|own| own.urgency != Urgency::Normal) else {
            return Outputs::none();
        };
        let changed = self.set_type(config, now, self.own_change(config, now, Urgency::Normal));
        self.ended_type = own.urgency;
        self.end_sends = 0;
        self.send_end(config, now).then(changed)
    }

    pub(super) fn send_end(&mut self, config: &Config, now: Nanos) -> Outputs {
        let Some(call) = self.call else { return Outputs::none() };
        let (period, limit) = match self.ended_type {
            Urgency::Emergency => (config.tfg11, config.cfg11),
            _ => (config.tfg12, config.cfg12),
        };
        self.end_sends += 1;
        if self.end_sends < limit {
            self.deadlines.start(Timer::RepeatEnd, now + period);
        }
        let end = Signal::End { of: self.ended_type, id: call.id, originator: call.originator, to: call.call_type };
        Outputs::one(Output::Send(end))
    }

    pub(super) fn receive_end(&mut self, config: &Config, now: Nanos, of: Urgency, id: u16, to: CallType) -> Outputs {
        match self.call {
            Some(call) if call.id == id && call.call_type.urgency == of => self.set_type(config, now, to),
            _ => Outputs::none(),
        }
    }

    /// An announcement of our own call names this type.
    pub(super) fn receive_type(&mut self, config: &Config, now: Nanos, heard: CallType) -> Outputs {
        let Some(own) = self.running_type() else { return Outputs::none() };
        let adopts = if heard.changed_by == own.changed_by || heard.urgency == own.urgency {
            heard.changed_at > own.changed_at
        } else {
            heard.urgency > own.urgency || heard.urgency == Urgency::Normal
        };
        if adopts { self.set_type(config, now, heard) } else { Outputs::none() }
    }

    pub(super) fn fall_back(&mut self, config: &Config, now: Nanos) -> Outputs {
        let Some(call) = self.call else { return Outputs::none() };
        let basic = CallType { changed_by: call.originator, ..self.own_change(config, now, Urgency::Normal) };
        self.set_type(config, now, basic)
    }

    pub(super) fn time_the_type(&mut self, config: &Config, now: Nanos, call_type: CallType) {
        let timeout = match call_type.urgency {
            Urgency::Normal => return self.deadlines.stop(Timer::FallBack),
            Urgency::ImminentPeril => config.imminent_peril_timeout,
            Urgency::Emergency => config.emergency_timeout,
        };
        self.deadlines.stop(Timer::RepeatEnd);
        self.deadlines.start(Timer::FallBack, config.after(now, call_type.changed_at, timeout));
    }

    fn running_type(&self) -> Option<CallType> {
        if self.state != State::S3InCall {
            return None;
        }
        self.call.map(|call| call.call_type)
    }

    /// Times are whole seconds, and the others take a change only if it is later than the last.
    fn own_change(&self, config: &Config, now: Nanos, urgency: Urgency) -> CallType {
        let earliest = self.call.map_or(0, |call| call.call_type.changed_at + 1);
        CallType { urgency, changed_at: config.unix_seconds(now).max(earliest), changed_by: self.me }
    }

    fn set_type(&mut self, config: &Config, now: Nanos, call_type: CallType) -> Outputs {
        let Some(call) = &mut self.call else { return Outputs::none() };
        let before = call.call_type.urgency;
        call.call_type = call_type;
        self.time_the_type(config, now, call_type);
        if before == call_type.urgency { Outputs::none() } else { Outputs::one(Output::TypeChanged(call_type.urgency)) }
    }
}
