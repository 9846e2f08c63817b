//! Whether the relays are there: before the run, and every second during it.

use mcptt_metrics::{Counter, format};
use mcptt_netio::{Nanos, SECOND};

use crate::engine::net::{Membership, RelayClient, Reply, Request, Turn};
use crate::engine::reporter::SetUpFailure;
use crate::model::RelayId;

const PING_PERIOD: Nanos = SECOND;

#[derive(Clone, Copy)]
struct Watched {
    /// `None` while a ping is open.
    next_ping: Option<Nanos>,
    is_silent: bool,
}

pub(super) struct RelayWatch {
    relays: Vec<Watched>,
}

impl RelayWatch {
    /// Sends each relay the ping that begins the set-up.
    pub(super) fn begin(turn: &mut Turn<'_>, client: &mut RelayClient) -> Self {
        let count = turn.net.relays.len();
        for relay in (0..count as u8).map(RelayId) {
            client.send(turn, relay, Request::Ping(relay), |_| {});
        }
        Self { relays: vec![Watched { next_ping: Some(0), is_silent: false }; count] }
    }

    pub(super) fn send_due_pings(&mut self, turn: &mut Turn<'_>, client: &mut RelayClient) {
        for (relay, watched) in (0..u8::MAX).map(RelayId).zip(&mut self.relays) {
            if watched.next_ping.is_some_and(|due| due <= turn.now) {
                watched.next_ping = None;
                client.send(turn, relay, Request::Ping(relay), |_| {});
            }
        }
    }

    /// `timeout` is how long ago a ping without an answer was first sent.
    pub(super) fn on_ping_reply(&mut self, turn: &mut Turn<'_>, relay: RelayId, reply: Reply<'_>, timeout: Nanos) {
        let watched = &mut self.relays[relay.index()];
        let is_silent = matches!(reply, Reply::TimedOut);
        if is_silent && !watched.is_silent {
            let asked = format::nanos((turn.now - turn.course.origin).saturating_sub(timeout));
            let address = turn.net.relays[relay.index()];
            let outage = format_args!(
                "the relay stopped answering at {address} by {asked} into the run, so it has died or hangs, \
                or the packets between it and us are being dropped"
            );
            turn.reporter.example(Counter::RelayOutages, outage);
        }
        *watched = Watched { next_ping: Some(turn.now + PING_PERIOD), is_silent };
    }
}

/// Takes the reply to a ping or a join of the set-up. An error says why the run cannot start.
pub(super) fn check_set_up_reply(turn: &mut Turn<'_>, request: Request, reply: Reply<'_>) -> Result<(), SetUpFailure> {
    let relay = match request {
        Request::Join { set, ue } => Membership::relay_of(turn.net, set, ue),
        Request::Ping(relay) => relay,
        _ => return Ok(()),
    };
    let relay = format!("the relay at {}", turn.net.relays[relay.index()]);
    let cause = match (request, reply) {
        (Request::Join { set, ue }, Reply::Ok(body)) => match Membership::on_joined(turn, set, ue, body) {
            Ok(()) => return Ok(()),
            Err(why) => format!("{relay} took a group member, but {why}"),
        },
        (_, Reply::Ok(_)) => return Ok(()),
        (Request::Ping(_), Reply::TimedOut) => {
            let cause = format!("{relay} does not answer an ng ping; is it running, and on that port?");
            return Err(SetUpFailure::NoAnswer(cause));
        }
        (_, Reply::TimedOut) => format!(
            "{relay} stopped answering while the groups were being joined; it has died, or requests overflow its \
            socket (see net.core.rmem_max)"
        ),
        (Request::Ping(_), Reply::Refused(reason)) => format!("{relay} refuses an ng ping: {}", reason.escape_ascii()),
        (_, Reply::Refused(reason)) => format!(
            "{relay} refuses to join a group: {}. Only mcptt-relay has that command; with another relay, set \
            groups.via = \"unicast\"",
            reason.escape_ascii()
        ),
    };
    Err(SetUpFailure::Other(cause))
}
