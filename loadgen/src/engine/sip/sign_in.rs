//! Registers every UE before the run, keeps it registered, and takes it off an outside server afterwards.

use mcptt_calls::client::{Outcome, Registration};
use mcptt_codec::sip::Message;
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{Nanos, SECOND, TimerKey};

use super::agent::{Owner, SipAgent, describe_failure};
use super::names::Names;
use crate::engine::net::{Network, Turn};
use crate::engine::reporter::SetUpFailure;
use crate::engine::timer::{Timer, TimerKinds};
use crate::model::{Lane, UeId};
use crate::profile::Sip;

/// One pass over all UEs, at `sip.register_rate`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Round {
    Register,
    Unregister,
}

/// Of a round.
pub(crate) enum Progress {
    UnderWay,
    Done,
    Failed(SetUpFailure),
}

pub(crate) struct SignIn {
    config: Sip,
    lane: Lane,
    /// How long a server may take to show that it is there.
    timeout: Nanos,
    /// By UE. It is empty in plain SIP, which does not register.
    registrations: Vec<Registration>,
    /// When each UE's open registration was due.
    planned: Vec<Nanos>,
    round: Round,
    began: Nanos,
    /// UEs whose turn in the round has come.
    started: u32,
    /// Those of them that have their answer.
    settled: u32,
    /// For each system.
    has_heard: [bool; 2],
    successes: u32,
    first_failure: Option<String>,
    /// When a server last answered, or was first asked.
    last_sign: Nanos,
    round_timer: Timer<()>,
    refresh_timer: Timer<UeId>,
}

impl SignIn {
    pub(super) fn new(config: &Sip, timeout: Nanos, net: &Network, timers: &mut TimerKinds<'_>) -> Self {
        let count = if config.plain { 0 } else { net.ue_count };
        Self {
            config: config.clone(),
            lane: net.lane,
            timeout,
            registrations: vec![Registration::default(); count as usize],
            planned: vec![0; count as usize],
            round: Round::Register,
            began: 0,
            started: 0,
            settled: 0,
            has_heard: [false; 2],
            successes: 0,
            first_failure: None,
            last_sign: 0,
            round_timer: timers.add(1),
            refresh_timer: timers.add(count),
        }
    }

    /// It has the route and the credentials for the UE's calls.
    pub(crate) fn registration(&mut self, ue: UeId) -> &mut Registration {
        &mut self.registrations[ue.index()]
    }

    pub(crate) fn begin_round(&mut self, turn: &mut Turn<'_>, round: Round) {
        for ue in (0..self.count()).map(UeId) {
            turn.cancel(self.refresh_timer, ue);
        }
        // An embedded server ends with the run.
        let is_needless = round == Round::Unregister && (self.config.is_embedded() || self.successes == 0);
        self.round = round;
        self.began = turn.now;
        self.last_sign = turn.now;
        self.started = if is_needless { self.count() } else { 0 };
        self.settled = self.started;
        if self.started < self.count() {
            turn.set(self.round_timer, (), self.turn_of(UeId::FIRST));
        } else {
            turn.cancel(self.round_timer, ());
        }
    }

    /// A round that is over is also stopped.
    pub(crate) fn follow_round(&self, turn: &mut Turn<'_>) -> Progress {
        let progress = self.progress(turn.net, turn.now);
        if !matches!(progress, Progress::UnderWay) {
            turn.cancel(self.round_timer, ());
        }
        progress
    }

    pub(super) fn on_timer(&mut self, turn: &mut Turn<'_>, agent: &mut SipAgent, fired: TimerKey, due: Nanos) {
        match self.refresh_timer.subject_of(fired) {
            Some(ue) => self.register(turn, agent, ue, due),
            None => self.take_next_ue(turn, agent, due),
        }
    }

    /// `response` is `None` if the request has timed out.
    pub(super) fn on_response(
        &mut self,
        turn: &mut Turn<'_>,
        agent: &mut SipAgent,
        ue: UeId,
        response: Option<&Message<'_>>,
        at: Nanos,
    ) {
        let names = Names::of(&self.config, turn.net, ue);
        let registration = &mut self.registrations[ue.index()];
        let outcome = {
            let (agent, mut host) = agent.with(turn);
            registration.on_response(agent, &mut host, Owner::SignIn(ue).into(), &names.identity(), response)
        };
        let refresh = if self.round == Round::Register { registration.deadline() } else { None };
        turn.update(self.refresh_timer, ue, refresh);
        if response.is_some() {
            self.has_heard[self.config.system_of(ue)] = true;
            self.last_sign = turn.now;
        }
        let Some(outcome) = outcome else { return };
        match outcome {
            Outcome::Registered => {
                turn.count(Counter::SipRegistrations);
                turn.reporter.record(Hist::Registration, self.planned[ue.index()], at);
                self.successes += 1;
            }
            Outcome::Refreshed => turn.count(Counter::SipRegistrationRefreshes),
            Outcome::Failed => {
                let answer = response.map_or("no response".to_owned(), describe_failure);
                let failure = format!("{} got {answer}", names.user);
                turn.reporter.example(Counter::SipRegistrationsFailed, format_args!("{failure}"));
                self.first_failure.get_or_insert(failure);
            }
            _ => {}
        }
        // Only a UE's first answer in a round counts towards its end.
        if self.planned[ue.index()] == self.turn_of(ue) {
            self.settled += 1;
        }
    }

    fn count(&self) -> u32 {
        self.registrations.len() as u32
    }

    fn turn_of(&self, ue: UeId) -> Nanos {
        self.began + (f64::from(self.lane.global(ue.0)) * SECOND as f64 / self.config.register_rate) as Nanos
    }

    /// After the last UE, the timer only wakes the worker to look at the round's progress.
    fn take_next_ue(&mut self, turn: &mut Turn<'_>, agent: &mut SipAgent, due: Nanos) {
        if self.started < self.count() {
            let ue = UeId(self.started);
            self.started += 1;
            if self.round == Round::Unregister && !self.registrations[ue.index()].is_registered() {
                self.settled += 1;
            } else {
                self.register(turn, agent, ue, due);
            }
        }
        let has_more = self.started < self.count();
        let next = if has_more { self.turn_of(UeId(self.started)) } else { turn.now + self.timeout / 4 };
        turn.set(self.round_timer, (), next);
    }

    fn register(&mut self, turn: &mut Turn<'_>, agent: &mut SipAgent, ue: UeId, due: Nanos) {
        let names = Names::of(&self.config, turn.net, ue);
        let seconds = if self.round == Round::Unregister { 0 } else { self.config.expires };
        self.planned[ue.index()] = due;
        let (agent, mut host) = agent.with(turn);
        self.registrations[ue.index()].register(agent, &mut host, Owner::SignIn(ue).into(), &names.identity(), seconds);
    }

    fn progress(&self, net: &Network, now: Nanos) -> Progress {
        let patience = self.timeout.max(4 * self.config.agent.t1);
        let is_complete = self.settled >= self.count();
        if self.round == Round::Unregister {
            let has_given_up = now > self.last_sign + patience;
            return if is_complete || has_given_up { Progress::Done } else { Progress::UnderWay };
        }
        // The first UEs are one of each system.
        let asked = net.sip_servers.iter().take(self.started as usize);
        if let Some((server, _)) = asked.zip(self.has_heard).find(|(_, has_heard)| !has_heard)
            && now > self.turn_of(UeId(1)) + patience
        {
            let transport = if self.config.tcp { "TCP" } else { "UDP" };
            return Progress::Failed(SetUpFailure::NoAnswer(format!(
                "the SIP server at {server} does not answer a REGISTER; is it running, on that port and on {transport}?"
            )));
        }
        if !is_complete {
            return Progress::UnderWay;
        }
        match &self.first_failure {
            Some(failure) if self.successes == 0 => Progress::Failed(SetUpFailure::Other(format!(
                "no UE could register: {failure}. Check sip.domain, sip.password and the server's user list"
            ))),
            _ => Progress::Done,
        }
    }
}
