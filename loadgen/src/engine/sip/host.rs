//! What the SIP agent runs on: the worker's sockets and timers, and each UE's secrets.

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};

use mcptt_calls::sip::{Credentials, Flow, Host, Incident, SessionId, Sim, Transport};
use mcptt_calls::subscribers::Row;
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::Nanos;

use super::failure::Clue;
use super::names::{digest_user, subscriber_of};
use crate::engine::net::{Network, Turn};
use crate::engine::timer::{Timer, TimerKinds};
use crate::model::random::{self, Stream};
use crate::model::{Channel, UeId};
use crate::profile::{Sip, SipTransport};

/// What a host keeps from turn to turn.
pub(super) struct Equipment {
    pub(super) config: Sip,
    pub(super) dscp: u8,
    pub(super) session_timer: Timer<SessionId>,
    /// By UE. It is empty unless some user has SIM keys.
    sims: Vec<Sim>,
    /// By UE.
    pub(super) clues: Vec<Option<Clue>>,
}

impl Equipment {
    pub(super) fn new(config: &Sip, dscp: u8, seed: u64, net: &Network, timers: &mut TimerKinds<'_>) -> Self {
        let mut sims = Vec::new();
        if config.users.as_ref().is_some_and(|users| users.rows().iter().any(Row::has_sim)) {
            for ue in (0..net.ue_count).map(UeId) {
                let mut random = random::stream(seed, Stream::Sims, net.user(ue).0.into());
                sims.push(if random::chance(&mut random, config.resync) { Sim::ahead() } else { Sim::default() });
            }
        }
        let clues = vec![None; net.ue_count as usize];
        Self { config: config.clone(), dscp, session_timer: timers.add(net.ue_count), sims, clues }
    }
}

pub(crate) struct WorkerHost<'a, 'turn> {
    pub(super) turn: &'a mut Turn<'turn>,
    pub(super) equipment: &'a mut Equipment,
}

impl Host for WorkerHost<'_, '_> {
    fn now(&self) -> Nanos {
        self.turn.now
    }

    fn address(&self, ue: u32) -> SocketAddr {
        self.turn.net.address(Channel::Sip, UeId(ue))
    }

    fn may_send_to(&self, ip: IpAddr) -> bool {
        self.turn.net.may_call(ip)
    }

    fn send(&mut self, flow: &Flow, message: &[u8]) {
        let has_own_connection = self.uses_tls(flow.local);
        let turn = &mut *self.turn;
        let envelope = turn.net.envelope(Channel::Sip, UeId(flow.local), flow.peer, self.equipment.dscp);
        match flow.transport {
            Transport::Udp => {
                turn.reporter.sent_sip_datagram(message.len());
                turn.io.send(&envelope, message);
            }
            Transport::Tcp { listens_on } if has_own_connection => {
                turn.io.send_on_own_stream(&envelope, listens_on, flow.local, message);
            }
            Transport::Tcp { listens_on } => turn.io.send_on_stream(&envelope, listens_on, message),
        }
        if turn.has_started() {
            turn.count(Counter::SipSent);
        }
    }

    fn repeated(&mut self, due: Nanos) {
        self.turn.count(Counter::SipRepeats);
        self.turn.record_drift(Hist::DriftSip, due);
    }

    fn set_timer(&mut self, session: SessionId, next: Option<(bool, Nanos)>) {
        let timer = self.equipment.session_timer;
        match next {
            Some((true, retransmission)) => self.turn.update_precise(timer, session, Some(retransmission)),
            Some((false, due)) => self.turn.set(timer, session, due),
            None => self.turn.cancel(timer, session),
        }
    }

    fn uses_tls(&self, _ue: u32) -> bool {
        self.equipment.config.transport == SipTransport::Tls
    }

    fn credentials(&mut self, ue: u32) -> Option<Credentials<'_>> {
        let Equipment { config, sims, .. } = &mut *self.equipment;
        let subscriber = subscriber_of(config, self.turn.net, UeId(ue))?;
        Some(Credentials {
            user: digest_user(subscriber),
            password: subscriber.password().or(config.agent.password.as_deref().map(Cow::Borrowed)),
            sim: subscriber.keys().zip(sims.get_mut(ue as usize)),
        })
    }

    fn tell(&mut self, ue: u32, incident: Incident) {
        match incident {
            Incident::TooLargeForUdp => return self.turn.count(Counter::SipLargeByTcp),
            Incident::BackToUdp => return self.turn.count(Counter::SipLargeBackToUdp),
            Incident::Challenged => self.turn.count(Counter::SipChallenges),
            Incident::OldSequenceNumber => self.turn.count(Counter::SipResynchronisations),
            _ => {}
        }
        self.equipment.clues[ue as usize] = Some(Clue::Challenge(incident));
    }
}
