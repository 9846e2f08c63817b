//! What the UEs do when a connection of theirs is secured, or has ended.

use std::io::ErrorKind;

use mcptt_calls::sip::BrokenConnection;
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{Closing, Nanos, SECOND, StreamChange, StreamEvent};

use super::SipUes;
use super::failure::Clue;
use crate::engine::net::Turn;
use crate::model::UeId;

impl SipUes {
    pub(crate) fn on_stream_event(&mut self, turn: &mut Turn<'_>, event: &StreamEvent) {
        match event.change {
            StreamChange::Secured { took, waited } if event.is_ours => {
                turn.reporter.record(Hist::TlsHandshake, 0, took);
                // The wait is the generator's, and it is in the figures of the sign-in.
                if turn.has_started() {
                    turn.reporter.record(Hist::ScheduleLag, 0, waited);
                }
            }
            StreamChange::Closed(closing) => self.on_closed(turn, event, closing),
            _ => {}
        }
    }

    fn on_closed(&mut self, turn: &mut Turn<'_>, event: &StreamEvent, closing: Closing) {
        // Behind one address, a connection without TLS is that of all UEs.
        let ue = if turn.net.is_shared() { event.owner.map(UeId) } else { turn.net.ue_at(event.local) };
        if let Closing::NeverConnected(
            ErrorKind::QuotaExceeded | ErrorKind::OutOfMemory | ErrorKind::AddrNotAvailable | ErrorKind::AddrInUse,
        ) = closing
        {
            turn.count(Counter::SipConnectionsNotOpened);
        }
        if let Some(ue) = ue.filter(|_| event.is_ours) {
            self.agent.equipment.clues[ue.index()] = Some(Clue::Connection(closing));
        }
        let is_final = event.is_ours && matches!(closing, Closing::Tls(_));
        let (agent, mut host) = self.agent.with(turn);
        agent
            .on_broken_connection(&mut host, BrokenConnection { peer: event.peer, local: ue.map(|ue| ue.0), is_final });

        let is_to_server = event.is_ours && turn.net.sip_servers.contains(&event.peer);
        let was_up = !matches!(closing, Closing::NeverConnected(_));
        if is_to_server && was_up && self.agent.equipment.config.transport.has_connections() {
            let ues = match ue {
                Some(ue) => ue.0..ue.0 + 1,
                None => 0..turn.net.ue_count,
            };
            for ue in ues {
                self.reconnect(turn, UeId(ue));
            }
        }
    }

    /// A server can reach a UE only once it has registered on a new connection (RFC 5626 section 4.5). The UEs take
    /// turns at `sip.register_rate`, and the pause keeps a server that closes every connection from causing a storm.
    fn reconnect(&mut self, turn: &mut Turn<'_>, ue: UeId) {
        let config = &self.agent.equipment.config;
        let time = self.next_reconnection.max(turn.now + config.agent.t1);
        if self.sign_in.repeat_at(turn, ue, time) {
            turn.count(Counter::SipReconnections);
            let spacing = f64::from(turn.net.lane.count) * SECOND as f64 / config.register_rate;
            self.next_reconnection = time + spacing as Nanos;
        }
    }
}
