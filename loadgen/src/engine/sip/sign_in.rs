//! Takes each UE through the steps of its sign-in, keeps it in, takes it out, and measures all that.

use mcptt_calls::client::{self, Client, News, Step};
use mcptt_codec::sip::Message;
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{Nanos, TimerKey};

use super::agent::{Owner, SipAgent};
use super::failure::Failure;
use super::names::{Names, subscriber_of};
use super::tokens::AccessTokens;
use crate::engine::net::{Network, Turn};
use crate::engine::timer::{Timer, TimerKinds};
use crate::model::{Channel, UeId};
use crate::plan::Plan;
use crate::profile::{Sip, SipTransport};

/// Where a UE's sign-in has got to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Milestone {
    In,
    /// The server has said when to come back, and the UE will do so then.
    Deferred {
        until: Nanos,
    },
    /// The UE will try again after `sip.retry`, unless it is signed out.
    Failed {
        is_final: bool,
    },
    Out,
}

/// The first step that has failed on this worker.
pub(super) struct FirstFailure {
    pub(super) step: Step,
    pub(super) is_of_tls: bool,
    pub(super) text: String,
}

#[derive(Clone, Default)]
struct Ue {
    machine: client::SignIn,
    /// When the sign-in that is under way was due.
    planned: Nanos,
    /// When its present step was due.
    step_due: Nanos,
    /// Its lapse has been counted, and it has not been in since.
    is_lapsed: bool,
}

impl Ue {
    /// Called before each thing that could end a lapse, so that it needs no timer.
    fn count_lapse(&mut self, turn: &mut Turn<'_>, at: Nanos) {
        let was_lapsed = std::mem::replace(&mut self.is_lapsed, self.machine.has_lapsed(at));
        if self.is_lapsed && !was_lapsed {
            turn.count(Counter::SipRegistrationsLapsed);
        }
    }
}

pub(crate) struct SignIn {
    config: Sip,
    /// It is empty if the UEs do not register.
    ues: Vec<Ue>,
    pub(super) tokens: AccessTokens,
    pub(super) first_failure: Option<FirstFailure>,
    /// The run is over, and no more requests are sent.
    is_abandoned: bool,
    /// A step is due, to be refreshed or tried again.
    step_timer: Timer<UeId>,
}

impl SignIn {
    pub(super) fn new(plan: &Plan, config: &Sip, net: &Network, timers: &mut TimerKinds<'_>) -> Self {
        let count = if config.steps.registers { net.ue_count } else { 0 };
        Self {
            config: config.clone(),
            ues: vec![Ue::default(); count as usize],
            tokens: AccessTokens::new(plan, config),
            first_failure: None,
            is_abandoned: false,
            step_timer: timers.add(count),
        }
    }

    pub(super) fn count(&self) -> u32 {
        self.ues.len() as u32
    }

    /// The Route of the UE's calls, or empty.
    pub(crate) fn route(&self, ue: UeId) -> &[u8] {
        self.ues.get(ue.index()).map_or(&[], |ue| ue.machine.route())
    }

    pub(crate) fn is_out(&self, ue: UeId) -> bool {
        self.ues[ue.index()].machine.is_out()
    }

    pub(crate) fn begin(&mut self, turn: &mut Turn<'_>, agent: &mut SipAgent, ue: UeId, planned: Nanos) {
        let state = &mut self.ues[ue.index()];
        state.machine.begin_at(turn.now);
        state.planned = planned;
        state.step_due = planned;
        self.advance(turn, agent, ue);
    }

    /// Undoes the UE's steps. [`Milestone::Out`] follows, unless it is out at once.
    pub(crate) fn sign_out(&mut self, turn: &mut Turn<'_>, agent: &mut SipAgent, ue: UeId) {
        self.stop_refreshing(turn, ue);
        self.advance(turn, agent, ue);
        if self.is_out(ue) {
            self.close_connection(turn, ue);
        }
    }

    pub(super) fn stop_refreshing(&mut self, turn: &mut Turn<'_>, ue: UeId) {
        let state = &mut self.ues[ue.index()];
        state.count_lapse(turn, turn.now);
        state.machine.end();
        turn.update(self.step_timer, ue, state.machine.deadline());
    }

    pub(super) fn abandon(&mut self) {
        self.is_abandoned = true;
    }

    /// Has a UE that has registered repeat its steps at this time, because its connection has gone. Returns whether it will.
    pub(super) fn repeat_at(&mut self, turn: &mut Turn<'_>, ue: UeId, time: Nanos) -> bool {
        let Some(Ue { machine, .. }) = self.ues.get_mut(ue.index()) else { return false };
        if !machine.on_connection_lost(time, self.config.patience()) {
            return false;
        }
        turn.update(self.step_timer, ue, machine.deadline());
        true
    }

    pub(super) fn on_timer(&mut self, turn: &mut Turn<'_>, agent: &mut SipAgent, fired: TimerKey, due: Nanos) {
        let Some(ue) = self.step_timer.subject_of(fired) else { return };
        if self.is_abandoned {
            return;
        }
        self.ues[ue.index()].step_due = due;
        self.advance(turn, agent, ue);
    }

    /// `response` is `None` if the request has timed out. `at` is when it reached us.
    pub(super) fn on_response(
        &mut self,
        turn: &mut Turn<'_>,
        agent: &mut SipAgent,
        ue: UeId,
        response: Option<&Message<'_>>,
        at: Nanos,
    ) -> Option<Milestone> {
        if self.is_abandoned {
            return None;
        }
        self.ues[ue.index()].count_lapse(turn, at);
        let news = {
            let names = Names::of(&self.config, turn.net, ue);
            let (_, host) = agent.with(turn);
            self.ues[ue.index()].machine.on_response(&host, &names.client(), response)
        };
        let milestone = match news {
            Some(News::Done(step)) => self.on_step_done(turn, ue, step, at),
            Some(News::Refreshed(_)) => {
                turn.count(Counter::SipRegistrationRefreshes);
                None
            }
            Some(News::Failed { step, is_deferred }) => {
                Some(self.on_failure(turn, agent, ue, step, response, is_deferred))
            }
            Some(News::SignedOut { is_confirmed }) => {
                turn.count(if is_confirmed { Counter::SipSignOuts } else { Counter::SipSignOutsFailed });
                self.close_connection(turn, ue);
                Some(Milestone::Out)
            }
            _ => None,
        };
        self.ues[ue.index()].step_due = at;
        self.advance(turn, agent, ue);
        milestone
    }

    /// Sends the UE's next request if that is due, or else sets its timer.
    fn advance(&mut self, turn: &mut Turn<'_>, agent: &mut SipAgent, ue: UeId) {
        let machine = &mut self.ues[ue.index()].machine;
        let is_due = !machine.wants_in() || machine.deadline().is_some_and(|due| due <= turn.now);
        if is_due {
            let names = Names::of(&self.config, turn.net, ue);
            let token = self.tokens.of(&self.config, turn.net, ue);
            let client = Client { token: token.as_deref(), ..names.client() };
            agent.equipment.clues[ue.index()] = None;
            let (agent, mut host) = agent.with(turn);
            machine.advance(agent, &mut host, Owner::SignIn(ue).into(), &client);
        }
        turn.update(self.step_timer, ue, machine.deadline());
    }

    fn on_step_done(&mut self, turn: &mut Turn<'_>, ue: UeId, step: Step, at: Nanos) -> Option<Milestone> {
        let state = &self.ues[ue.index()];
        let hist = if step == Step::Register { Hist::SignInRegister } else { Hist::SignInAuthorise };
        turn.reporter.record(hist, state.step_due, at);
        if !state.machine.is_in() {
            return None;
        }
        turn.count(Counter::SipRegistrations);
        turn.reporter.record(Hist::Registration, state.planned, at);
        self.ues[ue.index()].planned = 0;
        Some(Milestone::In)
    }

    fn on_failure(
        &mut self,
        turn: &mut Turn<'_>,
        agent: &SipAgent,
        ue: UeId,
        step: Step,
        response: Option<&Message<'_>>,
        is_deferred: bool,
    ) -> Milestone {
        let state = &mut self.ues[ue.index()];
        if state.planned == 0 {
            // A refresh has failed, so a new sign-in has been under way since that was due.
            state.planned = state.step_due;
        }
        let names = Names::of(&self.config, turn.net, ue);
        let password = subscriber_of(&self.config, turn.net, ue).and_then(|subscriber| subscriber.password());
        let failure = Failure {
            step,
            response,
            clue: agent.equipment.clues[ue.index()],
            public_id: names.public_id(),
            password: password.as_deref().or(self.config.agent.password.as_deref()).unwrap_or_default(),
            has_token: self.tokens.of(&self.config, turn.net, ue).is_some(),
        };
        let counter = if is_deferred { Counter::SipRegistrationsDeferred } else { Counter::SipRegistrationsFailed };
        turn.reporter.example(counter, format_args!("{failure}"));
        turn.reporter.failed_step(failure.key());
        if self.first_failure.is_none() {
            let is_of_tls = failure.tls_failure().is_some();
            self.first_failure = Some(FirstFailure { step, is_of_tls, text: failure.to_string() });
        }
        match state.machine.deadline() {
            Some(until) if is_deferred => Milestone::Deferred { until },
            _ => Milestone::Failed { is_final: failure.is_final() },
        }
    }

    /// A UE that has left has no connection, so its next sign-in pays for a new one.
    fn close_connection(&self, turn: &mut Turn<'_>, ue: UeId) {
        let owner = match self.config.transport {
            SipTransport::Tls => Some(ue.0),
            // Behind one address, all UEs share one connection.
            SipTransport::Udp | SipTransport::Tcp if turn.net.is_shared() => return,
            SipTransport::Udp | SipTransport::Tcp => None,
        };
        let server = turn.net.sip_servers[self.config.system_of(ue)];
        turn.io.close_stream(&turn.net.envelope(Channel::Sip, ue, server, 0), owner);
    }
}
