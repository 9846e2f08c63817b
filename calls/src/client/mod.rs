//! An on-network MCPTT client (3GPP TS 24.379 clauses 7.2 and 11.1.1.2): its sign-in, and what it asks of a call.

mod legacy;
mod requests;
mod sign_in;
mod terms;

#[allow(deprecated)]
pub use legacy::{Identity, Outcome, Registration};
use mcptt_codec::sip::xml;
#[doc(hidden)]
pub use requests::{Client, Plan};
#[doc(hidden)]
pub use sign_in::{News, SignIn, Step};

use crate::sip::{AnswerMode, Invitation, Priorities};

impl<'a> Invitation<'a> {
    /// Declares an emergency, with or without an alert.
    pub fn declare(&mut self, priorities: &'a Priorities, alert: bool) {
        self.info.emergency = Some(true);
        self.info.alert = Some(alert);
        self.priority = Some(priorities.emergency.as_bytes());
        self.location = if alert { Some(xml::NO_LOCATION.as_bytes()) } else { None };
    }

    /// Cancels the emergency, and its alert if it has one.
    pub fn cancel(&mut self, priorities: &'a Priorities, alert: bool) {
        self.info.emergency = Some(false);
        self.info.alert = if alert { Some(false) } else { None };
        self.priority = Some(priorities.normal.as_bytes());
    }

    /// For a client that is set to answer by itself, and agrees to ring when asked (clause 11.1.1.2.1.2).
    pub fn rings(&self) -> bool {
        self.mode == Some(AnswerMode::Manual)
    }
}
