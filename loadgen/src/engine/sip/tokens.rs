//! The UEs' access tokens. Ours are signed before the first sign-in, so that no figure includes that work.

use std::borrow::Cow;

use mcptt_netio::{Nanos, SECOND};

use super::names::{Names, subscriber_of};
use crate::engine::net::Network;
use crate::model::UeId;
use crate::plan::Plan;
use crate::profile::{Sip, Tokens};

/// A signature can take milliseconds, and the worker must still hear of an interruption.
const SIGNED_AT_A_TIME: usize = 16;

pub(super) struct AccessTokens {
    /// `None` unless there are tokens to sign.
    signer: Option<Tokens>,
    lifetime: Nanos,
    wall_offset: Nanos,
    /// By UE, as far as they are done. That of a user who has one in the list is empty.
    signed: Vec<Box<str>>,
}

impl AccessTokens {
    pub(super) fn new(plan: &Plan, config: &Sip) -> Self {
        /// For the signing, and a server whose clock is ahead.
        const SPARE: Nanos = 3600 * SECOND;
        let signer = config.tokens.clone().filter(|_| config.steps.registers && !config.plain);
        let whole_run = 2 * plan.registration_time() + plan.load_end() + plan.drain + SPARE;
        let lifetime = signer.as_ref().and_then(|signer| signer.lifetime).unwrap_or(whole_run);
        Self { signer, lifetime, wall_offset: plan.wall_offset, signed: Vec::new() }
    }

    pub(super) fn are_ready(&self, net: &Network) -> bool {
        self.signer.is_none() || self.signed.len() == net.ue_count as usize
    }

    /// An error is the cause.
    pub(super) fn sign_some(&mut self, config: &Sip, net: &Network, now: Nanos) -> Result<(), String> {
        let Some(signer) = &self.signer else { return Ok(()) };
        let issued = now.wrapping_add(self.wall_offset);
        for ue in (self.signed.len() as u32..net.ue_count).map(UeId).take(SIGNED_AT_A_TIME) {
            let token = match listed_token(config, net, ue) {
                Some(_) => String::new(),
                None => signer.sign(&Names::of(config, net, ue).holder(), issued, self.lifetime)?,
            };
            self.signed.push(token.into());
        }
        Ok(())
    }

    pub(super) fn of<'a>(&'a self, config: &'a Sip, net: &Network, ue: UeId) -> Option<Cow<'a, str>> {
        if config.plain {
            return None;
        }
        listed_token(config, net, ue).or_else(|| Some(Cow::Borrowed(&**self.signed.get(ue.index())?)))
    }
}

fn listed_token<'a>(config: &'a Sip, net: &Network, ue: UeId) -> Option<Cow<'a, str>> {
    subscriber_of(config, net, ue)?.token()
}
