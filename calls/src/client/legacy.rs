//! The sign-in as it was first released: one identity for SIP and MCPTT, no token, and always both steps.
#![allow(deprecated)]

use mcptt_codec::sip::Message;

use super::sign_in::Binding;
use super::{Client, News, Plan, SignIn, Step};
use crate::sip::{Agent, Contact, Flow, Host, Invitation, SessionId};
use crate::{Nanos, SECOND};

const RETRY: Nanos = 30 * SECOND;

/// Who a client is, and where its server is.
#[deprecated(note = "it has no private identity and no access token")]
#[derive(Clone, Copy, Debug)]
pub struct Identity<'a> {
    /// Both its public user identity and its MCPTT ID.
    pub user: &'a str,
    /// The MCPTT client ID, which tells a user's UEs apart.
    pub client_id: &'a str,
    /// The public service identity of its participating function.
    pub service: &'a str,
    /// The path to its server or proxy.
    pub flow: Flow,
}

impl<'a> Identity<'a> {
    /// The client's Contact, with the MCPTT feature tags.
    pub fn contact(&self) -> Contact<'a> {
        self.client(0).contact()
    }

    fn client(&self, expires: u32) -> Client<'a> {
        Client {
            user_id: self.user,
            public_id: self.user,
            private_id: None,
            client_id: self.client_id,
            token: None,
            service: self.service,
            flow: self.flow,
            plan: Plan { is_mcptt: true, authorises: true, token_in_register: false, expires, retry: RETRY },
        }
    }
}

/// How a registration, a refresh or a de-registration has ended.
#[deprecated(note = "it does not say which step has failed")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The client can be called from now on.
    Registered,
    /// The registration has been extended.
    Refreshed,
    /// A REGISTER or the PUBLISH was refused or timed out. [`Registration::deadline`] says when to try again.
    Failed,
    /// The de-registration is over, whether or not the server answered.
    Left,
}

/// REGISTER and then the PUBLISH of the settings, and the refreshes.
#[deprecated(note = "it sends no access token, and cannot leave a step out")]
#[derive(Clone, Debug, Default)]
pub struct Registration {
    sign_in: SignIn,
    /// What the last REGISTER asked for.
    expires: u32,
}

impl Registration {
    /// When to call `register` again.
    pub fn deadline(&self) -> Option<Nanos> {
        self.sign_in.deadline()
    }

    /// Whether the REGISTER and the PUBLISH have succeeded, and no refresh has failed since.
    pub fn is_registered(&self) -> bool {
        self.sign_in.is_in()
    }

    /// Asks for so many `seconds`. Zero ends the registration. If only the settings are due for a refresh, it publishes
    /// those instead.
    pub fn register(&mut self, agent: &mut Agent, host: &mut impl Host, owner: u32, who: &Identity<'_>, seconds: u32) {
        let sign_in = &mut self.sign_in;
        let now = host.now();
        if seconds == 0 {
            // One REGISTER, whatever went before.
            sign_in.end();
            sign_in.binding = Binding::Doubtful;
        } else if !sign_in.is_in() {
            sign_in.begin_at(now);
            sign_in.publish_at = now;
        } else if sign_in.publish_at > now {
            sign_in.register_at = now;
        }
        self.expires = seconds;
        sign_in.advance(agent, host, owner, &who.client(seconds));
    }

    /// The open request has ended, with this final response or with none.
    pub fn on_response(
        &mut self,
        agent: &mut Agent,
        host: &mut impl Host,
        owner: u32,
        who: &Identity<'_>,
        response: Option<&Message<'_>>,
    ) -> Option<Outcome> {
        let client = who.client(self.expires);
        let news = self.sign_in.on_response(host, &client, response);
        self.sign_in.advance(agent, host, owner, &client);
        match news? {
            News::Done(Step::Authorise) => Some(Outcome::Registered),
            News::Refreshed(Step::Register) => Some(Outcome::Refreshed),
            News::Failed { .. } => Some(Outcome::Failed),
            News::SignedOut { .. } => Some(Outcome::Left),
            News::Done(Step::Register) | News::Refreshed(Step::Authorise) => None,
        }
    }

    /// Starts a private call. `invitation` has the SDP, the callee, the mode and any emergency.
    pub fn call(
        &self,
        agent: &mut Agent,
        host: &mut impl Host,
        owner: u32,
        who: &Identity<'_>,
        invitation: Invitation<'_>,
    ) -> SessionId {
        who.client(self.expires).call(agent, host, owner, self.sign_in.route(), invitation)
    }
}
