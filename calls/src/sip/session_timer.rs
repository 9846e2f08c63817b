//! Session timers (RFC 4028).

use mcptt_codec::sip::{Message, Name, Writer, parameter};

use super::Config;
use crate::{Nanos, SECOND};

#[derive(Clone, Copy, Debug)]
pub(super) struct Terms {
    seconds: u32,
    we_refresh: bool,
    peer_supports: bool,
}

impl Terms {
    /// What we answer to a request (section 9). An error means that its interval is too small.
    pub(super) fn asked(config: &Config, request: &Message<'_>) -> Result<Option<Self>, ()> {
        let peer_supports = request.lists(Name::Supported, "timer");
        let ours = if peer_supports && config.session_expires > 0 { Some(config.session_expires) } else { None };
        let Some(seconds) = request.number(Name::SessionExpires).or(ours) else { return Ok(None) };
        if seconds < config.min_session_expires && peer_supports && Some(seconds) != ours {
            return Err(());
        }
        let we_refresh = match refresher_is_caller(request) {
            _ if !peer_supports => true,
            Some(caller_refreshes) => !caller_refreshes,
            None => config.refreshes,
        };
        // A peer without session timers cannot act on a 422, so its interval is raised to our minimum instead.
        let our_minimum = if peer_supports { 1 } else { config.min_session_expires };
        let peers_minimum = request.number(Name::MinSe).unwrap_or(1);
        let seconds = seconds.max(our_minimum).max(peers_minimum);
        Ok(Some(Self { seconds, we_refresh, peer_supports }))
    }

    /// What a 2xx to a request of ours says (section 7.2).
    pub(super) fn answered(response: &Message<'_>) -> Option<Self> {
        let we_refresh = refresher_is_caller(response).unwrap_or(true);
        Some(Self { seconds: response.number(Name::SessionExpires)?.max(1), we_refresh, peer_supports: true })
    }

    pub(super) fn write_in_request(&self, out: &mut Writer) {
        out.header(Name::Supported).add("timer");
        self.write(self.we_refresh, out);
    }

    pub(super) fn write_in_response(&self, out: &mut Writer) {
        if self.peer_supports {
            out.header(Name::Require).add("timer");
        }
        self.write(!self.we_refresh, out);
    }

    fn write(&self, caller_refreshes: bool, out: &mut Writer) {
        let refresher = if caller_refreshes { ";refresher=uac" } else { ";refresher=uas" };
        out.header(Name::SessionExpires).add(self.seconds).add(refresher);
    }

    pub(super) fn start(self, now: Nanos) -> SessionTimer {
        let interval = Nanos::from(self.seconds) * SECOND;
        let end_at = now + interval - (interval / 3).min(32 * SECOND);
        SessionTimer { terms: self, refresh_at: self.we_refresh.then_some(now + interval / 2), end_at }
    }
}

fn refresher_is_caller(message: &Message<'_>) -> Option<bool> {
    let refresher = parameter(message.header(Name::SessionExpires)?, "refresher")?;
    Some(refresher.eq_ignore_ascii_case(b"uac"))
}

#[derive(Clone, Copy, Debug)]
pub(super) struct SessionTimer {
    pub(super) terms: Terms,
    pub(super) refresh_at: Option<Nanos>,
    /// A little before the interval is over (section 10).
    pub(super) end_at: Nanos,
}
