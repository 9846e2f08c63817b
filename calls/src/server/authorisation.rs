//! Service authorisation: the access token and the client ID in a REGISTER or a PUBLISH (TS 24.379 clause 7.3).

use mcptt_codec::sip::Message;
use mcptt_codec::sip::xml::{self, Info};

use super::{Refusal, System};
use crate::subscribers::canonical;
use crate::token::Fault;
use crate::{Nanos, SECOND};

/// It bounds a registration's memory.
const MAX_CLIENT_ID: usize = 256;

/// What a request shows of its client.
#[derive(Default)]
pub(super) struct Authorisation {
    pub(super) client_id: Option<Box<str>>,
    /// It has a good token, or we ask for none.
    pub(super) is_granted: bool,
}

impl System {
    /// `user_id` is whom the request has been found to come from. A token that is there must be good.
    pub(super) fn authorise(&self, now: Nanos, request: &Message<'_>, user_id: &str) -> Result<Authorisation, Refusal> {
        let info = match request.part(xml::INFO) {
            Some(body) => Info::parse(body).map_err(|_| Refusal::Unreadable)?,
            None => Info::default(),
        };
        let client_id: Option<Box<str>> = info.client_id.map(Box::from);
        Refusal::Unreadable.unless(client_id.as_ref().is_none_or(|id| id.len() <= MAX_CLIENT_ID))?;
        let Some(verifier) = &self.config.tokens else { return Ok(Authorisation { client_id, is_granted: true }) };
        let Some(token) = info.access_token else { return Ok(Authorisation { client_id, is_granted: false }) };

        Refusal::NoToken.unless(client_id.is_some())?;
        let seconds = now.wrapping_add(self.config.wall_offset) / SECOND;
        let holder = verifier.check(&token, seconds).map_err(|fault| match fault {
            Fault::Unsigned => Refusal::UnsignedToken,
            Fault::Expired => Refusal::ExpiredToken,
            Fault::Incomplete => Refusal::IncompleteToken,
        })?;
        Refusal::OthersToken.unless(canonical(holder.as_bytes()).as_deref() == Some(user_id))?;
        Ok(Authorisation { client_id, is_granted: true })
    }
}
