//! The emergency alert, which runs beside any call (clause 12.2).

use arrayvec::ArrayVec;

use super::Config;
use crate::{Nanos, User};

/// With more users in an emergency than this, the one heard from longest ago is forgotten.
const MAX_LISTED: usize = 4;

type Outputs = crate::Outputs<AlertOutput>;

/// A message of the emergency alert (TS 24.379 clause 12.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AlertSignal {
    /// GROUP EMERGENCY ALERT.
    Alert,
    /// GROUP EMERGENCY ALERT ACK.
    Ack,
    /// GROUP EMERGENCY ALERT CANCEL.
    Cancel,
    /// GROUP EMERGENCY ALERT CANCEL ACK.
    CancelAck,
}

/// What [`Alerts`] asks of its host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AlertOutput {
    /// Send this message to the group. The user is the alert's originator.
    Send(AlertSignal, User),
    /// This user is now known to be in an emergency.
    Listed(User),
    /// This user's alert was cancelled, has timed out, or had to make room for another.
    Unlisted(User),
}

/// Another user who is in an emergency.
#[derive(Clone, Copy, Debug)]
struct Listed {
    user: User,
    /// When its TFE1 runs out.
    until: Nanos,
}

/// One UE's own alert in one group, and the alerts that it has heard there.
#[derive(Clone, Debug)]
pub struct Alerts {
    me: User,
    /// TFE2.
    repeat_at: Option<Nanos>,
    /// The one that runs out first is first.
    listed: ArrayVec<Listed, MAX_LISTED>,
}

impl Alerts {
    /// The machine of the user `me`, with no alerts.
    pub fn new(me: User) -> Self {
        Self { me, repeat_at: None, listed: ArrayVec::new() }
    }

    /// When to call `expire`, if any timer is running.
    pub fn deadline(&self) -> Option<Nanos> {
        let first_to_go = self.listed.first().map(|listed| listed.until);
        [self.repeat_at, first_to_go].into_iter().flatten().min()
    }

    /// The user raises an alert, which is repeated on TFE2 until it is cancelled.
    pub fn raise(&mut self, config: &Config, now: Nanos) -> Outputs {
        self.repeat_at = Some(now + config.tfe2);
        Outputs::one(AlertOutput::Send(AlertSignal::Alert, self.me))
    }

    /// The user cancels its alert, if it has one.
    pub fn cancel(&mut self) -> Outputs {
        if self.repeat_at.is_none() {
            return Outputs::none();
        }
        self.repeat_at = None;
        Outputs::one(AlertOutput::Send(AlertSignal::Cancel, self.me))
    }

    /// Handles a message about the alert of `originator`.
    pub fn receive(&mut self, config: &Config, now: Nanos, signal: AlertSignal, originator: User) -> Outputs {
        if originator == self.me || matches!(signal, AlertSignal::Ack | AlertSignal::CancelAck) {
            return Outputs::none();
        }
        let was_listed = self.unlist(originator);
        let mut outputs = Outputs::none();
        if signal == AlertSignal::Alert {
            if self.listed.is_full() {
                let oldest = self.listed.remove(0);
                outputs = outputs.and(AlertOutput::Unlisted(oldest.user));
            }
            self.listed.push(Listed { user: originator, until: now + config.tfe1 });
            if !was_listed {
                outputs = outputs.and(AlertOutput::Listed(originator));
                outputs = outputs.and(AlertOutput::Send(AlertSignal::Ack, originator));
            }
        } else if was_listed {
            outputs = outputs.and(AlertOutput::Unlisted(originator));
            outputs = outputs.and(AlertOutput::Send(AlertSignal::CancelAck, originator));
        }
        outputs
    }

    /// Handles one timer, if one is due.
    pub fn expire(&mut self, config: &Config, now: Nanos) -> Outputs {
        if self.repeat_at.is_some_and(|due| due <= now) {
            self.raise(config, now)
        } else if self.listed.first().is_some_and(|listed| listed.until <= now) {
            Outputs::one(AlertOutput::Unlisted(self.listed.remove(0).user))
        } else {
            Outputs::none()
        }
    }

    /// Returns whether the user was listed.
    fn unlist(&mut self, user: User) -> bool {
        let Some(index) = self.listed.iter().position(|listed| listed.user == user) else { return false };
        self.listed.remove(index);
        true
    }
}
