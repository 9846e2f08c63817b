//! The timers of a transaction (RFC 3261 section 17).

use mcptt_codec::sip::Method;

use super::{Config, Flow, Host};
use crate::Nanos;

/// A message that is sent until something stops it: timers A and B, E and F, or G and H, or those of a 2xx.
#[derive(Debug, Default)]
pub(super) struct Repeater {
    pub(super) message: Vec<u8>,
    repeat_at: Option<Nanos>,
    interval: Nanos,
    longest_interval: Nanos,
    pub(super) give_up_at: Option<Nanos>,
}

impl Repeater {
    /// Sends the message. `repeats` is false where the transport sees to that.
    pub(super) fn start(host: &mut impl Host, config: &Config, flow: &Flow, message: &[u8], repeats: bool) -> Self {
        host.send(flow, message);
        Self {
            message: message.to_vec(),
            repeat_at: repeats.then_some(host.now() + config.t1),
            interval: config.t1,
            longest_interval: config.t2,
            give_up_at: Some(host.now() + config.timeout()),
        }
    }

    pub(super) fn stop(&mut self) {
        (self.repeat_at, self.give_up_at) = (None, None);
    }

    /// With whether it is a repeat.
    pub(super) fn deadline(&self) -> Option<(bool, Nanos)> {
        let give_up_at = self.give_up_at?;
        Some(self.repeat_at.filter(|&at| at < give_up_at).map_or((false, give_up_at), |at| (true, at)))
    }

    /// Repeats the message if that is due. Returns whether the time is up.
    pub(super) fn expire(&mut self, host: &mut impl Host, flow: &Flow) -> bool {
        match self.deadline().filter(|&(_, due)| due <= host.now()) {
            Some((true, due)) => {
                host.send(flow, &self.message);
                host.repeated(due);
                self.interval = (2 * self.interval).min(self.longest_interval);
                self.repeat_at = Some(host.now() + self.interval);
                false
            }
            other => other.is_some(),
        }
    }
}

#[derive(Debug)]
pub(super) struct Client {
    pub(super) request: Repeater,
    pub(super) method: Method,
    pub(super) sequence: u32,
    pub(super) branch: u64,
    pub(super) is_proceeding: bool,
    /// How often the request has been made anew, after a challenge or the like.
    pub(super) retries: u8,
    /// After a 491, the request waits until then.
    pub(super) retry_at: Option<Nanos>,
}

impl Client {
    pub(super) fn start(
        host: &mut impl Host,
        config: &Config,
        flow: &Flow,
        message: &[u8],
        key: (Method, u32, u64),
    ) -> Self {
        let (mut request, (method, sequence, branch)) =
            (Repeater::start(host, config, flow, message, !flow.is_tcp()), key);
        if method == Method::Invite {
            request.longest_interval = Nanos::MAX;
        }
        Self { request, method, sequence, branch, is_proceeding: false, retries: 0, retry_at: None }
    }

    /// A provisional response has come.
    pub(super) fn proceed(&mut self) {
        match self.method {
            Method::Invite if !self.is_proceeding => self.request.stop(),
            _ => self.request.interval = self.request.longest_interval,
        }
        self.is_proceeding = true;
    }

    pub(super) fn deadline(&self) -> Option<(bool, Nanos)> {
        self.retry_at.map(|at| (false, at)).or(self.request.deadline())
    }
}
